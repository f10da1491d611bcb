"""Finding which covariates share a curve: a `Problem` and a `Plan` in, a `Grouping` out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.models.grouped.hierarchical import (
    RHO,
    Curves,
    Sample,
    cluster_tree,
    cuts,
    information,
    penalise,
)
from semivary.models.grouped.search.criterion import VARYING_MARGIN, GroupFit, Partition
from semivary.models.grouped.search.descent import BASIS_SIZES, Found, search_groups
from semivary.models.grouped.search.moments import equation_precision, spline_moments
from semivary.models.grouped.search.working import (
    PILOT_BASIS,
    Linearised,
    at_free_curves,
    at_groups,
)
from semivary.models.selection.kinds import CONSTANT, VARYING
from semivary.solve.equations import EquationPrecision
from semivary.solve.identify import check_identified, check_size
from semivary.solve.layout import Layout
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.problem import Problem
from semivary.solve.spline import fit_spline
from semivary.solve.standardise import standardise
from semivary.terms.crowding import defeats_windows

#: The search's time grows with the cube of the number of covariates, or faster.
MOST_COVARIATES = 150
#: For other families than the Gaussian, the search is repeated at most this many times.
_MOST_REPEATS = 3
#: A covariate this many standard deviations from zero is all but a column of ones.
_FAR_FROM_ZERO = 100

Tick = Callable[[], object]


@dataclass(frozen=True, eq=False)
class Plan:
    """What to group, and how.

    Attributes
    ----------
    members : ndarray of int
        The columns that may share curves.
    inside : ndarray of int
        All columns inside ``vc()``. Those that are not members each form a group of their own.
    fewest, most : int
        Limits on the number of groups, counting those.
    bandwidth : float or None
        In the index's units.
    """

    method: str
    members: Array
    inside: Array
    standardize: bool
    fewest: int
    most: int
    bandwidth: float | None = None
    penalty: tuple[float, float] | None = None
    refine: bool = False
    rho: float = RHO

    @property
    def n_apart(self) -> int:
        return len(self.inside) - len(self.members)

    @property
    def counts(self) -> range:
        """The numbers of groups that the members may form."""
        return range(self.fewest - self.n_apart, self.most - self.n_apart + 1)


@dataclass(frozen=True, eq=False)
class Grouping:
    """The structure found. `labels`, `kinds` and curves have one entry per column in ``vc()``.

    Attributes
    ----------
    labels : ndarray of int
        Groups are numbered from 0, in order of first member.
    kinds : ndarray of int
        0, 1 or 2 for zero, constant or varying.
    linkage : ndarray
        The tree of the plan's members, as in scipy.
    criterion : ndarray
        For each of the plan's numbers of groups; infinite where none could be fitted.
    stages : dict
        The hierarchical method's curves, in the data's own units.
    """

    labels: Array
    kinds: Array
    linkage: Array
    criterion: Array
    n_basis: int | None = None
    stages: dict[str, Curves] = field(default_factory=dict)
    penalty: tuple[float, float] | None = None
    converged: bool = True


def column_sds(x: Array) -> Array:
    """Each column's standard deviation; for a column of one value, its size."""
    return np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.abs(x[0]))


def find_groups(problem: Problem, plan: Plan, tick: Tick = lambda: None) -> Grouping:
    """Carry out the plan."""
    _check(problem)
    method = _search if plan.method == "search" else _hierarchical
    try:
        return method(problem.for_selection(), plan, tick)
    except np.linalg.LinAlgError:
        raise SemivaryError(
            "The covariates are too nearly collinear, or too different in size, to be grouped. "
            "Remove or centre some, or pass standardize=True."
        ) from None


def labels_of(plan: Plan, problem: Problem) -> Array:
    return find_groups(problem, plan).labels


def _check(problem: Problem) -> None:
    """Refuse what `vcm` would: groups of terms that cannot be told apart would be arbitrary."""
    check_size(problem)
    layout = Layout.of(problem, standardise(problem).mix, None)
    matrix = SplineMatrix(layout, problem.x, problem.indexes)
    check_identified(problem, layout, matrix.gram(problem.weights, np.zeros(len(problem))))


