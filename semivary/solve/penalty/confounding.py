"""Covariates that follow the curves.

Smoothing leaves part of a curve in the residuals, and a covariate of the same shape picks that
part up. So the curves are left unpenalised in the shape of the covariate's own regression on
them. Its effect then rests on what they cannot reproduce, as in Speckman (1988).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from semivary._arrays import Array
from semivary.settings.smoothing import CONFOUNDING_SHARE, MOST_PER_ROW
from semivary.solve.layout import Layout
from semivary.solve.penalty.prior import Prior
from semivary.solve.penalty.shrinkage import ROUGH_TOLERANCE, Criterion

#: That share is looked for in each curve's first so many coordinates.
_LADDER = (1, 2, 3, 5, 8, 12, 20, 40)
#: Relative to its information, each coordinate gets this ridge, which bridges gaps in the index.
RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Regression:
    """Of the `covariates` on the curves' `shapes`, given some `levels`. Each lists parameters."""

    covariates: Array
    levels: Array
    shapes: Array


def _regressions(layout: Layout, held: Array, sites: int) -> Iterator[Regression]:
    """Constants are set against all curves; a curve's own covariate, against the additive ones."""
    columns, column, shapes = layout.columns, layout.column_of, layout.places[layout.places >= 0]
    shapes = shapes[~np.isin(column[shapes], held)]
    # A surface with a shape for most sites would reproduce any covariate, and leave nothing of it.
    surface = np.array([i >= 0 and layout.bases[i].is_surface for i in columns.index], bool)
    most = min(_LADDER[-1], MOST_PER_ROW * sites)
    shapes = shapes[~surface[column[shapes]] | (layout.order_of[shapes] <= most)]
    level, intercept = layout.is_level, column == columns.intercept
    constant = ~columns.varies[column] & ~intercept
    additive = shapes[columns.is_additive[column[shapes]]]
    yield Regression(np.flatnonzero(constant), np.flatnonzero(level & ~constant), shapes)
    varying = level & ~constant & ~intercept
    yield Regression(np.flatnonzero(varying), np.flatnonzero(level & ~varying), additive)
    for line in np.flatnonzero(layout.is_line & (columns.centred & columns.is_additive)[column]):
        others = additive[column[additive] != column[line]]
        yield Regression(np.array([line]), np.flatnonzero(level), others)


def freed_directions(
    layout: Layout, prior: Prior, gram: Array, nobs: int, sites: int, held: Array | None = None
) -> Array:
    """Directions among the parameters, as columns. Each has an information of about one.

    The curves of the `held` columns are never freed. An endogenous one could be freed just where
    its instruments say nothing.
    """
    found = [
        _shape(regression, combination, prior, gram, nobs)
        for regression in _regressions(layout, np.zeros(0, int) if held is None else held, sites)
        for combination in _followers(regression, layout, gram, nobs).T
    ]
    return np.reshape(found, (len(found), layout.size)).T


def _followers(regression: Regression, layout: Layout, gram: Array, nobs: int) -> Array:
    """The combinations of the covariates that the curves reproduce, by canonical correlation."""
    covariates, first = regression.covariates, len(regression.levels)
    orders, rows = layout.order_of[regression.shapes], nobs - first
    counts = sorted({int(np.sum(orders <= most)) for most in _LADDER} - {0}) or [0]
    counts = [k for k in counts if k == counts[0] or k <= MOST_PER_ROW * nobs]
    if not len(covariates) or not 0 < counts[0] < rows - len(covariates):
        return np.zeros((len(covariates), 0))
    both = np.append(regression.levels, regression.shapes[: counts[-1]])
    square = gram[np.ix_(both, both)]
    ridge = RIDGE * layout.floored(gram.diagonal()[:-1])[both]
    square += np.diag(ridge * (np.arange(len(both)) >= first))
    parts = np.linalg.solve(np.linalg.cholesky(square), gram[np.ix_(both, covariates)])
    total = gram[np.ix_(covariates, covariates)] - parts[:first].T @ parts[:first]

    def followers(count: int) -> tuple[float, Array]:
        explained = parts[first : first + count]
        shares, combinations = scipy.linalg.eigh(explained.T @ explained, total)
        left = np.clip(1 - shares, 1e-12, 1)
        # Noise rarely takes a random matrix's largest singular value two beyond its mean.
        evidence = -rows * np.log(left) - (np.sqrt(count) + np.sqrt(len(covariates) - 1) + 2) ** 2
        kept = (evidence > 0) & (1 - left * rows / (rows - count) > CONFOUNDING_SHARE)
        return evidence[kept].sum(), combinations[:, kept]

    return max(map(followers, counts), key=lambda found: found[0])[1]


def _shape(
    regression: Regression, combination: Array, prior: Prior, gram: Array, nobs: int
) -> Array:
    """The curves of a combination's smooth regression. Its sum of squares is one."""
    shapes = np.sort(prior.places[prior.places >= 0])
    used = np.append(shapes, regression.levels)
    wanted = np.isin(used, np.append(regression.shapes, regression.levels))
    reader = np.zeros((len(gram), len(used) + 1))
    reader[used, np.arange(len(used))], reader[regression.covariates, -1] = wanted, combination
    places = np.where(prior.places < 0, -1, shapes.searchsorted(prior.places))
    plain = replace(prior, places=places).with_pivots(slice(0))
    found = Criterion(plain, reader.T @ gram @ reader, nobs, None).run(None, ROUGH_TOLERANCE)
    direction, left = np.zeros(len(gram) - 1), np.clip(found.scale * nobs, 1e-4, 0.9)
    direction[shapes] = (found.params * wanted)[: len(shapes)] / np.sqrt(left * (1 - left))
    return direction
