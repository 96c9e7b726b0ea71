"""PSS/E RAW files. Buses keep their numbers.

pypowsybl reads them, but passes over or misreads some of what they can hold. That is first rewritten into records
that it reads rightly, or is said to be left out.
"""

import itertools
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from estimators import InvalidInput
from estimators.errors import some
from estimators.text import decode, read_bytes
from harness.files import psse_shunts
from harness.files.powsybl.conversion import to_pandapower
from harness.files.powsybl.library import load
from harness.files.psse_records import Case, Record, read_records
from harness.spec import limits

_LOAD_BUS, _SWING, _ISOLATED = 1, 3, 4
_VOLTAGE, _REACTIVE_FLOW = 1, 2  # what a tap changer controls; negative while it is switched off
_RANGE_BY_FACTOR, _OUTPUT_BY_FACTOR = 2, 3  # WMOD
_HOLDS_POWER = 2  # the type of a VSC converter
_UNKNOWN_KV = 100.0  # as for a MATPOWER case
_LEAST_REACTANCE_PU = 1e-4  # PSS/E's usual threshold for a branch of zero impedance
_LARGEST_NUMBER = 999_997
_UNREAD = ("multi-terminal DC", "GNE", "induction machine")
_WITHOUT_EFFECT = (
    "system",
    "area",
    "impedance correction",
    "multi-section line",
    "zone",
    "inter-area transfer",
    "owner",
)


def read_raw(path: Path) -> Any:
    data = read_bytes(path, limits.GRID_BYTES)
    data = data if b"\n" in data else data.replace(b"\r", b"\n")  # an empty title line counts
    case = read_records(decode(data, path), path)
    base_mva, frequency_hz = case.header.number(1, 100.0), case.header.number(5) or 60.0
    if not (base_mva > 0 and frequency_hz > 0):
        raise InvalidInput(f"{case.header.place}: the base power and the frequency must be positive")
    case.header[:] = ["0", f"{base_mva!r}", str(case.version), "0", "0", f"{frequency_hz!r}"]
    buses = _buses(case)
    _switches_as_branches(case)
    notes = _distinct_ids(case)
    generation, generation_notes = _distributed_generation(case)
    notes += generation_notes + _constant_power_loads(case, buses)
    if case.version == 34:
        notes += _as_version_33(case)
    notes += _unread(case) + _generators_at_load_buses(case, buses) + _line_commutated_links(case)
    _disconnect_isolated(case, buses)
    _power_factor_machines(case)
    _free_swing_generators(case, buses)
    _power_converter_first(case)
    notes += _least_reactances(case)
    shunts, shunt_notes = psse_shunts.read_shunts(case)
    shifts, tap_notes = _tap_changers(case)
    network = load({"grid.raw": case.text().encode()}, path, "PSS/E RAW")
    _require_all_read(case, network, path)
    _restore_ratings(case, network)
    psse_shunts.restore_positions(shunts, network)
    _restore_shifts(shifts, network)

    def numbering(name: str) -> int | None:
        return int(found[1]) if (found := re.fullmatch(r"(?:B|VL)(\d+)", name)) else None

    options = {"frequency_hz": frequency_hz, "base_mva": base_mva}
    notes += shunt_notes + tap_notes
    net = to_pandapower(network, path, notes, numbering=numbering, first_free=max(buses, default=0) + 1, **options)
    psse_shunts.make_continuous(shunts, net)
    _part_generation_from_loads(generation, net)
    return net


def _buses(case: Case) -> dict[int, Record]:
    """The library would drop an element whose bus does not exist."""
    buses: dict[int, Record] = {}
    for record in case.sections.get("bus", ()):
        if (number := record.number(0)) % 1 or not 0 < number <= _LARGEST_NUMBER or number in buses:
            raise InvalidInput(f"{record.place}: a bus needs a whole number of its own, up to {_LARGEST_NUMBER}")
        if record.number(3, 1) not in (_LOAD_BUS, 2, _SWING, _ISOLATED):
            raise InvalidInput(f"{record.place}: a bus's type is 1 to 4, not {record.text(3)}")
        if not record.number(2):
            record.put(2, _UNKNOWN_KV)
        buses[int(number)] = record
    ends = dict.fromkeys(("load", "fixed shunt", "generator", "switched shunt"), 1) | {
        "branch": 2,
        "switching device": 2,
    }
    wired = [(record, count) for name, count in ends.items() for record in case.sections.get(name, ())]
    for record, count in wired + [(lines[0], len(lines) - 2) for lines in _transformers(case)]:
        for position in range(count):
            record.put(position, abs(record.number(position)))  # a minus marks the metered end
            if record.number(position) not in buses:
                raise InvalidInput(f"{record.place}: there is no bus {record.text(position)}")
    return buses


