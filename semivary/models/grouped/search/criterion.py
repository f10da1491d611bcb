"""Partitions of the covariates, their criterion, and the criterion of all their neighbours.

    C = n log(RSS / (n - df)) + df + log(n) (1.5 K_constant + 2 K_varying) - 2 sum_k log(size_k!)

A zero, constant or varying group has 0, 1 or L degrees of freedom, for L basis functions. The
last term is a prior on partitions. Without it, the many ways of splitting a large group win
by chance. The zero group's size is raised by a head start, so that an empty one costs the most.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from semivary._arrays import Array, invert
from semivary.models.grouped.search.moments import Moments
from semivary.models.selection.kinds import CONSTANT, VARYING, ZERO

#: What a group of each kind costs, in units of log(n). Plain BIC splits groups too readily.
_PRICE = np.array([0.0, 1.5, 2.0])
#: The zero group's head start, as a share of the covariates. With none, a few weak effects draw
#: all the noise columns into their group; with more, many weak effects are lost.
_HEAD_START = 0.5
#: Once the groups are fixed, a curve must beat a constant by this much, in the same units.
#: Charging all of it during the search would merge curves that differ.
VARYING_MARGIN = 1.0
#: Least squares with more parameters than this share of the rows is too erratic to compare.
_MOST_DF = 0.8
#: Residuals below this share of the response's sum of squares are rounding error.
_EXACT = 1e-10


@dataclass(frozen=True, eq=False)
class Partition:
    """Each covariate's group, and each group's kind. Group 0, perhaps empty, is the zero one."""

    labels: Array
    kinds: Array

    @classmethod
    def of(cls, labels: Array, kinds: Array) -> Partition:
        """Pool the zero groups, drop the empty ones, and number the rest by first member."""
        keys = np.where(kinds[labels] == ZERO, -1, labels).tolist()
        number = {key: k for k, key in enumerate(dict.fromkeys([-1, *keys]))}
        return cls(
            np.array([number[key] for key in keys]), np.append(ZERO, kinds[list(number)[1:]])
        )

    def equals(self, other: Partition) -> bool:
        return np.array_equal(self.labels, other.labels) and np.array_equal(self.kinds, other.kinds)

    @property
    def complexity(self) -> tuple[int, int]:
        """The covariates that are not zero; then the groups, with a varying one counted twice."""
        return int(np.count_nonzero(self.labels)), int(self.kinds.sum())

    @property
    def sizes(self) -> Array:
        return np.bincount(self.labels, minlength=len(self.kinds))

    @property
    def n_groups(self) -> int:
        return int(np.count_nonzero(self.sizes))


def widths(moments: Moments) -> Array:
    """The degrees of freedom of a group of each kind."""
    return np.array([0, 1, moments.size])


def group_cost(moments: Moments, kinds: Any, sizes: Any) -> Array:
    """What groups add to the criterion, apart from their degrees of freedom."""
    head_start = _HEAD_START * moments.favours_zero * len(moments.right) * (kinds == ZERO)
    reward = gammaln(head_start + sizes + 1) - gammaln(head_start + 1)
    return np.log(moments.nobs) * _PRICE[kinds] * (sizes > 0) - 2 * reward


def fit_cost(moments: Moments, rss: Any, df: Any) -> Array:
    """The criterion's first two terms; infinite if `df` is more than the rows can carry."""
    n, df = moments.nobs, df + moments.kept
    variance = np.maximum(rss, _EXACT * moments.total + 1e-300) / np.maximum(n - df, 1)
    return np.where(df <= _MOST_DF * n, n * np.log(variance) + df, np.inf)


class GroupFit:
    """The least squares fit of a partition.

    Attributes
    ----------
    theta : ndarray, (groups, size)
        The groups' spline coefficients, with zeros for those that their kind rules out.
    inverse : ndarray, (groups, size, groups, size)
        Their covariance over the scale, padded in the same way.
    """

    def __init__(self, moments: Moments, partition: Partition) -> None:
        self.moments, self.partition = moments, partition
        count, (p, size) = len(partition.kinds), moments.right.shape
        self.member = 1.0 * (partition.labels == np.arange(count)[:, None])
        self.active = np.arange(size) < widths(moments)[partition.kinds][:, None]
        self.cross = (self.member @ moments.gram.reshape(p, -1)).reshape(count * size, p, size)
        gram = (self.member @ self.cross).reshape(count * size, -1)
        used = np.ix_(self.active.ravel(), self.active.ravel())
        inverse, right = np.zeros_like(gram), (self.member @ moments.right).ravel()
        inverse[used] = invert(gram[used])[0]
        theta = inverse @ right
        # In this form the error of an inexact theta can only raise the sum.
        self.rss = moments.total - theta @ (2 * right - gram @ theta)
        self.theta = theta.reshape(count, size)
        self.inverse = inverse.reshape(count, size, count, size)
        self.df = int(self.active.sum())
        self.cost = float(group_cost(moments, partition.kinds, partition.sizes).sum())
        self.criterion = float(fit_cost(moments, self.rss, self.df)) + self.cost


