"""The joint search over partitions of the covariates and the kinds of their groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array, invert
from semivary.errors import SemivaryError
from semivary.models.grouped.search.criterion import (
    VARYING_MARGIN,
    GroupFit,
    NearbyPartitions,
    Partition,
    difference_covariances,
    fit_cost,
    group_cost,
    wald,
    widths,
)
from semivary.models.grouped.search.moments import Moments
from semivary.models.grouped.search.splitting import best_split, better_division
from semivary.models.selection.kinds import CONSTANT, VARYING, ZERO

#: Basis sizes tried. The last is tried only if the one before it wins.
BASIS_SIZES = (4, 6, 8, 12)
#: A move must lower the criterion by this much, so that rounding error decides nothing.
_GAIN = 1e-6


@dataclass(frozen=True, eq=False)
class Found:
    """The best partition, with the basis size and the tree of merges that led to it.

    `by_count[k]` is the lowest criterion met with k + 1 groups, and infinite if there was none.
    """

    partition: Partition
    criterion: float
    n_basis: int
    linkage: Array
    by_count: Array

    def moved(self, change: float, partition: Partition) -> Found:
        """A better partition, whose criterion differs by `change`."""
        by_count = self.by_count.copy()
        by_count[partition.n_groups - 1] = self.criterion + change
        return replace(
            self, partition=partition, criterion=self.criterion + change, by_count=by_count
        )


def search_groups(
    moments_of: Callable[[int], Moments],
    counts: range,
    tick: Callable[[], object] = lambda: None,
    refine: bool = True,
) -> Found:
    """Minimise the criterion over basis sizes and partitions whose group count is in `counts`.

    Unless `refine`, the zero group has no head start, and curves of one shape are not split.
    """
    best: Found | None = None
    tried: dict[int, Moments] = {}
    by_count = np.full(counts.stop - 1, np.inf)
    for size in BASIS_SIZES:
        if size == BASIS_SIZES[-1] and (best is None or best.n_basis != BASIS_SIZES[-2]):
            break
        moments = replace(moments_of(size), favours_zero=refine)
        if any((m.size, m.kept) == (moments.size, moments.kept) for m in tried.values()):
            break  # the index has too few values for a larger basis
        tried[size] = moments
        linkage, path = merge_path(moments)
        descent = _Descent(moments, counts, by_count)
        start = min(map(descent.fit, _starts(moments, path)), key=descent.value)
        for fit in [start, *([descent.fit(best.partition)] if best else [])]:
            end = descent.run(fit)
            if descent.value(end) < (best.criterion - _GAIN if best else np.inf):
                best = Found(end.partition, end.criterion, size, linkage, by_count)
        tick()
    if best is None:
        raise SemivaryError(
            "The rows are too few for the terms that are always kept and the groups asked for. "
            "Remove terms, or ask for fewer groups."
        )
    moments = tried[best.n_basis]
    if refine and (division := better_division(GroupFit(moments, best.partition))):
        best = best.moved(*division)
    while refine and best.partition.n_groups + 1 in counts:
        if not (split := best_split(GroupFit(moments, best.partition))):
            break
        best = best.moved(*split)
    return replace(best, partition=_level_weak_curves(moments, best.partition))


def _level_weak_curves(moments: Moments, partition: Partition) -> Partition:
    """Make constant, weakest first, each group whose curve does not earn the margin."""
    while (partition.kinds == VARYING).any():
        fit, each = GroupFit(moments, partition), np.arange(len(partition.kinds))
        trials = (
            GroupFit(
                moments, replace(partition, kinds=np.where(each == k, CONSTANT, partition.kinds))
            )
            for k in each[partition.kinds == VARYING]
        )
        weakest = min(trials, key=lambda trial: trial.criterion)
        gain = (weakest.criterion - weakest.cost) - (fit.criterion - fit.cost)
        if gain > VARYING_MARGIN * np.log(moments.nobs):
            break
        partition = weakest.partition
    return partition


def merge_path(moments: Moments) -> tuple[Array, list[Array]]:
    """From singletons, keep merging the two curves whose merger adds least to a ridge fit's RSS.

    Returns
    -------
    linkage : ndarray
        As in scipy. A height is the root of the RSS added so far, per row.
    path : list of ndarray
        The labels for p, p - 1, ..., 1 groups.
    """
    p, size = moments.right.shape
    gram = moments.gram.reshape(p * size, -1)
    ridge = gram.diagonal().mean() / moments.nobs  # one row's worth, so that p L may exceed n
    inverse = invert(gram + ridge * np.eye(p * size))[0]
    theta = (inverse @ moments.right.ravel()).reshape(p, size)
    inverse = inverse.reshape(p, size, p, size)
    labels, nodes, added = np.arange(p), list(range(p)), 0.0
    linkage, path = np.zeros((p - 1, 4)), [labels]
    for step in range(p - 1):
        first, second = np.triu_indices(p - step, 1)
        costs = wald(theta[first] - theta[second], difference_covariances(inverse, first, second))
        a, b = first[costs.argmin()], second[costs.argmin()]
        reach = inverse[:, :, a] - inverse[:, :, b]
        theta, inverse = _condition(theta, inverse, theta[a] - theta[b], reach, reach[a] - reach[b])
        theta, inverse = np.delete(theta, b, 0), np.delete(np.delete(inverse, b, 0), b, 2)
        labels = np.where(labels == b, a, labels - (labels > b))
        added += max(costs.min(), 0)
        linkage[step] = nodes[a], nodes.pop(b), np.sqrt(added / moments.nobs), np.sum(labels == a)
        nodes[a] = p + step
        path.append(labels)
    return linkage, path


def _condition(
    theta: Array, inverse: Array, gap: Array, reach: Array, covariance: Array
) -> tuple[Array, Array]:
    """Force a contrast, now `gap`, to zero. `reach` is its covariance with `theta`."""
    flat = reach.reshape(theta.size, len(gap))
    gain = np.linalg.solve(covariance, flat.T).T
    return (
        theta - (gain @ gap).reshape(theta.shape),
        inverse - (gain @ flat.T).reshape(inverse.shape),
    )


def _starts(moments: Moments, path: list[Array]) -> Iterator[Partition]:
    """Each partition on the path with constant groups, and with the kinds that suit it."""
    for labels in path:
        count = labels.max() + 1
        yield Partition.of(labels, np.full(count, CONSTANT))
        if np.isfinite(fit_cost(moments, moments.total, count * moments.size)):
            varying = Partition.of(labels, np.full(count, VARYING))
            kinds = _simplify(GroupFit(moments, varying))
            yield Partition.of(varying.labels, kinds)
            spare = np.flatnonzero(kinds == ZERO)[2:]
            if len(spare):  # pooling the zeros lowered the number of groups, so also keep it
                kinds[spare] = CONSTANT
                yield Partition.of(varying.labels, kinds)


def _simplify(fit: GroupFit) -> Array:
    """The kinds after one pass over groups that all vary, trying each as constant and zero."""
    moments, kinds, sizes = fit.moments, fit.partition.kinds.copy(), fit.partition.sizes
    theta, inverse, rss, df = fit.theta, fit.inverse, fit.rss, fit.df
    width, choices = widths(moments), np.array([ZERO, CONSTANT, VARYING])
    for k in range(1, len(kinds)):
        theta, inverse = theta[1:], inverse[1:, :, 1:]  # earlier groups are settled
        own = inverse[0, :, 0]
        added = np.array([wald(theta[0], own), wald(theta[0, 1:], own[1:, 1:]), 0]).clip(0)
        cost = group_cost(moments, choices, sizes[k])
        cost[ZERO] = np.diff(group_cost(moments, ZERO, sizes[0] + np.array([0, sizes[k]])))[0]
        kind = kinds[k] = np.argmin(fit_cost(moments, rss + added, df - width[-1] + width) + cost)
        if kind != VARYING:
            cut = slice(width[kind], None)
            reach = inverse[:, :, 0, cut]
            theta, inverse = _condition(theta, inverse, theta[0, cut], reach, own[cut, cut])
            rss, df = rss + added[kind], df - width[-1] + width[kind]
            sizes[0] += sizes[k] * (kind == ZERO)
    return kinds


@dataclass
class _Descent:
    """Steepest descent at one basis size. It notes in `by_count` every criterion it meets."""

    moments: Moments
    counts: range
    by_count: Array

    def value(self, fit: GroupFit) -> float:
        return fit.criterion if fit.partition.n_groups in self.counts else np.inf

    def fit(self, partition: Partition) -> GroupFit:
        fit, k = GroupFit(self.moments, partition), partition.n_groups - 1
        if partition.n_groups in self.counts:
            self.by_count[k] = min(self.by_count[k], fit.criterion)
        return fit

    def run(self, fit: GroupFit) -> GroupFit:
        while np.isfinite(self.value(fit)):
            best = min(self._steps(fit), key=self.value, default=fit)
            if not self.value(best) < fit.criterion - _GAIN:
                break
            fit = best
        return fit

    def _steps(self, fit: GroupFit) -> Iterator[GroupFit]:
        """Refit the best neighbour with one group fewer, with as many, and with one more."""
        near = NearbyPartitions(fit)
        for count in np.unique(near.n_groups):
            scores = np.where(near.n_groups == count, near.criterion, np.inf)
            if count in self.counts and np.isfinite(scores.min()):
                yield self.fit(near.moved(*divmod(int(scores.argmin()), scores.shape[1])))
