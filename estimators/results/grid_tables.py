"""Tables of the estimated grid, in pandapower's units and signs."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from estimators.arrays import Complexes, Floats, Ints
from estimators.bad_data.residuals import Residuals
from estimators.methods.method import Solution
from estimators.network import Network
from estimators.network.sequence_data import TO_SEQUENCES
from estimators.observability.spread import pseudo_measured_nodes
from estimators.prepared_snapshot import PreparedSnapshot
from estimators.results.measurement_table import fitted_values
from estimators.results.switch_flows import coupler_flows

_WEAK_PU = 0.05  # a standard deviation as wide as the band that a voltage is kept in
_BY_WEAKNESS = np.array(["measured", "weak"], object)
_UNKNOWN = complex(np.nan, np.nan)
_FLOW_ORDERS = WeakKeyDictionary[Network, pd.Series]()


def voltage_columns(
    snapshot: PreparedSnapshot, residuals: Residuals, voltage: Complexes, doubt: Complexes | None
) -> dict[str, np.ndarray]:
    network, solution, size = snapshot.problem.binding.network, residuals.solution, abs(voltage)
    coverage, angle, nan_or_0 = solution.coverage, np.arctan2(voltage.imag, voltage.real), 0 * size
    along, across = (network.at_buses(np.sqrt(variance)) + nan_or_0 for variance in residuals.state_variance())
    rivals = ((network.at_buses(state) - voltage) * np.exp(-1j * angle) for state in solution.rivals)
    widest = along, across
    for apart in (*rivals, *([] if doubt is None else [doubt])):
        widest = np.maximum(widest[0], np.hypot(along, apart.real)), np.maximum(widest[1], np.hypot(across, apart.imag))
    along, across = widest
    status = _BY_WEAKNESS.take(along * along + across * across > _WEAK_PU**2)
    if coverage.pseudo.any():
        pseudo = pseudo_measured_nodes(snapshot.analyser, solution.readings, coverage)
        status[network.at_buses(pseudo, False)] = "pseudo"
    status[network.at_buses(coverage.island, -1) < 0] = "unobservable"
    status[network.bus_node < 0] = "dead"
    return {
        "vm_pu": size,
        "va_degree": np.degrees(angle),
        "vm_std_pu": along if snapshot.problem.has_reactive_power else along * np.nan,
        "va_std_degree": np.degrees(across / size),
        "status": status,
    }


def buses(
    snapshot: PreparedSnapshot, residuals: Residuals, voltage: Complexes, columns: dict[str, np.ndarray]
) -> pd.DataFrame:
    network, solution = snapshot.problem.binding.network, residuals.solution
    coverage, power = solution.coverage, _bus_power(snapshot, residuals, voltage) * network.base_mva
    reference = network.node_labels[coverage.reference]
    reference[coverage.synchronised] = pd.NA
    island = network.at_buses(coverage.island, -1)
    reactive = power.imag if snapshot.problem.has_reactive_power else np.nan
    first = {"vm_pu": columns["vm_pu"], "va_degree": columns["va_degree"], "p_mw": power.real, "q_mvar": reactive}
    extra_columns = {name: network.at_buses(values) for name, values in solution.by_node.items()}
    extra_columns |= {"ungrounded": network.phases.ungrounded} if network.phases else {}
    islands = {"island": island, "reference_bus": reference.take(island, allow_fill=True)}
    return pd.DataFrame(first | columns | islands | extra_columns, index=network.table_index.view())


def flows(
    snapshot: PreparedSnapshot, solution: Solution, voltage: Complexes, residuals: Callable[[], Residuals]
) -> pd.DataFrame:
    """The `residuals` are costly, and only couplers need them."""
    network = snapshot.problem.binding.network
    bus, current = network.ends.bus, _end_currents(snapshot, solution)
    at_buses = network.at_buses(solution.state, 0)
    power = at_buses[bus] * current.conj()
    if len(network.couplers.first):
        switch_bus, switch_power = _couplers(snapshot, residuals(), voltage, power)
        bus, power = np.append(bus, switch_bus), np.append(power, switch_power)
        current = np.append(current, (switch_power / np.where(at_buses == 0, 1, at_buses)[switch_bus]).conj())
    columns = {
        "bus": network.whole_bus[bus],
        "p_mw": power.real * network.base_mva,
        "q_mvar": power.imag * network.base_mva,
        "i_ka": abs(current) * network.bus_base_ka[bus],
        "ia_degree": np.degrees(np.angle(current)),
    }
    rating_ka = np.append(network.end_rating_ka, np.full(len(bus) - len(network.ends.bus), np.nan))
    columns["loading_percent"] = 100 * columns["i_ka"] / rating_ka
    if not snapshot.problem.has_reactive_power:
        columns["q_mvar"] = columns["ia_degree"] = np.full(len(bus), np.nan)
    order = _flow_order(network)
    positions = order.to_numpy()
    return pd.DataFrame({name: column[positions] for name, column in columns.items()}, order.index.view(), copy=False)


def _flow_order(network: Network) -> pd.Series:
    """The positions of the branch ends and then the couplers' sides, by their sorted places."""
    if network not in _FLOW_ORDERS:
        places, couplers = network.end_places, network.couplers
        if len(couplers.first):
            bus, sides = np.append(couplers.first, couplers.second), np.repeat(["from", "to"], len(couplers.first))
            more = pd.DataFrame({"element_type": "switch", "element": np.tile(couplers.element, 2), "side": sides})
            places = pd.concat([places, more.assign(phase=network.bus_phase[bus]) if network.phases else more])
        _FLOW_ORDERS[network] = pd.Series(np.arange(len(places)), pd.MultiIndex.from_frame(places)).sort_index()
    return _FLOW_ORDERS[network]


