"""Splitting a group whose members' curves have one shape, but differ in size or in level.

A free curve costs all of its basis functions, which hides such a difference among rough ones that
are not there. So the criterion also admits a group that is a + b times another, at two degrees of
freedom.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from semivary._arrays import Array
from semivary.models.grouped.criterion import GroupFit, Partition, fit_cost, group_cost, wald
from semivary.models.selection.kinds import VARYING

#: Below this share of its information, a subset cannot be told from the rest of its group.
_ABSENT = 1e-7
#: A new group could also have been a free curve, so this form has half of its prior probability.
_FORM_COST = 2 * np.log(2)


def best_split(fit: GroupFit) -> tuple[float, Partition] | None:
    """The split that lowers the criterion most, with the change; None if none lowers it."""
    partition, moments = fit.partition, fit.moments
    best: tuple[float, Partition] | None = None
    for k in np.flatnonzero((partition.kinds == VARYING) & (partition.sizes > 1)):
        size = partition.sizes[k]
        for leaving, gain in _subsets(fit, int(k)):
            costs = group_cost(
                moments, VARYING, np.array([len(leaving), size - len(leaving), size])
            )
            change = fit_cost(moments, fit.rss - gain, fit.df + 2) + fit.cost - fit.criterion
            change += costs @ [1, 1, -1] + _FORM_COST
            if change < (best[0] if best else 0):
                labels = partition.labels.copy()
                labels[leaving] = len(partition.kinds)
                best = float(change), Partition.of(labels, np.append(partition.kinds, VARYING))
    return best


def _subsets(fit: GroupFit, k: int) -> Iterator[tuple[Array, float]]:
    """Ever more of group k's members, chosen greedily, and what their own a and b take off RSS."""
    moments, members = fit.moments, np.flatnonzero(fit.partition.labels == k)
    count, shape = len(members), np.append(0, fit.theta[k, 1:])
    if not shape.any():
        return
    both = np.column_stack([np.eye(moments.size)[0], shape / np.linalg.norm(shape)])
    cross = (fit.cross[:, members] @ both).reshape(fit.theta.size, -1)
    own = np.einsum("ca,jckb->jakb", both, moments.gram[members][:, :, members] @ both)
    own = own.reshape(2 * count, -1)
    left = own - cross.T @ fit.inverse.reshape(len(cross), -1) @ cross
    left = (left + np.diag(_ABSENT * own.diagonal() + 1e-300)).reshape(count, 2, count, 2)
    scores = moments.right[members] @ both - (fit.theta.ravel() @ cross).reshape(count, 2)
    chosen = np.zeros(count)
    for _ in range(count - 1):
        trials = chosen + np.eye(count)[chosen == 0]
        gains = wald(
            trials @ scores, np.einsum("takb,tk->tab", np.tensordot(trials, left, 1), trials)
        )
        chosen = trials[gains.argmax()]
        yield members[chosen > 0], float(gains.max())
