"""Checks that a control centre can make on its own estimator, since they need no truth. Their defaults follow ERCOT's
Nodal Protocols, section 3.10, and passing them is no claim of compliance."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from estimators.errors import some
from estimators.lasting.joint import FEWEST_SNAPSHOTS
from estimators.network.model import BRANCH_SIDES
from harness.checks.check import Check, EveryEstimate, Finding
from harness.checks.view import Needs, View
from harness.recording.scorecard import Criterion
from harness.recording.tables import MADE, Recording
from harness.spec.problems import BadKey, in_key
from harness.spec.section import Buses, Count, Patterns, Positive, listed

_Share = Annotated[float, Field(gt=0, le=1)]
_Size = Annotated[float, Field(ge=0, le=1e6)]
_CONGESTED_PERCENT = 80.0  # of its rating, from which a branch counts as congested. The protocols go by market prices


class Converges(Check):
    """The share of due estimates that gave voltages, be it for only some islands."""

    kind: Literal["converges"]
    at_least: _Share = 0.98
    """The limit, as a share."""

    needs_estimate = False

    @property
    def limit(self) -> float:
        return self.at_least

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        made, partial = estimates.outcome.isin(MADE), (estimates.outcome == "partial").sum()
        message = (
            f"{made.sum()} of {len(made)} runs converged ({made.mean():.2%}){f', {partial} in part' * bool(partial)}"
        )
        message += f"; limit {self.at_least:.2%}"
        if made.all():
            return Finding(True, 1.0, message)
        first = estimates[~made].iloc[0]
        message += f". First failure at {first.time_s:.3f} s: {first.detail}"
        return Finding(made.mean() >= self.at_least, made.mean(), message, first.time_s)


class _Agreement(EveryEstimate):
    """Each meter or bus must agree in its own share of the samples, so that many good ones cannot hide a bad one."""

    at_least: float

    @property
    def limit(self) -> float:
        return self.at_least

    @property
    def criterion(self) -> Criterion:
        raise NotImplementedError

    @property
    def needs(self) -> Needs:
        return Needs(criteria=frozenset([self.criterion]))

    @property
    def _scope(self) -> dict[str, Any]:
        return {"estimator": self.estimator or "", "from_s": self.from_s, "until_s": self.until_s}

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        table = recording.scorecard
        rows = table[(table.estimator == self.estimator) & (table.criterion == str(self.criterion))]
        if rows.empty:
            return Finding(False, None, f"there is nothing to judge: {self._needed}")
        rows = rows.assign(share=(rows.samples - rows.beyond) / rows.samples, excess=rows.worst / rows.limit)
        rows = rows.sort_values(["share", "excess"], ascending=[True, False])
        worst, failing = rows.iloc[0], rows.element[rows.share < self.at_least]
        gap = f"was {worst.worst:.3g} {worst.unit} off" if np.isfinite(worst.worst) else "had no estimate"
        message = (
            f"{worst.element} is within {worst.limit:.3g} {worst.unit} in {worst.share:.2%} of {worst.samples} "
            f"samples, and {gap} at {worst.worst_s:.3f} s; limit {self.at_least:.2%}. "
            + (f"{len(failing)} of {len(rows)} fail: {some(failing, 4)}" if len(failing) else f"All {len(rows)} pass")
        )
        return Finding(failing.empty, worst.share, message, worst.worst_s, worst.element)

    @property
    def _needed(self) -> str:
        raise NotImplementedError


class FlowAgreement(_Agreement):
    """Each telemetered MW flow of a branch agrees with the estimated one."""

    kind: Literal["flow_agreement"]
    within_mw: _Size = 10
    """The limit is the larger of this and `within_percent`."""
    within_percent: _Size = 10
    """Of the branch's rating, where the grid has one."""
    at_least: _Share = 0.995
    """The share of its samples in which each meter must agree."""
    from_kv: _Size = 100
    """Only the meters at this voltage or above."""
    loaded_percent: _Size = 0
    """Only the samples in which the branch carries this share of its rating, as a congested one does."""
    elements: Patterns | None = None
    """Only these branches, such as `line/3` or `trafo/*`."""

    @property
    def criterion(self) -> Criterion:
        elements = tuple(listed(self.elements)) if self.elements else None
        sizes = (self.within_percent, self.within_mw, self.from_kv, self.loaded_percent)
        percent, least_mw, from_kv, loaded = map(float, sizes)
        return Criterion(
            quantity="flow",
            percent=percent,
            least_mw=least_mw,
            from_kv=from_kv,
            loaded_percent=loaded,
            elements=elements,
            **self._scope,
        )

    @property
    def _needed(self) -> str:
        rated = " with a rating" * bool(self.loaded_percent or not self.within_mw)
        level = f" from {self.from_kv:g} kV" * bool(self.from_kv)
        loaded = f" while loaded to {self.loaded_percent:g} %" * bool(self.loaded_percent)
        return f"no branch{rated}{level} had its MW telemetered{loaded}"

    def bound(self, view: View) -> Self:
        if not (self.within_mw or self.within_percent):
            raise BadKey("within_mw", "it and within_percent are both 0, which no meter can meet")
        if self.elements is None:
            return super().bound(view)
        with in_key("elements"):
            found = view.grid.names.elements(listed(self.elements), BRANCH_SIDES)
        keys = {"elements": [f"{table}/{index}" for table, index in found]}
        return (
            super().bound(view).model_copy(update=keys | ({} if "from_kv" in self.model_fields_set else {"from_kv": 0}))
        )


