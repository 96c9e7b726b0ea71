"""An OpenDSS file is read as data."""

from pathlib import Path

import pytest

from estimators import InvalidInput, Network
from tests.feeders import OURS

SCRIPT = OURS.read_text()


def read(folder, text, **others):
    for name, content in {"main.dss": text, **others}.items():
        (folder / name).write_text(content)
    return Network.from_opendss(folder / "main.dss")


@pytest.mark.parametrize("included", [False, True])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("DOScmd echo hello", "starts a program"),
        ("Export voltages", "writes files"),
        ("exp voltages", "writes files"),
        ("SAVE circuit dir=saved", "writes files"),
        ("Set editor=notepad", "writes files or starts a program"),
        ("set datap=elsewhere", "writes files"),
        ("Generator.roof.usermodel=model.dll", "loads a program library"),
        ("Edit RegControl.rega debug=yes", "writes a file"),
        ("cd elsewhere", "not supported"),
        ("Edit Line.town rmatrix=(file=other.csv)", "further files"),
    ],
)
def test_commands_that_reach_outside_are_refused_with_their_place(line, message, included, tmp_path):
    with pytest.raises(InvalidInput, match=f"{'more.dss:1' if included else 'main.dss:55'}: .*{message}"):
        read(tmp_path, SCRIPT + ("Redirect MORE.DSS" if included else line), **{"more.dss": line})
    assert {path.name for path in tmp_path.iterdir()} == {"main.dss", "more.dss"}


def test_display_commands_are_ignored_and_nothing_is_written_or_moved(tmp_path):
    before = Path.cwd()
    extra = (
        "Show voltages LN nodes\nPlot circuit\nNew Monitor.m Line.town 1\nNew Loadshape.day npts=1 mult=[1] "
        "action=dblsave\n"
    )
    network = read(tmp_path, "compile rest.dss\n" + extra, **{"rest.dss": SCRIPT})
    assert network.bus_index.equals(Network.from_opendss(OURS).bus_index)
    assert (Path.cwd(), len(list(tmp_path.iterdir()))) == (before, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("redirect main.dss", "includes itself"),
        ("redirect absent.dss", "there is no file"),
        ("! nothing", "defines no circuit"),
        (SCRIPT.replace("linecode=pair", "linecode=pear"), "main.dss:28"),
        (SCRIPT.replace("length=2.2", "lenght=2.2"), "has no property 'lenght'"),
        (SCRIPT.replace("[69 12.47 0.48]", "[69 12.47]"), "no voltage base fits bus crusher"),
    ],
    ids=range(6),
)
def test_a_faulty_script_gets_its_cause(text, message, tmp_path):
    with pytest.raises(InvalidInput, match=message):
        read(tmp_path, text)
