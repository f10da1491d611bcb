"""How closely each covariate follows the other terms' curves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary._arrays import Array, invert
from semivary.inference.score import Score
from semivary.solve.matrix.instrumented import InstrumentedMatrix
from semivary.solve.penalty.confounding import MOST_PER_ROW, RIDGE


def concurvity(score: Score) -> Array:
    """Return, for each column, the share of it that the other terms' curves can reproduce.

    It is a partial R-squared, given the other columns and adjusted for the curves' degrees of
    freedom: 0 for a covariate that has nothing to do with them, and near 1 for one that is almost
    a function of an index. Leaving those curves free multiplies the variance of its effect by
    about 1 / (1 - share). The covariate of ``s(z)`` is z. The intercept, and a periodic
    ``s(z)``, get NaN.
    """
    problem, turn, gram = score.problem, score.fit.layout.reparameterisation, score.gram[:, :-1]
    if isinstance(matrix := score.matrix, InstrumentedMatrix):  # of the covariates themselves
        gram = matrix.plain.gram(score.linear.weights, score.linear.response)[:-1, :-1]
    layout, columns = replace(score.fit.layout, reparameterisation=None), problem.columns
    if turn is not None:
        back = np.linalg.inv(turn)
        gram = back.T @ gram @ back
    sizes = layout.floored(gram.diagonal())
    # Each column's own effect is its level, or for a centred curve its slope.
    readers = layout.to_user[layout.starts[:-1] + columns.centred]
    shapes, shares = layout.places[layout.places >= 0], np.full(len(columns.names), np.nan)
    owner = np.where(~columns.varies, -1, columns.term)
    for term in np.unique(owner):
        own, inside = np.flatnonzero(owner == term), owner[layout.column_of] == term
        if columns.centred[own[0]] and not layout.basis_of(own[0]).has_line:
            continue
        line = inside & layout.is_line & columns.centred[layout.column_of]
        plain = np.flatnonzero(layout.is_level | line)
        most = int(MOST_PER_ROW * (len(problem) - len(plain)))
        both = np.append(plain, shapes[~inside[shapes]][:most])
        ridge = RIDGE * sizes[both] * (np.arange(len(both)) >= len(plain))
        free, held = (
            invert(gram[np.ix_(both, both)] + np.diag(ridge))[0],
            gram[np.ix_(plain, plain)],
        )
        rows = readers[np.ix_(own, plain)]
        left = np.sum(rows @ invert(held)[0] * rows, axis=1)
        left /= np.sum(rows @ free[: len(plain), : len(plain)] * rows, axis=1)
        used, others = len(both) - len(plain) - ridge @ free.diagonal(), len(plain) - 1
        shares[own] = (1 - left / (1 - used / (len(problem) - others))).clip(0, 1)
    if columns.intercept is not None:
        shares[columns.intercept] = np.nan
    return shares
