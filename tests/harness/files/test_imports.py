"""PSS/E, and what all formats that pypowsybl reads have in common."""

import re
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pypowsybl
import pytest

import harness
from estimators import InvalidInput
from harness.files.powsybl import transformers
from harness.running.rig import assemble
from harness.running.simulation import run_rig
from tests import exchange_files
from tests.exchange_files import cgmes, raw, same_in_matpower, zipped
from tests.harness.files.imported import assert_as_in_pypowsybl, read, voltage
from tests.harness.scenarios import small
from tests.independent import by_pypowsybl
from tests.outside import public

ANDES = Path(find_spec("andes").origin).parent / "cases"


@pytest.mark.parametrize("version", [32, 33, 34, 35])
def test_raw_keeps_the_power_flow_the_names_the_ratings_and_the_taps(tmp_path, version):
    net, notes = read(tmp_path / "a.raw", raw(version))
    np.testing.assert_allclose(voltage(net), voltage(read(tmp_path / "a.m", same_in_matpower())[0]), atol=1e-8)
    assert (notes, net.f_hz, net.bus.name[10], net.trafo.name[0]) == ("", 60, "Zürich, N/1", "Main")
    assert [*net.line.max_i_ka * 230 * 3**0.5, net.trafo.sn_mva[0], net.gen.sn_mva[0]] == pytest.approx(
        [200] * 3 + [80, 120]
    )
    tap = net.trafo.iloc[0]
    assert (tap.tap_max - tap.tap_min, tap.tap_pos - tap.tap_neutral) == (16, -2)
    assert [tap.tap_step_percent, tap.control_min_vm_pu, tap.control_max_vm_pu] == pytest.approx([1.25, 1.01, 1.03])


@pytest.mark.parametrize(
    ("more", "same", "note"),
    [
        # YQ is negative for an inductive load, and bus 40 stands at 0.97 pu.
        ({"load": ["40,'2',1,1,1,0,0,10,0,0,-20"]}, {"bus": ["(4, [3 4]) = [49.7 28.818]"]}, "depend on the voltage"),
        ({"load": ["40,'1',1,1,1,5,0"]}, {"bus": ["(4, 3) = 45"]}, "line 12 repeats an id"),
        ({"branch": ["20,10,'1',0,0.2"]}, {"branch": ["20 10 0 0.2 0 0 0 0 0 0 1"]}, "repeats an id"),
        ({"switched": ["40,2,0,1,1.05,0.95,0,100,'',13,2,10"]}, {"bus": ["(4, 6) = 13"]}, ""),
        ({"switched": ["40,0,0,1,1.05,0.95,0,100,'',-7"]}, {"bus": ["(4, 6) = -7"]}, ""),
        ({"bus": ["60,'Off',230,4"], "branch": ["30,60,'1',0,0.1,0.5"]}, {}, ""),
        (
            {"version": 35, "load": ["40,'2',1,1,1,9,3,0,0,0,0,1,1,0,4,1,1"]},
            {"bus": ["(4, [3 4]) = [45 12]"]},
            "the distributed generation of load B40-L2 is an sgen",
        ),
        (
            {"switched": ["40,3,0,1,0.2,0.1,20,100,'',10,2,10"]},
            {"bus": ["(4, 6) = 10"]},
            "the control of the switched shunt at bus 40 (MODSW 3) is left out",
        ),
        (
            {"transformer": ["40,50,0,'1',1,1,1,0,0,2,'',1", "0,0,100", "1.05,0,0", "1,0"]},
            {"branch": ["40 50 0 1e-4 0 0 0 0 1.05 0 1"]},
            "transformer 40-50 has no reactance",
        ),
        (
            {
                "version": 35,
                "switch": ["40,50,'1',0.0001" + ",0" * 12 + ",1,1,1,2,'Tie'"],
                "load": ["50,'1',1,1,1,5,0"],
            },
            {"bus": ["(4, 3) = 45"]},
            "",
        ),
        ({"load": ["50,'1',1,1,1,5,0"]}, {}, "bus 50 has no path to a slack, and is dead with 5 MW"),
        (
            {"generator": ["30,'1',20,5,80,-80,1.05,0,120,0,0.2,0,0,1,1,100,100,10"]},
            {"bus": ["(3, [3 4]) = [70 25]"]},
            "bus 30 has type 1, which is for buses without generation",
        ),
        ({"generator": ["30,'1',20,5,80,-80,1.05,0,120,0,0.2,0,0,1,0,100,100,10"]}, {}, ""),
        ({"last": ["40,'1',1,1,2,1,1,1,1,1,1.0,115\n"]}, {}, "left out: the induction machine data"),
    ],
)
@pytest.mark.slow
def test_what_the_library_would_misread_or_drop(tmp_path, more, same, note):
    net, notes = read(tmp_path / "a.raw", raw(**more))
    expected = voltage(read(tmp_path / "a.m", same_in_matpower(**same))[0]).dropna()
    np.testing.assert_allclose(voltage(net)[expected.index], expected, atol=1e-8)
    assert note in notes if note else not notes


