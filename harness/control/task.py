"""One estimator at work: builds its snapshot from the telemetry, and estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from devices.grid import Floats, Ints
from devices.rtu import RtuFleet
from devices.timebase import SECOND, nanoseconds
from estimators import Estimate, Estimator, InvalidInput, Measurements, Network, NotConverged, Unobservable
from harness.control.telemetry import Telemetry
from harness.control.topology import Epoch
from harness.guests.host import GuestEstimate, GuestFailed, Host
from harness.metering import LOAD_DATA, Group
from harness.scenario.estimating import EstimatorSection

_SCANS_UNTIL_STALE = 2.5
Outcome = Estimate | GuestEstimate | Unobservable | NotConverged | InvalidInput | GuestFailed


@dataclass(frozen=True, eq=False)
class Attempt:
    """One due estimate. Each measurement is missing, set aside, or in the snapshot."""

    time_ns: int
    stamp_ns: int  # the instant that it describes: that of its newest reading
    oldest_ns: int
    sampled_ns: Ints
    missing: int
    set_aside: int
    epoch: Epoch
    measurements: Measurements
    outcome: Outcome


class Task:
    def __init__(
        self,
        name: str,
        section: EstimatorSection,
        options: dict[str, Any],
        zero_injection: Any,
        groups: list[Group],
        expected_change: Callable[[Floats, float, float], Floats],
        host: Host | None = None,
    ) -> None:
        self._host = host
        self.name, self.section, self.groups = name, section, groups
        self.compute_s = 0.0
        self._options: dict[str, Any] = options | {"on_unobservable": section.on_unobservable}
        self._expected_change = expected_change
        table = pd.concat([group.table for group in groups]).set_index("name")
        self.numbers = np.concatenate([np.arange(group.first, group.first + len(group.table)) for group in groups])
        self.plan = Measurements.from_table(table.assign(value=1.0, std_dev=1.0), True, zero_injection=zero_injection)
        scanned = [isinstance(group.fleet, RtuFleet) for group in groups]
        sizes = [len(group.table) for group in groups]
        self._scanned = np.flatnonzero(np.repeat(scanned, sizes))
        self._drift_scale = table.drift_scale.to_numpy()[self._scanned]
        self._stale_ns = np.repeat([self._stale_after(group) for group in groups], sizes)[self._scanned]
        # Load data is true whatever is switched, and says nothing of the instant that an estimate describes.
        self._load_data = np.repeat([group.kind in LOAD_DATA for group in groups], sizes)
        self.uses_pmus, self.uses_scans = not all(scanned), any(scanned)
        self.longest_age_ns = int(self._stale_ns[~self._load_data[self._scanned]].max(initial=0))
        self._estimator: Estimator | None = None
        self._last: Estimate | None = None

    def estimator_for(self, network: Network) -> Estimator:
        if self._estimator is None or self._estimator.network is not network:
            self._estimator = Estimator(network, **self._options)
        return self._estimator

    def attempt(self, telemetry: Telemetry, epoch: Epoch, now_ns: int) -> Attempt:
        numbers, scanned = self.numbers, self._scanned
        values, sampled = telemetry.values[numbers], telemetry.sampled_ns[numbers]
        along, across = telemetry.std_dev[numbers], telemetry.std_dev_across[numbers]
        missing = np.isnan(values)
        unfit = ((sampled < epoch.since_ns) & ~self._load_data) | telemetry.unsynchronised[numbers]
        unfit[scanned] |= now_ns - sampled[scanned] > self._stale_ns
        values[unfit] = np.nan
        times, timely = sampled[~(missing | unfit)], sampled[~(missing | unfit | self._load_data)]
        stamp, oldest = int(timely.max()) if len(timely) else now_ns, int(times.min(initial=now_ns))
        if len(scanned):  # the load has moved since each was read
            age_s = np.maximum(stamp - sampled[scanned], 0) / SECOND
            along[scanned] = np.hypot(
                along[scanned], self._drift_scale * self._expected_change(age_s, oldest / SECOND, stamp / SECOND)
            )
        measurements = self.plan.with_values(values, along, across)

        began, network = perf_counter(), epoch.network_at(now_ns)
        outcome: Outcome
        if isinstance(network, InvalidInput):
            outcome = network
        elif not len(times):  # load data alone could restore the whole grid, and that is no estimate
            outcome = Unobservable(network.bus_index[network.bus_node >= 0].tolist(), [], "There is no usable reading.")
        else:
            outcome = self._estimate(network, measurements, now_ns)
        self.compute_s += perf_counter() - began
        absent = int(np.count_nonzero(missing))
        return Attempt(
            now_ns, stamp, oldest, sampled, absent, len(values) - absent - len(times), epoch, measurements, outcome
        )

    def _estimate(self, network: Network, measurements: Measurements, now_ns: int) -> Outcome:
        if self._host:
            return self._host.estimate(network, measurements, now_ns / SECOND)
        try:
            estimator = self.estimator_for(network)
            # Not `estimate`, which would answer a failure with a search for wrong units that a run cannot have.
            estimate = estimator._solve(estimator._snapshot(measurements, self._last))
            estimate.detection  # noqa: B018 - every estimate is tested, and that is part of its cost
        except (Unobservable, NotConverged, InvalidInput) as failure:
            return failure
        if estimate._solution.coverage.complete or self._last is None:
            self._last = estimate
        return estimate

    def _stale_after(self, group: Group) -> int:
        fleet = group.fleet
        if not isinstance(fleet, RtuFleet):
            return 0
        if self.section.stale_after_s and group.kind not in LOAD_DATA:
            return nanoseconds(self.section.stale_after_s)
        scans = nanoseconds(_SCANS_UNTIL_STALE * fleet.settings.scan_s)
        return scans + fleet.skew_ns + fleet.links.settings.usual_delay_ns
