"""The degrees of freedom of the predictions of many rows, at a cost linear in their number."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from semivary._arrays import Array
from semivary.inference.score import Score
from semivary.solve.clustering import Clustering
from semivary.solve.matrix.products import SplineMatrix

#: One row's degrees of freedom cost a pass over the fitted rows. This many cells are spent on them,
#: on no fewer rows than the second number.
_MOST_CELLS, _FEWEST_ROWS = 2e7, 20


def prediction_dof(
    score: Score,
    variance: Array,
    x: Array,
    indexes: tuple[Array, ...],
    terms: Sequence[Clustering],
) -> Array:
    """The degrees of freedom of `variance`, that of new rows' predictors with known effects."""
    fit = score.fit
    if not score.robust and fit.random is None:
        return np.full(len(x), fit.scale_dof)

    z = score.random_rows(terms) if fit.random is not None and terms else None

    def exact(rows: Array) -> Array:
        matrix = SplineMatrix(fit.layout, x[rows], tuple(values[rows] for values in indexes))
        reader, own = matrix.dot(np.eye(fit.layout.size)), np.zeros(len(rows))
        if z is not None:
            reader -= z[rows] @ score.coupling.shrunk
            own = fit.scale * score.coupling.conditional.variance(z[rows])
            own = (own / variance[rows].clip(1e-300)).clip(0, 1)
        return pooled_dof((1 - own, score.dof(fit.inverse @ reader.T)), (own, fit.scale_dof))

    passed = len(score.problem) if score.robust or not fit.random else len(score.coupling.crossed)
    return _interpolated(exact, variance, max(int(_MOST_CELLS / passed), _FEWEST_ROWS))


def _interpolated(exact: Callable[[Array], Array], variance: Array, most: int) -> Array:
    """Beyond `most` rows, calculate some, most of them uncertain ones, and fill in by variance."""
    if len(variance) <= most:
        return exact(np.arange(len(variance)))
    ranks = np.unique(np.geomspace(1, len(variance), most).astype(int))
    rows = np.argsort(variance)[-ranks][::-1]
    return 1 / np.interp(variance, variance[rows], 1 / exact(rows)).clip(1e-12)


def pooled_dof(*parts: tuple[Array | float, Array | float]) -> Array:
    """The degrees of freedom of a sum of variances, each given with its own.

    The parts are taken to rise and fall together: exact if they share a scale, else cautious.
    """
    total = np.asarray(sum(variance for variance, _ in parts)).clip(1e-300)
    return 1 / (sum(variance / dof for variance, dof in parts) / total).clip(1e-12)