def _transformers(case: Case) -> list[list[Record]]:
    records, found, first = case.sections.get("transformer", []), [], 0
    while first < len(records):
        found.append(records[first : (first := first + (5 if records[first].number(2) else 4))])
    return found


def _constant_power_loads(case: Case, buses: dict[int, Record]) -> list[str]:
    """The library adds the parts up at 1 pu, with the wrong sign for YQ, and leaves a load's own generation out."""
    dependent = []
    for load_ in case.sections.get("load", ()):
        voltage = buses[int(load_.number(0))].number(7, 1.0) or 1.0
        power, current, admittance = (complex(load_.number(at), load_.number(at + 1)) for at in (5, 7, 9))
        power += current * voltage + admittance.conjugate() * voltage**2
        if case.version > 33 and load_.number(16):
            power -= complex(load_.number(14), load_.number(15))
        for position, value in enumerate([power.real, power.imag, 0, 0, 0, 0], 5):
            load_.put(position, value)
        del load_[13:]
        dependent += [load_.text(0)] * bool((current or admittance) and load_.number(2, 1))
    note = f"the loads at bus {some(dict.fromkeys(dependent), 5)} depend on the voltage"
    return [f"{note}, and have the constant power that they draw at the file's voltages"] * bool(dependent)


def _distributed_generation(case: Case) -> tuple[dict[str, tuple[complex, bool]], list[str]]:
    """By the library's id of each load that has some: its MVA, and whether it is on. Also returns notes."""
    loads = [one for one in case.sections.get("load", ()) if case.version > 33 and (one.number(14) or one.number(15))]
    generation = {
        f"B{one.text(0)}-L{one.text(1)}": (complex(one.number(14), one.number(15)), bool(one.number(16)))
        for one in loads
    }
    note = f"the distributed generation of load {some(generation, 5)} is an sgen, which stays on if the load trips"
    return generation, [note] * bool(loads)


def _part_generation_from_loads(generation: dict[str, tuple[complex, bool]], net: Any) -> None:
    """The library was given their sum."""
    if not generation:
        return
    loads = net.load[net.load.source_id.isin(generation)]
    mva, is_on = (np.array(column) for column in zip(*loads.source_id.map(generation), strict=True))
    net.load.loc[loads.index, ["p_mw", "q_mvar"]] += np.stack([mva.real * is_on, mva.imag * is_on], axis=1)
    about = {"name": (loads.name + " generation").to_numpy(), "source_id": loads.source_id.to_numpy()}
    running = is_on & loads.in_service.to_numpy(bool)
    pp.create_sgens(net, loads.bus.to_numpy(), mva.real, mva.imag, in_service=running, **about)


def _least_reactances(case: Case) -> list[str]:
    """The library refuses a transformer without reactance, and a ratio keeps it from being a switch."""
    changed = []
    for first, impedances, *windings in _transformers(case):
        for position in (1, 4, 7)[: 3 if len(windings) == 3 else 1]:
            if not impedances.number(position):
                impedances.put(position, _LEAST_REACTANCE_PU)
                changed.append(f"{first.text(0)}-{first.text(1)}")
    note = f"transformer {some(dict.fromkeys(changed), 5)} has no reactance, and gets {_LEAST_REACTANCE_PU:g} pu"
    return [note] * bool(changed)


def _switches_as_branches(case: Case) -> None:
    """The library passes over system switching devices. A branch without impedance becomes a switch again."""
    for switch in case.sections.pop("switching device", ()):
        branch = Record([*switch[:2], f"'{switch.text(2) or 1}'", "0", "0", "0", f"'{switch.text(20)}'", *["0"] * 16])
        branch.put(23, float(switch.number(16, 1) != 0))  # 2 is stuck closed
        case.sections["branch"].append(branch)


