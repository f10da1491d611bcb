"""A score test of C theta = 0, against smooth departures along the ranks of the index.

Where events are rare, some combinations of a curve's wiggles rest on less than one expected event,
and the components of `hypotheses` are far from normal. This test never estimates them. Let u_k be
the efficient score, at the null fit, for adding to a standardised column's curve the k-th Legendre
polynomial in the share of the rows' weight that lies below the index. The statistic is

    Q = sum over columns and k of  w_k u_k^2,

whose null distribution is a weighted sum of chi-squares. In follow-up time, u_1 alone is Grambsch
and Therneau's (1994) test of proportional hazards, and w_k = 1 / (k (k + 1)) gives Anderson and
Darling's statistic for the path of the cumulative score.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from semivary._arrays import Array
from semivary.inference.ladder import CurveTest
from semivary.inference.null_prior import has_rival, null_covariance
from semivary.inference.restrictions import parameter_sizes
from semivary.inference.spline import SplineInference
from semivary.inference.tails import quadratic_tail
from semivary.inference.widening import POINTWISE

#: The weights of the level, and of the polynomials of degree 1, 2, ...
WEIGHTS = np.append(1.0, 1 / (np.arange(1, 7) * np.arange(2, 8)))
#: An index is represented by at most this many of its quantiles.
_POINTS = 200
#: A direction under this share of the largest is rounding error.
_ROUNDING = 1e-6
#: The null fit ends when a step is under this many squared errors. The test allows for the rest.
_NEARLY_STILL, _MOST_STEPS = 0.01, 30
#: After the first, which meets the restriction, no step raises a predictor by more than this.
_LONGEST_RISE = 3.0


def _polynomials(inference: SplineInference, i: int, size: int) -> Array:
    """For each degree, a column of the first `size` coordinates of a curve in index i."""
    layout, problem = inference.fit.layout, inference.problem
    values, place = np.unique(problem.indexes[i], return_inverse=True)
    weights: Array = np.bincount(place, problem.weights)
    ranks = (np.cumsum(weights) - weights / 2) / weights.sum()
    if len(values) > _POINTS:
        even = (np.arange(_POINTS) + 0.5) / _POINTS
        values, ranks, weights = np.interp(even, ranks, values), even, np.ones(_POINTS)
    root = np.sqrt(weights / weights.sum())[:, None]
    powers = np.polynomial.legendre.legvander(2 * ranks - 1, min(len(WEIGHTS), len(values)) - 1)
    functions = layout.bases[i](values) @ layout.naturals[i][:, :size]
    sizes = np.linalg.norm(root * functions, axis=0).clip(1e-300)
    wanted = np.linalg.qr(root * powers)[0]
    return np.linalg.lstsq(root * functions / sizes, wanted, rcond=_ROUNDING)[0] / sizes[:, None]


def _departures(inference: SplineInference, columns: Array) -> Array:
    """The changes in the parameters that are tested for, each times the root of its weight."""
    layout, found = inference.fit.layout, []
    for j in columns:
        i, size = layout.columns.index[j], layout.sizes[j]
        own = _polynomials(inference, i, size) if i >= 0 else np.ones((1, 1))
        changes = np.zeros((layout.starts[-1], own.shape[1]))
        changes[layout.starts[j] :][:size] = own * np.sqrt(WEIGHTS[: own.shape[1]])
        found.append(changes[layout.free])
    mixing = layout.reparameterisation
    return np.hstack(found) if mixing is None else np.linalg.solve(mixing, np.hstack(found))


class _NullFit:
    """The fit among combinations of the columns of `span`, under one `penalty`, by Newton's method.

    Random effects keep their variances. `score` is the gradient of the penalised likelihood.
    """

    def __init__(self, fitted: SplineInference, span: Array, penalty: Array) -> None:
        self.fitted, self.inference = fitted, fitted
        fit = replace(fitted.fit, weighting=None, gram=None)
        for count in range(_MOST_STEPS):
            hessian = self.inference.stated_information + penalty
            within = span.T @ hessian @ span
            unit = np.outer(*[np.sqrt(within.diagonal().clip(1e-300))] * 2)
            self.inverse = span @ (np.linalg.pinv(within / unit, 1e-13, True) / unit) @ span.T
            self.score = self._gradient() - penalty @ fit.params
            step = self.inverse @ (self.score + hessian @ fit.params * (not count))
            step -= fit.params * (not count)
            if count and (step @ hessian @ step < _NEARLY_STILL or count == _MOST_STEPS - 1):
                break
            change = fitted.matrix.dot(step)
            length = _LONGEST_RISE / max(change.max(), _LONGEST_RISE) if count else 1.0
            params, eta = fit.params + length * step, (fit.eta + length * change).clip(max=50)
            fit = replace(fit, params=params, eta=eta, inverse=self.inverse)
            self.inference = SplineInference(fitted.problem, fit, fitted.spec)

    def _gradient(self) -> Array:
        """With any random effects moved to where they would follow."""
        here, gradient = self.inference, self.inference.gram[:, -1]
        if here.linear.z is None or here.posterior:
            return gradient
        now, then = (m.linear.weights * m.linear.response for m in (here, self.fitted))
        return gradient - (here.linear.z.matrix.T @ (now - then)) @ here.coupling.shrunk


def smooth_test(inference: SplineInference, rows: Array, columns: Array | None = None) -> CurveTest:
    """Test that ``rows @ params`` is zero, against changes in whole terms' `columns`.

    By default those are all the columns that the restriction involves. The scale must be one.
    """
    fit, layout, size = inference.fit, inference.fit.layout, parameter_sizes(inference)
    rows = scipy.linalg.orth((rows / size).T, _ROUNDING).T
    if not len(rows):
        return CurveTest(0.0, 1.0)
    mixing = layout.reparameterisation
    if columns is None:
        plain = rows if mixing is None else np.linalg.solve(mixing.T, (rows * size).T).T / size
        columns = layout.column_of[np.abs(plain).max(axis=0) > _ROUNDING * np.abs(plain).max()]
    columns = np.flatnonzero(np.isin(layout.columns.term, layout.columns.term[columns]))
    tested = np.isin(layout.column_of, columns)
    if mixing is None:
        others = np.diag(np.where(tested, 0, fit.penalty))
    else:
        rivalled = has_rival(inference, columns)
        more = null_covariance(inference, tested & layout.is_shape) if rivalled else 0.0
        others = POINTWISE.penalty(fit, inference.own_information, tested, more)
    null = _NullFit(inference, scipy.linalg.null_space(rows) / size[:, None], others)
    at_null, departures = null.inference, _departures(inference, columns)
    loadings = departures - null.inverse @ (at_null.information + others) @ departures
    scores = loadings.T @ null.score
    variances, directions = np.linalg.eigh(loadings.T @ (at_null.meat + others) @ loadings)
    # A sandwich of the null fit's residuals rises with the statistic, as a t's denominator does.
    dof = np.inf if inference.robust else float(inference.dof(loadings @ directions[:, -1:])[0])
    value, variances = float(scores @ scores), variances.clip(0)
    return CurveTest(value / max(variances.sum(), 1e-300), quadratic_tail(value, variances, dof))
