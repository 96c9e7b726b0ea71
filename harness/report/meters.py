"""The meters to visit and the scorecard, in words for the report and the terminal."""

from typing import Any, NamedTuple

MOST_VISITS = 50
_CAUSES = {
    "ratio_error": "wrong ratio",
    "phase_error": "phase error",
    "reversed_polarity": "reversed polarity",
    "gps_spoof": "clock offset",
    "parameter_error": "wrong parameter in the model",
    "wrong_tap": "wrong tap position",
    "stuck": "frozen value",
    "noisy": "noisy: its real sigma",
    "intermittent": "share of grossly wrong values",
}
_UNITS = {"percent": "%", "microseconds": "us"}
_UNSIGNED = ("stuck", "noisy", "intermittent")


class Visit(NamedTuple):
    estimator: str
    element: str
    device: str
    cause: str
    size: str
    interval: str
    when: str
    tags: list[str]
    alternative: str


def visits(summary: dict[str, Any]) -> list[Visit]:
    """Worst first."""
    return [_visit(finding) for finding in summary.get("findings", ())]


def _visit(finding: dict[str, Any]) -> Visit:
    size, low, high = (finding[key] for key in ("size", "low", "high"))
    cause = _CAUSES.get(finding["cause"], finding["cause"].replace("_", " "))
    if finding["cause"] == "wrong_status":
        cause, size, low = "live, but reported open" if size else "open, but not reported so", None, None
    form, unit = ".4g" if finding["cause"] in _UNSIGNED else "+.3g", _UNITS.get(finding["unit"], finding["unit"])
    when = f"{'growing ' * bool(finding['drifting'])}since {finding['began']}" if finding["began"] else ""
    return Visit(
        finding["estimator"],
        finding["element"],
        finding["device"] or "",
        cause,
        "" if size is None else f"{size:{form}} {unit}".rstrip(),
        "" if low is None or high is None else f"{low:{form}} to {high:{form}}",
        f"from {finding['began']} to {finding['ended']}" if finding["ended"] else when,
        finding["tags"],
        finding["alternative"] or "",
    )


def card_verdict(row: dict[str, Any]) -> str:
    return "met" if row["passed"] else "no data" if row["observed"] is None else "missed"
