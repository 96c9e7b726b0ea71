"""Where the time goes in the work that misses its target."""

import signal
import time
from collections import Counter

from harness.running.rig import assemble
from harness.running.simulation import run_rig
from harness.running.warm_up import warm_up
from tests.benchmarks import workloads
from tests.benchmarks.targets import fleet_scenario

# A sample counts for the innermost call that lies in one of these files or folders, and for the first part that fits.
_PARTS = {
    "The grid's copies and schedule": ("harness/grid/", "harness/files/", "network/pandapower_case"),
    "The estimators' kernels": ("sparse/ldl", "model/kernels", "model/gain", "model/readings", "observability/forest"),
    "The rest of the estimators": ("estimators/",),
    "The truth": ("harness/truth/",),
    "Devices and their noise": ("devices/", "harness/field/"),
    "The control centre, with its sigmas for age": ("harness/centre/",),
    "Scoring, checks and tables": ("harness/recording/", "harness/checks/"),
}
_REST, _EVERY_S = "All else", 0.001


def _part_of(frame):
    while frame:
        path = frame.f_code.co_filename
        parts = [part for part, places in _PARTS.items() if any(f"/{place}" in path for place in places)]
        if parts and "site-packages" not in path:
            return parts[0]
        frame = frame.f_back
    return _REST


def _shares(work):
    spent, last = Counter(), [time.process_time()]

    def sample(_, frame):  # a signal waits for a kernel to end, so each sample weighs the time since the last
        spent[_part_of(frame)] += time.process_time() - last[0]
        last[0] = time.process_time()

    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, _EVERY_S, _EVERY_S)
    try:
        work()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return {part: seconds / spent.total() for part, seconds in spent.items()}


def profiles():
    """Shares of the processor time, from a sample each millisecond. Python's collection of garbage counts where it
    happens to begin."""
    workloads.short_runs("case118", 1)
    columns = [_shares(lambda: workloads.hour("case118")), _shares(lambda: workloads.short_runs("case118", 40))]
    warm_up(rig := assemble(fleet_scenario("case9241pegase")))
    columns.append(_shares(lambda: run_rig(rig, None)))
    yield "Part", "An hour on case118", "A further run of 10 s", "case9241pegase with PMUs"
    for part in (*_PARTS, _REST):
        yield part, *(f"{100 * shares.get(part, 0):.0f} %" for shares in columns)


TABLES = [profiles]
