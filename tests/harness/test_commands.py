import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import harness
from harness.scenario.bundled import bundled_scenarios
from tests import grids, metering
from tests.harness.scenarios import gridrig

QUICK = (
    "grid: case9\nduration_s: 2\nrtus: [{buses: all}]\nestimators: {e: {}}\nexpect: [{kind: voltage_error, "
    "below_pu: %s}]\n"
)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_help_imports_nothing_heavy():
    code = (
        "import sys, harness.cli; print([name for name in ('pandapower', 'numba', 'pandas', "
        "'numpy') if name in sys.modules])"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2], text=True).strip() == "[]"
    )


def test_a_folder_of_scenarios_gives_a_verdict_summaries_and_junit():
    Path("suite").mkdir()
    for name, limit in (("good", 0.01), ("bad", 1e-6)):
        Path(f"suite/{name}.yaml").write_text(QUICK % limit)
    run = gridrig("run", "suite", "--seed", 5, "--out", "results", "--junit", "junit.xml")
    assert (run.exit_code, run.stderr) == (1, "")
    for expected in (
        "FAIL bad",
        "PASS good",
        "pu at bus/",
        "limit 1e-06 pu",
        "gridrig run suite/bad.yaml --seed 5",
        "1 of 2 scenarios passed",
    ):
        assert expected in run.stdout
    summary = json.loads(Path("results/bad/summary.json").read_text())
    assert [summary[key] for key in ("format", "name", "seed", "passed", "simulated_s")] == [1, "bad", 5, False, 2]
    (check,) = summary["checks"]
    assert (check["kind"], check["passed"], check["limit"]) == ("voltage_error", False, 1e-6)
    assert check["observed"] == pd.read_parquet("results/bad/estimates.parquet").error_pu.max()
    junit = ElementTree.parse("junit.xml").getroot()
    assert [junit.get(key) for key in ("tests", "failures", "errors")] == ["2", "1", "0"]
    assert gridrig("run", "suite/good.yaml").exit_code == 0


def test_an_invalid_scenario_does_not_stop_the_others():
    Path("empty").mkdir()
    for name in ("good", "blocked"):
        Path(f"{name}.yaml").write_text(QUICK % 0.01)
    Path("wrong.yaml").write_text(QUICK.replace("below_pu", "below") % 0.01)
    Path("gridrig-out/blocked/mine").mkdir(parents=True)
    run = gridrig("run", "wrong.yaml", "empty", "blocked.yaml", "good.yaml", "stale-tab", "--junit", "junit.xml")
    assert (run.exit_code, "PASS good" in run.stdout) == (2, True)
    assert "1 of 5 scenarios passed; 4 could not be run" in run.stdout
    errors = {suite.get("name"): suite.findtext("*/error") for suite in ElementTree.parse("junit.xml").getroot()}
    assert errors.pop("good") is None
    assert "wrong.yaml:5: expect[0].below: there is no such key; did you mean 'below_pu'?" in errors["wrong.yaml"]
    assert "did you mean 'stale-tap'" in errors["stale-tab"]
    assert "holds no scenario file" in errors["empty"]
    assert "is not a gridrig result" in errors["blocked.yaml"]
    assert all(reason in run.stderr for reason in errors.values())


def test_list_new_and_schema():
    assert [line.split()[0] for line in gridrig("list").stdout.splitlines()[1:]] == list(bundled_scenarios())
    assert "duration_s" in json.loads(gridrig("schema").stdout)["properties"]
    assert gridrig("new", "work/mine", "--from", "stuck-meter").exit_code == 0
    assert gridrig("run", "work").stdout.startswith("PASS mine")
    again = gridrig("new", "work/mine.scenario.yaml")
    assert (again.exit_code, "exists" in again.stderr) == (2, True)


@pytest.fixture
def table():
    net = metering.solve(grids.shifted_windings())
    net.bus["name"] = ["=1+1", "[red]x", "\x1b[2J", "d", "e", "f"]
    net.measurement = metering.join(metering.scada(net, both_ends=True), metering.phasors(net, polar=True))
    pp.to_json(net, "grid.json")
    net.measurement.to_csv("table.csv", index=False)
    return net, net.measurement


@pytest.mark.parametrize("method", ["wls", "linear", "shgm", "hachtel", "decoupled", "fusion", "lav"])
@pytest.mark.parametrize("source", [[], ["table.csv"]])
def test_estimate(table, method, source):
    run = gridrig("estimate", "grid.json", *source, "--method", method, "--json")
    found = json.loads(run.stdout)
    assert (run.exit_code, found["consistent"]) == (0, True)
    assert [bus["vm_pu"] for bus in found["buses"]] == pytest.approx(table[0].res_bus.vm_pu.tolist(), abs=1e-6)


