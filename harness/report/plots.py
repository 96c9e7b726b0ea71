"""The parts of a grid's diagram, as Plotly's plain data. Everywhere, `buses` are indexed by bus, with name, x and y."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from estimators.display import INK, Figure, base_layout, shortened, text

Trace = dict[str, Any]
_NAMED_ON_A_PHONE, _NAMED, _NAMED_ON_REQUEST = 40, 150, 3000  # buses


def rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.7g}") for value in values]


def branch_ends(buses: pd.DataFrame, branches: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return buses.loc[branches.from_bus, ["x", "y"]].to_numpy(), buses.loc[branches.to_bus, ["x", "y"]].to_numpy()


def branch_lines(buses: pd.DataFrame, branches: pd.DataFrame, name: str = "", **line: Any) -> Trace:
    """With a `name` they are in the legend."""
    start, end = branch_ends(buses, branches)
    x, y = (
        [value for pair in zip(rounded(start[:, k]), rounded(end[:, k]), strict=True) for value in (*pair, None)]
        for k in (0, 1)
    )
    style = {"mode": "lines", "hoverinfo": "skip", "line": {"color": "#c3ccd5", "width": 1} | line}
    return {"x": x, "y": y, "name": name, "showlegend": bool(name), **style}


def markers(points: np.ndarray, notes: Iterable[str], name: str, **marker: Any) -> Trace:
    """`points` are rows of x and y, and `notes` are HTML."""
    place = {"x": rounded(points[:, 0]), "y": rounded(points[:, 1]), "cliponaxis": False}
    hover = list(notes)
    style = {"mode": "markers", "hoverinfo": "text" if hover else "skip", "marker": marker}
    return {**place, "name": name, "showlegend": bool(name), "hovertext": hover, **style}


def bus_markers(buses: pd.DataFrame, notes: Iterable[str], name: str, **marker: Any) -> Trace:
    titles = (
        text(f"bus/{bus}" + (f", named {label}" if label and label != str(bus) else ""))
        for bus, label in buses["name"].items()
    )
    hover = (f"{title}<br>{note}" for title, note in zip(titles, notes, strict=True))
    return markers(buses[["x", "y"]].to_numpy(), hover, name, **marker)


def bus_names(buses: pd.DataFrame) -> list[Trace]:
    """Messages call a bus by its index, so a name that is only another number would mislead, and is left out."""
    if len(buses) > _NAMED_ON_REQUEST:
        return []
    labels = [
        f"{bus} {shortened(name, 18)}" if name and not name.isdigit() and name != str(bus) else str(bus)
        for bus, name in buses["name"].items()
    ]
    trace = markers(
        buses[["x", "y"]].to_numpy(), (), "(bus names on or off)", size=marker_size(len(buses)), color="rgba(0,0,0,0)"
    )
    trace |= {"mode": "markers+text", "text": [text(label) for label in labels], "textposition": "top right"}
    trace |= {"textfont": {"size": 10, "color": INK}, "visible": len(buses) <= _NAMED or "legendonly"}
    return [trace | ({"meta": "wide only"} if len(buses) > _NAMED_ON_A_PHONE else {})]


def diagram(buses: pd.DataFrame, data: list[Trace], **layout: Any) -> Figure:
    """To scale. The page gives it a height that fits its `aspect`."""
    width, height = (float(np.ptp(buses[axis])) for axis in "xy")
    frame = base_layout(560) | {"xaxis": {"visible": False}, "yaxis": {"visible": False, "scaleanchor": "x"}}
    frame |= {"margin": {"l": 4, "r": 24, "t": 28, "b": 4}, "showlegend": True}
    frame["legend"] = {"orientation": "h", "x": 0, "y": 0, "yanchor": "top", "itemsizing": "constant"}
    data = [trace for trace in data if trace["x"]]
    return {"data": data, "layout": frame | layout, "aspect": height / width if width else 1}


def marker_size(buses: int) -> int:
    return 10 if buses < 200 else 6 if buses < 1500 else 4
