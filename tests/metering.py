"""Measurement tables made from pandapower's power-flow results, which owe nothing to the estimators' equations."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv"), "impedance": ("from", "to")}


@functools.cache
def _solved(name):
    return solve(getattr(pn, name)())


def solved(name):
    """A private copy of one of pandapower's grids, with its power flow."""
    return copy.deepcopy(_solved(name))


def solve(net, **options):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50, **options)
    return net


def true_voltage(net):
    result = net.res_bus.loc[net.bus.index]
    return result.vm_pu.to_numpy() * np.exp(1j * np.radians(result.va_degree.to_numpy()))


def error(estimate, net):
    """The largest voltage error; the dead buses must be the same too."""
    truth = true_voltage(net)
    assert np.array_equal(np.isnan(estimate.voltage), np.isnan(truth))
    return np.nanmax(abs(estimate.voltage - truth))


def rows(measurement_type, element_type, values, std_dev, side=None):
    columns = {"measurement_type": measurement_type, "element_type": element_type, "element": values.index}
    return pd.DataFrame({**columns, "value": values.to_numpy(), "std_dev": std_dev, "side": side})


def join(*tables):
    return pd.concat([table for table in tables if len(table)], ignore_index=True)


def scada(net, both_ends=False, injections=True, flows=True, v_sigma=0.004, sigma_mw=None, idle=False):
    """|V| and injections as `res_bus` gives them (so: include_shunts=True), and flows."""
    sigma = sigma_mw or 0.01 * max(np.nanmean(abs(net.res_bus.p_mw)), 1e-3)
    live = net.res_bus.dropna(subset="vm_pu")
    tables = [rows("v", "bus", live.vm_pu, v_sigma)]
    if injections:
        tables += [rows("p", "bus", live.p_mw, sigma), rows("q", "bus", live.q_mvar, sigma)]
    for table, sides in SIDES.items() if flows else ():
        result = net[f"res_{table}"]
        for side in sides if both_ends else sides[:1]:
            carrying = result[(result[f"i_{side}_ka"] > 1e-9) | idle]
            tables.append(rows("p", table, carrying[f"p_{side}_mw"], sigma, side))
            tables.append(rows("q", table, carrying[f"q_{side}_mvar"], sigma, side))
    return join(*tables)


def phasors(net, buses=None, polar=False, turn_degree=0.0, share=0.001, idle=False):
    """PMUs at `buses`: the voltage and every branch current, as complex values or as magnitudes with angles."""
    voltage = pd.Series(true_voltage(net), net.bus.index).dropna()
    buses = voltage.index if buses is None else pd.Index(buses)
    typical_mva = max(np.nanmean(abs(net.res_bus.p_mw)), 1e-3)
    found = [("v", "bus", voltage[buses], share, None)]
    for table, sides in SIDES.items():
        for side in sides:
            bus = net[table][f"{side}_bus"]
            result = net[f"res_{table}"].loc[bus.index]
            bus = bus[bus.isin(buses) & ((result[f"i_{side}_ka"] > 1e-9) | idle)]
            power = (result[f"p_{side}_mw"] + 1j * result[f"q_{side}_mvar"])[bus.index]
            root_three_kv = np.sqrt(3) * net.bus.vn_kv[bus].to_numpy()
            current = np.conj(power / voltage[bus].to_numpy()) / root_three_kv
            found.append(
                ("i", table, current, share * np.maximum(abs(current.to_numpy()), typical_mva / root_three_kv), side)
            )
    tables = []
    for quantity, table, values, sigma, side in found:
        values = values * np.exp(1j * np.radians(turn_degree))
        if polar:
            angle = pd.Series(np.angle(values.to_numpy(complex), deg=True), values.index)
            tables.append(rows(quantity, table, abs(values), sigma, side))
            tables.append(rows(f"{quantity}a", table, angle, np.degrees(2 * share), side))
        else:
            tables.append(rows(f"{quantity}_phasor", table, values, sigma, side))
    return join(*tables)


def noisy(measurements, seed):
    """The same snapshot with Gaussian errors of the stated sigmas."""
    random, values = np.random.default_rng(seed), measurements.values
    errors = measurements.std_dev * random.standard_normal(len(values))
    if np.iscomplexobj(values):
        across = 1j * measurements.std_dev_across * random.standard_normal(len(values))
        errors = np.where(measurements.plan.is_complex, (errors + across) * np.exp(1j * np.angle(values)), errors)
    return measurements.with_values(values + errors)


def position(table, measurement_type, element_type, element, side=None):
    """The index of one measurement."""
    match = (table.measurement_type == measurement_type) & (table.element_type == element_type)
    match &= (table.element == element) & (table.side.isna() if side is None else table.side == side)
    (label,) = table.index[match]
    return label
