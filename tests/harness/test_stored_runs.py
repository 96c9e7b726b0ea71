"""Results are whole or absent, stay inside --out, and replace nothing but earlier results."""

import errno
import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import harness
from estimators import InvalidInput
from estimators.display import thinned
from harness.recording.folder import staged
from harness.recording.tables import SCHEMAS
from harness.report.junit import NoVerdict, render_junit
from tests.harness.scenarios import gridrig, small

ROOT = Path(__file__).parents[2]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_stored_run_opens_whole_and_is_reported_again(tmp_path):
    events = [{"kind": "gross_error", "at_s": 2, "measurement": "rtu/bus/3/v", "sigmas": 30}]
    ran = harness.run(
        small(events=events, estimators={"e": {"bad_data": "largest_residual"}}, expect=[{"kind": "available"}]),
        out=tmp_path,
    )
    loaded, report = harness.load_result(tmp_path / "scenario"), ran.report.read_bytes()
    assert (loaded.passed, loaded.checks) == (True, ran.checks)
    for table in SCHEMAS:
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(ran, table))
    ran.report.unlink()
    assert gridrig("report", loaded.folder).exit_code == 0
    assert loaded.report.read_bytes() == report

    (loaded.folder / "estimates.parquet").write_bytes(b"PAR1")
    assert "estimates.parquet: this table is missing or damaged" in gridrig("report", loaded.folder).stderr
    (loaded.folder / "summary.json").write_text(json.dumps(loaded.summary | {"format": 2}))
    with pytest.raises(InvalidInput, match="has format 2"):
        harness.load_result(loaded.folder)


def test_a_run_without_out_cleans_up_after_itself():
    result = harness.run(small(duration_s=1))
    folder = result.folder
    assert len(result.estimates) == 1
    del result
    assert not folder.exists()


@pytest.mark.parametrize("name", ["../../escape", "/tmp/absolute", "..", "C:\\x", "NUL", "é" * 200])
def test_a_name_cannot_leave_the_output_folder(tmp_path, name):
    result = harness.run(small(name=name, duration_s=1), out=tmp_path / "deep" / "out")
    assert {path.parent.parent for path in contents(tmp_path)} == {Path("deep/out")}
    assert result.name == name


