"""One HTML file that needs no network."""

from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from estimators.errors import some
from harness.recording.result import Result
from harness.report.figures import Figure, grid_diagram, timeline

MARK = '<meta name="generator" content="gridrig">'
_MOST_ROWS = 25


def render_page(template: str, figures: dict[str, Figure], **context: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {"some": some, "figure": lambda value: "\u2013" if value is None else f"{value:.3g}"}
    return environment.get_template(template).render(
        figures=figures, plotly=get_plotlyjs(), mark=MARK, most_rows=_MOST_ROWS, **context
    )


def render_report(result: Result) -> str:
    devices = result.devices.fillna({"link": "direct", "late": 0, "missing": 0}).assign(
        kind=lambda own: own.device.str[:3].str.upper()
    )
    links = devices.groupby(["kind", "link"]).agg(
        devices=("device", "size"), sent=("sent", "sum"), lost=("lost", "sum"), late=("late", "sum")
    )
    devices["gaps"] = (devices.lost + devices.late).clip(lower=devices.missing)
    named = (
        result.diagnoses.fillna({"event": -1})
        .groupby(["estimator", "cause", "element", "event"], sort=False)
        .agg(
            times=("time_s", "size"),
            first=("time_s", "min"),
            last=("time_s", "max"),
            typical=("size", "median"),
            unit=("unit", "first"),
        )
    )
    return render_page(
        "run.html",
        {"timeline": timeline(result), "grid": grid_diagram(result)},
        title=result.name,
        summary=result.summary,
        events=result.events,
        ailing=devices[devices.gaps > 0].nlargest(8, "gaps"),
        links=links.reset_index(),
        named=named.reset_index().sort_values("first", kind="stable"),
    )
