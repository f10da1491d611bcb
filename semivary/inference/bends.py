"""Whether a bend in a covariate passes for an effect that varies.

If y = f(x) + g(u) and x follows u, the slope in x differs along u, although u does not modify it
(Beiser-McGrath and Beiser-McGrath 2022). The model is therefore refitted with s(x) beside the
curve, under the same noise and covariance, and the curve is tested again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.inference.null_prior import null_fit
from semivary.inference.spline import SplineInference
from semivary.settings.inference import BEND_SHARE, CURVE_ODDS
from semivary.solve.problem import Problem
from semivary.solve.spline import fit_spline
from semivary.terms.bend import Bend
from semivary.terms.spline import SplineBasis

#: The screen uses this many functions of the covariate, and of the index; and so many rows.
_SHAPES, _MOST_ROWS = 5, 5000


class BendScreen:
    """Finds the bends that are able to pass for a curve, from the covariates alone."""

    def __init__(self, problem: Problem) -> None:
        n, columns = len(problem), problem.columns
        picked = np.random.default_rng(0).integers(n, size=_MOST_ROWS) if n > _MOST_ROWS else None
        self._rows = slice(None) if picked is None else picked
        self._shapes = [SplineBasis().orthonormal(u[self._rows], _SHAPES) for u in problem.indexes]
        self._additive = set(columns.index[columns.is_additive].tolist())

    def could_pass(self, covariate: Array, column: Array, index: int) -> bool:
        """Whether bends in the `covariate` reproduce `BEND_SHARE` of some curve of the `column`.

        That is a squared canonical correlation, given the levels and any curve of the intercept.
        """
        z, x, shapes = covariate[self._rows], column[self._rows], self._shapes[index]
        if len(np.unique(z)) < 3:
            return False
        own = SplineBasis().orthonormal(z, _SHAPES + 1)
        if np.ptp(x):
            x = (x - x.mean())[:, None] / x.std()
            levels = shapes if index in self._additive else shapes[:, :1]
            given, curves = np.hstack([levels, x, own[:, 1:2]]), x * shapes[:, 1:]
        else:
            given, curves = own[:, :2], shapes[:, 1:]
        span = _span(given)
        first, second = (_span(part - span @ (span.T @ part)) for part in (own[:, 2:], curves))
        return bool(np.linalg.svd(first.T @ second)[1].max(initial=0) ** 2 > BEND_SHARE)


def _span(columns: Array) -> Array:
    """An orthonormal basis for columns whose mean squares were about one."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-8 * len(columns)
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))


def with_bends(
    inference: SplineInference, covariates: Sequence[Array], tested: Sequence[int]
) -> SplineInference | None:
    """The fit with a bend in each covariate as its last columns; None if that cannot be fitted.

    The bends are rivals of the `tested` columns' curves.
    """
    problem, fit, count = inference.problem, inference.fit, len(covariates)
    columns, added = problem.columns, np.arange(count)
    columns = replace(
        columns,
        names=(*columns.names, *["a bend"] * count),
        index=np.append(columns.index, len(problem.indexes) + added),
        term=np.append(columns.term, len(columns.margins) + added),
        centred=np.append(columns.centred, np.ones(count, bool)),
        margins=(*columns.margins, *[()] * count),
        bent=columns.bent.union(columns.names[j] for j in tested),
    )
    wider = replace(
        problem,
        x=np.hstack([problem.x, np.ones((len(problem), count))]),
        columns=columns,
        indexes=(*problem.indexes, *covariates),
        smooths=(*map(problem.smooth, range(len(problem.indexes))), *[Bend()] * count),
    )
    size, scale = fit.layout.usual_size, None if fit.free_scale else fit.scale
    try:
        found = fit_spline(
            wider, scale=scale, n_basis=size, start=fit.eta, style=fit.layout.style, near=fit
        )
    except SemivaryError:
        return None
    return None if found.separated else SplineInference(wider, found, inference.spec)


def curve_wins(wider: SplineInference, curves: Array, bends: Array) -> bool:
    """Whether the `curves` without the `bends` are clearly likelier than the other way round."""
    layout = wider.fit.layout
    if layout.reparameterisation is None:
        return False
    flat, straight = (
        null_fit(wider, np.isin(layout.column_of, own) & layout.is_shape) for own in (curves, bends)
    )
    return flat.criterion - straight.criterion > 2 * np.log(CURVE_ODDS)
