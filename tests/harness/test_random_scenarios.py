"""Random valid scenarios never crash, and account for every measurement."""

import numpy as np
import pandas as pd
import pytest

import harness
from tests import grids
from tests.harness.scenarios import case14


def random_scenario(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    net = pick(case14, *grids.AWKWARD.values())()
    buses = net.bus.index.to_numpy()
    rtus, pmus = (pick(buses, random.choice(buses, random.integers(1, len(buses)), replace=False)) for _ in range(2))
    line, rtu, pmu = f"line/{net.line.index[0]}", rtus[0], pmus[0]
    events = [
        {"kind": "trip", "element": pick(line, line, f"load/{net.load.index[0]}", f"line/{net.line.index[3]}")},
        {"kind": "load_step", "scale": pick(0, 1.2)},
        {
            "kind": "gross_error",
            "measurement": pick(f"rtu/bus/{rtu}/*", f"pmu/bus/{pmu}/v"),
            "sigmas": pick(8, -100, 1e5),
        },
        {"kind": "stuck", "measurement": pick("rtu/*", f"pmu/bus/{pmu}/v")},
        {"kind": "link_outage", "link": pick("a", "b")},
        {"kind": "device_outage", "device": pick(f"rtu/{rtu}", f"pmu/{pmu}")},
        {"kind": "gps_loss", "device": f"pmu/{pmu}", "drift_ppm": pick(None, 500)},
    ]
    links = {
        name: {"latency_ms": pick(0, 30, 900), "jitter_ms": pick(0, 40), "loss": pick(0, 0.3), "reorder": pick(0, 0.2)}
        for name in "ab"
    }
    estimators = {
        method: {
            "method": method,
            "bad_data": pick(None, "largest_residual"),
            "every_s": pick(None, 0.7),
            "on_unobservable": pick("islands", "restore"),
        }
        for method in random.choice(
            ["wls", "linear", "shgm", "hachtel", "decoupled", "fusion"], 3, replace=False
        ).tolist()
    }
    return {
        "grid": net,
        "duration_s": 4,
        "seed": seed,
        "load": {"walk_percent": pick(0, 1), "step_s": pick(1.3, 5)},
        "links": links,
        "rtus": [{"buses": rtus, "scan_s": pick(0.5, 1.5), "skew_ms": pick(0, 700), "link": "a"}],
        "pmus": [{"buses": pmus, "rate_hz": pick(2, 5), "link": "b"}],
        "estimators": estimators,
        "events": [
            event | {"at_s": pick(0, 1, 2.6), "for_s": pick(None, 0.4, 1)} for event in events if random.random() < 0.4
        ],
        "expect": [
            {"kind": kind, "estimator": name}
            for name in estimators
            for kind in ("available", "critical", "false_alarms", "islands")
        ],
    }


@pytest.mark.parametrize("seed", range(30))
def test_random_scenarios_account_for_every_measurement(seed, tmp_path):
    scenario = random_scenario(seed)
    result = harness.run(scenario, out=tmp_path if seed % 5 == 0 else None)
    by_kind = result.devices.groupby(result.devices.device.str[:3]).measurements.sum()
    expected = result.estimates.estimator.map(
        lambda method: by_kind.get({"linear": "pmu", "decoupled": "rtu"}.get(method), by_kind.sum())
    )
    counts = result.estimates[["missing", "set_aside", "used", "rejected", "bad"]]
    assert (counts >= 0).all(axis=None)
    pd.testing.assert_series_equal(counts.sum(axis=1), expected, check_names=False)
    assert len(result.checks) == len(scenario["expect"])
    assert "invalid" not in set(result.estimates.outcome)
    assert (result.estimates.detail[result.estimates.outcome != "complete"] != "").all()
