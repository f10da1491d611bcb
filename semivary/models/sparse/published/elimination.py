"""Backward elimination of curves by cross-validation (Sun, Li and Zhang 2012, section 3).

From the model in which every candidate varies, each step makes constant the term whose loss leaves
the lowest score, until the score rises. The first model fixes the bandwidth and the variances.
With random effects, models are scored at the wider bandwidth of the final curves, as in (15), (16).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.kernel.clustered import Variances, held_out_residuals, root_of
from semivary.kernel.fit import WindowError, fit_kernel
from semivary.kernel.problem import KernelProblem, Window
from semivary.models.selection.kinds import CONSTANT, VARYING
from semivary.models.sparse.terms import Selection, Terms
from semivary.solve.mixed.gls import Precision
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit, fit_spline

#: The fits grow as the square of the number of curves, and each costs its square too.
MOST_CURVES = 30


def eliminate_curves(
    problem: Problem, bandwidth: float | None = None, tick: Callable[[], object] = lambda: None
) -> Selection:
    """Decide which terms inside vc() are constant. `bandwidth` is in the index's units."""
    terms = Terms(problem.columns)
    full = _with_kinds(problem, terms.highest)
    try:
        first = fit_kernel(
            full, _pilot(full), Window(bandwidth), scale=problem.family.known_scale, tick=tick
        )
    except WindowError:
        raise SemivaryError(
            "method='cv' starts from a kernel fit in which every term inside vc() varies, and "
            "some window cannot carry that. Widen the bandwidth, or use method='search'."
        ) from None
    tried: list[tuple[Array, float]] = []

    def lowest(structures: list[Array | None]) -> tuple[Array, float]:
        scores = []
        for kinds in (kinds for kinds in structures if kinds is not None):
            tick()
            score = cv_score(_with_kinds(problem, kinds), first.curve_bandwidth, first.variances)
            scores.append((kinds, score))
        tried.extend(scores)
        return min(scores, key=lambda pair: pair[1], default=(terms.highest, np.inf))

    path = [lowest([terms.highest])]
    while True:
        kinds = path[-1][0]
        curves = [t for t in np.flatnonzero(kinds == VARYING).tolist() if t != terms.intercept]
        step = lowest([terms.changed(kinds, term, CONSTANT) for term in curves])
        if not step[1] <= path[-1][1] or np.isinf(step[1]):
            break
        path.append(step)
    best, score = path[-1]
    if np.isinf(score):
        raise SemivaryError(
            "No model can be cross-validated: in some window the fit rests on a single row or "
            "cluster, or does not converge. Widen the bandwidth, or use method='search'."
        )
    gaps = [(kinds, value - score) for kinds, value in tried]
    flat = lowest([terms.with_flat_intercept(best)])
    if flat[1] < score:
        path.append(flat)
    steps, criteria = map(np.array, zip(*path, strict=True))
    rivals = terms.rivals(best, gaps, flat[1] - score)
    return Selection(steps, criteria, len(path) - 1, *rivals, bandwidth=first.bandwidth)


def cv_score(problem: Problem, bandwidth: float, variances: Variances | None) -> float:
    """The kernel smoother's score, leaving out each cluster or else each row."""
    pilot = _pilot(problem)
    if len(problem.columns.curves):
        local = KernelProblem(problem, pilot, Window())
        return local.score(bandwidth / local.range, variances)
    family, n = pilot.family, len(problem)
    units = np.arange(n) if problem.clusters is None else problem.clusters
    working = family.working(problem.y, pilot.eta, problem.weights)
    precision = Precision(working.weights, units, problem.random, root_of(variances))
    left = np.column_stack([working.residual, problem.x @ pilot.layout.mix])
    held_out = held_out_residuals(left, precision)
    if variances:
        distance = held_out @ precision(held_out[:, None])[:, 0]
        return float(distance / variances.noise / (units.max() + 1))
    mean = family.mean(pilot.eta + working.residual - held_out)
    return family.deviance(problem.y, mean, problem.weights) / float(problem.weights.sum())


def _pilot(problem: Problem) -> SplineFit:
    """The kernel fit takes only its scaling and starting values from this, so clusters can go."""
    return fit_spline(replace(problem, random=None), scale=problem.family.known_scale)


def _with_kinds(problem: Problem, kinds: Array) -> Problem:
    """The problem with some curves made constant, and the rest centred if the intercept varies."""
    columns, varying = problem.columns, kinds == VARYING
    first = (0,) if columns.intercept is not None else ()
    margins = tuple(
        tuple(t for t in sorted({*first, *needed} - {term}) if varying[t] and varying[term])
        for term, needed in enumerate(columns.margins)
    )
    index = np.where(varying[columns.term], columns.index, -1)
    indexes = problem.indexes if varying.any() else ()
    return replace(problem, columns=replace(columns, index=index, margins=margins), indexes=indexes)
