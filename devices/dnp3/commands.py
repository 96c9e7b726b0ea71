"""One master's commands to one outstation, as py1815 selects and operates them."""

from collections.abc import Mapping, Sequence

from py1815 import Session
from py1815.application import FunctionCode
from py1815.control import CommandStatus, ControlRelayOutputBlock, OperationType, TripCloseCode
from py1815.session import Control

from devices.telecontrol import SELECT_TIMEOUT_S, Controls, Counts, Point, Refusal

_STATUS = {
    None: CommandStatus.SUCCESS,
    Refusal.NOT_ALLOWED: CommandStatus.NOT_AUTHORIZED,
    Refusal.CUT_OFF: CommandStatus.DOWNSTREAM_FAIL,
    Refusal.OUT_OF_RANGE: CommandStatus.OUT_OF_RANGE,
    Refusal.BUSY: CommandStatus.TOO_MANY_OPS,
    Refusal.NOT_SELECTED: CommandStatus.NO_SELECT,
    Refusal.SELECTED_ELSEWHERE: CommandStatus.BLOCKED_OTHER_MASTER,
    Refusal.UNKNOWN: CommandStatus.NOT_SUPPORTED,
}
_GOES_UP = {
    (TripCloseCode.CLOSE, OperationType.PULSE_ON): True,
    (TripCloseCode.TRIP, OperationType.PULSE_ON): False,
    (TripCloseCode.NUL, OperationType.LATCH_ON): True,
    (TripCloseCode.NUL, OperationType.LATCH_OFF): False,
}


class Commands:
    def __init__(self, outputs: Mapping[int, Point], controls: Controls, counts: Counts) -> None:
        self._outputs, self._controls, self._counts = outputs, controls, counts
        self._accepted = 0  # of the last select's controls

    def select(self, controls: Sequence[Control]) -> list[CommandStatus]:
        self._release()
        statuses = [self._command(control, operates=False) for control in controls]
        self._accepted = statuses.count(CommandStatus.SUCCESS)
        return statuses

    def operate(self, controls: Sequence[Control]) -> list[CommandStatus]:
        return [self._command(control, operates=True) for control in controls]

    def follow(self, session: Session) -> None:
        """Frees the points once the session's select has ended, and ends one that was not accepted whole.

        py1815 arms a select of which any part is accepted, and has no public way to tell whether one is armed."""
        armed = session._select
        if self._accepted and (armed is None or len(armed.key) != self._accepted):
            session.abandon_select()
            self._release()

    def _release(self) -> None:
        self._controls.selections.release(self)
        self._accepted = 0

    def _command(self, control: Control, operates: bool) -> CommandStatus:
        point, block = self._outputs.get(control.index), control.command
        is_plain = isinstance(block, ControlRelayOutputBlock) and block.count == 1 and not (block.clear or block.queued)
        up = _GOES_UP.get((block.trip_close, block.operation)) if is_plain else None  # type: ignore[union-attr, arg-type]
        refusal: Refusal | None
        if point is None or up is None:
            refusal = Refusal.UNKNOWN
        elif self._controls.selections.holds_off(point, self):
            refusal = Refusal.SELECTED_ELSEWHERE
        elif self._controls.needs_select and control.function not in (FunctionCode.SELECT, FunctionCode.OPERATE):
            refusal = Refusal.NOT_SELECTED
        elif not (refusal := self._controls.refusal(point, up)):
            if operates:
                refusal = self._controls.operate(point, up, lambda _, outcome: self._counts.note(outcome))
            elif not self._controls.selections.take(point, self, SELECT_TIMEOUT_S):
                refusal = Refusal.SELECTED_ELSEWHERE
        if refusal:
            self._counts.note(refusal)
        return _STATUS[refusal]
