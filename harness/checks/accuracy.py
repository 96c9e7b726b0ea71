"""Checks against the truth."""

from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import PrivateAttr

from estimators.methods.method import TapOptions
from harness.checks.check import AccuracyCheck, Finding
from harness.checks.view import View
from harness.files.cells import as_text
from harness.recording.tables import Recording
from harness.spec.problems import BadKey, in_key
from harness.spec.section import Positive

_INFORMED = 0.99  # measurements that leave more of a tap's prior sigma than this have not seen it


class VoltageError(AccuracyCheck):
    """The largest |estimated - true| complex voltage over the live buses.

    An island without a synchronised angle is compared at its reference bus's angle. Buses that the data did not observe
    may be left out; to demand those too, add `available` or `unobservable`.
    """

    kind: Literal["voltage_error"]
    below_pu: Positive
    """The limit on each error."""

    @property
    def limit(self) -> float:
        return self.below_pu

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        if estimates.error_pu.isna().all():
            return Finding(False, None, "no estimate covers a bus that is really live")
        worst = estimates.loc[estimates.error_pu.idxmax()]
        bus, partial = f"bus/{as_text(worst.worst_bus)}", int((estimates.uncovered > estimates.neglected).sum())
        message = f"largest error {worst.error_pu:.3g} pu at {bus}, {worst.time_s:.3f} s; limit {self.below_pu:g} pu"
        if len(beyond := estimates.time_s[estimates.error_pu >= self.below_pu]) > 1:
            message += f", broken {len(beyond)} times from {beyond.iloc[0]:.3f} s on"
        message += f" ({partial} of {len(estimates)} estimates left unobservable buses out)" if partial else ""
        return Finding(worst.error_pu < self.below_pu, worst.error_pu, message, worst.time_s, bus)


class MeanVoltageError(AccuracyCheck):
    """The same error, averaged over the buses and over the estimates."""

    kind: Literal["mean_voltage_error"]
    below_pu: Positive
    """The limit on the mean error."""

    @property
    def limit(self) -> float:
        return self.below_pu

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        if (errors := estimates.mean_error_pu.dropna()).empty:
            return Finding(False, None, "no estimate covers a bus that is really live")
        mean, time = errors.mean(), estimates.time_s[errors.idxmax()]
        message = (
            f"mean error {mean:.3g} pu in {len(errors)} estimates, the worst at {time:.3f} s; "
            f"limit {self.below_pu:g} pu"
        )
        return Finding(mean < self.below_pu, mean, message, time)


class TapError(AccuracyCheck):
    """The largest distance of an estimated tap position from the true one. It fails where the measurements say
    nothing of the tap, as when its transformer is out of service."""

    kind: Literal["tap_error"]
    element: str
    """A transformer among the estimator's `taps`, such as `trafo/2`."""
    below_steps: Positive = 0.5
    """The limit, in tap positions."""

    _prior_steps: float = PrivateAttr(np.inf)  # the sigma of its position before any measurement

    @property
    def limit(self) -> float:
        return self.below_steps

    def bound(self, view: View) -> Self:
        check = super().bound(view)
        with in_key("element"):
            element = "{}/{}".format(*view.grid.names.element(self.element, ["trafo", "trafo3w"]))
        if element not in view.taps.get(check.estimator or "", [element]):
            raise BadKey("element", f"{check.estimator} does not estimate the tap of {element}; add it to its taps")
        check = check.model_copy(update={"element": element})
        if element in view.taps.get(check.estimator or "", ()):
            network, section = view.grid.network, view.setup.estimators[check.estimator or ""]
            names = [f"{table}/{index}" for table, index, _ in network.ends.index[network.ratios.end]]
            step = abs(network.ratios.step[names.index(element)])
            check._prior_steps = (section.tap_std_dev or TapOptions.tap_std_dev) / step
        return check

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        taps = self.within(recording.taps)
        taps = taps[taps.element == self.element]
        worst = taps.loc[abs(taps.tap_pos - taps.true_tap_pos).idxmax()]
        error = abs(worst.tap_pos - worst.true_tap_pos)
        message = (
            f"{self.element} estimated at {worst.tap_pos:.2f} and really at {worst.true_tap_pos:g}, "
            f"{worst.time_s:.3f} s; limit {self.below_steps:g} steps apart"
        )
        if error < self.below_steps and len(unseen := taps[~(taps.tap_pos_std < _INFORMED * self._prior_steps)]):
            message = (
                f"no measurement says anything of the tap of {self.element} at {unseen.time_s.iloc[0]:.3f} s, so the "
                "estimate only repeats the reported position. Is it out of service, or unmetered?"
            )
            return Finding(False, None, message, unseen.time_s.iloc[0], self.element)
        return Finding(error < self.below_steps, error, message, worst.time_s, self.element)
