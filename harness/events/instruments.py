"""Faults of one instrument that corrupt many measurements at once."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from devices.clocks import Spoof
from devices.fleet import Fault
from devices.grid import Ints
from devices.timebase import SECOND, Interval
from harness.events.event import Event
from harness.events.outages import DeviceEvent
from harness.events.stage import Stage
from harness.spec.section import Patterns, listed
from harness.truth.log import Effect

_Microseconds = Annotated[float, Field(ge=-1e6, le=1e6)]


class GpsSpoof(DeviceEvent):
    """Moves a PMU's clock, at once or slowly, while its status stays good."""

    kind: Literal["gps_spoof"]
    offset_us: _Microseconds = 0
    """The step, in microseconds ahead."""
    ramp_us_per_s: _Microseconds = 0
    """And the drift from then on."""

    @model_validator(mode="after")
    def _moves(self) -> Self:
        if not (self.offset_us or self.ramp_us_per_s):
            raise ValueError("give offset_us, ramp_us_per_s or both")
        return self

    def size_at(self, time_s: float) -> float:
        return self.offset_us + self.ramp_us_per_s * (time_s - self.at_s)

    def arm(self, stage: Stage) -> Effect:
        numbers, names = [], []
        for group, fleet, members in self._pmus(stage):
            fleet.clocks.spoofs.append(
                Spoof(members, self.start_ns, self.end_ns, self.offset_us * 1e-6, self.ramp_us_per_s * 1e-6)
            )
            numbers.append(group.numbers_of(members))
            names += [fleet.wiring.names[member] for member in members]
        return Effect(corrupts=np.concatenate(numbers), culprits=names)


class LeapSecond(DeviceEvent):
    """UTC gains or loses the whole second that starts at `at_s`, and the streams announce it. The PMUs that miss it
    stamp their frames a second off from then on, or until `for_s` has passed, while their status stays good."""

    kind: Literal["leap_second"]
    device: Patterns | None = None  # type: ignore[assignment]
    """Those that miss it, such as `pmu/5`; by default none."""
    direction: Literal["insert", "delete"] = "insert"
    """Every leap second so far was inserted."""

    @model_validator(mode="after")
    def _on_the_second(self) -> Self:
        if self.at_s % 1:
            raise ValueError("at_s must be a whole second")
        return self

    @property
    def subject(self) -> str:
        return f"missed by {', '.join(listed(self.device))}" if self.device else "every clock"

    def arm(self, stage: Stage) -> Effect:
        inserts, numbers = self.direction == "insert", [np.zeros(0, np.int64)]
        step_ns = self.start_ns + SECOND * inserts
        stage.calendar.leaps.append((step_ns, inserts))
        for group, fleet, members in self._pmus(stage) if self.device else ():
            fleet.clocks.spoofs.append(Spoof(members, step_ns, self.end_ns, 1.0 if inserts else -1.0))
            numbers.append(group.numbers_of(members))
        return Effect(corrupts=np.concatenate(numbers), harmless_ns=step_ns - self.start_ns)


class TransformerFault(Event):
    transformer: str
    """Such as `rtu/bus/5/vt`, `pmu/line/20/from/ct`, or `rtu/bus/5/ct` for an injection."""

    @property
    def subject(self) -> str:
        return self.transformer

    @property
    def factor(self) -> complex:
        raise NotImplementedError

    def arm(self, stage: Stage) -> Effect:
        def distort(phasors: np.ndarray, channels: Ints, times_ns: Ints) -> None:
            phasors[channels] *= self.factor

        numbers, names = [], []
        for group, channels in stage.catalogue.transformers(listed(self.transformer)):
            group.fleet.channel_faults.append(Fault(Interval(channels, self.start_ns, self.end_ns), distort))
            fed = group.fleet.fed_by(channels)
            numbers.append(
                group.first + fed[(group.table.measurement_type[fed] != "v") | (abs(abs(self.factor) - 1) > 1e-12)]
            )
            names += [group.transformers[channel] for channel in channels]
        return Effect(corrupts=np.concatenate(numbers), culprits=names)


class RatioError(TransformerFault):
    """An instrument transformer has the wrong ratio. Every quantity derived from it is off."""

    kind: Literal["ratio_error"]
    percent: Annotated[float, Field(ge=-100, le=1e4)]
    """By how much it reads high."""

    @property
    def factor(self) -> float:
        return 1 + self.percent / 100

    def size_at(self, time_s: float) -> float:
        return self.percent


class PhaseError(TransformerFault):
    """An instrument transformer turns its phasor."""

    kind: Literal["phase_error"]
    degrees: Annotated[float, Field(ge=-180, le=180)]
    """By how much its secondary leads."""

    @property
    def factor(self) -> complex:
        return complex(np.exp(1j * np.radians(self.degrees)))

    def size_at(self, time_s: float) -> float:
        return self.degrees


class ReversedPolarity(TransformerFault):
    """An instrument transformer's leads are swapped."""

    kind: Literal["reversed_polarity"]

    @property
    def factor(self) -> float:
        return -1.0