@pytest.mark.parametrize("name", ["kundur/kundur.raw", "wecc/wecc.raw"])
def test_raw_gives_the_state_that_psse_solved(name):
    net, notes = read(ANDES / name)
    rows = [line.split(",") for line in (ANDES / name).read_text().splitlines()[3 : 3 + len(net.bus)]]
    stored = pd.Series({int(row[0]): float(row[7]) * np.exp(1j * np.radians(float(row[8]))) for row in rows})
    assert abs(voltage(net) - stored).max() < 1e-3
    assert not notes


def test_one_grid_as_raw_and_as_matpower_has_the_same_branches():
    theirs, ours = (read(public("grids", name))[0] for name in ("RTS_GMLC.m", "RTS-GMLC.RAW"))
    for table, column in (("line", "x_ohm_per_km"), ("line", "max_i_ka")):
        np.testing.assert_allclose(sorted(ours[table][column]), sorted(theirs[table][column]), rtol=1e-3)


def test_a_difference_is_reported_with_its_size_and_place(tmp_path, monkeypatch):
    stale = raw().replace("230,2,1,1,1,1,0", "230,2,1,1,1,1.01,-1").replace("230,1,1,1,1,1,0", "230,1,1,1,1,1,-3")
    notes = read(tmp_path / "a.raw", stale)[1]
    assert re.search(r"differs from the voltages in the file by up to 0\.1\d pu, at bus 40 \(Town\)", notes)
    assert "pypowsybl" not in notes
    monkeypatch.setattr(transformers, "LEAST_IMPEDANCE_PU", 0.15)  # a conversion that goes wrong
    assert re.search(r"from pypowsybl's by up to 0\.02\d pu, at bus 40", read(tmp_path / "a.raw", raw())[1])


@pytest.mark.parametrize(("mode", "band"), [(1, (1.01, 1.03)), (-1, (0.96, 1.01))])
@pytest.mark.slow
def test_a_tap_changer_of_a_raw_file_runs_unless_it_is_switched_off(tmp_path, mode, band):
    net, _ = read(tmp_path / "a.raw", raw(load=["40,'2',1,1,1,0,20"]).replace(",1,40,", f",{mode},40,"))
    truth = assemble(small(grid=net, power_flow={"controllers": True})).truth
    assert band[0] < abs(truth.initial[3]) < band[1]


@pytest.mark.slow
def test_a_switched_shunt_of_a_raw_file_holds_its_band(tmp_path):
    text = raw(switched=["30,1,0,1,1.03,1.02,0,100,'',-10,1,-10,9,10"]).replace(",1,40,", ",0,40,")
    truth = assemble(small(grid=read(tmp_path / "a.raw", text)[0], power_flow={"controllers": True})).truth
    mvar = -truth.net.res_shunt.q_mvar[1] / abs(truth.initial[2]) ** 2
    assert 1.02 < abs(truth.initial[2]) < 1.03 and mvar == pytest.approx(round(mvar, -1))


