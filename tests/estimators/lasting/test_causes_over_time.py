"""Each cause with its size and its time, and the corrections that undo them."""

import copy
import io

import numpy as np
import pandas as pd
import pytest

from estimators import Corrections, Network
from tests import grids, metering, recorded_days

pytestmark = pytest.mark.slow
STEP_S = 300


@pytest.fixture
def day():
    return recorded_days.day("case39")


def column(day, tag):
    at = day.table.index.get_loc(tag)
    return at, day.table.std_dev.iloc[at]


def by_element(audit):
    assert audit.findings.element.is_unique
    assert audit.findings.score.is_monotonic_decreasing
    return audit.findings.set_index("element")


def stored(corrections):
    return Corrections.from_table(pd.read_csv(io.StringIO(corrections.to_table().to_csv(index=False))))


def test_transformers_have_their_tags_size_and_onset(day):
    faults = {"rtu/line/7/from/ct": 1.05, "rtu/bus/20/vt": 0.96, "rtu/line/30/to/ct": np.exp(0.2j)}
    found = by_element(day.audit(day.readings(0, faults, since=131), bad_data="largest_residual")).loc[list(faults)]
    assert found.cause.tolist() == ["ratio_error", "ratio_error", "phase_error"]
    assert found.unit.tolist() == ["percent", "percent", "degrees"]
    assert found["size"].tolist() == pytest.approx([5, -4, np.degrees(0.2)], abs=0.6)  # a step from within the class
    assert found.began_s.tolist() == pytest.approx([131 * STEP_S] * 3, abs=2 * STEP_S)
    assert found.ended_s.isna().all()
    assert found.tags.iloc[0] == ["rtu/line/7/from/p", "rtu/line/7/from/q"]
    assert found.tags.iloc[1] == day.table.index[day.table.vt == "rtu/bus/20/vt"].tolist()
    assert found.device.iloc[1] == "rtu/20"


def test_large_faults_leave_no_other_finding(day):
    faults = {"rtu/line/7/from/ct": -1, "rtu/line/20/to/ct": 1.5, "rtu/line/30/to/ct": 1e-9}
    found = by_element(day.audit(day.readings(1, faults)))
    assert found.cause.to_dict() == dict(zip(faults, ["reversed_polarity", "ratio_error", "ratio_error"], strict=True))
    assert found["size"][list(faults)].tolist() == pytest.approx([-200, 50, -100], abs=1.5)


def test_offsets_drifts_and_frozen_and_noisy_meters(day):
    values, random = day.readings(2), np.random.default_rng(2)
    tags = ["rtu/line/3/from/q", "rtu/line/12/to/q", "rtu/line/20/to/p", "rtu/line/30/from/p", "rtu/line/24/to/q"]
    (offset, drift, frozen, noisy, passing), sigmas = zip(*(column(day, tag) for tag in tags), strict=True)
    values[:, offset] += 12 * sigmas[0]  # a much smaller one could be a phase error within the class
    values[50:, drift] += np.linspace(0, 8 * sigmas[1], 238)
    values[200:, frozen] = values[200, frozen]
    values[144:, noisy] += 6 * sigmas[3] * random.standard_normal(144)
    values[60:120, passing] += 10 * sigmas[4]
    audit = day.audit(values)
    found = by_element(audit).loc[tags]
    assert len(audit.findings) == 5
    assert found.cause.tolist() == audit.meters.cause[tags].tolist()
    assert found.cause.tolist()[:4] == ["offset", "drift", "stuck", "noisy"]
    # In so short a time the flow changes too little to tell an offset from a wrong scale.
    assert "offset" in f"{found.cause.iloc[4]} {found.alternative.iloc[4]}"
    sizes = [12 * sigmas[0], 8 * sigmas[1], values[200, frozen], np.hypot(6, 1) * sigmas[3]]
    assert found["size"].tolist()[:4] == pytest.approx(sizes, rel=0.15)
    assert (found.began_s / STEP_S).tolist() == pytest.approx([0, 50, 200, 144, 60], abs=15)
    assert found.ended_s.iloc[4] / STEP_S == pytest.approx(120, abs=2)
    assert found.drifting.tolist() == [False, True, False, False, False]
    assert tags[4] not in set(audit.corrections.to_table().name)  # it is over


