"""What a scenario can demand. A new check is a subclass of `Check`, and a name in `AnyCheck`."""

from typing import Annotated

from pydantic import Field

from harness.checks.accuracy import MeanVoltageError, TapError, VoltageError
from harness.checks.alarms import FalseAlarms, Identifies
from harness.checks.custom import Custom
from harness.checks.diagnosis import Detects, Diagnoses
from harness.checks.feeders import Exchange, Unbalance
from harness.checks.instruments import FrequencyError, FrequencyNadir, Intact, Tve
from harness.checks.observability import Critical, Islands, PseudoMeasured, UnobservableBuses
from harness.checks.service import Available, Latency

AnyCheck = Annotated[
    VoltageError
    | MeanVoltageError
    | TapError
    | Unbalance
    | Exchange
    | Detects
    | Identifies
    | Diagnoses
    | FalseAlarms
    | Available
    | Latency
    | UnobservableBuses
    | PseudoMeasured
    | Islands
    | Critical
    | Tve
    | FrequencyError
    | FrequencyNadir
    | Intact
    | Custom,
    Field(discriminator="kind"),
]
