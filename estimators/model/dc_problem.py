"""The DC model: magnitudes of 1 pu, no losses, and P = (theta_from - theta_to - shift) / x in each branch."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from estimators.arrays import Complexes, Floats, Ints
from estimators.model import kernels
from estimators.model.coverage import Coverage
from estimators.model.problem import Point, Problem
from estimators.model.rows import CURRENT, POWER, Readings


@dataclass(frozen=True, eq=False)
class DcProblem(Problem):
    """Of a lossless network. The state stays complex, so that the tests and tables of the AC model serve unchanged."""

    has_reactive_power: ClassVar[bool] = False

    def point(self, readings: Readings, coverage: Coverage, state: Complexes, opening: bool = False) -> Point:
        """A terminal's "current" is its P here, and dP = sum b d(theta) = Re(sum -j b dx / x)."""
        terminals = self.binding.terminals
        at = kernels.linearise(terminals, readings, state)
        flows = np.flatnonzero((readings.quantity == POWER) | (readings.quantity == CURRENT))
        at.residual[flows] = readings.value[flows] - self._terminal_power(state)[self.binding.rows.terminal[flows]]
        at.by_voltage[flows], at.by_current[flows] = 0.0, 1.0
        terminals = terminals._replace(admittance=-1j * self._slopes / state[terminals.column])
        return Point(state, terminals, at, readings.weight, coverage, coverage.synchronised)

    def terminal_currents(self, point: Point) -> Complexes:
        return self._terminal_power(point.state) / point.state[self.binding.terminals.node].conj()

    def end_currents(self, state: Complexes) -> Complexes:
        network = self.binding.network
        return self._end_power(state) / network.at_buses(state, 1.0)[network.ends.bus].conj()

    @cached_property
    def _paths(self) -> tuple[Ints, Ints, Ints, Floats, Complexes]:
        """From each branch end to each far node: the end, both nodes, the susceptance, and the shift as a turn."""
        network = self.binding.network
        entries = network.ends.rows.tocoo()
        near = network.bus_node[network.ends.bus[entries.row]]
        end, near, far, admittance = (
            part[near != entries.col] for part in (entries.row, near, entries.col, entries.data)
        )
        # The admittance is j b exp(j shift). A negative b looks like half a turn, which the no-load angles rule out.
        no_load = np.exp(1j * (network.node_angle[near] - network.node_angle[far]))
        susceptance = np.copysign(abs(admittance), (-1j * admittance * no_load.conj()).real)
        return end, near, far, susceptance, np.exp(1j * np.angle(-1j * admittance * susceptance))

    @cached_property
    def _entry_terminal(self) -> Ints:
        terminals = self.binding.terminals
        return np.repeat(np.arange(len(terminals.node)), np.diff(terminals.entry_start))

    @cached_property
    def _slopes(self) -> Floats:
        """dP / d(theta) for each of the terminals' entries."""
        end, near, far, susceptance, _ = self._paths
        places = (np.tile(end, 2), np.append(near, far))
        by_end = sparse.csr_array((np.append(susceptance, -susceptance), places), self.binding.network.ends.rows.shape)
        return (self.binding.terminal_ends @ by_end)[self._entry_terminal, self.binding.terminals.column]

    @cached_property
    def _conductance(self) -> Floats:
        """Of the shunts that each terminal includes."""
        terminals = self.binding.terminals
        return terminals.admittance[terminals.column == terminals.node[self._entry_terminal]].real

    def _end_power(self, state: Complexes) -> Floats:
        end, near, far, susceptance, turn = self._paths
        across = np.angle(state[near] * (state[far] * turn).conj())
        return np.bincount(end, susceptance * across, len(self.binding.network.ends.bus)).astype(float)

    def _terminal_power(self, state: Complexes) -> Floats:
        return self.binding.terminal_ends @ self._end_power(state) + self._conductance
