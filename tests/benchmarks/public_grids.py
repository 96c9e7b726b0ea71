"""The simplest scenario on grids that others wrote. The independent solutions need `octave-cli` on the path."""

import io
import os
import shutil
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from harness import ScenarioError
from harness.files.cgmes import zipped
from harness.running.rig import assemble
from harness.running.simulation import run_rig
from tests.benchmarks.public_feeders import simplest
from tests.exchange_files import UCTE
from tests.independent import MATPOWER, by_matpower, by_pypowsybl
from tests.outside import PUBLIC

# Its other examples do not survive its own export.
_EXPORTED = ("four_substations_node_breaker_network", "eurostag_tutorial_example1_network", "ieee9", "ieee57")
_HEADER = ("Grid", "Buses", "Against", "Largest difference (pu)", "Run")


def matpower_cases():
    """Every case of the `matpower` package for 4 s, with RTUs everywhere, the fewest PMUs and `wls` with bad data. The
    run must be available, free of false alarms and within 0.01 pu. The truth at the start may be 1e-6 pu from
    MATPOWER's own `runpf`."""
    paths = sorted((MATPOWER / "data").glob("case*.m"), key=lambda path: path.stat().st_size)
    solutions = by_matpower(_octave(), paths)
    yield from _table(((path, "MATPOWER", found) for path, found in zip(paths, solutions, strict=True)), 1e-6)


def imported_grids():
    """The same on the PSS/E files of ANDES and of the public data, against MATPOWER's reader and power flow, and on
    pypowsybl's example grids, written as CGMES, and the tests' UCTE file, against its own power flow. The limit is
    1e-4 pu. Further zips, folders and files are taken from the folder that `GRIDRIG_MODELS` names."""
    import pypowsybl

    raws = sorted(Path(find_spec("andes").origin).parent.glob("cases/*/*.raw")) + sorted(PUBLIC.glob("grids/*.RAW"))
    models = [(path, "MATPOWER", found) for path, found in zip(raws, by_matpower(_octave(), raws), strict=True)]
    further = sorted(Path(more).iterdir()) if (more := os.environ.get("GRIDRIG_MODELS")) else []
    with tempfile.TemporaryDirectory() as folder:
        for name in _EXPORTED:
            getattr(pypowsybl.network, f"create_{name}")().save(Path(folder, f"{name}.zip"), "CGMES")
        Path(folder, "two_levels.uct").write_text(UCTE)
        models += [(path, "pypowsybl", None) for path in (*sorted(Path(folder).iterdir()), *further)]
        yield from _table(models, 1e-4)


def _octave():
    return shutil.which("octave-cli") or "octave-cli"


def _table(models, limit):
    yield _HEADER
    near = passed = count = 0
    for path, source, solution in models:
        count += 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                rig = assemble(simplest(path))
            except ScenarioError as error:
                yield path.name, "", "", "", f"refused: {' '.join(str(error).split())[-200:]}"
                continue
            if solution is None:
                source, solution = "pypowsybl", None if path.suffix == ".m" else _direct(path, rig.truth.net)
            layout, result = rig.grid.layout, run_rig(rig, None)
        truth = pd.Series(rig.truth.initial[: layout.buses], layout.bus_index)
        gap = float("nan") if solution is None else abs(truth - solution).max()
        near, passed = near + (gap <= limit), passed + result.passed
        yield path.name, f"{layout.buses:,}", source, f"{gap:.0e}", "; ".join(result.failures) or "passes"
    yield f"All {count}", "", "", f"{near} within {limit:g}", f"{passed} pass"


def _direct(path, net):
    import pypowsybl

    def load():
        if not path.is_dir():
            return pypowsybl.network.load(path)
        flat = {"iidm.import.cgmes.cgm-with-subnetworks": "false"}
        return pypowsybl.network.load_from_binary_buffer(io.BytesIO(zipped(path)), flat)

    found = by_pypowsybl(load(), net)
    return by_pypowsybl(load(), net, "PREVIOUS_VALUES") if found is None else found


TABLES = [matpower_cases, imported_grids]
