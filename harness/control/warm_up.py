"""Compiling the kernels, or loading them from numba's cache, is start-up. This keeps it out of a run's timings."""

import functools
from typing import TYPE_CHECKING

import pandapower as pp
import pandas as pd

from estimators import Estimator, Measurements, Network
from harness.files.grids import quiet_pandapower

if TYPE_CHECKING:
    from harness.rig import Rig


def warm_up(rig: "Rig") -> None:
    for task in rig.centre.tasks:
        if not task.section.is_guest:
            _estimate_with(task.section.method)
    for group in rig.metering.groups:
        group.fleet.warm_up()


@functools.cache
def _estimate_with(method: str) -> None:
    network, measurements = _two_buses()
    estimator = Estimator(network, method)
    estimator.estimate(measurements, estimator.estimate(measurements)).detection  # noqa: B018


@functools.cache
def _two_buses() -> tuple[Network, Measurements]:
    with quiet_pandapower():
        net = pp.create_empty_network(add_stdtypes=False)
        pp.create_buses(net, 2, 10.0)
        pp.create_ext_grid(net, 0)
        pp.create_line_from_parameters(net, 0, 1, 1.0, 1.0, 40.0, 0.0, 1.0)
    rows = [
        (kind, "bus", bus, value, 0.01)
        for kind, bus, value in (
            ("v", 0, 1),
            ("v_phasor", 0, 1),
            ("v_phasor", 1, 0.8 - 0.6j),
            ("p", 1, 1.5),
            ("q", 1, -0.5),
        )
    ]
    table = pd.DataFrame(rows, columns=["measurement_type", "element_type", "element", "value", "std_dev"])
    return Network.from_pandapower(net), Measurements.from_table(table)
