"""An OpenDSS circuit in pandapower's tables, indexed by name, so that the rig switches and scales it like any grid.

The tables hold only what can change. The electrical data stays in the script, which the net carries as `opendss`.
"""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import InvalidInput, some
from estimators.network.model import BRANCH_SIDES
from estimators.network.opendss.circuit import PHASE_BREAKERS, TABLES, Circuit
from estimators.network.opendss.script import read_script
from estimators.network.sequence_data import PHASES

_TABLE_OF = {"load": "load", "vsource": "ext_grid", **dict.fromkeys(("generator", "pvsystem", "storage"), "sgen")}
_PASSIVE = ("line", "transformer", "capacitor", "reactor")
_FUSED_BELOW_OHM = 1e-5  # at 1 kA that is 10 mV
_KM = (1, 1.609344, 0.3048, 1, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)  # by OpenDSS's code for a unit of length


def is_feeder(net: Any) -> bool:
    return "opendss" in net and hasattr(net["opendss"], "commands")


def read_feeder(path: Path) -> Any:
    """Regulators and capacitors are left where the script's controls settle at its own load."""
    import pandapower

    script = read_script(path)
    circuit = Circuit(script)
    if not circuit.engine.Basic.NumCircuits():
        raise InvalidInput(f"{path}: it defines no circuit; name the file that has 'New Circuit'")
    with circuit.blaming(str(path)):
        if not circuit.solve():
            raise InvalidInput(f"{path}: OpenDSS finds no power flow for it")
        names = [name.lower() for name in circuit.engine.Circuit.AllElementNames()]
        names = [name for name in names if name.partition(".")[0] in (*_TABLE_OF, *_PASSIVE)]
        states = {name: _state(circuit, name) for name in names}
        circuit.close_all(names)
        circuit.run("set controlmode=off", "calcvoltagebases")
        net = pandapower.create_empty_network(path.stem, circuit.engine.Solution.Frequency(), add_stdtypes=False)
        net.opendss, net.bus = script, _buses(circuit, path, script.coordinates)
        rows: dict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
        for name in names:
            table, row = _row(circuit, name, states[name])
            label = name.partition(".")[2]
            label = name if label in rows[table] else label
            rows[table][label] = row | {"name": label, "opendss": name}
    for table in TABLES:
        own = pd.DataFrame.from_dict(rows[table], orient="index")
        net[table] = own if len(own) else net[table].assign(opendss="")
    return net


def _state(circuit: Circuit, name: str) -> dict[str, Any]:
    """What the solved circuit says of an element, before everything is closed to learn the wiring."""
    engine, element, (kind, _, label) = circuit.engine, circuit.element(name), name.partition(".")
    wires = range(1, element.NumPhases() + 1)
    closed = [not any(element.IsOpen(term + 1, wire) for term in range(element.NumTerminals())) for wire in wires]
    state: dict[str, Any] = {"in_service": element.Enabled() and any(closed), "wires": closed}
    if kind in ("pvsystem", "storage"):
        power = -np.array(element.Powers()).view(complex).sum() / 1e3 if element.Enabled() else 0j
        state |= {"p_mw": power.real, "q_mvar": power.imag, "irradiance_per_mw": 0.0}
        if kind == "pvsystem" and power.real:
            state["irradiance_per_mw"] = float(engine.Properties.Value("irradiance")) / power.real
    elif kind in ("load", "generator"):
        factor = (engine.Solution.LoadMult() if kind == "load" else engine.Solution.GenMult()) / 1e3
        state |= {"p_mw": factor * float(engine.Properties.Value("kw"))}
        state |= {"q_mvar": factor * float(engine.Properties.Value("kvar"))}
    elif kind == "capacitor":
        engine.Capacitors.Name(label)
        steps = list(engine.Capacitors.States())
        state["in_service"] &= any(steps)
        state["states"] = " ".join(str(int(step or not any(steps))) for step in steps)
    return state


