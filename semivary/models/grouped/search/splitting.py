"""Splitting a group whose members' curves have one shape, but differ in size or in level.

A free curve costs all of its basis functions, which hides such a difference among rough ones that
are not there. So the criterion also admits a group that is a + b times another. With both a and b
free it is priced as a curve of two degrees of freedom. With one of them it adds a single number,
and is priced as a constant.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from semivary._arrays import Array
from semivary.models.grouped.search.criterion import (
    GroupFit,
    Partition,
    difference_covariances,
    fit_cost,
    group_cost,
    wald,
)
from semivary.models.selection.kinds import CONSTANT, VARYING

#: Below this share of its information, a subset cannot be told from the rest of its group.
_ABSENT = 1e-7
#: A new group has one of four forms, which are equally likely: free, a, b, or a and b.
_FORM_COST = 2 * np.log(4)


def better_division(fit: GroupFit) -> tuple[float, Partition] | None:
    """As `best_split`, for the two nearest curves once they are pooled.

    Free curves divide their members partly by rough differences, which are noise.
    """
    partition, varying = fit.partition, np.flatnonzero(fit.partition.kinds == VARYING)
    if len(varying) < 2:
        return None
    first, second = varying[np.array(np.triu_indices(len(varying), 1))]
    gaps = fit.theta[first] - fit.theta[second]
    nearest = wald(gaps, difference_covariances(fit.inverse, first, second)).argmin()
    labels = np.where(partition.labels == second[nearest], first[nearest], partition.labels)
    pooled = GroupFit(fit.moments, Partition.of(labels, partition.kinds))
    split = best_split(pooled, only=int(first[nearest]))
    if split is None or (change := pooled.criterion + split[0] - fit.criterion) >= 0:
        return None
    return change, split[1]


def best_split(fit: GroupFit, only: int | None = None) -> tuple[float, Partition] | None:
    """The split that lowers the criterion most, with the change; None if none lowers it."""
    partition, moments = fit.partition, fit.moments
    best: tuple[float, Partition] | None = None
    shared = np.flatnonzero((partition.kinds == VARYING) & (partition.sizes > 1))
    for k in shared if only is None else [only]:
        size = partition.sizes[k]
        for form in _forms(fit.theta[k]):
            df = form.shape[1]
            kinds = np.array([CONSTANT if df == 1 else VARYING, VARYING, VARYING])
            for leaving, gain in _subsets(fit, int(k), form):
                sizes = np.array([len(leaving), size - len(leaving), size])
                change = fit_cost(moments, fit.rss - gain, fit.df + df) + fit.cost - fit.criterion
                change += group_cost(moments, kinds, sizes) @ [1, 1, -1] + _FORM_COST
                if change < (best[0] if best else 0):
                    labels = partition.labels.copy()
                    labels[leaving] = len(partition.kinds)
                    best = float(change), Partition.of(labels, np.append(partition.kinds, VARYING))
    return best


def _forms(curve: Array) -> list[Array]:
    """How a curve's coefficients may change, as orthonormal columns: by a, by b, and by both."""
    level, shape = np.eye(len(curve))[:, :1], np.append(0, curve[1:])[:, None]
    if not shape.any():
        return []
    both = np.hstack([level, shape / np.linalg.norm(shape)])
    return [level, curve[:, None] / np.linalg.norm(curve), both]


def _subsets(fit: GroupFit, k: int, form: Array) -> Iterator[tuple[Array, float]]:
    """Ever more of group k's members, chosen greedily, and what their own `form` takes off RSS."""
    moments, members = fit.moments, np.flatnonzero(fit.partition.labels == k)
    count, df = len(members), form.shape[1]
    cross = (fit.cross[:, members] @ form).reshape(fit.theta.size, -1)
    own = np.einsum("ca,jckb->jakb", form, moments.gram[members][:, :, members] @ form)
    own = own.reshape(df * count, -1)
    left = own - cross.T @ fit.inverse.reshape(len(cross), -1) @ cross
    left = (left + np.diag(_ABSENT * own.diagonal() + 1e-300)).reshape(count, df, count, df)
    scores = moments.right[members] @ form - (fit.theta.ravel() @ cross).reshape(count, df)
    chosen = np.zeros(count)
    for _ in range(count - 1):
        trials = chosen + np.eye(count)[chosen == 0]
        gains = wald(
            trials @ scores, np.einsum("takb,tk->tab", np.tensordot(trials, left, 1), trials)
        )
        chosen = trials[gains.argmax()]
        yield members[chosen > 0], float(gains.max())
