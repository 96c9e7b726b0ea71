"""An OpenDSS circuit in pandapower's tables, indexed by name, so that the rig switches and scales it like any grid.

The tables hold only what can change. The electrical data stays in the script, which the net carries in `opendss`.
"""

import copy
import functools
import json
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import InvalidInput, some
from estimators.network.model import BRANCH_SIDES
from estimators.network.opendss.accepted import ELEMENTS
from estimators.network.opendss.circuit import LEAK, Circuit, Conductor
from estimators.network.opendss.mirror import (
    PHASE_BREAKERS,
    TABLES,
    Element,
    Feeder,
    apply_settings,
    close_all,
    rows_of,
    states_of,
)
from estimators.network.opendss.powers import read_loads, read_source
from estimators.network.opendss.script import Script, read_script
from estimators.network.sequence_data import PHASES
from estimators.text import FileWarning

_GENERATING = ("generator", "pvsystem", "storage", "isource")
_TABLE_OF = {"load": "load", "vsource": "ext_grid", **dict.fromkeys(_GENERATING, "sgen")}
_FUSED_BELOW_OHM = 1e-5  # at 1 kA that is 10 mV
_KM = (1, 1.609344, 0.3048, 1, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)  # by OpenDSS's code for a unit of length
_FITTING_PU = (0.7, 1.4)  # a base fits a bus whose voltage, without load or else with it, lies between these
_UNFED_PU, _DEAD_VOLTS = 0.01, 1.0
_NOTICEABLE_PU = 1e-4  # a tenth of a good meter's error


def is_feeder(net: Any) -> bool:
    return "opendss" in net and isinstance(net["opendss"], Feeder)


def read_feeder(path: Path) -> Any:
    """In the state of the script's end, after one more solution with whatever controls it leaves on."""
    script = read_script(path)
    circuit = Circuit(script)
    if not circuit.engine.Basic.NumCircuits():
        raise InvalidInput(f"{path}: it defines no circuit; name the file that has 'New Circuit'")
    with circuit.blaming(str(path)):
        if not circuit.settle():
            raise InvalidInput(f"{path}: OpenDSS finds no power flow for it")
        if max(map(abs, (settled := circuit.volts()).values()), default=0) < _DEAD_VOLTS:
            raise InvalidInput(f"{path}: every bus is dead: no source is on at the frequency of the solution")
        elements = _elements(circuit, path)
        circuit.rebuild()
        circuit.solve()
        powers = {one.name: read_source(circuit, one) for one in elements if one.kind in _GENERATING}
        close_all(circuit, elements)
        powers |= read_loads(circuit, [one for one in elements if one.kind == "load"])
        net = copy.deepcopy(_empty_net())
        net.name, net.f_hz = path.stem, circuit.engine.Solution.Frequency()
        net.bus = _buses(circuit, path, script, settled)
        rows: dict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
        tap_windings = {control.Transformer().lower(): control.TapWinding() for control in circuit.engine.RegControls}
        for element in elements:
            element.terminals, label = circuit.terminals(element.name), element.name.partition(".")[2]
            table, row = _row(circuit, element, path)
            if element.taps:
                row |= _tap_changer(circuit, label, tap_windings.get(label.lower(), 2))
            if (power := powers.get(element.name)) is not None:
                row |= {"p_mw": power.real, "q_mvar": power.imag}
            label = element.name if label in rows[table] else label
            rows[table][label] = row | {"name": label, "opendss": element.name}
    for table in TABLES:
        frame = pd.DataFrame.from_dict(rows[table], orient="index")
        net[table] = frame if len(frame) else net[table].assign(opendss="")
    net.opendss = Feeder(script, {element.name: element for element in elements})
    net.opendss.as_read = states_of(net)
    with circuit.blaming(str(path)):
        notes = _left_out(script) + _disagreement(circuit, net, settled)
    if notes:
        warnings.warn(f"{path}: {'. '.join(notes)}", FileWarning, stacklevel=2)
    return net


@functools.cache  # making one takes longer than reading a small feeder
def _empty_net() -> Any:
    import pandapower

    return pandapower.create_empty_network(add_stdtypes=False)


