"""What can happen in a scenario. A new event is a subclass of `Event`, and a name in `AnyEvent`."""

from typing import Annotated

from pydantic import Field

from harness.events.custom import CustomGrid, CustomMeter
from harness.events.false_data import FalseData
from harness.events.grid import Close, LoadStep, TapChange, Trip
from harness.events.instruments import GpsSpoof, RatioError, ReversedPolarity
from harness.events.meters import GrossError, Stuck
from harness.events.model import FalseZeroInjection, ParameterError, WrongStatus
from harness.events.outages import DeviceOutage, GpsLoss, LinkOutage

AnyEvent = Annotated[
    Trip
    | Close
    | LoadStep
    | TapChange
    | GrossError
    | Stuck
    | LinkOutage
    | DeviceOutage
    | GpsLoss
    | GpsSpoof
    | RatioError
    | ReversedPolarity
    | WrongStatus
    | ParameterError
    | FalseZeroInjection
    | FalseData
    | CustomMeter
    | CustomGrid,
    Field(discriminator="kind"),
]
