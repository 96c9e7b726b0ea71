"""Writes what the control centre did into the tables. It knows no truth; a scorer adds that, if there is one."""

import weakref
from collections import Counter
from typing import Any, NamedTuple, Protocol

import numpy as np

from devices.grid import Complexes, Floats, Ints
from devices.timebase import SECOND, nanoseconds
from estimators import Network
from estimators.errors import some
from estimators.results.diagnoses import DIAGNOSIS_COLUMNS
from harness.centre.inputs import Attempt
from harness.centre.output import NOTHING, Observed, Output
from harness.centre.task import Task
from harness.grid.layout import Layout
from harness.recording.tables import Row, TableWriter

_VIEWS_KEPT = 64  # for one account of what was observed: an external estimator can leave other buses out each time


class Score(NamedTuple):
    """What the truth adds to the record of one attempt."""

    columns: Row  # for the table of estimates
    left_out: Ints  # the live buses without a voltage
    true_voltage: Complexes  # NaN where dead
    true_taps: Floats
    flags: list[Row]  # further columns for each of the output's flags
    diagnoses: list[Row]  # and for each of its diagnoses
    turn_degree: Floats | None = None  # by bus: what brings the estimated angles into the frame of `true_voltage`


class Scoring(Protocol):
    def score(self, task: Task, attempt: Attempt) -> Score: ...


class _View(NamedTuple):
    number: int  # its row in the table of observability
    outcome: str
    detail: str


