"""A run on its grid: errors, loadings and devices, and where the events and the failed checks lie."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from estimators import InvalidInput
from estimators.display import ALARM, INK, MUTED, Figure, shortened, text
from harness.recording.result import OTHERWISE, Result
from harness.recording.timeline import event_names, failed_checks
from harness.report import plots
from harness.report.callouts import Label, callouts
from harness.report.meters import visits
from harness.report.places import Places, Point
from harness.report.plots import Trace
from harness.report.reactions import has_truth

_MOST_MARKERS = 25_000  # for all estimators together, which keeps the page small on the largest grids
_MOST_PLACES = 30  # an event with more is everywhere, and has no place
_MOST_LABELS, _MOST_HOVERING = 12, 3000
_LOADINGS = ((50, 80, "#7d8b99", 2), (80, 100, "#f0a030", 3), (100, np.inf, "#d9480f", 4))  # percent, colour, width
_DEVICES = {
    "pmu": ("PMU", "square-open", 8),
    "rtu": ("RTU", "circle-open", 4),
    "meter": ("smart meter", "diamond-open", 8),
}
_ERROR_COLOURS = [[0, "#f1f7fc"], [0.5, "#5fa8d8"], [1, "#0b2f6b"]]
_DARK_PU, _ERROR_DECADES = 0.01, 2  # a smaller error is never the darkest, so that a good run looks pale
_EVENT, _VISIT = "#7b3fb5", "#b35c00"


def grid_diagram(result: Result) -> tuple[Figure | None, list[str]]:
    """And the marks of the failed checks that have no place on it."""
    if result.buses.empty:
        return None, []
    places, names = Places(result), list(result.buses.estimator.unique())
    buses, failed = places.buses, failed_checks(result.summary)
    names.sort(key=lambda name: all(check["estimator"] != name for check in failed))  # it opens on one that failed
    names = names[: max(1, _MOST_MARKERS // len(buses))]
    data = [*_branches(result, buses), *_devices(result, buses)]
    scale = _error_scale(result.buses.largest_error_pu)
    for name in names:
        data += [trace | {"view": text(name)} for trace in _errors(result.buses[result.buses.estimator == name], scale)]
    events, labels = _events(result, places)
    failures, unplaced = _failures(failed, places)
    rings = np.array([one.point for one in failures]).reshape(-1, 2)
    events.append(
        plots.markers(rings, (), "failed check", symbol="circle-open", size=28, color=ALARM, line={"width": 2})
    )
    to_visit, named = _visits(result, places)
    data += [*plots.bus_names(buses), to_visit, *events]
    figure = plots.diagram(buses, data, annotations=callouts(failures + named + labels, buses))
    return figure | {"views": [text(name) for name in (names if scale else names[:1])]}, unplaced


def _highest_loadings(result: Result) -> pd.Series:
    """Flows are stored only now and then, but each overload is stored with its worst value."""
    overloads = result.violations[result.violations.kind == "overload"]
    highest = overloads.groupby("element").worst.max()
    if not (path := result.folder / "flows.parquet").exists():
        return highest
    column = "true_loading_percent" if has_truth(result) else "loading_percent"
    try:
        with pq.ParquetFile(path) as file:  # in parts, since a long run's flows are larger than all else together
            for part in file.iter_batches(columns=["element", column], use_threads=False):
                highest = np.fmax(*highest.align(part.to_pandas(use_threads=False).groupby("element")[column].max()))
    except (OSError, KeyError, pa.ArrowException) as error:
        raise InvalidInput(f"{path}: this table is damaged: {error}") from None
    return highest


def _branches(result: Result, buses: pd.DataFrame) -> list[Trace]:
    branches, operations = result.branches, result.operations
    loading = branches.element.map(_highest_loadings(result)).astype(float)
    traces = [plots.branch_lines(buses, branches[~(loading > _LOADINGS[0][0])])]
    for low, high, colour, width in _LOADINGS:
        name = f"loaded {low} to {high} %" if high < np.inf else "overloaded"
        chosen = branches[loading.between(low, high, "right")]
        traces.append(plots.branch_lines(buses, chosen, name, color=colour, width=width / (1 + (len(buses) > 500))))
    middles = np.mean(plots.branch_ends(buses, branches), axis=0)
    notes = [
        text(element) + ("" if np.isnan(percent) else f"<br>loaded up to {percent:.0f} %")
        for element, percent in zip(branches.element, loading, strict=True)
    ]
    shown = np.argsort(-loading.fillna(0).to_numpy(), kind="stable")[:_MOST_HOVERING]
    traces.append(plots.markers(middles[shown], [notes[row] for row in shown], "", size=6, opacity=0))
    acted = operations[operations.kind != "command_lost"].drop_duplicates("element").set_index("element")
    if len(rows := np.flatnonzero(branches.element.isin(acted.index))):
        what = (acted.loc[element] for element in branches.element.iloc[rows])
        told = [text(f"{one.name}: {one.action} at {one.time_s:.3f} s by {one.by}") for one in what]
        style = {"symbol": "x", "size": 11, "color": INK, "line": {"color": "#fff", "width": 1}}
        traces.append(plots.markers(middles[rows], told, "switched by a relay or command", **style))
    if len(rows := np.flatnonzero(loading > 100)) <= _MOST_LABELS:
        percents = [text(f"{branches.element.iloc[row]}: {loading.iloc[row]:.0f} %") for row in rows]
        label = {"mode": "markers+text", "text": percents, "textposition": "bottom center", "meta": "wide only"}
        font = {"size": 11, "color": _LOADINGS[-1][2], "weight": 700, "shadow": ", ".join(["0 0 2px #fff"] * 5)}
        traces.append(plots.markers(middles[rows], (), "", size=12, opacity=0) | label | {"textfont": font})
    return traces


def _devices(result: Result, buses: pd.DataFrame) -> list[Trace]:
    devices, traces = result.devices[result.devices.bus.isin(buses.index)], []
    for kind, (name, symbol, margin) in _DEVICES.items():
        at = buses.loc[devices.bus[devices.device.str.startswith(f"{kind}/")].unique(), ["x", "y"]].to_numpy()
        size = plots.marker_size(len(buses)) + margin
        trace = plots.markers(at, (), name, symbol=symbol, size=size, color=INK, line={"width": 0.8})
        traces.append(trace | {"visible": len(at) < 500 or "legendonly"})  # more would hide the grid
    return traces


def _error_scale(errors: pd.Series) -> dict[str, Any]:
    """One for all estimators, so that their pictures can be compared. Empty if there is no truth."""
    if not (errors > 0).any():
        return {}
    top = float(np.log10(max(errors.max(), _DARK_PU)))
    bottom = min(top - _ERROR_DECADES, np.log10(_DARK_PU) - 1)
    ticks = np.arange(np.ceil(bottom), top + 1e-9)
    bar = {
        "title": {"text": "largest error (pu)", "side": "top"},
        "orientation": "h",
        "thickness": 8,
        "outlinewidth": 0,
    }
    bar |= {"lenmode": "pixels", "len": 210, "x": 0, "xanchor": "left", "y": 1, "yanchor": "bottom", "xpad": 20}
    bar |= {"tickvals": ticks.tolist(), "ticktext": [f"{10**tick:.2g}" for tick in ticks], "ypad": 2}
    return {"colorscale": _ERROR_COLOURS, "cmin": bottom, "cmax": top, "colorbar": bar}


def _errors(rows: pd.DataFrame, scale: dict[str, Any]) -> list[Trace]:
    buses, size = rows.set_index("bus"), plots.marker_size(len(rows))
    seen = buses[buses.largest_error_pu.notna() & bool(scale)]
    # The times without any estimate concern no one bus, and the timeline shows them.
    lost = buses[(buses.unobserved_share > buses.unobserved_share.min()) | (buses.unobserved_share == 1)]
    plain, edge = buses.drop(seen.index), {"width": 0.5 * (size > 4), "color": MUTED}
    colours = np.log10(seen.largest_error_pu.astype(float).clip(lower=1e-20)).round(2).tolist()
    notes = (f"largest error {error:.2g} pu" for error in seen.largest_error_pu)
    shares = (f"not estimated {share:.1%} of the time" for share in lost.unobserved_share)
    return [
        plots.bus_markers(plain, [""] * len(plain), "", size=size, color="#dfe4e9", line=edge),
        plots.bus_markers(seen, notes, "", size=size, color=colours, line=edge, **scale),
        plots.bus_markers(lost, shares, "not estimated at times", symbol="x-thin-open", size=size - 3, color="#000"),
    ]


def _events(result: Result, places: Places) -> tuple[list[Trace], list[Label]]:
    at: dict[Point, list[str]] = defaultdict(list)
    labelled: dict[Point, list[str]] = defaultdict(list)
    for name, subject in zip(event_names(result.events), result.events.subject, strict=True):
        if 0 < len(points := places.of(subject)) <= _MOST_PLACES:
            labelled[points[0]].append(name)
            for point in points:
                at[point].append(name)
    size = plots.marker_size(len(places.buses)) + 12  # around the bus and its devices' marks, which stay in sight
    style = {"symbol": "hexagon-open", "size": size, "color": _EVENT, "line": {"width": 2}}
    trace = plots.markers(
        np.array(list(at)).reshape(-1, 2), (text(", ".join(one)) for one in at.values()), "event", **style
    )
    labels = [Label(point, shortened(", ".join(names), 26), _EVENT) for point, names in labelled.items()]
    return [trace], labels if len(labels) <= _MOST_LABELS else []


def _failures(failed: list[dict[str, Any]], places: Places) -> tuple[list[Label], list[str]]:
    """Each lies at its element, or else at the first that its message names."""
    at: dict[Point, list[dict[str, Any]]] = defaultdict(list)
    unplaced = []
    for check in failed:
        if points := places.of(check["element"] or "") or places.in_sentence(check["message"].split(OTHERWISE)[0]):
            at[points[0]].append(check)
        else:
            unplaced.append(check["mark"])
    marks = {point: ", ".join(check["mark"] for check in checks) for point, checks in at.items()}
    return [Label(point, f"failed {mark}", ALARM) for point, mark in marks.items()], unplaced


def _visits(result: Result, places: Places) -> tuple[Trace, list[Label]]:
    at: dict[Point, list[str]] = defaultdict(list)
    for visit in visits(result.summary):
        if points := places.of(visit.element):
            at[points[0]].append(visit.element)
    names = [", ".join(dict.fromkeys(elements)) for elements in at.values()]
    style = {"symbol": "square", "size": 11, "color": _VISIT, "line": {"color": "#fff", "width": 1}}
    trace = plots.markers(np.array(list(at)).reshape(-1, 2), map(text, names), "meter to visit", **style)
    return trace, [Label(point, shortened(name, 26), _VISIT) for point, name in zip(at, names, strict=True)][
        :_MOST_LABELS
    ]
