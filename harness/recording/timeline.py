"""A run on one time axis: lanes of what happened, above each estimator's error and its detection test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimators.display import ALARM, AXIS, INK, PALETTE, Figure, base_layout, shortened, text, thinned, value_axis
from harness.recording.tables import Recording

IN_HOURS_FROM_S = 7200
_POINTS = 12_000  # for all of a panel's lines together
_MARKS = 400  # across a lane; closer ones could not be told apart
_MOST_EVENT_LANES, _MOST_VIOLATION_LANES, _MOST_SHADED = 12, 5, 30
_LANE_HEIGHT, _PANEL_HEIGHT, _PANEL_GAP = 33, 190, 24
_INSTANT = ("trip", "close", "load_step", "tap_change")
_VIOLATION = "#d9730d"


def event_names(events: pd.DataFrame) -> list[str]:
    named = zip(events["name"], events.kind, strict=True)
    return [name or f"{kind} #{number}" for number, (name, kind) in enumerate(named, 1)]


def is_instant(events: pd.DataFrame) -> pd.Series:
    """A switching that is never undone happens at one moment. Any other event without an end lasts."""
    return events.kind.isin(_INSTANT) & events.until_s.isna()


def failed_checks(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Each with the `mark` that stands for it on the timeline and the diagram, and a `label`."""
    failed = (check for check in summary["checks"] if not check["passed"])
    return [
        check | {"mark": str(number), "label": f"{check['name']} [{check['estimator']}]".removesuffix(" []")}
        for number, check in enumerate(failed, 1)
    ]


def _badges(marks: Sequence[str]) -> dict[str, Any]:
    """The style of a trace that shows these marks."""
    marker = {"size": 19, "color": ALARM, "line": {"color": "#fff", "width": 1}}
    return {"mode": "markers+text", "text": list(marks), "textfont": {"color": "#fff", "size": 11}, "marker": marker}


