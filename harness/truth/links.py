"""DC lines and series compensators in a linear network. Their controls stand still where the power flow left them."""

from typing import Any

import numpy as np
import pandapower as pp

from devices.grid import Complexes, Floats, Ints


def end_buses(net: Any, table: str) -> Ints:
    """(elements, 2), as rows of the bus table."""
    return np.stack([net.bus.index.get_indexer(net[table][column]) for column in ("from_bus", "to_bus")], axis=1)


def dc_admittance(net: Any) -> Complexes:
    """(DC lines, 2): what draws each end's solved power at its solved voltage, in per unit."""
    result = net.res_dcline.reindex(net.dcline.index)
    power = result[["p_from_mw", "p_to_mw"]].to_numpy(float) - 1j * result[["q_from_mvar", "q_to_mvar"]].to_numpy(float)
    voltage = net.res_bus.vm_pu.reindex(net.bus.index).to_numpy()[end_buses(net, "dcline")]
    return np.nan_to_num(power / net.sn_mva) / np.nan_to_num(voltage, nan=1.0) ** 2


def _reactances(net: Any) -> tuple[Ints, Floats]:
    """Of the series compensators that work: their buses, and their reactance in per unit."""
    ends = end_buses(net, "tcsc")
    ohms = net.res_tcsc.x_ohm.reindex(net.tcsc.index).to_numpy(float)
    works = net.tcsc.in_service.to_numpy(bool) & (abs(ohms) > 0)
    return ends[works], (ohms * net.sn_mva / net.bus.vn_kv.to_numpy(float)[ends[:, 0]] ** 2)[works]


def replace_series_compensators(net: Any) -> None:
    """By impedances, in a copy of a solved net."""
    if len(net.tcsc):
        for ends, reactance in zip(*_reactances(net), strict=True):
            pp.create_impedance(net, *net.bus.index[ends], 0.0, reactance, net.sn_mva)
        net.tcsc = net.tcsc.iloc[:0]


def series_currents(net: Any, voltage: Complexes) -> Complexes:
    """By bus: into its series compensators, in per unit."""
    drawn, (ends, reactance) = np.zeros(len(voltage), complex), _reactances(net)
    np.add.at(drawn, ends, np.outer(voltage[ends] @ [1, -1] / (1j * reactance), [1, -1]))
    return drawn
