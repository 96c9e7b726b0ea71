"""The estimators side by side: how they were set up, and how they did, each row with what it means."""

from collections.abc import Callable
from typing import Any, NamedTuple

from harness.spec.descriptions import descriptions
from harness.spec.estimating import EstimatorSection

NOTHING = "\u2013"
_IN_THE_METHOD = ("method", "call", "command", "stream", "federate")


class Row(NamedTuple):
    title: str
    meaning: str
    cells: list[str]


def figure(value: float | None) -> str:
    if value is None or value != value:
        return NOTHING
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _percent(share: float) -> str:
    return f"{figure(100 * share)} %"


# The summary's key, the title, the meaning, how it is written, and whether it needs a truth.
_FIGURES: tuple[tuple[str, str, str, Callable[[float], str], bool], ...] = (
    ("due", "Estimates due", "How often it was asked for one.", "{:,}".format, False),
    ("made", "Estimates made", "How often it gave voltages.", "{:,}".format, False),
    ("partial", "Partial estimates", "Those of them that left out a live bus.", "{:,}".format, False),
    (
        "median_error_pu",
        "Typical error (pu)",
        "The voltage error at the worst bus, in the median estimate.",
        figure,
        True,
    ),
    ("largest_error_pu", "Largest error (pu)", "The same in the worst estimate, events included.", figure, True),
    (
        "alarms",
        "Alarms",
        "Estimates that failed the detection test, flagged a reading or named a cause.",
        "{:,}".format,
        False,
    ),
    (
        "false_alarms",
        "False alarms",
        "Alarms on good readings. None counts while the grid has just changed or the model is wrong.",
        "{:,}".format,
        True,
    ),
    (
        "precision",
        "Precision",
        "Of the readings that it flagged, the share that were corrupted. It need not have named the cause.",
        _percent,
        True,
    ),
    (
        "recall",
        "Recall",
        "Of the readings that were corrupted or out of date, the share that it flagged.",
        _percent,
        True,
    ),
    (
        "spread_index",
        "Spread index",
        "The share of all readings that it suspected although they were good.",
        _percent,
        True,
    ),
    ("re_estimations", "Re-estimations", "Further solutions that its search for bad data took.", "{:,}".format, False),
    ("compute_ms", "Time for each (ms)", "Wall time, which depends on the computer and its load.", figure, False),
)


def option_rows(summary: dict[str, Any]) -> tuple[list[Row], list[str]]:
    """The options in which they differ, and those that they share. A run from before `settings` tells only two."""
    written = summary.get("settings", {}).get("estimators", {})
    options = [
        {"method": totals["method"]}
        | ({"bad_data": totals["bad_data"]} if totals["bad_data"] else {})
        | {key: value.removesuffix(".0") for key, value in written.get(name, {}).items() if key not in _IN_THE_METHOD}
        for name, totals in summary["estimators"].items()
    ]
    differing, shared = [], []
    for key in dict.fromkeys(key for of_one in options for key in of_one):
        if len(set(cells := [of_one.get(key, "not set") for of_one in options])) > 1:
            differing.append(
                Row(key, " ".join(descriptions(EstimatorSection).get(key, "").replace("`", "").split()), cells)
            )
        else:
            shared.append(f"{key}: {cells[0]}")
    return differing, shared


def figure_rows(summary: dict[str, Any], has_truth: bool) -> list[Row]:
    rows = []
    for key, title, meaning, write, needs_truth in _FIGURES:
        values = [totals.get(key) for totals in summary["estimators"].values()]
        if any(value is not None for value in values) and (has_truth or not needs_truth):
            rows.append(Row(title, meaning, [NOTHING if value is None else write(value) for value in values]))
    return rows
