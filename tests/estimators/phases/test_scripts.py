"""An OpenDSS file is read as data."""

import gc
from pathlib import Path

import numpy as np
import pytest

from estimators import InvalidInput, Network
from estimators.network.opendss import includes
from estimators.network.opendss.circuit import Circuit
from estimators.network.opendss.script import read_script
from estimators.network.opendss.syntax import quoted, tokens
from tests.feeders import OURS
from tests.opendss import ENTRY_FILES, Truth, engine, largest_gap_pu, solved_directly, true_volts
from tests.outside import public

SCRIPT = OURS.read_text()


quiet = pytest.mark.filterwarnings("ignore::estimators.text.FileWarning")


def write(folder, text, **others):
    for name, content in {"main.dss": text, **others}.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(content)
    return folder / "main.dss"


def read(folder, text, **others):
    return Network.from_opendss(write(folder, text, **others))


@pytest.mark.parametrize("included", [False, True])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("DOScmd echo hello", "starts a program"),
        ("dos echo hello", "starts a program"),
        ("Distribute kw=100", "writes files"),
        ("Solve mode=autoadd", "not supported"),
        ("Generator.roof.usermodel=model.dll", "loads a program library"),
        ("Edit Generator.roof d=1 model.dll", "loads a program library"),
        ("Reconductor Line.town Line.fork editstring=(length=2)", "not supported"),
        ("Edit Line.town rmatrix=(file=other.csv)", "there is no file"),
    ],
)
def test_commands_that_reach_outside_are_refused_with_their_place(line, message, included, tmp_path):
    with pytest.raises(InvalidInput, match=f"{'more.dss:1' if included else 'main.dss:55'}: .*{message}"):
        read(tmp_path, SCRIPT + ("Redirect MORE.DSS" if included else line), **{"more.dss": line})
    assert {path.name for path in tmp_path.iterdir()} == {"main.dss", "more.dss"}


OUTPUT = """\
Show voltages LN nodes
Plot circuit
exp voltages
SAVE circuit dir=saved
Dump
Set editor=notepad datap=elsewhere recorder=yes tracecontrol=yes querylog=yes demandinterval=true
Edit RegControl.rega debug=yes
Edit RegControl.regb tapdelay=2 yes
Var @on=yes
Generator.roof.debugtrace=@on
New Monitor.m Line.town 1 action=save
New EnergyMeter.m Line.town 1 save
~ action=zonedump
New Loadshape.day npts=1 mult=[1] action=dblsave
New Tshape.day npts=1 temp=[1] action=sngsave
Solve mode=harmonics
Solve mode=daily number=2
CloseDI
"""


def test_what_only_makes_output_is_skipped_with_one_note_and_nothing_is_written_or_moved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write(tmp_path, "compile rest.dss\n" + OUTPUT, **{"rest.dss": SCRIPT})
    with pytest.warns(UserWarning, match=r"only makes output: show \(main.dss:2\), plot .*mode=harmonics") as caught:
        truth = true_volts(path)
    assert len(caught) == 1
    assert largest_gap_pu(truth, solved_directly(OURS)) < 1e-6
    assert (Path.cwd(), len(list(tmp_path.iterdir()))) == (tmp_path, 2)
    # An engine writes where it was started, which need not be here. So no such word may reach it at all.
    passed_on = read_script(path).text().removeprefix(read_script(OURS).text())
    assert not any(word in passed_on for word in ("trace", "action", "log", "harm", "recorder", "demand", "path", "@"))


def test_lines_are_cut_as_the_engines_own_parser_cuts_them():
    random, parser = np.random.default_rng(0), engine().Parser
    pieces = [*"ab1.=,!/|()[]{}'\"\t", " ", " ", "=", "//", "kw"]
    for _ in range(3000):
        parser.CmdString(line := "".join(random.choice(pieces, random.integers(1, 12))))
        theirs = []
        while (token := (parser.NextParam(), parser.StrValue()))[1]:
            theirs.append(token)
        ours = [*tokens(line), ("", "")]
        assert ours[: len(theirs)] == theirs, line
        assert not ours[len(theirs)][1], line
        for _, value in theirs:
            parser.CmdString(f"a={quoted(value)} b=2")
            assert [(parser.NextParam(), parser.StrValue()) for _ in "ab"] == [("a", value), ("b", "2")]


