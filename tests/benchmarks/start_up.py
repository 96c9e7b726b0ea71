"""What a command costs before it does anything. These are rows for `targets`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.measuring import duration, medians

_SLIPS = {
    "a syntax error": "grid: [case14",
    "a schema error": "{grid: case14, duration_s: soon, rtus: [{buses: all}], estimators: {e: {}}}",
}


def _python(*arguments, status=0, is_cold=False):
    def run():
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if is_cold else {})
            done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment)
        assert done.returncode == status, done.stderr
        assert "Compiling" in done.stderr or not is_cold

    return run


def start_up():
    ours, theirs = medians(_python("-m", "harness", "--help"), _python("-c", "import typer, rich.console"))
    yield (
        "`gridrig --help`",
        duration(ours),
        f"importing typer and rich, {duration(theirs)}",
        ours / theirs,
        "at most 3x",
    )

    with tempfile.TemporaryDirectory() as out:
        starter, refusals = ("-m", "harness", "run", "starter", "--out", out), []
        for number, text in enumerate(_SLIPS.values()):
            (path := Path(out) / f"{number}.yaml").write_text(text)
            refusals.append(_python("-m", "harness", "run", path, status=2))
        works = (_python("-c", "import pandapower"), _python(*starter), _python(*starter, is_cold=True), *refusals)
        library, warm, cold, *refused = medians(*works, rounds=3)
    importing = f"importing pandapower, {duration(library)}"
    yield "`gridrig run starter`", duration(warm), importing, warm / library, "at most 1.3x"
    yield "The same with an empty numba cache", duration(cold), f"warm, {duration(warm)}", cold / warm, "at most 2.5x"
    for slip, time in zip(_SLIPS, refused, strict=True):
        yield f"A scenario with {slip} is refused", duration(time), importing, time / library, "at most 0.333x"
