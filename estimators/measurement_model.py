"""The measurement equations z = h(V) + e, for those who write an estimator of their own."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from estimators.arrays import Bools, Complexes, Floats, Ints
from estimators.errors import InvalidInput
from estimators.measurements import Measurements
from estimators.measurements.table import Plan
from estimators.model import rows as code
from estimators.model.binding import Binding, bind
from estimators.model.readings import read
from estimators.network import Network

_OF_VOLTAGE = (code.VOLTAGE, code.VOLTAGE_MAGNITUDE, code.VOLTAGE_ANGLE)
_MAGNITUDES, _ANGLES = (code.VOLTAGE_MAGNITUDE, code.CURRENT_MAGNITUDE), (code.VOLTAGE_ANGLE, code.CURRENT_ANGLE)


class Meters(NamedTuple):
    """Every row that a plan can give on a network. It is the same object for as long as both stay."""

    binding: Binding
    node: Ints
    current: sparse.csr_array  # (rows, nodes): a row's current is this times the nodes' voltages
    names: np.ndarray


class Equations(NamedTuple):
    """The rows of one snapshot, by node."""

    meters: Meters
    rows: Ints  # among the meters'
    quantity: Ints
    direction: Complexes
    references: Ints  # the nodes whose angle is held


class MeasurementModel:
    """One snapshot as real equations in per unit and radians. Voltages are complex, and in the order of the buses.

    Each usable measurement is a row, in the table's order. A phasor is two: along its measured direction, and across
    it. After them come the rows that hold a zero injection, which are `assumed` and have None in `names`.
    """

    def __init__(self, network: Network, measurements: Measurements | pd.DataFrame) -> None:
        if isinstance(measurements, pd.DataFrame):
            measurements = Measurements.from_table(measurements)
        if not isinstance(network, Network) or not isinstance(measurements, Measurements):
            given = f"{type(network).__name__} and {type(measurements).__name__}"
            raise InvalidInput(f"expected a Network and Measurements, got {given}")
        self._network, meters = network, _meters(network, measurements.plan)
        readings = read(meters.binding, measurements, np.zeros(len(meters.node), bool))
        rows = np.flatnonzero(readings.weight > 0)
        order = measurements.plan.index.get_indexer(meters.names[rows])
        rows = rows[np.argsort(np.where(order < 0, len(measurements), order), kind="stable")]
        self.z: Floats = readings.value[rows]
        self.std_dev: Floats = readings.weight[rows] ** -0.5
        self.names: np.ndarray = meters.names[rows]
        self.assumed: Bools = pd.isna(self.names)
        self._node, self._current, quantity = meters.node[rows], meters.current[rows], readings.quantity[rows]
        has_clock = np.isin(quantity, (code.VOLTAGE, code.CURRENT, *_ANGLES)) & ~self.assumed
        references = np.delete(network.island_slack, network.node_island[self._node[has_clock]])
        self._equations = Equations(meters, rows, quantity.astype(np.int64), readings.direction[rows], references)

    @functools.cached_property
    def ybus(self) -> sparse.csr_array:
        """(buses, buses), with the shunts. Of fused busbars, the first holds the entries of all."""
        network = self._network
        by_node = network.node_ends @ network.ends.rows + sparse.diags_array(network.node_shunt)
        return sparse.csr_array(self._from_buses.T @ by_node @ self._from_buses)

    @functools.cached_property
    def free(self) -> Ints:
        """The Jacobian's columns that are unknowns. It leaves out dead buses, all but the first of fused busbars, and
        the slack's angle in each island that has no phasor."""
        buses = self._network.node_bus
        return np.append(np.delete(buses, self._equations.references), len(self._network.bus_index) + buses)

    @property
    def flat_start(self) -> Complexes:
        """The voltages at no load, turned to the measured phasors. NaN where dead."""
        network, (meters, _, quantity, direction, _) = self._network, self._equations
        start, turn = meters.binding.flat_state(), np.zeros(len(network.island_slack), complex)
        seen = np.where(quantity == code.VOLTAGE, self.z * (direction * start[self._node]).conj(), 0)
        np.add.at(turn, network.node_island[self._node], seen)
        return network.at_buses(start * np.exp(1j * np.angle(turn))[network.node_island])

    def h(self, voltage: ArrayLike) -> Floats:
        """What each row would read. An angle is given within half a turn of its `z`."""
        value, quantity = self._values(self._at_nodes(voltage))[0], self._equations.quantity
        angle = self.z + np.angle(value * np.exp(-1j * self.z))
        along = (self._equations.direction * value).real
        return np.select([np.isin(quantity, _MAGNITUDES), np.isin(quantity, _ANGLES)], [abs(value), angle], along)

    def jacobian(self, voltage: ArrayLike) -> sparse.csr_array:
        """(rows, 2 buses): the derivatives of `h` by each bus's angle, and then by each magnitude.

        Each row is dh = Re(d dq), where q is its V, its I, or S = V conj(I). d is its direction, conj(q)/|q| for a
        magnitude, and -j/q for an angle.
        """
        state, quantity = self._at_nodes(voltage), self._equations.quantity
        value, own_voltage, current = self._values(state)
        inverse = np.divide(1, value, out=np.zeros_like(value), where=value != 0)
        kinds = [np.isin(quantity, _MAGNITUDES), np.isin(quantity, _ANGLES)]
        direction = np.select(kinds, [abs(value) * inverse, -1j * inverse], self._equations.direction)
        kinds = [np.isin(quantity, _OF_VOLTAGE), quantity == code.POWER]
        by_voltage = np.select(kinds, [direction, direction * current.conj()], 0)
        by_current = np.select(kinds, [0, (direction * own_voltage).conj()], direction)
        gradient = sparse.diags_array(by_current) @ self._current
        gradient += sparse.csr_array((by_voltage, (np.arange(len(quantity)), self._node)), self._current.shape)
        moves = (1j * state, np.exp(1j * np.angle(state)))
        return sparse.hstack([(gradient @ sparse.diags_array(move)).real @ self._from_buses for move in moves], "csr")

    def moved(self, voltage: ArrayLike, step: ArrayLike) -> Complexes:
        """After a step in the unknowns of `free`. Fused busbars follow their first, and dead buses are NaN."""
        network, state = self._network, self._at_nodes(voltage)
        if np.shape(step) != self.free.shape:
            raise InvalidInput(f"the step has shape {np.shape(step)}, and there are {len(self.free)} free unknowns")
        change = np.zeros(2 * len(network.bus_index))
        change[self.free] = step
        angle, magnitude = change.reshape(2, -1)[:, network.node_bus]
        return network.at_buses((abs(state) + magnitude) * np.exp(1j * (np.angle(state) + angle)))

    def __repr__(self) -> str:
        return f"MeasurementModel({len(self.z)} rows, {len(self.free)} unknowns)"

    @functools.cached_property
    def _from_buses(self) -> sparse.csr_array:
        """(nodes, buses)."""
        return sparse.eye_array(len(self._network.bus_index), format="csr")[self._network.node_bus]

    def _at_nodes(self, voltage: ArrayLike) -> Complexes:
        if np.shape(voltage) != (count := len(self._network.bus_index),):
            raise InvalidInput(
                f"the voltage has shape {np.shape(voltage)}; give one complex value for each of {count} buses"
            )
        return np.asarray(voltage, complex)[self._network.node_bus]

    def _values(self, state: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        """By row: the complex quantity that it reads, its voltage and its current."""
        voltage, current, quantity = state[self._node], self._current @ state, self._equations.quantity
        kinds = [np.isin(quantity, _OF_VOLTAGE), quantity == code.POWER]
        return np.select(kinds, [voltage, voltage * current.conj()], current), voltage, current


def equations_of(model: MeasurementModel) -> Equations:
    return model._equations


@functools.lru_cache(8)
def _meters(network: Network, plan: Plan) -> Meters:
    binding = bind(network, plan)
    terminals, rows = binding.terminals, binding.rows
    entries = (terminals.admittance, terminals.column.astype(np.int64), terminals.entry_start.astype(np.int64))
    current = sparse.csr_array(entries, (len(terminals.node), network.nodes))[rows.terminal]
    current.eliminate_zeros()
    names, metered = np.full(len(rows), None, object), np.diff(rows.gather.indptr) > 0
    names[metered] = plan.index.to_numpy(object)[rows.gather.indices[rows.gather.indptr[:-1][metered]]]
    return Meters(binding, binding.row_node, current, names)
