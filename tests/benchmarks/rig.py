"""Whole runs."""

import statistics
import tempfile

import harness
from tests.benchmarks.measuring import in_fresh_process, resident_mb
from tests.harness.scenarios import bundled


def demo():
    """The demo on IEEE 118: 118 RTUs, 32 PMUs at 60 frames a second, `linear` on each frame and `wls` with bad data
    each second, by the summary's `wall_s`. The target is 10x."""
    summaries = [harness.run("bad-meter-then-trip").summary for _ in range(5)]
    wall_s = statistics.median(summary["wall_s"] for summary in summaries)
    yield "Simulated (s)", "Wall time (s)", "Faster than real time by"
    yield f"{summaries[0]['simulated_s']:g}", f"{wall_s:.2f}", f"{summaries[0]['simulated_s'] / wall_s:.1f}x"


def long_run():
    """Peak resident memory of a process that runs the demo and writes its report. A run ten times longer may need
    1.3x."""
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


TABLES = [demo, long_run]
