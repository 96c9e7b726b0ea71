"""The constant Jacobians of the decoupled method."""

import numpy as np
from scipy import sparse

from estimators.arrays import Floats, Ints
from estimators.model.binding import Binding
from estimators.model.channels import AT_ASSUMPTION

_LEAST_REACTANCE = 0.1  # as a share of |z|, so that 1/x stays finite on a resistive branch


def slopes(binding: Binding, row_angle: Floats, xb: bool) -> tuple[Floats, Floats]:
    """By entry of each terminal: dP/d angle and dQ/d magnitude at the flat start, in the base of the terminal's
    rows."""
    terminals, flat = binding.terminals, binding.flat_state()
    start, lengths = terminals.entry_start[:-1].astype(np.int64), np.diff(terminals.entry_start)
    terminal = np.repeat(np.arange(len(lengths)), lengths)
    near, base_angle = terminals.node[terminal], row_angle[terminals.row_start[:-1]]
    diagonal = terminals.column == near
    admittance = terminals.admittance * flat[terminals.column] * flat[near].conj() * np.exp(-1j * base_angle[terminal])
    by_angle = -admittance.imag
    if xb and binding.network.phases:
        by_angle += _coupled_xb_change(binding, row_angle)[terminal, terminals.column]
    elif xb:
        by_angle = -_inverse_reactance(admittance)
    by_angle[diagonal] = 0.0
    by_angle[diagonal] = -np.add.reduceat(by_angle, start)
    by_magnitude = -admittance.imag
    by_magnitude[diagonal] -= np.add.reduceat(admittance.imag, start)
    return by_angle, by_magnitude / abs(flat[terminals.column])


def _inverse_reactance(admittance: np.ndarray) -> Floats:
    """With y = -1 / (r + jx), 1/x is |y|^2 / Im(y)."""
    size = abs(admittance)
    sine = np.divide(admittance.imag, size, out=np.ones(len(size)), where=size > 0)
    return size / np.copysign(np.maximum(abs(sine), _LEAST_REACTANCE), sine)


def _coupled_xb_change(binding: Binding, row_angle: Floats) -> sparse.csr_array:
    """(terminals, nodes): what XB adds to dP/d angle. On a line with mutual impedances, 1/x is the inverse of the whole
    reactance matrix, with each phase turned to its own angle. Transformers keep their flat-start slopes."""
    network, flat = binding.network, binding.flat_state()
    ends, base_angle = network.ends, np.zeros(network.nodes)
    plain = binding.terminal_kind[binding.rows.terminal] != AT_ASSUMPTION
    base_angle[binding.row_node[plain]] = row_angle[plain]
    node, places = network.bus_node[ends.bus], network.end_places
    wires = places[(ends.edge >= 0) & ~places.element_type.str.startswith("trafo")]
    parts: list[tuple[Floats, Ints, Ints]] = [(np.zeros(0), node[:0], node[:0])]
    rows = ends.rows.todok()
    for labels in wires.groupby(["element_type", "element"], sort=False).groups.values():
        sides = np.split(labels.to_numpy(), 2) if places.side[labels].nunique() == 2 else []
        for here, there in zip(sides, sides[::-1], strict=True):
            series = np.array([[-rows[end, far] for far in node[there]] for end in here])
            series *= np.outer(flat[node[here]].conj() * np.exp(-1j * base_angle[node[here]]), flat[node[there]])
            impedance = np.linalg.pinv(series)
            reactance = impedance.imag.copy()
            np.fill_diagonal(reactance, 1 / _inverse_reactance(-1 / impedance.diagonal()))
            change = np.linalg.pinv(reactance) + series.imag
            for far, sign in ((here, 1), (there, -1)):
                parts.append((sign * change.ravel(), here.repeat(len(far)), np.tile(node[far], len(here))))
    data, end, column = (np.concatenate(part) for part in zip(*parts, strict=True))
    return binding.terminal_ends @ sparse.csr_array((data, (end, column)), shape=ends.rows.shape)