def wald(difference: Array, covariance: Array) -> Array:
    """Return d' V^-1 d for stacks of d and V: what forcing d to zero adds to the RSS."""
    return np.sum(difference * np.linalg.solve(covariance, difference[..., None])[..., 0], axis=-1)


def difference_covariances(inverse: Array, first: Array, second: Array) -> Array:
    """The covariance of theta[first] - theta[second], for arrays of groups."""
    between = inverse[first, :, second]
    own = inverse[first, :, first] + inverse[second, :, second]
    return own - between - between.swapaxes(-1, -2)


class NearbyPartitions:
    """The partitions one move away, scored without refitting any.

    A mover is one covariate or a whole group. It goes to another group, whose kind it takes,
    or to a new constant or varying group. That covers merges and changes of kind.

    Attributes
    ----------
    criterion, n_groups : ndarray, (movers, groups + 2)
        The last two columns are for the new constant and the new varying group.
    """

    def __init__(self, fit: GroupFit) -> None:
        self.partition = partition = fit.partition
        sizes = partition.sizes
        singles, wholes = np.flatnonzero(sizes[partition.labels] > 1), np.flatnonzero(sizes)
        self.movers = np.vstack([np.eye(len(partition.labels))[singles], fit.member[wholes]])
        home = np.concatenate([partition.labels[singles], wholes])
        self.kinds = np.append(partition.kinds, [CONSTANT, VARYING])

        moments, weight = fit.moments, self.movers.sum(axis=1)
        there, left = np.append(sizes, [0, 0]), sizes[home] - weight
        width, kind, emptied = widths(moments), partition.kinds[home], left == 0
        df = (fit.df - emptied * width[kind])[:, None] + (there == 0) * width[self.kinds]
        leaving = group_cost(moments, kind, left) - group_cost(moments, kind, sizes[home])
        joining = group_cost(moments, self.kinds, there + weight[:, None])
        joining -= group_cost(moments, self.kinds, there)
        rss = _moved_rss(fit, self.movers, home, ~(emptied[:, None] & fit.active[home]))
        self.criterion = fit_cost(moments, rss, df) + fit.cost + leaving[:, None] + joining
        self.criterion[np.arange(len(home)), home] = np.inf
        self.criterion[:, -2:][emptied[:, None] & (kind[:, None] == self.kinds[-2:])] = np.inf
        self.n_groups = partition.n_groups - emptied[:, None] + (there == 0)

    def moved(self, mover: int, target: int) -> Partition:
        labels = np.where(self.movers[mover] > 0, target, self.partition.labels)
        return Partition.of(labels, self.kinds)


def _moved_rss(fit: GroupFit, movers: Array, home: Array, new: Array) -> Array:
    """Give each mover a free curve, then tie that curve to each target in turn.

    `new` flags the basis functions of each mover that the fit does not already leave free.
    """
    moments, (count, size), each = fit.moments, fit.theta.shape, np.arange(len(movers))
    cross = (movers @ fit.cross).transpose(1, 0, 2)
    pulled = fit.inverse.reshape(count * size, -1) @ cross
    own = (movers @ moments.gram.reshape(movers.shape[1], -1)).reshape(len(movers), size, -1, size)
    schur = np.einsum("majb,mj->mab", own, movers) - cross.transpose(0, 2, 1) @ pulled
    both = new[:, :, None] & new[:, None]
    freed = np.linalg.inv(np.where(both, schur, np.eye(size))) * both
    score = movers @ moments.right - fit.theta.ravel() @ cross
    step = np.einsum("mab,mb->ma", freed, score)
    free_rss = fit.rss - np.sum(score * step, axis=1)

    pulled = pulled.reshape(len(movers), count, size, size)
    lever = np.eye(size) - pulled[each, home][:, None] + pulled
    gap = fit.theta[home][:, None] - fit.theta + np.einsum("mkab,mb->mka", lever, step)
    covariance = difference_covariances(fit.inverse, home[:, None], np.arange(count))
    covariance += lever @ freed[:, None] @ lever.swapaxes(-1, -2)
    flattened = wald(gap[:, 0, 1:], covariance[:, 0, 1:, 1:])  # the gap to zero is the curve itself
    covariance[each, home] = np.eye(size)
    added = np.column_stack([wald(gap, covariance), flattened, np.zeros(len(movers))])
    return free_rss[:, None] + added.clip(0)