def _buses(circuit: Circuit, path: Path, coordinates: dict[str, tuple[float, float]]) -> pd.DataFrame:
    engine, rows = circuit.engine, {}
    for name in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(name)
        phases = "".join(PHASES[node - 1] for node in sorted(engine.Bus.Nodes()) if node <= 3)
        place = json.dumps({"coordinates": coordinates[name], "type": "Point"}) if name in coordinates else None
        no_load = max(engine.Bus.puVmagAngle()[::2], default=1.0)
        kv = np.sqrt(3) * engine.Bus.kVBase() if no_load < 0.01 or 0.7 < no_load < 1.4 else np.nan
        rows[name] = {"name": name, "vn_kv": kv, "in_service": True, "geo": place, "phases": phases}
    buses = pd.DataFrame.from_dict(rows, orient="index")
    if len(unfit := buses.index[~(buses.vn_kv > 0)]):
        raise InvalidInput(f"{path}: no voltage base fits bus {some(unfit)}; list each level in 'Set VoltageBases'")
    return buses


def _row(circuit: Circuit, name: str, state: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    terminals, kind, wires = circuit.terminals(name), name.partition(".")[0], state.pop("wires")
    buses = [terminal[0][0] for terminal in terminals]
    in_series = len(buses) > 1 and buses[0] != buses[1]
    if kind == "transformer":
        if len(buses) > 3:
            raise InvalidInput(f"{name} has {len(buses)} windings, and at most three are supported")
        table, state = "trafo" if len(buses) == 2 else "trafo3w", state | _tap_changer(circuit, name)
    elif kind in _TABLE_OF or not in_series:
        if in_series:
            raise InvalidInput(f"{name} lies between two buses, which is not supported for a source")
        return _TABLE_OF.get(kind, "shunt"), {"bus": buses[0], "scaling": 1.0, "states": ""} | state
    elif stray := [f"{bus}.{node}" for terminal in terminals for bus, node in terminal if not 1 <= node <= 3]:
        raise InvalidInput(
            f"{name} has a wire at {some(stray)}, which is no phase; fold the neutral in with reduce=yes"
        )
    elif kind == "line" and abs(circuit.siemens(name).diagonal()).min() > 1 / _FUSED_BELOW_OHM:
        row = {"bus": buses[0], "element": buses[1], "et": "b", "z_ohm": 0.0}
        return "switch", row | {"closed": state["in_service"]}
    else:
        table = "line" if kind == "line" else "impedance"
    if table == "line":
        circuit.engine.Lines.Name(name.partition(".")[2])
        length, phases = circuit.engine.Lines.Length(), [PHASES[node - 1] for _, node in terminals[0]]
        km = length * _KM[circuit.engine.Lines.Units()]
        state |= {"phases": "".join(phases), "script_length": length, "script_length_km": km, "length_km": km}
        state |= dict.fromkeys(PHASE_BREAKERS, True)
        state |= {f"closed_{phase}": own or not any(wires) for phase, own in zip(phases, wires, strict=True)}
    return table, dict(zip(BRANCH_SIDES[table].values(), buses, strict=True)) | state


def _tap_changer(circuit: Circuit, name: str) -> dict[str, Any]:
    """On the winding that a regulator moves, or else the second. A step is 0.625 % unless the script says otherwise."""
    engine, label, winding = circuit.engine, name.partition(".")[2], 2
    for control in engine.RegControls:
        if control.Transformer().lower() == label:
            winding = control.TapWinding()
    transformer = engine.Transformers
    transformer.Name(label)
    transformer.Wdg(winding)
    lowest, highest = transformer.MinTap(), transformer.MaxTap()
    step = (highest - lowest) / max(transformer.NumTaps(), 1)
    positions = {"tap_pos": transformer.Tap(), "tap_min": lowest, "tap_max": highest}
    found = {column: round((ratio - 1) / step, 9) if step else np.nan for column, ratio in positions.items()}
    return found | {"tap_winding": winding, "tap_step_percent": 100 * step, "tap_changer_type": "Ratio"}
