"""The linear model that the search scores, for any family and with random effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.models.grouped.search.criterion import Partition
from semivary.models.selection.kinds import VARYING
from semivary.noise.dispersion import is_overdispersed
from semivary.solve.problem import Columns, Problem
from semivary.solve.spline import SplineFit, fit_spline

#: Basis functions per curve in a fit that supplies weights, variances or constants.
PILOT_BASIS = 8
#: Rows that a constant term separates keep this share of the largest weight.
_VANISHED = 1e-7


@dataclass(frozen=True, eq=False)
class Linearised:
    """A working linear model, and its random effects' covariance over the scale."""

    problem: Problem
    covariance: Array | None = None


def at_free_curves(problem: Problem) -> Linearised:
    """Linearise at the ungrouped fit."""
    if problem.family.is_linear and problem.random is None:
        return _linearise(problem, None)
    pilot = fit_spline(problem, scale=problem.family.known_scale, n_basis=PILOT_BASIS)
    if pilot.separated and not _only_constants_separate(pilot, problem.x):
        raise SemivaryError(
            "With every curve free the data show separation: some terms predict the response "
            "perfectly, so their curves cannot be compared. Remove them, or use fewer terms."
        )
    return _linearise(problem, pilot)


def at_groups(problem: Problem, members: Array, x: Array, partition: Partition) -> Linearised:
    """Linearise at the fit of a partition, allowing for overdispersed counts.

    `x` holds the columns in the units in which the `members` share their curves. A fit with many
    free curves follows the noise, and its weights then vouch for the very columns that did so.
    """
    grouped, family = _pooled(problem, members, x, partition), problem.family
    fit = fit_spline(grouped, scale=family.known_scale, n_basis=PILOT_BASIS)
    if (wider := family.overdispersed()) and is_overdispersed(grouped, fit):
        grouped = replace(grouped, family=wider)
        fit = fit_spline(grouped, scale=wider.known_scale, n_basis=PILOT_BASIS, start=fit.eta)
    return _linearise(problem, fit)


def _pooled(problem: Problem, members: Array, x: Array, partition: Partition) -> Problem:
    """The problem in which each group's sum takes the place of its first member."""
    columns, x, index = problem.columns, x.copy(), problem.columns.index.copy()
    kept = ~np.isin(np.arange(len(index)), members)
    apart = set(columns.term[kept].tolist())
    for group, kind in list(enumerate(partition.kinds))[1:]:
        own = members[partition.labels == group]
        x[:, own[0]], kept[own[0]] = x[:, own].sum(axis=1), True
        index[own[0]] = index[own[0]] if kind == VARYING else -1
    terms, term = np.unique(columns.term[kept], return_inverse=True)
    used = np.unique(index[kept & (index >= 0)])
    pooled = Columns(
        names=tuple(np.array(columns.names)[kept]),
        index=np.where(index[kept] < 0, -1, used.searchsorted(index[kept])),
        term=term,
        centred=columns.centred[kept],
        intercept=columns.intercept,
        margins=tuple(
            tuple(int(terms.searchsorted(t)) for t in columns.margins[each] if t in apart)
            for each in terms
        ),
    )
    indexes = tuple(problem.indexes[i] for i in used)
    smooths = tuple(map(problem.smooth, used.tolist()))
    return replace(problem, x=x[:, kept], columns=pooled, indexes=indexes, smooths=smooths)


def _linearise(problem: Problem, fit: SplineFit | None) -> Linearised:
    y, weights, covariance = problem.y, problem.weights, None
    if fit is not None:
        working = fit.family.working(y, fit.eta, weights)
        y, weights = fit.eta + working.residual, working.weights
        if fit.separated:
            weights = weights.clip(_VANISHED * weights.max())
        if fit.random is not None:
            covariance = fit.random.whole_covariance / fit.scale * weights.mean()
    y = y - problem.offset
    if problem.columns.intercept is not None:
        y = y - y.mean()
    return Linearised(replace(problem, y=y, weights=weights / weights.mean()), covariance)


def _only_constants_separate(pilot: SplineFit, x: Array) -> bool:
    """Whether every covariate's curve is still determined. The refit then gives the warning."""
    levels = pilot.layout.to_user[pilot.layout.starts[:-1]]
    running = np.sum(levels @ pilot.inverse * levels, axis=1) * x.var(axis=0) > _VANISHED**-0.5
    constant = ~pilot.layout.columns.varies
    return bool(running[constant].any() and not running[~constant].any())
