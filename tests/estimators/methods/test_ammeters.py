"""Feeders with ammeters and forecasts, against SciPy's least squares from many starts on equations of its own."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import least_squares

from estimators import Estimator, Measurements, Network

KV = 20.0
COLUMNS = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]


class Feeder:
    """A random tree whose buses draw or feed. Its unknowns are the source's voltage and each bus's current."""

    def __init__(self, seed):
        random = self.random = np.random.default_rng(seed)
        count = self.count = int(random.integers(3, 8))
        self.parent = [int(random.integers(max(bus - 2, 0), bus)) for bus in range(1, count + 1)]
        self.ohm = random.uniform(0.2, 1.0, count) + 1j * random.uniform(0.2, 1.0, count)
        self.feeds = np.eye(count)  # whether each line carries each bus's current
        for bus in range(count, 0, -1):
            if self.parent[bus - 1]:
                self.feeds[self.parent[bus - 1] - 1] += self.feeds[bus - 1]
        self.ammeters = np.flatnonzero(random.random(count) < 0.7)
        load = random.uniform(0.2, 1.5, count) * random.choice([1, 1, -1], count) * (1 + 0.3j)
        forecast = np.abs(load) * random.choice([0.3, 1.0], count)
        self.sigma = np.concatenate(
            [[0.002], forecast, forecast * random.choice([0.1, 0.5]), np.full(len(self.ammeters), 2e-4)]
        )
        truth = np.concatenate([[1.02], load.real, -load.imag])
        self.values = self.readings(truth) + self.sigma * random.standard_normal(len(self.sigma))
        self.values[2 * count + 1 :] = abs(self.values[2 * count + 1 :])

    def readings(self, unknowns):
        drawn = unknowns[1 : self.count + 1] + 1j * unknowns[self.count + 1 :]  # in MVA at 1 pu
        current = self.feeds @ drawn
        power = (unknowns[0] - self.feeds.T @ (self.ohm / KV**2 * current)) * drawn.conj()
        return np.concatenate([unknowns[:1], power.real, power.imag, abs(current[self.ammeters]) / np.sqrt(3) / KV])

    def lowest_objective(self):
        size = abs(self.values[1 : 2 * self.count + 1]) + self.sigma[1 : 2 * self.count + 1]
        starts = (np.append(1.0, size * self.random.standard_normal(len(size))) for _ in range(25))
        fits = (
            least_squares(lambda x: (self.readings(x) - self.values) / self.sigma, start, method="lm")
            for start in starts
        )
        return 2 * min(fit.cost for fit in fits)

    def estimate(self, method="wls"):
        net = pp.create_empty_network()
        buses = pp.create_buses(net, self.count + 1, KV)
        pp.create_ext_grid(net, 0)
        pp.create_lines_from_parameters(net, self.parent, buses[1:], 1.0, self.ohm.real, self.ohm.imag, 0.0, 1.0)
        pp.create_loads(net, buses[1:], 1.0)
        places = [("v", "bus", 0, None), *((kind, "bus", bus, None) for kind in "pq" for bus in buses[1:])]
        places += [("i", "line", line, "from") for line in self.ammeters]
        rows = [
            (*place[:3], value, sigma, place[3])
            for place, value, sigma in zip(places, self.values, self.sigma, strict=True)
        ]
        return Estimator(Network.from_pandapower(net), method).estimate(
            Measurements.from_table(pd.DataFrame(rows, columns=COLUMNS))
        )


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed != 1)) for seed in range(40)])
def test_no_start_finds_a_lower_minimum(seed):
    feeder = Feeder(seed)
    assert feeder.estimate().detection.objective < feeder.lowest_objective() + 0.01


def one_line(forecast_mw, forecast_sigma):
    """The ammeter and Q say that 1 MW flows, one way or the other."""
    feeder = Feeder(0)
    feeder.count, feeder.parent, feeder.ohm, feeder.ammeters = 1, [0], np.array([2 + 2j]), [0]
    feeder.values = np.array([1.0, forecast_mw, 0.0, 1 / np.sqrt(3) / KV])
    feeder.sigma = np.array([1e-4, forecast_sigma, 0.01, 1e-4])
    return feeder


@pytest.mark.parametrize("method", ["wls", "hachtel", "shgm"])
def test_an_open_direction_is_said_and_widens_the_sigmas(method):
    vague, clear = (one_line(0.2, sigma).estimate(method) for sigma in (1.0, 0.1))
    assert "direction of the flow at measurement 3 is open" in vague.notes[0]
    assert vague.buses.vm_std_pu[1] == pytest.approx(2 * 2 / KV**2, rel=0.05)
    assert not one_line(1.0, 0.1).estimate(method).notes
    assert clear.buses.p_mw[1] > 0
