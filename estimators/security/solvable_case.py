"""Turns estimated voltages into a pandapower grid whose power flow gives them back."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Complexes, Floats, Ints
from estimators.errors import InvalidInput, Unobservable
from estimators.network import Network

# The estimate has each of these as a plain injection, so the case has it as a load.
_CONTROLLED = ("dcline", "tcsc", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
_MODEL_OPTIONS = ("trafo_model", "switch_rx_ratio", "trafo3w_losses", "consider_line_temperature")
_NEGLIGIBLE_MVA = 1e-9


def node_voltages(network: Network, voltage: Complexes) -> Complexes:
    """Raises unless the grid is balanced, and every live bus has a voltage."""
    if network.phases:
        raise InvalidInput("a power-flow case needs a balanced grid, and this one has three phases")
    if np.shape(voltage) != network.bus_index.shape:
        raise InvalidInput(f"there are voltages of shape {np.shape(voltage)} for {len(network.bus_index)} buses")
    by_node = np.asarray(voltage, complex)[network.node_bus]
    if (unknown := ~(abs(by_node) > 0)).any():
        raise Unobservable(network.buses_of(unknown), [], "A power-flow case needs a voltage at every live bus.")
    return by_node


def solvable_case(network: Network, voltage: Complexes) -> Any:
    """What a node draws beyond its schedule goes to its generators, or else to its loads, or else to a new load."""
    import pandapower as pp  # it takes seconds to import

    by_node, net = node_voltages(network, voltage), copy.deepcopy(network.source)
    current = network.node_ends @ (network.ends.rows @ by_node) + network.shunt_rows @ by_node
    attachments = network.attachments
    scheduled = np.zeros(len(network.bus_index), complex)
    np.add.at(scheduled, attachments.bus, network.schedule.by_attachment)
    surplus = (-by_node * current.conj() - network.sum_by_node(scheduled)) * network.base_mva

    def live(table: str) -> tuple[pd.Index, Ints]:
        node = network.bus_node[network.bus_index.get_indexer(net[table].bus)]
        on = net[table].in_service.to_numpy(bool) & (node >= 0)
        return net[table].index[on], node[on]

    for table in ("load", "gen"):
        for column in net[table].columns.intersection(["p_mw", "q_mvar"]):
            net[table][column] = net[table][column].astype(float) * net[table].scaling
        net[table]["scaling"] = 1.0
    net.load[net.load.filter(regex="^const_[zi]").columns] = 0.0
    wards, node = live("xward")
    np.subtract.at(surplus, node, _drawn_by_extended_wards(net, wards, np.abs(by_node[node])))
    for table in _CONTROLLED:
        if len(net.get(table, ())):
            net[table]["in_service"] = False

    # A slack generator has no angle of its own, so each island with one is turned to put that at zero.
    turn = np.zeros(len(network.island_slack))
    generators, node = live("gen")
    slack = node[net.gen.slack[generators].to_numpy(bool)]
    turn[network.node_island[slack]] = np.angle(by_node[slack])
    net.gen.loc[generators, "vm_pu"] = abs(by_node[node])
    surplus[network.sources] = 0
    net.gen.loc[generators, "p_mw"] -= surplus[node].real * _shares(node, net.gen.p_mw[generators])
    surplus[node] = 0
    sources, node = live("ext_grid")
    net.ext_grid.loc[sources, "vm_pu"] = abs(by_node[node])
    net.ext_grid.loc[sources, "va_degree"] = np.degrees(np.angle(by_node[node]) - turn[network.node_island[node]])
    loads, node = live("load")
    added = surplus[node] * _shares(node, net.load.p_mw[loads])
    net.load.loc[loads, ["p_mw", "q_mvar"]] += np.stack([added.real, added.imag], axis=1)
    surplus[node] = 0
    if len(rest := np.flatnonzero(abs(surplus) > _NEGLIGIBLE_MVA)):
        buses = network.bus_index[network.node_bus[rest]]
        pp.create_loads(net, buses, surplus[rest].real, surplus[rest].imag, name="estimated")

    net.user_pf_options = {key: value for key, value in net.user_pf_options.items() if key in _MODEL_OPTIONS}
    start = network.at_buses(by_node * np.exp(-1j * turn[network.node_island]))
    columns = {"vm_pu": abs(start), "va_degree": np.angle(start, deg=True), "p_mw": np.nan, "q_mvar": np.nan}
    net.res_bus = pd.DataFrame(columns, net.bus.index)
    return net


def _drawn_by_extended_wards(net: Any, wards: pd.Index, vm_pu: Floats) -> Complexes:
    """MVA, without their shunts. Each one's source stands at the angle at which it gives no active power."""
    rows = net.xward.loc[wards]
    ps, qs, r, x, inner_pu = rows[["ps_mw", "qs_mvar", "r_ohm", "x_ohm", "vm_pu"]].to_numpy(float).T
    admittance = net.bus.vn_kv[rows.bus].to_numpy(float) ** 2 / (r + 1j * x)
    angle = np.angle(admittance) + np.arccos(np.minimum(inner_pu / vm_pu * np.cos(np.angle(admittance)), 1))
    return ps + 1j * qs + vm_pu * (admittance * (vm_pu - inner_pu * np.exp(1j * angle))).conj()


def _shares(node: Ints, scheduled: pd.Series) -> Floats:
    """Of each element among those at its node, by their sizes."""
    size = abs(scheduled.to_numpy(float)) + _NEGLIGIBLE_MVA
    return size / np.bincount(node, size)[node]
