"""Damaged files: each reader returns or raises `InvalidInput`, and nothing else."""

import contextlib
import functools
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from scipy.io import savemat

from estimators import InvalidInput, Measurements, Network
from harness.files.grids import load_grid
from harness.files.matlab import evaluate_case
from harness.files.measurement_tables import read_measurements
from harness.files.profiles import read_profile
from harness.files.recordings import read_recording
from harness.scenario.bundled import bundled_scenarios
from harness.scenario.loading import load_scenario
from tests import grids
from tests.harness.files.test_grids import MATPOWER
from tests.harness.files.test_tables import FORMS

SPLINTERS = [
    b"\x00",
    b"\xff",
    b"\n",
    b'"',
    b"'",
    b",",
    b";",
    b"[",
    b"]",
    b"{",
    b"}",
    b":",
    b"-",
    b"\t",
    b"&a ",
    b"*a",
    b"!!",
    b"1e999",
    b"nan",
    b"null",
    b"9" * 30,
]


def damaged(data, random):
    for _ in range(random.integers(1, 4)):
        start = random.integers(len(data) + 1)
        stop = start + random.choice([0, 1, 1, 5, 40, len(data)], p=[0.3, 0.2, 0.2, 0.15, 0.1, 0.05])
        filling = [b"", random.bytes(1), SPLINTERS[random.integers(len(SPLINTERS))], data[start:stop] * 2][
            random.integers(4)
        ]
        data = data[:start] + filling + data[stop:]
    return data


def grid_file(path):
    if path.suffix == ".m":
        return (MATPOWER / "case12da.m").read_bytes()
    if path.suffix == ".mat":
        savemat(path, {"mpc": evaluate_case((MATPOWER / "case9.m").read_text(), path)}, do_compression=True)
    else:
        (pp.to_json if path.suffix == ".json" else pp.to_excel)(grids.shifted_windings(), str(path))
    return path.read_bytes()


@pytest.mark.filterwarnings("ignore::estimators.text.FileWarning")
@pytest.mark.parametrize(
    ("name", "trials"),
    [
        ("clean.csv", 300),
        ("xlsx.xlsx", 60),
        ("parquet.parquet", 200),
        ("profile.csv", 300),
        ("recording.csv", 200),
        ("s.yaml", 300),
        ("g.json", 30),
        ("g.xlsx", 30),
        ("g.m", 30),
        ("g.mat", 30),
    ],
)
def test_damage_never_gets_past_a_reader(tmp_path, name, trials):
    path, net = tmp_path / name, grids.ring()
    net.bus["name"] = "a", "b", "c", "Zürich Süd"
    if path.stem in FORMS:
        sound, read = FORMS[path.stem], lambda: Measurements.from_table(read_measurements(path, net))
    elif path.stem == "profile":
        sound, read = (
            b"time,scale,load/0\n31/01/2024 10:00,1,1.5\n31/01/2024 10:15,1.2,\n",
            lambda: read_profile(path, net),
        )
    elif path.stem == "recording":
        sound = b"time,v_mag,v_ang\n" + b"".join(b"2024-02-01 10:00:0%d.5Z,1.01,%d0\n" % (row, row) for row in range(6))
        read = functools.partial(read_recording, path)
    elif path.stem == "s":
        sound, read = bundled_scenarios()["bad-meter-then-trip"].read_bytes(), lambda: load_scenario(path)
    else:
        sound, read = grid_file(path), lambda: Network.from_pandapower(load_grid(name, Path(tmp_path)))
    path.write_bytes(sound)
    read()
    survived = 0
    for seed in range(trials):
        path.write_bytes(damaged(sound, np.random.default_rng(seed)))
        with contextlib.suppress(InvalidInput):
            read()
            survived += 1
    assert survived < trials
