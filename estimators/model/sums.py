"""Adds the meters on elements, fused busbars and closed switches up to what the grid's state determines."""

from collections import defaultdict

import numpy as np
import pandas as pd

from estimators.arrays import Floats, Ints
from estimators.errors import some
from estimators.measurements.table import Plan
from estimators.model.channels import AT_END, AT_INJECTION, AT_SECTION, Channels
from estimators.model.kirchhoff import balances, decorrelated
from estimators.network import Network
from estimators.network.switching import sections

_DO_NOT_ADD = ("i", "ia", "phi")


def add_up(network: Network, plan: Plan, channels: Channels) -> None:
    at, attachments, node = channels.at, network.attachments, network.bus_node[channels.bus]
    fused = np.bincount(network.bus_node + 1)[node + 1] > 1
    hidden = np.isin(at.bus, attachments.bus[attachments.injects & ~attachments.in_res_bus]) & plan.include_shunts
    shared = (channels.kind == AT_INJECTION) & (channels.leader >= 0) & ((at.attachment >= 0) | fused | hidden)
    if not len(meters := np.flatnonzero(shared)):
        return
    # Injections first, so that their sum is the node's. Then by accuracy, place and value: never by row.
    order = (plan.stated_value, at.bus, at.attachment, at.coupler, plan.stated_std_dev, at.coupler >= 0)
    groups = defaultdict(list)
    for meter in meters[np.lexsort([key[meters] for key in order])].tolist():
        groups[node[meter], plan.measurement_type[meter]].append(meter)
    adder = _Adder(network, plan, channels)
    for (place, measurement_type), group in groups.items():
        adder.add(place, np.array(group), measurement_type in _DO_NOT_ADD)


def _positions_by(labels: Ints, among: np.ndarray) -> dict[int, Ints]:
    positions = np.flatnonzero(among)
    found = pd.Series(positions).groupby(labels[positions]).indices
    return defaultdict(lambda: positions[:0], {label: positions[members] for label, members in found.items()})


