"""The bad-data processor, through which every identification method rejects rows and estimates again.

No rejection may cost observability, and none may be a guess among the members of a critical set.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.bad_data.extreme_values import solve_despite_extreme_values
from estimators.bad_data.findings import Findings
from estimators.bad_data.residuals import BLOCK_RANK_TOLERANCE, DECISIVE_LEAD, Residuals
from estimators.methods.method import Solution
from estimators.model import rows as code
from estimators.prepared_snapshot import PreparedSnapshot

CLASSICAL_RESIDUAL_LIMIT = 3.0  # the textbook's limit on a normalised residual, whatever the number of measurements
# Two rows count as members of one critical set if their residuals are correlated more than this, and neither explains
# the data decisively better.
_CRITICAL_SET_CORRELATION = 0.99
_LINEARISATION_ERROR = 0.002  # a lead of this share of a row's statistic is within the error of the linear test
_MOST_SET_CANDIDATES = 24  # each costs several solves, so only the rows with the closest statistics are tried
_MOST_RECOVERABLE_SIGMAS = 200.0  # a larger error bends the estimate too far for one linear correction


class BadDataProcessor:
    """Holds one snapshot's latest estimate, and the rows that were removed, recovered or found ambiguous so far."""

    def __init__(
        self, snapshot: PreparedSnapshot, classical: bool, recover: bool, known: Residuals | None = None
    ) -> None:
        """`known` are the snapshot's residuals, if it has been solved already."""
        self.snapshot, self.classical, self.recover = snapshot, classical, recover
        self.rows = snapshot.problem.binding.rows
        # The meters and zero injections on which nothing has been decided yet.
        self.undecided: Bools = (self.rows.origin == code.METER) | (self.rows.origin == code.ZERO_INJECTION)
        self._given, self._recoveries = snapshot, 0
        self._removed: dict[int, float] = {}
        self._recovered: dict[int, float] = {}
        self._ambiguous: dict[int, list[int]] = {}
        self.findings = (
            Findings(known.solution, known)
            if known
            else Findings(solve_despite_extreme_values(snapshot, self._removed))
        )
        self.findings.re_estimations = len(self._removed)

    @property
    def solution(self) -> Solution:
        return self.findings.solution

    @property
    def residuals(self) -> Residuals:
        if self.findings.residuals is None:
            self.findings.residuals = Residuals(self.snapshot.problem, self.solution)
        return self.findings.residuals

    @property
    def limit(self) -> float:
        """The normalised residual above which a row is suspect."""
        derived = self.residuals.detection(self.snapshot.false_alarm_rate).residual_limit
        return CLASSICAL_RESIDUAL_LIMIT if self.classical else derived

    def ranked(self, above: float, among: Bools | None = None) -> list[int]:
        """The undecided rows whose normalised residual is above a limit, worst first. They count as suspected."""
        if self.residuals.detection(self.snapshot.false_alarm_rate).largest_residual < above:
            return []
        score = self.residuals.score * (self.undecided if among is None else self.undecided & among)
        found = np.flatnonzero(score > above)
        ranking: list[int] = found[np.argsort(-score[found], kind="stable")].tolist()
        self.findings.suspects.update(ranking)
        return ranking

    def reject(
        self, scores: Mapping[int, float], error: Floats | None = None, check_critical_sets: bool = True
    ) -> None:
        """Remove some rows, or recover them by their `error`, and estimate again.

        With `check_critical_sets`, a member of a critical set is marked ambiguous and removed only until `close`, so
        that the errors it hides can be found.
        """
        before, recovering = len(self._removed), []
        for row, score in scores.items():
            set_members = self._rest_of_critical_set(row, scores) if check_critical_sets else []
            self.undecided[self.rows.unit(row)] = False
            if self.snapshot.coverage([*self._removed, *self._recovered, row]).sees_less_than(self.solution.coverage):
                self._ambiguous[row] = [row, *set_members]
                self.undecided[set_members] = False
            elif set_members:
                self._ambiguous[row], self._removed[row] = [row, *set_members], score
            elif error is not None and score < _MOST_RECOVERABLE_SIGMAS and self.rows.origin[row] == code.METER:
                self._recovered[row] = score
                recovering.append(row)
            else:
                self._removed[row] = score
        if recovering and error is not None:
            self.snapshot, self._recoveries = self._with_recovered(recovering, error), self._recoveries + 1
        if recovering or len(self._removed) > before:
            self._estimate_again(self._removed)

    def close(self) -> Findings:
        """Reinstate what fits the final estimate, and return the findings.

        Several errors together can make a good measurement look bad, until they are gone.
        """
        findings, rejected = self.findings, self._removed | self._recovered
        bad = {row: score for row, score in rejected.items() if row not in self._ambiguous}
        if len(rejected) > 1:
            misfit, limit = self._given.misfit(self.solution), self.limit
            bad = {row: score for row, score in bad.items() if np.linalg.norm(misfit[self.rows.unit(row)]) > limit}
        if reinstated := [row for row in rejected if row not in bad]:
            values, restored = self.snapshot.measurements.values.copy(), self.rows.sources(reinstated)
            values[restored] = self._given.measurements.values[restored]
            self.snapshot = replace(self.snapshot, measurements=self.snapshot.measurements.with_values(values))
            self._estimate_again([row for row in self._removed if row in bad])
        recovered = [row for row in self._recovered if row in bad]
        if recovered and self._recoveries > 1 and not self.classical:  # the first were recovered with the last still in
            self.snapshot = self._given
            self._estimate_again(bad)
            every_row = self.snapshot.readings(())[0]
            findings.solution = replace(self.solution, readings=every_row, factored=None)
            error = self.snapshot.problem.point(every_row, self.solution.coverage, self.solution.state).at.residual
            self.snapshot = self._with_recovered(recovered, error)
        if recovered:  # a recovered value is no evidence, so the tests leave it out
            readings, coverage = self._given.readings(bad)
            findings.solution, findings.residuals = (
                replace(self.solution, readings=readings, coverage=coverage, factored=None),
                None,
            )
            findings.values = self.snapshot.measurements.values
        findings.bad, findings.ambiguous = bad, list(self._ambiguous.values())
        findings.suspects.update(bad)
        return findings

    def _estimate_again(self, removed: Mapping[int, float] | list[int]) -> None:
        findings = self.findings
        findings.solution, findings.residuals = self.snapshot.solve(removed, self.solution.state), None
        findings.re_estimations += 1

    def _with_recovered(self, recovering: list[int], error: Floats) -> PreparedSnapshot:
        """Subtract each estimated error from its measurement. The parts of a sum share it by their variances."""
        rows, readings, measurements = self.rows, self.solution.readings, self.snapshot.measurements
        values = measurements.values.copy()
        for row in recovering:
            unit, parts, scale = rows.unit(row), (entries := rows.gather[[row]]).indices, entries.data
            size = error[row] if len(unit) == 1 else error[unit] @ readings.direction[unit].conj()
            if rows.form[row] == code.SECOND and readings.quantity[row] <= code.LOCAL_CURRENT:
                size = np.arctan2(error[row], readings.value[row - 1] - error[row - 1])
            variance = (measurements.std_dev[parts] * scale) ** 2
            values[parts] -= size * variance / variance.sum() / scale
        return replace(self.snapshot, measurements=measurements.with_values(values))

    def _rest_of_critical_set(self, row: int, suspects: Mapping[int, float]) -> list[int]:
        """The rows that would explain the residuals as well as this one: its critical set, or nearly."""
        residuals, unit = self.residuals, self.rows.unit(row)
        gap = abs(residuals.statistic - residuals.statistic[row])
        close = np.flatnonzero(
            (gap < DECISIVE_LEAD + _LINEARISATION_ERROR * residuals.statistic[row]) & (residuals.rank > 0)
        )
        set_members = []
        for other in [one for one in close[np.argsort(gap[close])].tolist() if one not in suspects][
            :_MOST_SET_CANDIDATES
        ]:
            covariance = residuals.covariance_among(unit + self.rows.unit(other))
            first, second = slice(len(unit)), slice(len(unit), None)
            shared = np.linalg.pinv(covariance[first, first], BLOCK_RANK_TOLERANCE) @ covariance[first, second]
            shared = (
                shared @ np.linalg.pinv(covariance[second, second], BLOCK_RANK_TOLERANCE) @ covariance[second, first]
            )
            if (
                np.linalg.eigvals(shared).real.max() > _CRITICAL_SET_CORRELATION**2
            ):  # their largest canonical correlation, squared
                set_members.append(other)
        return set_members
