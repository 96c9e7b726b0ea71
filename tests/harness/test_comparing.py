"""`gridrig compare`, and the test of significance behind it."""

import copy
import dataclasses
import itertools
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats

import harness
from harness.campaigns.comparing.comparison import compare
from harness.campaigns.comparing.sides import Side, load_side
from harness.campaigns.comparing.significance import chances
from tests.harness.scenarios import case14, gridrig, small

RELEASED = Path(__file__).parents[1] / "released" / "57951f1" / "results"
NOISY = """
grid: case9
duration_s: 4
load: {walk_percent: 0}
links: {scada: {loss: 0.1}}
rtus: [{buses: all, scan_s: 1, link: scada}]
estimators: {e: {bad_data: largest_residual, false_alarm_rate: 0.1}, plain: {}}
events: [{kind: gross_error, name: bad, at_s: 1, measurement: rtu/bus/4/v, sigmas: 4}]
expect:
  - {kind: identifies, event: bad, within_s: 1, estimator: e}
  - {kind: voltage_error, below_pu: 0.002, estimator: all}
  - {kind: false_alarms, estimator: e}
"""


def at_most_by_chance(trials, rate=0.05):
    return stats.binom.ppf(0.999, trials, rate)


@pytest.mark.parametrize("seeds", [5, 9, 13, 30])
def test_one_figure_gets_wilcoxons_p_value(seeds):
    differences = np.random.default_rng(seeds).normal(0.4, 1, seeds)
    found = chances(differences[None])
    for p, side in ((found.worse, "greater"), (found.better, "less")):
        exact = stats.wilcoxon(differences, alternative=side, method="exact").pvalue
        assert p[0] == pytest.approx(exact, abs=1e-12 if seeds <= 13 else 4 * np.sqrt(exact * (1 - exact) / 1e4) + 1e-4)


def test_several_figures_get_the_step_down_of_a_plain_loop():
    differences = np.round(np.random.default_rng(1).normal([[1.5], [0], [0.8], [-1]], 1, (4, 7)))  # with ties and zeros

    def statistic(row):
        ranks = np.sign(row[row != 0]) * stats.rankdata(abs(row[row != 0]))
        return ranks.sum() / np.sqrt((ranks**2).sum())

    swapped = np.array(
        [[statistic(row * swap) for row in differences] for swap in itertools.product([1, -1], repeat=7)]
    )
    left, wanted, floor = list(np.argsort(-swapped[0])), np.zeros(4), 0
    while left:
        wanted[left[0]] = floor = max(floor, np.mean(swapped[:, left].max(axis=1) >= swapped[0, left[0]] - 1e-9))
        left.pop(0)
    assert chances(differences).worse == pytest.approx(wanted)


@pytest.mark.slow
@pytest.mark.parametrize("really_worse", [0, 5])
def test_the_false_alarm_rate_holds_over_all_figures(really_worse):
    """Skewed, heavy-tailed, related and yes-or-no figures. Those that got worse must not drag others along."""
    random, trials, alarms, naive, found = np.random.default_rng(really_worse), 300, 0, 0, 0

    def side():
        common = random.normal(size=11)
        related, rare = np.exp(common + random.normal(size=(15, 11))), random.random((10, 11)) < 0.3
        return np.vstack([related, random.standard_cauchy((15, 11)), rare])

    for _ in range(trials):
        differences = side() - side()
        differences[:really_worse] = abs(differences[:really_worse])
        worse = chances(differences).worse <= 0.05
        alarms, found = alarms + worse[really_worse:].any(), found + worse[:really_worse].sum()
        naive += (
            stats.ttest_1samp(differences[really_worse:30], 0, axis=1, alternative="greater").pvalue <= 0.05
        ).any()
    assert 0 < alarms <= at_most_by_chance(trials) < naive
    assert found == really_worse * trials


@pytest.mark.slow
def test_runs_that_differ_by_chance_alone_and_runs_that_got_worse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.yaml").write_text(NOISY)
    gridrig("campaign", "s.yaml", "--runs", 36, "--out", "a", "--workers", 1)
    whole, random, trials = load_side(Path("a/s.campaign")), np.random.default_rng(0), 60

    def drawn(seeds):
        numbers = {seed: number for number, seed in enumerate(seeds)}
        tables = {name: getattr(whole, name) for name in ("runs", "checks", "estimators")}
        kept = {name: table[table.seed.isin(seeds)] for name, table in tables.items()}
        return dataclasses.replace(
            whole, **{name: one.assign(seed=one.seed.map(numbers)) for name, one in kept.items()}
        )

    orders = (random.permutation(36) for _ in range(trials))
    comparisons = [compare(drawn(order[:12]), drawn(order[12:24]), 0.05, 1, False) for order in orders]
    assert all(one.enough_seeds and (one.figures.finding != "the same").sum() > 5 for one in comparisons)
    assert sum(one.verdict != "no_regression" for one in comparisons) <= at_most_by_chance(trials)

    gridrig("campaign", "s.yaml", "--runs", 12, "--out", "b", "--workers", 1, "--set", "rtus.0.voltage_percent=5")
    worse, better = (gridrig("compare", f"{one}/s.campaign", f"{other}/s.campaign") for one, other in ("ab", "ba"))
    assert (worse.exit_code, "plain: largest error (pu)" in worse.stdout) == (1, True)
    assert "before has seeds 0 to 35, and after has seeds 0 to 11" in worse.stdout
    assert (better.exit_code, "  better" in better.stdout) == (0, True)


