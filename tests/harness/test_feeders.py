"""Three-phase and composed grids, in whole runs."""

import json

import numpy as np
import pytest

import harness
from tests import feeders
from tests.harness.scenarios import case14, gridrig, small
from tests.opendss import solved_directly


def on_feeder(**changes):
    return small(**{"grid": feeders.OURS, "duration_s": 2, "frequency": {"walk_hz": 0}} | changes)


def true_magnitudes(result):
    last = result.voltages[result.voltages.time_s == result.voltages.time_s.max()]
    return last.set_index(["bus", "phase"]).true_vm_pu


@pytest.mark.parametrize(
    ("event", "commands"),
    [
        ({"kind": "open_phase", "element": "line/farms", "phase": "b"}, ("open line.farms 1 1", "open line.farms 2 1")),
        ({"kind": "close", "element": "line/tie"}, ("enable line.tie",)),
        ({"kind": "trip", "element": "shunt/quarry"}, ("disable capacitor.quarry",)),
        (
            {"kind": "single_phase_load", "bus": "ridge", "phase": "c", "p_mw": 0.3},
            ("new load.x phases=1 bus1=ridge.3 kv=7.2 kw=300 kvar=0 vminpu=0.5",),
        ),
        (
            {"kind": "short_circuit", "element": "bus/town", "type": "line_to_ground", "r_ohm": 3, "for_s": None},
            ("new fault.x phases=1 bus1=town.1 r=3.0001",),  # the rig adds 0.1 milliohm to every fault
        ),
    ],
)
def test_the_truth_after_an_event_is_what_opendss_gives(event, commands):
    result = harness.run(on_feeder(events=[event | {"at_s": 0.5}]))
    truth, _ = feeders.solved_by_opendss(feeders.OURS, commands=("set controlmode=off", *commands))
    found = true_magnitudes(result)
    np.testing.assert_allclose(found, abs(truth[found.index]), atol=1e-6)
    if event["kind"] != "short_circuit":
        assert result.estimates.error_pu.iloc[-1] < 0.01


def test_a_run_takes_the_names_that_opendss_takes(tmp_path):
    names = {"Line.farms": "Line.l(r:town-farms)", "Load.ridge": '"Load.Zürich Süd"', "cabins.1": "ÖL@3[x].1"}
    text = feeders.OURS.read_text()
    for old, new in names.items():
        text = text.replace(old, new)
    (path := tmp_path / "names.dss").write_text(text, "utf-8")
    trips = [{"kind": "trip", "at_s": 0.5, "element": one} for one in ("line/l(r:town-farms)", "load/zürich süd")]
    found = true_magnitudes(harness.run(on_feeder(grid=path, events=trips))).dropna()
    commands = ("set controlmode=off", "disable line.farms", "disable load.ridge")
    truth = abs(feeders.solved_by_opendss(feeders.OURS, commands=commands)[0]).rename({"cabins": "öl@3[x]"})
    np.testing.assert_allclose(found, truth[found.index], atol=1e-6)


def test_pmus_and_the_linear_method_work_by_phase_and_a_bad_channel_is_named():
    bad = {"kind": "gross_error", "name": "bad", "at_s": 0.5, "measurement": "pmu/bus/ridge/b/v", "sigmas": 25}
    scenario = on_feeder(
        rtus=[],
        pmus=[{"buses": "all", "rate_hz": 10}],
        estimators={"e": {"method": "linear", "bad_data": "largest_residual"}},
        events=[bad],
        expect=[{"kind": "identifies", "event": "bad", "within_s": 0.2}, {"kind": "voltage_error", "below_pu": 0.005}],
    )
    assert (result := harness.run(scenario)).passed, result


def test_a_pandapower_grid_in_three_phases_has_the_truth_of_runpp_3ph():
    result = harness.run(on_feeder(grid=feeders.small_feeder(), three_phase=True))
    truth, _ = feeders.solved_by_pandapower(feeders.small_feeder())
    found = true_magnitudes(result)
    np.testing.assert_allclose(found, abs(truth[found.index]), atol=1e-7)
    assert result.estimates.error_pu.max() < 0.003


