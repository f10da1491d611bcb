"""Tests of any linear restriction C theta = 0 on a spline fit: a contrast, or a smaller model.

As in `hypotheses`, what is tested is refitted almost unpenalised, and split into uncorrelated
components from smoothest to roughest. The components that levels can move are tested first, then
those with slopes too, and then with 1, 3, 7 and 15 wiggles. The smallest of these p-values is
referred to its own null distribution. A restriction on constants alone gets Wald's test.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from semivary._arrays import Array
from semivary.inference.ladder import CurveTest, ladder_test
from semivary.inference.spline import SplineInference
from semivary.inference.tails import quadratic_tail

#: Each step of the test admits the parameters up to this order: 0 for levels, 1 for slopes.
_ORDERS = (0, 1, 2, 4, 8, 16)
#: The sizes expected of a level and of a slope, beside 1 / k^2 for a wiggle of order k, all in
#: standard errors. They only put the components in order.
_LEVEL, _SLOPE = 1e4, 1e2
#: A tested wiggle keeps this much penalty, times k^4 and its information, to bridge gaps.
_BRIDGE = 1e-8
#: A direction under this share of the largest is rounding error.
_ROUNDING = 1e-6


def examine_contrasts(
    inference: SplineInference, at: Array, contrasts: Array
) -> tuple[CurveTest, CurveTest]:
    """Test that each row of `contrasts` combines the curves to a constant; and to zero.

    `at` spans their index, more finely than its knots.
    """
    reader = inference.fit.layout.reader
    curves = [reader(at, np.broadcast_to(row, (len(at), len(row)))) for row in contrasts]
    changes = [curve[1:] - curve[0] for curve in curves]
    constant, zero = (examine_restriction(inference, np.vstack(rows)) for rows in (changes, curves))
    return constant, zero


def examine_restriction(
    inference: SplineInference, rows: Array, dof: float | None = None
) -> CurveTest:
    """Test that ``rows @ params`` is zero. The rows need not be independent.

    `dof` is that of a robust covariance in a model of constants alone, if it has any.
    """
    fit, gram = inference.fit, inference.information
    order, size = fit.layout.order_of, parameter_sizes(inference)
    rows = scipy.linalg.orth((rows / size).T, _ROUNDING).T
    if not len(rows):
        return CurveTest(0.0, 1.0)
    touched = np.isin(fit.layout.column_of, fit.layout.column_of[np.abs(rows).max(0) > _ROUNDING])
    ranks = [np.sum(scipy.linalg.svdvals(rows[:, order <= k]) > _ROUNDING) for k in _ORDERS]
    others, roughness = np.where(touched, 0, fit.penalty), np.where(order >= 2, order**2, 0)
    params, inverse = inference.refit(others + _BRIDGE * touched * (roughness * size) ** 2)

    rows = rows * size
    white = np.linalg.solve(np.linalg.cholesky(rows @ inverse @ rows.T), rows)
    expected = np.select([order == 0, order == 1], [_LEVEL, _SLOPE], 1 / roughness.clip(1)) / size
    components = np.linalg.svd(white * expected, full_matrices=False)[0].T @ white
    loadings = inverse @ components.T
    informed = np.sum(loadings * (gram @ loadings), axis=0) + others @ loadings**2 > 0.5
    ladder = sorted({int(min(rank, max(informed.sum(), 1))) for rank in ranks if rank}) or [1]

    loadings, scores = loadings[:, : ladder[-1]], components[: ladder[-1]] @ params
    null = loadings.T @ (inference.meat @ loadings + fit.scale * others[:, None] * loadings)
    if not (order > 0).any() and fit.random is None:
        return _wald(scores, null, fit.scale_dof if not inference.robust else dof or np.inf)
    null *= inference.overfitting
    return ladder_test(scores, null, inference.dof(loadings), ladder, inference.robust)


def parameter_sizes(inference: SplineInference) -> Array:
    """The root of each parameter's information, which puts them all on one scale."""
    information = inference.information.diagonal()
    return np.sqrt(information.clip(1e-14 * information.max()))


def _wald(scores: Array, null: Array, dof: float) -> CurveTest:
    value, rank = (
        scores @ np.linalg.pinv(null, hermitian=True) @ scores,
        np.linalg.matrix_rank(null),
    )
    return CurveTest(float(value / rank), quadratic_tail(float(value), np.ones(rank), dof))
