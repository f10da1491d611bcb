"""Knots where the curves need them, found by deleting from many.

Quantile knots leave the tail of a skewed argument with none, and need many to follow one kink.
"""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.models.subgroup.mixture.columns import Expansion, Knots, SubgroupProblem
from semivary.models.subgroup.mixture.likelihood import Likelihood
from semivary.models.subgroup.mixture.maximise import RIDGE, gram
from semivary.terms.spline import ORDER, SplineBasis

#: The largest basis that deletion starts from, and the rows that each of its coefficients needs.
_MOST, _ROWS_EACH = 40, 5
#: Knots are at least this many distinct values apart, so that no single row gets its own bend.
_APART = 2


def _spaced(z: Array, wanted: Array) -> tuple[float, ...]:
    """The values of z next to the wanted knots, thinned to lie apart."""
    distinct = np.unique(z)
    places = np.unique(np.searchsorted(distinct, wanted) // _APART * _APART)
    return tuple(distinct[places[(places >= _APART) & (places < len(distinct) - _APART)]].tolist())


def many_knots(problem: SubgroupProblem, n_groups: int) -> Knots:
    """As many knots as the rows allow, halfway between quantiles and equal spacing."""
    curves = np.where(problem.own, n_groups, 1)[problem.smooth].sum()
    size = min(_MOST, len(problem.y) // (_ROWS_EACH * max(curves, 1)))
    arguments = problem.values[:, problem.smooth].T
    return tuple(_spaced(z, SplineBasis.spanning(z, size).breaks) for z in arguments)


def more_knots(problem: SubgroupProblem, expansion: Expansion) -> Knots:
    """These knots, and one more halfway along each interval."""
    found = []
    for j, basis in expansion.bases.items():
        middles = _spaced(problem.values[:, j], (basis.breaks[1:] + basis.breaks[:-1]) / 2)
        found.append(tuple(np.union1d(basis.breaks[1:-1], middles).tolist()))
    return tuple(found)


def needed_knots(problem: SubgroupProblem, expansion: Expansion, fit: Likelihood) -> Knots:
    """Delete the knot with the least Wald statistic in turn, and keep the best set by BIC.

    Without a knot, the third derivative does not jump there. A knot pays for its coefficients,
    and once more for its place.
    """
    mixture, d = fit.mixture, expansion.n_own
    information = gram(fit.whitened_columns(), d, fit.sample.repeat(fit.posterior))
    covariance = mixture.noise.scale**2 * np.linalg.pinv(information, hermitian=True)
    coefficients = np.append(mixture.own, mixture.common)
    jumps: dict[tuple[int, float], Array] = {}
    for j, basis in expansion.bases.items():
        middles = (basis.breaks[1:] + basis.breaks[:-1]) / 2
        rows = np.diff(expansion.curve(j, middles, ORDER - 1), axis=0)
        for knot, row in zip(basis.breaks[1:-1].tolist(), rows, strict=True):
            own = np.kron(np.eye(mixture.n_groups), row[:d])
            whole = np.column_stack([own, np.tile(row[d:], (mixture.n_groups, 1))])
            jumps[j, knot] = (whole if problem.own[j] else whole[:1]) / np.linalg.norm(row)
    price, score, least, kept = np.log(problem.n_subjects), 0.0, 0.0, list(jumps)
    while jumps:
        stacked = np.concatenate(list(jumps.values()))
        sizes = np.array([len(rows) for rows in jumps.values()])
        variances = np.sum(stacked @ covariance * stacked, axis=1).clip(RIDGE**3)
        each = np.add.reduceat((stacked @ coefficients) ** 2 / variances, sizes.cumsum() - sizes)
        rows = jumps.pop(list(jumps)[(each - price * sizes).argmin()])
        for row in rows:
            moved, jump = covariance @ row, row @ coefficients
            variance = max(row @ moved, RIDGE**3)
            coefficients = coefficients - moved * jump / variance
            covariance = covariance - np.outer(moved, moved) / variance
            score += jump**2 / variance
        score -= price * (len(rows) + 1)
        if score < least:
            least, kept = score, list(jumps)
    return tuple(tuple(knot for curve, knot in kept if curve == j) for j in expansion.bases)