def _rescaled(problem: Problem, plan: Plan) -> tuple[Array, Array, Array]:
    """Return (x - centres) / units, and those two. The members get a spread of about one.

    Columns are centred only where the intercept absorbs the shift, so the model is unchanged.
    """
    columns, x = problem.columns, problem.x
    centres, units = np.zeros(x.shape[1]), column_sds(x)
    if not plan.standardize:
        units[plan.members] = np.sqrt(np.mean(units[plan.members] ** 2))
    if columns.intercept is not None:
        absorbed = np.isin(columns.index, (-1, columns.index[columns.intercept])) & ~columns.centred
        absorbed[columns.intercept] = False
        centres[absorbed] = x[:, absorbed].mean(axis=0)
    return (x - centres) / units, centres, units


def _all_labels(plan: Plan, labels: Array) -> Array:
    """Extend the members' labels to all of ``vc()``, and number them by first member."""
    keys = -1 - np.arange(len(plan.inside))
    keys[np.isin(plan.inside, plan.members)] = labels
    number = {key: k for k, key in enumerate(dict.fromkeys(keys.tolist()))}
    return np.array([number[key] for key in keys.tolist()])


def _search(problem: Problem, plan: Plan, tick: Tick) -> Grouping:
    """Search the working linear model; then again at the fit of the outcome, until one recurs.

    If the last two outcomes differ, the simpler stands: the rest depends on the weights.
    """
    x = _rescaled(problem, plan)[0]
    equations = equation_precision(replace(problem, x=x), BASIS_SIZES[-1])

    def search(linear: Linearised) -> tuple[Found, Linearised]:
        centred = replace(linear.problem, x=x)
        moments = partial(
            spline_moments, centred, plan.members, covariance=linear.covariance, equations=equations
        )
        return search_groups(moments, plan.counts, tick, plan.refine), linear

    rounds = [search(at_free_curves(problem))]
    for _ in range(0 if problem.family.is_linear else _MOST_REPEATS):
        rounds.append(search(at_groups(problem, plan.members, x, rounds[-1][0].partition)))
        if any(rounds[-1][0].partition.equals(found.partition) for found, _ in rounds[:-1]):
            break
    found, linear = min(rounds[:-3:-1], key=lambda pair: pair[0].partition.complexity)
    kinds = _all_kinds(
        linear.problem, plan, found.partition, found.n_basis, linear.covariance, equations
    )
    criterion = found.by_count[plan.counts.start - 1 :]
    labels = _all_labels(plan, found.partition.labels)
    return Grouping(labels, kinds, found.linkage, criterion, found.n_basis)


def _all_kinds(
    linear: Problem,
    plan: Plan,
    partition: Partition,
    size: int,
    covariance: Array | None,
    equations: EquationPrecision | None = None,
) -> Array:
    """Extend the members' kinds to all of ``vc()``. Other terms vary, as stated.

    The intercept, and an x beside s(x), may be constant by the search's criterion. The first
    depends on the covariates' origins, so it is settled last, where it cannot affect the groups.
    """
    kinds, columns = np.full(len(plan.inside), VARYING), linear.columns
    kinds[np.isin(plan.inside, plan.members)] = partition.kinds[partition.labels]
    x, centres, units = _rescaled(linear, plan)
    # A covariate that is all but a column of ones would stand in for the intercept's curve.
    distinct = np.abs(centres / units)[columns.varies].max() < _FAR_FROM_ZERO**2
    bent = np.flatnonzero(columns.is_bent[plan.inside]).tolist()

    def criterion(x: Array, index: Array) -> float:
        model = replace(linear, x=x, columns=replace(columns, index=index))
        moments = spline_moments(model, plan.members, size, covariance, equations)
        return GroupFit(moments, partition).criterion

    index, margin = columns.index, VARYING_MARGIN * np.log(len(linear))
    last = plan.n_apart == 1 + len(bent) and columns.intercept == plan.inside[0] and distinct
    for k in bent + [0] * bool(last):
        level = np.where(np.arange(len(index)) == plan.inside[k], -1, index)
        at_origin = x + (index >= 0) * centres / units if k not in bent else x
        if criterion(at_origin, level) < criterion(x, index) + margin:
            kinds[k], index = CONSTANT, level
    return kinds


