"""What an event may act on."""

from dataclasses import dataclass, field
from pathlib import Path

from devices.links import Links
from harness.centre.failures import Failures
from harness.centre.topology import ModelFault
from harness.events.planned_moves import PlannedMoves
from harness.field.fleets import FleetGroup
from harness.grid.building import Grid
from harness.grid.catalogue import Catalogue
from harness.spec.user_code import UserCode
from harness.streams.calendar import Calendar
from harness.truth.grid import TrueGrid
from harness.truth.switchgear import Switchgear


@dataclass(frozen=True, eq=False)
class Stage:
    grid: Grid
    truth: TrueGrid  # to be changed only by an action that is handed to the switchgear
    switchgear: Switchgear
    catalogue: Catalogue[FleetGroup]
    parameter_faults: list[ModelFault]  # of the control centre's model
    failures: Failures  # of the control centre itself
    calendar: Calendar
    code: UserCode
    folder: Path  # from which the scenario's files count
    moves: PlannedMoves = field(default_factory=PlannedMoves)
    command_links: list[tuple[str | None, Links]] = field(default_factory=list)  # each controller's, with its name