class Recorder:
    def __init__(
        self, layout: Layout, tables: dict[str, TableWriter], voltages_every_s: float | None, scorer: Scoring | None
    ) -> None:
        self._layout, self._tables, self._scorer = layout, tables, scorer
        self._voltages_every_ns = nanoseconds(voltages_every_s or 0)
        self._next_voltages_ns: Counter[str] = Counter()
        self._known_views: weakref.WeakKeyDictionary[Observed, dict[bytes, _View]] = weakref.WeakKeyDictionary()
        self._last_failures: dict[str, tuple[Any, int]] = {}  # by estimator: the epoch, and its view
        self._views = 0
        self._places = {
            "bus": layout.whole_buses[layout.whole_bus].to_numpy(),
            "phase": np.array(["a", "b", "c", None])[layout.phase],
        }

    def observe(self, task: Task, attempt: Attempt) -> None:
        output, when = attempt.output, {"estimator": task.name, "time_s": attempt.time_ns / SECOND}
        score = self._scorer.score(task, attempt) if self._scorer else _unscored(task, attempt)
        row: Row = {"alarm": False, "used": 0, "bad": 0, "re_estimations": 0, **when, **score.columns}
        row["stamp_s"], row["missing"], row["set_aside"] = attempt.stamp_ns / SECOND, attempt.missing, attempt.set_aside
        if isinstance(output, Output):
            row["view"], row["outcome"], row["detail"] = self._view_of(output, score.left_out)
            row |= {"alarm": output.alarm, "consistent": output.consistent, "used": output.used, "bad": len(output.bad)}
            row |= output.statistics
            self._add_findings(task, output, score, when)
            if self._voltages_every_ns and attempt.time_ns >= self._next_voltages_ns[task.name]:
                period = self._voltages_every_ns
                self._next_voltages_ns[task.name] = (attempt.time_ns // period + 1) * period
                self._add_voltages(output, score, when)
        else:
            row |= {"outcome": output.outcome, "detail": str(output), "view": self._view_of_failure(task, attempt)}
        row["rejected"] = len(task.inputs.numbers) - attempt.missing - attempt.set_aside - row["used"] - row["bad"]
        self._tables["estimates"].add(row)

    def _add_findings(self, task: Task, output: Output, score: Score, when: Row) -> None:
        for flag, judged in zip(output.flags, score.flags, strict=True):
            about = when | judged | {"status": flag.status, "normalised_residual": flag.score}
            names = [flag.assumption] if flag.assumption else task.inputs.plan.index[flag.positions]
            self._tables["flags"].add_rows(about | {"measurement": name} for name in names)
        for diagnosis, judged in zip(output.diagnoses, score.diagnoses, strict=True):
            columns = {name: getattr(diagnosis, name) for name in DIAGNOSIS_COLUMNS}
            self._tables["diagnoses"].add(when | columns | judged)
        if task.taps and output.taps:
            self._tables["taps"].add_frame(
                output.taps().assign(**when, element=task.taps, true_tap_pos=score.true_taps)
            )

    def _add_voltages(self, output: Output, score: Score, when: Row) -> None:
        true_voltage = score.true_voltage
        columns = output.bus_columns() if output.bus_columns else _plain_columns(output.network, output.voltage)
        if score.turn_degree is not None:
            columns = columns | {"va_degree": (columns["va_degree"] + score.turn_degree + 180) % 360 - 180}
        self._tables["voltages"].add_columns(
            **when,
            **self._places,
            true_vm_pu=abs(true_voltage),
            true_va_degree=np.degrees(np.arctan2(true_voltage.imag, true_voltage.real)),
            **columns,
        )

    def _view_of(self, output: Output, left_out: Ints) -> _View:
        """Worked out once for each set of measurements and topology."""
        observed, labels = output.observed, self._layout.bus_index
        views = self._known_views.setdefault(observed, {})
        if (key := left_out.tobytes()) in views:
            return views[key]
        if len(views) >= _VIEWS_KEPT:
            views.clear()
        unclaimed = left_out[~labels[left_out].isin(observed.unobservable)] if len(left_out) else left_out
        number = self._add_view(observed, observed.unobservable + labels[unclaimed].tolist())
        if observed.unobservable:
            view = _View(number, "partial", f"unobservable buses: {some(observed.unobservable)}")
        elif len(unclaimed):
            what = "no voltage for" if (output.network.bus_node[unclaimed] >= 0).any() else "taken for dead:"
            view = _View(number, "partial", f"{what} bus {some(labels[unclaimed])}")
        elif observed.restored:
            view = _View(number, "restored", f"pseudo-measured buses: {some(observed.pseudo_measured)}")
        else:
            view = _View(number, "complete", "")
        views[key] = view
        return view

    def _view_of_failure(self, task: Task, attempt: Attempt) -> int:
        """Without an estimate, no bus is observed."""
        epoch, number = self._last_failures.get(task.name, (None, -1))
        if epoch is not attempt.epoch:
            network, labels = attempt.epoch.network_at(attempt.time_ns), self._layout.bus_index
            live = labels[network.bus_node >= 0] if isinstance(network, Network) else labels
            self._last_failures[task.name] = attempt.epoch, (number := self._add_view(Observed(), live.tolist()))
        return number

    def _add_view(self, observed: Observed, unobservable: list[Any]) -> int:
        row = vars(observed) | {"view": self._views, "unobservable": unobservable}
        listed = len(unobservable) + len(observed.pseudo_measured) + len(observed.critical or ())
        self._tables["observability"].add(row, 1 + listed // 100)
        self._views += 1
        return self._views - 1


def _unscored(task: Task, attempt: Attempt) -> Score:
    """Without a truth, the buses are as live as their breakers were reported."""
    columns: Row = {"events": []}
    if not isinstance(output := attempt.output, Output):
        return Score(columns, NOTHING, np.zeros(0, complex), np.zeros(0), [], [])
    left_out = np.flatnonzero(np.isnan(output.voltage) & (output.network.bus_node >= 0))
    unknown = (np.full(len(output.voltage), complex(np.nan, np.nan)), np.full(len(task.taps), np.nan))
    return Score(columns, left_out, *unknown, [columns] * len(output.flags), [{}] * len(output.diagnoses))


def _plain_columns(network: Network, voltage: Complexes) -> dict[str, np.ndarray]:
    """For an estimator that tells only its voltages."""
    status = np.select([~np.isnan(voltage), network.bus_node < 0], ["measured", "dead"], "unobservable")
    unknown = dict.fromkeys(("vm_std_pu", "va_std_degree"), np.full(len(voltage), np.nan))
    return {"vm_pu": abs(voltage), "va_degree": np.angle(voltage, deg=True), "status": status.astype(object), **unknown}
