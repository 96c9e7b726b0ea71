"""Whole runs."""

import statistics
import tempfile

import harness
from tests.benchmarks.measuring import in_fresh_process, resident_mb
from tests.harness.scenarios import bundled


def swinging():
    """IEEE 118 with `dynamics: swing`, 32 waveform PMUs at 60 frames a second and `linear` on each frame, through a
    fault with a line trip and then a generator trip. The target is 2x."""
    scenario = {
        "grid": "case118",
        "duration_s": 10,
        "dynamics": "swing",
        "pmus": [{"buses": "observable", "rate_hz": 60, "model": "waveform"}],
        "estimators": {"fast": {"method": "linear"}},
        "events": [
            {"kind": "short_circuit", "at_s": 2, "element": "line/46", "type": "line_to_ground"},
            {"kind": "trip", "at_s": 5, "element": "gen/10"},
        ],
    }
    results = [harness.run(scenario) for _ in range(3)]
    assert all(results)
    wall_s = statistics.median(result.summary["wall_s"] for result in results)
    yield "PMUs", "Simulated (s)", "Wall time (s)", "Faster than real time by"
    yield len(results[0].devices), 10, f"{wall_s:.2f}", f"{10 / wall_s:.1f}x"


def long_run():
    """Peak resident memory of a process that runs `bad-meter-then-trip` and writes its report. A run ten times
    longer may need 1.3x."""
    yield "Simulated (s)", "Peak memory (MB)", "Against the first", "Report (MB)"
    first = None
    for duration_s in (60, 600):
        megabytes, report = in_fresh_process(_peak_mb, duration_s)
        first = first or megabytes
        yield duration_s, f"{megabytes:.0f}", f"{megabytes / first:.2f}x", f"{report:.1f}"


def _peak_mb(duration_s):
    with tempfile.TemporaryDirectory() as out:
        report = harness.run(bundled("bad-meter-then-trip", {"duration_s": duration_s}), out=out).report
        return resident_mb("VmHWM"), report.stat().st_size / 2**20


TABLES = [swinging, long_run]
