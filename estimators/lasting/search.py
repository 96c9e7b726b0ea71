"""Picks the faults that explain a recording, the strongest first, and then each again with all the others undone."""

from dataclasses import dataclass, field
from functools import cache
from itertools import islice

import numpy as np
from scipy import special

from estimators.arrays import Floats
from estimators.lasting.allowances import class_spread, wider_allowance
from estimators.lasting.courses import Course
from estimators.lasting.evidence import Evidence, Fault, Fit
from estimators.lasting.joint import Allowance
from estimators.lasting.parameters import Kind
from estimators.model.limits import TIE_MARGIN

MOST_FAULTS = 60  # this bounds the work
_SCREEN_MARGIN = 0.6  # on a gain from the screen, whose variances are good to 20 %
_MOST_RIVALS, _MOST_SCANNED = 10, 60
_LARGE_SIGMAS, _LARGE_SHARE = 40.0, 0.08  # from either on, second-order effects matter
_RELINEARISATIONS = 3
_TURN_SCALES_BY = 0.25  # at most, with the error of linearising
_LINEARISATION_ERROR = 0.002  # of a gain
_MANY_FAULTS = 8  # from here on, something may be wrong all over the grid


@dataclass(frozen=True, eq=False)
class Suspect:
    fault: Fault
    gain: float  # in J
    merit: float  # that, less its surprise
    rivals: list["Suspect"] = field(default_factory=list)