@quiet
@pytest.mark.parametrize(
    ("ending", "meaning"),
    [
        ("Edit Load.ridge kw=900\0\r\n~ kvar=10 ! \0 note\n\x1a", "Edit Load.ridge kw=900 kvar=10"),
        ("compile sub/first\nredirect second.dss", "Edit Load.ridge kw=1"),
        ("cd SUB\nredirect second.dss", "Edit Load.ridge kw=1"),
        ("redirect sub\\first.dss\nredirect second.dss", "Edit Load.ridge kw=2"),
        ("Solve mode=faultstudy", ""),
        ("Set loadmult=1.3\nSolve mode=m1\nSolve mode=snap", ""),
        ("Solve mode=ld1\nSolve mode=snap", ""),
        ("Select Load.ridge\nDisable ridge", ""),
        ("New Loadshape.s npts=9 mult=(file=absent.csv)\nLoad.ridge.daily=s", ""),
        # The engine mishandles these.
        ("Open Generator.roof 1\nOpen Load.ridge 1", "Disable Generator.roof\nDisable Load.ridge"),
        ("Open Generator.roof 1\nClose Generator.roof 1", ""),
        ("New SwtControl.s Load.ridge 1 state=open normal=open", "Disable Load.ridge"),
        ("New Load.adrift\nSolve", ""),
        ("New Fuse.f Line.barn 1 action=open", "Open Line.barn 1"),
    ],
)
def test_an_ending_means_what_its_plain_spelling_does(ending, meaning, tmp_path):
    others = {"sub/first.dss": "", "sub/second.dss": "Edit Load.ridge kw=1", "second.dss": "Edit Load.ridge kw=2"}
    truth = true_volts(write(tmp_path, SCRIPT + ending, **others))
    assert largest_gap_pu(truth, solved_directly(write(tmp_path, SCRIPT + meaning))) < 1e-6


@quiet
@pytest.mark.parametrize(
    ("ending", "table", "element", "cells", "commands"),
    [
        ("Open Line.tie 2\nEnable Line.tie", "line", "tie", {"in_service": True}, ["close line.tie 2"]),
        ("Open Line.farms 1 2", "line", "farms", {"closed_c": True}, ["close line.farms 1 2"]),
        ("Capacitor.quarry.states=[0]", "shunt", "quarry", {"in_service": True}, ["capacitor.quarry.states=[1]"]),
        ("Open Load.ridge 1", "load", "ridge", {"in_service": True}, ["close load.ridge 1"]),
        ("Set loadmult=0.5 year=3", "load", "ridge", {"scaling": 1.5}, ["load.ridge.kw=900 kvar=435"]),
        ("Set loadmult=0", "load", "ridge", {"p_mw": 0.2}, ["load.ridge.status=fixed kw=200 kvar=0"]),
        ("Set genmult=2", "sgen", "roof", {"scaling": 3.0}, ["generator.roof.kw=360"]),
        (
            "New Generator.v bus1=quarry kv=12.47 kw=100 model=3 vpu=1.01 maxkvar=900 minkvar=-900",
            *("sgen", "v", {"scaling": 4.0}, ["generator.v.kw=400 maxkvar=900 minkvar=-900"]),
        ),
    ],
)
def test_a_change_to_the_tables_starts_from_the_scripts_end(ending, table, element, cells, commands, tmp_path):
    truth = Truth(write(tmp_path, SCRIPT + ending))
    before = truth.volts()
    for column, value in cells.items():
        truth.net[table].loc[element, column] = value
    if ending.startswith("Open Load"):  # the engine goes on with an open load's last current
        write(tmp_path, SCRIPT + "Disable Load.ridge")
        commands = ["enable load.ridge"]
    theirs = solved_directly(tmp_path / "main.dss", then=commands)
    assert largest_gap_pu(truth.volts(), theirs) < 1e-6 < largest_gap_pu(before, theirs)


