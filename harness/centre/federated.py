"""An estimator that is another federate of a co-simulation."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from estimators import InvalidInput, Measurements, Network
from harness.centre.external.protocol import Answer
from harness.centre.external.runner import output_of
from harness.centre.inputs import Attempt, Inputs
from harness.centre.output import NoEstimate, Output
from harness.centre.remote import RemoteTask
from harness.centre.telemetry import Telemetry
from harness.centre.topology import Epoch
from harness.spec.estimating import EstimatorSection


class FederateTask(RemoteTask):
    """Snapshots are numbered from 1. An answer is that number, whether the data was consistent, each bus's magnitude,
    each angle in degrees, and the positions of any bad measurements."""

    def __init__(self, name: str, section: EstimatorSection, inputs: Inputs) -> None:
        super().__init__(name, section, inputs, waits=True)
        self.listeners: list[Callable[[Attempt], None]] = []  # each gets a snapshot when it is taken
        self._asked, self._open = 0, deque[int]()
        self._answers: dict[int, tuple[int, Sequence[float]]] = {}

    def attempt(self, telemetry: Telemetry, epoch: Epoch, now_ns: int) -> Attempt:
        attempt, self._asked = super().attempt(telemetry, epoch, now_ns), self._asked + 1
        self._open.append(self._asked)
        for listener in self.listeners:
            listener(attempt)
        return attempt

    def receive(self, time_ns: int, answer: Sequence[float]) -> None:
        """Raises `InvalidInput` if it is for no snapshot so far. One that is late has been recorded as missing."""
        if not (answer and 1 <= answer[0] <= self._asked and answer[0] % 1 == 0):
            raise InvalidInput("an answer starts with the number of its snapshot")
        if answer[0] in self._open:
            self._answers[int(answer[0])] = time_ns, answer

    def concluded(self, attempt: Attempt, stamp_ns: int) -> Attempt:
        time_ns, answer = self._answers.pop(self._open.popleft(), (0, ()))
        if not answer or not isinstance(network := attempt.epoch.network_at(attempt.time_ns), Network):
            return attempt
        try:
            output: Output | NoEstimate = _output(np.array(answer), network, attempt.measurements)
        except NoEstimate as failure:
            output = failure
        return attempt._replace(time_ns=time_ns, output=output)


def _output(answer: np.ndarray, network: Network, measurements: Measurements) -> Output:
    count = len(network.bus_index)
    if len(answer) == 1:
        raise NoEstimate("not_converged", "it gave up")
    if len(answer) < 2 + 2 * count or answer[1] not in (0, 1):
        wanted = f"its number, 0 or 1, and {count} magnitudes and angles"
        raise NoEstimate("nonsense", f"it published {len(answer)} values, which are not {wanted}")
    magnitude, angle, bad = np.split(answer[2:], [count, 2 * count])
    if np.isinf(answer).any() or not np.isin(bad, np.arange(len(measurements))).all():
        raise NoEstimate(
            "nonsense", f"it published an infinite value, or a bad position outside 0 to {len(measurements) - 1}"
        )
    voltage, names = magnitude * np.exp(1j * np.radians(angle)), measurements.plan.index[bad.astype(np.int64)]
    return output_of(Answer(voltage, names, bool(answer[1])), network, measurements)
