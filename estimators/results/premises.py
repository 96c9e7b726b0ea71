"""Doubts about what the grid model takes for granted. They can stand although every residual is small."""

import numpy as np

from estimators.arrays import Ints
from estimators.errors import some
from estimators.methods.ammeters import SAME_SHARE
from estimators.methods.method import Solution
from estimators.model.channels import BUS_IS_DEAD
from estimators.model.rows import CURRENT_MAGNITUDE, ZERO_INJECTION
from estimators.prepared_snapshot import PreparedSnapshot

# A voltmeter must read this much, by a margin of its own sigmas. Induced and residual voltages stay below it.
_LIVE_PU, _MARGIN_SIGMAS = 0.5, 3.0


def doubts(snapshot: PreparedSnapshot, solution: Solution) -> list[str]:
    return [*_live_voltage_on_dead_bus(snapshot), *_no_loads(snapshot, solution), *_open_directions(snapshot, solution)]


def live_voltmeters(snapshot: PreparedSnapshot) -> Ints:
    """Those that read a live voltage at a bus that the model has dead."""
    channels, given = snapshot.problem.binding.channels, snapshot.measurements
    if not len(rejected := np.flatnonzero(channels.leader < 0)):
        return rejected
    dead = rejected[channels.reason[rejected] == BUS_IS_DEAD]
    voltmeters = dead[np.isin(given.plan.measurement_type[dead], ("v", "v_phasor"))]
    return voltmeters[abs(given.values[voltmeters]) - _MARGIN_SIGMAS * given.std_dev[voltmeters] > _LIVE_PU]


def _open_directions(snapshot: PreparedSnapshot, solution: Solution) -> list[str]:
    if not solution.rivals:
        return []
    problem, rows = snapshot.problem, snapshot.problem.binding.rows
    ammeters = np.flatnonzero((solution.readings.quantity == CURRENT_MAGNITUDE) & (solution.readings.weight > 0))
    present, *others = (
        problem.terminal_currents(problem.point(solution.readings, solution.coverage, state))[rows.terminal[ammeters]]
        for state in (solution.state, *solution.rivals)
    )
    turned = ammeters[abs(np.array(others) - present).max(axis=0) > SAME_SHARE * solution.readings.value[ammeters]]
    return [
        f"The direction of the flow at measurement {some(snapshot.measurements.plan.index[rows.sources(turned)])} is "
        "open: the current's magnitude fits another one about as well. The buses' standard deviations cover both. "
        "Measure P and Q there, or narrow the sigmas of the injections beyond it."
    ]


def _live_voltage_on_dead_bus(snapshot: PreparedSnapshot) -> list[str]:
    binding = snapshot.problem.binding
    channels, plan = binding.channels, binding.plan
    if not len(live := live_voltmeters(snapshot)):
        return []
    return [
        f"Bus {some(binding.network.bus_index[np.unique(channels.bus[live])])} is dead in the model, but measurement "
        f"{some(plan.index[live])} reads a live voltage there. Check the switches' status and the age of the value. "
        "If a generator feeds that island, make it a slack."
    ]


def _no_loads(snapshot: PreparedSnapshot, solution: Solution) -> list[str]:
    """Nets made only for estimation often leave their loads out, and the zero injections then erase every flow."""
    binding = snapshot.problem.binding
    network = binding.network
    if binding.plan.zero_injection is not None or np.count_nonzero(network.attachments.injects) > 1:
        return []
    assumed = (binding.rows.origin == ZERO_INJECTION) & (solution.readings.weight > 0)
    if not assumed.any():
        return []
    buses = some(network.bus_index[network.node_bus[np.unique(binding.row_node[assumed])]])
    return [
        f"The grid has one source and no load, so bus {buses} was taken to inject nothing. "
        "If its loads were left out, pass zero_injection=None or list the buses that inject nothing."
    ]
