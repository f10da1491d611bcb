"""What single rows do to a spline fit, and what its residuals say that it missed."""

from __future__ import annotations

import numpy as np
from scipy import special

from semivary._arrays import Array, blocks, group_sums
from semivary.inference.score import Score
from semivary.inference.working import BLOCK_CELLS

#: The detail looked for has from this few to this many half-waves for each basis function.
_COARSEST, _FINEST = 0.75, 3
#: A row with a leverage this near to one is fitted exactly, and its residual is rounding error.
_LEAST_LEFT = 1e-6


def leverages(score: Score) -> tuple[Array, Array]:
    """Each row's weight in its own fitted value, and its Pearson residual.

    Where the rows were filtered, both belong to what the earlier rows do not predict.
    """
    linear, fit = score.linear, score.fit
    if fit.random is None or linear.z is None:
        variance = linear.matrix.quadratic(fit.gain)
    else:
        variance = score.coupling.variance(linear.matrix, linear.z.matrix, _symmetric(fit.gain))
    residuals, learnt = np.sqrt(linear.weights) * linear.response, score.problem.errors
    if learnt is not None and learnt.relative_variance is not None:
        residuals = residuals / np.sqrt(learnt.relative_variance)
    return (linear.weights * variance + score.absorbed_leverage).clip(0, 1), residuals


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def largest_shifts(score: Score) -> Array:
    """How far leaving out each row can move any of the curves and constants, in standard errors.

    This is DFFITS, less the row's hold on its own cluster's effects, which harms no estimate.
    """
    linear, fit = score.linear, score.fit
    leverage, residuals = leverages(score)
    shared = (leverage - score.absorbed_leverage).clip(0)
    if fit.weighting is not None:  # a row's pull is measured against the estimates' covariance
        pull = fit.weighting.T @ fit.gain
        residuals = np.sqrt(linear.weights) * linear.response
        if fit.random is None or linear.z is None:
            shared = linear.weights * linear.matrix.quadratic(pull)
        else:
            whole = score.coupling.variance(linear.matrix, linear.z.matrix, _symmetric(pull), 0)
            shared = (linear.weights * whole).clip(0)
    elif fit.random is not None and linear.z is not None:
        own = score.coupling.conditional.variance(linear.z.matrix)
        shared = (leverage - linear.weights * own).clip(0)
    return np.abs(residuals) * np.sqrt(shared / fit.scale) / (1 - leverage).clip(_LEAST_LEFT)


def missed_detail(score: Score) -> Array:
    """For each curve, the p-value of a score test for waves too short for its basis."""
    problem, layout = score.problem, score.fit.layout
    residuals, groups = score.innovations, problem.clusters
    found = []
    for j in layout.columns.curves:
        index, size = problem.indexes[layout.columns.index[j]], layout.sizes[j]
        if index.ndim == 2:  # a map's finer detail is taken as correlated errors
            found.append(1.0)
            continue
        distinct, rank = np.unique(index, return_inverse=True)
        waves = np.arange(int(_COARSEST * size), min(_FINEST * size, len(distinct)))
        angles = np.pi * (rank + 0.5) / len(distinct)
        scores, total = residuals * (problem.x @ layout.mix[:, j]), 0.0
        for part in blocks(len(waves), BLOCK_CELLS // len(index)):
            terms = scores[:, None] * np.cos(angles[:, None] * waves[part])
            if groups is not None:
                terms = group_sums(terms, groups, int(groups.max()) + 1)
            total += np.sum(terms.sum(axis=0) ** 2 / np.sum(terms**2, axis=0).clip(1e-300))
        found.append(special.chdtrc(len(waves), total) if len(waves) else 1.0)
    return np.array(found)
