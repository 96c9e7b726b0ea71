"""Diagnosis on every frame: whether the whole rig keeps up with the PMUs while something is wrong."""

import gc
import math
import time

import numpy as np

from harness.running.rig import assemble
from harness.running.simulation import run_rig
from tests.benchmarks.measuring import duration

_SECONDS = 5  # the run's 200 reports of progress then fall on every whole second
_SHORT_CIRCUIT = {"kind": "short_circuit", "element": "line/19", "location": 0.3, "type": "line_to_ground"}
_SPOOF = {"kind": "gps_spoof", "device": "pmu/48", "offset_us": 150}
_RATIO = {"kind": "ratio_error", "transformer": "pmu/bus/16/vt", "percent": 5}
_STATUS = {"kind": "wrong_status", "element": "line/46"}
_CT_RATIO = {"kind": "ratio_error", "transformer": "pmu/line/19/to/ct", "percent": 20}
_IMPEDANCE = {"kind": "parameter_error", "element": "line/19", "percent": 50}
FAULTS = {
    "a short circuit and its trip": [_SHORT_CIRCUIT],
    "a spoofed clock": [_SPOOF],
    "a ratio error": [_RATIO],
    "a wrong status": [_STATUS],
    "a spoofed clock and a wrong status": [_SPOOF, _STATUS],
    "a spoofed clock and a ratio error": [_SPOOF, _RATIO],
    "a current's ratio error": [_CT_RATIO],
    "a wrong impedance": [_IMPEDANCE],
    "a wrong impedance and a wrong status": [_IMPEDANCE, _STATUS],
}
PLACEMENTS = {"the fewest PMUs": "observable", "PMUs everywhere": "all"}


def scenario(buses, faults):
    """The faults begin in the second second, and all but the short circuit last to the end."""
    return {
        "grid": "case118",
        "duration_s": _SECONDS,
        "links": {"fibre": {"latency_ms": 12, "jitter_ms": 3, "loss": 0.001}},
        "pmus": [{"buses": buses, "rate_hz": 60, "link": "fibre"}],
        "estimators": {"phasors": {"method": "linear", "diagnose": True}},
        "events": [{"at_s": 1.2} | fault for fault in faults],
    }


def cpu_by_second(scenario):
    """The CPU time that each simulated second takes, and the run's result."""
    rig, clock = assemble(scenario), {}
    gc.collect()  # or the garbage of earlier runs would be collected in some second of this one
    rig.env.timeout(0).callbacks.append(lambda _: clock.update({0: time.process_time()}))
    result = run_rig(rig, None, lambda now_s: clock.update({math.ceil(round(now_s, 6)): time.process_time()}))
    return np.diff(list(clock.values())), result


def _slowest_second(buses, faults):
    seconds, result = cpu_by_second(scenario(buses, faults))
    assert len(seconds) == _SECONDS and {fault["kind"] for fault in faults} <= set(result.diagnoses.cause)
    return float(seconds.max())


def slowest_frames():
    """Rows for `targets`: the slowest simulated second under any of the faults, for one at a time and for two."""
    cpu_by_second(scenario("observable", [_SPOOF, _STATUS]) | {"duration_s": 2})  # loads the kernels
    for count, words in ((1, "one fault"), (2, "two faults at once")):
        chosen = [faults for faults in FAULTS.values() if len(faults) == count]
        worst = max(_slowest_second(buses, faults) for buses in PLACEMENTS.values() for faults in chosen)
        work = f"`linear` with `diagnose` on each frame, case118, {words}"
        yield work, f"{duration(worst)} in the worst second", "real time", 1 / worst, "1x"
