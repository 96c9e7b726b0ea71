"""Events that take something away: a link, a device, or the GPS signal."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from devices.clocks import Holdover
from devices.grid import Ints
from devices.pmu import PmuFleet
from devices.timebase import Interval, nanoseconds
from harness.events.event import Event
from harness.events.stage import Stage
from harness.field.fleets import FleetGroup
from harness.field.streamed_pmus import StreamedFleet
from harness.spec import limits
from harness.spec.problems import BadKey, suggestion
from harness.spec.section import Patterns, Time, listed
from harness.truth.log import Effect

_HARMLESS_ERROR_S = 1e-7  # as much as a locked clock may be off


class LinkOutage(Event):
    """Loses every message sent over a link, or over some devices' own paths."""

    kind: Literal["link_outage"]
    link: str | None = None
    """One of `links`."""
    device: Patterns | None = None
    """Or such as `rtu/5`, a pattern with `*`, or a list."""

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.link is None) == (self.device is None):
            raise ValueError("give either link or device")
        return self

    @property
    def subject(self) -> str:
        return self.link or ", ".join(listed(self.device or ""))

    def arm(self, stage: Stage) -> Effect:
        if self.device is not None:
            found = stage.catalogue.devices(listed(self.device))
        else:
            found = [
                (group, np.arange(len(group.buses))) for group in stage.catalogue.groups if group.link == self.link
            ]
        commands = [links for name, links in stage.command_links if name and name == self.link]
        for links in commands:
            links.outages.append(Interval(np.zeros(1, np.int64), self.start_ns, self.end_ns))
        if not (found or commands):
            used = [group.link for group in stage.catalogue.groups if group.link]
            raise BadKey("link", f"no device uses a link {self.link!r}{suggestion(self.link or '', used)}")
        for group, members in found:
            group.fleet.links.outages.append(Interval(members, self.start_ns, self.end_ns))
        return Effect()


class DeviceEvent(Event):
    device: Patterns
    """Such as `pmu/5`, a pattern with `*`, or a list."""

    @property
    def subject(self) -> str:
        return ", ".join(listed(self.device))

    def _pmus(self, stage: Stage) -> Iterator[tuple[FleetGroup, PmuFleet, Ints]]:
        for group, members in stage.catalogue.devices(listed(self.device)):
            if not isinstance(group.fleet, PmuFleet):
                raise BadKey("device", f"{group.wiring.names[members[0]]} has no GPS clock; name PMUs")
            if isinstance(group.fleet, StreamedFleet):
                raise BadKey("device", f"{group.wiring.names[members[0]]} is a stream, and has its own clock")
            yield group, group.fleet, members


class DeviceOutage(DeviceEvent):
    """Switches devices off. They read and send nothing."""

    kind: Literal["device_outage"]

    def arm(self, stage: Stage) -> Effect:
        for group, members in stage.catalogue.devices(listed(self.device)):
            group.fleet.outages.append(Interval(members, self.start_ns, self.end_ns))
        return Effect()


class GpsLoss(DeviceEvent):
    """Puts PMUs' clocks into holdover. They drift, and say so in their status."""

    kind: Literal["gps_loss"]
    drift_ppm: Annotated[float, Field(ge=-1e4, le=1e4)] | None = None
    """Microseconds gained each second, in place of the oscillator's own drift."""
    relock_s: Time = 2
    """Once the signal is back, how long the clock takes to slew back and report lock."""

    def arm(self, stage: Stage) -> Effect:
        offset, numbers = None if self.drift_ppm is None else self.drift_ppm * 1e-6, []
        fastest = 0.0
        for group, fleet, members in self._pmus(stage):
            fleet.clocks.holdovers.append(
                Holdover(members, self.start_ns, self.end_ns, offset, nanoseconds(self.relock_s))
            )
            fastest = max(fastest, abs(fleet.clocks.offset[members]).max() if offset is None else abs(offset))
            fleet.clocks.holdovers.sort(key=lambda holdover: holdover.start_ns)
            numbers.append(group.numbers_of(members))
        harmless_s = min(_HARMLESS_ERROR_S / max(fastest, 1e-30), limits.DURATION_S)
        return Effect(
            corrupts=np.concatenate(numbers), harmless_ns=nanoseconds(harmless_s), lingers_ns=nanoseconds(self.relock_s)
        )
