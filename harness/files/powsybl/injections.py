"""Loads, generators, converters and shunts."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from estimators import InvalidInput
from estimators.arrays import Complexes
from estimators.errors import some
from harness.files.controllers import add_controller
from harness.files.powsybl.buses import Buses, label
from harness.files.wiring import fused, islands

_LIMITS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
_UNLIMITED = 1e9
_SOURCE_COLUMNS = ["name", "source_id", "bus", "in_service", "kind", "p_mw", "q_mvar", "target_kv", "target_bus"]


def create_loads(net: Any, network: Any, buses: Buses, boundary_buses: dict[str, int]) -> None:
    """The exchange at the boundary is a load too."""
    loads = network.get_loads(all_attributes=True)
    rows = [(*buses.at(row), row.p0, row.q0, label(row), row.Index) for row in loads.itertuples()]
    for row in network.get_boundary_lines().itertuples():
        if not row.paired and (row.p0 or row.q0):
            rows.append((boundary_buses[row.Index], True, row.p0, row.q0, label(row), row.Index))
    if rows:
        bus, closed, active, reactive, names, ids = map(list, zip(*rows, strict=True))
        _require_numbers(names, np.add(active, reactive))
        pp.create_loads(net, bus, active, reactive, name=names, in_service=closed, source_id=ids)


def create_shunts(net: Any, network: Any, buses: Buses) -> None:
    shunts = network.get_shunt_compensators(all_attributes=True)
    if shunts.empty:
        return
    even, uneven = network.get_linear_shunt_compensator_sections(), network.get_non_linear_shunt_compensator_sections()
    even, uneven = (
        even.to_dict("index"),
        {name: sections.to_numpy() for name, sections in uneven[["g", "b"]].sort_index().groupby(level=0)},
    )
    rows, tables, controllers, library_buses = [], [], [], buses.by_library_bus()
    for index, row in enumerate(shunts.itertuples()):
        bus, closed = buses.at(row)
        if row.Index in uneven:
            mva = buses.kv(bus) ** 2 * np.append(0, uneven[row.Index] @ [1, -1j])
            columns = {"id_characteristic": index, "step": np.arange(len(mva)), "p_mw": mva.real, "q_mvar": mva.imag}
            tables.append(pd.DataFrame(columns))
            step, rise = mva[row.section_count] / max(row.section_count, 1), (mva[int(len(mva) > 2)] - mva[-1]).imag
        else:
            step = buses.kv(bus) ** 2 * complex(even[row.Index]["g_per_section"], -even[row.Index]["b_per_section"])
            rise = -step.imag
        rows.append((bus, step.imag, step.real, closed, label(row)))
        if row.voltage_regulation_on and (held := library_buses.get(row.regulating_bus_id)) is not None:
            band = (row.target_v + np.nan_to_num(row.target_deadband) * np.array([-0.5, 0.5])) / buses.kv(held)
            controllers.append((index, held, tuple(band), np.sign(rise)))
    bus_list, reactive, active, in_service, names = map(list, zip(*rows, strict=True))
    steps = {"step": shunts.section_count.to_numpy(), "max_step": shunts.max_section_count.to_numpy()}
    kv = [buses.kv(bus) for bus in bus_list]
    pp.create_shunts(
        net, bus_list, reactive, active, kv, name=names, in_service=in_service, source_id=shunts.index, **steps
    )
    if tables:
        net["shunt_characteristic_table"] = table = pd.concat(tables, ignore_index=True)
        net.shunt["step_dependency_table"] = tabulated = shunts.index.isin(list(uneven))
        net.shunt["id_characteristic_table"] = net.shunt.index.to_series().where(tabulated).astype("Int64")
        # Sections that begin with all reactors in are ordered by susceptance, and step 0 is not among them.
        mvar = table[table.step > 0].groupby("id_characteristic").q_mvar
        net.shunt["min_step"] = (mvar.first() * (mvar.last() - mvar.first()) < 0).reindex(net.shunt.index).eq(
            True
        ) * 1.0
    for controller in controllers:
        add_controller(net, "shunt", *controller)


def read_sources(network: Any, buses: Buses, boundary_buses: dict[str, int]) -> pd.DataFrame:
    """All that feeds power or holds a voltage. `target_kv` is NaN for those that hold none, and `target_bus` is the
    library's bus if that is not their own."""
    rows = []

    def add(row: Any, kind: str, active: float, reactive: float, holds: bool, **more: float) -> None:
        remote = row.regulated_bus_id if holds and row.regulated_bus_id != row.bus_id else ""
        values = (
            label(row),
            row.Index,
            *buses.at(row),
            kind,
            active,
            reactive,
            row.target_v if holds else np.nan,
            remote,
        )
        rows.append(dict(zip(_SOURCE_COLUMNS, values, strict=True)) | more)

    for row in network.get_generators(all_attributes=True).itertuples():
        limits = dict(zip(_LIMITS, (row.min_p, row.max_p, row.min_q_at_target_p, row.max_q_at_target_p), strict=True))
        add(row, "generator", row.target_p, row.target_q, row.voltage_regulator_on, sn_mva=row.rated_s, **limits)
    for row in network.get_batteries(all_attributes=True).itertuples():
        add(row, "battery", row.target_p, row.target_q, False)
    for row in network.get_static_var_compensators(all_attributes=True).itertuples():
        holds, square = row.regulating and row.regulation_mode == "VOLTAGE", buses.kv(buses.at(row)[0]) ** 2
        limits = dict(zip(_LIMITS, (0.0, 0.0, row.b_min * square, row.b_max * square), strict=True))
        add(row, "compensator", 0.0, -row.target_q if row.regulating else 0.0, holds, **limits)
    fed: dict[str, float] = {}  # without the losses, which the library's power flow brings
    for row in network.get_hvdc_lines().itertuples():
        forward = row.converters_mode == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
        power = row.target_p * (1 if forward else -1) * (row.connected1 and row.connected2)
        fed |= {row.converter_station1_id: -power, row.converter_station2_id: power}
    for row in network.get_lcc_converter_stations(all_attributes=True).itertuples():
        power = fed.get(row.Index, 0.0)
        add(row, "converter", power, -abs(power * np.tan(np.arccos(row.power_factor))), False)
    for row in network.get_vsc_converter_stations(all_attributes=True).itertuples():
        add(row, "converter", fed.get(row.Index, 0.0), 0.0 if row.voltage_regulator_on else row.target_q, False)
        if row.voltage_regulator_on:
            limits = dict(zip(_LIMITS, (0.0, 0.0, row.min_q_at_target_p, row.max_q_at_target_p), strict=True))
            add(row, "compensator", 0.0, 0.0, True, **limits)
    lines = network.get_boundary_lines()
    for row in network.get_boundary_lines_generation().join(lines[["name", "paired"]]).itertuples():
        if not row.paired and (row.voltage_regulator_on or row.target_p or row.target_q):
            target_kv = row.target_v if row.voltage_regulator_on else np.nan
            values = (label(row), row.Index, boundary_buses[row.Index], True, "boundary", row.target_p, row.target_q)
            rows.append(dict(zip(_SOURCE_COLUMNS, (*values, target_kv, ""), strict=True)))
    sources = pd.DataFrame(rows, columns=[*_SOURCE_COLUMNS, "sn_mva", *_LIMITS])
    sizes = sources[["sn_mva", *_LIMITS]].astype(float)
    sources[sizes.columns] = sizes.where(sizes.abs() < _UNLIMITED)
    _require_numbers(sources.name, sources.p_mw + sources.q_mvar.where(sources.target_kv.isna(), 0))
    return sources