def test_estimate_tells_bad_data_from_no_estimate_and_from_bad_input(table):
    _, rows = table
    rows.assign(value=rows.value + 5 * (rows.index == 20)).to_csv("bad.csv", index=False)
    rows.query("measurement_type == 'v'").to_csv("few.csv")
    rows.assign(
        value=rows.value.where(rows.measurement_type != "i", rows.value * 1000),
        std_dev=rows.std_dev.where(rows.measurement_type != "i", rows.std_dev * 1000),
    ).to_csv("amps.csv")
    for arguments, status, said in (
        (["bad.csv"], 1, "suspect: normalised residual"),
        (["bad.csv", "--bad-data", "largest_residual"], 0, "1 bad"),
        (["amps.csv"], 1, "currents are in A"),
        (["few.csv"], 1, "no estimate: unobservable buses"),
        (["--set", "taps=[0]"], 0, "trafo/0: tap at 3.00"),
        (["--set", "taps"], 2, "KEY=VALUE"),
        (["--method", "best"], 2, "method must be one of"),
        (["absent.csv"], 2, "absent.csv: cannot read it"),
    ):
        run = gridrig("estimate", "grid.json", *arguments)
        assert (run.exit_code, said in run.output) == (status, True), run.output


def test_names_stay_text_in_the_terminal_and_in_exports(table):
    printed = gridrig("estimate", "grid.json", "--export", "out.xlsx").stdout
    assert "[red]x" in printed
    assert "\x1b" not in printed
    cell = openpyxl.load_workbook("out.xlsx")["buses"]["B2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    gridrig("estimate", "grid.json", "--export", "out.csv")
    assert pd.read_csv("out.csv").name[0] == "'=1+1"
    assert len(pd.read_csv("out-measurements.csv")) == len(table[1])
    assert gridrig("estimate", "grid.json", "--export", "table.csv").exit_code == 2


def test_observe_a_bare_plan():
    pp.to_json(grids.from_edges([(0, 1), (1, 2), (2, 3)]), "grid.json")
    rows = ["measurement_type,element_type,element,side,device", "v,bus,0,,a"]
    rows += [f"{kind},line,{place}" for kind in "pq" for place in ("0,from,a", "0,to,b", "1,from,b")]
    Path("plan.csv").write_text("\n".join(rows))
    run = gridrig("observe", "grid.json", "plan.csv", "--json", "--draw", "plan.html")
    found = json.loads(run.stdout)
    assert (run.exit_code, found["islands"], found["critical"], found["critical_sets"]) == (
        1,
        [[0, 1, 2], [3]],
        [0, 3, 6],
        [[1, 2], [4, 5]],
    )
    assert {loss["loss"]: loss["unobservable"] for loss in found["losses"]} == {"device a": [0, 1, 2], "device b": [2]}
    assert found["restoration"]["added"][0]["spoils"] == {"voltages": [3], "injections": [2, 3], "flows": ["line/2"]}
    page = Path("plan.html").read_text("utf-8")
    assert ("Not observable" in page, "device b: bus 2" in page) == (True, True)
    figure = json.loads(page.rpartition("const figures = ")[2].partition(";\n")[0])["grid"]
    marks = {trace["name"]: len(trace["x"]) for trace in figure["data"]}
    wanted = {"flow meter": 3, "voltage meter": 1, "critical": 2, "in a critical set": 2, "unobservable": 1}
    wanted |= {"one loss from unobservable": 3, "pseudo-measurement needed": 1}
    assert {name: marks[name] for name in wanted} == wanted
    assert "3 (p at line 1 from)" in gridrig("observe", "grid.json", "plan.csv").stdout
    assert gridrig("observe", "grid.json", "plan.csv", "--draw", "plan.csv").exit_code == 2


def test_observe_a_scenario_audits_its_links():
    run = gridrig("observe", "lost-rtu-group")
    assert (run.exit_code, "link east: bus 28, 29" in run.stdout) == (0, True)


@pytest.mark.parametrize(
    "options", [[], ["--zero-injections", "--survive-loss", "--existing", "0,2"], ["--scada", "--redundancy", "2"]]
)
def test_a_placed_plan_is_a_scenario_that_passes(options):
    Path("plan.yaml").write_text(gridrig("place", "case14", *options).stdout.replace("duration_s: 10", "duration_s: 1"))
    assert gridrig("run", "plan.yaml").exit_code == 0
    audit = json.loads(gridrig("observe", "plan.yaml", "--json").stdout)
    assert (audit["critical"] == []) == bool(options)


def test_place_refuses_what_makes_no_sense():
    assert json.loads(gridrig("place", "case14", "--json").stdout)["count"] == 4
    assert [
        gridrig("place", "case14", *options).exit_code for options in (["--redundancy", 2], ["--existing", 99])
    ] == [2, 2]


@pytest.mark.slow
def test_the_command_loads_no_more_than_it_needs(tmp_path):
    """A slip in the YAML is told before pandas loads, and pandapower's estimator loads only on request."""
    (tmp_path / "slip.yaml").write_text("grid: [case14")
    program = """
import sys
from harness.cli import main
def run(scenario):
    sys.argv[1:] = ["run", scenario]
    try:
        main()
    except SystemExit as end:
        return end.code
assert run("slip.yaml") == 2 and "pandas" not in sys.modules
assert run("starter") == 0 and "scipy.stats" not in sys.modules
from pandapower.estimation import estimate
from pandapower.plotting import *
assert callable(estimate) and callable(simple_plot)
"""
    environment = os.environ | {"PYTHONPATH": str(Path(harness.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, check=True)
