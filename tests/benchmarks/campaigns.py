"""Campaigns, through the command line."""

import tempfile
import time
from pathlib import Path

import harness
from tests.benchmarks.measuring import in_fresh_process, resident_mb
from tests.clusters import dask_cluster, start_gridrig
from tests.harness.scenarios import gridrig

_N_MINUS_1 = """
grid: case118
duration_s: 10
rtus: [{buses: all, scan_s: 1}]
estimators: {scada: {bad_data: largest_residual}}
expect: [{kind: voltage_error, below_pu: 0.005}]
"""


def campaign_speed():
    """N-1 over the 186 branches of IEEE 118, with RTUs everywhere for 10 s. Times include start-up. The target on two
    cores is 1.6x."""
    yield "Workers", "Time (s)", "Faster by", "Same tables"
    with tempfile.TemporaryDirectory() as name, dask_cluster(Path(name) / "empty") as (address, _):
        folder, first = Path(name), None
        (folder / "n.yaml").write_text(_N_MINUS_1)
        ways = {"One": ["--workers", 1], "Two, local": ["--workers", 2], "Two, on Dask": ["--scheduler", address]}
        for way, options in ways.items():
            began = time.perf_counter()
            start_gridrig("campaign", "n.yaml", "--n-1", "branches", "--out", way, *options, cwd=folder).communicate()
            seconds, stored = time.perf_counter() - began, harness.load_campaign(folder / way / "n.campaign")
            assert len(stored.runs) == 187
            first = first or (seconds, stored)
            same = all(getattr(stored, table).equals(getattr(first[1], table)) for table in ("runs", "checks"))
            yield way, f"{seconds:.0f}", f"{first[0] / seconds:.2f}x", "yes" if same else "no"


def campaign_memory():
    """Peak resident memory of a campaign on `starter` with two workers."""
    yield "Runs", "The command (MB)", "Its largest worker (MB)"
    for runs in (20, 400):
        yield runs, *(f"{megabytes:.0f}" for megabytes in in_fresh_process(_peak_mb, runs))


def _peak_mb(runs):
    import resource

    with tempfile.TemporaryDirectory() as out:
        gridrig("campaign", "starter", "--runs", runs, "--set", "load.step_s=30", "--workers", 2, "--out", out)
        assert len(harness.load_campaign(Path(out) / "starter.campaign").runs) == runs
    return resident_mb("VmHWM"), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024


TABLES = [campaign_speed, campaign_memory]
