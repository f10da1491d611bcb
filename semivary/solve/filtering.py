"""A linear filter that makes serially correlated rows uncorrelated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from semivary._arrays import Array, are_ones, is_rising


@dataclass(frozen=True, eq=False)
class Steady:
    """Says that all but the `odd` rows of F weigh themselves and the rows above by these `taps`."""

    taps: Array
    odd: Array

    def holds(self, rows: slice) -> bool:
        return bool(self.odd.searchsorted(rows.start) == self.odd.searchsorted(rows.stop))

    def apply(self, values: Array, odd_rows: Any) -> Array:
        filtered = np.convolve(values, self.taps)[: len(values)]
        filtered[self.odd] = odd_rows @ values
        return filtered

    def unwanted(self, n: int) -> Any:
        """The rows of the whole convolution that F lacks: the odd ones, and those past the end."""
        rows = np.append(self.odd, n + np.arange(len(self.taps) - 1))
        columns = rows[:, None] - np.arange(len(self.taps))
        cells = self.taps * ((columns >= 0) & (columns < n))
        starts = np.arange(len(rows) + 1) * len(self.taps)
        parts = cells.ravel(), columns.clip(0, n - 1).ravel(), starts
        return scipy.sparse.csr_array(parts, shape=(len(rows), n))

    def along(self, values: Array) -> Array:
        """Filter each line of `values`. It loses its first few, which lack those above them."""
        filtered = np.empty((len(values), values.shape[1] - len(self.taps) + 1))
        for line, out in zip(values, filtered, strict=True):
            out[:] = np.convolve(line, self.taps, "valid")
        return filtered


@dataclass(frozen=True, eq=False)
class Filter:
    """F, for which F'F inverts the rows' correlation matrix R. `logdet` is log|R|.

    Each row of F reads only a few rows, which come shortly before it in `order`. If F is a product,
    `stages` holds its factors, in the order in which they act.
    """

    matrix: Any
    order: Array
    logdet: float
    steady: Steady | None = None
    stages: tuple[Filter, ...] = ()

    def __call__(self, values: Array) -> Array:
        if self.steady is None or values.ndim > 1:
            return self.matrix @ values
        return self.steady.apply(values, self.matrix[self.steady.odd])

    @cached_property
    def _band(self) -> Array:
        """F with its rows in `order`, in LAPACK's storage for a lower triangular band."""
        cells, place = self.matrix.tocoo(), self.order.argsort(kind="stable")
        cells.sum_duplicates()
        below, column = place[cells.row] - place[cells.col], place[cells.col]
        band = np.zeros((below.max() + 1, len(place)), order="F")
        band[below, column] = cells.data
        return band

    def solve(self, values: Array, transposed: bool = False) -> Array:
        """F^-1, which puts the correlation back, times columns of values; or its transpose."""
        if self.stages:
            for stage in self.stages if transposed else self.stages[::-1]:
                values = stage.solve(values, transposed)
            return values
        rows = slice(None) if is_rising(self.order) else self.order
        solved = np.empty(values.shape, order="F")
        if values.size:
            turn = "T" if transposed else "N"
            solved[rows] = scipy.linalg.lapack.dtbtrs(self._band, values[rows], "L", turn)[0]
        return solved

    def bound(self, sizes: Array) -> Array:
        """The most that filtering can make of values that are at most these `sizes`."""
        if self.steady is None:
            return _sizes(self.matrix) @ sizes
        steady = replace(self.steady, taps=np.abs(self.steady.taps))
        return steady.apply(sizes, _sizes(self.matrix[steady.odd]))

    def after(self, weights: Array) -> Filter:
        """The filter of rows that are first multiplied by the roots of their weights."""
        if are_ones(weights):
            return self
        matrix = self.matrix.copy()
        matrix.data *= np.sqrt(weights)[matrix.indices]
        return replace(self, matrix=matrix, steady=None, stages=())

    def part(self, rows: Array | slice) -> tuple[Any, Array]:
        """Some rows of F, without the columns that they ignore; and the columns that are left."""
        return compact(self.matrix[rows])


def _sizes(matrix: Any) -> Any:
    """The absolute values of a CSR matrix. `abs` would first sort it in place."""
    parts = np.abs(matrix.data), matrix.indices, matrix.indptr
    return scipy.sparse.csr_array(parts, shape=matrix.shape)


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