def _distinct_ids(case: Case) -> list[str]:
    """Of elements with the same buses and the same id, the library would keep one."""
    kinds = [(case.sections.get(name, []), 1) for name in ("load", "fixed shunt", "generator")]
    kinds += [(case.sections.get("switched shunt", []), 1)] * (case.version == 35)
    kinds += [(case.sections.get("branch", []), 2), ([lines[0] for lines in _transformers(case)], 3)]
    repeated = []
    for records, ends in kinds:
        keys = [(*sorted(record.number(end) for end in range(ends)), record.text(ends) or "1") for record in records]
        taken, seen = set(keys), set()
        for record, key in zip(records, keys, strict=True):
            if key in seen:
                key = next(free for number in itertools.count(2) if (free := (*key[:-1], str(number))) not in taken)
                repeated.append(record.place.rpartition(":")[2])
            record.put(ends, str(key[-1]))
            taken.add(key)
            seen.add(key)
    return [f"line {some(repeated, 5)} repeats an id, and is read as a further element"] * bool(repeated)


def _require_all_read(case: Case, network: Any, path: Path) -> None:
    read = {
        "load": len(network.get_loads()),
        "generator": len(network.get_generators()),
        "branch": len(network.get_lines()),
        "transformer": len(network.get_2_windings_transformers()) + len(network.get_3_windings_transformers()),
    }
    for name, count in read.items():
        if count != (written := len(_transformers(case) if name == "transformer" else case.sections.get(name, ()))):
            raise InvalidInput(f"{path}: pypowsybl reads {count} of its {written} {name} records")


def _as_version_33(case: Case) -> list[str]:
    """The library has no version 34. That adds names, nine more ratings, and fields at the records' ends."""
    case.header.put(2, 33)
    for branch in case.sections.get("branch", ()):
        del branch[10:19], branch[6:7]
    for lines in _transformers(case):
        del lines[0][21:]
        for winding in lines[2:]:
            del winding[6:15], winding[17:]
    for name, fields in (("generator", 28), ("switched shunt", 26), ("FACTS", 21)):
        for record in case.sections.get(name, ()):
            del record[fields:]
    for number, record in enumerate(case.sections.get("two-terminal DC", ())):
        del record[17 if number % 3 else 12 :]
    for number, record in enumerate(case.sections.get("VSC DC", ())):
        del record[15 if number % 3 else 11 :]
    return ["its substations' nodes and switches are left out; version 35 keeps them"] * bool(
        case.sections.pop("substation", ())
    )


def _unread(case: Case) -> list[str]:
    parts = [f"the {name} data" for name in _UNREAD if case.sections.pop(name, ())]
    series = [device.text(0) for device in case.sections.get("FACTS", ()) if device.number(2) and device.number(3, 1)]
    parts += [f"the FACTS devices in series, {some(series, 5)}"] * bool(series)
    table = 13 if case.version < 35 else 23
    corrected = [lines[0] for lines in _transformers(case) if any(winding.number(table) for winding in lines[2:])]
    names = [f"{first.text(0)}-{first.text(1)}" for first in corrected]
    parts += [f"the impedance correction of transformer {some(names, 5)}"] * bool(names)
    for name in _WITHOUT_EFFECT:
        case.sections.pop(name, None)
    return [f"left out: {'; '.join(parts)}"] * bool(parts)


def _generators_at_load_buses(case: Case, buses: dict[int, Record]) -> list[str]:
    status = 14 if case.version < 35 else 15
    running = [one for one in case.sections.get("generator", ()) if one.number(status, 1)]
    stray = [one for one in running if buses[int(one.number(0))].number(3, _LOAD_BUS) == _LOAD_BUS]
    note = (
        f"bus {some(dict.fromkeys(one.text(0) for one in stray), 5)} has type 1, which is for buses without "
        "generation, and a generator in service. That feeds its fixed P and Q "
        f"({sum(one.number(2) for one in stray):g} MW in all) and holds no voltage; give the bus type 2, or the "
        "generator status 0"
    )
    return [note] * bool(stray)


def _line_commutated_links(case: Case) -> list[str]:
    links = [link.text(0) for link in case.sections.get("two-terminal DC", [])[::3] if link.number(1)]
    note = (
        f"the converters of DC line {some(links, 5)} draw the reactive power that pypowsybl estimates from ANMX. Their "
        "taps and commutating reactances are left out, so the voltages near them can differ from PSS/E's"
    )
    return [note] * bool(links)


