"""Tests that a curve is constant, or zero.

A test built on the fitted curve would reject too often, since the data chose its smoothing.
So the tested curve is refitted almost unpenalised and split into uncorrelated components, from
smoothest to roughest. The sum of squares of the first 1, 2, 4, 8 and 16 is each tested, and
the smallest of the five p-values is referred to its own null distribution. No step looks at
the smoothing chosen for that curve.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.inference.spline import SplineInference
from semivary.inference.tails import quadratic_tail, smallest_of_nested
from semivary.inference.widening import WARY
from semivary.smoothing.fit import Fit

#: The numbers of non-constant components tested.
_LADDER = (1, 2, 4, 8, 16)
#: The tested curve keeps this much penalty, relative to its information, to bridge gaps.
_RESIDUAL_PENALTY = 1e-4


@dataclass(frozen=True)
class CurveTest:
    """`statistic` is the most significant sum of squares over its expectation under the null."""

    statistic: float
    pvalue: float


def examine_term(inference: SplineInference, own: Array) -> tuple[CurveTest, CurveTest]:
    """Test that the columns `own`, which form one term, are constant; and that they are zero."""
    fit, gram = inference.fit, inference.information
    layout = fit.layout
    tested = np.isin(layout.column_of, own)
    wiggly = tested & (layout.order_of >= 2)
    if layout.turn is None:
        others, wiggles = np.diag(np.where(tested, 0, fit.penalty)), np.eye(layout.size)[wiggly]
    else:
        others, wiggles = WARY.penalty(fit, inference.own_information, tested), layout.turn[wiggly]
    residual = _RESIDUAL_PENALTY * np.median(inference.own_information[wiggly])
    params, inverse = inference.refit(others + residual * wiggles.T @ wiggles)

    # Read the user's curves, in units in which the term's columns are orthonormal.
    reader = np.stack([layout.to_user[layout.span(j)] for j in own])
    reader = np.einsum("ab,bkp->akp", np.linalg.inv(layout.mix[np.ix_(own, own)]), reader)
    results, periodic = [], int(layout.periodic[own[0]])  # wiggles then come in pairs
    for first in (1, int(layout.columns.centred[own[0]])):  # the level counts only against zero
        rows = reader[:, first:].reshape(-1, layout.size)
        roughness = np.tile((np.arange(reader.shape[1]) >= 2 - periodic)[first:], len(own))
        components = _components(rows, roughness, inverse, len(own))
        loadings = inverse @ components.T
        informed = np.sum(loadings * ((gram + others) @ loadings), axis=0) > 0.5
        available = max(int(informed.sum()), len(own))
        sizes = [k + 1 - first for k in (0,) * (1 - first) + _LADDER[periodic:]]
        ladder = sorted({min(len(own) * size, available) for size in sizes})
        loadings, scores = loadings[:, : ladder[-1]], components[: ladder[-1]] @ params
        null = loadings.T @ (inference.meat + fit.scale * others) @ loadings
        null *= _overfitting(fit)
        dof = inference.dof(loadings)
        pvalues, ratios = np.empty((2, len(ladder)))
        for i, k in enumerate(ladder):
            value, weights = scores[:k] @ scores[:k], np.linalg.eigvalsh(null[:k, :k])
            if inference.robust:
                pvalues[i] = _robust_tail(value, weights, k / np.sum(1 / dof[:k]))
            else:
                pvalues[i] = quadratic_tail(value, weights, k / max(np.sum(1 / dof[:k]), 1e-12))
            ratios[i] = value / max(weights.sum(), np.finfo(float).tiny)
        pvalue = smallest_of_nested(pvalues.min(), ladder)
        results.append(CurveTest(float(ratios[pvalues.argmin()]), pvalue))
    return results[0], results[1]


def _overfitting(fit: Fit) -> float:
    """Curves fitted to proportions, or with a Pearson scale, understate variances by edf / n.

    Random effects offset this, since they draw the estimates towards zero.
    """
    affected = fit.family.takes_trials or (fit.free_scale and not fit.family.is_linear)
    return len(fit.eta) / fit.residual_dof if affected and fit.random is None else 1.0


def _robust_tail(value: float, weights: Array, dof: float) -> float:
    """The tail of a sum of squares whose covariance was estimated with `dof` degrees of freedom.

    Noise spreads a covariance's eigenvalues out, by as much as a Wishart matrix's; they are
    drawn back together by that amount. Their sum alone would have k * dof degrees of
    freedom, but it rises and falls with the statistic, which in simulation is worth a further k.
    """
    k, mean = len(weights), weights.mean()
    spread = np.sum((weights - mean) ** 2)
    if spread > 0:
        real = max(1 - (k - 1) * (k + 2) * mean**2 / dof / spread, 0)
        weights = mean + np.sqrt(real) * (weights - mean)
    return quadratic_tail(value, weights, k * k * dof)


def _components(rows: Array, roughness: Array, inverse: Array, width: int) -> Array:
    """Combine `rows` into uncorrelated ones of unit variance: levels, slopes, then wiggles."""
    position = np.tile(np.arange(len(rows) // width), width)
    order = np.argsort(-position, kind="stable")
    rows, wiggles = rows[order], int(roughness.sum())
    # Whitening the wiggles first leaves each slope, and then each level, adjusted for them.
    size = np.sqrt(np.sum(rows @ inverse * rows, axis=1))
    unit = rows / size[:, None]
    root = np.linalg.cholesky(unit @ inverse @ unit.T + 1e-10 * np.eye(len(rows)))
    white = np.linalg.solve(root, unit)
    directions = np.linalg.svd(size[:wiggles, None] * root[:wiggles, :wiggles])[2]
    white[:wiggles] = directions @ white[:wiggles]
    return white[::-1]
