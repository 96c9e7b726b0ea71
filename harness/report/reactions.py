"""What one estimator made of an event, in words: whether it noticed, what it blamed, and what the event cost it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import some
from harness.files.cells import as_text
from harness.recording.result import Result
from harness.recording.tables import MADE
from harness.recording.timeline import IN_HOURS_FROM_S

_NOTICEABLY = 1.5  # times the undisturbed figure; the largest of a few noisy errors varies by less
_MOST_NAMED = 3
_NO_BLAME = "Nothing. It saw only that the readings did not fit."


@dataclass(frozen=True)
class Reaction:
    estimator: str
    verdict: str
    tone: str  # pass, fail, doubt or plain
    noticed: str = ""
    blamed: list[str] = field(default_factory=list)
    cost: list[str] = field(default_factory=list)


def seconds(time_s: float) -> str:
    if time_s >= IN_HOURS_FROM_S:
        minutes, rest = divmod(round(time_s), 60)
        return (
            f"{minutes // 60}\u00a0h"
            + f" {minutes % 60}\u00a0min" * bool(minutes % 60)
            + f" {rest}\u00a0s" * bool(rest)
        )
    return f"{time_s:.3f}".rstrip("0").rstrip(".") + "\u00a0s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def has_truth(result: Result) -> bool:
    """A replayed recording has none, so nothing in it is known to be right or wrong."""
    return "recording" not in result.summary


class Witness:
    """One estimator's rows. `events` are indexed by their number, and have a `label` and an `end_s`."""

    def __init__(self, result: Result, name: str, events: pd.DataFrame) -> None:
        self._name, self._events = name, events
        self._due, self._flags, self._diagnoses = (
            table[table.estimator == name] for table in (result.estimates, result.flags, result.diagnoses)
        )
        due = self._due
        self._has_truth = has_truth(result)
        self._shown = due.events.explode().dropna()  # by estimate: each event that its snapshot shows
        if due.events.isna().all():  # a run from before that column: go by the time
            disturbed = due[due.disturbed.eq(True)]
            spans = (disturbed.time_s.between(one.at_s, one.end_s) for one in events.itertuples())
            parts = [pd.Series(number, span.index[span]) for number, span in zip(events.index, spans, strict=True)]
            self._shown = pd.concat(parts) if parts else self._shown
        self._corrupted = self._flags.events.explode().dropna()  # by flag: each event that corrupted its reading
        lasting = events[~events.is_fault & (events.until_s.notna() | events.kind.str.endswith(("outage", "stall")))]
        self._calm = due[~due.disturbed.eq(True) & ~self._during(lasting)]

    def reaction_to(self, events: pd.DataFrame) -> Reaction:
        due, faults = self._due, events[events.is_fault]
        shows = due.index.isin(self._shown.index[self._shown.isin(events.index)])
        # An outage corrupts no reading, so its estimates are known by their time.
        untouched = ~due.index.isin(self._shown.index) | ~due.outcome.isin(MADE)
        touched = due[shows | (self._during(events[~events.is_fault]) & untouched)]
        right = self._diagnoses[self._diagnoses.event.isin(events.index)]
        corrupted = self._corrupted[self._corrupted.isin(events.index)]
        hits = self._flags.loc[corrupted.index].assign(event=corrupted.to_numpy())
        alarms = due[shows & due.alarm.eq(True)]
        is_own = alarms.time_s.isin([*right.time_s, *hits.time_s]) | faults.empty
        is_theirs = ~is_own & self._explained_by_others(alarms, due[shows], events)
        alarms, theirs = alarms[~is_theirs], alarms[is_theirs]
        blamed, cost = self._blamed(alarms, right, hits), self._cost(touched, events)

        if false := int(alarms.false_alarm.eq(True).sum()):
            blamed.append(f"Of its {counted(len(alarms), 'alarm')}, {false} counted as false.")
        hits = hits[hits.status == "bad"]
        found = pd.Series([*right.time_s, *hits.time_s], [*right.event, *hits.event], float).groupby(level=0).min()
        missed = faults.label[~faults.index.isin(found.index)]
        if len(found):
            first = found.idxmin()
            noticed = _after(found[first], events.at_s[first])
            if len(alarms) and alarms.time_s.iloc[0] < found[first]:
                noticed += f"; the first alarm came at {seconds(alarms.time_s.iloc[0])}"
            if len(missed):
                verdict = f"Found {len(faults) - len(missed)} of {len(faults)}"
                return Reaction(self._name, verdict, "doubt", f"{noticed}; it missed {some(missed, 4)}", blamed, cost)
            if self._was_second(right).mean() > 0.5:
                return Reaction(self._name, "Named it in doubt", "doubt", noticed, blamed, cost)
            return Reaction(
                self._name, "Named it" if len(right) else "Caught its readings", "pass", noticed, blamed, cost
            )
        if len(alarms):
            noticed = _after(alarms.time_s.iloc[0], events.at_s.min()) + self._shared(alarms.index[0], events)
            blamed = blamed or [_NO_BLAME]
            if faults.empty:
                return Reaction(self._name, counted(len(alarms), "alarm"), "plain", f"first {noticed}", blamed, cost)
            return Reaction(self._name, "Alarm only", "doubt", noticed, blamed, cost)
        if faults.empty:
            return Reaction(self._name, "No alarm", "plain", cost=cost)
        if made := int(due.outcome[shows].isin(MADE).sum()):
            noticed = f"no alarm in {counted(made, 'estimate')}"
            if len(theirs):
                noticed += (
                    f", except {len(theirs)} explained by {some(self._others(theirs.index, events), _MOST_NAMED)}"
                )
            return Reaction(self._name, "Missed it", "fail", noticed, cost=cost)
        why = "it made no estimate meanwhile" if shows.any() else "none of its estimates had data that showed it"
        return Reaction(self._name, "Could not see it", "plain", why, cost=cost)

    def other_alarms(self) -> list[Reaction]:
        """The alarms while no event was in its data."""
        due, found = self._due, []
        alarms = due[due.alarm.eq(True) & ~due.index.isin(self._shown.index)]
        for is_false, rows in alarms.groupby(alarms.false_alarm.eq(True)):
            when = f"at {some(map(seconds, rows.time_s), _MOST_NAMED)}"
            verdict = counted(len(rows), "false alarm" if is_false else "alarm")
            if self._has_truth and not is_false:
                when += "; the grid had just changed, or its model lagged behind"
            blamed = self._blamed(rows, self._diagnoses.iloc[:0], self._flags.iloc[:0]) or [_NO_BLAME]
            found.append(Reaction(self._name, verdict, "fail" if is_false else "plain", when, blamed))
        return found

    def _during(self, events: pd.DataFrame) -> np.ndarray:
        times_s, during = self._due.time_s.to_numpy(), np.zeros(len(self._due), bool)
        for event in events.itertuples():
            during |= (event.at_s <= times_s) & (times_s < event.end_s)
        return during

    def _explained_by_others(self, alarms: pd.DataFrame, showing: pd.DataFrame, events: pd.DataFrame) -> pd.Series:
        """By alarm: another event was in the data too, and either the readings fitted once that one was dealt with, or
        no alarm outlasted it. `showing` are all the estimates whose data showed `events`."""
        is_shared = pd.Series(alarms.index.isin(self._shown.index[~self._shown.isin(events.index)]), alarms.index)
        flags = self._flags.loc[self._corrupted.index[~self._corrupted.isin(events.index)]]
        named = self._diagnoses[self._diagnoses.event.notna() & ~self._diagnoses.event.isin(events.index)]
        is_settled = alarms.time_s.isin([*flags.time_s, *named.time_s]) & alarms.consistent.eq(True)
        good = self._flags[(self._flags.status == "bad") & ~self._flags.index.isin(self._corrupted.index)]
        is_settled &= ~alarms.time_s.isin(good.time_s)  # those may be what these events spoilt
        fell_quiet = is_shared.all() and (showing.time_s[showing.outcome.isin(MADE)] > alarms.time_s.max()).any()
        return is_shared & (is_settled | fell_quiet)

    def _others(self, estimates: Iterable[int], events: pd.DataFrame) -> pd.Series:
        """The labels of the other events that these estimates' data showed."""
        shown = self._shown[self._shown.index.isin(estimates)]
        return self._events.label[self._events.index.isin(shown) & ~self._events.index.isin(events.index)]

    def _shared(self, estimate: int, events: pd.DataFrame) -> str:
        others = self._others([estimate], events)
        return f", while its data also showed {some(others, _MOST_NAMED)}" if len(others) else ""

    def _was_second(self, right: pd.DataFrame) -> pd.Series:
        """A diagnosis also matches an event that is only its alternative. It then has no true size."""

        def is_second(one: Any) -> bool:
            event, rivals = self._events.loc[one.event], _alternatives(one.alternative)
            if event.kind in ("gross_error", "stuck"):
                corrupted = self._flags.measurement[self._corrupted.index[self._corrupted == one.event]]
                is_elsewhere = bool(rivals) and one.element not in corrupted.to_numpy()
                return one.cause not in ("gross_error", event.kind) or is_elsewhere
            if not rivals or pd.notna(one.true_size):
                return False
            has_twin = any(rival.startswith(f"{one.cause} ") for rival in rivals)
            return one.cause != event.kind or (has_twin and one.element not in re.split(",? ", event.subject))

        return pd.Series([is_second(one) for one in right.itertuples()], right.index, bool)

    def _blamed(self, alarms: pd.DataFrame, right: pd.DataFrame, hits: pd.DataFrame) -> list[str]:
        """`right` are the diagnoses that match the events, and `hits` the flags on readings that these corrupted."""
        second = self._was_second(right)
        lines = [f"Rightly: {_causes(right[~second])}."] if not second.all() else []
        if second.any():
            how_often = f"in {second.sum()} of {counted(len(right), 'estimate')}"
            lines.append(f"In doubt: {_causes(right[second])}. The true cause was not its first choice {how_often}.")
        unnamed = hits[~hits.event.isin(right.event)] if len(right) else hits
        if len(caught := unnamed.measurement[unnamed.status == "bad"].unique()):
            lines.append(f"Rightly, but without naming the cause: {_readings(caught, 'corrupted')}.")
        elif len(doubtful := unnamed.measurement.unique()):
            lines.append(f"It suspected {_readings(doubtful, 'corrupted')}, but could not tell them from others.")
        diagnoses, flags = (table[table.time_s.isin(alarms.time_s)] for table in (self._diagnoses, self._flags))
        wrongly = "Wrongly: " * self._has_truth
        # A gross error is a flag too, and is told as one.
        unmatched = diagnoses[diagnoses.event.isna() & (diagnoses.cause != "gross_error")]
        if len(named := unmatched[unmatched.cause != "unexplained"]):
            lines.append(f"{'Matching no event: ' * self._has_truth}{_causes(named)}.")
        if len(around := unmatched.element[unmatched.cause == "unexplained"]):
            lines.append(f"It found a fault that it could not explain, around {around.mode().iloc[0]}.")
        good = flags[(flags.status == "bad") & ~flags.index.isin(self._corrupted.index)]
        # To undo a cause can take readings that are good, such as the currents at the ends of a faulted line.
        single = diagnoses.element[diagnoses.cause == "gross_error"]
        undoes = good.time_s.isin(diagnoses.time_s[diagnoses.cause != "gross_error"]) & ~good.measurement.isin(single)
        quality = "good" if self._has_truth else ""
        if undoes.any() and lines:
            lines.append(
                f"To undo what it found, it set aside {_readings(good.measurement[undoes].unique(), quality)}."
            )
        if len(names := good.measurement[~undoes].value_counts().index):
            lines.append(f"{wrongly}{_readings(names, quality)}.")
            if alarms.excused[alarms.time_s.isin(good.time_s[~undoes])].eq(True).all():
                lines[-1] += " That is no false alarm, since its data or its model did not fit the grid."
        return lines

    def _cost(self, touched: pd.DataFrame, events: pd.DataFrame) -> list[str]:
        lines, calm = [], self._calm
        if touched.error_pu.notna().any():
            worst, usual = touched.loc[touched.error_pu.idxmax()], calm.error_pu.max()
            error = f"{worst.error_pu:.2g} pu"
            if worst.error_pu <= _NOTICEABLY * usual:
                lines.append(f"Its error stayed near the usual, at up to {error}.")
            else:
                against = "" if np.isnan(usual) else f", against {usual:.2g} pu when undisturbed"
                where = f"bus/{as_text(worst.worst_bus)}"
                lines.append(f"Its error reached {error} at {where}{against}{self._shared(worst.name, events)}.")
        for outcomes, what in (
            (set(touched.outcome) - set(MADE), "did not make"),
            ({"partial"}, "left buses out of"),
            ({"restored"}, "needed pseudo-measurements in"),
        ):
            rows, usually = touched[touched.outcome.isin(outcomes)], calm.outcome.isin(outcomes).mean()
            if len(rows) and not len(rows) <= _NOTICEABLY * usually * len(touched) + (usually > 0):
                lines.append(f"It {what} {len(rows):,} of {counted(len(touched), 'estimate')} ({rows.detail.iloc[0]}).")
        return lines


