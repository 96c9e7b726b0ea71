"""The observability analyser, which finds the `Coverage` of each snapshot."""

import numpy as np

from estimators.arrays import Bools, Floats, Indices, Ints, kernel
from estimators.model import rows as code
from estimators.model.binding import Binding
from estimators.model.channels import AT_STATE
from estimators.model.coverage import Coverage
from estimators.model.rows import CURRENT, SECOND, SINGLE, VOLTAGE, Codes, Readings
from estimators.observability.sites import Sites, informative
from estimators.recent import Recent

_REMEMBERED = 64  # sets of present rows; a small fleet loses the same frames again and again


class ObservabilityAnalyser:
    """Finds the coverage of a plan's snapshots, and works again only when the set of present rows is new."""

    def __init__(self, binding: Binding) -> None:
        self.binding = binding
        self.sites = Sites.of(binding.network.graph, binding.network.nodes)
        self.row_site = self.sites.of_rows(binding)
        self._pseudo = binding.rows.origin == code.PSEUDO
        self._known = Recent[Coverage](_REMEMBERED)

    def coverage(self, readings: Readings) -> Coverage:
        key = np.packbits(readings.weight > 0).tobytes()
        return self._known.get(key, lambda: self._coverage_of_phasors(readings) or self._coverage_of_any_rows(readings))

    def _coverage_of_any_rows(self, readings: Readings) -> Coverage:
        network, rows = self.binding.network, self.binding.rows
        counted = informative(readings, self.row_site)
        current_angle = ((readings.quantity == code.CURRENT) & (rows.origin == code.METER)) | (
            readings.quantity == code.CURRENT_ANGLE
        )
        # A current phasor stands for a flow only in a grid whose voltages have an angle on the same clock.
        if (counted & current_angle).any():
            grid = network.node_island.take(self.binding.row_node, mode="clip")
            voltage_angle = counted & ~rows.reactive & (self.binding.terminal_kind[rows.terminal] == AT_STATE)
            counted &= (
                ~current_angle | (np.bincount(grid[voltage_angle], minlength=len(network.island_slack)) > 0)[grid]
            )
        pseudo = self._restore(counted) if self._pseudo.any() else self._pseudo
        label, tied = self._settle((counted & ~self._pseudo) | pseudo, current_angle)

        # One bus with a magnitude and no angle is no island, unless it is its whole grid.
        label = np.where(label >= 0, label * len(network.island_slack) + network.node_island, -1)
        _, island, size = np.unique(label, return_inverse=True, return_counts=True)
        seen = (label >= 0) & (tied | (size[island] > 1) | (np.bincount(network.node_island)[network.node_island] == 1))
        island = np.full(network.nodes, -1)
        _, first, island[seen] = np.unique(label[seen], return_index=True, return_inverse=True)
        reference = np.flatnonzero(seen)[first]
        slack = network.island_slack[seen[network.island_slack]]
        reference[island[slack]] = slack

        row_island = self.row_labels(island)
        usable = (readings.weight > 0) & ((row_island >= 0) | (rows.origin == code.TAP)) & (pseudo | ~self._pseudo)
        by_voltage = tied[reference]
        row_tied = np.append(by_voltage, False)[row_island]
        voltage_angle = (readings.quantity == code.VOLTAGE) | (readings.quantity == code.VOLTAGE_ANGLE)
        anchors = np.flatnonzero(usable & (row_island >= 0) & np.where(row_tied, voltage_angle, current_angle))
        synchronised = np.bincount(row_island[anchors], minlength=len(reference)) > 0
        lone = np.isin(readings.quantity, code.HALF_CURRENTS)
        opening = usable & ~lone & (row_tied | ~current_angle)
        return Coverage(
            network,
            island,
            reference,
            by_voltage,
            synchronised,
            usable,
            opening,
            anchors,
            counted,
            pseudo & usable,
            uses_all=np.array_equal(usable, readings.weight > 0),
        )

    def _coverage_of_phasors(self, readings: Readings) -> Coverage | None:
        """For whole phasors alone, the two problems are one and only what is tied to the clock is seen.
        A large fleet loses other frames at every report, so this has to be quick. None if it does not apply."""
        binding, sites = self.binding, self.sites
        rows, terminals, network = binding.rows, binding.terminals, binding.network
        measured = sites.inner.copy()
        if (
            network.phases
            or binding.taps
            or len(network.island_slack) > 1
            or not _phasor_sites(readings.quantity, readings.weight, rows.form, self.row_site, measured)
        ):
            return None
        label = sites.islands(measured)
        seen = label[: sites.nodes] == label[sites.ground]
        if not seen.any():
            return None
        island = seen - 1
        reference = network.island_slack if seen[network.island_slack[0]] else np.array([seen.argmax()])
        counted, usable, anchors = _phasor_rows(
            readings.quantity,
            readings.weight,
            self.row_site,
            terminals.row_start,
            _shared_label(terminals.node, terminals.entry_start, terminals.column, island),
        )
        tied, uses_all = np.ones(1, bool), np.count_nonzero(usable) == np.count_nonzero(readings.weight)
        return Coverage(
            network,
            island,
            reference,
            tied,
            tied,
            usable,
            usable,
            anchors,
            counted,
            np.zeros(len(rows), bool),
            uses_all,
        )

    def _settle(self, counted: Bools, current_angle: Bools) -> tuple[Ints, Bools]:
        """Each node's island in both problems together, and whether a voltage angle ties it to the clock.

        A row that reaches outside an island is no use to either problem, and nor is a current phasor in an island
        whose angle is unknown. Dropping them can split islands further.
        """
        nodes, reactive, ground = self.sites.nodes, self.binding.rows.reactive, self.sites.ground
        while True:
            for_angles = self.sites.measured(self.row_site[counted & ~reactive])
            for_magnitudes = self.sites.measured(self.row_site[counted & reactive])
            angle = self.sites.islands(for_angles)
            same = np.array_equal(for_angles, for_magnitudes)
            magnitude = angle if same else self.sites.islands(for_magnitudes)
            label = np.where(magnitude[:nodes] == magnitude[ground], angle[:nodes], -1)
            tied = angle[:nodes] == angle[ground]
            row_label = self.row_labels(label)
            kept = counted & (row_label >= 0) & (~current_angle | (row_label == angle[ground]))
            if (same and tied.all()) or np.array_equal(kept, counted):
                return label, tied
            counted = kept

    def _restore(self, counted: Bools) -> Bools:
        """The fewest pseudo-measurements that complete each problem's forest, injections before set points."""
        added = np.zeros(len(counted), bool)
        for problem in (~self.binding.rows.reactive, self.binding.rows.reactive):
            measured = self.sites.measured(self.row_site[counted & problem & ~self._pseudo])
            offered = np.flatnonzero(counted & problem & self._pseudo)
            injection = self.binding.rows.quantity[offered] == code.POWER
            tiers = [self.row_site[offered[injection]], self.row_site[offered[~injection]]]
            added[offered] = self.sites.completion(measured, tiers)[self.row_site[offered]]
        return added

    def row_labels(self, label: Ints) -> Ints:
        terminals = self.binding.terminals
        return _shared_label(terminals.node, terminals.entry_start, terminals.column, label)[self.binding.rows.terminal]


