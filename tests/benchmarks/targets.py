"""The speed targets, and how time and memory grow with the grid."""

import copy
import statistics
import warnings

import numpy as np
import pandapower.estimation
from scipy import sparse
from scipy.sparse.linalg import splu

import harness
from estimators import Estimator, Measurements, Network, place_pmus
from tests import faults, metering, peers
from tests.benchmarks.frames import slowest_frames
from tests.benchmarks.largest import largest_growth, largest_rig
from tests.benchmarks.measuring import (
    duration,
    extra_mb,
    in_fresh_process,
    medians,
    resident_mb,
    seconds,
    standard_case,
)
from tests.benchmarks.release import against_the_release
from tests.benchmarks.series import series_rows
from tests.benchmarks.start_up import start_up

_GRIDS = ("case118", "case1354pegase", "case2869pegase", "case9241pegase")
_SNAPSHOTS = 10


def targets():
    """Measured through the public interface. A ratio is how many times faster or smaller gridrig is; under "at most",
    how many times slower or larger."""
    yield "Work", "gridrig", "Against", "Ratio", "Target", "Met"
    of_library = (_against_power_grid_model, _first_estimate, _five_errors, _linear_frame, series_rows)
    for rows in (*of_library, start_up, against_the_release, slowest_frames, _whole_rig, largest_rig):
        for work, ours, theirs, ratio, target in rows():
            at_least = not target.startswith("at most")
            bound = float(target.split()[-1].removesuffix("x"))
            met = ratio >= bound if at_least else ratio <= bound
            yield work, ours, theirs, f"{ratio:.3g}x", target, "yes" if met else "**no**"


def _moving_loads(net):
    """From each snapshot to the next, every load moves by a random 1 % and the generators follow the total."""
    net, random, snapshots = copy.deepcopy(net), np.random.default_rng(0), []
    plan = Measurements.from_table(peers.without_shunts(net))
    for seed in range(_SNAPSHOTS):
        net.load["scaling"] *= 1 + 0.01 * random.standard_normal(len(net.load))
        net.gen["scaling"] = net.load.p_mw @ net.load.scaling / net.load.p_mw.sum()
        values = peers.without_shunts(metering.solve(net, init="results")).value.to_numpy()
        snapshots.append(metering.noisy(plan.with_values(values), seed))
    return snapshots


def _flat_tracking_peer(name):
    net, table, network, _ = standard_case(name, 0)
    snapshots, peer = _moving_loads(net), peers.PowerGridModel(net, table)
    flat, tracker, batch = Estimator(network), Estimator(network), peer.batch(snapshots)
    last = [tracker.estimate(snapshots[1])]

    def track():  # there and back, so that every step is one move
        for snapshot in snapshots + snapshots[-2:0:-1]:
            last[0] = tracker.estimate(snapshot, start=last[0])
            yield last[0].voltage

    times = medians(
        lambda: [flat.estimate(snapshot).voltage for snapshot in snapshots],
        lambda: list(track()),
        lambda: peer.estimate(batch),
    )
    assert abs(np.array(list(track()))[:_SNAPSHOTS] - peer.estimate(batch)).max() < 1e-6
    return np.array(times) / (_SNAPSHOTS, 2 * _SNAPSHOTS - 2, _SNAPSHOTS)


def _against_power_grid_model():
    times = {name: _flat_tracking_peer(name) for name in _GRIDS}
    for column, (work, small, large) in enumerate([("Flat-start `wls`", "1x", "3x"), ("Tracking", "3x", "10x")]):
        for name, measured in times.items():
            peer, target = f"power-grid-model, {duration(measured[2])}", small if name == "case118" else large
            yield f"{work}, {name}", duration(measured[column]), peer, measured[2] / measured[column], target


def _measured_net(name):
    net, table, _, (snapshot,) = standard_case(name, 1)
    net.measurement = table.assign(name=None, value=snapshot.values)[net.measurement.columns]
    return net


def _ours_from_net(net):
    return Estimator(Network.from_pandapower(net)).estimate(Measurements.from_pandapower(net)).buses


def _theirs_from_net(net):
    with warnings.catch_warnings(action="ignore"):
        assert pandapower.estimation.estimate(net)["success"]


def _first_mb(work, name):
    work(_measured_net("case118"))
    net = _measured_net(name)
    return extra_mb(lambda: work(net))


def _first_estimate():
    net, work = _measured_net("case2869pegase"), "From a net to the first estimate, case2869pegase"
    ours, theirs = medians(lambda: _ours_from_net(net), lambda: _theirs_from_net(net), rounds=3)
    yield work, duration(ours), f"pandapower, {duration(theirs)}", theirs / ours, "5x"
    ours, theirs = (
        in_fresh_process(_first_mb, prepare, "case2869pegase") for prepare in (_ours_from_net, _theirs_from_net)
    )
    yield "Its extra memory", f"{ours:.0f} MB", f"pandapower, {theirs:.0f} MB", theirs / ours, "10x"