def test_a_three_winding_transformer_and_a_remote_set_point(tmp_path):
    windings = ["20,40,50,'1',1,1,1,0.001,-0.01,2,'Three',1", "0.002,0.1,100,0.003,0.15,100,0.002,0.2,100,1,0"]
    text = raw(transformer=[*windings, "1.02,0,0", "0.99,0,-3", "1,0,30"], load=["50,'1',1,1,1,15,5"])
    net, notes = read(tmp_path / "a.raw", text.replace("1.01,0,120", "1.01,30,120").replace("10,-30", "10,30"))
    assert_as_in_pypowsybl(net, pypowsybl.network.load(tmp_path / "a.raw"))
    assert abs(voltage(net)[30]) == pytest.approx(1.01)
    assert "B20-G1 holds its own bus" in notes


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.raw", raw().replace(" 33,", " 30,"), "of version 30. Save it as"),
        ("a.raw", raw().partition("20,30")[0], "ends within the branch data"),
        ("a.raw", raw(load=["77,'1',1,1,1,5,0"]), "a.raw:12: there is no bus 77"),
        ("a.raw", raw(load=["40,'2',1,1,1,5x,0"]), "a.raw:12: field 6 should be a number"),
        ("a.raw", raw().replace("100,10\n", "5,10\n"), "Unexpected Pmin"),
        ("a.uct", "DNORD 11", "begins with ##C"),
        ("a.sav", "", "as a RAW file"),
        ("a_EQ.xml", "", "Name the folder or the zip"),
    ],
    ids=range(8),
)
def test_other_refusals(tmp_path, name, content, message):
    with pytest.raises(InvalidInput, match=message):
        read(tmp_path / name, content)


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-16", "\r\n"), ("cp1252", "\r")])
def test_raw_as_other_systems_save_it(tmp_path, encoding, line_end):
    net, _ = read(tmp_path / "a.RAW", raw().replace("\n", line_end).encode(encoding))
    assert (len(net.bus), net.bus.name[10]) == (5, "Zürich, N/1")


def test_without_the_extra_the_message_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InvalidInput, match=r"pip install 'gridrig\[imports\]'"):
        read(tmp_path / "a.raw", raw())


def test_a_machine_with_the_largest_float_for_a_rating_has_none(tmp_path):
    net, _ = read(tmp_path / "m.zip", zipped({f"{name}.xml": data for name, data in cgmes("ieee57").items()}))
    assert net.gen.sn_mva.isna().tolist() == [True] + [False] * 5


def injected(path, text, bus):
    net, _ = read(path, text)
    voltage(net)
    return -complex(*net.res_bus.loc[bus, ["p_mw", "q_mvar"]])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("mw", [30, -30])
def test_a_vsc_link_feeds_what_its_power_converter_says(tmp_path, mw, order):
    rest = "1,0,0,0,100,1000,1,100,-100,0,100"
    link = "\n".join(["'Link',1,0,1,1", *[f"30,1,2,300,{rest}", f"40,2,2,{mw},{rest}"][::order]])
    text = raw().replace("1,0\n0\n0\n0\n", f"1,0\n0\n0\n0\n{link}\n")
    assert injected(tmp_path / "a.raw", text, 40).real == pytest.approx(mw - 40, abs=0.1)


@pytest.mark.parametrize("factor", [0.8, -0.8])
def test_a_machine_at_a_fixed_power_factor_holds_no_voltage(tmp_path, factor):
    text = raw().replace("100,100,10\n", f"100,100,10,1,1,0,1,0,1,0,1,3,{factor}\n")
    assert injected(tmp_path / "a.raw", text, 20) == pytest.approx(60 + 45j * np.sign(factor))


def test_a_controlled_bus_may_have_a_minus_and_a_limit_may_be_the_largest_float(tmp_path):
    net, _ = read(tmp_path / "a.raw", raw().replace(",1,40,", ",1,-40,").replace("0,80,-80", "0,1.79E308,-1.79E308"))
    assert (net.trafo.control_bus[0], net.gen.max_q_mvar.isna().all()) == (40, True)


def with_section(number, lines):
    """`raw()` with lines in one of the empty sections after the transformers."""
    before, end, after = raw().partition("\n1,0\n0\n")
    return before + end + "0\n" * number + lines + "\n" + after[2 * number :]


@pytest.mark.parametrize("mode", [0, 1])
def test_what_is_assumed_of_a_line_commutated_link_is_said_unless_it_is_blocked(tmp_path, mode):
    ends = [f"{bus},2,30,5,0,8,{kv},1,1,1.5,0.5,0.00625,0,0,0,'1',0" for bus, kv in ((30, 230), (40, 115))]
    _, notes = read(tmp_path / "a.raw", with_section(1, "\n".join([f"'Link',{mode},5,30,500,0,0,0,'I',0,20,1", *ends])))
    said = ("DC line Link draw the reactive power that pypowsybl estimates", "converters Link have a constant power")
    assert all(words in notes for words in said) if mode else not notes


