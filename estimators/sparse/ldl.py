"""A = L D L' in 2x2 blocks on a fixed pattern, without pivoting; solves and selected inversion.

Blocks are rows of a (slots, 4) array: [a00, a01, a10, a11]. Vectors hold one complex number for each block row.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Complexes, Floats, Indices, kernel
from estimators.sparse.pattern import Pattern

_ROUNDING = np.finfo(float).eps


class SingularPivot(ArithmeticError):
    """Elimination broke down at `unknown`."""

    def __init__(self, unknown: int) -> None:
        super().__init__(unknown)
        self.unknown = unknown


@dataclass(frozen=True, eq=False)
class Factor:
    """L below the diagonal and the inverse of D on it."""

    pattern: Pattern
    blocks: Floats

    @classmethod
    def overwriting(cls, pattern: Pattern, blocks: Floats) -> "Factor":
        """Factor the lower triangle in `blocks`, in place. Every pivot must be positive beyond doubt."""
        rows = (pattern.row_start, pattern.row_column, pattern.row_slot)
        failed = _factorise(pattern.column_start, pattern.row, *rows, blocks)
        if failed >= 0:
            raise SingularPivot(int(pattern.order[failed]))
        return cls(pattern, blocks)

    def solve(self, right_side: Complexes) -> Complexes:
        return _solve(self.pattern.order, self.pattern.column_start, self.pattern.row, self.blocks, right_side)

    def selected_inverse(self) -> Floats:
        """The blocks of the inverse that lie on the factor's pattern."""
        return _selected_inverse(self.pattern.column_start, self.pattern.row, self.blocks)


@kernel
def _factorise(
    start: Indices,
    row: Indices,
    row_start: Indices,
    row_column: Indices,
    row_slot: Indices,
    a: Floats,
) -> int:
    """Left-looking: column j is A[j:, j] - sum over k < j of L[j:, k] D[k] L[j, k]'. Returns a failed column, or -1."""
    size = len(start) - 1
    pivot = np.empty((size, 3))
    slot_of_row = np.empty(size, np.uint32)
    rounding = np.zeros(size)  # squared; a column inherits that of the columns eliminated into it
    for j in range(size):
        rounding[j] += (_ROUNDING * (a[start[j], 0] + a[start[j], 3])) ** 2
        for p in range(start[j], start[j + 1]):
            slot_of_row[row[p]] = p
        for entry in range(row_start[j], row_start[j + 1]):
            k, first = row_column[entry], row_slot[entry]
            d0, d1, d3 = pivot[k, 0], pivot[k, 1], pivot[k, 2]
            t0, t1 = d0 * a[first, 0] + d1 * a[first, 1], d0 * a[first, 2] + d1 * a[first, 3]
            t2, t3 = d1 * a[first, 0] + d3 * a[first, 1], d1 * a[first, 2] + d3 * a[first, 3]
            for p in range(first, start[k + 1]):
                q = slot_of_row[row[p]]
                l0, l1, l2, l3 = a[p, 0], a[p, 1], a[p, 2], a[p, 3]
                a[q, 0] -= l0 * t0 + l1 * t2
                a[q, 1] -= l0 * t1 + l1 * t3
                a[q, 2] -= l2 * t0 + l3 * t2
                a[q, 3] -= l2 * t1 + l3 * t3

        top = start[j]
        d0, d1, d3 = a[top, 0], 0.5 * (a[top, 1] + a[top, 2]), a[top, 3]
        determinant = d0 * d3 - d1 * d1
        # A pivot can be positive and still be mostly rounding error. Steps would then be too short, and look converged.
        if not (d0 > 0.0 and determinant > (d0 + d3) * np.sqrt(rounding[j])):
            return j
        if top + 1 < start[j + 1]:
            rounding[row[top + 1]] += rounding[j]
        pivot[j, 0], pivot[j, 1], pivot[j, 2] = d0, d1, d3
        scale = 1.0 / determinant
        i0, i1, i3 = d3 * scale, -d1 * scale, d0 * scale
        a[top, 0], a[top, 1], a[top, 2], a[top, 3] = i0, i1, i1, i3
        # Through D's own triangular factor: multiplying by its inverse would lose digits to a lopsided block.
        swap = d3 > d0
        lead = d3 if swap else d0
        ratio = d1 / lead
        first_scale, second_scale = 1.0 / lead, lead * scale
        for p in range(top + 1, start[j + 1]):
            for half in (0, 2):
                if swap:
                    other = (a[p, half] - ratio * a[p, half + 1]) * second_scale
                    a[p, half], a[p, half + 1] = other, a[p, half + 1] * first_scale - ratio * other
                else:
                    other = (a[p, half + 1] - ratio * a[p, half]) * second_scale
                    a[p, half], a[p, half + 1] = a[p, half] * first_scale - ratio * other, other
    return -1


