"""A pandapower grid phase by phase, as `runpp_3ph` models it."""

from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import InvalidInput, some
from estimators.network.model import BRANCH_SIDES, IMPEDANCE_COLUMNS, Phases
from estimators.network.pandapower_case import Case, Sequences, private_copy, read_sequences
from estimators.network.phases import Branch, PhaseGrid, Source, delta_shares
from estimators.network.sequence_data import (
    PHASES,
    TO_PHASES,
    TO_SEQUENCES,
    complete_sequence_data,
    complete_source_data,
    source_impedances,
)

_MODELLED = ("load", "sgen", "asymmetric_load", "asymmetric_sgen", "gen", "ext_grid", "shunt")
# `runpp_3ph` leaves these out without a word, or gives no results for them.
_UNMODELLED = ("trafo3w", "impedance", "motor", "storage", "ward", "xward", "dcline", "svc", "tcsc", "ssc", "vsc")
_ZERO_SEQUENCE_COLUMNS = {"line": ("r0_ohm_per_km", "x0_ohm_per_km"), "trafo": ("vkr0_percent", "vk0_percent")}
_BALANCED = TO_PHASES[:, 1]


def sequence_grid(given: Any) -> PhaseGrid:
    lacking = [table for table in _UNMODELLED if len(given.get(table, ()))]
    lacking += ["switch with z_ohm"] * bool(((given.switch.et == "b") & (given.switch.z_ohm > 0)).any())
    if lacking:
        raise InvalidInput(f"pandapower has no three-phase model of: {some(lacking)}. Replace those, or use OpenDSS")
    net = private_copy(given)
    complete_sequence_data(net)
    complete_source_data(net)
    sequences, in_service = read_sequences(net, per_phase=True), net.bus.in_service.to_numpy(bool)
    point = np.where(in_service[:, None], 3 * sequences.case.bus_point[:, None] + np.arange(3), -1)
    attachments = [_attachments(net, table, sequences.case) for table in _MODELLED if len(net[table])]
    return PhaseGrid(
        source=net,
        base_mva=float(net.sn_mva),
        phases=Phases(net.bus.index.repeat(3), np.tile(list(PHASES), len(net.bus))),
        kv=net.bus.vn_kv.to_numpy(float).repeat(3),
        point=point.ravel(),
        branches=_branches(net, sequences),
        sources=_sources(net),
        attachments=pd.concat(attachments, ignore_index=True),
        all_shunts_grounded=True,
        impedance_columns={
            table: columns + _ZERO_SEQUENCE_COLUMNS[table] for table, columns in IMPEDANCE_COLUMNS.items()
        },
    )


def _conductors(position: int) -> list[int]:
    return list(range(3 * position, 3 * position + 3))


def _branches(net: Any, sequences: Sequences) -> list[Branch]:
    case = sequences.case
    admittance = np.einsum("ps,sbij,sq->bipjq", TO_PHASES, sequences.admittance, TO_SEQUENCES).reshape(-1, 6, 6)
    found = []
    for table, (index, start) in case.branches.items():
        sides, of_table = BRANCH_SIDES[table], slice(start, start + len(index))
        buses = np.stack([net.bus.index.get_indexer(net[table][column]) for column in sides.values()], axis=1)
        closed = case.closed[of_table, None] & (
            np.stack([case.first[of_table], case.second[of_table]], 1) == case.bus_point[buses]
        )
        found += [
            Branch(table, element, dict(zip(sides, map(_conductors, ends), strict=True)), matrix, wired.repeat(3))
            for element, ends, matrix, wired in zip(index, buses, admittance[of_table], closed, strict=True)
        ]
    return found


def _sources(net: Any) -> list[Source]:
    feeding = net.ext_grid[net.ext_grid.in_service.astype(bool) & net.ext_grid.bus.map(net.bus.in_service).astype(bool)]
    return [
        Source(
            _conductors(net.bus.index.get_loc(row.bus)),
            TO_PHASES @ np.diag([zero, positive, positive]) @ TO_SEQUENCES,
            row.vm_pu * np.exp(1j * np.radians(row.va_degree)) * _BALANCED,
        )
        for row, positive, zero in zip(feeding.itertuples(), *source_impedances(feeding, 3 * net.sn_mva), strict=True)
    ]


def _attachments(net: Any, table: str, case: Case) -> pd.DataFrame:
    elements = net[table]
    if table.startswith("asymmetric"):
        active, reactive = (
            elements[[form.format(phase) for phase in PHASES]].to_numpy(float) for form in ("p_{}_mw", "q_{}_mvar")
        )
        power = active + 1j * reactive
        first, second = delta_shares(_BALANCED[:2])  # pandapower's "a" of a delta hangs between a and b
        power = np.where(
            (elements["type"] == "delta").to_numpy()[:, None], first * power + second * np.roll(power, 1, 1), power
        )
        present = (power != 0) | (power == 0).all(axis=1, keepdims=True)
    else:
        known = table in ("load", "sgen")
        total = elements.p_mw + 1j * elements.q_mvar if known else pd.Series(complex(np.nan, np.nan), elements.index)
        power = np.repeat(total.to_numpy(complex)[:, None] / 3, 3, axis=1)
        present = np.ones(power.shape, bool)
    sign = -1 if table.endswith("sgen") else 1
    element, phase = np.nonzero(present)
    columns = {
        "element": elements.index[element],
        "bus": 3 * net.bus.index.get_indexer(elements.bus)[element] + phase,
        "in_service": elements.in_service.to_numpy(bool)[element],
        "power": (power * np.asarray(elements.get("scaling", 1.0), float).reshape(-1, 1))[present] * sign / net.sn_mva,
    }
    if table == "shunt":  # a grounded star, as in `runpp_3ph`; each phase has a third of its power
        columns |= {"admittance": case.element_shunt[table][element] / 3, "power": 0j}
    return pd.DataFrame({"admittance": 0j, **columns, "element_type": table})