@pytest.mark.filterwarnings("ignore:.*controllers")
def test_a_statcom_has_no_rotor_and_keeps_its_susceptance_in_a_swing(tmp_path):
    net, _ = read(tmp_path / "a.raw", with_section(9, "'ST',30,0,1,0,0,1.02,100,0,0.9,1.1,1,0,0.05,100,1,0,0,0,0,''"))
    assert abs(voltage(net)[30]) == pytest.approx(1.02)
    plain, _ = read(tmp_path / "b.raw", raw(shunt=[f"30,'2',1,0,{float(net.res_gen.q_mvar[1]) / 1.02**2!r}"]))

    def swing(grid, compensator, **more):
        trips = [{"kind": "trip", "at_s": at_s, "element": one} for at_s, one in ((0.2, "line/0"), (0.5, compensator))]
        return harness.run(small(grid=grid, dynamics="swing", duration_s=1, events=trips, **more)).machines

    ours, same = swing(net, "gen/ST"), swing(plain, "shunt/1")
    assert set(ours.machine) == {"ext_grid/0", "gen/0"}
    np.testing.assert_allclose(ours.frequency_hz, same.frequency_hz, atol=1e-6)
    with pytest.raises(harness.ScenarioError, match="'gen/ST' is a static compensator"):
        swing(net, "gen/ST", machines=[{"element": "gen/ST", "inertia_s": 3}])


def true_voltages(grid, time_s=0.0, **scenario):
    """By bus number, at a time of the run."""
    rig = assemble(small(grid=grid, duration_s=time_s + 1, frequency={"walk_hz": 0}, **scenario))
    run_rig(rig, None)
    return pd.Series(rig.truth.voltages(int(time_s * 1e9)), rig.grid.layout.bus_index)


@pytest.mark.parametrize(
    ("version", "shunt", "same"),
    [
        (
            33,
            "30,2,0,1,1.03,1.03,0,100,'',-5,1,-50,2,50",
            "mpc.bus(3, 2) = 2;",
        ),
        (
            35,
            "30,'1',2,0,1,1.05,1.03,0,0,100,'',0,1,1,99",
            "mpc.bus(3, 2) = 2;",
        ),
        (33, "30,2,0,1,1.03,1.03,0,100,'',3,1,-50,2,4", "mpc.bus(3, 6) = 20;"),
    ],
    ids=["a set point", "the edge of a band", "at its limit"],
)
@pytest.mark.slow
def test_a_continuous_shunt_holds_its_voltage_as_a_condenser_would(tmp_path, version, shunt, same):
    (tmp_path / "a.raw").write_text(raw(version, switched=[shunt]).replace(",1,40,", ",0,40,"))
    step = {"kind": "load_step", "at_s": 1, "scale": 1.3}
    ours = true_voltages(str(tmp_path / "a.raw"), 4, power_flow={"controllers": True}, events=[step])
    text = same_in_matpower().replace("120 1 100 10]", "120 1 100 10; 30 0 0 0 0 1.03 1 1 0 0]") + same
    theirs = true_voltages(read(tmp_path / "a.m", text)[0], 4, events=[step])
    np.testing.assert_allclose(ours, theirs, atol=2e-6)


@pytest.mark.slow
def test_continuous_shunts_share_a_remote_bus_beside_a_generator_at_its_limit(tmp_path):
    shunts = [f"{bus},2,0,1,1.06,1.06,40,100,'',0,1,-20,1,{mvar}" for bus, mvar in ((30, 200), (40, 5))]
    text = raw(switched=shunts).replace(",1,40,", ",0,40,").replace("0,80,-80", "0,80,-10")
    options = {"controllers": True, "q_limits": True}
    truth = assemble(small(grid=read(tmp_path / "a.raw", text)[0], power_flow=options)).truth
    assert (abs(truth.initial[3]), truth.net.res_gen.q_mvar[0]) == pytest.approx((1.06, -10), abs=3e-6)