@kernel
def _solve(order: Indices, start: Indices, row: Indices, a: Floats, right_side: Complexes) -> Complexes:
    """x = L'^-1 D^-1 L^-1 b, with b and x in the unknowns' own order."""
    size = len(order)
    y = np.empty((size, 2))
    for j in range(size):
        y[j, 0], y[j, 1] = right_side[order[j]].real, right_side[order[j]].imag
    for j in range(size):
        u, v = y[j, 0], y[j, 1]
        for p in range(np.uint32(start[j] + 1), start[j + 1]):
            i = row[p]
            y[i, 0] -= a[p, 0] * u + a[p, 1] * v
            y[i, 1] -= a[p, 2] * u + a[p, 3] * v
    solution = np.empty(size, np.complex128)
    for j in range(size - 1, -1, -1):
        top = start[j]
        u, v = a[top, 0] * y[j, 0] + a[top, 1] * y[j, 1], a[top, 2] * y[j, 0] + a[top, 3] * y[j, 1]
        for p in range(np.uint32(top + 1), start[j + 1]):
            i = row[p]
            u -= a[p, 0] * y[i, 0] + a[p, 2] * y[i, 1]
            v -= a[p, 1] * y[i, 0] + a[p, 3] * y[i, 1]
        y[j, 0], y[j, 1] = u, v
        solution[order[j]] = complex(u, v)
    return solution


@kernel
def _selected_inverse(start: Indices, row: Indices, a: Floats) -> Floats:
    """Takahashi, last column first: Z[i, j] = -sum_k Z[i, k] L[k, j], and Z[j, j] = D^-1 - sum_k L[k, j]' Z[k, j]."""
    z = np.zeros_like(a)
    for j in range(len(start) - 2, -1, -1):
        top, end = start[j], start[j + 1]
        for p in range(np.uint32(top + 1), end):
            l0, l1, l2, l3 = a[p, 0], a[p, 1], a[p, 2], a[p, 3]
            s = start[row[p]]
            # Column j's later rows all occur in column row[p], in the same order: one walk finds them.
            for q in range(p, end):
                while row[s] != row[q]:
                    s = np.uint32(s + 1)
                z0, z1, z2, z3 = z[s, 0], z[s, 1], z[s, 2], z[s, 3]
                z[q, 0] -= z0 * l0 + z1 * l2
                z[q, 1] -= z0 * l1 + z1 * l3
                z[q, 2] -= z2 * l0 + z3 * l2
                z[q, 3] -= z2 * l1 + z3 * l3
                if q != p:
                    z[p, 0] -= z0 * a[q, 0] + z2 * a[q, 2]
                    z[p, 1] -= z0 * a[q, 1] + z2 * a[q, 3]
                    z[p, 2] -= z1 * a[q, 0] + z3 * a[q, 2]
                    z[p, 3] -= z1 * a[q, 1] + z3 * a[q, 3]
        d0, d1, d3 = a[top, 0], a[top, 1], a[top, 3]
        for p in range(np.uint32(top + 1), end):
            d0 -= a[p, 0] * z[p, 0] + a[p, 2] * z[p, 2]
            d1 -= a[p, 0] * z[p, 1] + a[p, 2] * z[p, 3]
            d3 -= a[p, 1] * z[p, 1] + a[p, 3] * z[p, 3]
        z[top, 0], z[top, 1], z[top, 2], z[top, 3] = d0, d1, d1, d3
    return z


@kernel
def solve_scalar(order: Indices, start: Indices, row: Indices, a: Floats, right_side: Floats) -> Floats:
    """The same solve with one corner of each block, for a matrix whose blocks are all diagonal."""
    y = right_side[order]
    for j in range(len(order)):
        for p in range(np.uint32(start[j] + 1), start[j + 1]):
            y[row[p]] -= a[p] * y[j]
    solution = np.empty(len(order))
    for j in range(len(order) - 1, -1, -1):
        u = a[start[j]] * y[j]
        for p in range(np.uint32(start[j] + 1), start[j + 1]):
            u -= a[p] * y[row[p]]
        y[j] = solution[order[j]] = u
    return solution