class _AtBuses(_Agreement):
    buses: Buses | None = None
    """Only these."""

    @property
    def _scope(self) -> dict[str, Any]:
        return super()._scope | {"elements": tuple(f"bus/{bus}" for bus in self.buses) if self.buses else None}

    def bound(self, view: View) -> Self:
        with in_key("buses"):
            buses = None if self.buses is None else view.grid.names.buses(self.buses)
        return super().bound(view).model_copy(update={"buses": buses})


class VoltageAgreement(_AtBuses):
    """Each telemetered voltage magnitude agrees with the estimated one."""

    kind: Literal["voltage_agreement"]
    within_percent: Positive = 2
    """The limit, as a share of the telemetered voltage."""
    at_least: _Share = 0.95
    """The share of its samples in which each meter must agree."""

    @property
    def criterion(self) -> Criterion:
        return Criterion(quantity="voltage", percent=float(self.within_percent), **self._scope)

    @property
    def _needed(self) -> str:
        return "no voltage was telemetered"


class BusBalance(_AtBuses):
    """The telemetered MW flows into a bus add up to nothing, at each bus where all of them are telemetered."""

    kind: Literal["bus_balance"]
    within_mw: Positive = 5
    """The limit is the larger of this and `within_percent`."""
    within_percent: _Size = 5
    """Of the largest rating among the bus's branches, where the grid has one."""
    at_least: _Share = 1
    """The share of its samples in which each bus must balance."""

    @property
    def criterion(self) -> Criterion:
        return Criterion(
            quantity="balance", percent=float(self.within_percent), least_mw=float(self.within_mw), **self._scope
        )

    @property
    def _needed(self) -> str:
        return "no bus had all its MW flows telemetered"


class LastingErrors(Check):
    """The audit of the meters, which takes all the run's snapshots together, finds no lasting error."""

    kind: Literal["lasting_errors"]
    at_most: Count = 0
    """How many it may find."""

    needs_library = True

    @property
    def limit(self) -> int:
        return self.at_most

    @property
    def needs(self) -> Needs:
        return Needs(audited=frozenset([self.estimator or ""]))

    def bound(self, view: View) -> Self:
        if stray := self.model_fields_set & {"from_s", "until_s"}:
            raise BadKey(min(stray), "lasting_errors looks at the whole run")
        check = super().bound(view)
        if not (section := view.setup.estimators[check.estimator or ""]).can_audit or section.lasting_errors is False:
            raise BadKey("estimator", f"{check.estimator} does not look for lasting errors")
        return check

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        found = recording.findings[recording.findings.estimator == self.estimator]
        if not (estimates.degrees_of_freedom > 0).any():
            return Finding(False, None, "no meter is checked by another, so no error could have been found")
        if (meters := recording.meters[recording.meters.estimator == self.estimator]).empty:
            return Finding(False, None, "the meters were not audited")
        if meters.snapshots.max() < FEWEST_SNAPSHOTS and len(found) <= self.at_most:
            return Finding(False, None, f"an audit takes at least {FEWEST_SNAPSHOTS} snapshots")
        if found.empty:
            return Finding(True, 0, f"no lasting error in {len(estimates)} estimates")
        named = some((found.cause + " of " + found.element).unique(), 4)
        message = f"{len(found)} lasting error(s) in {len(estimates)} estimates: {named}; limit {self.at_most}"
        return Finding(len(found) <= self.at_most, len(found), message, found.began_s.min(), found.element.iloc[0])


def usual_scorecard(estimator: str) -> list[Check]:
    """With every limit at its default."""
    congested = {"within_mw": 0, "within_percent": 3, "at_least": 0.95, "from_kv": 0}
    rows: list[tuple[type[Check], str, str, dict[str, float]]] = [
        (Converges, "converges", "Runs that converge", {}),
        (
            FlowAgreement,
            "flow_agreement",
            "MW on congested branches",
            congested | {"loaded_percent": _CONGESTED_PERCENT},
        ),
        (VoltageAgreement, "voltage_agreement", "Voltages", {}),
        (FlowAgreement, "flow_agreement", "MW on all branches from 100 kV", {}),
        (BusBalance, "bus_balance", "Sum of the MW into each bus", {}),
    ]
    return [
        check.model_validate({"kind": kind, "name": name, "estimator": estimator, **keys})
        for check, kind, name, keys in rows
    ]
