"""Intervals for a new observation: the family's own spread, mixed over the predictor's error."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families import Family
from semivary.inference.bands import critical_value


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
    if not family.has_distribution:
        raise SemivaryError(
            f"A {family.label} gives no interval for a new observation. Fit a low and a high "
            "quantile, such as 0.025 and 0.975, and predict with both."
        )
    if family.is_normal:
        mean = family.mean(eta)
        total = variance * family.slope(mean) ** 2 + scale / weights
        half = critical_value(alpha, dof) * np.sqrt(total)
        return mean - half, mean + half
    variance = variance * (critical_value(alpha, dof) / critical_value(alpha, np.inf)) ** 2
    nodes = special.ndtri((np.arange(family.n_nodes) + 0.5) / family.n_nodes)
    errors = (nodes / nodes.std())[:, None] * np.sqrt(variance)  # equally likely ones
    if family.is_location:  # the mixture is symmetric, and lies on both sides of zero
        around = partial(family.cdf, mean=errors, scale=scale, weights=weights)
        half = _quantile(around, 1 - alpha / 2, np.sqrt(variance + scale / weights), False)
        return eta - half, eta + half
    means = family.inside(family.mean(eta + errors))
    cdf = partial(family.cdf, mean=means.clip(max=1e100), scale=scale, weights=weights)
    discrete = family.is_discrete
    start = np.nanmedian(means, axis=0).clip(max=1e100) * (weights if discrete else 1)
    lower, upper = (_quantile(cdf, p, start, discrete) for p in (alpha / 2, 1 - alpha / 2))
    if family.has_zeros:
        none = np.nanmean(cdf(np.zeros(len(eta))), axis=0)
        return np.where(none < alpha / 2, lower, 0), np.where(none < 1 - alpha / 2, upper, 0)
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
    return high + 0.0  # not -0.0
