"""The papers' measures of how well groups and curves are recovered."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from semivary._arrays import Array
from semivary.errors import SemivaryError

__all__ = ["maee", "misclassification", "mise", "nmi", "purity", "relative_error", "same_partition"]


def _pair(first: Any, second: Any) -> tuple[Array, Array]:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape or not first.size:
        raise SemivaryError(f"The two arrays need one shape, not {first.shape} and {second.shape}.")
    return first, second


def _shares(first: Any, second: Any) -> Array:
    """The cross-table of two labellings, as shares of all items."""
    rows, columns = (
        pd.factorize(v.ravel(), use_na_sentinel=False)[0] for v in _pair(first, second)
    )
    table = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(table, (rows, columns), 1 / len(rows))
    return table


def nmi(estimated: Any, true: Any) -> float:
    """Normalised mutual information: the mutual information over the mean of the entropies.

    Examples
    --------
    >>> nmi([0, 0, 1, 1], ["b", "b", "a", "a"]), nmi([0, 0, 1, 1], [0, 1, 0, 1])
    (1.0, 0.0)
    """
    table = _shares(estimated, true)
    apart = stats.entropy(table.sum(axis=0)) + stats.entropy(table.sum(axis=1))
    return float(np.clip(2 - 2 * stats.entropy(table.ravel()) / apart, 0, 1)) if apart else 1.0


def purity(first: Any, second: Any) -> float:
    """The share of items that lie in the largest `second` group of their `first` group.

    With the true labels first, merging groups cannot lower it; with them second, splitting cannot.

    Examples
    --------
    >>> purity([0, 0, 1, 1], [0, 0, 0, 0]), purity([0, 0, 0, 0], [0, 0, 1, 1])
    (1.0, 0.5)
    """
    return float(_shares(first, second).max(axis=1).sum())


def same_partition(estimated: Any, true: Any) -> bool:
    """Whether two labellings group the items in the same way.

    Examples
    --------
    >>> same_partition([0, 0, 1], [5, 5, 2]), same_partition([0, 1, 1], [5, 5, 2])
    (True, False)
    """
    table = _shares(estimated, true)
    return bool(np.count_nonzero(table) == len(table) == table.shape[1])


def misclassification(estimated: Any, true: Any) -> float:
    """The share of items in the wrong group, under the best matching of labels.

    Examples
    --------
    >>> misclassification([1, 1, 0, 1], [0, 0, 1, 1])
    0.25
    """
    table = _shares(estimated, true)
    return max(float(1 - table[optimize.linear_sum_assignment(table, maximize=True)].sum()), 0.0)


def maee(estimated: Any, true: Any) -> float:
    """Mean absolute estimation error, over all points and curves.

    Examples
    --------
    >>> maee([[1, 2], [3, 4]], [[1, 0], [3, 4]])
    0.5
    """
    return float(np.abs(np.subtract(*_pair(estimated, true))).mean())


def mise(estimated: Any, true: Any) -> float:
    """Integrated squared error, for curves given at equally spaced points of a unit range.

    Examples
    --------
    >>> mise([1, 3], [1, 1])
    2.0
    """
    return float(np.square(np.subtract(*_pair(estimated, true))).mean())


def relative_error(estimated: Any, true: Any, reference: Any = None) -> float:
    """The total absolute error, over that of a `reference` estimate (by default, of zero).

    Examples
    --------
    >>> relative_error([9, 11], [10, 10]), relative_error([9, 11], [10, 10], [10, 11])
    (0.1, 2.0)
    """
    if not (unit := maee(np.zeros(np.shape(true)) if reference is None else reference, true)):
        raise SemivaryError("The reference equals the truth, so no error is relative to it.")
    return maee(estimated, true) / unit
