"""Slips that real exports have, none of which may pass or be blamed on a sound meter."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import harness
from tests.harness.recordings import START, as_long, replay, tag_table, wide, written
from tests.harness.scenarios import gridrig
from tests.metering import solved
from tests.recorded_days import day, day_of

pytestmark = pytest.mark.slow
TAG = "NORTH.LINE.3.FROM.P"


def spoil(folder, change):
    """A day of 96 snapshots, after `change` has altered its table in place."""
    written(folder, snapshots=96)
    values = pd.read_csv(folder / "day.csv", index_col=0)
    change(values)
    values.to_csv(folder / "day.csv")


def only_finding(folder):
    status, answer = replay(folder)
    assert status == 1 and len(answer["findings"]) == 1, answer["findings"]
    return answer["findings"][0], answer


def printed(folder, *options):
    files = (folder / "day.csv", "--tags", folder / "tags.csv", "--out", folder / "said")
    done = gridrig("replay", "case14", *files, *options)
    return " ".join(done.output.split())


def test_a_railed_tag_is_named_although_it_stops_the_estimates(tmp_path):
    def rail(values):
        values.loc[values.index[60:], TAG] = 32767

    spoil(tmp_path, rail)
    finding, answer = only_finding(tmp_path)
    assert (finding["cause"], finding["element"], finding["size"]) == ("stuck", TAG, 32767)
    assert answer["converged"] < 96


@pytest.mark.parametrize("factor", [10, 100, 1000])
def test_a_wrong_scale_blames_its_tag_alone(tmp_path, factor):
    spoil(tmp_path, lambda values: values.update(values[TAG] * factor))
    finding, _ = only_finding(tmp_path)
    assert (finding["element"], 1 + finding["size"] / 100) == (TAG, pytest.approx(factor, rel=0.02))


def test_a_blown_vt_fuse_has_its_size(tmp_path):
    written(tmp_path, {"rtu/bus/4/vt": 2 / 3}, snapshots=96, since=50)
    finding, _ = only_finding(tmp_path)
    assert (finding["element"], finding["size"]) == ("rtu/bus/4/vt", pytest.approx(-33.3, abs=1))


def test_a_tenth_of_the_snapshots_without_an_estimate_fails_and_says_so(tmp_path):
    written(tmp_path, snapshots=96)
    values = pd.read_csv(tmp_path / "day.csv", index_col=0).astype(object)
    values.iloc[40:50] = "Comm Fail"
    values.to_csv(tmp_path / "day.csv")
    said = printed(tmp_path)
    assert said.startswith("FAIL") and "Not met: nearly all snapshots are estimated: 86 of 96" in said


def test_too_few_snapshots_for_an_audit_do_not_pass(tmp_path):
    spoil(tmp_path, lambda values: values.drop(values.index[2:], inplace=True))
    status, answer = replay(tmp_path)
    assert status == 1 and "at least 3 snapshots" in answer["failures"][0]


@pytest.mark.parametrize(("every", "shift"), [(24, 0), (12, 5)])
def test_a_meter_that_drops_out_in_spells_is_named(tmp_path, every, shift):
    def drop_out(values):
        values.loc[(np.arange(96) + shift) % every < every / 4, TAG] = 0

    spoil(tmp_path, drop_out)
    finding, answer = only_finding(tmp_path)
    assert (finding["cause"], finding["element"], finding["size"]) == ("intermittent", TAG, 25)
    assert answer["corrections"] is None


@pytest.mark.parametrize("share", [0.15, 0.25, 0.35])
def test_spikes_are_no_offset(tmp_path, share):
    spikes = 30 * (np.random.default_rng(1).random(96) < share)
    spoil(tmp_path, lambda values: values.update(values[TAG] + spikes))
    finding, answer = only_finding(tmp_path)
    assert finding["element"] == TAG and finding["cause"] in ("intermittent", "noisy")
    assert not answer["corrections"] or set(pd.read_csv(answer["corrections"]).correction) == {"std_dev"}


@pytest.mark.parametrize(("first", "after"), [(50, 96), (20, 40), (0, 96)])
def test_a_feed_that_repeats_itself_is_frozen(tmp_path, first, after):
    def freeze(values):
        values.iloc[first:after] = values.iloc[first].to_numpy()

    spoil(tmp_path, freeze)
    finding, _ = only_finding(tmp_path)
    assert (finding["cause"], finding["element"]) == ("stuck", "SCADA feed")
    assert (finding["began_s"], finding["ended_s"]) == (900 * first, 900 * after if after < 96 else None)


def test_a_pass_says_which_tags_could_not_be_audited(tmp_path):
    """Bus 7 ends a spur. Without its RTU and the zero injection beside it, nothing checks the flow into the spur."""
    written(tmp_path, snapshots=96)
    tags = pd.read_csv(tmp_path / "tags.csv", index_col=0)
    lost = tags.index[tags.device == "rtu/7"]
    tags.drop(lost).to_csv(tmp_path / "tags.csv")
    values = pd.read_csv(tmp_path / "day.csv", index_col=0).drop(columns=lost).assign(**{TAG: "Comm Fail"})
    values.to_csv(tmp_path / "day.csv")
    options = ("--set", "estimators.replay.zero_injection=null")
    status, answer = replay(tmp_path, *options)
    assert status == 0 and answer["unaudited"]["unused"] == [TAG]
    assert "NORTH.TRAFO.3.HV.Q" in answer["unaudited"]["unchecked"]
    count, said = sum(map(len, answer["unaudited"].values())), printed(tmp_path, *options)
    assert count < 10 and f"{count} tag(s) could not be audited" in said and "NORTH.TRAFO.3.HV.Q" in said


@pytest.mark.parametrize("sigmas", [(1.5, 0), (-1, 1.5)])
def test_an_offset_on_an_idle_line_is_no_fault_of_a_transformer(sigmas):
    """Nothing is connected to the far end of this line."""
    of_day, tags = day("case30", 48), ["rtu/line/12/to/p", "rtu/line/12/to/q"]
    values = of_day.readings(1)
    values[:, of_day.table.index.get_indexer(tags)] += sigmas * of_day.table.std_dev[tags].to_numpy()
    found = of_day.audit(values).findings
    assert set(found.cause) == {"offset"} and set(found.element) <= set(tags)


def test_the_scorecard_gives_clock_times(tmp_path):
    written(tmp_path)
    row = next(row for row in replay(tmp_path)[1]["scorecard"] if row["name"] == "Voltages")
    assert f"at {START + pd.Timedelta(seconds=row['time_s'])};" in row["message"]


@pytest.mark.parametrize(
    ("pattern", "factor", "group"),
    [
        (r"\.Q$", -1, "all Mvar tags"),
        (r"BUS.*\.[PQ]$", -1, "all MW and Mvar injections"),
        (r"\.(TO|LV)\.[PQ]$", -1, "all MW and Mvar flows at far ends"),
        (r"(LINE|TRAFO).*\.Q$", -1, "all Mvar flows"),
        (r"\.V$", 3**-0.5, "all voltage tags"),
    ],
)
def test_a_slip_that_a_group_of_tags_shares_is_one_finding(tmp_path, pattern, factor, group):
    spoil(tmp_path, lambda values: values.update(values.filter(regex=pattern) * factor))
    finding, answer = only_finding(tmp_path)
    assert (finding["element"], finding["size"]) == (group, pytest.approx(100 * (factor - 1)))
    assert finding["tags"] == list(pd.read_csv(tmp_path / "day.csv").filter(regex=pattern))
    Path(answer["corrections"]).rename(tmp_path / "fix.csv")
    assert replay(tmp_path, "--corrections", tmp_path / "fix.csv")[0] == 0


def test_the_largest_injection_reversed_does_not_take_the_others_along(tmp_path):
    written(tmp_path, {"rtu/bus/0/ct": -1}, snapshots=96)
    assert only_finding(tmp_path)[0]["element"] == "rtu/bus/0/ct"


def test_an_error_that_grows_in_two_steps_has_both(tmp_path):
    def step(values):
        for first in (30, 65):
            values.loc[values.index[first:], [TAG, TAG[:-1] + "Q"]] *= 1.04

    spoil(tmp_path, step)
    findings = pd.DataFrame(replay(tmp_path)[1]["findings"]).sort_values("began_s")
    assert findings.element.tolist() == ["rtu/line/3/from/ct"] * 2 and not findings.drifting.any()
    assert findings["size"].tolist() == pytest.approx([4, 4], abs=0.6)
    assert (findings.began_s / 900).tolist() == pytest.approx([30, 65], abs=2)


def test_a_frozen_rtu_is_one_visit_and_its_neighbours_are_sound(tmp_path):
    tags = (table := tag_table(day("case14", 96))).index[table.device == "rtu/4"].tolist()

    def freeze(values):
        values.loc[values.index[40:], tags] = values[tags].iloc[40].to_numpy()

    spoil(tmp_path, freeze)
    finding, _ = only_finding(tmp_path)
    assert (finding["cause"], finding["element"], finding["tags"]) == ("stuck", "rtu/4", tags)


def test_an_outage_without_a_breaker_tag_is_named_as_such(tmp_path):
    def switch(net, snapshot):
        net.line.loc[4, "in_service"] = not 20 <= snapshot < 50

    of_day = day_of(solved("case14"), 96, change=switch)
    tag_table(of_day).to_csv(tmp_path / "tags.csv")
    wide(of_day).to_csv(tmp_path / "day.csv")
    finding, answer = only_finding(tmp_path)
    assert (finding["cause"], finding["element"], answer["corrections"]) == ("wrong_status", "line/4", None)
    assert [finding["began_s"] / 900, finding["ended_s"] / 900] == pytest.approx([20, 50], abs=1)


def test_a_tag_that_is_stored_seldom_is_not_blamed_for_lagging(tmp_path):
    written(tmp_path, snapshots=288)
    rows = as_long(pd.read_csv(tmp_path / "day.csv", index_col=0, parse_dates=True))
    rows[(rows.tag != TAG) | (rows.time.dt.minute == 0)].to_csv(tmp_path / "day.csv", index=False)
    status, answer = replay(tmp_path)
    assert status == 0 and TAG in answer["unaudited"]["unchecked"]


def test_sizes_and_sigmas_are_in_the_tags_own_unit_and_direction(tmp_path):
    spoil(tmp_path, lambda values: values.update(-1000 * values[TAG] + 3000))
    tags = pd.read_csv(tmp_path / "tags.csv", index_col=0)
    tags.loc[TAG, ["unit", "sign", "std_dev"]] = "kW", -1, 1000 * tags.std_dev[TAG]
    tags.to_csv(tmp_path / "tags.csv")
    finding, _ = only_finding(tmp_path)
    assert (finding["cause"], finding["unit"], finding["size"]) == ("offset", "kW", pytest.approx(3000, rel=0.2))
    assert finding["low"] < finding["size"] < finding["high"]
    meter = harness.load_result(tmp_path / "out" / "day").meters.set_index("measurement").loc[TAG]
    assert [meter.stated_std_dev, meter.std_dev] == pytest.approx([tags.std_dev[TAG]] * 2, rel=0.3)


def test_a_scenario_without_checks_fails_for_a_faulty_meter(tmp_path):
    scenario = written(tmp_path, {"rtu/line/3/from/ct": 1.05})
    assert [check.passed for check in harness.run(scenario).checks] == [False, True]
    assert harness.run(scenario | {"expect": []}).passed


@pytest.mark.parametrize(
    ("factor", "element"),
    [(-1, "rtu/bus/4/vt"), (-1, "NORTH.BUS.8.Q"), (1000, "rtu/line/3/from/ct"), (2, "rtu/bus/0/ct")],
)
def test_a_gross_slip_is_one_finding_and_only_its_tags_are_corrected(tmp_path, factor, element):
    table = tag_table(day("case14", 96))
    tags = table.index[(table.reset_index()[["name", "vt", "ct"]] == element).any(axis=1).to_numpy() & (table.ct != "")]
    spoil(tmp_path, lambda values: values.update(values[tags] * factor))
    finding, answer = only_finding(tmp_path)
    assert (finding["element"], 1 + finding["size"] / 100) == (element, pytest.approx(factor, rel=0.05))
    assert sorted(pd.read_csv(answer["corrections"]).name) == sorted(tags)


def with_breaker(folder, of_day, closed):
    point = pd.DataFrame({"measurement_type": "breaker", "element_type": "line", "element": 4}, ["CB"])
    pd.concat([tag_table(of_day), point]).rename_axis("name").to_csv(folder / "tags.csv")
    wide(of_day).assign(CB=closed.astype(int)).to_csv(folder / "day.csv")


@pytest.mark.parametrize(("first", "after"), [(0, 96), (30, 96), (30, 60)])
def test_a_breaker_that_wrongly_reads_open_blames_no_meter(tmp_path, first, after):
    with_breaker(tmp_path, day("case14", 96), ~np.isin(np.arange(96), range(first, after)))
    finding, _ = only_finding(tmp_path)
    assert (finding["cause"], finding["element"], finding["size"]) == ("wrong_status", "line/4", 1)
    assert (finding["began_s"], finding["ended_s"]) == (900 * first, 900 * after if after < 96 else None)


def test_a_meter_that_keeps_its_last_value_on_an_open_line_does_not_call_it_live(tmp_path):
    def switch(net, snapshot):
        net.line.loc[4, "in_service"] = snapshot < 48

    with_breaker(tmp_path, day_of(solved("case14"), 96, change=switch), np.arange(96) < 48)
    values = pd.read_csv(tmp_path / "day.csv", index_col=0)
    values.loc[values.index[48:], "NORTH.LINE.4.FROM.P"] = values["NORTH.LINE.4.FROM.P"].iloc[47]
    values.to_csv(tmp_path / "day.csv")
    assert replay(tmp_path)[1]["findings"] == []


def test_a_tag_that_repeats_between_slow_refreshes_is_not_blamed(tmp_path):
    def repeat(values):
        slow = values.filter(regex=r"BUS.*\.[PQ]$").columns
        values[slow] = values[slow].to_numpy()[np.arange(96) // 8 * 8]

    spoil(tmp_path, repeat)
    status, answer = replay(tmp_path)
    assert status == 0 and "NORTH.BUS.0.P (every 7,200 s)" in " ".join(answer["notes"])


@pytest.mark.parametrize("factor", [0, 1.5])
def test_a_large_error_that_has_only_just_begun_is_named(tmp_path, factor):
    written(tmp_path, {"rtu/line/3/from/ct": factor + 1e-9}, snapshots=96, since=90)
    finding, _ = only_finding(tmp_path)
    assert (finding["cause"], finding["size"]) == ("ratio_error", pytest.approx(100 * (factor - 1), abs=4))


def test_visible_percent_is_the_error_that_the_dense_formula_can_see():
    of_day = day("case14", 96)
    meters, expected = of_day.audit(values := of_day.readings(0)).meters, of_day.formula(values).expected
    cts = of_day.table.ct[of_day.table.measurement_type == "p"]
    sigmas = meters.visible_percent[cts.index] / 100 * expected.xs("ratio", level=1)[cts].to_numpy()
    assert sigmas.dropna().between(3, 6).all() and sigmas.notna().mean() > 0.9  # the search's limit is about 4.2
