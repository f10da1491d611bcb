"""How well the levels of ``absorb()`` are known, where the errors are not as the family says.

A level rests on its own few rows, so a sandwich would be erratic, and zero if it clusters by that
term. Each level's variance is estimated, and drawn towards the others'.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from semivary._arrays import Array
from semivary.inference.working import WorkingModel
from semivary.solve.clustering import lies_within
from semivary.solve.moderation import moderated_logs

#: A level's mean square is kept above this share of the typical one, since counts can be exact.
_LEAST = 0.01


def level_scales(model: WorkingModel) -> Array:
    """For each level of each term, what takes the place of the scale in its effect's variance."""
    absorbed, weights = model.problem.absorbed, model.linear.weights
    assert absorbed is not None
    left = (1 - model.leverage - model.absorbed_leverage).clip(1e-8)
    squares, found = model.pearson**2, []
    typical = max(weights @ squares / (weights @ left), np.finfo(float).tiny)
    for codes in absorbed.codes:
        total = partial(np.bincount, codes)
        own = total(weights * squares) / total(weights * left)
        dof = total(weights * left) * total(weights) / total(weights**2)
        logs, kept = moderated_logs(own.clip(_LEAST * typical), dof.clip(0.1), dof > 0)
        scales = np.exp(kept * logs)
        scales *= typical / np.average(scales, weights=total(weights * left))
        found.append(scales * _serial_factors(model, codes))
    return np.concatenate(found)


def _serial_factors(model: WorkingModel, codes: Array) -> Array | float:
    """By how much a learnt correlation raises the variance of a mean of whole series."""
    errors, series = model.problem.errors, model.problem.clusters
    if errors is None or errors.filter is None or series is None or not lies_within(series, codes):
        return 1.0
    loadings = errors.filter().solve(np.sqrt(model.linear.weights)[:, None], transposed=True)
    return np.bincount(codes, loadings[:, 0] ** 2) / np.bincount(codes, model.linear.weights)
