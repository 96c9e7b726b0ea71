"""Looks for lasting errors in all of an estimator's snapshots together. It knows no truth."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from devices.timebase import SECOND
from estimators import Estimate, Estimator, InvalidInput, LastingErrors, NotConverged, Unobservable
from estimators.estimator import estimate_plainly
from estimators.lasting.accumulator import MeterAudit
from estimators.lasting.findings import UNITS
from estimators.results.diagnoses import DIAGNOSIS_COLUMNS
from harness.centre.inputs import Attempt
from harness.centre.output import Output
from harness.centre.task import LibraryTask, Task
from harness.recording.tables import Row, TableWriter

# Gives the columns `event` and `true_size` for a finding that rightly names an event at some time, and else none.
Judge = Callable[[Row, float], Row]


class Look(NamedTuple):
    """A check asks whether an event has been named by this time."""

    time_ns: int
    estimator: str
    event: int


@dataclass(eq=False)
class _Ledger:
    """What is kept of one estimator between its estimates."""

    task: Task
    errors: LastingErrors
    to_the_end: bool  # or only until single snapshots have named the events that it would look for
    looks: list[Look] = field(default_factory=list)
    last_s: float | None = None
    fallback: Estimator | None = None

    def estimate_of(self, attempt: Attempt) -> Estimate | None:
        """A wild value can keep an estimator from converging, and just those snapshots show which meter gave it. So
        the audit estimates them itself, with bad-data processing."""
        output, task = attempt.output, self.task
        if isinstance(output, Output):
            return output.estimate
        if output.outcome != "not_converged" or not isinstance(task, LibraryTask) or task.section.bad_data:
            return None
        if isinstance(network := attempt.epoch.network_at(attempt.time_ns), InvalidInput):
            return None
        try:
            if self.fallback is None or self.fallback.network is not network:
                options: dict[str, Any] = task.options | {"bad_data": "largest_residual"}
                self.fallback = Estimator(network, **options)
            return estimate_plainly(self.fallback, attempt.measurements, None)
        except (NotConverged, Unobservable, InvalidInput):
            return None


class Auditor:
    """An audit takes far longer than an estimate. So there is one at the end, and one for each look at an event that
    no single snapshot has named by then. What a look finds joins the diagnoses."""

    def __init__(
        self,
        tasks: Sequence[Task],
        shadows: Sequence[Task],
        audited: Iterable[str],
        looks: Iterable[Look],
        tables: dict[str, TableWriter],
        judge: Judge | None,
        tag_units: Mapping[str, tuple[str, float]],
    ) -> None:
        """`tag_units` gives a recorded tag's own unit, and the signed factor from gridrig's to that."""
        self._tables, self._judge, self._shadows, self._tag_units = tables, judge, shadows, tag_units
        by_estimator, audited = defaultdict(list), set(audited)
        for look in sorted(looks):
            by_estimator[look.estimator].append(look)
        self._ledgers = {
            task.name: _Ledger(task, _accumulator(task), task.name in audited, by_estimator[task.name])
            for task in tasks
            if task.name in audited or by_estimator[task.name]
        }
        self.problems: list[str] = []
        self._is_looking = False
        if self._ledgers:
            tables["diagnoses"].on_row.append(self._notice_diagnosis)

    def observe(self, task: Task, attempt: Attempt) -> None:
        if (ledger := self._ledgers.get(task.name)) is None:
            return
        self._look(ledger, attempt.time_ns)
        if (ledger.to_the_end or ledger.looks) and (estimate := ledger.estimate_of(attempt)) is not None:
            ledger.last_s = attempt.time_ns / SECOND
            ledger.errors.add(ledger.last_s, estimate)

    def finish(self) -> dict[str, MeterAudit]:
        """Writes the findings and the meters. Returns the audits, by estimator."""
        audits = {}
        for name, ledger in self._ledgers.items():
            if ledger.last_s is not None and (ledger.to_the_end or ledger.looks):
                if (audit := self._audit(ledger)) is None:
                    continue
                audits[name] = audit
                if ledger.looks:
                    self._add_diagnoses(ledger, audit)
                for estimator in self._names(ledger.task):
                    self._tables["findings"].add_rows(self._rows(audit, estimator, ledger.last_s))
                    self._tables["meters"].add_frame(self._meters(audit).assign(estimator=estimator))
        return audits

    def _notice_diagnosis(self, row: Row) -> None:
        if not self._is_looking and (ledger := self._ledgers.get(row["estimator"])) and "event" in row:
            ledger.looks = [look for look in ledger.looks if look.event != row["event"]]

    def _look(self, ledger: _Ledger, before_ns: int) -> None:
        if ledger.looks and ledger.looks[0].time_ns < before_ns:
            ledger.looks = [look for look in ledger.looks if look.time_ns >= before_ns]
            ledger.to_the_end = True
            if ledger.last_s is not None and (audit := self._audit(ledger)):
                self._add_diagnoses(ledger, audit)

    def _audit(self, ledger: _Ledger) -> MeterAudit | None:
        """One that finds no solution fails the run, and must not cost it its estimates."""
        try:
            with np.errstate(over="raise"):
                return ledger.errors.audit()
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            self.problems.append(
                f"the audit of {ledger.task.name}'s meters found no solution at {ledger.last_s:g} s: {error}"
            )
            return None

    def _add_diagnoses(self, ledger: _Ledger, audit: MeterAudit) -> None:
        self._is_looking, time_s = True, ledger.last_s or 0.0
        for estimator in self._names(ledger.task):
            for row in self._rows(audit, estimator, time_s):
                kept = {
                    name: row[name] for name in (*DIAGNOSIS_COLUMNS, "estimator", "event", "true_size") if name in row
                }
                self._tables["diagnoses"].add(kept | {"time_s": time_s})
        self._is_looking = False

    def _rows(self, audit: MeterAudit, estimator: str, time_s: float) -> list[Row]:
        rows = [row | {"tags": list(map(str, row["tags"]))} for row in audit.findings.to_dict("records")]
        rows = [self._in_tags_unit(row) for row in rows]
        return [row | {"estimator": estimator} | (self._judge(row, time_s) if self._judge else {}) for row in rows]

    def _in_tags_unit(self, finding: Row) -> Row:
        if finding["unit"] not in UNITS.values() or finding["cause"] == "phase_error" or not self._tag_units:
            return finding
        unit, factor = self._tag_units[finding["tags"][0]]
        factor = abs(factor) if finding["cause"] == "noisy" else factor
        low, high = sorted(factor * finding[key] for key in ("low", "high"))
        return finding | {"size": factor * finding["size"], "low": low, "high": high, "unit": unit or finding["unit"]}

    def _meters(self, audit: MeterAudit) -> pd.DataFrame:
        meters = audit.meters.reset_index(names="measurement")
        if self._tag_units:
            factors = [abs(self._tag_units[name][1]) for name in meters.measurement]
            meters = meters.assign(std_dev=meters.std_dev * factors, stated_std_dev=meters.stated_std_dev * factors)
        return meters

    def _names(self, task: Task) -> list[str]:
        """A flawed estimator gets the good one's findings, as no flaw lies in them."""
        return [task.name, *(shadow.name for shadow in self._shadows if shadow.inputs is task.inputs)]


def _accumulator(task: Task) -> LastingErrors:
    vt, ct = (np.concatenate(classes) for classes in zip(*(group.classes for group in task.inputs.groups), strict=True))
    return LastingErrors(vt_class=vt, ct_class=ct, false_alarm_rate=task.section.false_alarm_rate)
