"""Tail probabilities of quadratic forms, and the pooling of dependent p-values."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from semivary._arrays import Array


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


def cauchy_combination(pvalues: Array) -> float:
    """Pool p-values by averaging their Cauchy quantiles, which tolerates any correlation.

    Examples
    --------
    >>> round(cauchy_combination(np.array([0.001, 0.5])), 4)
    0.002
    """
    mean = np.mean(1 / np.tan(np.pi * pvalues.clip(1e-300, 1 - 1e-12)))
    return float(np.arctan2(1, mean) / np.pi)
