"""The one kind of answer that every estimator gives the rest of the rig, be it built in or external."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from devices.grid import Complexes, Floats, Ints
from estimators import Estimate, InvalidInput, Network, NotConverged, Unobservable
from estimators.bad_data.findings import Diagnosis
from estimators.results.estimate import workings_of
from estimators.results.operating_point import end_currents_at
from estimators.results.workings import Flag, Workings

NOTHING = np.zeros(0, np.int64)
_OUTCOMES = {Unobservable: "unobservable", NotConverged: "not_converged", InvalidInput: "invalid"}


class NoEstimate(Exception):
    """The answer that has no voltages. Its text is the detail."""

    def __init__(self, outcome: str, detail: str) -> None:
        super().__init__(detail)
        self.outcome = outcome

    @classmethod
    def of(cls, error: Unobservable | NotConverged | InvalidInput) -> "NoEstimate":
        return cls(next(outcome for kind, outcome in _OUTCOMES.items() if isinstance(error, kind)), str(error))


class FloatingIslands(NamedTuple):
    """The islands whose angle no phasor ties to the clock."""

    island: Ints  # by bus; -1 for a bus in none of them
    reference: Ints  # by island: the bus from which its angles count


def floating_islands(workings: Workings) -> FloatingIslands | None:
    coverage, network = workings.solution.coverage, workings.network
    if not len(coverage.unsynchronised):
        return None
    is_tied = np.append(coverage.synchronised, True)[coverage.island]
    island = network.at_buses(np.where(is_tied, -1, coverage.island), -1)
    return FloatingIslands(island, network.node_bus[coverage.reference])


@dataclass(frozen=True, eq=False)
class Observed:
    """What an estimator says that it could see. It is the same object for as long as that stays the same."""

    unobservable: list[Any] = field(default_factory=list)  # buses
    pseudo_measured: list[Any] = field(default_factory=list)
    restored: bool = False  # pseudo-measurements were needed
    islands: int = 0  # 0 if it does not say
    smaller_islands: list[list[Any]] = field(default_factory=list)  # the largest is most of the grid, and not listed
    critical: list[Any] | None = None
    floating: FloatingIslands | None = None

    @classmethod
    def of(cls, workings: Workings, with_critical: bool) -> "Observed":
        coverage, network = workings.solution.coverage, workings.network
        count = len(coverage.reference)
        return cls(
            network.buses_of(coverage.outside),
            workings.pseudo_measured_buses(),
            bool(coverage.pseudo.any()),
            count,
            network.bus_groups(coverage.island)[1:] if count > 1 else [],
            workings.observability().critical if with_critical else None,
            floating_islands(workings),
        )


@dataclass(eq=False, slots=True)
class Output:
    network: Network  # with any fault of the model undone
    voltage: Complexes  # by bus; NaN where it has none
    floating: FloatingIslands | None
    observed: Observed
    consistent: bool
    used: int
    bad: Ints  # positions in the task's plan
    suspects: Ints  # all that failed a test on the way
    flags: Sequence[Flag] = ()
    diagnoses: Sequence[Diagnosis] = ()
    statistics: dict[str, Any] = field(default_factory=dict)  # further columns for the table of estimates
    # Worked out only when they are to be stored: standard deviations and status by bus, and the estimated taps.
    bus_columns: Callable[[], dict[str, np.ndarray]] | None = None
    taps: Callable[[], pd.DataFrame] | None = None
    workings: Workings | None = None  # of one of gridrig's own methods
    estimate: Estimate | None = None  # likewise

    @property
    def flows(self) -> tuple[Complexes, Floats]:
        """By branch end: the MVA and the kA from its bus. NaN where a voltage is missing, or where the angles at the
        two sides count from different references."""
        network, bus = self.network, self.network.ends.bus
        by_node = self.voltage[network.node_bus]
        with np.errstate(invalid="ignore"):
            current = end_currents_at(self.workings, by_node) if self.workings else network.ends.rows @ by_node
        if self.floating is not None and (self.floating.island != self.floating.island[0]).any():
            entries, island = network.ends.rows.tocoo(), self.floating.island
            current[entries.row[island[bus[entries.row]] != island[network.node_bus[entries.col]]]] = np.nan
        power = np.where(current == 0, 0, self.voltage[bus] * current.conj() * network.base_mva)
        return power, abs(current) * network.bus_base_ka[bus]

    @property
    def alarm(self) -> bool:
        return bool(not self.consistent or self.diagnoses or len(self.bad))

    @classmethod
    def of_estimate(cls, estimate: Estimate, observed: Observed) -> "Output":
        workings, test = workings_of(estimate), estimate.detection
        findings, network, floating = workings.findings, workings.network, observed.floating
        output = cls(
            network, estimate.voltage, floating, observed, workings.consistent, workings.used_count, NOTHING, NOTHING
        )
        output.workings, output.estimate = workings, estimate
        output.statistics = {"iterations": estimate.iterations, **vars(test)}
        output.bus_columns, output.taps = lambda: workings.voltage_columns, lambda: estimate.taps
        if not test.passed or findings.bad or findings.causes or findings.suspects or len(workings.live_on_dead_buses):
            output.bad, output.suspects = workings.bad_positions, workings.suspect_positions
            output.flags, output.diagnoses = workings.flags(), workings.diagnoses
            output.statistics["re_estimations"] = findings.re_estimations
        return output

    @classmethod
    def of_voltages(
        cls, network: Network, voltage: Complexes, synchronised: bool, given: int, bad: Ints, consistent: bool
    ) -> "Output":
        """For an estimator that tells no more. All that it was `given` and did not flag counts as used."""
        floating = FloatingIslands(network.at_buses(network.node_island, -1), network.node_bus[network.island_slack])
        flags = [Flag(bad[number : number + 1], "bad") for number in range(len(bad))]
        return cls(
            network, voltage, None if synchronised else floating, _UNTOLD, consistent, given - len(bad), bad, bad, flags
        )


_UNTOLD = Observed()
