"""What every check is, and what it returns."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import pandas as pd
from pydantic import Field, PrivateAttr, model_validator

from harness.checks.view import Needs, View
from harness.files.cells import as_text
from harness.recording.result import OTHERWISE, UNDECIDED, CheckResult
from harness.recording.tables import BROKEN, MADE, Recording
from harness.spec.problems import BadKey, suggestion
from harness.spec.section import Name, Section, Share, Time, explained, listed

_NEVER_TRIED = ("stalled", "down")  # outcomes
_Estimators = Annotated[
    str | Annotated[list[str], Field(min_length=1)] | None, explained("a name, a list of names, or all")
]


@dataclass(frozen=True)
class Finding:
    passed: bool
    observed: Any
    message: str
    time_s: float | None = None
    element: str | None = None


class Check(Section):
    kind: str
    name: Name | None = None
    """For the verdict and the report."""
    named_estimators: _Estimators = Field(None, alias="estimator")
    """Whose estimates it looks at: a name, a list of names, or `all`. Each gets a verdict of its own. Needed if there
    are several."""
    from_s: Time = 0
    """It looks at the estimates made from this time on."""
    until_s: Time | None = None
    """And before this time."""

    needs_estimator: ClassVar[bool] = True
    needs_estimate: ClassVar[bool] = True  # otherwise a due estimate that failed is evidence too
    needs_library: ClassVar[bool] = False  # it asks for more than an external estimator tells

    _stopped_s: float = PrivateAttr(math.inf)  # when the run stopped, if that was before the window's end

    @model_validator(mode="after")
    def _window_has_length(self) -> Self:
        if self.until_s is not None and self.until_s <= self.from_s:
            raise ValueError(f"until_s ({self.until_s:g}) must lie after from_s ({self.from_s:g})")
        return self

    @property
    def estimator(self) -> str | None:
        """The one that it looks at. A check that names several is split by `for_each` before it is bound."""
        return self.named_estimators if isinstance(self.named_estimators, str) else None

    def for_each(self, estimators: Collection[str]) -> list[Self]:
        """A copy for each of the scenario's estimators that it names."""
        named = self.named_estimators
        if named is None:
            return [self]
        names = estimators if named == "all" and named not in estimators else dict.fromkeys(listed(named))
        return [self._on(name) for name in names]

    def _on(self, estimator: str) -> Self:
        return self.model_copy(update={"named_estimators": estimator})

    @property
    def limit(self) -> Any:
        raise NotImplementedError

    @property
    def title(self) -> str:
        return self.name or self.kind

    @property
    def window(self) -> str:
        until_s = min(self.until_s or math.inf, self._stopped_s)
        return f"from {self.from_s:g} s to {'the end' if math.isinf(until_s) else f'{until_s:g} s'}"

    @property
    def needs(self) -> Needs:
        """What the run must record for it, once it is bound."""
        return Needs()

    def bound(self, view: View) -> Self:
        """A copy with its names resolved. Raises `BadKey` for what the scenario does not have."""
        names, duration = list(view.setup.estimators), view.setup.duration_s
        if self.estimator is not None and not self.needs_estimator:
            raise BadKey("estimator", f"{self.kind} concerns no estimator")
        if self.estimator is None and self.needs_estimator and len(names) > 1:
            raise BadKey("estimator", f"say which estimator to check: {', '.join(names)}, a list of them, or all")
        if self.estimator is not None and self.estimator not in names:
            hint = suggestion(self.estimator, names) or f"; there are {', '.join(names)}"
            raise BadKey("estimator", f"there is no estimator {self.estimator!r}{hint}")
        if self.needs_library and view.setup.estimators[self.estimator or names[0]].is_external:
            problem = f"{self.kind} needs one of gridrig's own methods; others tell only voltages and flags"
            raise BadKey("kind", f"{problem}, as {self.estimator or names[0]} does")
        for key in ("from_s", "until_s"):
            if (time := getattr(self, key)) is not None and time > duration:
                raise BadKey(key, f"{time:g} s is after the run's end at {duration:g} s")
        return self._on(self.estimator or names[0]) if self.needs_estimator else self.model_copy()

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        """`estimates` are this estimator's rows in the window, and never none."""
        raise NotImplementedError

    def find(self, recording: Recording) -> Finding:
        due = self.within(recording.estimates)
        evidence = due[due.outcome.isin(MADE)] if self.needs_estimate else due
        if self.needs_estimate and len(broken := due[due.outcome.isin(BROKEN)]):  # the rest would flatter it
            first = broken.iloc[0]
            message = (
                f"the estimator broke in {len(broken)} of {len(due)} estimates. At {first.time_s:.3f} s {first.detail}"
            )
            return Finding(False, None, message, first.time_s)
        if len(evidence):
            return self._with_all_due(self.judge(evidence, recording), due)
        why = f"; at {due.time_s.iloc[0]:g} s: {due.detail.iloc[0]}" if len(due) else "; none was due"
        return Finding(False, None, f"there is no estimate {self.window}{why}")

    def _with_all_due(self, found: Finding, due: pd.DataFrame) -> Finding:
        """The finding on the estimates that were made, given all that were due."""
        return found

    def _cut_short(self, recording: Recording) -> Finding:
        """What held until the run stopped might have failed later, so it is no pass."""
        if self.from_s >= self._stopped_s:
            return self._undecided(f", before the window from {self.from_s:g} s began")
        if (found := self.find(recording)).passed:
            return self._undecided(f". Until then: {found.message}")
        time_s = None if found.time_s is None else min(found.time_s, self._stopped_s)
        return replace(found, message=f"{found.message} (the run stopped at {self._stopped_s:g} s)", time_s=time_s)

    def _undecided(self, rest: str) -> Finding:
        return Finding(False, None, f"{UNDECIDED}: the run stopped at {self._stopped_s:g} s{rest}", self._stopped_s)

    def evaluate(self, recording: Recording, stopped_s: float = math.inf) -> CheckResult:
        """`stopped_s` is for a run that did not reach its end."""
        if stopped_s < (self.until_s or math.inf):
            cut = self.model_copy()
            cut._stopped_s = stopped_s
            found = cut._cut_short(recording)
        else:
            found = self.find(recording)
        observed = found.observed.item() if hasattr(found.observed, "item") else found.observed
        time = None if found.time_s is None else float(found.time_s)
        return CheckResult(
            self.kind,
            self.title,
            self.estimator or "",
            bool(found.passed),
            observed,
            self.limit,
            found.message,
            time,
            found.element,
            self.from_s,
            self.until_s,
        )

    def within(self, table: pd.DataFrame) -> pd.DataFrame:
        until = math.inf if self.until_s is None else self.until_s
        is_mine = table.estimator == self.estimator if self.needs_estimator else True
        return table[is_mine & table.time_s.between(self.from_s, until, "left")]