def test_only_our_own_files_are_replaced(tmp_path):
    scenario = small(duration_s=1)
    notes = harness.run(scenario, out=tmp_path).folder / "notes.txt"
    notes.write_text("mine")
    earlier = harness.load_result(notes.parent)
    with pytest.warns(UserWarning, match=r"another run, which is now replaced: .*seed=0"):
        assert harness.run(scenario, 5, out=tmp_path).seed == harness.load_result(notes.parent).seed == 5
    with pytest.raises(InvalidInput, match="another run has replaced this one"):
        len(earlier.estimates)
    assert (notes.read_text(), list(tmp_path.iterdir())) == ("mine", [notes.parent])

    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "summary.json").write_text('{"format": 1}')
    before = contents(tmp_path)
    with pytest.raises(InvalidInput, match="is not a gridrig result"):
        harness.run(scenario | {"name": "theirs"}, out=tmp_path)
    assert gridrig("run", "starter", "--out", tmp_path, "--junit", notes).exit_code == 2
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "failing", ["pyarrow.parquet.ParquetWriter.write_table", "pathlib.Path.write_text", "os.fsync"]
)
@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_result(tmp_path, monkeypatch, failing):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    gridrig("run", "starter", "--out", tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(failing, full)
    run = gridrig("run", "starter", "--out", tmp_path, "--seed", 99)
    said = f"error: cannot write {tmp_path / 'starter'}: No space left on device\n"
    assert (run.exit_code, run.stdout, run.stderr) == (2, "", said)
    assert contents(tmp_path) == before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_an_interrupted_run_leaves_the_earlier_result_and_claims_nothing(tmp_path, how):
    out, scenario, junit = tmp_path / "out", tmp_path / "long.yaml", tmp_path / "junit.xml"
    before = contents(harness.run(small(name="long", duration_s=1), out=out).folder)
    scenario.write_text("grid: case9\nduration_s: 1e6\nrtus: [{buses: all}]\nestimators: {e: {}}\n")
    command = [sys.executable, "-m", "harness", "run", scenario, "starter", "--out", out, "--junit", junit]
    with subprocess.Popen(
        command,
        cwd=ROOT,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while not list(out.glob(".long.unfinished*/run/estimates.parquet")) and process.poll() is None:
                time.sleep(0.1)
            time.sleep(0.5)
            with pytest.raises(InvalidInput, match="another run is writing"):
                harness.run(small(name="long", duration_s=1), out=out)
            harness.run(small(name="other", duration_s=1), out=out)
            assert len(list(out.glob(".long.unfinished*"))) == 1  # a run that is alive is left alone
            process.send_signal(getattr(signal, how))
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, "Traceback" in said) == (-9 if how == "SIGKILL" else 130, False)
    assert contents(out / "long") == before
    assert sorted(out.rglob("summary.json")) == [out / name / "summary.json" for name in ("long", "other")]
    states = [error.get("type") for error in ElementTree.parse(junit).iter("error")]
    assert states == ["unfinished" if how == "SIGKILL" else "interrupted", "not_started"]
    assert bool(list(out.glob(".*"))) == (how == "SIGKILL")
    harness.run(small(name="other", duration_s=1), out=out)
    assert list(out.glob(".*")) == []


def test_only_another_scenario_of_the_same_name_is_said_to_replace_a_result(tmp_path, recwarn):
    first = harness.run(small(duration_s=1), out=tmp_path)
    harness.run(small(duration_s=1), out=tmp_path)
    assert (len(first.estimates), [one for one in recwarn if "replaced" in str(one.message)]) == (1, [])
    with pytest.warns(UserWarning, match="now replaced"):
        harness.run(small(duration_s=2), out=tmp_path)
    with pytest.raises(InvalidInput, match="another run has replaced this one"):
        len(first.voltages)


def test_a_folder_has_one_writer_in_a_process_too(tmp_path):
    with staged(tmp_path / "a"), pytest.raises(InvalidInput, match="another run is writing"), staged(tmp_path / "a"):
        pass


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_write_error_names_its_file(tmp_path):
    run = gridrig("run", "starter", "--out", tmp_path, "--junit", "/dev/full")
    assert (run.exit_code, run.stderr) == (2, "error: cannot write /dev/full: No space left on device\n")


def test_a_kill_between_the_two_moves_is_mended(tmp_path):
    folder = harness.run(small(duration_s=1), out=tmp_path).folder
    (folder / "notes.txt").write_text("mine")
    folder.rename(tmp_path / ".scenario.earlier")
    harness.run(small(duration_s=1), out=tmp_path)
    assert (list(tmp_path.iterdir()), (folder / "notes.txt").read_text()) == ([folder], "mine")


def test_names_stay_text_in_html_and_junit(tmp_path):
    name = "</script><img src=x onerror=alert(1)>&\"'"
    events = [{"kind": "stuck", "name": name, "at_s": 1, "measurement": "rtu/bus/3/v"}]
    scenario = small(
        name=name,
        description=name + "\x0b",
        estimators={name: {}},
        events=events,
        expect=[{"kind": "identifies", "name": name, "event": name, "within_s": 1}],
    )
    result = harness.run(scenario, out=tmp_path)
    page = result.report.read_text("utf-8")
    assert "<img src=x" not in page
    assert "\\u003cimg" not in page  # Plotly would read that as a tag
    assert (
        ElementTree.fromstring(render_junit([result], {"x\x00": NoVerdict("invalid", "y")}))
        .find("testsuite")
        .get("name")
        == name
    )


def test_thinning_hides_no_peak_and_no_gap():
    values = pd.Series(np.random.default_rng(0).uniform(1, 2, 100_000))
    values[[777, 50_001, 99_999]] = 50, np.nan, 0.01
    time, kept = thinned(pd.Series(np.arange(100_000.0)), values, 600)
    assert len(kept) <= 600
    assert [dict(zip(time, kept, strict=True))[at] for at in (777, 50_001, 99_999)] == [50, None, 0.01]