def test_the_exchange_is_the_feeders_load_and_losses_less_its_generation():
    scenario = small(feeders={"f": {"grid": "case33bw", "bus": 3, "generation_percent": 100}}, duration_s=2)
    exchanges = harness.run(scenario).exchanges
    assert 0 < exchanges.true_p_mw.iloc[0] < 0.1  # its losses are 0.2 MW with all 3.7 MW imported
    assert exchanges.true_q_mvar.iloc[0] == pytest.approx(2.3, abs=0.25)
    np.testing.assert_allclose(exchanges.p_mw, exchanges.true_p_mw, atol=0.03)
    assert len(case14().bus) == 14


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feeders": {"f": {"grid": "case33bw", "bus": 99}}}, "99"),
        ({"feeders": {"f": {"grid": "case33bw", "bus": 3}}, "ties": [{"between": ["f/1", "g/2"]}]}, "g"),
        ({"feeders": {"f": {"grid": "case33bw", "bus": 3, "unbalance_percent": 20}}}, "three_phase"),
        ({"events": [{"kind": "open_phase", "at_s": 1, "element": "line/1", "phase": "a"}]}, "OpenDSS"),
        ({"expect": [{"kind": "unbalance", "below_percent": 2}]}, "three"),
        ({"grid": feeders.OURS, "dynamics": "swing"}, "swing"),
    ],
)
def test_what_does_not_fit_the_grid_is_refused(changes, message):
    with pytest.raises(harness.ScenarioError, match=message):
        harness.run(small(**changes))


def test_the_commands_take_a_feeder_and_a_table_with_phases(tmp_path):
    truth, table = feeders.solved_by_opendss(feeders.OURS)
    table.to_csv(tmp_path / "m.csv", index=False)
    buses = json.loads(gridrig("estimate", feeders.OURS, tmp_path / "m.csv", "--include-shunts", "--json").stdout)[
        "buses"
    ]
    assert [row["vm_pu"] for row in buses] == pytest.approx(
        [abs(truth[row["bus"], row["phase"]]) for row in buses], abs=1e-6
    )
    assert gridrig("observe", feeders.OURS, tmp_path / "m.csv").exit_code == 0
    assert gridrig("place", feeders.OURS).exit_code == 0


_SPUR = """new circuit.m basekv=12.47 bus1=src
new line.l1 bus1=src bus2=b1 length=1 units=mi
new line.spur bus1=b1 bus2=spur length=1 units=mi
new line.l2 bus1=b1 bus2=b2 length=3 units=mi
new load.a bus1=b2 kv=12.47 kw=1500 pf=.9
{}
set voltagebases=[12.47]
calcv
solve
"""


def spur_run(folder, lines, events):
    (folder / "spur.dss").write_text(_SPUR.format(lines))
    return true_magnitudes(harness.run(on_feeder(grid=folder / "spur.dss", events=events))).fillna(0)


@pytest.mark.parametrize("by_event", [True, False])
@pytest.mark.parametrize(
    "idle",
    [
        "load.x bus1=spur kv=12.47 kw=0 kvar=0",
        "generator.x bus1=spur kv=12.47 kw=0",
        "capacitor.x bus1=spur kv=12.47 kvar=300 states=[0]",
    ],
)
def test_cutting_off_an_idle_element_leaves_the_rest_as_without_it(tmp_path, idle, by_event):
    trip = [{"kind": "trip", "at_s": 0.5, "element": "line/spur"}]
    found = spur_run(tmp_path, f"new {idle}" + "\ndisable line.spur" * (not by_event), trip * by_event)
    expected = spur_run(tmp_path, "", trip)
    assert found.to_dict() == pytest.approx(expected.to_dict(), abs=1e-8)
    assert (found["spur"].max(), found["b2"].min() > 0.95) == (0, True)


@pytest.mark.parametrize("scaling", ["set loadmult=2", "set %growth=10 year=5"])
def test_a_scripts_multipliers_leave_an_added_load_alone(tmp_path, scaling):
    added = [{"kind": "single_phase_load", "at_s": 0.5, "bus": "b2", "phase": "a", "p_mw": 0.3}]
    scaled, plain = (spur_run(tmp_path, f"disable load.a\n{line}", added) for line in (scaling, ""))
    assert scaled.to_dict() == pytest.approx(plain.to_dict(), abs=1e-9)
    assert plain["b2", "a"] < plain["b2", "b"] - 1e-3


@pytest.mark.filterwarnings("ignore::estimators.text.FileWarning")
@pytest.mark.parametrize("query", ["? load.a.kw", "dump load.a"])
def test_a_query_that_is_left_out_still_selects_its_element(tmp_path, query):
    other = "new load.x bus1=spur kv=12.47 kw=100\n"
    queried, edited = (spur_run(tmp_path, other + lines, []) for lines in (f"{query}\n~ kw=900", "edit load.a kw=900"))
    assert queried.to_dict() == pytest.approx(edited.to_dict(), abs=1e-9)


STRICT = [{"kind": "available"}, {"kind": "voltage_error", "below_pu": 0.01}, {"kind": "false_alarms"}]
_LATERAL = "new line.lateral bus1=b2 bus2=far\nnew line.tail bus1=far bus2=end\n"


def beside_opendss(folder, lines, bases="12.47", **changes):
    """A run, and its last voltages with the phasor in volts that OpenDSS gives each."""
    (path := folder / "spur.dss").write_text(_SPUR.format(lines).replace("[12.47]", f"[{bases}]"))
    result = harness.run(on_feeder(grid=path, **changes))
    last = result.voltages[result.voltages.time_s == result.voltages.time_s.max()]
    nodes = last.bus + "." + last.phase.map({"a": "1", "b": "2", "c": "3"})
    return result, last.set_axis(nodes).assign(theirs=solved_directly(path))