def _left_out(script: Script) -> list[str]:
    return [
        f"Left out {reason}: {some(f'{word} ({Path(place).name})' for word, place in words.items())}"
        for reason, words in script.left_out.items()
    ]


def _disagreement(circuit: Circuit, net: Any, settled: dict[Conductor, complex]) -> list[str]:
    """The tables, written back whole, must give OpenDSS's solution again, or the truth would jump when the load moves.
    They cannot where OpenDSS solved with matrices that were out of date, as it may after a change of mode."""
    for element, row in rows_of(net):
        if not (connected := element.connected(row)).all():
            circuit.run(*element.switching(connected))
    apply_settings(circuit, net, TABLES)
    circuit.restart()
    if not circuit.solve():
        return ["OpenDSS finds no power flow once its loads are set anew, so a run whose load moves will fail"]
    volts, base = circuit.volts(), (1e3 * net.bus.vn_kv / np.sqrt(3)).to_dict()
    live = [(one, value) for one, value in settled.items() if abs(value) > 0.1 * base[one[0]]]
    gap, bus = max(((abs(volts.get(one, 0) - value) / base[one[0]], one[0]) for one, value in live), default=(0, ""))
    if gap < _NOTICEABLE_PU:
        return []
    return [
        f"The voltage at bus {bus} will jump by {gap:.1g} pu when the load first moves, since OpenDSS's solution does "
        "not fit the powers that it reports; end the script with 'BuildY' and 'Solve'"
    ]


def _elements(circuit: Circuit, path: Path) -> list[Element]:
    """What the solved circuit says of them, before everything is closed to learn the wiring."""
    engine, elements = circuit.engine, []
    for kind, _, label in (name.partition(".") for name in engine.Circuit.AllElementNames()):
        if (kind := kind.lower()) not in ELEMENTS or f"{kind}.{label}".startswith(LEAK):
            continue
        found = circuit.element(name := f"{kind}.{label}")
        closed = np.ones((found.NumTerminals(), found.NumConductors()), bool)
        for terminal in range(len(closed)):
            if found.IsOpen(terminal + 1, 0):
                closed[terminal] = [not found.IsOpen(terminal + 1, wire + 1) for wire in range(closed.shape[1])]
        elements.append(element := Element(name, found.NumPhases(), found.Enabled(), closed))
        if kind == "capacitor":
            engine.Capacitors.Name(label)
            element.steps = tuple(map(int, engine.Capacitors.States()))
        elif kind == "transformer":
            engine.Transformers.Name(label)
            for winding in range(len(closed)):
                engine.Transformers.Wdg(winding + 1)
                element.taps += (engine.Transformers.Tap(),)
    if twice := [name for name, count in Counter(element.name for element in elements).items() if count > 1]:
        raise InvalidInput(f"{path}: more than one element is called {some(twice)}; give each a name of its own")
    return elements


def _buses(circuit: Circuit, path: Path, script: Script, settled: dict[Conductor, complex]) -> pd.DataFrame:
    """A bus keeps the base that the script gave it, unless it has none that fits, as when it was dead at the time."""
    engine, rows, scripted, rated = circuit.engine, {}, {}, {}
    for number, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(number)
        scripted[name] = engine.Bus.kVBase()
    for source in engine.Vsources:  # lists of bases often lack its level
        rated[engine.CktElement.BusNames()[0].partition(".")[0]] = source.BasekV() / np.sqrt(min(source.Phases(), 3))
    circuit.run("calcvoltagebases")
    for number, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(number)
        phases = "".join(PHASES[node - 1] for node in sorted(engine.Bus.Nodes()) if 1 <= node <= 3)
        point = script.coordinates.get(name.lower())
        place = json.dumps({"coordinates": point, "type": "Point"}) if point else None
        no_load_kv = max(engine.Bus.VMagAngle()[::2], default=0.0) / 1e3
        solved_kv = max(abs(settled.get((name, node), 0)) for node in (1, 2, 3)) / 1e3
        bases = [base for base in (scripted[name], engine.Bus.kVBase(), rated.get(name, 0)) if base > 0]
        # A delta that is grounded at a corner or within a winding, with a high leg, has its level between the phases.
        volts = [settled[name, node] for node in (1, 2, 3) if (name, node) in settled]
        delta_kv = max((abs(one - other) for one in volts for other in volts), default=0.0) / np.sqrt(3) / 1e3
        levels = (no_load_kv, solved_kv, delta_kv)
        fitting = [base for kv in levels for base in bases if _FITTING_PU[0] < kv / base < _FITTING_PU[1]]
        unfed = [base for base in bases if max(no_load_kv, solved_kv) < _UNFED_PU * min(bases)]
        kv = np.sqrt(3) * [*fitting, *unfed, np.nan][0]
        rows[name] = {"name": name, "vn_kv": kv, "in_service": True, "geo": place, "phases": phases}
    buses = pd.DataFrame.from_dict(rows, orient="index")
    if len(unfit := buses.index[~(buses.vn_kv > 0)]):
        raise InvalidInput(f"{path}: no voltage base fits bus {some(unfit)}; list each level in 'Set VoltageBases'")
    return buses


