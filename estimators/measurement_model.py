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
from estimators.model.variants import variant_for
from estimators.network import Network
from estimators.recent import Recent

_VOLTAGE, _CURRENT, _POWER, _LOCAL_CURRENT = range(4)
_COMPONENT, _MAGNITUDE, _ANGLE = range(3)
# Each kind of row reads one part of one complex quantity. A kind that is missing here raises, and is never misread.
_READS = {
    code.VOLTAGE: (_VOLTAGE, _COMPONENT),
    code.CURRENT: (_CURRENT, _COMPONENT),
    code.POWER: (_POWER, _COMPONENT),
    code.LOCAL_CURRENT: (_LOCAL_CURRENT, _COMPONENT),
    code.VOLTAGE_MAGNITUDE: (_VOLTAGE, _MAGNITUDE),
    code.CURRENT_MAGNITUDE: (_CURRENT, _MAGNITUDE),
    code.VOLTAGE_ANGLE: (_VOLTAGE, _ANGLE),
    code.CURRENT_ANGLE: (_CURRENT, _ANGLE),
    code.POWER_ANGLE: (_POWER, _ANGLE),
}
_KEPT = 8  # plans, and variants of each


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
        self._network, (meters, variants) = network, _prepared(network, measurements.plan)
        if variant := variant_for(measurements, meters.binding):
            meters = variants.get(variant[0], lambda: _meters(network, variant[1]))
        readings = read(meters.binding, measurements, np.zeros(len(meters.node), bool))
        rows = np.flatnonzero(readings.weight > 0)
        order = measurements.plan.index.get_indexer(meters.names[rows])
        rows = rows[np.argsort(np.where(order < 0, len(measurements), order), kind="stable")]
        self.z: Floats = readings.value[rows]
        self.std_dev: Floats = readings.weight[rows] ** -0.5
        self.names: np.ndarray = meters.names[rows]
        self.assumed: Bools = pd.isna(self.names)
        self._node, self._current, quantity = meters.node[rows], meters.current[rows], readings.quantity[rows]
        self._reads, self._part = np.array([_READS[one] for one in quantity.tolist()], np.int64).reshape(-1, 2).T
        has_clock = np.isin(self._reads, (_VOLTAGE, _CURRENT)) & (self._part != _MAGNITUDE) & ~self.assumed
        references = np.delete(network.island_slack, network.node_island[self._node[has_clock]])
        self._equations = Equations(meters, rows, quantity.astype(np.int64), readings.direction[rows], references)

    @functools.cached_property
    def ybus(self) -> sparse.csr_array:
        """(buses, buses), with the shunts. Of fused busbars, the first holds the entries of all."""
        network = self._network
        by_node = network.node_ends @ network.ends.rows + sparse.diags_array(network.node_shunt) @ network.across_shunts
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
        value = self._values(self._at_nodes(voltage))[0]
        angle = self.z + np.angle(value * np.exp(-1j * self.z))
        return np.choose(self._part, [(self._equations.direction * value).real, abs(value), angle])

    def jacobian(self, voltage: ArrayLike) -> sparse.csr_array:
        """(rows, 2 buses): the derivatives of `h` by each bus's angle, and then by each magnitude.

        Each row is dh = Re(d dq), where q is its V, its I, S = V conj(I), or S/|V|. d is its direction, conj(q)/|q| for
        a magnitude, and -j/q for an angle.
        """
        value, own, current = self._values(state := self._at_nodes(voltage))
        inverse = np.divide(1, value, out=np.zeros_like(value), where=value != 0)
        direction = np.choose(self._part, [self._equations.direction, abs(value) * inverse, -1j * inverse])
        of_power, per_size = direction * current.conj(), 1 / np.where(own == 0, 1, abs(own))
        of_local = (of_power - (direction * value).real * own.conj() * per_size) * per_size
        by_voltage = np.choose(self._reads, [direction, 0, of_power, of_local])
        by_current = np.choose(self._reads, [0, direction, (turned := (direction * own).conj()), turned * per_size])
        gradient = sparse.diags_array(by_current) @ self._current
        gradient += sparse.csr_array((by_voltage, (np.arange(len(value)), self._node)), self._current.shape)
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
        voltage, current = state[self._node], self._current @ state
        powers = [size * current.conj() for size in (voltage, np.exp(1j * np.angle(voltage)))]
        return np.choose(self._reads, [voltage, current, *powers]), voltage, current


def equations_of(model: MeasurementModel) -> Equations:
    return model._equations


@functools.lru_cache(_KEPT)
def _prepared(network: Network, plan: Plan) -> tuple[Meters, Recent[Meters]]:
    return _meters(network, plan), Recent(_KEPT)


def _meters(network: Network, plan: Plan) -> Meters:
    binding = bind(network, plan)
    terminals, rows = binding.terminals, binding.rows
    entries = (terminals.admittance, terminals.column.astype(np.int64), terminals.entry_start.astype(np.int64))
    current = sparse.csr_array(entries, (len(terminals.node), network.nodes))[rows.terminal]
    current.eliminate_zeros()
    names, metered = np.full(len(rows), None, object), np.diff(rows.gather.indptr) > 0
    names[metered] = plan.index.to_numpy(object)[rows.gather.indices[rows.gather.indptr[:-1][metered]]]
    return Meters(binding, binding.row_node, current, names)
