"""Method dc against pandapower's DC power flow, and against the normal equations written out."""

import numpy as np
import pandapower as pp
import pytest

from estimators import Estimator, InvalidInput, Measurements, Network, Unobservable
from tests import faults, grids, metering


def dc_table(net):
    pp.rundcpp(net, numba=False)
    tables = [metering.rows("p", "bus", net.res_bus.p_mw[net.res_bus.va_degree.notna()], 0.5)]
    for table, sides in metering.SIDES.items():
        flows = net[f"res_{table}"][f"p_{sides[0]}_mw"]
        tables.append(metering.rows("p", table, flows[abs(flows) > 1e-9], 0.5, sides[0]))
    return metering.join(*tables)


@pytest.mark.parametrize(
    "name", ["case118", "case300", "case1354pegase", *(name for name in grids.AWKWARD if name != "equivalents")]
)
def test_exact_powers_give_back_the_dc_power_flow(name):
    net = grids.AWKWARD[name]() if name in grids.AWKWARD else metering.solved(name)
    table = dc_table(net)
    found = Estimator(Network.from_pandapower(net), "dc", "largest_residual").estimate(
        Measurements.from_table(table, True)
    )
    turn = np.exp(1j * np.radians(found.buses.va_degree - net.res_bus.va_degree))
    assert abs(turn.dropna() - 1).max() < 1e-7
    assert found.consistent
    assert found.measurements.residual.abs().max() < 1e-4
    if len(net.line):
        lines = found.flows.loc["line"].xs("from", level="side")
        assert lines.p_mw.to_numpy() == pytest.approx(net.res_line.p_from_mw.sort_index().fillna(0), abs=1e-4)
    assert found.flows.q_mvar.isna().all()
    assert found.buses.q_mvar.isna().all()


def test_noisy_powers_give_the_least_squares_angles_and_their_sigmas():
    net = grids.ring()
    table = dc_table(net)
    noisy = metering.noisy(Measurements.from_table(table), 0)
    line = net.line
    flow = (np.eye(4)[line.from_bus] - np.eye(4)[line.to_bus]) * (
        110**2 / (line.x_ohm_per_km * line.length_km)
    ).to_numpy()[:, None]
    jacobian = np.vstack([-np.sign(flow).T @ flow, flow])[:, 1:] / 0.5
    angles = np.linalg.lstsq(jacobian, noisy.values / 0.5)[0]
    found = Estimator(Network.from_pandapower(net), "dc").estimate(noisy)
    assert np.angle(found.voltage[1:]) == pytest.approx(angles, abs=1e-9)
    assert np.radians(found.buses.va_std_degree[1:]).to_numpy() == pytest.approx(
        np.diag(np.linalg.inv(jacobian.T @ jacobian)) ** 0.5
    )
    assert found.detection.degrees_of_freedom == len(table) - 3


def test_it_finds_a_bad_power_and_says_what_it_cannot_use():
    net = metering.solved("case14")
    table = metering.join(dc_table(net), metering.rows("v", "bus", net.bus.vn_kv[:1] * 0 + 1.06, 0.01))
    estimator = Estimator(Network.from_pandapower(net), "dc", "largest_residual")
    found = estimator.estimate(faults.corrupt(Measurements.from_table(table, True), [17], 30))
    assert faults.bad(found) == [17]
    assert found.measurements.reason.iloc[-1] == "dc uses p and va only"
    with pytest.raises(Unobservable, match="leave an angle open"):
        estimator.estimate(Measurements.from_table(table.iloc[:5], True))
    with pytest.raises(InvalidInput, match="needs the AC model"):
        Estimator(estimator.network, "dc", diagnose=True)
    with pytest.raises(InvalidInput, match="balanced"):
        Estimator(Network.from_pandapower(grids.ring(), three_phase=True), "dc")
