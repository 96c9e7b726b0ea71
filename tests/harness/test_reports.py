"""The reports, in a real browser."""

import copy
import itertools
import json
import os
import re
import subprocess

import numpy as np
import pandas as pd
import pytest

import harness
from estimators.display import thinned
from harness.grid.drawing import branch_table, bus_positions
from harness.report.callouts import Label, callouts
from tests.harness.scenarios import case14, gridrig
from tests.outside import tool

HOSTILE = "<img src=x onerror=console.error(1)></script>"
SCENARIO = {
    "name": HOSTILE,
    "description": HOSTILE,
    "grid": "case9",
    "duration_s": 3,
    "links": {HOSTILE: {"loss": 0.2}},
    "rtus": [{"buses": "all", "scan_s": 0.5, "link": HOSTILE}],
    "estimators": {HOSTILE: {"bad_data": "largest_residual"}, "peer": {"method": "power_grid_model"}},
    "events": [{"kind": "gross_error", "name": HOSTILE, "at_s": 1, "measurement": "rtu/bus/4/v", "sigmas": 20}],
    "expect": [{"kind": "voltage_error", "name": HOSTILE, "estimator": HOSTILE, "below_pu": 1e-5}],
}
# The browser's narrowest window is wider than a phone, so the page is narrowed within it.
MEASURE_ON_A_PHONE = """<script>
document.body.style.cssText = "width: 360px; margin: 0";
const boxes = [...document.querySelectorAll("header *, section, p, li, td")];
document.body.dataset.tooWide = boxes.filter(box => box.getBoundingClientRect().right > 360).map(box => box.innerText);
</script>"""


@pytest.fixture
def browse(tmp_path):
    """Gives the page after its scripts ran, and its console. The page's policy turns each request into an error
    there."""
    browser = tool("chromium")

    def visit(path):
        assert "default-src 'none'" in path.read_text("utf-8")[:600]
        quiet = ["gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage"]
        command = [
            browser,
            "--headless",
            "--no-first-run",
            "--window-size=500,900",
            *(f"--disable-{what}" for what in quiet),
        ]
        command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
        command += ["--enable-logging=stderr", "--virtual-time-budget=5000", "--dump-dom", path.as_uri()]
        run = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=200)
        return re.sub(r"(?s)<script>.*?</script>", "", run.stdout), re.findall(r".*:CONSOLE.*", run.stderr)

    return visit


@pytest.mark.slow
def test_a_runs_report_and_a_campaigns_open_cleanly(tmp_path, browse):
    (path := tmp_path / "s.yaml").write_text(json.dumps(SCENARIO))
    gridrig("campaign", path, "--runs", 2, "--sweep", f"description=a,'{HOSTILE}'", "--out", tmp_path, "--workers", 1)
    runs = [harness.run(path, out=tmp_path / str(noise), changes={"rtus.0.noise": noise}) for noise in (1, 0)]
    gridrig("compare", *(run.folder for run in runs), "--out", tmp_path)
    gridrig("observe", path, "--draw", tmp_path / "plan.html")
    (campaign,), (comparison,) = tmp_path.glob("*.campaign/report.html"), tmp_path.glob("*.comparison.html")
    for report, plots in {comparison: 0, tmp_path / "plan.html": 1, campaign: 4, runs[0].report: 2}.items():
        report.write_text(report.read_text("utf-8").replace("</body>", f"{MEASURE_ON_A_PHONE}</body>"), "utf-8")
        page, console = browse(report)
        assert (console, page.count('js-plotly-plot"'), "<img" in re.sub(r'="[^"]*"', "", page)) == ([], plots, False)
        assert ("&lt;img src=x" in page, re.findall(r'data-too-wide="(.*?)"', page)) == (True, [""]), report

    report.write_text(report.read_text("utf-8").replace("<body>", '<body><img src="http://127.0.0.1:9/">'), "utf-8")
    assert "Content Security Policy" in " ".join(browse(report)[1])  # so a request would have been noticed


def test_thinning_hides_no_peak():
    random = np.random.default_rng(0)
    values = pd.Series(random.random(200_000))
    peaks = random.choice(200, 20, replace=False) * 1000 + 7
    values[peaks], values[123_456] = 50 + np.arange(20), np.nan
    times, kept = thinned(pd.Series(values.index.astype(float)), values, 3000)
    assert len(kept) <= 3000
    assert set(peaks) | {123_456} <= set(times)


def test_a_bus_without_coordinates_does_not_lie_on_the_line_between_its_neighbours():
    net = copy.deepcopy(case14())
    net.bus.loc[2, "geo"] = None  # it joins 1 and 3, as line 3 does
    place = bus_positions(net, branch_table(net)).set_index("bus").eval("x + 1j * y", engine="python")
    assert abs(((place[2] - place[1]) / (place[3] - place[1])).imag) > 0.15


def test_labels_at_one_place_stay_near_it_and_apart():
    buses = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["x", "y"])
    drawn = callouts([Label((0.5, 0.5), "ten signs.", "red")] * 4, buses)
    offsets = np.array([[one["ax"], one["ay"]] for one in drawn])
    assert np.hypot(*offsets.T).max() < 130
    assert all((abs(one - other) >= (70, 19)).any() for one, other in itertools.combinations(offsets, 2))