class _Lanes:
    """Named rows of marks and bars, from the top down."""

    def __init__(self, end_s: float) -> None:
        self.end_s, self.names, self.traces = end_s, list[str](), list[dict[str, Any]]()

    def marks(self, lane: str, times_s: pd.Series, notes: pd.Series, **marker: Any) -> None:
        if len(shown := times_s[~(times_s * _MARKS // self.end_s).duplicated()]):
            self.add(lane, shown.tolist(), notes[shown.index].tolist(), mode="markers", marker={"size": 9, **marker})

    def bar(self, lane: str, span_s: list[float], note: str, colour: str, symbol: str) -> None:
        style = {"line": {"color": colour, "width": 5}, "marker": {"symbol": symbol, "size": 10, "color": colour}}
        self.add(lane, span_s, [note] * len(span_s), mode="lines+markers", **style)

    def add(self, lane: str, times_s: list[float], notes: list[str], **style: Any) -> None:
        self.names += [lane] * (lane not in self.names)
        place = {"x": times_s, "y": [self.names.index(lane)] * len(times_s), "cliponaxis": False}
        hover = {"hovertext": [text(shortened(note, 140)) for note in notes], "hoverinfo": "x+text"}
        self.traces.append(place | hover | {"showlegend": False} | style)


def timeline(recording: Recording, summary: dict[str, Any]) -> Figure:
    lanes, names = _Lanes(max(summary["simulated_s"], 1e-3)), list(summary["estimators"])
    shapes = _add_failures(lanes, summary) + _add_events(lanes, recording.events)
    _add_grid(lanes, recording)
    for one in summary.get("findings", [])[:_MOST_EVENT_LANES]:
        span = [one["began_s"], one["ended_s"] or lanes.end_s]
        lanes.bar(one["element"], span, f"{one['cause']} of {one['element']}", _VIOLATION, "line-ns-open")
    errors: list[dict[str, Any]] = []
    tests: list[dict[str, Any]] = []
    for number, name in enumerate(names):
        estimates, colour = recording.estimates[recording.estimates.estimator == name], PALETTE[number % len(PALETTE)]
        _add_alarms(lanes, name, estimates, recording.diagnoses[recording.diagnoses.estimator == name], colour)
        few = len(estimates) < 200
        line: dict[str, Any] = {"name": text(name), "legendgroup": str(number), "line": {"color": colour, "width": 1.2}}
        line |= {"mode": "lines+markers" if few else "lines", "marker": {"size": 4}, "zorder": int(few)}
        strain = np.fmax(
            estimates.objective / estimates.objective_limit, estimates.largest_residual / estimates.residual_limit
        )
        for lines, values in ((errors, estimates.error_pu), (tests, strain)):
            x, y = thinned(estimates.time_s, values, _POINTS // len(names))
            lines.append({"x": x, "y": y, **line})

    # A panel without a value is left out: a recording has no truth, and an external estimator may tell no test.
    panels = [
        (title, lines, limits)
        for title, lines, limits in (
            ("largest voltage error (pu)", errors, _error_limits(summary, lanes.end_s)),
            ("detection test / its limit", tests, [_limit_line(0, lanes.end_s, 1, ALARM)]),
        )
        if any(value is not None for line in lines for value in line["y"])
    ]
    below = len(panels) * (_PANEL_HEIGHT + _PANEL_GAP)
    total, data = below + _LANE_HEIGHT * len(lanes.names) + 10, lanes.traces
    layout = base_layout(total + 85)
    for place, (title, lines, limits) in enumerate(panels):
        bottom, axis = (len(panels) - 1 - place) * (_PANEL_HEIGHT + _PANEL_GAP), place + 2
        limits = [limit | {"yaxis": f"y{axis}"} for limit in limits]
        data += [line | {"yaxis": f"y{axis}", "showlegend": place == 0} for line in lines] + limits
        scale = value_axis(title, (value for line in lines + limits for value in line["y"]))
        layout[f"yaxis{axis}"] = {"domain": [bottom / total, (bottom + _PANEL_HEIGHT) / total], **scale}
    layout["shapes"], layout["showlegend"] = shapes, True
    layout["xaxis"] = {"title": {"text": "time (s)"}, "range": [-0.015 * lanes.end_s, 1.015 * lanes.end_s], **AXIS}
    layout["xaxis"]["anchor"] = f"y{len(panels) + 1}" if panels else "y"
    layout["yaxis"] = {
        "domain": [below / total, 1],
        "range": [len(lanes.names) - 0.6, -0.9],
        "tickvals": list(range(len(lanes.names))),
        "ticktext": [text(shortened(name, 36)) for name in lanes.names],
        "fixedrange": True,
        **AXIS,
    }
    inside = {
        "ticklabelposition": "inside",
        "ticklabelshift": 14,
        "ticklabeloverflow": "allow",
        "tickfont": {"size": 11},
    }
    if lanes.end_s >= IN_HOURS_FROM_S:
        _to_hours(data, layout)
    return {"data": data, "layout": layout, "narrow": {"yaxis": inside}}


def _to_hours(data: list[dict[str, Any]], layout: dict[str, Any]) -> None:
    def hours(times_s: list[float | None]) -> list[float | None]:
        return [None if time_s is None else round(time_s / 3600, 6) for time_s in times_s]

    for trace in data:
        trace["x"] = hours(trace["x"])
    for shape in layout["shapes"]:
        shape["x0"], shape["x1"] = hours([shape["x0"], shape["x1"]])
    layout["xaxis"] |= {"title": {"text": "time (h)"}, "range": hours(layout["xaxis"]["range"])}


def _add_failures(lanes: _Lanes, summary: dict[str, Any]) -> list[dict[str, Any]]:
    """A check that names no moment failed over its whole window."""
    shapes = []
    for check in failed_checks(summary):
        lane, time_s, note = f"failed: {check['label']}", check["time_s"], check["message"]
        lane = f"{lane} #{check['mark']}" if lane in lanes.names else lane
        lane = lane if len(lanes.names) < _MOST_EVENT_LANES else "more failed checks"
        if time_s is None:
            window = [min(time, lanes.end_s) for time in (check["from_s"], check["until_s"] or lanes.end_s)]
            lanes.bar(lane, window, note, ALARM, "line-ns-open")
            time_s = sum(window) / 2
        else:
            time_s = min(time_s, lanes.end_s)
            shapes.append(_band([time_s], type="line", line={"color": ALARM, "width": 1, "dash": "dot"}))
        lanes.add(lane, [time_s], [note], **_badges([check["mark"]]))
    return shapes


def _add_events(lanes: _Lanes, events: pd.DataFrame) -> list[dict[str, Any]]:
    shapes = []
    for event, name, instant in zip(events.itertuples(), event_names(events), is_instant(events), strict=True):
        if event.at_s <= lanes.end_s:
            span = [event.at_s] if instant else [event.at_s, float(np.fmin(event.until_s, lanes.end_s))]
            lane = name if len(events) <= _MOST_EVENT_LANES else event.kind
            lanes.bar(lane, span, f"{name}: {event.subject}", INK, "diamond")
            edge = {"width": 1, "color": "rgba(55,71,79,0.25)"}
            shapes.append(_band(span, type="rect", fillcolor="rgba(55,71,79,0.04)", line=edge))
    return shapes[:_MOST_SHADED]


def _add_grid(lanes: _Lanes, recording: Recording) -> None:
    """The true grid's own part: its violations, and what relays and commands did to it."""
    incidents, violations = recording.incidents, recording.violations
    violations = violations[violations.limits == violations.limits.iloc[0]] if len(violations) else violations
    violations = violations[(violations.from_s > 0) | (violations.until_s < lanes.end_s)].sort_values("from_s")
    drawn = violations[violations.groupby("kind").element.transform("nunique") <= _MOST_VIOLATION_LANES]
    for one in drawn.head(_MARKS).itertuples():
        note = f"{one.element}: {one.worst:.4g} {'%' if one.kind == 'overload' else 'pu'} at its worst"
        lanes.bar(f"{one.element} {one.kind}", [one.from_s, one.until_s], note, _VIOLATION, "line-ns-open")
    for kind, rows in violations.drop(drawn.index).groupby("kind", sort=False):
        note = f"{rows.element.nunique()} beyond their limits, first {rows.element.iloc[0]}"
        starts = rows.from_s[~(rows.from_s <= rows.until_s.cummax().shift())]  # of spans in which any is
        for _, together in rows.groupby(starts.reindex(rows.index).ffill()):
            span = [together.from_s.min(), together.until_s.max()]
            lanes.bar(f"{kind} ({rows.element.nunique()})", span, note, _VIOLATION, "line-ns-open")
    others = incidents[~incidents.kind.isin(["overload", "voltage_violation"])] if len(violations) else incidents
    for kind, rows in others.groupby("kind", sort=False):
        lanes.marks(kind.replace("_", " "), rows.time_s, rows.detail, symbol="triangle-up", size=11, color=_VIOLATION)


def _add_alarms(lanes: _Lanes, name: str, estimates: pd.DataFrame, diagnoses: pd.DataFrame, colour: str) -> None:
    first = diagnoses.drop_duplicates("time_s")
    blamed = dict(zip(first.time_s, first.cause + " of " + first.element, strict=True))
    notes = estimates.time_s.map(lambda time_s: blamed.get(time_s, "the data did not fit"))
    alarm, false = estimates.alarm.eq(True), estimates.false_alarm.eq(True)
    lanes.marks(f"{name}: alarms", estimates.time_s[alarm & ~false], notes, symbol="x", color=colour)
    lanes.marks(f"{name}: false alarms", estimates.time_s[false], notes, symbol="x", color=ALARM)
    gaps = estimates[estimates.outcome != "complete"]
    lanes.marks(f"{name}: gaps", gaps.time_s, gaps.detail.fillna(""), symbol="line-ns-open", color=colour)


def _error_limits(summary: dict[str, Any], end_s: float) -> list[dict[str, Any]]:
    """In the colour of the estimator that each applies to."""
    names = list(summary["estimators"])
    return [
        _limit_line(check["from_s"], check["until_s"] or end_s, check["limit"], PALETTE[number % len(PALETTE)])
        | {"legendgroup": str(number)}
        for check in summary["checks"]
        if check["kind"] == "voltage_error"
        for number in [names.index(check["estimator"])]
    ]


def _limit_line(from_s: float, until_s: float, value: float, colour: str) -> dict[str, Any]:
    style = {"mode": "lines", "line": {"color": colour, "dash": "dash", "width": 1.2}, "showlegend": False}
    return {"x": [from_s, until_s], "y": [value, value], "name": "limit", **style}


def _band(span_s: list[float], **style: Any) -> dict[str, Any]:
    return {
        "xref": "x",
        "yref": "paper",
        "x0": span_s[0],
        "x1": span_s[-1],
        "y0": 0,
        "y1": 1,
        "layer": "below",
        **style,
    }