@pytest.mark.parametrize(
    ("lines", "left_out"),
    [
        (_LATERAL + "new load.d bus1=end kv=12.47 kw=500 conn=delta\nopen line.lateral 1 2", 2),
        (
            "new vsource.two bus1=far basekv=12.47 angle=20 mvasc3=100 mvasc1=100\n"
            "new line.tail bus1=far bus2=end\nnew load.d bus1=end kv=12.47 kw=900",
            0,
        ),
    ],
    ids=["a phase without an estimate", "a second island"],
)
def test_the_stored_true_angles_are_opendsss_but_for_one_common_turn(tmp_path, lines, left_out):
    _, last = beside_opendss(tmp_path, lines, frequency={"walk_hz": 0, "offset_hz": 0.05})
    turn = (last.true_va_degree - np.angle(last.theirs, deg=True) + 180) % 360 - 180
    np.testing.assert_allclose(turn, turn["src.1"], atol=1e-5)
    assert last.va_degree.isna().sum() == left_out
    assert last.va_degree["src.1"] == pytest.approx(0, abs=1e-9)
    assert abs(last.va_degree - last.true_va_degree).max() < 0.2


@pytest.mark.parametrize(
    "lines",
    [
        "new line.twin phases=6 bus1=b2.1.1.2.2.3.3 bus2=far.1.1.2.2.3.3",
        "new line.twin phases=6 bus1=b2.1.2.3.1.2.3 bus2=far.1.2.3.1.2.3\nopen line.twin 1 5",
        "new line.twin phases=3 bus1=b2.1.1.1 bus2=far.1.2.3",
        "new reactor.twin phases=4 bus1=b2.1.2.3.3 bus2=far.1.2.3.3 r=1 x=2",
    ],
    ids=["side by side", "one of them open", "one phase feeds three", "a reactor"],
)
def test_conductors_may_share_a_node(tmp_path, lines):
    result, last = beside_opendss(tmp_path, f"{lines}\nnew load.x bus1=far kv=12.47 kw=900", expect=STRICT)
    np.testing.assert_allclose(last.true_vm_pu, abs(last.theirs) / (12470 / 3**0.5), atol=1e-6)
    assert result.passed, result
    assert not result.summary["notes"]


@pytest.mark.parametrize(
    "lines", ["open line.lateral 1 1", "new fault.f bus1=end.1 r=1\nnew fuse.f line.lateral 1 ratedcurrent=20"]
)
def test_an_estimator_may_take_the_phase_behind_a_blown_fuse_for_dead(tmp_path, lines):
    result, last = beside_opendss(tmp_path, _LATERAL + lines, expect=STRICT)
    np.testing.assert_allclose(last.true_vm_pu, abs(last.theirs) / (12470 / 3**0.5), atol=1e-6)
    assert last.index[last.vm_pu.isna()].tolist() == ["far.1", "end.1"]
    assert result.passed, result


def test_a_delta_with_a_high_leg_has_the_base_of_its_voltages_between_phases(tmp_path):
    bank = (
        "new transformer.light phases=1 windings=3 buses=[b2.1.0 lv.1.0 lv.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]\n"
        "new transformer.power phases=1 buses=[b2.2.0 lv.2.3] kvs=[7.2 .24] kvas=[25 25] xhl=2\n"
        "new line.drop bus1=lv bus2=shop length=.01\nnew load.motor bus1=shop conn=delta kv=.24 kw=10"
    )
    result, last = beside_opendss(tmp_path, bank, "12.47 0.24", expect=STRICT, pmus=[{"buses": "all", "rate_hz": 50}])
    shop = last[last.bus == "shop"]
    np.testing.assert_allclose(shop.true_vm_pu, abs(shop.theirs) / (240 / 3**0.5), atol=1e-6)
    assert (shop.true_vm_pu.max() > 1.4, result.passed) == (True, True)


def test_a_run_without_checks_says_that_its_estimates_were_partial(tmp_path):
    backfed = _LATERAL + "new load.d bus1=end kv=12.47 kw=500 conn=delta\nopen line.lateral 1 2"
    (tmp_path / "spur.dss").write_text(_SPUR.format(backfed))
    scenario = "{grid: spur.dss, duration_s: 2, rtus: [{buses: all, scan_s: 1}], estimators: {e: {}}}"
    (tmp_path / "s.yaml").write_text(scenario)
    said = gridrig("run", tmp_path / "s.yaml", "--out", tmp_path / "out").stdout
    assert "e: 2 of them were partial. The first, at 0.100 s: taken for dead: bus far/b, end/b" in said