@pytest.mark.parametrize("is_on", [0, 1])
def test_a_loads_distributed_generation_is_an_sgen(tmp_path, is_on):
    net, _ = read(tmp_path / "a.raw", raw(35, load=[f"40,'2',1,1,1,9,3,0,0,0,0,1,1,0,4,1,{is_on}"]))
    assert net.load.loc[2, ["p_mw", "q_mvar"]].tolist() == [9, 3]
    assert net.sgen.loc[0, ["bus", "p_mw", "q_mvar", "in_service"]].tolist() == [40, 4, 1, is_on]


@pytest.mark.filterwarnings("ignore")
def test_the_files_state_is_held_against_the_scenarios_power_flow(tmp_path):
    # At its limit, the generator is a fixed injection.
    limited = voltage(read(tmp_path / "a.m", same_in_matpower(bus=["(2, 2) = 1"]) + "mpc.gen(2, 3) = -30;")[0])
    text = raw().replace("0,80,-80", "0,-30,-80")
    for bus, phasor in limited.dropna().items():
        state = f"{abs(phasor)},{np.angle(phasor, deg=True)}"
        text = re.sub(rf"(?m)^({bus},'[^']*',\d+,\d,1,1,1),.*$", rf"\1,{state}", text)
    (tmp_path / "a.raw").write_text(text)
    for q_limits in (True, False):
        result = harness.run(small(grid=str(tmp_path / "a.raw"), duration_s=1, power_flow={"q_limits": q_limits}))
        assert ("differs from the voltages in the file" in str(result.summary["notes"])) != q_limits


def three_windings(status, magnetising="0,0"):
    lines = [f"20,40,50,'1',1,1,1,{magnetising},2,'Three',{status}", "0.002,0.1,100,0.003,0.15,100,0.002,0.2,100,1,0"]
    text = raw(transformer=[*lines, "1.02,0,0", "0.99,0,0", "1,0,0"], load=["50,'1',1,1,1,15,5"])
    return text.replace("10,-30", "10,30")  # pypowsybl alone would drop that line


@pytest.mark.filterwarnings("ignore:.*controllers")
def test_a_winding_that_is_out_of_service_can_be_closed(tmp_path):
    close = {"kind": "close", "at_s": 1, "element": "trafo/Three winding 2"}
    ours = true_voltages(read(tmp_path / "a.raw", three_windings(2))[0], 2, events=[close])
    net, _ = read(tmp_path / "b.raw", three_windings(1))
    theirs = by_pypowsybl(pypowsybl.network.load(tmp_path / "b.raw"), net)
    np.testing.assert_allclose(ours[theirs.index], theirs, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*controllers")
@pytest.mark.parametrize("magnetising", ["0,-0.05", "0,0.05"])
def test_closing_a_branch_with_an_open_end_names_the_switch(tmp_path, magnetising):
    net, _ = read(tmp_path / "a.raw", three_windings(4, magnetising))
    assert_as_in_pypowsybl(net, pypowsybl.network.load(tmp_path / "a.raw"))
    with pytest.raises(harness.ScenarioError, match="starts with an open end; close switch/0"):
        assemble(small(grid=net, events=[{"kind": "close", "at_s": 1, "element": "trafo/Three winding 1"}]))


@pytest.mark.filterwarnings("ignore:.*controllers")
@pytest.mark.parametrize("event", [{"kind": "trip"}, {"kind": "tap_change", "position": 9}], ids=["trip", "tap"])
@pytest.mark.parametrize("number", [0, 1], ids=["ratio", "table"])
def test_an_imported_transformers_charging_follows_it(tmp_path, number, event):
    text = exchange_files.UCTE.replace("-8.00000", "80.00000").replace("50.000 0.000000", "50.000 90.00000")
    net, _ = read(tmp_path / "a.uct", text)
    network, name = pypowsybl.network.load(tmp_path / "a.uct"), net.trafo.source_id[number]
    if event["kind"] == "trip":
        network.update_2_windings_transformers(id=name, connected1=False, connected2=False)
    else:
        (network.update_phase_tap_changers if number else network.update_ratio_tap_changers)(id=name, tap=9)
    ours = true_voltages(net, 2, events=[event | {"at_s": 1, "element": f"trafo/{number}"}])
    theirs = by_pypowsybl(network, net)
    np.testing.assert_allclose(ours[theirs.index], theirs, atol=1e-7)