def _couplers(
    snapshot: PreparedSnapshot, residuals: Residuals, voltage: Complexes, end_power: Complexes
) -> tuple[Ints, Complexes]:
    """The bus and power of each side of the couplers."""
    binding = snapshot.problem.binding
    network, couplers, at = binding.network, binding.network.couplers, binding.channels.at
    leaving = _bus_power(snapshot, residuals, voltage)
    leaving += _shunt_power(network, residuals.solution) * (not binding.plan.include_shunts)
    np.add.at(leaving, network.ends.bus, end_power)
    fitted, through = _fitted_powers(snapshot, residuals), np.empty(len(couplers.first), complex)
    for part in (np.real, np.imag):
        metered, meters = np.full(len(through), np.nan), np.flatnonzero((at.coupler >= 0) & ~np.isnan(part(fitted)))
        from_first = np.where(at.bus[meters] == couplers.first[at.coupler[meters]], 1, -1)
        metered[at.coupler[meters]] = part(fitted)[meters] * from_first
        part(through)[:] = coupler_flows(network, part(leaving), metered)

    return np.append(couplers.first, couplers.second), np.append(through, -through)


def unbalance_percent(network: Network, voltage: Complexes) -> tuple[Floats, Floats, Floats]:
    """By bus that has three phases: the positive sequence in pu, and the negative and zero sequence as shares of it."""
    zero, positive, negative = abs(TO_SEQUENCES @ voltage[network.three_phase_buses[1]].T)
    return positive, 100 * negative / positive, 100 * zero / positive


def unbalance(network: Network, voltage: Complexes) -> pd.DataFrame:
    columns = zip(
        ("vm_positive_pu", "negative_percent", "zero_percent"), unbalance_percent(network, voltage), strict=True
    )
    return pd.DataFrame(dict(columns), index=network.three_phase_buses[0].view())


def taps(snapshot: PreparedSnapshot, residuals: Residuals) -> pd.DataFrame:
    binding = snapshot.problem.binding
    network, ratios = binding.network, binding.network.ratios
    chosen = binding.taps.choice.changers if binding.taps else np.zeros(0, int)
    ratio = residuals.solution.state[network.nodes :]
    neutral, step = ratios.neutral[chosen], ratios.step[chosen]
    columns = {
        "ratio": abs(ratio),
        "shift_degree": np.degrees(np.angle(ratio)),
        "tap_pos": neutral + (abs(ratio) - 1) / step,
        "tap_pos_std": np.sqrt(residuals.state_variance()[0][network.nodes :]) / abs(step),
        "reported_tap_pos": neutral + (ratios.ratio[chosen] - 1) / step,
    }
    return pd.DataFrame(columns, index=network.ends.index[ratios.end[chosen]].droplevel("side"))


