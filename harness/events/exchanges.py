"""Values that are sent under each other's names."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from devices.fleet import Fault
from devices.grid import Ints
from devices.timebase import Interval
from harness.events.event import Event
from harness.events.stage import Stage
from harness.field.fleets import FleetGroup
from harness.spec.problems import BadKey
from harness.spec.section import Patterns, listed
from harness.truth.log import Effect

_QUANTITIES = ("p", "q", "v", "i")


class Exchange(Event):
    def _exchange(self, group: FleetGroup, ones: Ints, others: Ints) -> Ints:
        """Returns the measurements' numbers."""
        members, source = np.append(ones, others), np.arange(len(group.table))
        source[members] = np.append(others, ones)

        def distort(values: np.ndarray, members: Ints, times_ns: Ints) -> None:
            values[members] = values[source[members]]

        group.fleet.faults.append(Fault(Interval(np.sort(members), self.start_ns, self.end_ns), distort))
        return group.first + members


def _readings(stage: Stage, key: str, point: str) -> list[tuple[FleetGroup, Ints]]:
    """Of a point, or of one measurement."""
    pattern = point if point.rpartition("/")[2] in (*_QUANTITIES, "*") else f"{point}/*"
    try:
        return stage.catalogue.measurements([pattern])
    except BadKey as error:
        raise BadKey(key, str(error)) from None


class PqSwap(Exchange):
    """A point's P is sent as its Q, and its Q as its P."""

    kind: Literal["pq_swap"]
    measurement: Patterns
    """Such as `rtu/line/20/from` or `rtu/bus/5`, a pattern with `*`, or a list."""

    @property
    def subject(self) -> str:
        return ", ".join(listed(self.measurement))

    def arm(self, stage: Stage) -> Effect:
        points: dict[FleetGroup, set[str]] = {}
        for written in listed(self.measurement):
            found = [(group, group.table.name[members]) for group, members in _readings(stage, "measurement", written)]
            powers = [(group, name[:-2]) for group, names in found for name in names if name.endswith(("/p", "/q"))]
            if not powers:
                raise BadKey("measurement", f"{written} has no P and Q")
            for group, point in powers:
                points.setdefault(group, set()).add(point)
        numbers = []
        for group, names in points.items():
            active, reactive = (
                pd.Index(group.table.name).get_indexer([f"{name}/{part}" for name in sorted(names)]) for part in "pq"
            )
            if (lone := (active < 0) | (reactive < 0)).any():
                raise BadKey("measurement", f"{sorted(names)[lone.argmax()]} has only one of P and Q")
            numbers.append(self._exchange(group, active, reactive))
        return Effect(corrupts=np.concatenate(numbers), culprits=listed(self.measurement))


class PointSwap(Exchange):
    """Two points of one group of devices are exchanged, as happens on parallel circuits."""

    kind: Literal["point_swap"]
    between: Annotated[list[str], Field(min_length=2, max_length=2)]
    """Two points, such as `[rtu/line/3/from, rtu/line/4/from]`, or two single measurements."""

    @property
    def subject(self) -> str:
        return " and ".join(self.between)

    def arm(self, stage: Stage) -> Effect:
        (group, ones), *rest = (found for point in self.between for found in _readings(stage, "between", point))
        if len(rest) > 1 or rest[0][0] is not group:
            raise BadKey("between", "both must come from one group of devices")
        others, kinds = rest[0][1], group.table.measurement_type.to_numpy()
        if np.isin(ones, others).any():
            raise BadKey("between", "they are the same")
        if kinds[ones].tolist() != kinds[others].tolist():
            held = (", ".join(kinds[members][:4]) for members in (ones, others))
            raise BadKey("between", f"they must read the same quantities, and read {' and '.join(held)}")
        return Effect(corrupts=self._exchange(group, ones, others), culprits=list(self.between))
