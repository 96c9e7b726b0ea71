"""Symbolic analysis: the elimination order and the places of a factor's blocks, found once for a plan."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimators.arrays import Indices, Ints, kernel


@dataclass(frozen=True, eq=False)
class Pattern:
    """The lower triangle of a factor, by columns in elimination order, each with its diagonal block first."""

    order: Indices  # the unknown eliminated at each step
    rank: Ints  # the step at which each unknown is eliminated
    column_start: Indices
    row: Indices
    # The same blocks by rows, without the diagonal: their column, and their place in the arrays above.
    row_start: Indices
    row_column: Indices
    row_slot: Indices

    @classmethod
    def analyse(cls, size: int, first: Ints, second: Ints, order: Ints | None = None) -> "Pattern":
        """Analyse a symmetric matrix with blocks at (first, second), by default in minimum-degree order."""
        order = minimum_degree_order(size, first, second) if order is None else order
        rank = np.argsort(order)
        high, low = np.maximum(rank[first], rank[second]), np.minimum(rank[first], rank[second])
        lower = sparse.csr_array((np.ones(len(high)), (high, low)), shape=(size, size))
        filled = _fill(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))
        return cls(order.astype(np.uint32), rank, *filled)

    @property
    def size(self) -> int:
        return len(self.order)

    def slots(self, first: Ints, second: Ints) -> Indices:
        """Where each block is stored. It stands there transposed if `first` is eliminated before `second`."""
        column = np.repeat(np.arange(self.size), np.diff(self.column_start))
        high, low = np.maximum(self.rank[first], self.rank[second]), np.minimum(self.rank[first], self.rank[second])
        return np.searchsorted(column * self.size + self.row, low * self.size + high).astype(np.uint32)

    def diagonal_slots(self) -> Indices:
        return self.column_start[self.rank]


def minimum_degree_order(size: int, first: Ints, second: Ints) -> Ints:
    """Borrow SuperLU's ordering, from a diagonally dominant matrix of the same pattern."""
    links = sparse.csc_array((np.ones(len(first)), (first, second)), shape=(size, size))
    links = links + links.T
    dominant = (links + sparse.diags_array(links.sum(axis=0) + 1.0)).tocsc()
    factor = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return np.argsort(factor.perm_c)


@kernel
def _fill(start: Ints, column: Ints) -> tuple[Indices, Indices, Indices, Indices, Indices]:
    """Row i of the factor is every node on the elimination tree's paths from row i's own entries up to i."""
    size = len(start) - 1
    parent = np.full(size, -1)
    visited = np.full(size, -1)
    height = np.ones(size, np.int64)
    row_start = np.zeros(size + 1, np.uint32)
    found = []
    for i in range(size):
        visited[i] = i
        for k in column[start[i] : start[i + 1]]:
            while visited[k] != i:
                visited[k] = i
                height[k] += 1
                found.append(k)
                if parent[k] < 0:
                    parent[k] = i
                k = parent[k]
        row_start[i + 1] = len(found)

    column_start = np.zeros(size + 1, np.uint32)
    for i in range(size):
        column_start[i + 1] = column_start[i] + height[i]
    row = np.empty(column_start[size], np.uint32)
    row_column = np.empty(len(found), np.uint32)
    row_slot = np.empty(len(found), np.uint32)
    free = column_start[:size] + 1
    for i in range(size):
        row[column_start[i]] = i
        for entry in range(row_start[i], row_start[i + 1]):
            k = found[entry]
            row_column[entry], row_slot[entry] = k, free[k]
            row[free[k]] = i
            free[k] += 1
    return column_start, row, row_start, row_column, row_slot
