"""One wrong figure in the model: a line's resistance, reactance or charging, a phase shift, or a shunt's size.

They are rarer than a wrong length or rating, which scales a whole impedance. But without them each would be taken for
some other fault that happens to look alike.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from estimators.arrays import Complexes, Floats, Ints
from estimators.causes import branches
from estimators.causes.devices import Devices
from estimators.causes.hypothesis import NO_MEASUREMENTS, Clues, Hypothesis, Remodel, SizedHypothesis
from estimators.causes.trial import Trial
from estimators.network import Network
from estimators.network.model import Label
from estimators.network.switching import Switchyard
from estimators.prepared_snapshot import PreparedSnapshot

_SURPRISE = 6.0
_MOST_FACTOR = 5.0  # between the model's figure and the true one
_MOST_SHIFT_DEGREE = 35.0  # a wrong vector group gives 30
_FEW_PMUS = 12  # among more, the one that disagrees with the rest stands out
_MOST_CHARGING = 0.1  # susceptance times impedance, which a line of 300 km reaches


@dataclass(frozen=True, eq=False)
class WrongFigure(SizedHypothesis):
    """Its size is the model's value of one cell less the true one."""

    table: str
    index: Label
    column: str
    true_range: tuple[float, float]
    stated: float
    slope: Callable[[Trial], Floats]  # how the rows change as the cell grows

    cause, of_model = "parameter_error", True

    def direction(self, trial: Trial) -> Floats:
        return -self.slope(trial)

    def grown(self, size: float, amount: float) -> float:
        within = self.stated - float(np.clip(self.stated - size - amount, *self.true_range))
        return np.nan if within == size and amount else within

    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        stated = snapshot.problem.binding.network.source[self.table].at[self.index, self.column]
        return remodel(snapshot, self.table, self.index, {self.column: stated - size})

    def surprise(self, size: float) -> float:
        return _SURPRISE

    def reported(self, size: float, trial: Trial) -> float:
        return size

    @property
    def size_unit(self) -> str:
        return self.column


def hypotheses(trial: Trial, clues: Clues) -> Iterator[Hypothesis]:
    network = trial.network
    if network.phases:
        return

    def wrong(table: str, index: Label, buses: Ints, column: str, slope: Callable, *limits: float) -> WrongFigure:
        stated = float(network.source[table].at[index, column])
        lowest, highest = sorted(limits or (stated / _MOST_FACTOR, stated * _MOST_FACTOR))
        about = (f"{table}/{index}", "", NO_MEASUREMENTS, buses)
        return WrongFigure(*about, table, index, column, (lowest, highest), stated, slope)

    for table, index, ends in branches.at_buses(network, clues.buses):
        buses, closed = network.ends.bus[ends], network.ends.edge[ends] >= 0
        if table == "line" and closed.any():
            pu_per_nf, impedance = _line_units(network, index)
            most = max(_MOST_CHARGING / abs(impedance) / pu_per_nf, network.source.line.c_nf_per_km[index])
            yield wrong(table, index, buses, "c_nf_per_km", partial(_by_charging, index, pu_per_nf), 0.0, most)
        if table == "line" and closed.all():
            for column, part in (("r_ohm_per_km", 1), ("x_ohm_per_km", 1j)):
                yield wrong(table, index, buses, column, partial(_by_series_part, index, part))
    for index in _shifting_transformers(trial, clues):
        if (network.ends.edge[ends := network.branch_ends["trafo", index]] >= 0).all():
            limits = network.source.trafo.shift_degree[index] + np.array([-1, 1]) * _MOST_SHIFT_DEGREE
            yield wrong("trafo", index, network.ends.bus[ends], "shift_degree", partial(_by_shift, index), *limits)
    for number in shunts_that_show(trial, clues.buses).tolist():
        _, index = network.attachments.index[number]
        if network.attachments.admittance[number].imag and network.source.shunt.q_mvar[index]:
            yield wrong("shunt", index, network.attachments.bus[[number]], "q_mvar", partial(_by_shunt, number))


def _shifting_transformers(trial: Trial, clues: Clues) -> list[Label]:
    """Outside a mesh a wrong shift shows only between PMUs, however far off. It lies on the way to one of them."""
    devices, yard = Devices.of(trial.binding), Switchyard.of(trial.network)
    found = [branch[:2] for branch in branches.at_buses(trial.network, clues.buses)]
    if devices.is_pmu[clues.measurements[:1]].any():
        pmus = np.unique(devices.bus[devices.is_pmu])
        for bus in (pmus if len(pmus) <= _FEW_PMUS else devices.bus[clues.measurements[:1]]).tolist():
            found += [link.switchables[0][:2] for link in yard.supply_path(bus)]
    return list(dict.fromkeys(index for table, index in found if table == "trafo"))


def shunts_that_show(trial: Trial, buses: Ints) -> Ints:
    """Where a bus's meter includes the shunts, their size makes no difference."""
    network, attachments = trial.network, trial.network.attachments
    near = np.flatnonzero(np.isin(attachments.bus, buses) & (network.bus_node[attachments.bus] >= 0))
    near = near[[attachments.index[number][0] == "shunt" for number in near]]
    return near[network.passive[network.bus_node[attachments.bus[near]]] | (not trial.binding.plan.include_shunts)]


def _line_units(network: Network, index: Label) -> tuple[float, complex]:
    """The susceptance of 1 nF/km and the series impedance, in per unit."""
    line = network.source.line
    km, parallel, r, x = (line.at[index, name] for name in ("length_km", "parallel", "r_ohm_per_km", "x_ohm_per_km"))
    base_ohm = network.bus_kv[network.ends.bus[network.branch_ends["line", index][0]]] ** 2 / network.base_mva
    return 2e-9 * np.pi * network.source.f_hz * km * parallel * base_ohm, complex(r, x) * km / parallel / base_ohm


def _end_voltages(trial: Trial, ends: Ints) -> Complexes:
    return trial.network.at_buses(trial.residuals.solution.state, 0j)[trial.network.ends.bus[ends]]


def _by_charging(index: Label, pu_per_nf: float, trial: Trial) -> Floats:
    ends = trial.network.branch_ends["line", index]
    ends = ends[trial.network.ends.edge[ends] >= 0]
    return trial.with_currents(ends, 1j * pu_per_nf * _end_voltages(trial, ends) / max(len(ends), 1))


def _by_series_part(index: Label, part: complex, trial: Trial) -> Floats:
    """dI = -I dz / z."""
    line, ends = trial.network.source.line, trial.network.branch_ends["line", index]
    series = (trial.end_currents[ends] - trial.end_currents[ends[::-1]]) / 2
    return trial.with_currents(
        ends, -series * part / complex(line.at[index, "r_ohm_per_km"], line.at[index, "x_ohm_per_km"])
    )


def _by_shift(index: Label, trial: Trial) -> Floats:
    """It turns the admittance from the low side to the high one forwards, and the other backwards."""
    network, ends = trial.network, trial.network.branch_ends["trafo", index]
    across = network.ends.rows[ends, network.bus_node[network.ends.bus[ends[::-1]]]] * _end_voltages(trial, ends[::-1])
    return trial.with_currents(ends, across * np.radians(1) * np.array([1j, -1j]))


def _by_shunt(number: int, trial: Trial) -> Floats:
    network, bus = trial.network, trial.network.attachments.bus[[number]]
    mvar = network.source.shunt.q_mvar[network.attachments.index[number][1]]
    return trial.with_drawn(
        bus, 1j * network.attachments.admittance[number].imag / mvar * np.nan_to_num(trial.voltage[bus])
    )
