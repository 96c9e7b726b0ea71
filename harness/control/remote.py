"""An estimator outside the rig, which answers with a C37.118 stream of voltages."""

from collections.abc import Callable

import numpy as np

from devices import status
from devices.grid import Floats
from devices.timebase import nanoseconds
from estimators import Measurements, Network
from harness.control.task import Attempt, Outcome, Task
from harness.guests.host import GuestEstimate, GuestFailed
from harness.metering import Group
from harness.scenario.estimating import EstimatorSection
from harness.wire.inflow import Inflow, LiveInflow

_ALARM = 0x0800  # the trigger bit
_USUAL_TIMEOUT_S = 1.0
_MOST_PU = 10.0


class RemoteTask(Task):
    """An answer is due with the stamp of each aligned frame, or at each multiple of `every_s`."""

    def __init__(
        self,
        name: str,
        section: EstimatorSection,
        groups: list[Group],
        expected_change: Callable[[Floats, float, float], Floats],
        inflow: Inflow,
        volts: Floats,
    ) -> None:
        super().__init__(name, section, {}, None, groups, expected_change)
        self._inflow, self._volts = inflow, volts
        given = section.timeout_s if "timeout_s" in section.model_fields_set else None
        self.timeout_ns = nanoseconds(given or _USUAL_TIMEOUT_S) * isinstance(inflow, LiveInflow)

    def concluded(self, attempt: Attempt, stamp_ns: int) -> Attempt:
        """Once the time for its answer is up."""
        attempt = attempt._replace(stamp_ns=stamp_ns)
        network, arrival = attempt.epoch.network_at(attempt.time_ns), self._inflow.take(stamp_ns)
        if arrival is None or not isinstance(network, Network):
            return attempt
        time_ns = attempt.time_ns if arrival.time_ns is None else max(arrival.time_ns, attempt.time_ns)
        if time_ns > attempt.time_ns + self.timeout_ns:
            return attempt
        voltage = np.where(arrival.status & status.DATA_ERROR, np.nan, arrival.phasors / self._volts)
        outcome: Outcome
        if np.isnan(voltage).all():
            outcome = GuestFailed("no_answer", "its frame is marked as having no data")
        elif np.nanmax(abs(voltage)) > _MOST_PU or np.nanmax(abs(voltage)) < 1 / _MOST_PU**2:
            outcome = GuestFailed(
                "nonsense", f"its largest voltage is {np.nanmax(abs(voltage)):.3g} pu; send volts to ground"
            )
        else:
            alarm = bool((arrival.status & _ALARM).any())
            outcome = GuestEstimate(network, voltage, np.zeros(0, np.int64), not alarm, self.uses_pmus)
        return attempt._replace(time_ns=time_ns, outcome=outcome)

    def _estimate(self, network: Network, measurements: Measurements, now_ns: int) -> Outcome:
        return GuestFailed("no_answer", "no frame with that stamp came in time")
