"""Stopwatches and memory gauges."""

import gc
import multiprocessing
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from estimators import Measurements, Network
from tests import metering, peers


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def medians(*works, rounds=7):
    """Each after one run to warm up, and in turns, so that a busy moment on the machine hits all alike."""
    times = [[seconds(work) for work in works] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def resident_mb(field="VmRSS"):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def extra_mb(work):
    """The peak of resident memory during `work`, above that before it. Linux only; use it in a fresh process."""
    import ctypes

    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)  # or `work` would reuse what was freed, unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = resident_mb()
    work()
    return resident_mb("VmHWM") - before


def standard_case(name, snapshots=10):
    """|V| and injections at all buses, flows at all from ends, and noisy snapshots of them."""
    net = metering.solved(name)
    table = peers.without_shunts(net)
    exact = Measurements.from_table(table)
    return net, table, Network.from_pandapower(net), [metering.noisy(exact, seed) for seed in range(snapshots)]


def duration(time_s):
    return f"{1e3 * time_s:.3g} ms" if time_s < 1 else f"{time_s:.3g} s"
