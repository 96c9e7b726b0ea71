"""Checks on what the measurements that arrived could see."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import pandas as pd
from pydantic import Field, model_validator

from estimators.errors import some
from harness.checks.check import Check, Finding
from harness.recording.tables import Recording
from harness.scenario.problems import BadKey, in_key
from harness.scenario.section import Buses, Count

if TYPE_CHECKING:
    from harness.rig import Rig


def _views(estimates: pd.DataFrame, recording: Recording) -> pd.DataFrame:
    """Each distinct state of observability among the estimates, with the time of its first."""
    first = estimates.drop_duplicates("view")
    return recording.observability.set_index("view").loc[first.view].assign(time_s=first.time_s.to_numpy())


class Listing(Check):
    """Holds a list, in every estimate, to exactly the given members or to a greatest length."""

    at_most: Count | None = None
    """Or how many there may be; by default none."""

    column: ClassVar[str]
    noun: ClassVar[str]

    @property
    def expected(self) -> list[Any] | None:
        raise NotImplementedError

    @model_validator(mode="after")
    def _one_demand(self) -> Self:
        if self.expected is not None and self.at_most is not None:
            raise ValueError("give either the list or at_most")
        return self

    @property
    def limit(self) -> Any:
        return self.at_most or 0 if self.expected is None else sorted(set(self.expected))

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        views = _views(estimates, recording)
        found = views[self.column].map(lambda members: sorted(members.tolist()))
        wrong = (
            found.map(len) > self.limit if self.expected is None else found.map(lambda members: members != self.limit)
        )
        shown = found.map(len).idxmax() if self.expected is None else wrong.idxmax()
        members, time = found[shown], views.time_s[shown]
        demand = f"limit {self.limit}" if self.expected is None else f"expected {some(self.limit) or 'none'}"
        message = f"{self.noun} at {time:.3f} s: {some(members) or 'none'}; {demand}"
        odd = sorted(set(members) ^ set(self.expected or ()))
        element = None if not odd else odd[0] if self.column == "critical" else f"bus/{odd[0]}"
        return Finding(not wrong.any(), len(members) if self.expected is None else members, message, time, element)


class BusListing(Listing):
    buses: Buses | None = None
    """Exactly these, in every estimate. In a three-phase grid, `5/a` is one phase."""

    @property
    def expected(self) -> list[Any] | None:
        return self.buses

    def bound(self, rig: "Rig") -> Self:
        with in_key("buses"):
            buses = None if self.buses is None else rig.bus_phases(self.buses)
        return super().bound(rig).model_copy(update={"buses": buses})


class UnobservableBuses(BusListing):
    """The buses that could not be estimated together with the main part of their grid."""

    kind: Literal["unobservable"]

    column, noun, needs_estimate = "unobservable", "unobservable buses", False


class PseudoMeasured(BusListing):
    """The buses whose estimate rests on pseudo-measurements, under `on_unobservable: restore`."""

    kind: Literal["pseudo_measured"]

    needs_library = True

    column, noun = "pseudo_measured", "pseudo-measured buses"


class Critical(Listing):
    """The critical measurements among those that arrived."""

    kind: Literal["critical"]
    measurements: list[str] | None = None
    """Exactly these, in every estimate."""

    needs_library = True

    column, noun = "critical", "critical measurements"

    @property
    def expected(self) -> list[Any] | None:
        return self.measurements

    def bound(self, rig: "Rig") -> Self:
        check, names = super().bound(rig), self.measurements
        rig.wants_critical.add(check.estimator or "")
        if names and not rig.has_faulty_devices:
            try:
                names = [
                    name for group, members in rig.metering.measurements(names) for name in group.table.name[members]
                ]
            except BadKey as error:
                raise BadKey("measurements", str(error)) from None
        return check.model_copy(update={"measurements": names})


class Islands(Check):
    """The number of observable islands that were estimated, each against its own angle reference."""

    kind: Literal["islands"]
    count: Annotated[int, Field(ge=1)] = 1
    """Exactly so many, in every estimate."""

    needs_library = True

    needs_estimate = False

    @property
    def limit(self) -> int:
        return self.count

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        views = _views(estimates, recording)
        wrong = views.islands != self.count
        view = views.loc[wrong.idxmax()]
        smaller = some((f"[{some(island, 6)}]" for island in view.smaller_islands), 4)
        beside = f": {smaller} beside the largest" if smaller else ""
        message = f"{view.islands} observable island(s) at {view.time_s:.3f} s{beside}; expected {self.count}"
        return Finding(not wrong.any(), view.islands, message, view.time_s)
