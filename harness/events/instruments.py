"""Faults of one instrument that spoil many measurements at once."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from devices.clocks import Spoof
from devices.fleet import Fault
from devices.grid import Ints
from devices.timebase import Spell
from harness.events.event import Effect, Event, listed
from harness.events.outages import DeviceEvent

if TYPE_CHECKING:
    from harness.rig import Rig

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

    def arm(self, rig: "Rig") -> Effect:
        numbers, names = [], []
        for group, fleet, members in self._pmus(rig):
            fleet.clocks.spoofs.append(
                Spoof(members, self.start_ns, self.end_ns, self.offset_us * 1e-6, self.ramp_us_per_s * 1e-6)
            )
            numbers.append(group.numbers_of(members))
            names += [fleet.wiring.names[member] for member in members]
        return Effect(corrupts=np.concatenate(numbers), culprits=names)


class TransformerFault(Event):
    transformer: str
    """Such as `rtu/bus/5/vt`, `pmu/line/20/from/ct`, or `rtu/bus/5/ct` for an injection."""

    @property
    def subject(self) -> str:
        return self.transformer

    @property
    def factor(self) -> float:
        raise NotImplementedError

    def arm(self, rig: "Rig") -> Effect:
        def distort(phasors: np.ndarray, channels: Ints, times_ns: Ints) -> None:
            phasors[channels] *= self.factor

        numbers, names = [], []
        for group, channels in rig.metering.transformers(listed(self.transformer)):
            group.fleet.channel_faults.append(Fault(Spell(channels, self.start_ns, self.end_ns), distort))
            fed = group.fleet.fed_by(channels)
            numbers.append(group.first + fed[(group.table.measurement_type[fed] != "v") | (abs(self.factor) != 1)])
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


class ReversedPolarity(TransformerFault):
    """An instrument transformer's leads are swapped."""

    kind: Literal["reversed_polarity"]

    @property
    def factor(self) -> float:
        return -1.0
