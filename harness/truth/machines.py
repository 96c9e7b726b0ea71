"""Generators and external grids as voltages behind a reactance, with usual parameters where the grid states none."""

from typing import Any

import numpy as np
import pandas as pd

from estimators.network.pandapower_case import private_copy
from estimators.network.sequence_data import complete_source_data, source_impedances
from harness.truth.generators import UNLIMITED_MW

DEFAULTS = {
    "inertia_s": 5.0,
    "damping": 2.0,
    "reactance_pu": 0.3,
    "droop": 0.05,
    "valve_s": 0.5,
    "reheat_s": 7.0,
    "high_pressure_share": 0.3,
    "grounded": True,
}
_POWER_FACTOR, _HEADROOM = 0.85, 1.2
_LEAST_OF_LOAD = 0.02  # an idle machine without data is rated at this share of the whole load
_GROUNDING = (
    0.5  # of the reactance. In most cases a "generator" includes its step-up transformer, which grounds the bus
)


def is_compensator(net: Any) -> np.ndarray:
    """By generator: whether it stands for an SVC, a STATCOM or a converter, which has no rotor."""
    return net.gen.reindex(columns=["compensator"]).compensator.eq(True).to_numpy(bool)


def machine_table(net: Any, given: dict[str, dict[str, Any]], three_phase: bool) -> pd.DataFrame:
    """Indexed like "gen/0", from a solved net. `given` are the scenario's parameters, by that name.

    `admittance` and `zero_admittance` are in the grid's per unit. An external grid that states its short-circuit power
    is an infinite source behind that, unless the scenario makes a machine of it.
    """
    parts = []
    for table in ("ext_grid", "gen"):
        units = net.gen[~is_compensator(net)] if table == "gen" else net[table]
        result = net[f"res_{table}"].reindex(units.index)
        columns = units.reindex(columns=["bus", "sn_mva", "max_p_mw", "s_sc_max_mva", "xdss_pu"]).astype(float)
        output = {name: result[name].fillna(0.0) for name in ("p_mw", "q_mvar")}
        named = columns.assign(table=table, element=units.index, **output).set_axis(
            [f"{table}/{one}" for one in units.index]
        )
        parts += [named] * bool(len(units))
    machines = pd.concat(parts).assign(**DEFAULTS)
    most = machines.max_p_mw.where(machines.max_p_mw.between(0, UNLIMITED_MW, "neither"))
    needed = np.maximum(
        np.hypot(machines.p_mw, machines.q_mvar), _LEAST_OF_LOAD * abs(machines.p_mw).sum() or net.sn_mva
    )
    stated = machines.sn_mva.where(machines.sn_mva.between(0, np.inf, "neither"))  # files write 0 for "unknown"
    machines["rating_mva"] = stated.fillna(np.fmax(most / _POWER_FACTOR, _HEADROOM * needed))
    machines["reactance_pu"] = machines.xdss_pu.where(machines.xdss_pu > 0).fillna(machines.reactance_pu)
    machines["droop"] = machines.droop.where(machines.p_mw > 0, 0.0)  # a condenser has no turbine
    machines["max_p_mw"] = most
    machines["infinite"] = (machines.table == "ext_grid") & (machines.s_sc_max_mva.notna() | three_phase)
    for name, parameters in given.items():
        machines.loc[name, "infinite"] = False
        for column, value in parameters.items():
            machines.loc[name, column] = value
    machines["max_p_mw"] = np.maximum(machines.max_p_mw.fillna(machines.rating_mva), machines.p_mw)

    impedance = 1j * (machines.reactance_pu * net.sn_mva / machines.rating_mva).to_numpy(float)
    zero_admittance = machines.grounded.to_numpy(bool) / (_GROUNDING * impedance)
    if (infinite := machines.infinite.to_numpy(bool)).any():
        complete_source_data(completed := private_copy(net))
        impedance[infinite], zero = source_impedances(completed.ext_grid.loc[machines.element[infinite]], net.sn_mva)
        zero_admittance[infinite] = 1 / zero
    bus_row = net.bus.index.get_indexer(machines.bus.astype(int))
    return machines.assign(bus_row=bus_row, admittance=1 / impedance, zero_admittance=zero_admittance)


def in_service(net: Any, machines: pd.DataFrame) -> np.ndarray:
    switched_on = np.append(
        net.ext_grid.in_service.to_numpy(bool), net.gen.in_service.to_numpy(bool)[~is_compensator(net)]
    )
    return switched_on & net.bus.in_service.to_numpy(bool)[machines.bus_row]
