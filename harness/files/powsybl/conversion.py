"""Puts the parts together, and holds the result against the library's power flow."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
from scipy import sparse
from scipy.sparse.linalg import spsolve

from estimators import InvalidInput
from estimators.arrays import Complexes
from estimators.network.pandapower_case import private_copy, read_case
from estimators.text import FileWarning
from harness.files.powsybl import injections, library
from harness.files.powsybl.buses import Buses, Numbering
from harness.files.powsybl.lines import Lines, permanent_ratings
from harness.files.powsybl.transformers import Transformers
from harness.files.stored_state import keep_solved_state, store_voltage, voltage_difference
from harness.files.wiring import islands, unsupplied_note

_FROM_LIBRARY_PU = 1e-4


def to_pandapower(
    network: Any,
    path: Path,
    notes: Sequence[str] = (),
    *,
    frequency_hz: float = 50.0,
    base_mva: float = 100.0,
    numbering: Numbering = lambda _: None,
    first_free: int = 0,
) -> Any:
    """Warns of the `notes`, and of whatever else is left out or differs."""
    net = pp.create_empty_network(path.stem, frequency_hz, base_mva, add_stdtypes=False)
    try:
        with library.library_log():
            found = _fill(net, path, network, Buses(network, numbering, first_free))
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None
    for note in (*notes, *found):
        warnings.warn(f"{path}: {note}", FileWarning, stacklevel=2)
    return net


def _fill(net: Any, path: Path, network: Any, buses: Buses) -> list[str]:
    if network.get_voltage_levels().empty:
        raise InvalidInput("it has no buses")
    ratings = permanent_ratings(network)
    lines, transformers = Lines(net, network, buses, ratings), Transformers(net, network, buses, ratings)
    buses.create(net)
    lines.create()
    notes = transformers.create()
    buses.create_switches(net)
    injections.create_loads(net, network, buses, lines.boundary_buses)
    sources = injections.read_sources(network, buses, lines.boundary_buses)
    injections.create_shunts(net, network, buses)
    transformers.create_charging()
    transformers.create_controllers(buses.by_library_bus())

    stored = buses.voltage(net)
    slacks, slack_notes = injections.choose_slacks(net, network, sources, stored)
    if solved := library.solve(network, sources.source_id[slacks].tolist()):
        sources = injections.with_solved_converters(network, sources)
    theirs = buses.voltage(net) if solved else stored
    notes += slack_notes + injections.create_sources(net, buses, sources, slacks, theirs, stored)
    notes += unsupplied_note(net)

    island = islands(net).to_numpy()
    theirs = _turned(net, island, theirs)
    ours = _power_flow(net, theirs)
    start = theirs if ours is None else ours
    store_voltage(net, abs(start), np.angle(start, deg=True))
    if not solved:
        notes.append("pypowsybl finds no power flow for it, so the import could not be checked against one")
    elif ours is None:
        notes.append("pypowsybl finds a power flow for it, and pandapower finds none after the import")
    elif difference := voltage_difference(net, np.nan_to_num(ours), theirs, _FROM_LIBRARY_PU):
        notes.append(f"the power flow differs from pypowsybl's {difference}")
    is_a_solution = len(np.unique(np.angle(stored[np.isfinite(stored)]).round(9))) > 2
    if ours is not None and is_a_solution:
        keep_solved_state(net, path, _turned(net, island, stored))
    return notes


def _turned(net: Any, island: np.ndarray, voltage: Complexes) -> Complexes:
    """So that each slack has its own angle."""
    slack, turn = net.bus.index.get_indexer(net.ext_grid.bus), np.zeros(island.max() + 1)
    turn[island[slack]] = np.nan_to_num(np.radians(net.ext_grid.va_degree.to_numpy()) - np.angle(voltage[slack]))
    return np.where(np.isin(island, island[slack]), voltage * np.exp(1j * turn[island]), np.nan)


def _power_flow(net: Any, start: Complexes) -> Complexes | None:
    known = _completed(net, start)
    given = {"init_vm_pu": abs(known).tolist(), "init_va_degree": np.angle(known, deg=True).tolist()}
    work = private_copy(net)
    work.update({name: net[name].copy() for name in net if name.startswith("res_")})
    for options in (given, {}):
        try:
            with np.errstate(all="ignore"):
                pp.runpp(work, numba=False, max_iteration=30, tolerance_mva=1e-7, **options)
        except (pp.LoadflowNotConverged, FloatingPointError):
            continue
        return (work.res_bus.vm_pu * np.exp(1j * np.radians(work.res_bus.va_degree))).to_numpy()
    return None


def _completed(net: Any, voltage: Complexes) -> Complexes:
    """Star points and boundary buses have no voltage in the library. They get the one at which they draw nothing."""
    case, has = read_case(net), np.isfinite(voltage)
    by_point = np.full(len(case.live), np.nan, complex)
    by_point[case.bus_point[has]] = voltage[has]
    ends = np.stack([case.first, case.second], axis=1)
    places = (np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel())
    admittance = sparse.csr_array((case.admittance.ravel(), places), shape=(len(by_point),) * 2)
    if has.any() and len(free := np.flatnonzero(np.isnan(by_point) & case.live)):
        by_point[free] = spsolve(admittance[free][:, free].tocsc(), -admittance[free] @ np.nan_to_num(by_point))
    start = by_point[case.bus_point]
    return np.where(abs(start) > 0, start, 1)
