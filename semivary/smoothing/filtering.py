"""A linear filter that makes serially correlated rows uncorrelated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from semivary._arrays import Array


@dataclass(frozen=True, eq=False)
class Filter:
    """F, for which F'F inverts the rows' correlation matrix R. `logdet` is log|R|.

    Each row of F reads only a few rows, which are near it in `order`.
    """

    matrix: Any
    order: Array
    logdet: float

    def __call__(self, values: Array) -> Array:
        return self.matrix @ values

    def bound(self, sizes: Array) -> Array:
        """The most that filtering can make of values that are at most these `sizes`."""
        matrix = self.matrix
        parts = np.abs(matrix.data), matrix.indices, matrix.indptr
        return scipy.sparse.csr_array(parts, shape=matrix.shape) @ sizes

    def after(self, weights: Array) -> Filter:
        """The filter of rows that are first multiplied by the roots of their weights."""
        if weights.strides == (0,) and weights[0] == 1:
            return self
        matrix = self.matrix.copy()
        matrix.data *= np.sqrt(weights)[matrix.indices]
        return replace(self, matrix=matrix)

    def part(self, rows: Array | slice) -> tuple[Any, Array]:
        """Some rows of F, without the columns that they ignore; and the columns that are left."""
        return compact(self.matrix[rows])

    def only(self, rows: Array) -> Filter:
        """Some rows of F."""
        return replace(self, matrix=self.matrix[rows], order=np.arange(len(rows)))


def stretch(matrix: Any, rows: Array | slice) -> tuple[Any, Array | slice]:
    """`compact` of some rows of a CSR matrix; quicker where those read one stretch of columns."""
    if isinstance(rows, slice):
        starts = matrix.indptr[rows.start : rows.stop + 1]
        cells = slice(starts[0], starts[-1])
        indices = matrix.indices[cells]
        low, high = (int(indices.min()), int(indices.max()) + 1) if len(indices) else (0, 0)
        if high - low <= len(indices):
            parts = matrix.data[cells], indices - low, starts - starts[0]
            return scipy.sparse.csr_array(parts, (len(starts) - 1, high - low)), slice(low, high)
    return compact(matrix[rows])


def compact(rows: Any) -> tuple[Any, Array]:
    """Sparse rows without their empty columns; and the columns that are left."""
    indices = rows.indices
    if len(indices) and np.ptp(indices) < 4 * len(indices):  # spares a sort
        position = indices - indices.min()
        present = np.zeros(position.max() + 1, bool)
        present[position] = True
        read = np.flatnonzero(present) + indices.min()
        if not present.all():
            position = (np.cumsum(present) - 1)[position]
    else:
        read, position = np.unique(indices, return_inverse=True)
    shape = rows.shape[0], len(read)
    return scipy.sparse.csr_array((rows.data, position, rows.indptr), shape=shape), read
