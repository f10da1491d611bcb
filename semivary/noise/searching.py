"""The rows as a search should see them, once their noise is known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary.families import Family
from semivary.noise.model import Noise, Request, reader
from semivary.noise.residuals import Residuals
from semivary.noise.robust import robust_residuals
from semivary.noise.slopes import direction
from semivary.noise.variance import MEAN
from semivary.smoothing.problem import Problem
from semivary.smoothing.spline import SplineFit


def misleads_search(noise: Noise, family: Family) -> bool:
    """Whether a search must be run again. Those of counts allow for a variance in the mean."""
    variance = noise.variance
    if variance and family.is_discrete and all(piece.key == MEAN for piece in variance.pieces):
        variance = None
    return bool(noise.correlation or variance or noise.slopes or noise.tails or family.is_shaped)


def first_search(problem: Problem) -> Problem:
    """A family whose shape is yet to be fitted begins with least squares, on the link's scale."""
    if not problem.family.is_shaped:
        return problem
    start = problem.family.start(problem.y, problem.weights)
    return replace(problem, y=start, family=Family.of("gaussian"))


def search_problem(
    stated: Problem, pilot: Problem, fit: SplineFit, noise: Noise, request: Request
) -> Problem:
    """The stated columns, in the Gaussian working model of a `fit` to some of them.

    Heavy tails are drawn in, and the clusters get the slopes that they showed. For the
    selection alone, that trades the mean for a robust centre near it.
    """
    noisy = noise.apply(pilot)
    robust = robust_residuals(
        Residuals(noisy, fit, noisy.spread), noise.variances(request, fit, pilot.clusters)
    )
    weights = robust.residuals.working.weights
    response = robust.residuals.fit.eta + robust.tamed / np.sqrt(weights)
    stated = stated.for_selection()
    random = stated.random
    if noise.slopes and random is not None:
        read = reader(request.x, request.indexes, fit.eta)
        for name in noise.slopes:
            wider = np.column_stack([random, direction(read, *name)])
            random = (
                wider if np.linalg.cond(wider / np.linalg.norm(wider, axis=0)) < 1e3 else random
            )
    return replace(
        stated,
        y=response,
        family=Family.of("gaussian"),
        weights=weights if noise.spread is None else weights / noise.spread,
        trials=None,
        random=random,
        filter=noisy.filter,
    )