class EveryEstimate(Check):
    """A check that an estimator could pass by giving up whenever it would fail."""

    gaps_at_most: Share = 0
    """The share of the due estimates that may be missing, although the data that arrived observed the grid."""

    def _gaps(self, due: pd.DataFrame) -> pd.Series:
        return (due.neglected > 0) & ~due.outcome.isin(MADE)

    def _with_all_due(self, found: Finding, due: pd.DataFrame) -> Finding:
        gaps = due[self._gaps(due)]
        if gaps.empty:
            return found
        if len(gaps) / len(due) <= self.gaps_at_most:
            return replace(found, message=f"{found.message} ({len(gaps)} of {len(due)} estimates had gaps, as allowed)")
        first = gaps.iloc[0]
        bus, others = f"bus/{as_text(first.neglected_bus)}", int(first.neglected) - 1
        what = f"left out {bus}{f' and {others} more' * bool(others)}"
        if first.outcome not in MADE:
            what = f"{'made no estimate' if first.outcome in _NEVER_TRIED else 'gave up'} ({first.detail})"
        lack = "lack buses that their data observed"
        if gaps.outcome.isin(_NEVER_TRIED).all():
            lack = "were never made, although their data observed the grid"
        message = (
            f"{len(gaps)} of {len(due)} estimates {lack}; gaps_at_most is "
            f"{self.gaps_at_most:g}. At {first.time_s:.3f} s the estimator {what}"
        )
        return _failed_too(found, message, first.time_s, None if first.outcome in _NEVER_TRIED else bus)


class AccuracyCheck(EveryEstimate):
    """It also fails if a bus is left out, or a dead one is called live."""

    gaps_at_most: Share = 0
    """The share of the due estimates that may be missing, or lack a bus, although the data that arrived observed it."""

    def _gaps(self, due: pd.DataFrame) -> pd.Series:
        return due.neglected > 0

    def _with_all_due(self, found: Finding, due: pd.DataFrame) -> Finding:
        found = super()._with_all_due(found, due)
        if (wrong := due.dropna(subset="phantom_bus")).empty:
            return found
        time, bus = wrong.time_s.iloc[0], f"bus/{as_text(wrong.phantom_bus.iloc[0])}"
        message = f"{len(wrong)} of {len(due)} estimates call a dead bus live, first {bus} at {time:.3f} s"
        return _failed_too(found, message, time, bus)


def _failed_too(found: Finding, message: str, time_s: float, element: str | None) -> Finding:
    """A finding that has failed already keeps its place. One that had passed no longer shows its flattering value."""
    if found.passed:
        return Finding(False, None, f"{message}{OTHERWISE}{found.message}", time_s, element)
    return replace(found, message=f"{found.message}. Also, {message}")