def _disconnect_isolated(case: Case, buses: dict[int, Record]) -> None:
    isolated = {number for number, record in buses.items() if record.number(3) == _ISOLATED}
    for branch in case.sections.get("branch", ()):
        if isolated & {branch.number(0), branch.number(1)}:
            branch.put(13 if case.version < 35 else 23, 0)
    for first, *_ in _transformers(case):
        if not first.number(2) and isolated & {first.number(0), first.number(1)}:
            first.put(11, 0)


def _power_factor_machines(case: Case) -> None:
    """The library passes over WMOD, by which a power factor sets a machine's reactive range or its output."""
    position = 26 if case.version < 35 else 28
    for generator in case.sections.get("generator", ()):
        if (mode := generator.number(position)) in (_RANGE_BY_FACTOR, _OUTPUT_BY_FACTOR):
            if not 0 < abs(factor := generator.number(position + 1, 1.0)) <= 1:
                raise InvalidInput(f"{generator.place}: a power factor lies between -1 and 1, and is not 0")
            mvar = generator.number(2) * math.sqrt(1 - factor**2) / factor
            fields = {3: mvar, 4: mvar, 5: mvar} if mode == _OUTPUT_BY_FACTOR else {4: abs(mvar), 5: -abs(mvar)}
            for field, value in fields.items():
                generator.put(field, value)


def _power_converter_first(case: Case) -> None:
    """The library takes a VSC link's direction from its first converter, even where that one's DCSET is a voltage."""
    records = case.sections.get("VSC DC", [])
    for first in range(1, len(records) - 1, 3):
        if records[first + 1].number(1) == _HOLDS_POWER != records[first].number(1):
            records[first], records[first + 1] = records[first + 1], records[first]


def _free_swing_generators(case: Case, buses: dict[int, Record]) -> None:
    """A swing bus holds its voltage whatever its reactive range. The library's generator would not."""
    for generator in case.sections.get("generator", ()):
        if buses[int(generator.number(0))].number(3) == _SWING:
            generator.put(7, 0)
            if generator.number(4, 9999) <= generator.number(5, -9999):
                generator.put(4, 9999)
                generator.put(5, -9999)


def _tap_changers(case: Case) -> tuple[dict[str, float], list[str]]:
    """The library runs a controller that is switched off, and drops the tap changer of a winding that also shifts the
    phase. Returns the shifts that are taken out for now, by the library's id, and notes."""
    shifts, dropped, mode = {}, [], 6 if case.version < 35 else 15
    for first, _, *windings in _transformers(case):
        for winding in (one for one in windings if abs(one.number(mode)) in (_VOLTAGE, _REACTIVE_FLOW)):
            if winding.number(mode) == _REACTIVE_FLOW or (winding.number(2) and first.number(2)):
                dropped.append(f"{first.text(0)}-{first.text(1)}")
            winding.put(mode + 1, abs(winding.number(mode + 1)))  # CONT's minus tells the side, and finds no bus
            if winding.number(mode) < 0:
                winding.put(mode, _REACTIVE_FLOW)  # it keeps the range of this mode, and runs no controller
            if winding.number(2) and not first.number(2):
                shifts[f"T-{first.text(0)}-{first.text(1)}-{first.text(3)}"] = winding.number(2)
                winding.put(2, 0)
    return shifts, [f"the tap control of transformer {some(dropped, 5)} is left out"] * bool(dropped)


def _restore_shifts(shifts: dict[str, float], network: Any) -> None:
    if shifts:
        changers = pd.DataFrame(index=pd.Index(shifts, name="id"))
        network.create_phase_tap_changers(
            changers.assign(low_tap=0, tap=0, regulation_mode="CURRENT_LIMITER", regulating=False),
            changers.assign(rho=1.0, alpha=[-degree for degree in shifts.values()], r=0.0, x=0.0, g=0.0, b=0.0),
        )


def _restore_ratings(case: Case, network: Any) -> None:
    """MBASE, which the library drops."""
    position = 8 if case.version < 35 else 9
    rated = {f"B{one.text(0)}-G{one.text(1) or 1}": one.number(position) for one in case.sections.get("generator", ())}
    if known := [name for name in network.get_generators().index if rated.get(name, 0) > 0]:
        network.update_generators(id=known, rated_s=[rated[name] for name in known])
