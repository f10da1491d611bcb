"""Tail probabilities of quadratic forms, and of the smallest of several p-values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from semivary._arrays import Array

#: Cells in the grid that carries a sum's distribution; this gives p-values to about 1%.
_CELLS = 24


def quadratic_tail(value: float, weights: Array, dof: float) -> float:
    """Return P(sum_k weights[k] chi2_1 > value * chi2_dof / dof).

    Equal weights give the F distribution; others use the saddlepoint approximation.

    Examples
    --------
    >>> round(quadratic_tail(3.8415, np.ones(1), np.inf), 4)
    0.05
    """
    if value <= 0 or weights.max() <= 0:
        return float(value <= 0)
    value, dof = value / weights.max(), min(dof, 1e9)
    weights = weights[weights > 1e-9 * weights.max()] / weights.max()
    if weights.min() > 1 - 1e-6 or value > 1e12:
        return float(special.fdtrc(len(weights), dof, value / weights.sum()))
    counts = np.append(np.ones(len(weights)), dof)
    weights = np.append(weights, -value / dof)
    if value < 1e-12:
        return 1.0

    def slope(s: float) -> float:
        return float(counts @ (weights / (1 - 2 * s * weights)))

    lowest = max(0.5 / weights[-1] * (1 - 1e-12), -len(weights) / value * 1e3)
    s = optimize.brentq(slope, lowest, 0.5 * (1 - 1e-15), xtol=1e-14)
    w = np.sign(s) * np.sqrt(max(counts @ np.log1p(-2 * s * weights), 0))
    if abs(w) < 1e-3:  # at the mean the formula is 0 / 0, and its limit is this
        skew = 8 * (counts @ weights**3) / (2 * counts @ weights**2) ** 1.5
        return float(special.ndtr(-w - skew / 6))
    v = s * np.sqrt(2 * counts @ (weights / (1 - 2 * s * weights)) ** 2)
    return float(special.ndtr(-w - np.log(v / w) / w))


def smallest_of_nested(pvalue: float, sizes: Sequence[int]) -> float:
    """Return the chance that nested chi-square tests give a p-value as small as `pvalue`.

    Test i sums the first ``sizes[i]`` of some independent chi2_1 variables. The chance of first
    rejecting at each one follows by carrying the distribution of the sum forward on a grid.

    Examples
    --------
    >>> round(smallest_of_nested(0.05, [1, 2, 4]), 2)
    0.1
    """
    if len(sizes) == 1 or not 1e-250 < pvalue < 1:
        return min(pvalue * len(sizes), 1.0)
    limits = special.chdtri(sizes, pvalue)
    sums, masses, total = np.zeros(1), np.ones(1), 0.0
    for step, limit in zip(np.diff(sizes, prepend=0), limits, strict=True):
        edges = np.linspace(0, limit, _CELLS + 1)
        gaps = (edges - sums[:, None]).clip(0)
        beyond = masses @ (  # the general function is slowest at one degree of freedom
            special.erfc(np.sqrt(gaps / 2)) if step == 1 else special.chdtrc(step, gaps)
        )
        sums, masses, total = (edges[1:] + edges[:-1]) / 2, -np.diff(beyond), total + beyond[-1]
    return float(np.clip(total, pvalue, min(pvalue * len(sizes), 1)))