def _five_errors():
    net = _measured_net("case118")
    network, clean = Network.from_pandapower(net), Measurements.from_pandapower(net)
    redundancy = Estimator(network).estimate(clean).measurements.redundancy
    wrong = np.sort(np.random.default_rng(0).choice(redundancy.index[redundancy > 0.3], 5, replace=False))
    corrupted, estimator = faults.corrupt(clean, wrong, 20), Estimator(network, bad_data="largest_residual")
    table = net.measurement.assign(value=corrupted.values)

    def remove_bad_data():
        net.measurement = table.copy()
        pandapower.estimation.remove_bad_data(net, rn_max_threshold=4.5)

    ours, theirs = medians(lambda: estimator.estimate(corrupted).consistent, remove_bad_data, rounds=3)
    assert (
        faults.bad(estimator.estimate(corrupted))
        == wrong.tolist()
        == table.index.difference(net.measurement.index).tolist()
    )
    yield "Five gross errors cleared, case118", duration(ours), f"pandapower, {duration(theirs)}", theirs / ours, "100x"


def _phasor_model(net, table):
    """Each phasor's row from pandapower's own admittance matrices, in the table's units."""
    internal, lookups = net._ppc["internal"], net._pd2ppc_lookups
    buses, branches = len(internal["V"]), internal["Yf"].shape[0]
    ka = net.sn_mva / np.sqrt(3) / internal["bus"][:, 9].real
    ends = [
        sparse.diags_array(ka[internal["branch"][:, n].real.astype(int)]) @ internal[matrix]
        for n, matrix in enumerate(("Yf", "Yt"))
    ]
    first = np.array([lookups["branch"].get(name, (0,))[0] for name in table.element_type])
    at_bus = (table.element_type == "bus").to_numpy()
    far = table.side.isin(["to", "lv"]).to_numpy()
    rows = np.where(at_bus, lookups["bus"][table.element * at_bus], buses + first + table.element + branches * far)
    return sparse.vstack([sparse.eye_array(buses), *ends]).tocsr()[rows], lookups["bus"][net.bus.index]


def _linear_frame():
    net = metering.solved("case9241pegase")
    network = Network.from_pandapower(net)
    table = metering.phasors(net, buses := place_pmus(network), idle=True)
    exact = Measurements.from_table(table, zero_injection=None)
    frames = [metering.noisy(exact, seed) for seed in range(_SNAPSHOTS)]
    model, order = _phasor_model(net, table)
    weighted = (model.conj().T @ sparse.diags_array(table.std_dev.to_numpy() ** -2)).tocsr()
    factor = splu((weighted @ model).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    estimator = Estimator(network, "linear")

    def ours():
        return [estimator.estimate(frame).voltage for frame in frames]

    def theirs():
        return [factor.solve(weighted @ frame.values)[order] for frame in frames]

    times = np.array(medians(ours, theirs, rounds=15)) / _SNAPSHOTS
    assert abs(np.array(ours()) - theirs()).max() < 1e-5
    work = f"`linear`, one frame, case9241pegase with {len(buses):,} PMUs"
    yield work, duration(times[0]), f"SuperLU, {duration(times[1])}", times[0] / times[1], "at most 1.5x"


def fleet_scenario(grid):
    return {
        "grid": grid,
        "duration_s": 20,
        "links": {
            "scada": {"latency_ms": 150, "jitter_ms": 40},
            "fibre": {"latency_ms": 12, "jitter_ms": 3, "loss": 0.001},
        },
        "rtus": [{"buses": "all", "scan_s": 2, "link": "scada"}],
        "pmus": [{"buses": "observable", "rate_hz": 60, "link": "fibre"}],
        "estimators": {"hybrid": {"every_s": 1, "bad_data": "largest_residual"}, "fast": {"method": "linear"}},
    }


def _runs(scenario, count=3):
    """Simulated over wall time, the number of PMUs, and the process's peak memory."""
    results = [harness.run(scenario) for _ in range(count)]
    assert all(results)
    speed = statistics.median(result.summary["simulated_s"] / result.summary["wall_s"] for result in results)
    return speed, int(results[0].devices.device.str.startswith("pmu").sum()), resident_mb("VmHWM")


def _whole_rig():
    for name, scenario, target in (
        ("`bad-meter-then-trip`", "bad-meter-then-trip", "30x"),
        ("case2869pegase", fleet_scenario("case2869pegase"), "2x"),
        ("case9241pegase", fleet_scenario("case9241pegase"), "2x"),
    ):
        speed, pmus, megabytes = in_fresh_process(_runs, scenario)
        yield f"Whole rig, {name} with {pmus:,} PMUs", f"{duration(1 / speed)} a second", "real time", speed, target
    yield "Its peak memory", f"{megabytes:.0f} MB", "2 GB", megabytes / 2048, "at most 1x"


def growth():
    """The first estimate counts from a pandapower net to its bus table, and its memory above that of the process with
    the net loaded. The whole rig is that of `targets`; its start-up loads the grid and places the PMUs."""
    yield (
        "Grid",
        "First estimate",
        "Its memory (MB)",
        "PMUs",
        "Whole rig: start-up",
        "A simulated second",
        "Peak memory (MB)",
    )
    for name in _GRIDS:
        net = _measured_net(name)
        (first,) = medians(lambda net=net: _ours_from_net(net), rounds=3)
        megabytes, (before, speed, pmus, peak) = (
            in_fresh_process(_first_mb, _ours_from_net, name),
            in_fresh_process(_one_run, name),
        )
        yield (
            name,
            duration(first),
            f"{megabytes:.0f}",
            f"{pmus:,}",
            duration(before),
            duration(1 / speed),
            f"{peak:.0f}",
        )
    yield from largest_growth()


def _one_run(name):
    scenario, found = fleet_scenario(name), []
    total = seconds(lambda: found.extend(_runs(scenario, 1)))
    return total - scenario["duration_s"] / found[0], *found


TABLES = [targets, growth]
