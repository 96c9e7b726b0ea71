"""Plots of a phasor recording and its noise."""

from typing import Any

import numpy as np
import pandas as pd

from estimators.display import PALETTE, Figure, base_layout, thinned
from estimators.signals import SignalAnalysis
from harness.files.recordings import PhasorRecording
from harness.report.page import render_page

_SIGNIFICANT = 0.01
_POINTS = 3000


def advice(analysis: SignalAnalysis) -> str:
    sigmas = f"std_dev {analysis.std_dev:.3g} and std_dev_across {analysis.std_dev_across:.3g}"
    if analysis.disturbed:
        return (
            f"Magnitude {analysis.magnitude:.5g}. It holds a disturbance, which gives {sigmas}. "
            f"The instrument's own noise is nearer {analysis.quiet_std_dev:.3g}; record a quiet time to know."
        )
    return f"Magnitude {analysis.magnitude:.5g}. Use {sigmas}, plus the transformer's error."


def summary_rows(analysis: SignalAnalysis) -> list[list[str]]:
    def verdict(p: float, yes: str, no: str) -> str:
        """A test that finds nothing proves nothing, least of all on a short record."""
        finding = f"may be {yes}" if p > _SIGNIFICANT else no
        return "not testable" if np.isnan(p) else f"{finding} (p = {p:.2g})"

    rows = [["", "covariance", "|circularity|", "", "shape", "", "lag-1 correlation", ""]]
    for name, statistics in (("raw", analysis.raw), ("noise", analysis.noise)):
        tails = "heavy-tailed" if statistics.shape < 1 else "light-tailed"
        rows.append(
            [
                name,
                f"{statistics.covariance:.3g}",
                *(f"{abs(statistics.circularity):.2f}", verdict(statistics.circularity_p, "circular", "non-circular")),
                *(f"{statistics.shape:.2f}", verdict(statistics.gaussian_p, "Gaussian", tails)),
                *(f"{statistics.lag_correlation:.2f}", verdict(statistics.whiteness_p, "white", "coloured")),
            ]
        )
    return rows


def render_signals(title: str, recording: PhasorRecording, analyses: dict[str, SignalAnalysis]) -> str:
    plots = {
        f"signal{number}": _figure(
            recording.signals[name], analysis, recording.rate_hz, _POINTS * 4 // max(len(analyses), 4)
        )
        for number, (name, analysis) in enumerate(analyses.items())
    }
    sections = [(name, advice(analysis), summary_rows(analysis)) for name, analysis in analyses.items()]
    return render_page("signals.html", plots, title=title, sections=sections, rate_hz=recording.rate_hz)


def _figure(raw: np.ndarray, analysis: SignalAnalysis, rate_hz: float, points: int) -> Figure:
    noise, (blue, orange) = analysis.noise_samples, PALETTE[:2]
    data = []
    for axis, series in ((1, raw), (2, noise)):
        known = series[~np.isnan(series)]
        shown = np.append(known[:: -(-len(known) // points)], known[np.argsort(-abs(known - known.mean()))[:20]])
        dots = {"mode": "markers", "marker": {"size": 3, "color": blue}, "showlegend": False}
        data.append(
            {"x": shown.real.tolist(), "y": shown.imag.tolist(), "xaxis": f"x{axis}", "yaxis": f"y{axis}", **dots}
        )
    for (name, column), colour in zip(analysis.noise.by_lag.items(), (PALETTE[2], PALETTE[3]), strict=True):
        size = (abs(column) / analysis.noise.covariance).round(4).tolist()
        data.append(
            {
                "type": "bar",
                "y": size,
                "name": f"|{name.replace('_', '-')}|",
                "marker": {"color": colour},
                "xaxis": "x3",
                "yaxis": "y3",
            }
        )
    for name, part, colour in (("noise along", noise.real, blue), ("noise across", noise.imag, orange)):
        x, y = thinned(
            pd.Series(np.arange(len(part)) / rate_hz), pd.Series(np.where(np.isnan(noise), np.nan, part)), points
        )
        data.append(
            {
                "x": x,
                "y": y,
                "name": name,
                "mode": "lines",
                "line": {"width": 1, "color": colour},
                "xaxis": "x4",
                "yaxis": "y4",
            }
        )

    layout = base_layout(520)
    panels = (
        ([0, 0.27], "raw: real", "imaginary"),
        ([0.365, 0.635], "noise: along", "across"),
        ([0.73, 1], "lag of the noise", "over the covariance"),
        ([0, 1], "time (s)", "noise"),
    )
    for number, (domain, x_title, y_title) in enumerate(panels, 1):
        layout[f"xaxis{number}"] = {"domain": domain, "anchor": f"y{number}", "title": {"text": x_title}}
        layout[f"yaxis{number}"] = {
            "domain": [0, 0.3] if number == 4 else [0.45, 1],
            "anchor": f"x{number}",
            "title": {"text": y_title},
            "automargin": True,
        }
        layout[f"yaxis{number}"] |= {"scaleanchor": f"x{number}".removesuffix("1")} if number < 3 else {}
    narrow: dict[str, Any] = {"height": 1100}  # the panels stand one below the other
    for number in range(1, 5):
        narrow[f"xaxis{number}"] = {"domain": [0, 1]}
        narrow[f"yaxis{number}"] = {"domain": [(4 - number) * 0.27, (4 - number) * 0.27 + 0.19]}
    layout, narrow = ({name.removesuffix("1"): value for name, value in one.items()} for one in (layout, narrow))
    return {"data": data, "layout": layout, "narrow": narrow}
