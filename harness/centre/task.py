"""One estimator at work."""

import weakref
from abc import ABC, abstractmethod
from typing import Any

from devices.timebase import SECOND
from estimators import Estimate, Estimator, InvalidInput, Measurements, Network, NotConverged, Unobservable
from estimators.estimator import estimate_plainly, estimated_taps
from estimators.observability.coverage import Coverage
from estimators.results.estimate import workings_of
from harness.centre.external.runner import Runner
from harness.centre.inputs import Attempt, Inputs
from harness.centre.output import NoEstimate, Observed, Output
from harness.centre.stopwatch import working_s
from harness.centre.telemetry import Telemetry
from harness.centre.topology import Epoch
from harness.spec.estimating import EstimatorSection

_TAKE_EVERYTHING = ("wls", "shgm", "hachtel", "lav")  # the methods that have a use for every kind of measurement


class Task(ABC):
    def __init__(self, name: str, section: EstimatorSection, inputs: Inputs) -> None:
        self.name, self.section, self.inputs = name, section, inputs
        self.compute_s = 0.0
        self.taps: list[str] = []  # those that it estimates
        self.lists_critical = False  # that costs time, so it is done only for a check
        self.sees_all_it_gets = False  # it leaves out just those buses that its snapshot does not observe

    def attempt(self, telemetry: Telemetry, epoch: Epoch, now_ns: int) -> Attempt:
        attempt = self.inputs.gather(telemetry, epoch, now_ns)
        began, network = working_s(), epoch.network_at(now_ns)
        output: Output | NoEstimate
        if isinstance(network, InvalidInput):
            output = NoEstimate.of(network)
        elif attempt.missing + attempt.set_aside == len(self.inputs.numbers):
            # The grid's own load data could restore every bus, and that is no estimate.
            live = network.bus_index[network.bus_node >= 0].tolist()
            output = NoEstimate.of(Unobservable(live, [], "There is no usable reading."))
        else:
            output = self.estimate(network, attempt.measurements, now_ns)
        self.compute_s += working_s() - began
        return Attempt(*attempt[:-1], output)

    @abstractmethod
    def estimate(self, network: Network, measurements: Measurements, now_ns: int) -> Output | NoEstimate: ...


class LibraryTask(Task):
    """One of gridrig's own methods."""

    def __init__(
        self, name: str, section: EstimatorSection, inputs: Inputs, network: Network, options: dict[str, Any]
    ) -> None:
        super().__init__(name, section, inputs)
        self.options: dict[str, Any] = options | {"on_unobservable": section.on_unobservable}
        self._estimator = Estimator(network, **self.options)
        self.taps = estimated_taps(self._estimator)
        self.sees_all_it_gets = section.method in _TAKE_EVERYTHING or (
            section.method == "linear" and not inputs.has_scans
        )
        self._last: Estimate | None = None
        self._observed: weakref.WeakKeyDictionary[Coverage, Observed] = weakref.WeakKeyDictionary()

    def estimate(self, network: Network, measurements: Measurements, now_ns: int) -> Output | NoEstimate:
        try:
            if self._estimator.network is not network:
                self._estimator = Estimator(network, **self.options)
            estimate = estimate_plainly(self._estimator, measurements, self._last)
            workings = workings_of(estimate)
            if (observed := self._observed.get(coverage := workings.solution.coverage)) is None:
                observed = self._observed[coverage] = Observed.of(workings, self.lists_critical)
            output = Output.of_estimate(estimate, observed)
        except (Unobservable, NotConverged, InvalidInput) as failure:
            return NoEstimate.of(failure)
        if coverage.complete or self._last is None:
            self._last = estimate
        return output


class ExternalTask(Task):
    """A user's callable, or a peer."""

    def __init__(self, name: str, section: EstimatorSection, inputs: Inputs, runner: Runner) -> None:
        super().__init__(name, section, inputs)
        self._runner = runner

    def estimate(self, network: Network, measurements: Measurements, now_ns: int) -> Output | NoEstimate:
        return self._runner.estimate(network, measurements, now_ns / SECOND)