def choose_slacks(net: Any, network: Any, sources: pd.DataFrame, stored: Complexes) -> tuple[pd.Index, list[str]]:
    """One of the sources for each island, and notes. It is the one that the file names, or else the largest generator
    that holds a voltage. An island without load stays dead, unless it is the largest or has a named one.

    A slack that holds no voltage is made to, in `sources` and in the library."""
    island, library_bus = islands(net), sources.source_id.map(network.get_injections().bus_id)
    priority = network.get_extensions("referencePriorities").priority
    candidates = sources.assign(
        island=sources.bus.map(island),
        named=library_bus.isin(network.get_extensions("slackTerminal").bus_id),
        priority=-sources.source_id.map(priority[priority > 0]).astype(float).fillna(np.inf),
        holds=sources.target_kv.notna(),
        is_generator=sources.kind == "generator",
        size=sources.max_p_mw.fillna(np.inf),
    )[sources.in_service & (library_bus != "")]
    asked = candidates.named | np.isfinite(candidates.priority)
    largest = candidates.island == island.value_counts().idxmax()
    loaded = candidates.island.isin(island[net.load.bus[net.load.in_service]])
    able = (candidates.holds & (asked | largest | loaded)) | (candidates.is_generator & (asked | largest))
    order = ["named", "priority", "holds", "is_generator", "size", "p_mw"]
    slacks = candidates[able].sort_values(order, ascending=False, kind="stable").drop_duplicates("island").sort_index()
    if slacks.empty:
        raise InvalidInput("it has no generator in service, so none can be the slack")
    for row in slacks[~slacks.holds].itertuples():
        kv = np.nan_to_num(abs(stored[net.bus.index.get_loc(row.bus)]), nan=1) * net.bus.vn_kv[row.bus]
        sources.loc[row.Index, "target_kv"] = kv
        network.update_generators(id=row.source_id, regulated_element_id=row.source_id)
        network.update_generators(id=row.source_id, target_v=kv, voltage_regulator_on=True)
    further = candidates.named & ~library_bus[candidates.index].isin(library_bus[slacks.index])
    notes = {
        "it names no generator as the slack, so that is {}": slacks.name[~asked[slacks.index]],
        "the slack {} holds its voltage, although the file has it hold none": slacks.name[~slacks.holds],
        "an island has one slack, so {} keeps its scheduled power": candidates.name[further],
    }
    return slacks.index, [note.format(some(names, 5)) for note, names in notes.items() if len(names)]