class Search:
    def __init__(self, evidence: Evidence, false_alarm_rate: float) -> None:
        """The rate is shared out by the faults' odds. Half goes to those that begin or end within the recording."""
        self.evidence, self._surprise = evidence, evidence.parameters.surprise
        tests = np.exp(-self._surprise[evidence.candidates[evidence.is_testable]] / 2).sum()
        self.limit = float(-special.ndtri(false_alarm_rate / 4 / max(tests, 1)))
        self.spread = 1.0  # of the sound parameters' statistics, over what the classes allow
        self.found: list[Suspect] = []
        self.buses_near = cache(evidence.buses_near)

    def run(self, may_give_up: bool) -> Allowance | None:
        """Fills `found`, or gives up and returns the wider allowance with which to search again."""
        self._gather(_MANY_FAULTS)
        if may_give_up and self.found and (wider := wider_allowance(self.evidence, self.fit())):
            return wider
        for most in (2 * _MANY_FAULTS, MOST_FAULTS):
            self.spread = class_spread(self.evidence, self.fit())
            if len(self.found) >= _MANY_FAULTS:
                self._gather(most)
        self.spread = class_spread(self.evidence, self.fit())
        for suspect in self.found[::-1] if len(self.found) > 1 or self.spread > 1 else []:
            self._revisit(suspect)
        for parameter in dict.fromkeys(one.fault.parameter for one in self.found):
            self._try_steps(parameter)
        for suspect in list(self.found):
            self._revisit(suspect)
        if any(suspect.fault.is_large for suspect in self.found):
            self._relinearise()
        return None

    @property
    def _least_merit(self) -> float:
        return (self.limit * self.spread) ** 2

    def fit(self, without: Suspect | None = None) -> Fit:
        return self.evidence.fit([one.fault for one in self.found if one is not without])

    def least_visible(self) -> Floats:
        """By measurement: the share by which its CT, or the VT of a voltage, must be off throughout to be found. It
        is NaN for a reading that is too small to tell."""
        evidence, parameters = self.evidence, self.evidence.parameters
        information = np.full(len(parameters) + 1, np.nan)
        information[evidence.candidates] = evidence.information
        is_voltage = parameters.devices.is_voltage
        kinds = [(Kind.CT_RATIO, ~is_voltage), (Kind.VT_RATIO, is_voltage)]
        numbers = [np.where(chosen, parameters.number(kind, parameters.member_of(kind)), -1) for kind, chosen in kinds]
        return np.asarray(self.limit * self.spread / np.sqrt(np.maximum(information[np.max(numbers, axis=0)], 1e-12)))

    def _gather(self, most: int) -> None:
        evidence, cleared = self.evidence, np.zeros(len(self.evidence.candidates), bool)
        while len(self.found) < most:
            fit = self.fit()
            merit, leftovers, best = evidence.screen(fit).merit, None, None
            while best is None or best.merit < self._least_merit:
                open_merit = np.where(cleared, 0, merit)
                if not open_merit.max(initial=0) > _SCREEN_MARGIN * self._least_merit:
                    return
                tried = self._contenders(open_merit, int(evidence.candidates[open_merit.argmax()]))
                leftovers = leftovers or evidence.leftovers(fit)
                best = self._best(fit, {one: evidence.courses(one, leftovers, 0.0) for one in tried})
                cleared[np.searchsorted(evidence.candidates, tried)] = best.merit < self._least_merit
            self.found.append(best)
            if best.fault.is_large:  # its leftovers must not be taken for further faults
                count = len(self.found)
                self._relinearise()
                self._revisit(best)
                self._relinearise()
                if len(self.found) < count:  # only the linearisation spoke for it, and would again without end
                    cleared[np.searchsorted(evidence.candidates, tried)] = True

    def _contenders(self, merit: np.ndarray, leader: int) -> list[int]:
        """The leader, and the best of those around it."""
        candidates, near = self.evidence.candidates, self.buses_near(leader)
        bar = _SCREEN_MARGIN**2 * merit[np.searchsorted(candidates, leader)] - TIE_MARGIN
        bar = max(bar, _SCREEN_MARGIN * (self._least_merit - TIE_MARGIN))
        above = np.flatnonzero(merit > bar)
        ranked = candidates[above[np.argsort(-merit[above])][: _MOST_SCANNED * (1 + len(self.found))]].tolist()
        is_clock = self.evidence.parameters.kind == Kind.CLOCK  # clocks are compared across the whole grid
        around = (one for one in ranked if near & self.buses_near(one) or (is_clock[one] and is_clock[leader]))
        return list(dict.fromkeys([leader, *islice(around, _MOST_RIVALS)]))

    def _best(self, fit: Fit, courses: dict[int, list[Course]]) -> Suspect:
        ranked = [
            max((self._weigh(fit, Fault(one, course)) for course in tried), key=_merit)
            for one, tried in courses.items()
        ]
        best, *others = sorted(ranked, key=_merit, reverse=True)
        margin = TIE_MARGIN * self.spread**2 + _LINEARISATION_ERROR * best.gain
        return Suspect(best.fault, best.gain, best.merit, [one for one in others if one.merit > best.merit - margin])

    def _weigh(self, fit: Fit, fault: Fault) -> Suspect:
        evidence = self.evidence
        gain, (size, *_) = fit.gain(evidence.vectors(evidence.columns(fault)))
        is_share = evidence.parameters.kind[fault.parameter] in (Kind.IMPEDANCE, *range(Kind.OFFSET))
        if gain > _LARGE_SIGMAS**2 or (is_share and abs(size) > _LARGE_SHARE and gain > 2 * self._least_merit):
            large = fault._replace(is_large=True)
            curved_gain, sizes = fit.gain(evidence.vectors(evidence.columns(large)))
            if not _is_turn(evidence, fault) or _keeps_magnitude(*sizes):
                fault, gain = large, curved_gain
        return Suspect(fault, gain, gain - self._surprise[fault.parameter] - fault.course.surprise)

    def _revisit(self, suspect: Suspect) -> None:
        """It was chosen and timed with later faults still in the data, and with sound errors hiding a part of it."""
        evidence, (parameter, course, _) = self.evidence, suspect.fault
        whole, without = self.fit(), self.fit(suspect)
        fitted = whole.size(parameter, course) * evidence.timeline.shares(course)
        courses = list(dict.fromkeys([course, *evidence.courses(parameter, evidence.leftovers(whole), fitted)]))
        best = self._best(without, dict.fromkeys(self._contenders(evidence.screen(without).merit, parameter), courses))
        at = self.found.index(suspect)
        self.found[at : at + 1] = [best] if best.merit >= self._least_merit else []

    def _try_steps(self, parameter: int) -> None:
        """An error that grew in steps is first taken for a drift or a constant, which later faults then patch."""
        evidence, own = self.evidence, [one for one in self.found if one.fault.parameter == parameter]
        if len(own) < 2:
            return
        others, whole = [one.fault for one in self.found if one not in own], self.fit()
        courses = [one.fault.course for one in own]
        fitted = np.sum([whole.size(parameter, one) * evidence.timeline.shares(one) for one in courses], axis=0)

        def in_turn(courses: list[Course]) -> list[Suspect]:
            weighed: list[Suspect] = []
            for course in courses:
                fit = evidence.fit([*others, *(one.fault for one in weighed)])
                weighed.append(self._weigh(fit, Fault(parameter, course)))
            return weighed

        steps = evidence.timeline.staircases(*evidence.sizes(parameter, evidence.leftovers(whole), fitted))
        best = max(
            map(in_turn, [courses, *steps]), key=lambda tried: sum(one.merit - self._least_merit for one in tried)
        )
        self.found = [one for one in self.found if one not in own] + best

    def _relinearise(self) -> None:
        for _ in range(_RELINEARISATIONS):
            self.evidence.relinearise(self.fit())


def _is_turn(evidence: Evidence, fault: Fault) -> bool:
    return evidence.parameters.kind[fault.parameter] in (Kind.VT_PHASE, Kind.CT_PHASE)


def _keeps_magnitude(across: float, along: float) -> bool:
    """A turn's second-order part is a ratio error, and must not pass a real one off as a turn. Its sign depends on
    whether the slopes come from readings or from fitted values."""
    return bool(abs(np.hypot(across, [1 + along, 1 - along]) - 1).min() < _TURN_SCALES_BY)


def _merit(suspect: Suspect) -> float:
    return suspect.merit
