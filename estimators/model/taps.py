"""Transformer ratios as states.

An ideal a:1 transformer at a branch end divides that end's voltage by a, and its current by conj(a). So every term
y x[j] of the transformer's currents takes 1/a if j is that end's node, and 1/conj(a) if the current is that end's.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimators.arrays import Bools, Complexes, Floats, Ints
from estimators.errors import InvalidInput, some
from estimators.model.rows import Terminals
from estimators.network import Network


@dataclass(frozen=True, eq=False)
class TapChoice:
    changers: Ints  # positions in the network's ratios
    sigma: float  # of the pseudo-measurement that holds each ratio near its reported value
    complex_ratios: bool

    @classmethod
    def of(cls, network: Network, chosen: str | Iterable[int | str], sigma: float, complex_ratios: bool) -> "TapChoice":
        """`chosen` is "all", or lists two-winding transformers by index and any by a name such as "trafo3w/2"."""
        names = [f"{table}/{element}" for table, element, _ in network.ends.index[network.ratios.end]]
        if isinstance(chosen, str) and chosen == "all":
            wanted = names
        elif isinstance(chosen, Iterable) and not isinstance(chosen, str):
            wanted = list(dict.fromkeys(item if isinstance(item, str) else f"trafo/{item}" for item in chosen))
        else:
            raise InvalidInput(f'taps must be "all" or a list of transformers, not {chosen!r}')
        position = {name: number for number, name in enumerate(names)}
        if lacking := [name for name in wanted if name not in position]:
            raise InvalidInput(
                f"cannot estimate the tap of {some(lacking)}: that needs a transformer with a tap changer of type "
                f"Ratio, in phase and at a terminal. This grid has {some(names) or 'none'}"
            )
        return cls(np.array([position[name] for name in wanted], np.int64), sigma, complex_ratios)

    def __bool__(self) -> bool:
        return len(self.changers) > 0


@dataclass(frozen=True, eq=False)
class TapTerms:
    """Every term of every terminal's current that depends on an estimated ratio."""

    choice: TapChoice
    reported: Floats
    tap: Ints
    entry: Ints
    tap_entry: Ints  # the same terminal's entry in the tap's column
    admittance: Complexes  # at the reported ratio
    by_ratio: Bools
    by_conjugate: Bools

    @staticmethod
    def columns(network: Network, choice: TapChoice, composition: sparse.csr_array) -> tuple[Floats, Ints, Ints]:
        """Zero entries that make room for the taps' columns."""
        tap, terminal, _, _ = _uses(network, choice, composition)
        return np.zeros(len(tap)), terminal, network.nodes + tap

    @classmethod
    def find(
        cls, network: Network, choice: TapChoice, composition: sparse.csr_array, terminals: Terminals
    ) -> "TapTerms":
        tap, terminal, end, share = _uses(network, choice, composition)
        terms = network.ends.rows[end].tocoo()
        tap, terminal, end, share = tap[terms.row], terminal[terms.row], end[terms.row], share[terms.row]
        tapped = network.ratios.end[choice.changers][tap]
        width = network.nodes + len(choice.changers)
        keys = np.repeat(np.arange(len(terminals.node)), np.diff(terminals.entry_start)) * width + terminals.column
        return cls(
            choice=choice,
            reported=network.ratios.ratio[choice.changers],
            tap=tap,
            entry=np.searchsorted(keys, terminal * width + terms.col),
            tap_entry=np.searchsorted(keys, terminal * width + network.nodes + tap),
            admittance=share * terms.data,
            by_ratio=(terms.col == network.bus_node[network.ends.bus[tapped]]) & (network.ends.edge[tapped] >= 0),
            by_conjugate=end == tapped,
        )

    def applied(self, terminals: Terminals, state: Complexes) -> Terminals:
        ratio = state[terminals.nodes + self.tap]
        change = self.reported[self.tap] / ratio
        present = self.admittance * np.where(self.by_ratio, change, 1) * np.where(self.by_conjugate, change.conj(), 1)
        current = present * state[terminals.column[self.entry]]
        admittance, conjugate = terminals.admittance.copy(), np.zeros(len(terminals.admittance), complex)
        np.add.at(admittance, self.entry, present - self.admittance)
        slope, conjugate_slope = -current * self.by_ratio / ratio, -current * self.by_conjugate / ratio.conj()
        if not self.choice.complex_ratios:
            slope = conjugate_slope = (slope + conjugate_slope) / 2
        np.add.at(admittance, self.tap_entry, slope)
        np.add.at(conjugate, self.tap_entry, conjugate_slope)
        return terminals._replace(admittance=admittance, conjugate=conjugate)


def end_currents(network: Network, choice: TapChoice | None, state: Complexes) -> Complexes:
    """The current into every branch end, with the estimated ratios in place of the reported ones."""
    rows, voltage = network.ends.rows, state[: network.nodes]
    current = rows @ voltage
    if choice:
        tap, end = _sibling_ends(network, choice)
        tapped = network.ratios.end[choice.changers][tap]
        change = (network.ratios.ratio[choice.changers] / state[network.nodes :])[tap]
        closed = network.ends.edge[tapped] >= 0
        tap, end, tapped, change = tap[closed], end[closed], tapped[closed], change[closed]
        node = network.bus_node[network.ends.bus[tapped]]
        current[end] += rows[end, node] * voltage[node] * (change - 1) if len(end) else 0
        current[end] *= np.where(end == tapped, change.conj(), 1)
    return current


def _sibling_ends(network: Network, choice: TapChoice) -> tuple[Ints, Ints]:
    """Each tap with each end of its transformer."""
    branch = network.ends.index.droplevel("side").factorize()[0]
    tap_of_branch = np.full(branch.max() + 1, -1)
    tap_of_branch[branch[network.ratios.end[choice.changers]]] = np.arange(len(choice.changers))
    end = np.flatnonzero(tap_of_branch[branch] >= 0)
    return tap_of_branch[branch[end]], end


def _uses(network: Network, choice: TapChoice, composition: sparse.csr_array) -> tuple[Ints, Ints, Ints, Floats]:
    """Each time a tapped transformer's end adds to a terminal's current: the tap, terminal, end and share."""
    tap, end = _sibling_ends(network, choice)
    used = composition[:, end].tocoo()
    return tap[used.col], used.row.astype(np.int64), end[used.col], used.data
