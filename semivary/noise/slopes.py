"""Whether clusters have slopes or curves of their own, which the random effects leave out."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from semivary._arrays import Array
from semivary.noise.variance import Reader
from semivary.settings.noise import FEWEST_CLUSTERS, MOST_DIRECTIONS, SLOPES_DIFFER

#: Of many covariates, this many are tried.
MOST_TRIED = 30


def direction(read: Reader, key: int, degree: int) -> Array:
    """A covariate in standard units, if `degree` is 0; else a polynomial in a source's rank."""
    values = read(key)
    if degree:
        _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks = (counts.cumsum() - (counts - 1) / 2)[places]
        values = legendre.legval(2 * ranks / (len(values) + 1) - 1, np.eye(degree + 1)[degree])
    return (values - values.mean()) / max(values.std(), 1e-300)


def own_slopes(
    residuals: Array, clusters: Array, directions: Mapping[tuple[int, int], Array], level: Array
) -> tuple[tuple[int, int], ...]:
    """The directions along which clusters' residuals agree more than chance allows.

    Each cluster's (sum of z e)^2 is set against its sum of (z e)^2, which holds for any variances.
    `level` is what a cluster's intercept looks like in these rows, and is taken out first.
    """
    sizes = np.bincount(clusters)
    if np.sum(sizes > 2) < FEWEST_CLUSTERS:
        return ()

    def centred(values: Array) -> Array:
        means = np.bincount(clusters, values * level) / np.bincount(clusters, level**2)
        return values - level * means[clusters]

    errors, factor, pvalues = centred(residuals), (sizes > 2) * sizes / (sizes - 1).clip(1), {}
    for name, values in directions.items():
        within = centred(values)
        if within @ within < 1e-6 * (values @ values):
            continue
        products = within * errors
        squares = factor * np.bincount(clusters, products**2)
        variance = np.sum(squares**2 - factor**2 * np.bincount(clusters, products**4))
        if variance > 0:
            dof = squares.sum() ** 2 / variance
            ratio = (sizes > 2) @ np.bincount(clusters, products) ** 2 / squares.sum()
            pvalues[name] = special.chdtrc(dof, dof * ratio)
    found = sorted(
        (name for name in pvalues if pvalues[name] < SLOPES_DIFFER / len(pvalues)),
        key=pvalues.__getitem__,
    )
    return tuple(found[:MOST_DIRECTIONS])
