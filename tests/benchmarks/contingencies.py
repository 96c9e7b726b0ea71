"""N-1 analysis against a loop of power flows."""

import time

from tests import metering, outages


def n_minus_one():
    """Every line and transformer out in turn, from an exact estimate, against a loop of pandapower's `runpp` with
    numba. Limits are 100 % and 0.9 to 1.1 pu, and times are of the processor. The target on case1354pegase is 10x, with
    none missed."""
    yield "Grid", "Outages", "Screened out", "Violations", "Missed", "Invented", "Loop (s)", "gridrig (s)", "Faster by"
    for name in ("case39", "case1354pegase"):
        net = metering.solved(name)
        estimate = outages.exact_estimate(net)
        outages.plain_loop(metering.solved("case9"))  # compiles pandapower's kernels
        began = time.process_time()
        result = estimate.contingencies()
        between = time.process_time()
        expected = outages.plain_loop(net).keys()
        ours, loop, found = between - began, time.process_time() - between, outages.as_dict(result).keys()
        counts = len(result.outages), (result.outages.outcome == "screened").sum(), len(expected)
        wrong = len(expected - found), len(found - expected)
        yield name, *(f"{count:,}" for count in counts), *wrong, f"{loop:.1f}", f"{ours:.2f}", f"{loop / ours:.0f}x"


TABLES = [n_minus_one]
