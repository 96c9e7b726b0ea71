"""Checks on overloads and voltage violations: the true ones, and those that the control room is shown."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, PrivateAttr, model_validator

from estimators import InvalidInput
from estimators.errors import some
from estimators.security.limits import NO_RATINGS, OVERLOAD, Limits, describe
from harness.checks.check import AccuracyCheck, Check, Finding
from harness.checks.view import Needs, View
from harness.recording.tables import Recording
from harness.spec.problems import BadKey
from harness.spec.section import Positive, Span, Time

Margin = Annotated[float, Field(ge=0, le=1e6)]
# In percent and in pu: the least margin, that of an estimate which states no sigma, and the widest. An estimate that is
# less sure than the last cannot tell a control room whether a limit is kept.
_MARGINS_PERCENT, _MARGINS_PU, _SIGMAS = (1.0, 3.0, 10.0), (0.002, 0.01, 0.02), 3.0


class LimitCheck(Check):
    loading_percent: Positive | None = 100
    """The limit on each rated branch's current; null for none."""
    vm_pu: Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=2, max_length=2)] | None = Field([0.9, 1.1])
    """The lowest and the highest voltage of a live bus, by default 0.9 and 1.1; null for none."""

    _unrated: str = PrivateAttr("")  # for the end of its message

    @model_validator(mode="after")
    def _limits_make_sense(self) -> Self:
        try:
            _ = self.limits
        except InvalidInput as error:
            raise ValueError(str(error)) from None
        return self

    @property
    def limits(self) -> Limits:
        return Limits(self.loading_percent, (self.vm_pu[0], self.vm_pu[1]) if self.vm_pu else None)

    @property
    def limit(self) -> int | float:
        return 0

    def bound(self, view: View) -> Self:
        check = super().bound(view)
        if self.loading_percent is not None:
            check._unrated = _unrated(
                view, "loading_percent", "Write loading_percent: null to watch the voltages alone"
            )
        return check

    def _true_violations(self, recording: Recording) -> pd.DataFrame:
        return recording.violations[recording.violations.limits == str(self.limits)].sort_values(
            "from_s", kind="stable"
        )


def _unrated(view: View, key: str, advice: str) -> str:
    network = view.grid.network
    if not (rated := set(network.end_branch[network.end_rating_ka > 0])):
        raise BadKey(key, f"{NO_RATINGS}. {advice}")
    count = len(network.branch_ends)
    return f" ({count - len(rated)} of {count} branches have no rating)" * (len(rated) < count)


class WithinLimits(LimitCheck):
    """No branch of the true grid is overloaded, and no live bus is outside its voltage band. For dead buses, add
    `intact`."""

    kind: Literal["within_limits"]
    longer_than_s: Time = 0
    """A violation counts only if it lasts longer, so that a short circuit or a corrected overload can pass."""

    needs_estimator = False

    @property
    def needs(self) -> Needs:
        return Needs(limits=frozenset([self.limits]))

    def find(self, recording: Recording) -> Finding:
        rows = self._true_violations(recording)
        lasts_s = rows.until_s - rows.from_s
        rows = rows[
            (lasts_s > self.longer_than_s) & (rows.until_s > self.from_s) & (rows.from_s < (self.until_s or np.inf))
        ]
        if rows.empty:
            brief = f", but for at most {self.longer_than_s:g} s at a time" * bool(self.longer_than_s)
            return Finding(True, 0, f"the grid kept within {self.limits} {self.window}{brief}{self._unrated}")
        listed = (
            f"{describe(one.element, one.kind, one.worst)} between {one.from_s:.3f} and {one.until_s:.3f} s"
            for one in rows.itertuples()
        )
        message = f"{some(listed, 4)}; limits {self.limits}{self._unrated}"
        if rows.from_s.min() < self.from_s or rows.until_s.max() > (self.until_s or np.inf):
            message += f". Each value is the worst of its whole violation, also outside the window {self.window}"
        return Finding(False, len(rows), message, max(rows.from_s.iloc[0], self.from_s), rows.element.iloc[0])


