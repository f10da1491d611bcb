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
from semivary.solve.layout import Layout
from semivary.solve.matrix.instrumented import FirstStage, columns_with, projection
from semivary.solve.problem import Columns, Problem


def first_stage_problem(problem: Problem, column: int, response: Array) -> Problem:
    """The regression for one endogenous `column`. The instruments are its last columns."""
    columns, instruments = problem.columns, problem.instruments
    assert instruments is not None
    kept = np.delete(np.arange(len(columns.names)), instruments.endogenous)
    count, along = len(instruments.names), columns.index[column]
    terms, term = np.unique(columns.term[kept], return_inverse=True)
    index = np.append(columns.index[kept], np.full(count, along))
    used = np.unique(index[index >= 0])
    ones = columns.centred[kept] | (kept == columns.intercept)
    level = tuple(term[ones & (columns.index[kept] == along) & (along >= 0)].tolist())
    margins = [
        tuple(int(terms.searchsorted(t)) for t in columns.margins[each] if t in terms)
        for each in terms
    ]
    own = Columns(
        names=(*(columns.names[j] for j in kept), *instruments.names),
        index=np.where(index < 0, -1, used.searchsorted(index)),
        term=np.append(term, len(terms) + np.arange(count)),
        centred=np.append(columns.centred[kept], np.zeros(count, bool)),
        intercept=columns.intercept,
        margins=(*margins, *[level] * count),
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
        excluded.append(found.predictor(x, own.indexes))
    return FirstStage(np.column_stack(fitted), np.column_stack(excluded))
