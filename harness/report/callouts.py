"""Puts each label beside its place on the diagram, where it hides least."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.display import text
from harness.report.places import Point

_GRID_PX = (330, 760)  # the diagram's larger side on a phone and on a wide screen. One choice must serve both
_REACHES_PX, _DIRECTIONS = (24, 44, 70, 100), 12
_LETTER_PX, _HEIGHT_PX, _BUS_PX, _EDGE_PX = 6.4, 20, 8, 12
# In hidden buses: a label under another, one that leaves the picture, and each pixel of its arrow.
_OVERLAP_COST, _OUTSIDE_COST, _PIXEL_COST = 30.0, 10.0, 0.04
_MOST_HIDDEN = 12  # on a large grid every label hides many, and should stay near


class Label(NamedTuple):
    point: Point
    words: str
    colour: str


def callouts(labels: list[Label], buses: pd.DataFrame) -> list[dict[str, Any]]:
    """Plotly's annotations. The first labels get the best places."""
    corner, places = buses[["x", "y"]].min().to_numpy(), buses[["x", "y"]].to_numpy()
    size = np.ptp(places, axis=0).max() or 1
    scales = np.array(_GRID_PX)[:, None, None] / size  # the arrays below are (scales, choices, x and y)
    turns = 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    towards = np.tile(np.column_stack([np.cos(turns), np.sin(turns)]), (len(_REACHES_PX), 1))
    reach = np.repeat(_REACHES_PX, _DIRECTIONS)
    taken = [((label.point - corner) * scales, np.full(2, _BUS_PX)) for label in labels]
    annotations = []
    for label in labels:
        half = np.array([_LETTER_PX * len(label.words) + 8, _HEIGHT_PX]) / 2
        offsets = towards * (reach[:, None] + half - half[1])
        middles = (label.point - corner) * scales + offsets
        hidden = (abs(middles[:, :, None] - ((places - corner) * scales)[:, None]) < half + _BUS_PX).all(-1).sum(-1)
        overlaps = sum((abs(middles - other) < half + its_half).all(-1) for other, its_half in taken)
        outside = ((middles - half < -_EDGE_PX) | (middles + half > np.ptp(places, axis=0) * scales + _EDGE_PX)).any(-1)
        cost = np.minimum(hidden, _MOST_HIDDEN) + _OVERLAP_COST * overlaps + _OUTSIDE_COST * outside
        best = int((cost.sum(axis=0) + _PIXEL_COST * reach).argmin())
        taken.append((middles[:, best, None], half))
        annotations.append(_annotation(label, *offsets[best]))
    return annotations


def _annotation(label: Label, right_px: float, up_px: float) -> dict[str, Any]:
    place = {"x": float(label.point[0]), "y": float(label.point[1]), "ax": round(right_px), "ay": -round(up_px)}
    arrow = {"arrowcolor": label.colour, "arrowwidth": 1.2, "arrowhead": 2, "arrowsize": 1.2, "standoff": 5}
    box = {"bgcolor": label.colour, "borderpad": 2, "font": {"color": "#fff", "size": 11}}
    return {"text": text(label.words), **place, **arrow, **box}