@kernel
def _shared_label(node: Indices, entry_start: Indices, column: Indices, label: Ints) -> Ints:
    """The label that all of a terminal's nodes have, or -1."""
    shared = np.full(len(node), -1)
    for t in range(len(node)):
        if node[t] < len(label):
            shared[t] = label[node[t]]
            for p in range(entry_start[t], entry_start[t + 1]):
                if column[p] < len(label) and label[column[p]] != shared[t]:
                    shared[t] = -1
    return shared


@kernel
def _phasor_sites(quantity: Codes, weight: Floats, form: Codes, row_site: Ints, measured: Bools) -> bool:
    """Marks the sites of the rows in use. Returns whether those are all parts of whole phasors."""
    for r in range(len(weight)):
        if weight[r] > 0.0:
            if quantity[r] > CURRENT or form[r] == SINGLE or weight[r - 1 if form[r] == SECOND else r + 1] == 0.0:
                return False
            if row_site[r] >= 0:
                measured[row_site[r]] = True
    return True


@kernel
def _phasor_rows(
    quantity: Codes, weight: Floats, row_site: Ints, row_start: Indices, terminal_island: Ints
) -> tuple[Bools, Bools, Ints]:
    """The rows that count, those that are usable, and the voltages among those."""
    counted, usable = np.zeros(len(weight), np.bool_), np.zeros(len(weight), np.bool_)
    anchors, found = np.empty(len(weight), np.int64), 0
    for t in range(len(terminal_island)):
        for r in range(row_start[t], row_start[t + 1]):
            if weight[r] > 0.0:
                counted[r], usable[r] = row_site[r] >= 0, terminal_island[t] >= 0
                if usable[r] and quantity[r] == VOLTAGE:
                    anchors[found] = r
                    found += 1
    return counted, usable, anchors[:found].copy()
