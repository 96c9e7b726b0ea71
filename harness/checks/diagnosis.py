"""Checks on whether a fault was noticed, and named."""

import functools
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import chain
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, PrivateAttr

from devices.timebase import NEVER, nanoseconds
from estimators.errors import some
from harness.checks.check import Finding
from harness.checks.event_checks import BlamingCheck, EventCheck, good_flagged
from harness.checks.view import Needs, View
from harness.recording.audit import Look
from harness.recording.scoring.findings import can_last
from harness.recording.tables import MADE, Recording
from harness.spec.problems import BadKey

_NAMED_WITHOUT_DIAGNOSING = ("gross_error", "stuck", "false_zero_injection", "false_data")
_UNSIZED = {
    False: "its true size is 0, and no size can be within a share of that",
    True: "it only ties with another cause, and its own size was not reported",
}
_LOOKS = (0.25, 0.5, 1.0)  # as shares of the time allowed. Each costs an audit
_USUAL_SHARE = 0.2  # an alarm that comes this often without an event is no sign of it


@dataclass
class _Symptoms:
    """One estimate's alarms."""

    rightly_blamed: set[str] = field(default_factory=set)  # the event's own measurements or elements
    wrongly_blamed: set[str] = field(default_factory=set)
    vague: set[str] = field(default_factory=set)  # the kinds of alarm that do not point at the event

    @property
    def all(self) -> set[str]:
        return self.rightly_blamed | self.wrongly_blamed | self.vague


class Detects(EventCheck):
    """An event soon causes an alarm: an estimate fails detection, or finds something bad.

    The alarm must be news. It does not count if the estimator gives the same one without the event, or if another
    event that began with this one could be its cause.
    """

    kind: Literal["detects"]
    blind: bool = False
    """Demand the opposite: no alarm within that time. It shows what a test cannot see."""

    _has_known_test: bool = PrivateAttr(False)  # the library's, whose rate of false alarms needs no showing

    def bound(self, view: View) -> Self:
        check = super().bound(view)
        section = view.setup.estimators[check.estimator or ""]
        check._has_known_test = not section.is_external and section.false_alarm_rate <= _USUAL_SHARE
        return check

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        event = recording.events.loc[self._number]
        after = estimates[self._shows_it(estimates) & ~(estimates.time_s >= event.until_s + self.within_s)]
        if after.empty or (self.blind and after.time_s.iloc[0] > event.at_s + self.within_s):
            message = f"no estimate was made from data that {self.event} affects, in time to tell"
            return Finding(False, None, message, event.at_s, event.subject)
        if (alarms := after[after.alarm]).empty:
            message = f"{len(after)} estimates raised no alarm after {self.event} at {event.at_s:g} s"
            return Finding(self.blind, None, message, event.at_s, event.subject)
        time = alarms.time_s.iloc[0]
        if not self.blind:
            caused_s, doubt = self._first_caused(alarms, recording)
            if caused_s is None:
                message = f"the alarm at {time:.3f} s says nothing of {self.event}: {doubt}"
                return Finding(False, None, message, time, event.subject)
            time = caused_s
        delay = round(time - event.at_s, 9)
        message = (
            f"alarm at {time:.3f} s, {delay:.3g} s after {self.event}; "
            f"{'expected none within' if self.blind else 'limit'} {self.within_s:g} s"
        )
        return Finding((delay <= self.within_s) != self.blind, delay, message, time, event.subject)

    def _shows_it(self, estimates: pd.DataFrame) -> pd.Series:
        return estimates.events.map(lambda numbers: not self._parts.isdisjoint(numbers.tolist())).astype(bool)

    def _first_caused(self, alarms: pd.DataFrame, recording: Recording) -> tuple[float | None, str]:
        """The time of the first alarm that the event caused; or None, and what is wrong with the first.

        Each is held against the estimates that lack this event and have the same others.
        """
        due, flags, diagnoses = (
            table[table.estimator == self.estimator]
            for table in (recording.estimates, recording.flags, recording.diagnoses)
        )
        without = due[due.outcome.isin(MADE) & ~self._shows_it(due)]
        others_without, (count, limit) = self._circumstances(without, recording), good_flagged(alarms, flags, None)
        symptoms, doubts = self._symptoms(due, flags, diagnoses), []

        @functools.cache
        def usual(others: frozenset[int]) -> set[str] | None:
            if (alike := without.time_s[[one == others for one in others_without]]).empty:
                return None
            seen = Counter(one for time in alike if time in symptoms for one in symptoms[time].all)
            just_before = symptoms[alike[alike < alarms.time_s.iloc[0]].max()].all
            return just_before | {one for one, times in seen.items() if times > _USUAL_SHARE * len(alike)}

        for time, others, is_wholesale in zip(
            alarms.time_s, self._circumstances(alarms, recording), count > limit, strict=True
        ):
            found, known = symptoms[time], usual(others)
            if known is None and (others or not self._has_known_test):  # only what points at this event can tell
                news = set() if is_wholesale else found.rightly_blamed
            else:
                news = (found.rightly_blamed | found.vague) - (known or set())
            if news:
                return time, ""
            names = some(recording.events.name[number] or recording.events.kind[number] for number in sorted(others))
            by_others = f"{names} {'may have caused it' if known is None else 'causes it too'}"
            by_itself = "the estimator raises it without the event too"
            by_itself = (
                "no estimate without the event shows that it is news; start the event later"
                if known is None
                else by_itself
            )
            doubts.append(by_others if others else by_itself)
        return None, doubts[0]

    def _circumstances(self, estimates: pd.DataFrame, recording: Recording) -> list[frozenset[int]]:
        """The other events that each snapshot shows, or that are in force. A trip that was duly reported leaves no
        trace in the data, and can still be what a poor estimator stumbles over."""
        events = recording.events.drop(list(self._parts))
        until_s = events.until_s.mask(events.kind == "short_circuit")  # its line can stay open
        starts, ends, numbers = events.at_s.to_numpy(), until_s.fillna(np.inf).to_numpy(), events.index.to_numpy()
        return [
            shown | frozenset(numbers[(starts <= time) & (time < ends)].tolist())
            for time, shown in zip(estimates.time_s, self._other_events(estimates), strict=True)
        ]

    def _symptoms(self, due: pd.DataFrame, flags: pd.DataFrame, diagnoses: pd.DataFrame) -> dict[float, _Symptoms]:
        """By the estimate's time. What is rightly put down to another event is left out."""
        found: dict[float, _Symptoms] = defaultdict(_Symptoms)
        for time in due.time_s[due.consistent.eq(False)]:
            found[time].vague.add("inconsistent")
        bad, causes = flags[flags.status == "bad"], diagnoses[diagnoses.cause != "gross_error"]
        matched = ([] if np.isnan(event) else [event] for event in causes.event.astype(float))
        blamed = chain(
            zip(bad.time_s, bad.measurement, bad.events, strict=True),
            zip(causes.time_s, causes.element, matched, strict=True),
        )
        for time, name, events in blamed:
            if not self._parts.isdisjoint(events):
                found[time].rightly_blamed.add(name)
            elif not len(events):
                found[time].wrongly_blamed.add(name)
                found[time].vague.add("blames something")
        return found


