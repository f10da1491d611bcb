"""The prior of the other curves, refitted under the null hypothesis of a test.

A covariate that follows the index, as a step or a random walk follows time, competes with the
intercept's curve for the same movements of the response. So does one with a bend beside its curve.
If its own curve has won them, the other's fitted prior is too narrow, and a test that held to that
prior would reject far too often. So the priors are fitted again without what is tested.
"""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array, invert
from semivary.inference.working import WorkingModel
from semivary.settings.inference import FOLLOWING_SHARE
from semivary.settings.smoothing import MOST_PER_ROW
from semivary.solve.penalty.confounding import RIDGE
from semivary.solve.penalty.newton import Penalised
from semivary.solve.penalty.prior import Prior
from semivary.solve.penalty.shrinkage import ROUGH_TOLERANCE, Criterion


def has_rival(model: WorkingModel, own: Array) -> bool:
    """Whether the curves of the columns `own` compete with others under a fitted prior."""
    layout = model.fit.layout
    if layout.reparameterisation is None:
        return False
    return bool(layout.columns.is_bent[own].any()) or follows_index(model, own)


def follows_index(model: WorkingModel, own: Array) -> bool:
    """Whether curves of the intercept reproduce `FOLLOWING_SHARE` of a column, beyond chance."""
    layout = model.fit.layout
    columns, column = layout.columns, layout.column_of
    additive = columns.is_additive[column] & ~np.isin(column, own)
    if any(basis.is_surface for basis in layout.bases):  # it may have a shape for every row
        additive &= layout.order_of <= MOST_PER_ROW * len(model.problem)
    levels, shapes = np.isin(column, own) & layout.is_level, np.flatnonzero(additive)
    if not levels.any() or len(shapes) < 2:
        return False
    unmixed = model.unmixed
    square, across = unmixed[np.ix_(shapes, shapes)], unmixed[np.ix_(shapes, levels)]
    square += np.diag(RIDGE * square.diagonal().clip(1e-12 * square.max()))
    shares = np.sum(across * np.linalg.solve(square, across), axis=0) / unmixed.diagonal()[levels]
    n = len(model.problem)
    return bool(1 - (1 - shares.max()) * n / max(n - len(shapes), 1) > FOLLOWING_SHARE)


def null_fit(model: WorkingModel, absent: Array) -> Penalised:
    """REML for the priors of the working model, with the coordinates flagged `absent` at zero."""
    fit, layout, information = model.fit, model.fit.layout, model.information
    back = layout.coordinate_maps[1]
    side = back.T @ (model.score + information @ (fit.params * (layout.is_shape | absent)))
    square, kept = back.T @ information @ back, ~absent
    # With the scale known, z'Wz only shifts the criterion. It must exceed what can be explained.
    total = 2 * side @ np.linalg.pinv(square, hermitian=True) @ side + 1
    square = square * np.outer(kept, kept) + np.diag(1.0 * (absent & layout.is_level))
    gram = np.block([[square, (side * kept)[:, None]], [side * kept, total]])
    prior = Prior.of(model.problem, layout, model.linear.weights.sum())
    prior = prior.with_pivots(slice(0))
    return Criterion(prior, gram, len(model.problem), fit.scale).run(None, ROUGH_TOLERANCE)


def null_covariance(model: WorkingModel, absent: Array) -> Array:
    """The prior covariance of all coordinates in that fit."""
    penalty, shapes = null_fit(model, absent).penalty, model.fit.layout.is_shape
    covariance, own = np.zeros_like(penalty), np.ix_(shapes, shapes)
    covariance[own] = invert(penalty[own])[0]
    return covariance
