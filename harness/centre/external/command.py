"""An estimator that is a program of its own, in any language."""

from collections.abc import Sequence
from pathlib import Path

from estimators.measurement_model import Meters, equations_of
from harness.centre.external import line_protocol
from harness.centre.external.child import Child, Ended
from harness.centre.external.protocol import Answer, Snapshot
from harness.centre.output import NoEstimate

_MOST_FAILURES = 3  # in a row; after them each further estimate would only cost a start, or a timeout


class CommandEstimator:
    """It is started for the first snapshot, and again after it has broken. Simulated time waits for its answer."""

    def __init__(self, command: Sequence[str], folder: Path, timeout_s: float | None) -> None:
        self._command, self._folder, self._timeout_s = command, folder, timeout_s
        self._child: Child | None = None
        self._told: Meters | None = None
        self._number = 0
        self._failures: list[NoEstimate] = []

    def __call__(self, snapshot: Snapshot) -> Answer:
        if len(failures := self._failures) >= _MOST_FAILURES:
            detail = f"it is no longer started, after {_MOST_FAILURES} failures in a row; at the last, {failures[-1]}"
            raise NoEstimate(failures[-1].outcome, detail)
        self._failures = []
        try:
            return self._exchange(snapshot)
        except TimeoutError:
            failure = self._stopped(
                "timed_out", f"took longer than its timeout_s of {self._timeout_s:g} s; does it flush its output?"
            )
        except line_protocol.Garbage as garbage:
            failure = self._stopped("nonsense", f"wrote {garbage}")
        except Ended:
            failure = self._stopped("crashed", "closed its output")
        except OSError as error:
            failure = self._stopped("crashed", f"could not be run: {error.strerror or error}")
        self._failures = [*failures, failure]
        raise failure

    def close(self) -> None:
        if self._child:
            self._child.end(gently=True)
            self._child = None

    def _exchange(self, snapshot: Snapshot) -> Answer:
        def is_last(line: str) -> bool:
            line_protocol.require_line(line, lines, number)
            lines.append(line)
            return line == line_protocol.END

        text, lines, meters = "", list[str](), equations_of(snapshot.model).meters
        if self._child is None:
            self._child, self._told, text = Child(self._command, self._folder), None, line_protocol.GREETING
        if meters is not self._told:
            self._told, text = meters, text + line_protocol.model_message(snapshot)
        self._number = number = self._number + 1
        self._child.ask(text + line_protocol.snapshot_message(snapshot, number), is_last, self._timeout_s)
        return line_protocol.parse_answer(lines, snapshot)

    def _stopped(self, outcome: str, what: str) -> NoEstimate:
        child, self._child = self._child, None
        if child is None:
            return NoEstimate(outcome, f"it {what}")
        end = child.end(gently=outcome == "crashed")
        said = f"Its last standard error: {child.last_stderr}" if child.last_stderr else "It wrote no standard error"
        return NoEstimate(
            outcome, f"it {end if end and outcome == 'crashed' else what}".removesuffix(".") + f". {said}"
        )
