"""The first stage: each endogenous column on the exogenous terms and the instruments.

The instruments' coefficients are curves wherever the endogenous column's is (Cai, Das, Xiong and
Wu 2006). They are smoothed by REML, so they spend few degrees of freedom on the column's own error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.settings.inference import WEAK_F
from semivary.solve.layout import Layout
from semivary.solve.matrix.instrumented import FirstStage, columns_with, projection
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.problem import Columns, Problem

#: The instruments' strength is judged in this many stretches of the index.
_STRETCHES = 20
#: Their fitted part counts for half where its square is this many times its variance.
_NOISE_TIMES = 4.0
#: They are faint where they add under this share of what they add on average.
_FAINT = 0.2


def first_stage_problem(problem: Problem, column: int, response: Array) -> Problem:
    """The regression for one endogenous `column`. The instruments are its last columns."""
    columns, instruments = problem.columns, problem.instruments
    assert instruments is not None
    kept = np.delete(np.arange(len(columns.names)), instruments.endogenous)
    count, along = len(instruments.names), columns.index[column]
    terms, term = np.unique(columns.term[kept], return_inverse=True)
    index = np.append(columns.index[kept], np.full(count, along))
    used = np.unique(index[index >= 0])
    ones = columns.is_additive[kept]
    level = tuple(term[ones & (columns.index[kept] == along) & (along >= 0)].tolist())
    margins = [
        tuple(int(terms.searchsorted(t)) for t in columns.margins[each] if t in terms)
        for each in terms
    ]
    size = columns.sizes.get(columns.names[column])
    own = Columns(
        names=(*(columns.names[j] for j in kept), *instruments.names),
        index=np.where(index < 0, -1, used.searchsorted(index)),
        term=np.append(term, len(terms) + np.arange(count)),
        centred=np.append(columns.centred[kept], np.zeros(count, bool)),
        intercept=columns.intercept,
        margins=(*margins, *[level] * count),
        sizes={**columns.sizes, **(dict.fromkeys(instruments.names, size) if size else {})},
    )
    return replace(
        problem,
        y=response,
        x=np.hstack([problem.x[:, kept], instruments.values]),
        columns=own,
        indexes=tuple(problem.indexes[i] for i in used),
        smooths=tuple(map(problem.smooth, used.tolist())),
        offset=np.broadcast_to(0.0, len(problem)),
        errors=None,
        instruments=None,
    )


def fit_first_stage(problem: Problem, layout: Layout, fit: Callable[[Problem], Any]) -> FirstStage:
    """`fit` makes a spline fit, and `layout` is that of the second stage."""
    instruments = problem.instruments
    assert instruments is not None
    exogenous, values = columns_with(problem, layout, 0.0), instruments.values
    clear = values - projection(exogenous, values, problem.precisions)
    fitted, excluded = [], []
    for j in instruments.endogenous.tolist():
        own = first_stage_problem(problem, j, problem.x[:, j])
        try:
            found = fit(own)
        except SemivaryError as error:
            name = problem.columns.names[j]
            raise SemivaryError(f"In the first stage of {name}: {error}") from None
        x = np.zeros_like(own.x)
        x[:, -clear.shape[1] :] = clear
        fitted.append(found.eta)
        matrix = SplineMatrix(found.layout, x, own.indexes)
        part = matrix.dot(found.params)
        if (along := own.columns.index[-1]) >= 0:
            noise = found.scale * matrix.quadratic(found.inverse)
            part *= _reliability(own.indexes[along], part**2, noise)
        excluded.append(part)
    return FirstStage(np.column_stack(fitted), np.column_stack(excluded))


def _reliability(index: Array, squares: Array, noise: Array) -> Array:
    """A factor along the index that is near one wherever the first stage stands out of its noise.

    Elsewhere the fitted part is mostly error, and equations made of it could be all but singular.
    """
    stretch, middles = stretches(index)
    signal, noise = np.bincount(stretch, squares), np.bincount(stretch, noise)
    share = signal / (signal + _NOISE_TIMES * noise).clip(1e-300)
    return np.interp(index, middles, share / max(share.max(), 1e-300))


def stretches(index: Array) -> tuple[Array, Array]:
    """Cut the index into stretches of about equal counts: each row's, and each one's middle."""
    edges = np.quantile(index, np.linspace(0, 1, _STRETCHES + 1)[1:-1])
    stretch = np.unique(edges.searchsorted(index), return_inverse=True)[1]
    return stretch, np.bincount(stretch, index) / np.bincount(stretch)


def informed_values(problem: Problem, first: FirstStage, k: int) -> Array:
    """The index's values, sorted, in the stretches where endogenous column `k` has instruments.

    They are absent where they add little to the first stage, both beside their average and beside
    its residuals.
    """
    assert problem.instruments is not None
    column, weights = problem.instruments.endogenous[k], problem.weights
    index = problem.indexes[problem.columns.index[column]]
    stretch, added = stretches(index)[0], weights * first.excluded[:, k] ** 2
    residual = weights @ (problem.x[:, column] - first.fitted[:, k]) ** 2 / problem.free_rows
    least = np.minimum(_FAINT * added.mean() * np.bincount(stretch), WEAK_F * residual)
    return np.unique(index[(np.bincount(stretch, added) >= least)[stretch]])
