"""A wrong status: of a branch, a breaker, a bus coupler or disconnector, a shunt, a load or a generator."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.causes import branches
from estimators.causes.hypothesis import NO_MEASUREMENTS, SURE_TO_TRY, Clues, Hypothesis, Remodel
from estimators.causes.instruments import in_use
from estimators.causes.parameters import shunts_that_show
from estimators.causes.trial import Trial
from estimators.model import rows as code
from estimators.network import Network
from estimators.network.model import breaker_column
from estimators.network.switching import Switchable, Switchyard
from estimators.prepared_snapshot import PreparedSnapshot

_DEAD_BELOW_PU, _LIVE_ABOVE_PU = 0.2, 0.5
_MOST_SUPPLY_SWITCHES = 12  # each costs a new model
_PARTS = (1, 1j)
_FLOW_TYPES = ("p", "q", "s", "i", "i_phasor")


@dataclass(frozen=True, eq=False)
class WrongStatus(Hypothesis):
    switchable: Switchable
    gain: float

    cause, unit, of_model = "wrong_status", "closed", True

    def screened(self, trial: Trial) -> tuple[float, float]:
        return self.gain, 0.0

    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        table, element, closed = self.switchable
        return remodel(snapshot, table, element, {breaker_column(table): not closed})

    def reported(self, size: float, trial: Trial) -> float:
        return float(not self.switchable.closed)


def hypotheses(trial: Trial, clues: Clues) -> Iterator[WrongStatus]:
    found: dict[str, WrongStatus] = {}
    for source in (_branches, _couplers, _attachments, _supply):
        for one in source(trial, clues):
            known = found.setdefault(one.element, one)
            found[one.element] = replace(known, gain=max(known.gain, one.gain))
    twins = {twin for one in found.values() for twin in one.twins}
    return (one for one in found.values() if one.element not in twins)


def _status(switchable: Switchable, buses: Ints, gain: float) -> WrongStatus:
    return WrongStatus(switchable.name, "", NO_MEASUREMENTS, buses, switchable, gain)


def _flow_read(trial: Trial, meters: np.ndarray) -> float:
    """The sum of the squared sigmas by which these flow meters deny that their way is open."""
    meters = np.setdiff1d(np.flatnonzero(meters), trial.snapshot.aside)
    flows = meters[[kind in _FLOW_TYPES for kind in trial.binding.plan.measurement_type[meters]]]
    return float(np.sum(trial.sigmas_from_zero(flows) ** 2))


def _any_flow(network: Network, buses: Ints, effect: Callable[[np.ndarray], Floats]) -> Floats:
    """The directions that span any current from each phase's first bus to its others."""
    turn, each = np.exp(1j * network.at_buses(network.node_angle, 0.0)[buses]), np.eye(len(buses))
    phase = network.bus_phase[buses]
    first = (phase[:, None] == phase).argmax(axis=1)
    ways = (each[first] - each)[first != np.arange(len(buses))]
    return np.array([effect(part * turn * way) for way in ways for part in _PARTS])


def _branches(trial: Trial, clues: Clues) -> Iterator[WrongStatus]:
    network, yard, metered_end = trial.network, Switchyard.of(trial.network), trial.binding.channels.at.end
    for table, index, ends in branches.at_buses(network, clues.buses):
        buses, whole = network.ends.bus[ends], yard.branches[table, index]
        if not len(directions := _any_flow(network, buses, partial(trial.with_currents, ends))):
            continue
        closed = ends[network.ends.edge[ends] >= 0]
        if table == "line" and len(closed):  # its charging current matters where it carries little else
            directions = np.vstack([directions, trial.with_currents(closed, trial.end_currents[closed])])
        gain, read = trial.fit(directions)[1], _flow_read(trial, np.isin(metered_end, ends))
        yield _status(whole, buses, gain - read if whole.closed else gain + read)
        for breaker in dict.fromkeys(one for end in ends.tolist() for one in yard.breakers[end] if whole.closed):
            its_ends = [end for end in ends.tolist() if breaker in yard.breakers[end]]
            read = _flow_read(trial, np.isin(metered_end, its_ends))
            yield _status(breaker, buses, gain - read if breaker.closed else gain + read)


def _couplers(trial: Trial, clues: Clues) -> Iterator[WrongStatus]:
    network, yard, couplers = trial.network, Switchyard.of(trial.network), trial.network.couplers
    poles: dict[Switchable, list[int]] = defaultdict(list)
    for pole in np.flatnonzero(np.isin(couplers.first, clues.buses)).tolist():
        poles[yard.couplers[pole]].append(pole)
    if not poles:
        return
    # Switches in series cut off the same branches, elements and meters, whatever empty buses lie between them.
    matters = np.isin(np.arange(len(network.bus_node)), [*network.ends.bus, *network.attachments.bus])
    matters[trial.binding.channels.bus[trial.binding.channels.at.coupler < 0]] = True
    in_series: dict[frozenset[int], dict[Switchable, frozenset[int]]] = defaultdict(dict)
    for coupler, its_poles in poles.items():
        buses = np.append(couplers.first[its_poles], couplers.second[its_poles])
        if coupler.closed:
            if cut_off := frozenset().union(*(_cut_off(trial, pole, matters) for pole in its_poles)):
                in_series[frozenset(bus for bus in cut_off if matters[bus])][coupler] = cut_off
        elif network.bus_node[buses[0]] != network.bus_node[buses[-1]]:
            gain = trial.fit(_any_flow(network, buses, partial(trial.with_drawn, buses)))[1]
            yield _status(
                coupler, buses, gain + _flow_read(trial, np.isin(trial.binding.channels.at.coupler, its_poles))
            )
    for cut_off, group in in_series.items():
        read = _flow_read(trial, np.isin(trial.binding.channels.at.coupler, [poles[one] for one in group]))
        gain = trial.fit(_split(trial, np.array(sorted(cut_off))))[1] - read
        (first, *twins), sides = group, list(group.values())
        between = frozenset.union(*sides) - frozenset.intersection(*sides)
        status = _status(first, np.append(couplers.first[poles[first]], couplers.second[poles[first]]), gain)
        yield replace(status, twins=tuple(one.name for one in twins), between=tuple(between))


