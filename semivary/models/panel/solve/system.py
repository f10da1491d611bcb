"""The normal equations of a grouping, assembled from those of its units.

Units that share no curve are coupled only by the trend and the constants. The matrix is then
block diagonal with a border, and is factored block by block, so that giving every unit its own
curves costs time in proportion to the units.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivary._arrays import Array, check_memory, inverse_root
from semivary.models.panel.solve.data import Splines, canonical, joined
from semivary.models.panel.solve.slots import A_SLOTS, G_SLOTS


@dataclass(frozen=True, eq=False)
class Block:
    """Units that are tied by shared curves, and where their coefficients stand.

    `own` is the block's range among all coefficients. `columns` places each unit's
    coefficients among the common ones followed by the block's own.
    """

    units: Array
    own: slice
    columns: Array

    @cached_property
    def cells(self) -> Array:
        """Where each entry of the units' matrices stands in the block's, flattened."""
        size = self.columns.max() + 1
        return self.columns[:, :, None] * size + self.columns[:, None, :]


class PanelLayout:
    """The distinct coefficients of a grouping.

    Attributes
    ----------
    columns : ndarray
        For each unit, the positions of its coefficients among the distinct ones.
    members, unit_of, slot_of : ndarray
        For each curve, how many places hold it, and the first of them.
    linked : ndarray
        For each curve, its set of curves that multiply one another. One factor can pass from
        the a curves of a set to its g curves without changing the fit.
    """

    def __init__(self, splines: Splines, labels: Array) -> None:
        self.splines = splines
        self.labels = labels = canonical(labels)
        _, first, self.members = np.unique(labels.T, return_index=True, return_counts=True)
        self.slot_of, self.unit_of = np.divmod(first, len(labels))
        count, self.n_common = len(first), splines.common.stop
        self.linked = joined(labels[:, A_SLOTS], labels[:, G_SLOTS], count)
        block_of = joined(labels[:, :-1], labels[:, 1:], count)
        self.sizes = np.array([basis.size for basis in splines.bases])[self.slot_of]
        order = np.argsort(block_of, kind="stable")
        self.starts = np.empty(count, dtype=int)
        self.starts[order] = self.n_common + np.cumsum(self.sizes[order]) - self.sizes[order]
        self.size = self.n_common + int(self.sizes.sum())
        self.columns = np.tile(np.arange(splines.width), (len(labels), 1))
        for s, slot in enumerate(splines.slots):
            self.columns[:, slot] += self.starts[labels[:, s], None] - slot.start
        self.blocks = [self._block(block_of[labels[:, 0]] == b) for b in range(block_of.max() + 1)]

    def _block(self, flags: Array) -> Block:
        columns = self.columns[flags]
        own = columns[:, self.n_common :]
        span = slice(int(own.min()), int(own.max()) + 1)
        width = span.stop - span.start
        check_memory(4 * width**2, f"Fitting {width:,} coefficients jointly", "Use fewer groups.")
        own -= span.start - self.n_common
        return Block(np.flatnonzero(flags), span, columns)

    def span(self, curve: int) -> slice:
        """Where a curve stands among the distinct coefficients."""
        return slice(self.starts[curve], self.starts[curve] + self.sizes[curve])

    def total(self, local: Array) -> Array:
        """Add up the units' entries for each distinct coefficient."""
        return np.bincount(self.columns.ravel(), local.ravel(), self.size)

    def average(self, local: Array) -> Array:
        """The distinct coefficients: each the mean over the places that hold it."""
        return self.total(local) / self.total(np.ones_like(local))

    def curve_means(self, values: Array) -> Array:
        """Average one value per unit and slot over each curve's members."""
        return np.bincount(self.labels.ravel(), values.ravel()) / self.members


class System:
    """H, the sum of the units' `hessians`, in factored form."""

    def __init__(self, layout: PanelLayout, hessians: Array) -> None:
        self.layout, k = layout, layout.n_common
        self._parts = []
        border = np.zeros((k, k))
        for block in layout.blocks:
            size = k + block.own.stop - block.own.start
            matrix = np.bincount(block.cells.ravel(), hessians[block.units].ravel(), size**2)
            matrix = matrix.reshape(size, size)
            root = inverse_root(matrix[k:, k:])
            cross = root @ matrix[k:, :k]
            border += matrix[:k, :k] - cross.T @ cross
            self._parts.append((block, root, cross))
        self._border = inverse_root(border)

    def whiten(self, contrasts: Array) -> Array:
        """Return Z with Z Z' = L H^-1 L', for `contrasts` L in the distinct coefficients."""
        k, whitened = self.layout.n_common, np.zeros(contrasts.shape)
        common = contrasts[..., :k].copy()
        for block, root, cross in self._parts:
            if contrasts[..., block.own].any():
                whitened[..., block.own] = contrasts[..., block.own] @ root.T
                common -= whitened[..., block.own] @ cross
        whitened[..., :k] = common @ self._border.T
        return whitened

    def solve(self, right: Array) -> Array:
        """Return H^-1 times `right`, or times each of its rows."""
        k, solution = self.layout.n_common, self.whiten(right)
        solution[..., :k] = common = solution[..., :k] @ self._border
        for block, root, cross in self._parts:
            solution[..., block.own] = (solution[..., block.own] - common @ cross.T) @ root
        return solution

    def unit_inverses(self) -> Array:
        """For each unit, the part of H^-1 that belongs to its coefficients."""
        k, (n, width) = self.layout.n_common, self.layout.columns.shape
        inverses = np.empty((n, width, width))
        for block, root, cross in self._parts:
            through = np.vstack([np.eye(k), -root.T @ cross]) @ self._border.T
            inverse = through @ through.T
            inverse[k:, k:] += root.T @ root
            inverses[block.units] = inverse.take(block.cells)
        return inverses
