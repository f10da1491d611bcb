"""Partitions of the units for one slot, with every other curve held fixed.

The slot's curve then enters linearly. With unit i's normal equations A_i c = b_i and a penalty
S, a group's best curve lowers the sum of squares by (sum b)' (sum A + S)^-1 (sum b): its *gain*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array, group_sums

#: Agglomeration is quadratic in the units, so it sees this many and the rest are then assigned.
_MOST_SEEDS = 48
_MOST_REASSIGNMENTS = 25


@dataclass(frozen=True, eq=False)
class UnitPartition:
    """Groups numbered from zero, their curves, and the total gain."""

    groups: Array
    curves: Array
    gain: float

    @property
    def count(self) -> int:
        return len(self.curves)


@dataclass(frozen=True, eq=False)
class SlotEquations:
    """The units' normal equations for one slot, and the penalty of one curve."""

    matrices: Array
    rights: Array
    penalty: Array

    def solve(self, matrices: Array, rights: Array) -> tuple[Array, Array]:
        """Return the curves and the gains of a stack of equations."""
        curves = np.linalg.solve(matrices + self.penalty, rights[..., None])[..., 0]
        return curves, np.sum(curves * rights, axis=-1)

    def fit(self, groups: Array, units: Array | slice = slice(None)) -> UnitPartition:
        """Fit one curve to each group of the chosen units."""
        groups = np.unique(groups, return_inverse=True)[1]
        sums = (
            group_sums(v[units], groups, groups.max() + 1) for v in (self.matrices, self.rights)
        )
        curves, gains = self.solve(*sums)
        return UnitPartition(groups, curves, float(gains.sum()))

    def losses(self, curves: Array) -> Array:
        """Each unit's sum of squares under each curve, up to a constant of the unit's."""
        return np.sum((self.matrices @ curves.T) * curves.T, axis=1) - 2 * self.rights @ curves.T

    def reassign(self, curves: Array) -> UnitPartition:
        """Move each unit to its best curve and refit, until no unit moves."""
        partition = self.fit(self.losses(curves).argmin(axis=1))
        for _ in range(_MOST_REASSIGNMENTS):
            groups = self.losses(partition.curves).argmin(axis=1)
            if np.array_equal(groups, partition.groups):
                break
            partition = self.fit(groups)
        return partition

    def _seeds(self, current: UnitPartition) -> Array:
        """The units that their group fits worst, and an even spread of the others."""
        n, half = len(self.rights), _MOST_SEEDS // 2
        if n <= _MOST_SEEDS:
            return np.arange(n)
        losses = self.losses(current.curves)[np.arange(n), current.groups]
        order = np.argsort(-(losses + self.solve(self.matrices, self.rights)[1]), kind="stable")
        return order[np.r_[:half, np.linspace(half, n - 1, half).astype(int)]]

    def agglomerate(self, units: Array, most: int) -> list[Array]:
        """Merge the pair that loses least, again and again; keep the last `most` partitions."""
        matrices, rights, n = self.matrices[units], self.rights[units], len(units)
        gains, costs = self.solve(matrices, rights)[1], np.full((n, n), np.inf)

        def price(i: Array | int, j: Array) -> None:
            together = self.solve(matrices[i] + matrices[j], rights[i] + rights[j])[1]
            costs[i, j] = costs[j, i] = gains[i] + gains[j] - together

        price(*np.triu_indices(n, 1))
        groups, path = np.arange(n), [np.arange(n)]
        for _ in range(n - 1):
            i, j = divmod(int(costs.argmin()), n)
            gains[i] += gains[j] - costs[i, j]
            matrices[i] += matrices[j]
            rights[i] += rights[j]
            groups = np.where(groups == j, i, groups)
            costs[j] = costs[:, j] = np.inf
            price(i, np.flatnonzero(np.isfinite(costs[i])))
            path.append(groups)
        return path[-most:]

    def candidates(self, current: UnitPartition, most: int) -> list[UnitPartition]:
        """Good partitions of at most `most` groups: fresh ones, and repairs of the current one."""
        seeds = self._seeds(current)
        starts = [self.fit(groups, seeds).curves for groups in self.agglomerate(seeds, most)]
        starts.append(current.curves)
        if current.count > 1:
            starts += [np.delete(current.curves, k, axis=0) for k in range(current.count)]
        return [self.reassign(curves) for curves in starts]
