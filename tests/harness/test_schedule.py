"""The control centre knows a schedule and not the truth, and no estimator can change what another gets."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import harness
from estimators import Estimator, InvalidInput, Measurements, NotConverged
from tests import grids
from tests.harness.scenarios import IDEAL, bundled, case14, small


def snapshots(scenario, seed=None):
    seen = []

    def watch(snapshot):
        seen.append(snapshot)
        raise NotConverged("only looking")

    harness.run(scenario | {"estimators": {"watching": watch}, "expect": []}, seed)
    return seen


def power_flow(snapshot):
    net = copy.deepcopy(snapshot.net)
    pp.runpp(net, numba=False)
    return net.res_bus


@pytest.mark.parametrize("seed", range(3))
def test_an_estimator_that_reads_no_measurement_fails(seed):
    scenario = small(duration_s=1, estimators={"e": power_flow}, expect=[{"kind": "voltage_error", "below_pu": 0.008}])
    assert not harness.run(scenario, seed)
    exact = {"power_error_percent": 0, "voltage_error_percent": 0}
    assert harness.run(scenario | {"schedule": exact}, seed).checks[0].observed < 1e-7


def test_the_schedule_has_its_stated_errors_and_the_truth_stays_the_users():
    net = pn.case118()
    scenario = small(grid=net, duration_s=0.5, schedule={"power_error_percent": 10, "voltage_error_percent": 3})
    first, again, other = (snapshots(scenario, seed)[0].net for seed in (1, 1, 2))
    error = abs(first.load.p_mw / net.load.p_mw - 1)
    assert (error.between(0.05, 0.15).all(), error.mean()) == (True, pytest.approx(0.1, rel=0.1))
    assert abs(first.gen.vm_pu / net.gen.vm_pu - 1).between(0.01, 0.05).all()
    assert not np.isclose(first.gen.p_mw, net.gen.p_mw, 1e-4)[net.gen.p_mw > 0].any()
    change = first.load.p_mw.sum() - net.load.p_mw.sum()
    assert first.gen.p_mw.sum() - net.gen.p_mw.sum() == pytest.approx(change * net.gen.p_mw.sum() / net.load.p_mw.sum())
    assert (first.load.equals(again.load), first.load.equals(other.load)) == (True, False)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(harness.run(scenario).voltages.true_vm_pu, net.res_bus.vm_pu, atol=1e-8)


def test_no_result_or_measurement_of_the_users_net_reaches_an_estimator():
    net = grids.equivalents()
    pp.runpp(net, numba=False)
    net.load["max_p_mw"] = net.load.p_mw
    pp.create_measurement(net, "v", "bus", net.res_bus.vm_pu[1], 0.001, 1)
    snapshot = snapshots(small(grid=net, duration_s=0.5))[0]
    for shown in (snapshot.net, snapshot.network.source):
        assert not [name for name in shown if name.startswith(("res_", "measurement")) and len(shown[name])]
        assert shown._ppc is None
        assert (shown.load.max_p_mw != net.load.p_mw).all()
        assert (shown.ward.ps_mw != net.ward.ps_mw).all()


@pytest.mark.parametrize("name", grids.AWKWARD)
@pytest.mark.slow
def test_a_schedule_has_a_power_flow(name):
    net = grids.AWKWARD[name]()
    assert power_flow(snapshots(small(grid=net, duration_s=0.5))[0]).vm_pu.max() > 0.9


def test_a_feeders_script_gives_the_schedule_too():
    import opendssdirect

    scenario = bundled("unbalanced-feeder", {"duration_s": 0.5, "events": []})
    net, engine = snapshots(scenario)[0].net, opendssdirect.NewContext()
    engine.Text.Commands(net.opendss.script.text())
    loads = {load.Name(): load.kW() / 1e3 for load in engine.Loads}
    assert loads == pytest.approx(net.load.p_mw.to_dict())
    exact = snapshots(scenario | {"schedule": {"power_error_percent": 0, "voltage_error_percent": 0}})[0]
    assert (net.load.p_mw != exact.net.load.p_mw).all()
    set_points = [np.nanmax(one.network.schedule.voltage) for one in (snapshots(scenario)[0], exact)]
    assert 0.008 < abs(set_points[0] / set_points[1] - 1) < 0.035


def test_an_estimator_that_overwrites_all_it_gets_harms_no_other():
    def vandal(snapshot):
        estimate = Estimator(snapshot.network).estimate(snapshot.measurements)
        network = snapshot.network
        network.ends.rows.data *= 1.2
        network.bus_node[:], network.node_angle[:], network.attachments.admittance[:] = 0, 1, 1
        network.source.line["length_km"] *= 2
        snapshot.measurements.index.values[:] = "gone"
        return estimate.voltage

    events = [{"kind": "trip", "at_s": 2.5, "element": "line/3"}]
    scenario = small(duration_s=5, load={"walk_percent": 0.5}, pmus=[{"buses": [3], "rate_hz": 2}], events=events)
    both = harness.run(scenario | {"estimators": {"vandal": vandal, "e": {}}}).estimates.query("estimator == 'e'")
    assert both.error_pu.dropna().tolist() == harness.run(scenario).estimates.error_pu.dropna().tolist()


def test_the_library_takes_a_snapshots_table_with_its_shunts():
    snapshot = snapshots(small(duration_s=0.5, rtus=[IDEAL | {"bits": 48}]))[0]
    estimator, net = Estimator(snapshot.network), copy.deepcopy(case14())
    pp.runpp(net, numba=False)
    table = snapshot.measurements
    for given in (table, table[table.std_dev > 0], Measurements.from_table(table)):
        np.testing.assert_allclose(estimator.estimate(given).buses.vm_pu, net.res_bus.vm_pu, atol=1e-7)
    assert not Measurements.from_table(snapshot.to_pandapower().measurement).plan.include_shunts
    table.attrs.clear()
    with pytest.raises(InvalidInput, match="from_table"):
        estimator.estimate(table)


def test_a_subclass_of_a_refusal_is_that_refusal():
    class Diverged(NotConverged):
        pass

    def mine(snapshot):
        raise Diverged("no")

    assert set(harness.run(small(duration_s=2, estimators={"e": mine})).estimates.outcome) == {"not_converged"}


@pytest.mark.parametrize("seed", range(6))
def test_a_breaker_report_that_was_overtaken_does_not_count(seed):
    scenario = small(
        duration_s=5,
        links={"wan": {"reorder": 0.5, "reorder_ms": 1000}},
        rtus=[{"buses": "all", "scan_s": 10, "link": "wan"}],
        pmus=[{"buses": [13], "rate_hz": 1}],
        events=[{"kind": "trip", "at_s": 2, "for_s": 0.3, "element": "line/5"}],
    )
    assert snapshots(scenario, seed)[-1].net.line.in_service[5]
