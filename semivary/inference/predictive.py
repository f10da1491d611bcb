"""Intervals for a new observation: the family's own spread, mixed over the predictor's error."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.families import Family
from semivary.inference.bands import critical_value

#: The predictor's normal error is represented by this many equally likely values.
_NODES = 40


def observation_interval(
    family: Family,
    eta: Array,
    variance: Array,
    scale: float | Array,
    weights: Array,
    dof: float | Array,
    alpha: float,
) -> tuple[Array, Array]:
    """Return limits for new responses. For the binomial, `weights` are the trials."""
    if family.is_normal:
        mean = family.mean(eta)
        spread = variance * family.slope(mean) ** 2 + scale / weights
        half = critical_value(alpha, dof) * np.sqrt(spread)
        return mean - half, mean + half
    variance = variance * (critical_value(alpha, dof) / critical_value(alpha, np.inf)) ** 2
    nodes = special.ndtri((np.arange(_NODES) + 0.5) / _NODES)
    means = family.inside(family.mean(eta + (nodes / nodes.std())[:, None] * np.sqrt(variance)))
    cdf = partial(family.cdf, mean=means.clip(max=1e100), scale=scale, weights=weights)
    discrete = family.is_discrete
    start = np.nanmedian(means, axis=0).clip(max=1e100) * (weights if discrete else 1)
    lower, upper = (_quantile(cdf, p, start, discrete) for p in (alpha / 2, 1 - alpha / 2))
    return (lower / weights, upper / weights) if discrete else (lower, upper)


def _quantile(cdf: Callable[[Array], Array], level: float, start: Array, discrete: bool) -> Array:
    """The smallest value at which the mixture's distribution function reaches `level`."""

    def reached(value: Array) -> Array:
        return ~(np.nanmean(cdf(value), axis=0) < level)

    high = np.ceil(start) + 1 if discrete else start
    for _ in range(200):
        enough = reached(high)
        if enough.all():
            break
        high = np.where(enough, high, 2 * high)
    low = np.full_like(high, -1 if discrete else 0)
    for _ in range(min(int(np.log2(high.max(initial=1) + 1)) + 1, 60) if discrete else 30):
        middle = np.ceil((low + high) / 2) if discrete else (low + high) / 2
        enough = reached(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high
