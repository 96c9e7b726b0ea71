"""What can happen in a scenario. A new event is a subclass of `Event`, and a name in `AnyEvent`."""

from typing import Annotated

from pydantic import Field

from harness.events.grid import Close, LoadStep, TapChange, Trip
from harness.events.meters import GrossError, Stuck
from harness.events.outages import DeviceOutage, GpsLoss, LinkOutage

AnyEvent = Annotated[
    Trip | Close | LoadStep | TapChange | GrossError | Stuck | LinkOutage | DeviceOutage | GpsLoss,
    Field(discriminator="kind"),
]
