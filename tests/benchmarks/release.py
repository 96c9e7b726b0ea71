"""This code against the first release, which is taken from the git history. These are rows for `targets`."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.benchmarks.measuring import duration

_RELEASE, _ROOT, _ROUNDS = "57951f1", Path(__file__).parents[2], 3
_WORK = [  # each with what it calls, how many times that does the work, and the target
    ("An hour of SCADA with bad-data processing, case57", ["hour", "case57"], 1, "4x"),
    ("An hour of SCADA with bad-data processing, case118", ["hour", "case118"], 1, "4x"),
    ("A further run of 10 s in one process, case14", ["short_runs", "case14", 10], 10, "3x"),
    ("A further run of 10 s in one process, case118", ["short_runs", "case118", 10], 10, "3x"),
    ("An estimate with its three tables, case118", ["tables", "case118", 100], 100, "4x"),
]


@contextmanager
def _side(folder):
    """Yields what times one call in a process that imports gridrig from this folder."""
    command = [sys.executable, "-P", Path(__file__).with_name("workloads.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)}, **pipes) as process:

        def timed(call):
            print(json.dumps(call), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield timed


def against_the_release():
    archive = subprocess.run(["git", "archive", _RELEASE], cwd=_ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with _side(_ROOT) as new, _side(folder) as old:
            for work, call, count, target in _WORK:
                times = [[side(call) / count for side in (new, old)] for _ in range(_ROUNDS + 1)][1:]
                ours, theirs = (statistics.median(column) for column in zip(*times, strict=True))
                yield work, duration(ours), f"the release, {duration(theirs)}", theirs / ours, target
