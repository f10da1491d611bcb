"""B'F'FB for a steady filter F, without forming F B.

Where neighbours in time lie far apart in the index, F B is dense although B is not. But F'F is
constant along its diagonals, except near a gap. So B'F'FB is a weighted sum over the lags k of
sum_i b[i] b[i - k]', and those pairs of rows can be bucketed by their two knot intervals.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from semivary._arrays import Array
from semivary._threads import in_threads
from semivary.solve.filtering import Filter, compact
from semivary.solve.matrix.buckets import Bucketing

#: All pairs of buckets together may have this many cells.
_MOST_CELLS = 2**21
#: The lags cancel each other where the filter all but removes a constant. They may lose this much.
_MOST_CANCELLED = 1e6


def suits(bucketing: Bucketing, filter: Filter) -> bool:
    """Whether the sum over lags is accurate, and quicker than filtering the rows."""
    if filter.steady is None or bucketing.knot_rows is not None:
        return False
    taps, narrow = filter.steady.taps, 2 * bucketing.width < bucketing.layout.size
    accurate = bool(taps @ taps < _MOST_CANCELLED * taps.sum() ** 2)
    return narrow and accurate and (bucketing.count * bucketing.width) ** 2 <= _MOST_CELLS


def products(
    bucketing: Bucketing, filter: Filter, response: Array, parts: list[slice]
) -> tuple[Array, Array]:
    """Return B'F'FB and B'F'z in B-spline coordinates, working through the rows in `parts`."""
    steady, size = filter.steady, bucketing.layout.starts[-1]
    assert steady is not None
    diagonals = np.correlate(steady.taps, steady.taps, "full")[len(steady.taps) - 1 :]
    diagonals[0] /= 2
    square, side = np.zeros((size, size)), np.zeros(size)
    work = partial(_lag_sums, bucketing, diagonals, filter.matrix.T @ response)
    for half, part in in_threads(work, parts):
        square += half + half.T
        side += part
    for sign, rows in (1, filter.matrix[steady.odd]), (-1, steady.unwanted(len(response))):
        places, values = bucketing.combined(*compact(rows))
        square[places[:, None], places] += sign * values.T @ values
    return square, side


def _lag_sums(
    bucketing: Bucketing, weights: Array, response: Array, rows: slice
) -> tuple[Array, Array]:
    """Add up weights[k] b[i] b[i - k]' over the lags k and these rows i; and b[i] response[i]."""
    size, start = bucketing.layout.starts[-1], max(rows.start - len(weights) + 1, 0)
    square, side = np.zeros((size, size)), np.zeros(size)
    kinds = np.empty(rows.stop - start, np.min_scalar_type(bucketing.count**2))
    within, tables, places = np.empty(len(kinds), int), [], []
    for k, bucket in enumerate(bucketing(slice(start, rows.stop))):
        own, table = np.r_[bucket.rows], np.ascontiguousarray(bucket.values.T)
        kinds[own - start], within[own - start] = k, np.arange(len(own))
        tables.append(table)
        places.append(bucket.places)
        new = slice(own.searchsorted(rows.start), None)
        square[places[k][:, None], places[k]] += weights[0] * np.dot(table[new].T, table[new])
        side[places[k]] += response[own[new]] @ table[new]

    sums = np.zeros((len(tables), len(tables), bucketing.width, bucketing.width))
    for lag in range(1, len(weights)):
        first = max(rows.start - start, lag)
        pairs = kinds[first:] * len(tables) + kinds[first - lag : len(kinds) - lag]
        order, ends = np.argsort(pairs, kind="stable") + first, np.bincount(pairs).cumsum()
        later, earlier, found = within[order], within[order - lag], np.zeros_like(sums)
        for pair, (low, high) in enumerate(pairwise([0, *ends.tolist()])):
            a, b = divmod(pair, len(tables))
            left, right = tables[a].take(later[low:high], 0), tables[b].take(earlier[low:high], 0)
            np.dot(left.T, right, out=found[a, b])
        sums += weights[lag] * found
    cells = np.array(places)[:, None, :, None] * size + np.array(places)[:, None]
    return square + np.bincount(cells.ravel(), sums.ravel(), size**2).reshape(size, size), side