@pytest.mark.parametrize(
    ("text", "bus", "kv"),
    [
        (SCRIPT + "SetkVBase town 13.2", "town", 13.2),
        (SCRIPT.replace("[69 12.47 0.48]", "[12.47 0.48]"), "grid", 69),
        (SCRIPT.replace("Set VoltageBases", "Open Line.quarry 1\nSet VoltageBases"), "quarry", 12.47),
        (SCRIPT + "New Line.late bus1=shops bus2=late", "late", 0.48),
    ],
    ids=["set", "a source's", "dead then", "added later"],
)
def test_a_bus_has_the_scripts_base_if_that_fits(text, bus, kv, tmp_path):
    assert read(tmp_path, text).source.bus.vn_kv[bus] == pytest.approx(kv)


@pytest.mark.parametrize("ending", ["", "Solve mode=snap"])
@pytest.mark.parametrize("mode", ["ld1", "ld2"])
def test_a_load_duration_solution_leaves_its_last_multiplier(mode, ending, tmp_path):
    curves = "New Loadshape.year npts=3 mult=[1 0.7 0.4]\nNew Loadshape.day npts=2 mult=[0.8 0.9]\n"
    path = write(tmp_path, f"{SCRIPT}{curves}Load.ridge.daily=day\nSet LDCurve=year\nSolve mode={mode}\n{ending}")
    theirs = solved_directly(path)
    assert engine().Solution.LoadMult() == 0.4
    assert largest_gap_pu(true_volts(path), theirs) < 1e-6


def test_the_random_multiplier_of_a_monte_carlo_solution_is_said_to_be_left_out(tmp_path):
    with pytest.warns(UserWarning, match=r"random load multiplier .*: mode=m2 \(main.dss:55\)"):
        truth = true_volts(write(tmp_path, SCRIPT + "Solve mode=m2"))
    assert largest_gap_pu(truth, solved_directly(OURS)) < 1e-6


def test_a_bus_that_the_scripts_own_fault_pulls_down_is_not_dead(tmp_path):
    path = write(tmp_path, SCRIPT + "Set controlmode=off\nNew Fault.f bus1=quarry phases=3 r=0.2")
    truth = true_volts(path)
    assert 0 < abs(truth.volts["quarry.1"]) / truth.base["quarry.1"] < 0.1
    assert largest_gap_pu(truth, solved_directly(path)) < 1e-6


def test_a_solution_that_does_not_fit_its_powers_is_opendsss_and_is_said(tmp_path):
    """The engine solves with the admittances from before the change of mode."""
    shape = "New Loadshape.s npts=1 mult=[0.3]\nBatchEdit Load..* daily=s\n"
    path = write(tmp_path, f"{SCRIPT}{shape}Set controlmode=off loadmodel=admittance\nSolve\nSet mode=daily hour=1")
    with pytest.warns(UserWarning, match="will jump by .* 'BuildY'"):
        assert largest_gap_pu(true_volts(path), solved_directly(path)) < 1e-6


@quiet
def test_a_script_written_as_one_file_is_the_same_circuit(tmp_path):
    """So a campaign sends it to its workers."""
    ending = "Var @n=2\nNew Loadshape.s npts=3 interval=0 csvfile=s.csv\nLoad.ridge.daily=s\nSolve mode=daily number=@n"
    path = write(tmp_path, SCRIPT + ending, **{"s.csv": "1,0.2\n3,0.4\n9,1.5\n"})
    theirs, text = solved_directly(path), read_script(path).text()
    (tmp_path / "s.csv").unlink()
    assert largest_gap_pu(true_volts(write(tmp_path, text)), theirs) < 1e-6


