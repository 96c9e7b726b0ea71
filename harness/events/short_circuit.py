"""A short circuit, its clearing and its reclosing."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from devices.grid import Bools, Ints
from devices.timebase import NEVER, SECOND, nanoseconds
from devices.waveform.pmu import WaveformFleet
from estimators.network.model import Label, breaker_column
from estimators.network.sequence_data import PHASES
from harness.events.event import Event
from harness.events.stage import Stage
from harness.grid.layout import SWITCHABLE
from harness.spec.problems import BadKey, in_key
from harness.spec.section import Share, Span
from harness.truth.log import Effect
from harness.truth.shunt_fault import ShuntFault
from harness.truth.switchgear import Action

_USUAL_PHASES = {"three_phase": "abc", "line_to_ground": "a", "line_to_line": "bc", "double_line_to_ground": "bc"}
_Ohms = Annotated[float, Field(ge=0, le=1e9)]


class ShortCircuit(Event):
    """A fault at a bus or along a line. When it clears, a faulted line's breakers open."""

    kind: Literal["short_circuit"]
    element: str
    """Such as `bus/5` or `line/20`."""
    for_s: Span | None = 0.1
    """The clearing time. With null it stays, and only relays can cut it off."""
    type: Literal["three_phase", "line_to_ground", "line_to_line", "double_line_to_ground"] = "three_phase"
    """Which conductors meet."""
    phases: str | None = None
    """Such as `b` or `ab`; by default `a`, or `bc` for two."""
    location: Share = 0.5
    """On a line: the share of its length from its from bus."""
    r_ohm: _Ohms = 0
    """From each faulted phase to their common point."""
    x_ohm: _Ohms = 0
    """The fault's reactance, counted like its resistance."""
    trip: list[str] | None = None
    """The elements that open to clear it; by default the faulted line. With none, it clears by itself."""
    reclose_s: Span | None = None
    """The dead time after which they close again."""
    permanent: bool = False
    """They then close onto the fault, and open again for good."""

    @model_validator(mode="after")
    def _hangs_together(self) -> Self:
        count, phases = len(_USUAL_PHASES[self.type]), self._phases
        if len(set(phases) & set(PHASES)) != count or len(phases) != count:
            raise ValueError(f"a {self.type} fault needs {count} of the phases a, b and c, not {phases[:10]!r}")
        if (self.reclose_s and self.for_s is None) or (self.permanent and not self.reclose_s):
            raise ValueError("permanent needs reclose_s, and that needs for_s")
        return self

    @property
    def _phases(self) -> str:
        return _USUAL_PHASES[self.type] if self.phases is None else self.phases.lower()

    @property
    def subject(self) -> str:
        return f"{self.element}, {self.type.replace('_', ' ')}{', reclosed' * bool(self.reclose_s)}"

    def size_at(self, time_s: float) -> float:
        return 100 * self.location if self.element.startswith("line") else np.nan

    def arm(self, stage: Stage) -> Effect:
        with in_key("element"):
            table, element = stage.grid.names.element(self.element, ["bus", "line"])
        self._check_place(stage, table, element)
        with in_key("trip"):
            faulted = [(table, element)] * (table == "line")
            tripped = (
                faulted
                if self.trip is None
                else [stage.grid.names.element(written, SWITCHABLE) for written in self.trip]
            )
        if self.reclose_s and not tripped:
            raise BadKey("reclose_s", "nothing opens for this fault; name the elements under trip")
        phases, grounded = [PHASES.index(phase) for phase in self._phases], self.type != "line_to_line"
        fault = ShuntFault(table, element, self.location, phases, grounded, complex(self.r_ohm, self.x_ohm))

        reclosed_ns = self.end_ns + nanoseconds(self.reclose_s) if self.reclose_s else NEVER
        intervals, open_intervals = [(self.start_ns, self.end_ns)], [(self.end_ns, reclosed_ns)]
        if self.permanent:
            intervals.append((reclosed_ns, reclosed_ns + self.end_ns - self.start_ns))
            open_intervals.append((intervals[-1][1], NEVER))
        switchgear = stage.switchgear
        changes: list[tuple[int, Action]] = [
            (start, partial(stage.truth.faults.append, fault)) for start, _ in intervals
        ]
        changes += [(end, partial(stage.truth.faults.remove, fault)) for _, end in intervals]
        breakers = [stage.grid.layout.status_point(name, index, breaker_column(name)) for name, index in tripped]
        for breaker in breakers:
            for start, end in open_intervals:
                stage.moves.plan_breaker(breaker, self, False, start, end)
                changes += [(start, switchgear.setting(breaker, False)), (end, switchgear.setting(breaker, True))]
        for time_ns, change in changes:
            switchgear.switch(time_ns, change)
        if self.for_s is None:
            stage.truth.on_switching.append(partial(self._follow_supply, stage, fault, intervals))
        return replace(self._effect(stage, f"{table}/{element}", intervals), status_points=breakers)

    def _follow_supply(self, stage: Stage, fault: ShuntFault, intervals: list[tuple[int, int]]) -> None:
        """A fault that lasts misleads an estimator only while the breakers let current reach it."""
        if fault not in stage.truth.faults or not (jumps := stage.truth.jumps(self.start_ns, NEVER)):
            return
        now_ns, (start_ns, end_ns) = jumps[-1].time_ns, intervals[-1]
        if not stage.truth.feeds(fault, now_ns):
            intervals[-1] = start_ns, min(end_ns, now_ns)
        elif end_ns < NEVER:
            intervals.append((now_ns, NEVER))

    def _check_place(self, stage: Stage, table: str, element: Label) -> None:
        layout = stage.grid.layout
        if table == "line" and stage.truth.machines is None:
            raise BadKey("element", "in an OpenDSS circuit a fault lies at a bus; split the line in the script")
        if table == "bus" and "location" in self.model_fields_set:
            raise BadKey("location", "only a line has one")
        if table == "bus" and layout.three_phase:
            present = [PHASES[phase] for phase in layout.phase[layout.whole_buses[layout.whole_bus] == element]]
            if not set(self._phases) <= set(present):
                raise BadKey("phases", f"bus {element} has only {', '.join(present)}")

    def _effect(self, stage: Stage, culprit: str, intervals: list[tuple[int, int]]) -> Effect:
        """The readings are true, so it corrupts only those of transformers that it saturates."""
        sampling = [(group, group.fleet) for group in stage.catalogue.pmus if isinstance(group.fleet, WaveformFleet)]
        currents = [group.first + np.flatnonzero(fleet.wiring.is_current) for group, fleet in sampling]

        def saturated(numbers: Ints, stamps_ns: Ints) -> Bools:
            found = np.zeros(len(numbers), bool)
            for group, fleet in sampling:
                if (in_group := (numbers >= group.first) & (numbers < group.numbers.stop)).any():
                    found[in_group] = fleet.saturated(int(stamps_ns[in_group].max()))[numbers[in_group] - group.first]
            return found

        return Effect(
            corrupts=np.concatenate([np.zeros(0, np.int64), *currents]),
            misleading=intervals,
            lingers_ns=min(intervals[-1][1], NEVER) - self.end_ns + SECOND,
            really=saturated,
            culprits=[culprit],
        )
