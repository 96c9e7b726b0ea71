"""`gridrig challenge`."""

import json
import re
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from estimators import Estimator
from harness.challenge.flaws import FLAWS
from harness.challenge.trial import challenge
from harness.running.rig import assemble
from harness.scenario.bundled import bundled_scenarios
from tests.harness.scenarios import gridrig, small

README = Path(__file__).parents[2] / "README.md"
BITES = {"field-faults": ["wrong_cause"], "stale-tap": ["believes_taps"], "unbalanced-feeder": ["balanced", "guessing"]}
WEAK = """\
grid: case14
duration_s: 12
rtus: [{buses: all, scan_s: 1}]
estimators: {scada: {bad_data: largest_residual}}
events:
  - {kind: gross_error, at_s: 2, for_s: 3, measurement: rtu/bus/3/v, offset: 0.2}
  - {kind: trip, at_s: 6.5, element: line/0}
expect:
  - {kind: latency, below_ms: 1000}
"""


def outcomes(scenario, **options):
    found = challenge(assemble(scenario, **options))
    assert not found.failures
    return {(trial.estimator, trial.flaw): trial.outcome for trial in found.trials}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in ("starter", "false-data")))
        for name in bundled_scenarios()
    ],
)
def test_no_flaw_survives_in_a_bundled_scenario(name):
    found = outcomes(name)
    assert [key for key, outcome in found.items() if outcome == "survived"] == []
    assert {found[key] for key in found if key[1] in ("blind", "biased", "giving_up", *BITES.get(name, ()))} == {
        "caught"
    }


def test_no_flaw_survives_in_the_readme():
    scenario = YAML(typ="safe").load(re.search(r"```yaml\n(.*?)```", README.read_text(), re.DOTALL)[1])
    assert set(outcomes(scenario).values()) == {"caught", "not_exercised"}


@pytest.mark.slow
def test_the_advice_for_a_weak_scenario_catches_every_survivor(tmp_path):
    (path := tmp_path / "weak.yaml").write_text(WEAK)
    first = gridrig("challenge", path, "--json")
    flaws = {flaw["name"]: flaw["outcome"] for flaw in json.loads(first.stdout)["flaws"]}
    idle = {"balanced", "believes_taps", "wrong_cause", "guessing"}
    expected = {flaw.name: "not_exercised" if flaw.name in idle else "survived" for flaw in FLAWS}
    assert (first.exit_code, flaws) == (1, expected | {"giving_up": "caught"})

    text = gridrig("challenge", path).stdout
    assert "give events[0] that name" in text
    advice = "".join(f"  {entry}\n" for entry in re.findall(r"- \{.*\}", text))
    path.write_text(WEAK.replace("gross_error,", "gross_error, name: gross_error-1,") + advice)
    assert gridrig("run", path, "--out", tmp_path).exit_code == 0
    second = gridrig("challenge", path, "--json")
    assert second.exit_code == 0
    assert {flaw["name"] for flaw in json.loads(second.stdout)["flaws"] if flaw["outcome"] != "caught"} == idle


def test_a_users_estimator_is_called_once_a_snapshot_and_a_users_check_sees_the_flaw():
    calls = []

    def mine(snapshot):
        calls.append(snapshot.time_s)
        return Estimator(snapshot.network).estimate(snapshot.measurements)

    def magnitudes(estimates, tables):
        rows = tables.voltages[tables.voltages.estimator == "e"]
        return bool(abs(rows.vm_pu - rows.true_vm_pu).max() < 0.01 and len(tables.estimates) == 3)

    found = outcomes(small(duration_s=3, estimators={"e": mine}, expect=[{"kind": "custom", "call": magnitudes}]))
    assert (len(calls), found["e", "biased"], found["e", "wrong_angles"]) == (3, "caught", "survived")


def test_a_short_calm_start_is_enough_to_show_a_flaw():
    events = [{"kind": "gross_error", "at_s": 2, "measurement": "rtu/bus/3/v", "offset": 0.9}]
    found = outcomes(small(duration_s=12, events=events, expect=[{"kind": "voltage_error", "below_pu": 0.3}]))
    assert (found["e", "blind"], found["e", "biased"]) == ("survived", "survived")


def test_a_scenario_that_fails_by_itself_is_not_called_a_catch():
    run = gridrig("challenge", "starter", "--set", "expect.1.below_pu=1e-9", "--json")
    found = json.loads(run.stdout)
    assert (run.exit_code, found["flaws"], found["failures"][0][:13]) == (1, [], "voltage_error")


def test_an_estimator_that_no_check_looks_at_can_be_named():
    assert gridrig("challenge", "bad-leverage-point", "--estimator", "plain").exit_code == 1
    misspelt = gridrig("challenge", "starter", "--estimator", "scda")
    assert (misspelt.exit_code, "did you mean 'scada'" in misspelt.stderr) == (2, True)


def test_new_points_to_it(tmp_path):
    assert "gridrig challenge" in gridrig("new", tmp_path / "mine").stdout
