"""What can happen in a scenario. A new event is a subclass of `Event`, and a name in `AnyEvent`."""

from typing import Annotated

from pydantic import Field

from harness.events.centre import CentreRestart, EstimatorStall, WrongConnection
from harness.events.custom import CustomGrid, CustomMeter
from harness.events.exchanges import PointSwap, PqSwap
from harness.events.false_data import FalseData
from harness.events.grid import Close, LoadStep, StuckBreaker, TapChange, Trip
from harness.events.instruments import GpsSpoof, LeapSecond, PhaseError, RatioError, ReversedPolarity
from harness.events.meters import GrossError, Stuck
from harness.events.model import FalseZeroInjection, ParameterError, WrongStatus, WrongTap
from harness.events.outages import DeviceOutage, GpsLoss, LinkOutage
from harness.events.phases import OpenPhase, PhaseSwap, SinglePhaseLoad
from harness.events.playback import Playback
from harness.events.short_circuit import ShortCircuit

AnyEvent = Annotated[
    Trip
    | Close
    | ShortCircuit
    | StuckBreaker
    | OpenPhase
    | SinglePhaseLoad
    | LoadStep
    | TapChange
    | GrossError
    | Stuck
    | PqSwap
    | PointSwap
    | LinkOutage
    | DeviceOutage
    | GpsLoss
    | GpsSpoof
    | LeapSecond
    | RatioError
    | PhaseError
    | ReversedPolarity
    | PhaseSwap
    | Playback
    | WrongStatus
    | WrongTap
    | ParameterError
    | FalseZeroInjection
    | WrongConnection
    | EstimatorStall
    | CentreRestart
    | FalseData
    | CustomMeter
    | CustomGrid,
    Field(discriminator="kind"),
]
