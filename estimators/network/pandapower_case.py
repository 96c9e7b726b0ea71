"""The only use of pandapower's private API in this package: its per-unit branch model of a grid.

Borrowing it means that tap tables, leakage ratios and the rest mean here exactly what they mean in a power flow.
"""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
from pandapower.build_branch import _build_branch_ppc
from pandapower.build_bus import _calc_shunts_and_add_on_ppc
from pandapower.pd2ppc import _pd2ppc
from pandapower.pd2ppc_zero import _build_branch_ppc_zero
from pandapower.pypower.idx_brch import BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, NONE, REF, VA
from pandapower.pypower.idx_bus_sc import C_MAX
from pandapower.pypower.makeYbus import branch_vectors

from estimators.arrays import Bools, Complexes, Floats, Ints
from estimators.errors import InvalidInput, some
from estimators.network.sequence_data import complete_sequence_data

_SHUNT_TABLES = ("shunt", "ward", "xward")


@dataclass(frozen=True, eq=False)
class Case:
    """Two-port branches between points: the buses after fusing, and the inner points that pandapower adds."""

    bus_point: Ints
    live: Bools
    slack_angle: Floats  # radians; NaN at points that are no slack
    shunt: Complexes
    first: Ints
    second: Ints
    closed: Bools
    shift: Floats  # radians by which the second point lags the first at no load
    admittance: Complexes  # (branches, 2, 2)
    dc_reactance: Floats  # as a DC power flow has it: the series reactance times the ratio
    branches: dict[str, tuple[pd.Index, int]]  # each table's elements, and its first branch
    element_shunt: dict[str, Complexes]


@dataclass(frozen=True, eq=False)
class Sequences:
    """A case in the zero, positive and negative sequence."""

    case: Case
    admittance: Complexes  # (3, branches, 2, 2)
    zero_shunt: Complexes  # by point: windings that lead to ground from a point of their own


@contextmanager
def _modelling() -> Iterator[None]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except Exception as error:  # pandapower signals bad data with anything from UserWarning to IndexError
        raise InvalidInput(f"pandapower cannot model this grid: {type(error).__name__}: {error}") from error


def read_case(net: Any) -> Case:
    return _read(private_copy(net))[0]


def without_losses(case: Case) -> Case:
    """Each branch as its reactance and phase shift alone."""
    if names := _branch_names(case.closed & (case.dc_reactance == 0), case.branches):
        raise InvalidInput(f"the DC model needs a reactance in every branch, and {some(names)} has none")
    series = np.divide(-1j, case.dc_reactance, out=np.zeros(len(case.closed), complex), where=case.closed)
    turn = np.exp(1j * case.shift)
    admittance = np.array([[series, -series * turn], [-series * turn.conj(), series]]).transpose(2, 0, 1)
    return replace(case, admittance=admittance, shunt=np.zeros_like(case.shunt))


def read_sequences(net: Any, per_phase: bool) -> Sequences:
    """`per_phase` gives the model of `runpp_3ph`, in which `sn_mva` is one phase's base. Otherwise the positive
    sequence is that of `runpp`, and the zero sequence that of the short-circuit module without correction factors."""
    work = private_copy(net)
    complete_sequence_data(work)
    case, ppc = _read(work)
    with _modelling():
        points = np.zeros((len(ppc["bus"]), max(ppc["bus"].shape[1], C_MAX + 1)))
        points[:, BASE_KV], points[:, C_MAX] = ppc["bus"][:, BASE_KV].real, 1.0
        work._ppc = sequence_ppc = {"bus": points, "baseMVA": net.sn_mva}
        work._options |= {"mode": "pf_3ph" if per_phase else "sc", "case": "min"}
        work.line["endtemp_degree"] = 20.0  # only the "min" case has no correction factors, and it would heat the lines
        positive = case.admittance
        if per_phase:
            _build_branch_ppc(work, sequence_ppc, 1)
            positive = _two_ports(sequence_ppc["branch"].real, case.closed)
        if len(work.trafo3w) and not per_phase:  # as the short-circuit module does; the T model of one fails here
            work._options["trafo_model"] = "pi"
        _build_branch_ppc_zero(work, sequence_ppc)
        zero = _two_ports(sequence_ppc["branch"].real, case.closed & (sequence_ppc["branch"][:, BR_STATUS].real > 0))
    # The negative sequence is shifted the other way.
    negative = positive * np.exp(2j * case.shift[:, None, None] * np.array([[0, -1], [1, 0]]))
    return Sequences(case, np.stack([zero, positive, negative]), (points[:, GS] + 1j * points[:, BS]) / net.sn_mva)