def test_faults_of_the_model_are_found_and_corrected(day):
    wrong = copy.deepcopy(day.net)
    wrong.line.loc[10, ["r_ohm_per_km", "x_ohm_per_km"]] *= 1.25
    wrong.line.loc[28, "c_nf_per_km"] *= 0.7
    wrong.trafo.loc[3, "tap_pos"] -= 1
    values = day.readings(3)
    audit = day.audit(values, network=Network.from_pandapower(wrong))
    found = by_element(audit)
    assert found.cause.to_dict() == {"line/10": "parameter_error", "line/28": "parameter_error", "trafo/3": "wrong_tap"}
    for element, size in {"line/10": 25, "line/28": -0.3 * day.net.line.c_nf_per_km[28], "trafo/3": 1}.items():
        width = found.high[element] - found.low[element]
        assert abs(found["size"][element] - size) < width < 0.4 * abs(size)
    # The bus between these two transformers has no other branch, and their steps are hardly above a VT's class.
    assert found.alternative["trafo/3"] == "wrong_tap of trafo/4"
    table = audit.corrections.to_table()
    assert sorted(table.name) == ["line/10", "line/28"]
    table.loc[2] = ["trafo/3", "add_tap_steps", found["size"]["trafo/3"], ""]
    mended = stored(Corrections.from_table(table)).apply_to_grid(wrong)
    assert wrong.trafo.tap_pos[3] == day.net.trafo.tap_pos[3] - 1
    assert day.audit(values, network=Network.from_pandapower(mended)).findings.empty


def test_stored_corrections_clear_a_later_recording():
    day = recorded_days.day("case39", 96, (1, 5, 9, 15, 22, 28))
    faults = {
        "rtu/line/7/from/ct": np.exp(0.1j),
        "rtu/bus/20/vt": 1.04,
        "pmu/15": np.exp(0.05j),
        "rtu/bus/3/vt": np.exp(-0.1j),
    }
    faults |= {"pmu/line/2/from/ct": -1}
    audit = day.audit(day.readings(4, faults))
    assert set(audit.findings.element) == set(faults)
    later, corrections = day.readings(5, faults), stored(audit.corrections)
    assert day.audit([corrections.apply(day.measurements.with_values(row)).values for row in later]).findings.empty


def test_a_tie_is_said_and_not_corrected():
    """Without the far end's flow, a spur's load is read twice, and either CT could be the wrong one."""
    day = recorded_days.day_of(metering.solve(grids.from_edges([(0, 1), (1, 2), (2, 0), (2, 3)])), 24)
    values = day.readings(6, {"rtu/bus/3/ct": 1.1})
    sure = day.audit(values)
    assert sure.findings.element.tolist() == ["rtu/bus/3/ct"]
    assert "line" not in sure.findings.alternative[0]
    assert len(sure.corrections) == 2
    values[:, day.table.ct.isin(["rtu/line/3/from/ct", "rtu/bus/2/ct"])] = np.nan
    tied = day.audit(values)
    (finding,) = tied.findings.itertuples()
    told = f"{finding.cause} of {finding.element}; {finding.alternative}".split("; ")
    assert {"ratio_error of rtu/bus/3/ct", "ratio_error of rtu/line/3/to/ct"} <= set(told)
    assert not len(tied.corrections)


def test_an_unreported_switching_is_no_meters_fault(day):
    wrong = copy.deepcopy(day.net)
    wrong.line.loc[6, "in_service"] = False
    network, values = Network.from_pandapower(wrong), day.readings(7)
    audit = day.audit(values, network=network)
    assert audit.findings[["cause", "element", "size"]].to_numpy().tolist() == [["wrong_status", "line/6", 1]]
    assert not len(audit.corrections)
    unmetered = np.where(day.table.index.str.startswith("rtu/line/6/"), np.nan, values)
    blind = day.audit(unmetered, network=network)
    assert blind.findings.cause[0] == "unexplained" or blind.findings.alternative[0]
    wide = day.measurements.with_values(values[0], 5 * day.measurements.std_dev)  # to cover the transformers' errors
    assert day.audit(values[:10], wide, network, diagnose=True).findings.empty
