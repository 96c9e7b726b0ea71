"""What a scenario can demand. A new check is a subclass of `Check`, and a name in `AnyCheck`."""

from typing import Annotated

from pydantic import Field

from harness.checks.accuracy import TapError, VoltageError
from harness.checks.alarms import FalseAlarms, Identifies
from harness.checks.custom import Custom
from harness.checks.diagnosis import Detects, Diagnoses
from harness.checks.observability import Critical, Islands, PseudoMeasured, UnobservableBuses
from harness.checks.service import Available, Latency

AnyCheck = Annotated[
    VoltageError
    | TapError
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
    | Custom,
    Field(discriminator="kind"),
]
