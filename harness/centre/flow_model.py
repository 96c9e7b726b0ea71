"""The power flow of the control centre's own model, and how it answers small changes of load."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from devices.grid import Complexes, Floats
from estimators import Network
from harness.grid.couplers import coupler_currents

# From a change of power, to first order (points, cases): that of each |V| in pu, and each injection and flow in MVA.
Response = Callable[[Complexes], Complexes]
_STEPS, _TOLERANCE_PU = 25, 1e-6  # of a step
_LONGEST_STEP = 0.15  # of a magnitude. Longer ones lead Newton's method to a solution with collapsed voltages
# A schedule can lie beyond what the grid bears. It is then solved at a share of its load; at worst at none.
_LOADINGS = (1.0, 0.85, 0.6, 0.3, 0.0)


class FlowModel:
    """Generators hold their voltages, and share the change of demand in proportion to their output. External grids
    hold magnitude and angle. `power` arrays are consumptions in pu by attachment, with a column for each case."""

    def __init__(self, network: Network) -> None:
        self.network, attachments, net = network, network.attachments, network.source
        self.tables = attachments.index.get_level_values("element_type")
        self.elements = attachments.index.get_level_values("element")
        on, node = attachments.injects, network.bus_node[attachments.bus]
        self._is_gen, is_slack = on & (self.tables == "gen"), on & (self.tables == "ext_grid")
        self._is_demand = self.tables.isin(["load", "asymmetric_load", "sgen"])
        self._holds = self._is_gen | is_slack

        # A three-phase network schedules no generator, since none feeds a set power into each phase.
        gens = net.gen.loc[self.elements[self._is_gen]]
        conductors = pd.Series(gens.index).groupby(gens.index).transform("size").to_numpy()
        self.power = network.schedule.by_attachment.copy()
        self.power[self._is_gen] = -np.nan_to_num((gens.p_mw * gens.scaling).to_numpy(float)) / conductors / net.sn_mva
        set_point = np.full(network.nodes, np.nan)
        set_point[node[self._is_gen]] = gens.vm_pu.to_numpy(float)
        set_point[node[is_slack]] = network.schedule.voltage[attachments.bus[is_slack]]

        every_node, references = np.arange(network.nodes), np.union1d(network.sources, node[is_slack])
        self._free = np.setdiff1d(every_node, references)
        self._loaded = np.setdiff1d(self._free, node[self._is_gen])
        count = len(node)
        self._to_buses = sparse.csr_array(
            (on * 1.0, (attachments.bus, np.arange(count))), (len(network.bus_node), count)
        )
        self._to_nodes = sparse.csr_array((on * 1.0, (node * on, np.arange(count))), (network.nodes, count))
        self._admittance, self._couplers = _admittance(network), coupler_currents(network, network.couplers.closed)
        self._start = np.where(np.isnan(set_point), network.node_magnitude, set_point) * np.exp(1j * network.node_angle)

    def scheduled_voltage(self, factors: Floats | float = 1.0) -> Complexes:
        """By node. `factors` scale the schedule, by attachment."""
        drawn = self._to_nodes @ (self.power + self._dispatched((self.power * (factors - 1.0))[:, None])[:, 0])
        solutions = (self._solve(loading * drawn) for loading in _LOADINGS)
        return next((voltage for voltage in solutions if voltage is not None), self._start)

    def linearised(self, voltage: Complexes) -> Response:
        """At these voltages of the nodes."""
        return partial(self._response, voltage[:, None], self._factored(voltage))

    def _dispatched(self, power: Complexes) -> Complexes:
        """A change of power, with the generators' answer to it."""
        output = -self.power.real * self._is_gen
        if (shared := max(output.sum(), self.power.real[self._is_demand].sum())) <= 0:
            return power
        return power - np.outer(output / shared, power.real[self._is_demand].sum(axis=0))

    def _response(self, voltage: Complexes, factor: SuperLU | None, power: Complexes) -> Complexes:
        network, free, loaded = self.network, self._free, self._loaded
        power = self._dispatched(power)
        drawn = self._to_nodes @ power
        relative = np.zeros(drawn.shape, complex)  # dV / V
        if factor is not None:
            step = -factor.solve(np.vstack([drawn.real[free], drawn.imag[loaded]]))
            relative[free] = 1j * step[: len(free)]
            relative[loaded] += step[len(free) :]
        change, node, ends = relative * voltage, network.bus_node, network.ends
        is_live, end_node = (node >= 0)[:, None], node[ends.bus]

        def power_change(rows: sparse.csr_array, at: slice | np.ndarray) -> Complexes:
            return change[at] * (rows @ voltage).conj() + voltage[at] * (rows @ change).conj()

        # What the sources at a node take on beyond the given power; of fused busbars, each that has one may get it all.
        taken_on = -power_change(self._admittance, slice(None)) - drawn
        has_source = (self._to_buses @ self._holds > 0)[:, None]
        injection = self._to_buses @ power + has_source * taken_on[node]
        flow = power_change(ends.rows, end_node)
        magnitude = is_live * (relative.real * abs(voltage))[node]
        by_point = np.vstack([magnitude, injection * network.base_mva, flow * network.base_mva])
        return np.vstack([by_point, self._couplers @ by_point])

    def _solve(self, drawn: Complexes) -> Complexes | None:
        """Newton's method in the angle and the logarithm of the magnitude."""
        free, loaded, voltage = self._free, self._loaded, self._start.copy()
        for _ in range(_STEPS):
            if (factor := self._factored(voltage)) is None:
                return None
            excess = voltage * (self._admittance @ voltage).conj() + drawn
            step = -factor.solve(np.concatenate([excess.real[free], excess.imag[loaded]]))
            if not np.isfinite(step).all():
                return None
            if abs(step).max() < _TOLERANCE_PU:
                return voltage
            step *= min(1.0, _LONGEST_STEP / abs(step[len(free) :]).max(initial=_LONGEST_STEP))
            voltage[free] *= np.exp(1j * step[: len(free)])
            voltage[loaded] *= np.exp(step[len(free) :])
        return None

    def _factored(self, voltage: Complexes) -> SuperLU | None:
        """With A = diag(V) conj(Y diag(V)) and D = diag(S): dS = j (D - A) d angle + (D + A) d ln|V|."""
        if not len(self._free):
            return None
        coupling = sparse.diags_array(voltage) @ (self._admittance @ sparse.diags_array(voltage)).conj()
        diagonal = sparse.diags_array(voltage * (self._admittance @ voltage).conj())
        columns = sparse.hstack([(1j * (diagonal - coupling))[:, self._free], (diagonal + coupling)[:, self._loaded]])
        columns = columns.tocsr()
        try:
            return splu(sparse.vstack([columns[self._free].real, columns[self._loaded].imag]).tocsc())
        except RuntimeError:
            return None


def _admittance(network: Network) -> sparse.csr_array:
    admittance = network.node_ends @ network.ends.rows + network.shunt_rows
    if network.assumptions:  # behind a delta nothing else holds the neutral, if loads are taken phase by phase
        sums = network.assumptions.rows
        admittance = admittance - 1j * np.median(abs(admittance.diagonal())) * (sums.conj().T @ sums)
    return admittance.tocsr()
