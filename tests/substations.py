"""Grids with switches and their metering plans. Every value comes from pandapower's power flow."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

from estimators import Estimator, Measurements, Network, Unobservable, place_pmus
from harness.grid.double_busbars import add_double_busbar
from harness.spec.grids import DoubleBusbar
from tests import metering

GRIDS = ("case24_ieee_rts", "case30", "case39", "case57", "cigre_mv", "example_multivoltage")


@functools.cache
def switched_grid(name):
    """Each IEEE case gets a breaker on every third line, and double busbars at its four busiest buses, of which one
    runs split. Those of case30 have disconnectors. example_multivoltage is node-breaker as it is."""
    if name == "example_multivoltage":
        return metering.solve(pn.example_multivoltage())
    if name == "cigre_mv":
        net = pn.create_cigre_network_mv("pv_wind")
        taps = {"side": "hv", "neutral": 0, "pos": 0, "min": -9, "max": 9, "step_percent": 1.5, "changer_type": "Ratio"}
        net.trafo = net.trafo.assign(**{f"tap_{column}": value for column, value in taps.items()})
        return metering.solve(net)
    net = getattr(pn, name)()
    for line in net.line.index[::3]:
        pp.create_switch(net, net.line.from_bus[line], line, "l", type="CB")
    ends = pd.concat([net[table][f"{side}_bus"] for table, sides in metering.SIDES.items() for side in sides])
    for number, bus in enumerate(ends.value_counts().sort_index().nlargest(4).index):
        add_double_busbar(net, DoubleBusbar(bus=int(bus), closed=number != 3, disconnectors=name == "case30"))
    return metering.solve(net)


class MeteredGrid:
    """A full plan has |V|, the injection and all flows at every bus, and the fewest PMUs that observe the grid. A thin
    one has half of the voltages, 85 % of the injections, 40 % of the branch ends, and every fourth of those PMUs."""

    def __init__(self, name, thin):
        self.name, self.net = name, switched_grid(name)
        net, self.network = self.net, Network.from_pandapower(self.net)
        pmus = place_pmus(self.network)[:: 4 if thin else 1]
        rows = [("v", "bus", bus, "", bus) for bus in net.bus.index]
        sources = {bus for table in ("load", "gen", "sgen", "ext_grid", "xward") for bus in net[table].bus.tolist()}
        rows += [(kind, "bus", bus, "", bus) for bus in sorted(sources) for kind in "pq"]
        rows += [("v_phasor", "bus", bus, "", bus) for bus in pmus]
        for table, sides in metering.SIDES.items():
            for side in sides:
                for element, bus in net[table][f"{side}_bus"].items():
                    rows += [(kind, table, element, side, bus) for kind in ("p", "q", *["i_phasor"] * (bus in pmus))]
        table = pd.DataFrame(rows, columns=["measurement_type", "element_type", "element", "side", "bus"])
        table["is_pmu"] = table.measurement_type.str.endswith("phasor")
        table["is_voltage"] = table.measurement_type.str.startswith("v")
        table["prefix"] = np.where(table.is_pmu, "pmu/", "rtu/")
        table["point"] = (
            table.prefix + table.element_type + "/" + table.element.astype(str) + "/" + table.side
        ).str.rstrip("/")
        self.table = table
        for seed in range(1000 * thin):
            self.table = self._thinned(table, np.random.default_rng(seed))
            if self._observes():
                break
        self.table = self.table.reset_index(drop=True)
        self.values = self.values_on(net)
        self.measurements = self._measurements()

    @staticmethod
    def _thinned(table, random):
        place = table.groupby(["point", "is_voltage"]).ngroup()
        share = np.select([table.is_pmu, table.is_voltage, table.element_type == "bus"], [1, 0.5, 0.85], 0.4)
        return table[random.random(place.max() + 1)[place] < share]

    def _observes(self):
        try:
            return bool(Estimator(self.network).estimate(self._measurements()))
        except Unobservable:
            return False

    def _measurements(self):
        """A sigma is a share of the reading plus a floor that follows the bus's traffic: together about class 0.5."""
        table, values = self.table, self.values_on(self.net)
        mva = abs(values) * np.where(table.is_pmu, np.sqrt(3) * self.net.bus.vn_kv[table.bus], 1) * ~table.is_voltage
        kv = self.net.bus.vn_kv[table.bus].to_numpy()
        typical = mva.where(mva > 1e-6).groupby(kv).transform("median").fillna(mva.max()).to_numpy()
        floor = typical / np.where(table.is_pmu, np.sqrt(3) * kv, 1)
        sigma = np.where(table.is_voltage, 0.003, np.hypot(0.004 * abs(values), 0.008 * floor))
        sigma *= np.where(table.is_pmu, 0.6, 1)
        return Measurements.from_table(table.assign(value=values, std_dev=sigma), True)

    def values_on(self, net):
        """What the meters read on a solved grid; zero where it is dead."""
        table, values = self.table, np.zeros(len(self.table), complex)
        voltage = pd.Series(metering.true_voltage(net), net.bus.index)
        for (kind, element_type, side), rows in table.groupby(
            ["measurement_type", "element_type", "side"]
        ).indices.items():
            elements, result = table.element.iloc[rows], net[f"res_{element_type}"]
            if kind.startswith("v"):
                values[rows] = voltage[elements] if kind == "v_phasor" else abs(voltage[elements])
                continue
            infix = f"_{side}" if side else ""
            power = (result[f"p{infix}_mw"] + 1j * result[f"q{infix}_mvar"])[elements].to_numpy()
            if kind == "i_phasor":
                buses = net[element_type][f"{side}_bus"][elements]
                with np.errstate(invalid="ignore"):
                    values[rows] = np.conj(power / (voltage * np.sqrt(3) * net.bus.vn_kv)[buses].to_numpy())
            else:
                values[rows] = power.real if kind == "p" else power.imag
        return np.nan_to_num(values)

    @functools.cache  # noqa: B019 - a plan lives as long as its trials
    def at_load(self, share):
        """The solved grid with all load and generation scaled."""
        net = copy.deepcopy(self.net)
        for table in ("load", "sgen", "gen"):
            net[table]["scaling"] *= share
        return metering.solve(net)
