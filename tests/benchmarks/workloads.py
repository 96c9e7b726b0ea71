"""Work that both the first release and this code can do. As a program it times each call that it reads, and so it
uses nothing but their public interface."""

import functools
import itertools
import json
import sys
import time
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks

import harness
from estimators import Estimator, Measurements, Network

_seeds = itertools.count()


def _scanned(grid, duration_s):
    return {
        "grid": grid,
        "duration_s": duration_s,
        "rtus": [{"buses": "all", "scan_s": 2}],
        "estimators": {"scada": {"method": "wls", "bad_data": "largest_residual"}},
    }


def hour(grid):
    assert len(harness.run(_scanned(grid, 3600)).estimates) == 1800


def short_runs(grid, count):
    checks = [{"kind": "voltage_error", "below_pu": 0.01}, {"kind": "available"}]
    for _ in range(count):
        assert harness.run(_scanned(grid, 10) | {"expect": checks}, next(_seeds)).passed


@functools.cache
def _metered(grid):
    pp.runpp(net := getattr(pandapower.networks, grid)(), numba=False)
    for line, flow in net.res_line.iterrows():
        for kind, value in (("p", flow.p_from_mw), ("q", flow.q_from_mvar)):
            pp.create_measurement(net, kind, "line", value, 1.0, line, "from")
    for bus, true in net.res_bus.iterrows():
        for kind, value, std_dev in (("v", true.vm_pu, 0.004), ("p", true.p_mw, 1.0), ("q", true.q_mvar, 1.0)):
            pp.create_measurement(net, kind, "bus", value, std_dev, bus)
    return Estimator(Network.from_pandapower(net)), Measurements.from_pandapower(net, include_shunts=True)


def tables(grid, count):
    (estimator, exact), random, estimate = _metered(grid), np.random.default_rng(0), None
    assert estimator.estimate(exact).consistent
    for _ in range(count):
        noisy = exact.with_values(exact.values + exact.std_dev * random.standard_normal(len(exact.values)))
        estimate = estimator.estimate(noisy, estimate)
        assert len(estimate.buses) < len(estimate.flows) < len(estimate.measurements)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        began = time.perf_counter()
        globals()[name](*arguments)
        print(time.perf_counter() - began, flush=True)