def side(observed, limit=1.0, passes_below=True, cases=("only",)):
    """A campaign with one check, whose values are by case and seed."""
    rows = pd.DataFrame(
        [
            (case, seed, value)
            for case, values in zip(cases, observed, strict=True)
            for seed, value in enumerate(values)
        ],
        columns=["case", "seed", "observed"],
    ).astype({"observed": float})
    passed = rows.observed.le(limit) if passes_below else rows.observed.ge(limit)
    checks = rows.assign(check="c", passed=passed, limit=limit, message="")
    totals = {"due": 9, "made": 9, "median_error_pu": 0.1, "largest_error_pu": 0.2, "false_alarms": 0}
    runs = rows[["case", "seed"]].assign(verdict=np.where(passed, "passed", "failed"))
    return Side(Path("x"), "s", {}, {}, runs, checks, rows[["case", "seed"]].assign(estimator="e", **totals))


@pytest.mark.parametrize(
    ("before", "after", "passes_below", "verdict"),
    [
        ([0.5] * 8, [0.6] * 8, True, "regression"),
        ([0.5] * 8, [0.504] * 8, True, "no_regression"),  # within the tolerance
        ([0.6] * 8, [0.5] * 8, True, "no_regression"),
        ([3.0] * 8, [2.0] * 8, False, "regression"),  # such as an availability
        ([2.0] * 8, [3.0] * 8, False, "no_regression"),
        ([2.0] * 8, [3.0] * 8, True, "regression"),  # it failed before too
        ([2.0] * 8, [None] * 8, True, "regression"),  # it was late, and now never comes
        ([0.5] * 4, [0.6] * 4, True, "undecided"),
        ([0.5] * 3, [0.4, 0.4, 0.6], True, "undecided"),
        ([0.5] * 2, [0.5, 2.0], True, "new_failure"),
        ([0.5], [0.4], True, "no_regression"),
    ],
)
def test_verdicts(before, after, passes_below, verdict):
    found = compare(*(side([values], passes_below=passes_below) for values in (before, after)), 0.05, 1, False)
    assert (found.verdict, "too few" in found.message) == (verdict, len(before) < 5)


@pytest.mark.parametrize(("failed", "verdict"), [(0, "new_failure"), (1, "no_regression")])
def test_more_seeds_hide_no_failure(failed, verdict):
    before, after = (side([[2.0] * count + [0.5] * (12 - count)]) for count in (failed, 4))
    found = compare(before, after, 0.05, 1, False)
    assert (found.verdict, f"went from {failed} to 4 of 12" in found.message) == (verdict, True)


def test_one_case_that_got_worse_is_not_lost_among_those_that_got_better():
    cases = [f"without line/{number}" for number in range(30)]
    before = np.random.default_rng(0).uniform(0.3, 0.4, (30, 12))
    after = before * np.where(np.arange(30) == 7, 1.1, 0.5)[:, None]
    figures = compare(side(before, cases=cases), side(after, cases=cases), 0.05, 1, False).figures
    assert figures.case[figures.finding == "worse"].tolist() == ["without line/7"]


def test_runs_that_stop_are_a_regression_although_a_check_was_added():
    before, after = side([[0.5] * 8]), side([[0.5] * 8])
    checks = pd.concat([after.checks, after.checks.assign(check="new")])
    after = dataclasses.replace(after, runs=after.runs.assign(verdict="failed"), checks=checks)
    assert compare(before, after, 0.05, 1, False).verdict == "regression"


def test_seeds_that_are_enough_for_one_figure_are_too_few_for_many():
    random, cases = np.random.default_rng(0), list(map(str, range(40)))
    found = compare(*(side(random.uniform(0.2, 0.8, (40, 6)), cases=cases) for _ in "ab"), 0.05, 1, False)
    assert (found.verdict, "6 seeds are too few" in found.message) == ("undecided", True)