def _cut_off(trial: Trial, pole: int, matters: np.ndarray) -> frozenset[int]:
    """The buses on one side of a closed coupler: that without the first bus of their node that matters. None if it lies
    in a loop, or nothing that matters lies behind it."""
    network, yard = trial.network, Switchyard.of(trial.network)
    if not network.couplers.closed[pole]:
        return frozenset()
    node, sides = network.bus_node[network.couplers.first[pole]], {}
    for start in (int(network.couplers.first[pole]), int(network.couplers.second[pole])):
        reached = [start]
        for bus in reached:
            for far, (way, *others) in yard.links[bus]:
                is_coupler = not others and (way.table, way.element) not in yard.branches
                if is_coupler and way.closed and way != yard.couplers[pole] and far not in reached:
                    reached += [far] * bool(network.bus_node[far] == node)
        sides[min((bus for bus in reached if matters[bus]), default=-1)] = frozenset(reached)
    return sides[max(sides)] if len(sides) == 2 and min(sides) >= 0 else frozenset()


def _split(trial: Trial, buses: Ints) -> Floats:
    """The directions that span any voltage of some buses apart from their node's, and the loss of their shunts."""
    network, binding, at = trial.network, trial.binding, trial.residuals.point.at
    of_voltage = np.isin(binding.rows.quantity, (code.VOLTAGE, code.VOLTAGE_MAGNITUDE, code.VOLTAGE_ANGLE))
    directions = []
    for node in np.unique(network.bus_node[buses]).tolist():
        section = buses[network.bus_node[buses] == node]
        on_it = network.end_branch[np.isin(network.ends.bus, section)]
        ends = np.concatenate([NO_MEASUREMENTS, *(network.branch_ends[branch] for branch in dict.fromkeys(on_it))])
        slopes = network.ends.rows[ends][:, [node]].toarray()[:, 0]
        reads_it = binding.rows.fed_by(np.flatnonzero(np.isin(binding.channels.bus, section))) & of_voltage
        for part in _PARTS:
            directions.append(trial.with_currents(ends, slopes * part) + (at.by_voltage * part).real * reads_it)
        if shunt := network.bus_shunt[section].sum():
            directions.append(trial.with_drawn(section[:1], shunt * trial.voltage[section[:1]]))
    return np.nan_to_num(directions)


def _attachments(trial: Trial, clues: Clues) -> Iterator[WrongStatus]:
    """A shunt either way. Any other element only if it is reported out: one that draws nothing fits the model too."""
    network, attachments = trial.network, trial.network.attachments
    near = np.isin(attachments.bus, clues.buses) & (network.bus_node[attachments.bus] >= 0)
    metered = np.isin(np.arange(len(near)), trial.binding.channels.at.attachment)
    phases: dict[tuple, list[int]] = defaultdict(list)
    for attachment in np.union1d(
        np.flatnonzero(near & (~attachments.in_service | metered)), shunts_that_show(trial, clues.buses)
    ).tolist():
        phases[attachments.index[attachment][:2]].append(attachment)
    for (table, element), members in phases.items():
        closed, buses = bool(attachments.in_service[members].any()), attachments.bus[members]
        if (table == "shunt" or not closed) and element in network.source.get(table, {"in_service": ()})["in_service"]:
            directions = [trial.with_drawn(buses, part * each) for each in np.eye(len(buses)) for part in _PARTS]
            read = _flow_read(trial, np.isin(trial.binding.channels.at.attachment, members))
            gain = trial.fit(np.array(directions))[1] + (-read if closed else read)
            yield _status(Switchable(table, element, closed), buses, gain)


def _supply(trial: Trial, clues: Clues) -> Iterator[WrongStatus]:
    """A bus that is dead where the model has it live, or the reverse, is beyond any linear test."""
    given, network, yard = trial.snapshot.measurements, trial.network, Switchyard.of(trial.network)
    bus, size = trial.binding.channels.bus, abs(given.values)
    voltmeters = np.isin(given.plan.measurement_type, ("v", "v_phasor")) & in_use(trial)
    reads_live = set(bus[voltmeters & (size > _LIVE_ABOVE_PU)].tolist())
    found: dict[Switchable, Ints] = {}
    for start in np.unique(bus[voltmeters & (size < _DEAD_BELOW_PU)]).tolist():
        path = []
        for link in yard.supply_path(start) if start not in reads_live else ():
            path.append(link)
            if link.far in reads_live:
                break
        reads_dead = np.isin([link.far for link in path], bus[voltmeters & (size < _DEAD_BELOW_PU)])
        for link in path if not reads_dead.any() else ():  # else a bus nearer to the source has the better view
            found |= dict.fromkeys(link.switchables, np.array([start, link.far]))

    reached = np.unique(bus[trial.loud][network.bus_node[bus[trial.loud]] < 0]).tolist()
    for near in reached:
        for far, switchables in yard.links[near]:
            is_open = [one for one in switchables if not one.closed]
            if len(is_open) == 1 and network.bus_node[far] >= 0:
                found[is_open[0]] = np.array([near, far])
            elif not is_open and network.bus_node[far] < 0 and far not in reached:
                reached.append(far)
    return (_status(one, buses, SURE_TO_TRY) for one, buses in list(found.items())[:_MOST_SUPPLY_SWITCHES])
