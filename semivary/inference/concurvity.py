"""How closely each covariate follows the other terms' curves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary._arrays import Array, inverse_root, invert
from semivary.inference.score import Score
from semivary.settings.smoothing import MOST_PER_ROW
from semivary.solve.penalty.confounding import RIDGE


def concurvity(score: Score) -> Array:
    """Return, for each column, the share of it that the other terms' curves can reproduce.

    It is a partial R-squared, given the other columns and adjusted for the curves' degrees of
    freedom: 0 for a covariate that has nothing to do with them, and near 1 for one that is almost
    a function of an index. Leaving those curves free multiplies the variance of its effect by
    about 1 / (1 - share). The covariate of ``s(z)`` is z. The intercept, and a periodic
    ``s(z)``, get NaN.
    """
    problem, gram = score.problem, score.unmixed
    layout, columns = replace(score.fit.layout, reparameterisation=None), problem.columns
    # Each column's own effect is its level, or for a centred curve its slope.
    readers = layout.to_user[layout.starts[:-1] + columns.centred]
    levels, shapes = np.flatnonzero(layout.is_level), layout.places[layout.places >= 0]
    lines = layout.is_line & columns.centred[layout.column_of]
    most = max(int(MOST_PER_ROW * (len(problem) - len(levels))), 0)
    both = np.append(levels, shapes[(np.arange(len(shapes)) < most) | lines[shapes]])
    ridge = RIDGE * layout.floored(gram.diagonal())[both] * layout.is_shape[both]
    inverse = invert(gram[np.ix_(both, both)] + np.diag(ridge))[0]
    shares, owner = np.full(len(columns.names), np.nan), np.where(~columns.varies, -1, columns.term)
    for term in np.unique(owner):
        own, inside = np.flatnonzero(owner == term), owner[layout.column_of[both]] == term
        if columns.centred[own[0]] and not layout.basis_of(own[0]).has_line:
            continue
        plain = layout.is_level[both] | (inside & lines[both])
        rows, out = readers[np.ix_(own, both[plain])], inside & ~plain
        # Leaving the term's own shapes out takes this from the inverse.
        taken = inverse_root(inverse[np.ix_(out, out)]) @ inverse[out] if out.any() else inverse[:0]
        free = inverse[np.ix_(plain, plain)] - taken[:, plain].T @ taken[:, plain]
        left = np.sum(rows @ invert(gram[np.ix_(both[plain], both[plain])])[0] * rows, axis=1)
        left /= np.sum(rows @ free * rows, axis=1)
        used = 1 - ridge * (inverse.diagonal() - np.sum(taken**2, axis=0))
        chance = used[~plain & ~out].sum() / (len(problem) - plain.sum() + 1)
        shares[own] = (1 - left / (1 - chance)).clip(0, 1)
    if columns.intercept is not None:
        shares[columns.intercept] = np.nan
    return shares