def _after(time_s: float, start_s: float) -> str:
    delay = f", {seconds(time_s - start_s)} after it began" if time_s > start_s else ""
    return f"at {seconds(time_s)}{delay}"


def _readings(names: pd.Index | np.ndarray, quality: str) -> str:
    return f"{counted(len(names), f'{quality} reading'.strip())} ({some(names, _MOST_NAMED)})"


def _alternatives(text: str | None) -> list[str]:
    return text.split("; ") if isinstance(text, str) and text else []


def _causes(diagnoses: pd.DataFrame) -> str:
    """The most frequent first, each with its usual size."""
    groups = sorted(diagnoses.groupby(["cause", "element"], sort=False), key=lambda group: -len(group[1]))
    told = []
    for (cause, element), rows in groups[:_MOST_NAMED]:
        size, true, unit = rows["size"].dropna(), rows.true_size.dropna(), rows.unit.iloc[0]
        if unit == "closed" and len(size):
            told.append(f"{cause} of {element}, as really {'closed' if size.median() else 'open'}")
        elif unit and len(size):
            really = f" (really {true.median():.4g})" if len(true) else ""
            told.append(f"{cause} of {element}, put at {size.median():.4g} {unit}{really}")
        else:
            told.append(f"{cause} of {element}")
        if rivals := list(dict.fromkeys(rival for text in rows.alternative for rival in _alternatives(text))):
            told[-1] += f", or else {some(rivals, _MOST_NAMED)}"
    return "; ".join(told) + f"; and {len(groups) - _MOST_NAMED} more" * (len(groups) > _MOST_NAMED)
