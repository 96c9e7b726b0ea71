"""A comparison in words and as a page."""

import numpy as np
import pandas as pd

from estimators.display import AXIS, MUTED, PALETTE, Figure, base_layout, value_axis
from harness.campaigns.comparing.comparison import NEW_FAILURE, NO_REGRESSION, REGRESSION, UNDECIDED, Comparison
from harness.campaigns.comparing.sides import seed_span
from harness.report.page import render_page
from harness.report.scoreboard import figure

HEADINGS = ["Figure", "Case", "Before", "After", "Seeds worse", "Seeds better", "p", "Finding"]
_HEADLINES = {
    REGRESSION: ("Regression", "fail"),
    NEW_FAILURE: ("New failure", "fail"),
    UNDECIDED: ("Cannot tell", "doubt"),
    NO_REGRESSION: ("No regression", "pass"),
}
_MOST_ROWS, _MOST_PLOTS, _MOST_SEEDS = 200, 6, 1000


def table_of(comparison: Comparison, most: int) -> list[list[str]]:
    """With `HEADINGS` as its first row. The case is left out if there is only one."""
    rows = [
        [
            one.figure,
            one.case,
            _value(one.before, one.before_lacks, one.seeds, one.is_verdict),
            _value(one.after, one.after_lacks, one.seeds, one.is_verdict),
            str(one.worse),
            str(one.better),
            f"{one.p:.2g}" if one.worse or one.better else "",
            one.finding,
        ]
        for one in comparison.figures.head(most).itertuples()
    ]
    several = comparison.figures.case.nunique() > 1
    return [row if several else [row[0], *row[2:]] for row in (HEADINGS, *rows)]


def _value(mean: float, lacks: int, seeds: int, is_verdict: bool) -> str:
    if is_verdict:
        return f"{round(mean * seeds)} of {seeds}"
    return "none" if lacks == seeds else figure(mean) + f" (none in {lacks})" * bool(lacks)


def render_comparison(comparison: Comparison) -> str:
    figures, pairs = comparison.figures, comparison.pairs
    has_both = (figures.seeds > 1) & figures.before.notna() & figures.after.notna()
    drawn = figures[~figures.is_verdict & has_both & (figures.finding != "the same")].head(_MOST_PLOTS)
    several = figures.case.nunique() > 1
    titles = [one.figure + f", with {one.case}" * several for one in drawn.itertuples()]
    plots = {
        f"figure-{number}": _by_seed(pairs[(pairs.figure == one.figure) & (pairs.case == one.case)].head(_MOST_SEEDS))
        for number, one in enumerate(drawn.itertuples())
    }
    headline, tone = _HEADLINES[comparison.verdict]
    return render_page(
        "comparison.html",
        plots,
        title=f"{comparison.after.name}, compared",
        comparison=comparison,
        headline=headline,
        tone=tone,
        table=table_of(comparison, _MOST_ROWS),
        titles=titles,
        seed_span=seed_span,
    )


def _by_seed(pairs: pd.DataFrame) -> Figure:
    data = [
        {
            "x": pairs.seed.tolist(),
            "y": [float(f"{value:.5g}") if np.isfinite(value) else None for value in pairs[side]],
            "name": side,
            "mode": "markers",
            "marker": {"size": size, "color": colour, "symbol": symbol},
        }
        for side, colour, symbol, size in (("before", MUTED, "circle-open", 10), ("after", PALETTE[0], "circle", 6))
    ]
    axes = {"xaxis": {"title": {"text": "seed"}, "type": "category", "nticks": 12, **AXIS}}
    axes["yaxis"] = value_axis("", (value for trace in data for value in trace["y"]))
    return {"data": data, "layout": base_layout(240) | axes}