def test_an_engine_is_used_again_and_keeps_nothing(tmp_path):
    """A geometry that is like another takes the earth model of the line before."""
    text = (
        "New Circuit.c\nNew WireData.w diam=1 gmrac=0.4 rac=0.1 runits=mi radunits=in gmrunits=in\n"
        "New LineGeometry.one nconds=1 nphases=1 cond=1 wire=w x=0 h=30 units=ft\nNew LineGeometry.other like=one\n"
        "{}\nNew Line.l bus1=sourcebus.1 bus2=b.1 geometry=other\nSolve"
    )
    gc.collect()
    used = Circuit(read_script(write(tmp_path, text.format("Set EarthModel=Carson DefaultBaseFrequency=50")))).engine
    circuit, fresh = Circuit(read_script(write(tmp_path, text.format("")))), engine().NewContext()
    fresh.Text.Commands(text.format("") + "\nSelect Line.l")
    assert circuit.engine is used
    assert circuit.element("line.l").YPrim() == fresh.CktElement.YPrim()


def test_the_limits_hold_for_all_files_together(tmp_path, monkeypatch):
    chain = {f"{depth}.dss": f"redirect {depth + 1}.dss" for depth in range(30)}
    with pytest.raises(InvalidInput, match="nest deeper than 20"):
        read(tmp_path, "redirect 0.dss", **chain)
    monkeypatch.setattr(includes, "_MOST_BYTES", 2**20)
    with pytest.raises(InvalidInput, match=r"main.dss:4: it includes more than"):
        read(tmp_path, "New Circuit.c\n" + "New XYcurve.c npts=1 csvfile=big.csv\n" * 3, **{"big.csv": "1,2\n" * 10**5})


@quiet
@pytest.mark.parametrize("name", [name for name in ENTRY_FILES if name.startswith(("30", "342Node/Sec", "smart"))])
def test_the_truth_of_a_public_feeder_is_opendsss(name):
    path = public("feeders", name)
    assert largest_gap_pu(true_volts(path), solved_directly(path, past_errors=True)) < 1e-6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("redirect main.dss", "includes itself"),
        ("redirect absent.dss", "there is no file"),
        ("! nothing", "defines no circuit"),
        (SCRIPT.replace("linecode=pair", "linecode=pear"), "main.dss:28"),
        (SCRIPT.replace("length=2.2", "lenght=2.2"), "has no property 'lenght'"),
        (SCRIPT.replace("[69 12.47 0.48]", "[69 12.47]"), "no voltage base fits bus crusher"),
        (SCRIPT + "Edit Load.ridge kw=6\x000", "main.dss:55: .* has a control character"),
        (SCRIPT + "Open Load.ridge 1 2", "only some of its phases open"),
        (SCRIPT + "New EnergyMeter.m\nSolve", "main.dss:55: energymeter.m needs element="),
        (SCRIPT + "Solve mode=daily stepsize=1e30", "longer than a year"),
        (SCRIPT + "Circuit.hill.pu=1", "names no element"),
        (SCRIPT + "Next", "needs year, hour or time"),
        (SCRIPT + "Set frequency=300", "every bus is dead"),
        (SCRIPT + "Set allowduplicates=yes\nNew Load.ridge bus1=town", "more than one element is called load.ridge"),
        (SCRIPT + "New Loadshape.s npts=9 mult=(file=absent.csv)\nSet mode=daily", "main.dss:55: there is no file"),
        (SCRIPT + "Solve mode=yearly number=1e9", "would take too long"),
        (SCRIPT + "Set ldcurve=default\nSolve mode=ld1 stepsize=0.001", "would take too long"),
        (SCRIPT + "Edit Transformer.shops windings=1e9", "windings must be a plain number"),
        ("Var @a=(@a @a @a)\nNew Circuit.c pu=@a", "expand to more than"),
    ],
    ids=range(19),
)
def test_a_faulty_script_gets_its_cause(text, message, tmp_path):
    with pytest.raises(InvalidInput, match=message):
        read(tmp_path, text)