def _less_constants(problem: Problem) -> Array:
    """The response less the offset and the constant terms, as the ungrouped fit has them."""
    y, constants = problem.y - problem.offset, problem.columns.constants
    if len(constants):
        pilot = fit_spline(problem, scale=None, n_basis=PILOT_BASIS)
        y = y - problem.x[:, constants] @ pilot.coefficients(np.zeros(1), constants)[0]
    return y


def _check_windows(problem: Problem, plan: Plan, x: Array) -> None:
    """Refuse data whose kernel estimates would be meaningless. `x` is centred if it can be."""
    far = plan.inside[np.abs(x.mean(axis=0)) > _FAR_FROM_ZERO * column_sds(x)]
    if len(far):
        raise SemivaryError(
            f"{problem.columns.names[far[0]]} is so far from zero that, within a window, it "
            "acts as an intercept. Centre it, let the intercept vary, or use method='search'."
        )
    if defeats_windows(problem.indexes[0]):
        raise SemivaryError(
            "Nearly all rows lie in a small part of the index's range, so no one bandwidth suits "
            "them. Transform the index, remove its outliers, or use method='search'."
        )


def _hierarchical(problem: Problem, plan: Plan, tick: Tick) -> Grouping:
    x, centres, units = (part[..., plan.inside] for part in _rescaled(problem, plan))
    _check_windows(problem, plan, x)
    index, y = problem.indexes[0], _less_constants(problem)
    intercept = plan.inside == problem.columns.intercept
    level = y.mean() * intercept.any()
    order, low, span = np.argsort(index, kind="stable"), index.min(), np.ptp(index)
    weights = problem.weights[order] / problem.weights.mean()
    sample = Sample((index[order] - low) / span, x[order], y[order] - level, weights)
    fixed = None if plan.bandwidth is None else plan.bandwidth / span
    if fixed and (obstacle := sample.obstacle(fixed)):
        raise SemivaryError(f"With this bandwidth, {obstacle}. Change it, or pass bandwidth='cv'.")

    pilot = sample.smooth(fixed or sample.cv_bandwidth(tick))
    member = np.isin(plan.inside, plan.members)
    linkage = cluster_tree(sample, pilot, member)
    linkage[:, 2] /= 1 if plan.standardize else units[member][0]
    choices = [_all_labels(plan, cut) for cut in cuts(linkage) if cut.max() + 1 in plan.counts]
    criterion = np.array(
        [information(sample.pooled(c), pilot.bandwidth, plan.rho) for c in choices]
    )
    labels = choices[int(criterion.argmin())]
    pooled = sample.pooled(labels)
    clustered = pooled.smooth(fixed or pooled.cv_bandwidth(tick))
    final = penalise(pooled, clustered, np.bincount(labels, member | intercept) > 0, plan.penalty)

    def restore(curves: Curves, columns: Array) -> Curves:
        values = curves.values[:, columns] / units
        values[:, 0] += level - values @ centres  # both are zero without a varying intercept
        return Curves(low + span * curves.nodes, values, span * curves.bandwidth)

    stages = {
        "pilot": restore(pilot, np.arange(len(labels))),
        "clustered": restore(clustered, labels),
        "penalised": restore(final.curves, labels),
    }
    partition = Partition.of(labels[member], final.kinds)
    kinds = _all_kinds(at_free_curves(problem).problem, plan, partition, PILOT_BASIS, None)
    return Grouping(labels, kinds, linkage, criterion, None, stages, final.penalty, final.converged)