def _end_currents(snapshot: PreparedSnapshot, solution: Solution) -> Complexes:
    """Unknown where a branch reaches out of its observable island; zero at an open end."""
    binding = snapshot.problem.binding
    network = binding.network
    current = snapshot.problem.end_currents(solution.state)
    if not solution.coverage.complete:
        entries, island = network.ends.rows.tocoo(), solution.coverage.island
        near_island = island[network.bus_node[network.ends.bus[entries.row]]]
        current[entries.row[(near_island < 0) | (island[entries.col] != near_island)]] = _UNKNOWN
    return current


def _shunt_power(network: Network, solution: Solution) -> Complexes:
    return abs(network.at_buses(solution.state, 0)) ** 2 * network.bus_shunt.conj()


def _fitted_powers(snapshot: PreparedSnapshot, residuals: Residuals) -> Complexes:
    """By measurement, in pu: the P and Q that a meter in use reads at the estimate, with NaN for what it does not."""
    rows, kind = snapshot.problem.binding.rows, snapshot.measurements.plan.measurement_type
    in_use = abs(rows.mixing).T @ (residuals.solution.readings.weight > 0) > 0
    fitted = fitted_values(snapshot, residuals) / snapshot.problem.binding.network.base_mva
    power = np.where(in_use & np.isin(kind, ("p", "s")), fitted.real, np.nan).astype(complex)
    power.imag = np.select([in_use & (kind == "q"), in_use & (kind == "s")], [fitted.real, fitted.imag], np.nan)
    return power


def _bus_power(snapshot: PreparedSnapshot, residuals: Residuals, voltage: Complexes) -> Complexes:
    """Consumption, with or without shunts as the measurements have it."""
    binding, solution = snapshot.problem.binding, residuals.solution
    network, plan, at = binding.network, binding.plan, binding.channels.at
    node_voltage = solution.state[: network.nodes]
    leaving = network.node_ends @ _end_currents(snapshot, solution) + network.shunt_rows @ node_voltage
    drawn = -node_voltage * leaving.conj()
    shunt = np.where(np.isnan(voltage), _UNKNOWN, _shunt_power(network, solution) * plan.include_shunts)
    fused = np.bincount(network.bus_node + 1)[network.bus_node + 1] > 1
    if not (fused & (network.bus_node >= 0)).any():
        return network.at_buses(drawn, _UNKNOWN) + shunt

    # No voltage tells how fused busbars share their power. Each has what its own meters say, or nothing if it is
    # passive; one that is left over has the rest, and several that are left over stay unknown.
    fitted, attachments = _fitted_powers(snapshot, residuals), network.attachments
    first_busbar = np.isin(np.arange(len(fused)), network.node_bus)
    takes_rest = first_busbar & network.at_buses(network.passive, False)
    power = np.empty(len(fused), complex)
    for part in (np.real, np.imag):
        metered = ~np.isnan(part(fitted))
        of_attachment, meters = np.full(len(attachments.bus), np.nan), np.flatnonzero(metered & (at.attachment >= 0))
        included = abs(voltage[at.bus[meters]]) ** 2 * attachments.admittance[at.attachment[meters]].conj()
        of_attachment[at.attachment[meters]] = part(fitted)[meters] * attachments.sign[at.attachment[meters]] - part(
            included
        )
        busbar_power = np.bincount(attachments.bus, np.where(attachments.injects, of_attachment, 0), len(fused))
        busbar_power[takes_rest] = np.nan
        meters = np.flatnonzero(metered & (plan.element_type == "bus"))
        busbar_power[at.bus[meters]] = part(fitted)[meters] - part(shunt)[at.bus[meters]]
        unknown = np.isnan(busbar_power)
        rest = network.at_buses(part(drawn) - network.sum_by_node(np.nan_to_num(busbar_power)))
        alone = network.at_buses(network.sum_by_node(unknown.astype(int))) == 1
        part(power)[:] = np.where(unknown & alone, rest, busbar_power) + part(shunt)
    return power