class _Adder:
    def __init__(self, network: Network, plan: Plan, channels: Channels) -> None:
        self._network, self._plan, self._channels = network, plan, channels
        node = network.bus_node
        self._buses = _positions_by(node, node >= 0)
        self._sources = _positions_by(node[network.attachments.bus], network.attachments.injects)
        self._ends = _positions_by(node[network.ends.bus], network.ends.edge >= 0)
        metered, couplers = channels.at.coupler[channels.at.coupler >= 0], network.couplers
        self._metered_couplers = _positions_by(
            node[couplers.first], couplers.closed & np.isin(np.arange(len(couplers.first)), metered)
        )
        self._section = sections(network, couplers.closed & ~np.isin(np.arange(len(couplers.first)), metered))

    def add(self, node: int, meters: Ints, alone: bool) -> None:
        channels, std_dev = self._channels, self._plan.stated_std_dev
        labels = np.unique(self._section[self._buses[node]])
        found = balances(*self._currents(node, labels, meters))
        if not alone and len(found) > 1 and np.count_nonzero([one[1] for one in found], axis=0).max() > 1:
            channels.entangled.append(meters)
            weighed = np.isfinite(std_dev[meters]) & (std_dev[meters] > 0)
            channels.reject(meters[~weighed], "the value is missing")
            if not len(meters := meters[weighed]):
                return
            found = decorrelated(balances(*self._currents(node, labels, meters)), std_dev[meters])
        channels.reject(meters, self._lacking(node, meters))
        if alone:
            for _, readings, _ in found:
                channels.reason[meters[readings != 0]] = (
                    "it is only part of its bus's current, and magnitudes and angles do not add"
                )
            found = balances(*self._currents(node, labels, meters), alone=True)
        channels.reason[meters[channels.at.coupler[meters] >= 0]] = (
            "no voltage tells its switch's flow: that lies in a closed loop, or between injections that lack meters"
        )
        included = channels.shunt[meters] * channels.sign[meters]
        for closing, readings, of_sections in found:
            parts = meters[readings != 0]
            if len(parts) == 1 and not of_sections.any() and channels.at.coupler[parts[0]] < 0:
                continue  # it sees none of what flows
            unclaimed = parts[channels.leader[parts] < 0]
            channels.leader[unclaimed], channels.reason[unclaimed] = meters[closing], ""
            self._place(
                node, meters[closing], parts, readings[readings != 0], labels, of_sections, complex(readings @ included)
            )

    def _currents(self, node: int, labels: Ints, meters: Ints) -> tuple[Floats, Floats]:
        """The arguments of `balances`. The local currents are those of the sources and of the metered couplers. A
        passive busbar with a meter gets a source too, since that meter takes the place of its zero injection."""
        network, channels, attachments = self._network, self._channels, self._network.attachments
        bus, _, attachment, coupler = (column[meters, None] for column in channels.at)
        sources, through, on_busbar = (
            self._sources[node],
            self._metered_couplers[node],
            (attachment < 0) & (coupler < 0),
        )
        visible = attachments.in_res_bus[sources] | (not self._plan.include_shunts)
        reads_source = (attachment == sources) | (on_busbar & (bus == attachments.bus[sources]) & visible)
        passive = np.unique(bus[on_busbar[:, 0] & ~reads_source.any(axis=1)])
        passive = passive[network.bus_sources[passive] == 0]
        first, second = network.couplers.first[through], network.couplers.second[through]
        read = [
            reads_source * channels.sign[meters, None],
            on_busbar & (bus == passive),
            (coupler == through) * np.where(bus == first, 1.0, -1.0),
        ]
        at_sources, at_passive, at_first, at_second = (
            (labels[:, None] == self._section[buses]) * 1.0
            for buses in (attachments.bus[sources], passive, first, second)
        )
        return np.hstack([at_sources, at_passive, at_first - at_second]), np.hstack(read)

    def _lacking(self, node: int, meters: Ints) -> str:
        at, attachments, sources = self._channels.at, self._network.attachments, self._sources[node]
        busbars = at.bus[meters[(at.attachment[meters] < 0) & (at.coupler[meters] < 0)]]
        visible = attachments.in_res_bus[sources] | (not self._plan.include_shunts)
        metered = np.isin(sources, at.attachment[meters]) | (np.isin(attachments.bus[sources], busbars) & visible)
        names = some(f"{table} {element}" for table, element, *_ in attachments.index[sources[~metered]])
        return f"it is only part of its bus's injection: there is no meter for {names}"

    def _place(
        self, node: int, leader: int, parts: Ints, factors: Floats, labels: Ints, of_sections: Floats, included: complex
    ) -> None:
        """Describe the terminal whose current is `of_sections` . E, plus that of the `included` shunts."""
        network, channels, ends, buses = self._network, self._channels, self._ends[node], self._buses[node]
        of_ends, of_buses = (
            of_sections[np.searchsorted(labels, self._section[bus])] for bus in (network.ends.bus[ends], buses)
        )
        reads_injection = (channels.at.coupler[parts] < 0).any() or len(self._sources[node])
        if not reads_injection and len(ends):  # all of the node's currents add up to nothing: take the shorter sum
            usual = np.bincount(np.round(of_ends).astype(int) + 1).argmax() - 1
            of_ends, of_buses = of_ends - usual, of_buses - usual
        shunt = of_buses @ network.bus_shunt[buses] + included
        carrying, whole = np.flatnonzero(of_ends), of_ends[0] if len(ends) else of_sections[0]
        if reads_injection and abs(whole) == 1 and (of_ends == whole).all():
            kind, place, sign, shunt = AT_INJECTION, node, -whole, network.node_shunt[node] - shunt / whole
            if len(parts) > 1:  # so that P and Q have one terminal, whichever meter leads
                sign, factors = 1.0, factors * sign
        elif len(carrying) == 1 and abs(of_ends[carrying[0]]) == 1 and not shunt:
            kind, place, sign = AT_END, ends[carrying[0]], of_ends[carrying[0]]
        else:
            key = (node, tuple(ends[carrying].tolist()), tuple(of_ends[carrying].tolist()))
            kind, place, sign = AT_SECTION, channels.end_sums.setdefault(key, len(channels.end_sums)), 1.0
        channels.kind[leader], channels.place[leader] = kind, place
        channels.sign[leader], channels.shunt[leader] = sign, shunt
        if len(parts) > 1:
            channels.sums[leader] = parts, factors
