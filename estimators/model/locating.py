"""Finds the bus of each measurement, and the branch end, attachment or coupler that it reads."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import Ints
from estimators.errors import some
from estimators.measurements.table import Plan
from estimators.network import Network
from estimators.network.model import BRANCH_SIDES
from estimators.network.switching import breaker_ends


class Places(NamedTuple):
    """By measurement, with -1 for none."""

    bus: Ints
    end: Ints
    attachment: Ints
    coupler: Ints


def locate(network: Network, plan: Plan) -> Places:
    if network.phases:
        plan.refuse(plan.phase == "", "the network has three phases, so it needs a phase: a, b or c")
    else:
        plan.refuse(plan.phase != "", "it names a phase, and the network is balanced; build that with three_phase=True")
    places = Places(*np.full((4, len(plan.element)), -1))
    if (at_switch := plan.element_type == "switch").any():
        at_switch &= ~np.isin(plan.element.astype(str), network.branches_of("switch").astype(str))
        _locate_switches(network, plan, at_switch, places)
    (_locate_phases if network.phases else _locate_balanced)(network, plan, ~at_switch, places)
    return places


def _locate_balanced(network: Network, plan: Plan, chosen: np.ndarray, places: Places) -> None:
    bus, end, attachment, _ = places
    for table in pd.unique(plan.element_type[chosen]):
        here = chosen & (plan.element_type == table)
        if table == "bus":
            bus[here] = network.bus_index.get_indexer(plan.element[here])
        elif table in BRANCH_SIDES:
            for side in BRANCH_SIDES[table]:
                found = _find(network.ends.index, plan.element[here], element_type=table, side=side)
                if (found < 0).any():
                    break
                bus[here] = network.ends.bus[found]
                named = (plan.side[here] == side) | (plan.side[here] == np.array(network.bus_index[bus[here]], str))
                end[here] = np.where(named & (end[here] < 0), found, end[here])
            plan.refuse(np.isin(np.arange(len(bus)), np.flatnonzero(here)[found < 0]), f"no such {table}")
            plan.refuse(here & (end < 0), _no_side(table))
            bus[here] = network.ends.bus[end[here]]
        else:
            attachment[here] = found = _find(network.attachments.index, plan.element[here], element_type=table)
            bus[here] = np.where(found >= 0, network.attachments.bus[found], -1)
        plan.refuse(here & (bus < 0), f"no such {table}")


def _locate_phases(network: Network, plan: Plan, chosen: np.ndarray, places: Places) -> None:
    """Labels are compared as text, since OpenDSS calls a bus "632"."""
    whole_buses, ends, attachments = network.whole_bus.astype(str), network.ends, network.attachments
    phase = network.bus_phase
    known = {("bus", label, "", phase[bus]): (bus, -1, -1, -1) for bus, label in enumerate(whole_buses)}
    for number, ((table, element, _), bus) in enumerate(zip(attachments.index, attachments.bus, strict=True)):
        known[table, str(element), "", phase[bus]] = (bus, -1, number, -1)
    for number, ((table, element, side), bus) in enumerate(zip(ends.index, ends.bus, strict=True)):
        for name in (whole_buses[bus], side.partition("/")[0]):
            known.setdefault((table, str(element), name, phase[bus]), (bus, number, -1, -1))
    _look_up(plan, chosen, known, places)


def _locate_switches(network: Network, plan: Plan, chosen: np.ndarray, places: Places) -> None:
    """Those that are no branch. A flow through a line's or transformer's switch is the flow at that branch's end."""
    labels, phase, couplers = network.whole_bus.astype(str), network.bus_phase, network.couplers
    known: dict[tuple[str, ...], tuple[int, ...]] = {}
    for number, (element, *buses) in enumerate(zip(couplers.element, couplers.first, couplers.second, strict=True)):
        for side, bus in zip(BRANCH_SIDES["switch"], buses, strict=True):
            for name in (side, labels[bus]):
                known.setdefault(("switch", str(element), name, phase[bus]), (bus, -1, -1, number))
    for element, ends in breaker_ends(network).items():
        for end, bus in zip(ends, network.ends.bus[ends], strict=True):
            for name in ("from", labels[bus]):
                known["switch", str(element), name, phase[bus]] = (bus, end, -1, -1)
    _look_up(plan, chosen, known, places)


def _look_up(plan: Plan, chosen: np.ndarray, known: dict, places: Places) -> None:
    """`known` has the four places by element type, element, side and phase."""
    sides = np.where(np.isin(plan.element_type, list(BRANCH_SIDES)), plan.side, "")
    keys = list(zip(plan.element_type, map(str, plan.element), sides, plan.phase, strict=True))
    if (lost := chosen & [key not in known for key in keys]).any():
        table = keys[lost.argmax()][0]
        for length, problem in ((2, f"no such {table}"), (3, _no_side(table)), (4, f"the {table} lacks that phase")):
            starts = {key[:length] for key in known}
            plan.refuse(chosen & [key[0] == table and key[:length] not in starts for key in keys], problem)
    found = np.array([known[keys[position]] for position in np.flatnonzero(chosen)], np.int64).reshape(-1, 4)
    for column, values in zip(places, found.T, strict=True):
        column[chosen] = values


def _no_side(table: str) -> str:
    sides = f"side must be {some(BRANCH_SIDES.get(table, ()))} or the index of that side's bus"
    return sides + "; the switch of a line or transformer has only the first" * (table == "switch")


def _find(index: pd.MultiIndex, elements: Ints, **labels: str) -> Ints:
    among = np.flatnonzero(np.all([index.get_level_values(level) == label for level, label in labels.items()], axis=0))
    return np.append(among, -1)[index.get_level_values("element")[among].get_indexer(elements)]