class Diagnoses(BlamingCheck):
    """The estimator names an event's cause and its device or element soon enough, and measures its size. Where the
    data cannot tell several causes apart, it is enough that it names the right one among them.

    A fault that no single snapshot names counts if the audit of the meters, from all snapshots so far, names it. That
    looks after a quarter, a half and the whole of `within_s`.
    """

    kind: Literal["diagnoses"]
    size_within_percent: Annotated[float, Field(gt=0)] | None = None
    """How far the median of the measured sizes may lie from the true one."""

    needs_library = True

    _looks: frozenset[Look] = PrivateAttr(frozenset())

    @property
    def needs(self) -> Needs:
        return Needs(looks=self._looks)

    def bound(self, view: View) -> Self:
        check = super().bound(view)
        if event := view.events.get(self.event):
            section = view.setup.estimators[check.estimator or ""]
            if not event.effect.culprits:
                raise BadKey("event", f"a {event.kind} is no fault that a diagnosis names")
            if (
                event.kind not in _NAMED_WITHOUT_DIAGNOSING
                and not (section.diagnose or (section.lasting_errors and can_last(event)))
                and not view.problems.has_faulty("estimators")
            ):
                raise BadKey("estimator", f"{check.estimator} does not look for causes; give it diagnose: true")
            if self.size_within_percent and np.isnan(event.size_at(event.at_s)):
                raise BadKey("size_within_percent", f"a {event.kind} has no size to measure")
            if can_last(event) and (section.diagnose if section.lasting_errors is None else section.lasting_errors):
                end_ns = nanoseconds(self.until_s) - 1 if self.until_s else NEVER
                times = (min(event.start_ns + nanoseconds(share * self.within_s), end_ns) for share in _LOOKS)
                check._looks = frozenset(Look(time_ns, check.estimator or "", event.number) for time_ns in times)
        return check

    def judge(self, estimates: pd.DataFrame, recording: Recording) -> Finding:
        event = recording.events.loc[self._number]
        diagnoses = self.within(recording.diagnoses)
        if (right := diagnoses[diagnoses.event == self._number]).empty:
            others = diagnoses[diagnoses.time_s >= event.at_s]
            said = f"it named {others.cause.iloc[0]} of {others.element.iloc[0]}" if len(others) else "it named nothing"
            message = (
                f"{event.kind} of {event.subject} at {event.at_s:g} s was never named: {said}; "
                f"limit {self.within_s:g} s"
            )
            return Finding(False, None, message, event.at_s + self.within_s, event.subject)
        first = right.iloc[0]
        if wholesale := self._wholesale(estimates, self.within(recording.flags), first.time_s):
            return wholesale
        delay, rivals = round(first.time_s - event.at_s, 9), f" (or {first.alternative})" * bool(first.alternative)
        message = (
            f"{first.cause} of {first.element}{rivals} named at {first.time_s:.3f} s, "
            f"{delay:.3g} s after {self.event}; limit {self.within_s:g} s"
        )
        passed = delay <= self.within_s
        if len(sized := right[right.true_size.notna() & (right.true_size != 0)]):
            off = (100 * (sized["size"] / sized.true_size - 1)).sort_values()
            middle = sized.loc[off.index[len(off) // 2]]
            message += f". Size {middle['size']:.4g} {middle.unit}, really {middle.true_size:.4g}"
            if self.size_within_percent:
                passed, message = (
                    passed and abs(off[middle.name]) <= self.size_within_percent,
                    f"{message}; limit {self.size_within_percent:g} % apart",
                )
        elif self.size_within_percent:
            passed, message = False, f"{message}. But {_UNSIZED[bool(right.true_size.isna().all())]}"
        return Finding(passed, delay, message, first.time_s, first.element)
