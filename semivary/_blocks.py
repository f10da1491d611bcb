"""Products and inverses of large matrices that are block diagonal, once their rows are reordered.

A wide model's changes of coordinates are of that kind: they mix the functions of one curve, or
one shape of a few curves. Each function finds the blocks from the zeros.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from semivary._arrays import Array

#: Smaller matrices are quicker taken whole, and so are those with a greater share of non-zeros.
_SMALLEST, _DENSEST = 300, 0.15

Blocks = list[tuple[Array, Array]]


def _find(matrix: Array, square: bool = False) -> Blocks | None:
    """For each shape of block, the rows and the columns of every such block."""
    if min(matrix.shape) < _SMALLEST:
        return None
    if np.count_nonzero(nonzero := matrix != 0) > _DENSEST * matrix.size:
        return None
    rows, columns = np.divmod(np.flatnonzero(nonzero), matrix.shape[1])
    shift = 0 if square else len(matrix)
    shape = (shift + matrix.shape[1],) * 2
    graph = scipy.sparse.coo_array((np.ones(len(rows), bool), (rows, shift + columns)), shape)
    count, labels = connected_components(graph, directed=False)
    sides = labels[: len(matrix)], labels[shift:]
    orders = [np.argsort(side, kind="stable") for side in sides]
    sizes = np.array([np.bincount(side, minlength=count) for side in sides])
    starts, kinds = sizes.cumsum(axis=1) - sizes, sizes[0] * shape[0] + sizes[1]

    def members(side: int, alike: Array) -> Array:
        return orders[side][starts[side, alike, None] + np.arange(sizes[side, alike[0]])]

    groups = (np.flatnonzero(kinds == kind) for kind in np.unique(kinds))
    return [(members(0, alike), members(1, alike)) for alike in groups]


def _times(matrix: Array, blocks: Blocks | None, values: Array) -> Array:
    if blocks is None:
        return matrix @ values
    values, found = np.ascontiguousarray(values), np.empty((len(matrix), values.shape[1]))
    for rows, columns in blocks:
        own = matrix[rows[:, :, None], columns[:, None]]
        found[rows] = own * values[columns] if columns.shape[1] == 1 else own @ values[columns]
    return found


def product(matrix: Array, values: Array) -> Array:
    """``matrix @ values``."""
    return _times(matrix, _find(matrix), values)


def congruent(matrix: Array, middle: Array) -> Array:
    """``matrix @ middle @ matrix.T``."""
    if (blocks := _find(matrix)) is None:
        return matrix @ middle @ matrix.T
    return _times(matrix, blocks, _times(matrix, blocks, middle).T).T


def inverted(matrix: Array, whole: Callable[[Array], Array] = np.linalg.inv) -> Array:
    """The inverse. `whole` gives that of a matrix without blocks."""
    if (blocks := _find(matrix, square=True)) is None:
        return whole(matrix)
    found = np.zeros_like(matrix)
    for own, _ in blocks:
        places = own[:, :, None], own[:, None]
        size = np.sqrt(np.abs(matrix[own, own]))
        sizes = size[:, :, None] * size[:, None]
        found[places] = np.linalg.inv(matrix[places] / sizes) / sizes
    return found


def few_rows_product(symmetric: Array, columns: Array) -> Array:
    """``symmetric @ columns``, which is quick where most rows of `columns` are zero."""
    rows = np.flatnonzero(columns.any(axis=1))
    if len(columns) < _SMALLEST or 2 * len(rows) > len(columns):
        return symmetric @ columns
    return (symmetric if symmetric.flags.c_contiguous else symmetric.T)[rows].T @ columns[rows]
