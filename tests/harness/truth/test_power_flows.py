import copy

import numpy as np
import pytest

from devices.timebase import SECOND
from harness.running.rig import assemble
from harness.truth.pandapower_tracking import Tracker
from tests import grids, metering
from tests.harness.scenarios import small


@pytest.mark.parametrize(
    "grid", ["case118", "case1354pegase", "create_cigre_network_mv", grids.shifted_windings()], ids=range(4)
)
@pytest.mark.slow
def test_between_events_the_truth_is_what_a_fresh_runpp_gives(grid, monkeypatch):
    tracked, solve = [], Tracker.solve
    monkeypatch.setattr(Tracker, "solve", lambda *arguments: tracked.append(solve(*arguments)) or tracked[-1])
    rig = assemble(small(grid=grid, load={"walk_percent": 0.3}, frequency={"walk_hz": 0}))
    layout, found = rig.grid.layout, rig.truth.phasors(np.arange(len(rig.grid.layout.point_bus)), 3 * SECOND - 1)
    assert [solution is not None for solution in tracked] == [True] * 3
    net = metering.solve(copy.deepcopy(rig.truth.net))
    np.testing.assert_allclose(found[: layout.buses], np.nan_to_num(metering.true_voltage(net)), atol=1e-7)
    power = (found[layout.point_bus] * found.conj() * layout.mva_per_ka[layout.point_bus])[2 * layout.buses :]
    for (table, side), ends in layout.ends.groupby(["element_type", "side"]):
        if table != "switch":
            result = net[f"res_{table}"].loc[ends.element]
            np.testing.assert_allclose(
                power[ends.index], result[f"p_{side}_mw"] + 1j * result[f"q_{side}_mvar"], atol=1e-3
            )