def _two_ports(branch: Floats, closed: Bools) -> Complexes:
    admittance = np.zeros((len(branch), 2, 2), complex)
    to_to, from_from, from_to, to_from = branch_vectors(branch[closed], int(closed.sum()))
    admittance[closed] = np.stack([from_from, from_to, to_from, to_to], axis=1).reshape(-1, 2, 2)
    return admittance


def _read(work: Any) -> tuple[Case, dict[str, Any]]:
    buses = work.bus.index.to_numpy()
    with _modelling():
        ppc = _convert(work)
        element_shunt = {table: _element_shunt(work, table) for table in _SHUNT_TABLES}

    point, branch = ppc["bus"].real, ppc["branch"].real
    first, second = branch[:, F_BUS].astype(np.int64), branch[:, T_BUS].astype(np.int64)
    live = point[:, BUS_TYPE] != NONE
    closed = (branch[:, BR_STATUS] > 0) & live[first] & live[second]
    branches = {}
    for table, (start, stop) in work._pd2ppc_lookups["branch"].items():
        if table == "xward":  # its source behind an impedance is an injection like any other
            closed[start:stop] = False
        else:
            index = work.switch.index[work._impedance_bb_switches] if table == "switch" else work[table].index
            branches[table] = (index, start)
    _refuse_impossible_branches(branch, closed, branches)

    case = Case(
        bus_point=work._pd2ppc_lookups["bus"][buses],
        live=live,
        slack_angle=np.where(point[:, BUS_TYPE] == REF, np.radians(point[:, VA]), np.nan),
        shunt=(point[:, GS] + 1j * point[:, BS]) / work.sn_mva,
        first=first,
        second=second,
        closed=closed,
        shift=np.radians(branch[:, SHIFT]),
        admittance=_two_ports(branch, closed),
        dc_reactance=branch[:, BR_X] * np.where(branch[:, TAP] == 0, 1, branch[:, TAP]),
        branches=branches,
        element_shunt=element_shunt,
    )
    return case, ppc


def private_copy(net: Any) -> Any:
    """The conversion writes into the net and its tables. Empty ones are copied too, since it can add rows to them."""
    work = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and not name.startswith(("res_", "_")) and name != "measurement":
            work[name] = table.copy()
    work._pd2ppc_lookups = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc"))
    return work


def _convert(work: Any) -> dict[str, Any]:
    _init_runpp_options(
        work,
        algorithm="nr",
        calculate_voltage_angles=True,
        init="flat",
        max_iteration="auto",
        tolerance_mva=1e-8,
        trafo_model="t",
        trafo_loading="current",
        enforce_p_lims=False,
        enforce_q_lims=False,
        check_connectivity=True,
        voltage_depend_loads=False,
        # Naming these keeps them from being overruled; the net's other user_pf_options shape the model as in runpp.
        passed_parameters=dict.fromkeys(("init", "init_vm_pu", "init_va_degree", "numba", "check_connectivity")),
        numba=False,
        lightsim2grid=False,
    )
    _add_auxiliary_elements(work)
    return _pd2ppc(work)[0]


def _element_shunt(work: Any, table: str) -> Complexes:
    """pandapower sums shunts by bus. Giving each element a bus of its own yields them one by one."""
    count = len(work[table])
    if not count:
        return np.zeros(0, complex)
    alone = copy.copy(work)
    for other in (*_SHUNT_TABLES, "trafo3w"):
        alone[other] = work[other].iloc[:0]
    alone[table] = work[table].assign(bus=np.arange(count))
    alone._pd2ppc_lookups = {"bus": np.arange(count)}
    points = np.zeros((count, BASE_KV + 1))
    points[:, BASE_KV] = work.bus.vn_kv.loc[work[table].bus].to_numpy()
    _calc_shunts_and_add_on_ppc(alone, {"bus": points})
    return (points[:, GS] + 1j * points[:, BS]) / work.sn_mva


def _refuse_impossible_branches(branch: Floats, closed: Bools, branches: dict[str, tuple[pd.Index, int]]) -> None:
    resistance, reactance, charging = branch[:, 2], branch[:, 3], branch[:, 4]
    impossible = closed & (~np.isfinite(resistance + reactance + charging) | ((resistance == 0) & (reactance == 0)))
    if names := _branch_names(impossible, branches):
        raise InvalidInput(
            f"the impedance of {some(names)} is zero or missing. Give it one, or use a closed bus-bus switch instead"
        )


def _branch_names(chosen: Bools, branches: dict[str, tuple[pd.Index, int]]) -> list[str]:
    names = []
    for table, (index, start) in branches.items():
        windings = 3 if table == "trafo3w" else 1
        among = chosen[start : start + windings * len(index)].reshape(windings, -1).any(axis=0)
        names += [f"{table} {element}" for element in index[among]]
    return names