@pytest.mark.slow
def test_two_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    strict = {"kind": "voltage_error", "below_pu": 0.005}
    wrong = [{"kind": "gross_error", "at_s": 1, "measurement": "rtu/bus/3/v", "sigmas": 100}]
    base = small(duration_s=3, events=wrong, estimators={"e": {"bad_data": "largest_residual"}}, expect=[strict])
    harness.run(base, out="base")
    for number, (changes, status, said) in enumerate(
        [
            ({}, 0, "1 seed is too few"),
            ({"estimators": {"e": {}}}, 1, "estimators.e.bad_data was largest_residual, and is not set"),
            ({"events": [*wrong, wrong[0] | {"measurement": "rtu/bus/5/v", "sigmas": -3}]}, 2, "CANNOT TELL"),
            ({"seed": 1}, 2, "share no seed"),
            ({"expect": []}, 2, "lacks the check voltage_error[e]"),
            ({"expect": [strict | {"below_pu": 1}]}, 2, "the limit of voltage_error[e] was 0.005, and is 1"),
            ({"estimators": {"other": {}}}, 2, "lacks the estimator e"),
            ({"duration_s": 2}, 2, "duration_s was 3.0, and is 2.0"),
            ({"grid": "case9"}, 2, "grid was case14, and is case9"),
        ]
    ):
        harness.run(base | changes, out=str(number))
        run = gridrig("compare", "base/scenario", f"{number}/scenario")
        assert (run.exit_code, said in run.output) == (status, True), run.output
    shared = gridrig("compare", "base/scenario", "4/scenario", "--shared-only", "--json")
    assert (shared.exit_code, "lacks the check" in json.loads(shared.stdout)["notes"][0]) == (0, True)
    assert "they share no case" in gridrig("compare", "base/scenario", "6/scenario", "--shared-only").stderr
    assert "it holds base/scenario" in gridrig("compare", "base", "0").stderr.replace("\\", "/")


@pytest.mark.slow
def test_the_notes_tell_only_what_changed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.yaml").write_text(NOISY)
    changes = ("--set", "estimators.e.bad_data=null", "--set", "links.scada.loss=0.2")
    gridrig("run", "s.yaml", "--out", "a")
    for out, options in (("a", ()), ("b", changes)):
        gridrig("campaign", "s.yaml", "--runs", 1, "--workers", 1, "--out", out, *options)
    run, same, other = (load_side(Path(folder)) for folder in ("a/s", "a/s.campaign", "b/s.campaign"))
    assert compare(run, same, 0.05, 1, False).notes == []
    for before in (run, same):
        assert compare(before, other, 0.05, 1, False).notes == [
            "estimators.e.bad_data was largest_residual, and is null.",
            "links.scada.loss was as the scenario has it, and is 0.2.",
        ]


@pytest.mark.parametrize("name", ["starter", "generator-trip", "starter.campaign"])
def test_results_of_format_1_compare(tmp_path, name):
    sides = [shutil.copytree(RELEASED / name, tmp_path / side) for side in "ab"]
    found = json.loads(gridrig("compare", *sides, "--out", tmp_path, "--json").stdout)
    assert (found["passed"], {one["finding"] for one in found["figures"]}) == (True, {"the same"})
    assert "An older result does not tell" in Path(found["report"]).read_text("utf-8")


def test_an_unfinished_campaign_and_one_with_other_cases_are_refused(tmp_path):
    whole, part = (shutil.copytree(RELEASED / "starter.campaign", tmp_path / side) for side in "ab")
    with closing(sqlite3.connect(part / "campaign.sqlite")) as database, database:
        database.execute("delete from runs where number = 1")
    for other, said in ((part, "is unfinished"), (RELEASED / "starter", "lacks the case links.scada.loss=0")):
        run = gridrig("compare", whole, other, "--out", tmp_path)
        assert (run.exit_code, said in run.stderr) == (2, True), run.output


@pytest.mark.slow
def test_a_narrower_window_or_an_edited_grid_is_not_compared_in_silence(tmp_path):
    def stored(folder, net, **window):
        pp.to_json(net, tmp_path / "grid.json")
        expect = [{"kind": "voltage_error", "below_pu": 0.01, **window}]
        return harness.run(small(grid=str(tmp_path / "grid.json"), expect=expect), out=tmp_path / folder).folder

    net = copy.deepcopy(case14())
    before, same, narrower = stored("a", net), stored("b", net, from_s=0), stored("c", net, until_s=2)
    net.line.loc[0, "length_km"] *= 1.1
    assert gridrig("compare", before, same, "--out", tmp_path).exit_code == 0
    for after, said in (
        (narrower, "until_s of voltage_error[e] was null, and is 2"),
        (stored("d", net), "file has changed"),
    ):
        done = gridrig("compare", before, after, "--out", tmp_path)
        assert done.exit_code == 2 and said in done.output