def with_solved_converters(network: Any, sources: pd.DataFrame) -> pd.DataFrame:
    """The power of each end of a DC line from the library's power flow. Its compensator has what holds the voltage."""
    solved = network.get_injections().reindex(sources.source_id)[["p", "q"]].fillna(0.0).set_axis(sources.index)
    converter, holding = sources.kind == "converter", sources.source_id[sources.kind == "compensator"]
    return sources.assign(
        p_mw=sources.p_mw.mask(converter, -solved.p),
        q_mvar=sources.q_mvar.mask(converter & ~sources.source_id.isin(holding), -solved.q),
    )


def create_sources(
    net: Any, buses: Buses, sources: pd.DataFrame, slacks: pd.Index, voltage: Complexes, stored: Complexes
) -> list[str]:
    """pandapower's generators hold their own bus. One that is to hold another gets the `voltage` that this takes."""
    holding, library_buses = sources[sources.target_kv.notna()], buses.by_library_bus()
    target_bus = holding.target_bus.map(library_buses).fillna(holding.bus)
    target = holding.target_kv / net.bus.vn_kv[target_bus].to_numpy()
    remote, node = holding.target_bus != "", holding.bus.map(fused(net))
    at_terminal = pd.Series(abs(voltage)[net.bus.index.get_indexer(holding.bus)], holding.index)
    target = target.mask(
        (remote & holding.in_service).groupby(node).transform("any") & at_terminal.notna(), at_terminal
    )
    running = target.where(holding.in_service).groupby(node).transform("first")  # a bus has one voltage
    sources = sources.assign(vm_pu=running.fillna(target))
    kept = ["name", "source_id", "in_service", "sn_mva", *_LIMITS]
    for row in sources.loc[slacks].to_dict("records"):
        angle = np.nan_to_num(np.angle(stored[net.bus.index.get_loc(row["bus"])], deg=True))
        pp.create_ext_grid(net, row["bus"], row["vm_pu"], angle, **{column: row[column] for column in kept})
    others = sources.drop(slacks)
    for rows, create, column in (
        (others[others.vm_pu.notna()], pp.create_gens, "vm_pu"),
        (others[others.vm_pu.isna()], pp.create_sgens, "q_mvar"),
    ):
        if len(rows):
            create(net, rows.bus.to_numpy(), **{name: rows[name].to_numpy() for name in ("p_mw", column, *kept)})
    net.gen["compensator"] = (others.kind[others.vm_pu.notna()] == "compensator").to_numpy()
    far = holding.name[remote & holding.in_service]
    links = sources.name[(sources.kind == "converter") & sources.in_service].unique()
    notes = [f"{some(far, 5)} holds its own bus, at the voltage that its remote set point needs at the start"] * bool(
        len(far)
    )
    return notes + [
        f"the DC converters {some(links, 4)} have a constant power, whatever becomes of the other end"
    ] * bool(len(links))


def _require_numbers(names: Any, power: Any) -> None:
    if len(missing := np.asarray(names)[~np.isfinite(np.asarray(power, float))]):
        raise InvalidInput(f"it gives no power for {some(missing, 5)}")