class SeesViolations(LimitCheck):
    """The estimate on show has each true violation, and no other. An estimate stays on show until the next is made.

    The two may lie on different sides of a limit if they are within a margin of each other. By default that is three of
    the estimate's own sigmas, kept between 1 and 10 % and between 0.002 and 0.02 pu; or 3 % and 0.01 pu if it states
    none.
    """

    kind: Literal["sees_violations"]
    within_s: Span
    """How long a violation may take to appear, and to go once it is over."""
    margin_percent: Margin | None = None
    """A fixed margin for loadings."""
    margin_pu: Margin | None = None
    """A fixed margin for voltages."""

    _end_s: float = PrivateAttr(0.0)

    def bound(self, view: View) -> Self:
        check = super().bound(view)
        check._end_s = view.setup.duration_s
        return check

    @property
    def needs(self) -> Needs:
        return Needs(limits=frozenset([self.limits]), shown=frozenset([(self.estimator or "", self.limits)]))

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        shown, true = recording.shown_violations, self._true_violations(recording)
        shown = shown[(shown.estimator == self.estimator) & (shown.limits == str(self.limits))]
        shown = shown.assign(is_close=abs(shown.value - shown.true_value) <= self._margins(shown.kind, shown.std_dev))
        due_s = recording.estimates.time_s[recording.estimates.estimator == self.estimator].sort_values().to_numpy()
        owed = true.assign(first_s=(true.from_s + self.within_s).clip(lower=self.from_s))
        owed = owed[owed.first_s < owed.until_s.clip(upper=self.until_s)]
        if wrong := sorted([*self._missed(owed, shown, due_s), *self._invented(true, shown, due_s)]):
            return Finding(False, len(wrong), f"{some((one[2] for one in wrong), 3)}{self._unrated}", *wrong[0][:2])
        seen = f"all {len(owed)} violations were" if len(owed) else "no violation lasted long enough to be"
        return Finding(True, 0, f"{seen} on show within {self.within_s:g} s, and none was invented{self._unrated}")

    def _margins(self, kind: pd.Series, sigma: pd.Series) -> np.ndarray:
        percent, pu = (
            (_SIGMAS * sigma.astype(float)).fillna(untold).clip(least, most) if fixed is None else fixed
            for fixed, (least, untold, most) in ((self.margin_percent, _MARGINS_PERCENT), (self.margin_pu, _MARGINS_PU))
        )
        return np.where(kind == OVERLOAD, percent, pu)

    def _missed(self, owed: pd.DataFrame, shown: pd.DataFrame, due_s: np.ndarray) -> Iterator[tuple[float, str, str]]:
        least = self._margins(owed.kind, 0 * owed.worst)
        for one, margin in zip(owed.itertuples(), least, strict=True):
            bounds = [self.loading_percent or 0] if one.kind == OVERLOAD else self.vm_pu or []
            rows = shown[(shown.element == one.element) & (shown.kind == one.kind)].set_index("time_s")
            agreed = set(rows.index[rows.shown | rows.is_close])
            later = due_s[(due_s > one.first_s) & (due_s < min(one.until_s, self.until_s or np.inf))]
            for time_s in [due_s[due_s <= one.first_s].max(initial=-1), *later]:
                is_slight = time_s not in rows.index and min(abs(one.worst - bound) for bound in bounds) <= margin
                if not (time_s in agreed or is_slight):
                    value, when_s = rows.value.get(time_s), max(time_s, one.first_s)
                    true = describe(one.element, one.kind, rows.true_value.get(time_s, one.worst))
                    shown_as = f"shown as {'unknown' if np.isnan(value or 0) else f'{value or 0:.4g}'}"
                    was = "not shown" if value is None else shown_as
                    yield when_s, one.element, f"missed {true} (since {one.from_s:.3f} s, {was} at {when_s:.3f} s)"
                    break

    def _invented(self, true: pd.DataFrame, shown: pd.DataFrame, due_s: np.ndarray) -> Iterator[tuple[float, str, str]]:
        # Each row stays on show until the next estimate is due.
        end_s = min(self._end_s, self._stopped_s)
        shown = shown.assign(last_s=np.append(due_s, end_s)[np.searchsorted(due_s, shown.time_s, "right")])
        shown = shown[shown.shown & (shown.last_s >= self.from_s) & (shown.time_s < (self.until_s or np.inf))]
        for (element, kind), rows in shown.groupby(["element", "kind"]):
            real = true[(true.element == element) & (true.kind == kind)]
            for row in rows.itertuples():
                began = real[real.from_s <= row.time_s]
                over_s = began.until_s.max() if len(began) else -np.inf
                is_late = min(row.last_s, self.until_s or np.inf) > over_s + self.within_s
                if is_late and not (row.is_close and row.time_s >= over_s):
                    when_s = max(row.time_s, over_s + self.within_s, self.from_s)
                    really = (
                        ""
                        if row.time_s < over_s
                        else ", really dead"
                        if np.isnan(row.true_value)
                        else f", really {row.true_value:.4g}"
                    )
                    yield when_s, element, f"invented {describe(element, kind, row.value)} (at {when_s:.3f} s{really})"
                    break


class FlowError(AccuracyCheck):
    """The largest |estimated - true| complex power into any end of a branch."""

    kind: Literal["flow_error"]
    below_mva: Positive | None = None
    """The limit on each error."""
    below_percent: Positive | None = None
    """Or the limit as a share of the branch's rating."""

    _unrated: str = PrivateAttr("")

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        if (self.below_mva is None) == (self.below_percent is None):
            raise ValueError("give either below_mva or below_percent")
        return self

    @property
    def limit(self) -> float:
        return self.below_mva or self.below_percent or 0

    @property
    def needs(self) -> Needs:
        return Needs(flow_errors=frozenset([self.estimator or ""]))

    def bound(self, view: View) -> Self:
        check = super().bound(view)
        check._unrated = _unrated(view, "below_percent", "Give below_mva") if self.below_percent else ""
        return check

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        errors, unit = self.within(recording.flow_errors), "MVA" if self.below_mva else "%"
        if (errors := errors[errors.unit == unit]).empty:
            return Finding(False, None, "no estimate has the flow of any branch")
        worst = errors.loc[errors.error.idxmax()]
        message = f"largest error {worst.error:.3g} {unit} in {worst.element}, {worst.time_s:.3f} s"
        message += f"; limit {self.limit:g} {unit}"
        return Finding(worst.error < self.limit, worst.error, message + self._unrated, worst.time_s, worst.element)
