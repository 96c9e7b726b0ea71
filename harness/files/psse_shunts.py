"""The switched shunts of a PSS/E RAW file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.errors import some
from harness.files.controllers import add_controller
from harness.files.psse_records import Case, Record

_LOCKED, _DISCRETE, _CONTINUOUS = 0, 1, 2  # MODSW. The higher ones follow another device's output
_BLOCKS = 8
_FULL_SCALE = 50  # steps of a continuous one. IEC 104 carries positions up to 63


@dataclass(frozen=True)
class SwitchedShunt:
    source_id: str  # the library's
    mvar: float  # BINIT
    is_continuous: bool
    range_mvar: tuple[float, float]
    band_pu: tuple[float, float]
    remote_bus: int  # 0 for its own


def read_shunts(case: Case) -> tuple[list[SwitchedShunt], list[str]]:
    """Also returns notes. The records are left with no control but that of the voltage in steps, which the library
    reads rightly."""
    shunts, unread, modern = [], [], case.version == 35
    mode_at, initial_at = (2, 11) if modern else (1, 9)
    for record in case.sections.get("switched shunt", ()):
        mode, mvar = record.number(mode_at, _DISCRETE), record.number(initial_at)
        blocks = _blocks(record, modern)
        shunts.append(
            SwitchedShunt(
                f"B{record.text(0)}-SwSH{(record.text(1) or 1) if modern else 1}",
                mvar,
                mode == _CONTINUOUS,
                (sum(min(block, 0) for block in blocks), sum(max(block, 0) for block in blocks)),
                (record.number(mode_at + 4, 1.0), record.number(mode_at + 3, 1.0)),
                int(record.number(mode_at + 5)),
            )
        )
        if mode not in (_LOCKED, _DISCRETE, _CONTINUOUS) and record.number(mode_at + 2, 1):
            unread.append(f"{record.text(0)} (MODSW {mode:g})")
        record.put(mode_at, mode if mode == _DISCRETE else _LOCKED)
        if (mvar or mode == _CONTINUOUS) and not blocks:  # the library would drop it
            for position, value in enumerate([*[1] * modern, 1, mvar or 1], initial_at + 1):
                record.put(position, value)
    note = f"the control of the switched shunt at bus {some(unread, 5)} is left out, and it stays at BINIT"
    return shunts, [note] * bool(unread)


def _blocks(record: Record, modern: bool) -> list[float]:
    """The Mvar of each with all its steps in. The first empty one ends the list."""
    first, width = (13, 3) if modern else (10, 2)
    blocks = []
    for at in range(first, first + _BLOCKS * width, width):
        if not (mvar := record.number(at) * record.number(at + 1)):
            break
        blocks.append(mvar * (not modern or record.number(at - 1, 1) != 0))
    return blocks


def restore_positions(shunts: list[SwitchedShunt], network: Any) -> None:
    """The library takes the nearest step, but BINIT counts even between two."""
    positions = {shunt.source_id: shunt.mvar for shunt in shunts}
    read, kv = network.get_shunt_compensators(), network.get_voltage_levels().nominal_v
    read = read[read.index.isin(positions)]
    if len(read):
        siemens = read.index.map(positions).to_numpy() / kv[read.voltage_level_id].to_numpy() ** 2
        sections = read.section_count.tolist()
        network.update_non_linear_shunt_compensator_sections(id=read.index.tolist(), section=sections, b=siemens)


def make_continuous(shunts: list[SwitchedShunt], net: Any) -> None:
    """The library knows only steps. These get one susceptance, times a `step` that need not be whole."""
    if not (continuous := [shunt for shunt in shunts if shunt.is_continuous]):
        return
    index = {source_id: element for element, source_id in net.shunt.source_id.items()}
    net.shunt = net.shunt.astype({"step": float, "max_step": float})
    for shunt in continuous:
        element, mvar = index[shunt.source_id], np.array([shunt.mvar, *shunt.range_mvar])
        per_step = (abs(mvar).max() or 1.0) / _FULL_SCALE
        net.shunt.loc[element, ["q_mvar", "step", "min_step", "max_step"]] = [-per_step, *(mvar / per_step)]
        net.shunt.loc[element, "step_dependency_table"] = False
        net.shunt.loc[element, "id_characteristic_table"] = None
        bus = shunt.remote_bus if shunt.remote_bus in net.bus.index else net.shunt.bus[element]
        add_controller(net, "shunt", element, bus, (min(shunt.band_pu), max(shunt.band_pu)), 1, continuous=True)
