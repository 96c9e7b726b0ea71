"""`gridrig conform` and `gridrig play`."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from devices.conformance.algorithms import ALGORITHMS, Signal
from devices.conformance.bench import BadAnswer, Bench
from devices.conformance.suite import Finding, tests_for
from devices.filters import SAMPLES_PER_CYCLE, ReportFilter
from devices.waveform.front_end import ANALOGUE_PER_CYCLE
from devices.waveform.playing import Reports, play_waves
from estimators import InvalidInput
from estimators.display import ALARM, PALETTE, Figure, base_layout
from harness.cli.exit_status import FAILED, PASSED
from harness.cli.output import export_paths, export_tables, print_json, progress_bar, require_ours
from harness.files.comtrade_records import Record, read_record
from harness.recording.folder import write_whole
from harness.report.page import MARK, render_page
from harness.report.terminal import say, say_table, verdict_word
from harness.spec.problems import BadKey
from harness.spec.tracebacks import describe_exception
from harness.spec.user_code import load_callable

_LEAST_ERROR = 1e-4  # of the limit, for a logarithmic axis


def _checked_settings(performance_class: str, rate_hz: int, nominal_hz: float) -> str:
    if performance_class.upper() not in ("P", "M"):
        raise InvalidInput(f"--class is P or M, not {performance_class[:20]!r}")
    if not 1 <= rate_hz <= 2 * nominal_hz or (sample_hz := SAMPLES_PER_CYCLE * nominal_hz) % rate_hz:
        sample_hz = SAMPLES_PER_CYCLE * nominal_hz
        raise InvalidInput(
            f"--rate must divide the {sample_hz:g} samples a second, and lie from 1 to {2 * nominal_hz:g}"
        )
    return performance_class.upper()


def conform(
    performance_class: str, rate_hz: int | None, nominal_hz: int, algorithm: str, plot: Path | None, as_json: bool
) -> int:
    if nominal_hz not in (50, 60):
        raise InvalidInput(f"--frequency is 50 or 60, not {nominal_hz}")
    rate_hz = nominal_hz if rate_hz is None else rate_hz
    bench = Bench(_algorithm(algorithm), _checked_settings(performance_class, rate_hz, nominal_hz), rate_hz, nominal_hz)
    if plot:
        require_ours(plot, MARK)
    title, findings = f"{algorithm}, class {bench.performance_class}, {rate_hz} reports a second at {nominal_hz} Hz", []
    with progress_bar(title, len(tests := tests_for(bench)), "tests") as bar:
        for test in tests:
            try:
                findings += list(test(bench))
            except BadAnswer as error:
                raise InvalidInput(f"{algorithm}: {error}") from None
            bar.advance(bar.task_ids[0])
    passed = all(finding.passed for finding in findings)
    if plot:
        by_test = {
            test: list(group)
            for test, group in itertools.groupby(findings, lambda finding: finding.test)
            if test != "latency"
        }
        headings = {f"test{number}": test for number, test in enumerate(by_test)}
        plots = {name: _figure(by_test[test]) for name, test in headings.items()}
        write_whole(
            plot,
            render_page("conformance.html", plots, title=title, passed=passed, findings=findings, headings=headings),
        )
    if as_json:
        keys = ("test", "quantity", "unit", "worst", "limit", "passed")
        settings = {
            "class": bench.performance_class,
            "rate_hz": rate_hz,
            "nominal_hz": nominal_hz,
            "algorithm": algorithm,
        }
        print_json(
            {
                "passed": passed,
                **settings,
                "tests": [{key: getattr(finding, key) for key in keys} for finding in findings],
            }
        )
    else:
        say_table(
            ["", "test", "quantity", "worst", "limit", "unit"],
            (
                [
                    "ok" if finding.passed else "FAIL",
                    finding.test,
                    finding.quantity,
                    f"{finding.worst:.3g}",
                    f"{finding.limit:.3g}",
                    finding.unit,
                ]
                for finding in findings
            ),
        )
        say(verdict_word(passed), f" {title}", f"\nPlots: {plot}" if plot else "")
    return PASSED if passed else FAILED


def _algorithm(name: str) -> Callable[[Signal], Any]:
    if name in ALGORITHMS:
        return ALGORITHMS[name]
    if ":" not in name:
        raise InvalidInput(f"--algorithm is {', '.join(ALGORITHMS)} or module:callable, not {name[:80]!r}")
    try:
        function = load_callable(name, {}, Path(), allowed=True)  # whoever types its name means to run it
    except BadKey as error:
        raise InvalidInput(str(error)) from None

    def guarded(signal: Signal) -> Any:
        try:
            return function(signal)
        except (Exception, SystemExit) as error:
            raise BadAnswer(f"it raised {describe_exception(error)}") from None

    return guarded


def _figure(findings: list[Finding]) -> Figure:
    """Each error as a share of its limit. A step's are shares of their thresholds already, and its course goes
    beside."""
    is_step, data = findings[0].test.endswith("step"), []
    for finding, colour in zip(findings[:4], PALETTE, strict=False):
        is_course = finding.quantity == "delay time"
        values = (
            finding.values
            if is_course
            else np.maximum(finding.values / (1 if is_step else finding.limit), _LEAST_ERROR)
        )
        data.append(
            {
                "x": finding.along.round(4).tolist(),
                "y": [float(f"{value:.4g}") if np.isfinite(value) else None for value in values],
                "name": "share of the step" if is_course else finding.quantity.removesuffix(" response time"),
                "yaxis": "y2" if is_course else "y",
                "mode": "lines" if len(values) > 60 else "lines+markers",
                "line": {"color": colour, "width": 1.4},
            }
        )
    limit = {
        "type": "line",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "y0": 1,
        "y1": 1,
        "line": {"color": ALARM, "dash": "dash", "width": 1},
    }
    axes = {
        "xaxis": {"title": {"text": findings[0].axis}, "zeroline": False},
        "yaxis": {
            "type": "log",
            "tickformat": "~g",
            "dtick": 1,
            "title": {"text": f"error / {'threshold' if is_step else 'limit'}"},
            "automargin": True,
        },
        "yaxis2": {"overlaying": "y", "side": "right", "showgrid": False, "zeroline": False, "automargin": True}
        | {"tickmode": "linear", "dtick": 0.5},
    }
    return {"data": data, "layout": base_layout(280) | axes | {"shapes": [limit], "showlegend": True}}


def play(
    file: Path, performance_class: str, rate_hz: int | None, nominal_hz: int | None, export: Path | None, as_json: bool
) -> int:
    if export:
        export_paths(export, ["reports"])
    record = read_record(file)
    if (nominal := nominal_hz or round(record.nominal_hz)) not in (50, 60):
        raise InvalidInput(
            f"{file}: a PMU works at 50 or 60 Hz, not {nominal_hz or record.nominal_hz:g}; give --frequency"
        )
    rate_hz = nominal if rate_hz is None else rate_hz
    pmu = ReportFilter(nominal, rate_hz, _checked_settings(performance_class, rate_hz, nominal))
    waves = record.resampled(np.arange(len(record.names)), ANALOGUE_PER_CYCLE * nominal)
    if not len((reports := play_waves(waves, pmu)).time_s):
        raise InvalidInput(
            f"{file}: it lasts {1e3 * record.time_s[-1]:.3g} ms, and no class {pmu.performance_class} report fits "
            f"into that: its window alone is {2e-6 * pmu.delay_ns:.3g} ms"
        )
    to_the_second = np.exp(-2j * np.pi * nominal * record.start_s)  # from which a synchrophasor's angle counts
    table = _report_table(record, reports._replace(phasors=reports.phasors * to_the_second))
    if export:
        export_tables(export, {"reports": table})
    if as_json:
        about = {"station": record.station, "nominal_hz": nominal, "rate_hz": rate_hz, "start_s": record.start_s}
        print_json(about | {"reports": table})
        return PASSED
    say(
        (record.station or file.name, "bold"),
        f": {len(table)} reports of class {pmu.performance_class} from {record.time_s[-1]:.4g} s",
    )
    sizes = abs(reports.phasors)
    say_table(
        ["channel", "unit", "first", "least", "most", "last"],
        (
            [name, unit, *(f"{value:.5g}" for value in (size[0], size.min(), size.max(), size[-1]))]
            for name, unit, size in zip(record.names, record.units, sizes, strict=True)
        ),
        "  ",
    )
    known = table.frequency_hz.dropna()
    frequency = (
        f"Median frequency {known.median():.4f} Hz, in {len(known)} reports with a clear wave" if len(known) else ""
    )
    say(f"  {frequency or f'No report has a clear wave near {nominal} Hz'}. --export writes every report.")
    return PASSED


def _report_table(record: Record, reports: Reports) -> pd.DataFrame:
    """Frequency is that of the strongest voltage, or without one of the strongest current."""
    voltages = np.array(record.units) == "V"
    best = int(np.argmax(np.median(abs(reports.phasors), axis=1) * (voltages | ~voltages.any())))
    columns = {"time_s": reports.time_s, "frequency_hz": reports.frequency_hz[best]}
    for number, (name, phasors) in enumerate(zip(record.names, reports.phasors, strict=True), 1):
        name = name if record.names.count(name) == 1 and name else f"{name} {number}"
        columns |= {f"{name}_mag": abs(phasors), f"{name}_ang_deg": np.angle(phasors, deg=True)}
    return pd.DataFrame(columns)
