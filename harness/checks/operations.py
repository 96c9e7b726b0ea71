"""The check on what relays and controllers did."""

from typing import Literal, Self

from estimators.errors import some
from harness.checks.check import Check, Finding
from harness.checks.view import View
from harness.grid.layout import SWITCHABLE
from harness.recording.tables import Recording
from harness.spec.problems import BadKey, in_key, suggestion
from harness.spec.section import listed


class Operates(Check):
    """In the window, relays and controllers act on each of these elements and on no other."""

    kind: Literal["operates"]
    element: str | list[str]
    """Such as `line/3`, a pattern with `*`, or a list. An empty list demands that nothing operates."""
    by: str | None = None
    """Count only one kind of relay, or the controller of this name."""

    needs_estimator = False

    @property
    def limit(self) -> list[str]:
        return listed(self.element)

    def bound(self, view: View) -> Self:
        known = [*dict.fromkeys(relay.kind for relay in view.setup.relays), *view.setup.controllers]
        if not known:
            raise BadKey("kind", "the scenario has no relay and no controller")
        if self.by is not None and self.by not in known:
            hint = suggestion(self.by, known) or f"; there are {', '.join(known)}"
            raise BadKey("by", f"there is no relay or controller {self.by!r}{hint}")
        with in_key("element"):
            named = view.grid.names.elements(listed(self.element), [*SWITCHABLE, "asymmetric_load"])
        return super().bound(view).model_copy(update={"element": [f"{table}/{index}" for table, index in named]})

    def find(self, recording: Recording) -> Finding:
        rows = self.within(recording.operations)
        rows = rows[(rows.kind != "command_lost") & ((rows.by == self.by) | (self.by is None))]
        operated = rows.element.unique().tolist()
        idle = [element for element in self.limit if element not in operated]
        if len(wrong := rows[~rows.element.isin(self.limit)]):
            first = wrong.iloc[0]
            message = (
                f"{some(wrong.element.unique())} should not have been operated. At {first.time_s:.3f} s {first.by}"
            )
            return Finding(
                False,
                operated,
                f"{message} {first.action} {first.element} {first.detail}".rstrip(),
                first.time_s,
                first.element,
            )
        if idle:
            return Finding(
                False,
                operated,
                f"{self.by or 'relays and controllers'} never operated {some(idle)} {self.window}",
                None,
                idle[0],
            )
        return Finding(
            True, operated, f"{f'only {some(operated)}' if operated else 'nothing'} was operated {self.window}"
        )
