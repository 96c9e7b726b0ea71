"""An estimator outside the rig, whose answers come later."""

from abc import abstractmethod

import numpy as np

from devices import status
from devices.grid import Floats
from devices.timebase import nanoseconds
from estimators import Measurements, Network
from harness.centre.inputs import Attempt, Inputs
from harness.centre.output import NOTHING, NoEstimate, Output
from harness.centre.task import Task
from harness.spec.estimating import EstimatorSection
from harness.streams.input_streams import InputStream, LiveStream

_ALARM = 0x0800  # the trigger bit
_USUAL_TIMEOUT_S = 1.0
_PLAUSIBLE_PU = (0.01, 10.0)  # of the largest voltage; beyond these, the stream has another unit


class RemoteTask(Task):
    """Simulated time goes on while it works, for `timeout_ns` at most."""

    def __init__(self, name: str, section: EstimatorSection, inputs: Inputs, waits: bool) -> None:
        super().__init__(name, section, inputs)
        given = section.timeout_s if "timeout_s" in section.model_fields_set else None
        self.timeout_ns = nanoseconds(given or _USUAL_TIMEOUT_S) * waits

    def estimate(self, network: Network, measurements: Measurements, now_ns: int) -> Output | NoEstimate:
        """What stands unless `concluded` finds an answer."""
        return NoEstimate(
            "no_answer", f"no {'frame with that stamp' if self.section.stream else 'answer'} came in time"
        )

    @abstractmethod
    def concluded(self, attempt: Attempt, stamp_ns: int) -> Attempt:
        """Once the time for its answer is up."""


class StreamTask(RemoteTask):
    """It answers with a C37.118 stream of voltages. An answer is due with the stamp of each aligned frame, or at each
    multiple of `every_s`."""

    def __init__(
        self, name: str, section: EstimatorSection, inputs: Inputs, stream: InputStream, volts: Floats
    ) -> None:
        super().__init__(name, section, inputs, waits=isinstance(stream, LiveStream))
        self._stream, self._volts = stream, volts

    def concluded(self, attempt: Attempt, stamp_ns: int) -> Attempt:
        attempt = attempt._replace(stamp_ns=stamp_ns, describes_ns=stamp_ns)
        network, arrival = attempt.epoch.network_at(attempt.time_ns), self._stream.take(stamp_ns)
        if arrival is None or not isinstance(network, Network):
            return attempt
        time_ns = attempt.time_ns if arrival.time_ns is None else max(arrival.time_ns, attempt.time_ns)
        if time_ns > attempt.time_ns + self.timeout_ns:
            return attempt
        voltage = np.where(arrival.status & status.DATA_ERROR, np.nan, arrival.phasors / self._volts)
        output: Output | NoEstimate
        if np.isnan(voltage).all():
            output = NoEstimate("no_answer", "its frame is marked as having no data")
        elif not _PLAUSIBLE_PU[0] <= (largest := np.nanmax(abs(voltage))) <= _PLAUSIBLE_PU[1]:
            output = NoEstimate("nonsense", f"its largest voltage is {largest:.3g} pu; send volts to ground")
        else:
            given = len(self.inputs.numbers) - attempt.missing - attempt.set_aside
            alarm = bool((arrival.status & _ALARM).any())
            output = Output.of_voltages(network, voltage, self.inputs.has_pmus, given, NOTHING, not alarm)
        return attempt._replace(time_ns=time_ns, output=output)
