"""The one result type of every method."""

import warnings
from functools import cached_property

import numpy as np
import pandas as pd

from estimators.arrays import Complexes, Ints
from estimators.bad_data.findings import Diagnosis, Findings
from estimators.bad_data.residuals import Detection, Residuals
from estimators.causes.hypothesis import NO_MEASUREMENTS
from estimators.measurements import Measurements
from estimators.model.rows import ZERO_INJECTION
from estimators.model.tableau import Tableau, condition_number
from estimators.results import grid_tables, measurement_table, notes
from estimators.results.diagnoses import Identification, all_diagnoses, diagnosis_table
from estimators.snapshot import Snapshot


class Estimate:
    """The state found from one snapshot. Everything but `voltage` is worked out on first use."""

    def __init__(self, snapshot: Snapshot, findings: Findings, given: Measurements) -> None:
        """The snapshot's values and network are the `given` ones after any diagnosed fault was undone."""
        self._snapshot, self._findings, self._given = snapshot, findings, given
        self._solution, self._network = findings.solution, snapshot.problem.binding.network

    @cached_property
    def voltage(self) -> Complexes:
        """Per unit, in the order of `net.bus`, or with phases in that of `buses`; NaN where a bus is dead or
        unobservable."""
        voltage = self._solution.state
        if len(dark := self._solution.coverage.dark):
            voltage = voltage.copy()
            voltage[dark] = np.nan
        return self._network.at_buses(voltage, complex(np.nan, np.nan))

    @property
    def iterations(self) -> int:
        return self._solution.iterations

    @cached_property
    def detection(self) -> Detection:
        """The figures behind `consistent`."""
        return self._residuals.detection(self._snapshot.false_alarm_rate)

    @property
    def consistent(self) -> bool:
        """Did the measurements that remain in use pass the detection test?"""
        self._warn_once()
        return self.detection.passed

    @cached_property
    def buses(self) -> pd.DataFrame:
        """Indexed like `net.bus`: voltage, injection, standard deviations, and how the bus is observed."""
        return grid_tables.buses(self._snapshot, self._residuals, self.voltage, self._voltage_columns)

    @cached_property
    def flows(self) -> pd.DataFrame:
        """Power and current from the bus into each branch end, indexed by element_type, element and side."""
        return grid_tables.flows(self._snapshot, self._solution)

    @cached_property
    def unbalance(self) -> pd.DataFrame:
        """By three-phase bus: the positive sequence, and the negative and zero sequence as shares of it."""
        return grid_tables.unbalance(self._network, self.voltage)

    @cached_property
    def taps(self) -> pd.DataFrame:
        """The estimated tap changers, indexed by element_type and element."""
        return grid_tables.taps(self._snapshot, self._residuals)

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """Indexed like the measurements: status (used, bad, rejected), reason, fitted value and residuals."""
        self._warn_once()
        return measurement_table.measurements(self._given, self._snapshot, self._findings, self._residuals)

    @cached_property
    def zero_injections(self) -> pd.DataFrame:
        """The buses taken to inject nothing, and how well that fits."""
        return measurement_table.zero_injections(self._snapshot, self._findings, self._residuals)

    @cached_property
    def diagnoses(self) -> pd.DataFrame:
        """Each fault that was found: cause, element, device, size and unit, and the measurements that it spoils."""
        return diagnosis_table(self._diagnoses, self._given.plan.index)

    @cached_property
    def identification(self) -> Identification:
        """How the search for bad data went."""
        findings = self._findings
        suspects = self._given.plan.index[self._suspect_positions].tolist()
        return Identification(findings.re_estimations, suspects, findings.cosines, findings.cross_check)

    @cached_property
    def notes(self) -> list[str]:
        """Likely causes of an inconsistency that lie in the input's conventions rather than in a meter."""
        if self.detection.passed and not self._findings.bad:
            return []
        return notes.explain(self._snapshot, self._findings, self._residuals)

    def condition_number(self) -> float:
        """An estimate, in the 1-norm, for the matrix that the method stands on: the gain, or Hachtel's tableau."""
        solution, problem = self._solution, self._snapshot.problem
        point = problem.point(solution.readings, solution.coverage, solution.state)
        tableau = Tableau(point, problem.binding.rows.origin == ZERO_INJECTION, solution.prior)
        return condition_number(tableau.matrix if self._snapshot.method.exact_constraints else tableau.gain())

    @cached_property
    def _residuals(self) -> Residuals:
        return self._findings.residuals or Residuals(self._snapshot.problem, self._solution)

    @cached_property
    def _diagnoses(self) -> list[Diagnosis]:
        return all_diagnoses(self._snapshot, self._findings, self._residuals)

    @cached_property
    def _corrected_positions(self) -> Ints:
        return np.unique(np.concatenate([NO_MEASUREMENTS, *(cause.measurements for cause in self._findings.causes)]))

    @cached_property
    def _bad_positions(self) -> Ints:
        if not (self._findings.bad or self._findings.causes):
            return NO_MEASUREMENTS
        return np.union1d(
            self._snapshot.problem.binding.rows.sources(list(self._findings.bad)), self._corrected_positions
        )

    @property
    def _suspect_positions(self) -> Ints:
        return np.union1d(
            self._snapshot.problem.binding.rows.sources(list(self._findings.suspects)), self._bad_positions
        )

    @property
    def _used_count(self) -> int:
        rows, in_use = self._snapshot.problem.binding.rows, self._solution.readings.weight > 0
        if not self._findings.causes:
            return int(rows.meters @ in_use)
        return len(np.setdiff1d(rows.gather[np.flatnonzero(in_use)].indices, self._corrected_positions))

    @cached_property
    def _voltage_columns(self) -> dict[str, np.ndarray]:
        return grid_tables.voltage_columns(self._snapshot, self._residuals, self.voltage)

    def _warn_once(self) -> None:
        if "notes" not in self.__dict__:
            for note in self.notes:
                warnings.warn(note, stacklevel=3)

    def __repr__(self) -> str:
        verdict = "consistent" if self.detection.passed else "inconsistent"
        head = (
            f"Estimate({len(self.voltage)} buses, {self.iterations} iterations, {verdict}, "
            f"{len(self._bad_positions)} bad)"
        )
        return "\n".join([head, *self.notes])
