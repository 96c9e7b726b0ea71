"""Faults of a branch's model: its impedance, or its tap. Either adds a flow that the model lacks."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import sparse

from estimators.arrays import Floats, Ints
from estimators.causes.hypothesis import NO_MEASUREMENTS, Clues, Hypothesis, Remodel, SizedHypothesis
from estimators.causes.trial import Trial
from estimators.errors import InvalidInput
from estimators.network import Network
from estimators.network.model import Label
from estimators.prepared_snapshot import PreparedSnapshot

# An impedance is seldom off by more than the first of these factors, as a logarithm, and not by more than the second.
_USUAL_IMPEDANCE_ERROR, _MOST_IMPEDANCE_ERROR = 0.5, np.log(3.2)
_IMPEDANCE_SURPRISE = 2.0
# A branch that carries less than this share of its modelled current is open, and no impedance is tried for it.
_OPEN_BELOW_SHARE = 0.1
_WHOLE_STEPS_SURPRISE, _PART_STEPS_SURPRISE = 3.0, 4.0
_MOST_TAP_PERCENT, _MOST_TAP_DEGREE = 20.0, 40.0  # of a move, where the grid gives no range
_ONE_STEP = WeakKeyDictionary[Network, sparse.csr_array | None]()


@dataclass(frozen=True, eq=False)
class OnBranch:
    table: str
    index: Label

    def ends(self, network: Network) -> Ints:
        return network.branch_ends[self.table, self.index]


@dataclass(frozen=True, eq=False)
class ParameterError(OnBranch, SizedHypothesis):
    """Its size is the logarithm of the model's series impedance over the true one."""

    cause, unit, of_model = "parameter_error", "percent", True

    def direction(self, trial: Trial) -> Floats:
        ends = self.ends(trial.network)
        current = trial.end_currents[ends]
        series = (current - np.roll(current, len(current) // 2)) / 2 if self.table == "line" else current
        return trial.with_currents(ends, series)

    def grown(self, size: float, amount: float) -> float:
        """The true current is 1 + amount times the modelled one. A first guess may overshoot, and is cut short."""
        if abs(1 + amount) < _OPEN_BELOW_SHARE:
            return np.nan
        grown = size + np.log(max(1 + amount, _OPEN_BELOW_SHARE))
        if abs(size) == _MOST_IMPEDANCE_ERROR and grown / size > 1:
            return np.nan
        return float(np.clip(grown, -_MOST_IMPEDANCE_ERROR, _MOST_IMPEDANCE_ERROR))

    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        network = snapshot.problem.binding.network
        table, columns = network.source[self.table], network.impedance_columns[self.table]
        cells = {name: table.at[self.index, name] * np.exp(-size) for name in columns}
        return remodel(snapshot, self.table, self.index, cells)

    def surprise(self, size: float) -> float:
        return _IMPEDANCE_SURPRISE + (size / _USUAL_IMPEDANCE_ERROR) ** 2

    def reported(self, size: float, trial: Trial) -> float:
        return float(100 * np.expm1(size))


@dataclass(frozen=True, eq=False)
class WrongTap(OnBranch, SizedHypothesis):
    """Its size is the true position less the reported one."""

    per_step: sparse.csr_array  # (its ends, nodes): the change of their admittance rows
    reach: tuple[float, float]
    whole_steps: bool

    cause, unit, of_model = "wrong_tap", "steps", True

    @property
    def free_sizes(self) -> int:
        return int(not self.whole_steps)

    def direction(self, trial: Trial) -> Floats:
        voltage = trial.residuals.solution.state[: trial.network.nodes]
        return trial.with_currents(self.ends(trial.network), self.per_step @ voltage)

    def grown(self, size: float, amount: float) -> float:
        grown = float(round(size + amount)) if self.whole_steps else size + amount
        within = float(np.clip(grown, *self.reach))
        return np.nan if within == 0 or (within == size != grown) else within

    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        reported = snapshot.problem.binding.network.source[self.table].at[self.index, "tap_pos"]
        return remodel(snapshot, self.table, self.index, {"tap_pos": float(reported) + size})

    def surprise(self, size: float) -> float:
        return _WHOLE_STEPS_SURPRISE if self.whole_steps else _PART_STEPS_SURPRISE

    def reported(self, size: float, trial: Trial) -> float:
        return size


def at_buses(network: Network, buses: Ints) -> Iterator[tuple[str, Label, Ints]]:
    """The table, index and ends of each branch that has an end at one of these buses."""
    for table, index in dict.fromkeys(network.end_branch[np.isin(network.ends.bus, buses)].tolist()):
        yield table, index, network.branch_ends[table, index]


def hypotheses(trial: Trial, clues: Clues) -> Iterator[Hypothesis]:
    network, taps = trial.network, trial.binding.taps
    estimated = network.ratios.end[taps.choice.changers] if taps else NO_MEASUREMENTS
    for table, index, ends in at_buses(network, clues.buses):
        about = (f"{table}/{index}", "", NO_MEASUREMENTS, network.ends.bus[ends], table, index)
        closed = network.ends.edge[ends] >= 0
        if table in network.impedance_columns and closed.all():
            yield ParameterError(*about)
        if table.startswith("trafo") and closed.sum() > 1 and not np.isin(ends, estimated).any():
            reach, per_step = _reach(network.source[table].loc[index]), _per_step(network)
            if reach and per_step is not None and (rows := per_step[ends]).count_nonzero():
                yield from (WrongTap(*about, rows, reach, whole_steps) for whole_steps in (True, False))


def _reach(row: pd.Series) -> tuple[float, float] | None:
    """How far a tap changer can lie from its reported position."""
    position, lowest, highest, percent, degree = (
        float(np.nan if pd.isna(value := row.get(name)) else value)
        for name in ("tap_pos", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree")
    )
    if np.isnan(position):
        return None
    most = _MOST_TAP_PERCENT / abs(percent) if abs(percent) > 0 else _MOST_TAP_DEGREE / (abs(degree) or np.nan)
    most = float(np.fmax(np.floor(most), 1))
    if not lowest < highest:
        return -most, most
    return min(lowest - position, 0.0), max(highest - position, 0.0)


def _per_step(network: Network) -> sparse.csr_array | None:
    """The change of every end's admittance row for one step of its tap, whatever kind of tap changer it has."""
    if network not in _ONE_STEP:
        net, way, _ONE_STEP[network] = copy.copy(network.source), np.ones(len(network.ends.bus)), None
        for name in ("trafo", "trafo3w"):
            if len(table := net[name]):
                position = table.tap_pos.astype(float)
                steps = pd.Series(np.where(position >= table.tap_max.astype(float), -1.0, 1.0), table.index)
                net[name] = table.assign(tap_pos=position + steps)
                of_table = (network.end_places.element_type == name).to_numpy()
                way[of_table] = steps[network.end_places.element[of_table]]
        with suppress(InvalidInput):
            _ONE_STEP[network] = sparse.diags_array(way) @ (network.rebuilt(net).ends.rows - network.ends.rows)
    return _ONE_STEP[network]
