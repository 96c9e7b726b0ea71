"""An estimate as an operating point: its currents, and the grid that it is a power flow of."""

import numpy as np

from estimators.arrays import Complexes, Floats, Ints
from estimators.errors import InvalidInput, Unobservable
from estimators.network import Network
from estimators.results import grid_tables
from estimators.results.workings import Workings


def whole_network(workings: Workings) -> Network:
    """With its taps where they were estimated. Raises unless the estimate is one AC state of all of it."""
    network, coverage = workings.network, workings.solution.coverage
    if not workings.snapshot.problem.has_reactive_power:
        raise InvalidInput("an AC power-flow case needs voltage magnitudes, and the dc method estimates none")
    if not coverage.complete:
        advice = 'A power-flow case needs the whole grid; estimate with on_unobservable="restore".'
        raise Unobservable(network.buses_of(coverage.outside), [], advice)
    if workings.snapshot.problem.binding.taps:
        for (table, element), position in grid_tables.taps(workings.snapshot, workings.residuals).tap_pos.items():
            network = network.altered(table, element, {"tap_pos": position})
    return network


def end_currents_at(workings: Workings, by_node: Complexes) -> Complexes:
    """In pu, with the estimate's taps and by its method's equations."""
    return workings.snapshot.problem.end_currents(np.append(by_node, workings.solution.state[len(by_node) :]))


def current_sigmas(workings: Workings, ends: Ints) -> Floats:
    """The standard deviation, in pu, of the size of the current at a few branch ends: sqrt(g' G^-1 g), with G the gain
    and g the size's slope. An estimated tap counts as known."""
    network, state = workings.network, workings.solution.state
    sigmas, slope = np.zeros(len(ends)), np.zeros(len(state), complex)
    for number, row in enumerate(network.ends.rows[ends].toarray()):
        slope[: len(row)] = row.conj() * np.exp(1j * np.angle(row @ state[: len(row)]))
        sigmas[number] = abs(np.vdot(slope, workings.residuals.factor.solve(slope)).real) ** 0.5
    return sigmas