def _row(circuit: Circuit, element: Element, path: Path) -> tuple[str, dict[str, Any]]:
    name, kind, terminals = element.name, element.kind, element.terminals
    buses = [terminal[0][0] for terminal in terminals]
    in_series = len(buses) > 1 and buses[0] != buses[1] and any(node for _, node in terminals[1])
    row: dict[str, Any] = {"in_service": element.in_service}
    if kind == "transformer":
        if len(buses) > 3:
            raise InvalidInput(f"{path}: {name} has {len(buses)} windings, and at most three are supported")
        table = "trafo" if len(buses) == 2 else "trafo3w"
    elif kind in _TABLE_OF or not in_series:
        if in_series:
            raise InvalidInput(f"{path}: {name} lies between two buses, which is not supported for a source")
        if kind == "vsource":
            row["vm_pu"] = circuit.number(name, "pu")
        return _TABLE_OF.get(kind, "shunt"), row | {"bus": buses[0], "scaling": 1.0}
    elif stray := [f"{bus}.{node}" for terminal in terminals for bus, node in terminal if not 1 <= node <= 3]:
        raise InvalidInput(
            f"{path}: {name} has a wire at {some(stray)}, which is no phase; fold the neutral in with reduce=yes"
        )
    elif kind == "line" and abs(circuit.siemens(name).diagonal()).min() > 1 / _FUSED_BELOW_OHM:
        return "switch", {"bus": buses[0], "element": buses[1], "et": "b", "z_ohm": 0.0, "closed": element.in_service}
    else:
        table = "line" if kind == "line" else "impedance"
    if table == "line":
        circuit.engine.Lines.Name(name.partition(".")[2])
        length, phases = circuit.engine.Lines.Length(), [PHASES[node - 1] for _, node in terminals[0]]
        km, wires = length * _KM[circuit.engine.Lines.Units()], element.passing | (not element.passing.any())
        row |= {"phases": "".join(phases), "script_length": length, "script_length_km": km, "length_km": km}
        passing = {phase for phase, closed in zip(phases, wires, strict=True) if closed}  # a phase can have several
        row |= {
            column: phase in passing or phase not in phases
            for phase, column in zip(PHASES, PHASE_BREAKERS, strict=True)
        }
    return table, dict(zip(BRANCH_SIDES[table].values(), buses, strict=True)) | row


def _tap_changer(circuit: Circuit, label: str, winding: int) -> dict[str, Any]:
    """On the winding that a regulator moves, or else the second. A step is 0.625 % unless the script says otherwise."""
    transformer = circuit.engine.Transformers
    transformer.Name(label)
    transformer.Wdg(winding)
    lowest, highest = transformer.MinTap(), transformer.MaxTap()
    step = (highest - lowest) / max(transformer.NumTaps(), 1)
    positions = {"tap_pos": transformer.Tap(), "tap_min": lowest, "tap_max": highest}
    found = {column: round((ratio - 1) / step, 9) if step else np.nan for column, ratio in positions.items()}
    return found | {"tap_winding": winding, "tap_step_percent": 100 * step, "tap_changer_type": "Ratio"}
