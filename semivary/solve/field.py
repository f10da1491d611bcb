"""The part of the errors' covariance that nearby rows share.

The rows are gathered into cells. With Z their indicators times each row's load, it is

    Z Q (sum_k v_k C_k) Q' Z'  +  v_0 Z Z',

where C_k holds the cells' correlations at range k, and Q takes out the shapes that a surface in
the mean already holds. So memory is linear in the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

from semivary._arrays import Array


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's cell and load; each cell's centre, and its rows' mean square distance from it."""

    codes: Array
    loads: Array
    centres: Array
    radii: Array

    @cached_property
    def matrix(self) -> Any:
        """Z."""
        shape, rows = (len(self.codes), len(self.centres)), np.arange(len(self.codes) + 1)
        return scipy.sparse.csr_array((self.loads, self.codes, rows), shape)

    @cached_property
    def sizes(self) -> Array:
        """The length of each column of Z."""
        return np.sqrt(np.bincount(self.codes, self.loads**2, len(self.centres)))

    @cached_property
    def distances(self) -> Array:
        """The root mean square distance from one cell's rows to another's, or to its own."""
        squares = cdist(self.centres, self.centres, "sqeuclidean")
        return np.sqrt(squares + self.radii + self.radii[:, None])

    def correlations(self, reach: float) -> Array:
        """Matern's, of smoothness 3/2. It is about a half at the distance `reach`."""
        if not reach:
            return np.eye(len(self.centres))
        scaled = self.distances * (np.sqrt(3) / reach)
        return (1 + scaled) * np.exp(-scaled)


@dataclass(frozen=True, eq=False)
class Field:
    """`variances` holds v for each of the `ranges`, of which 0 is a cell's own.

    Attributes
    ----------
    white : float
        The share of a row's variance that it shares with no other.
    span : ndarray
        The shapes that Q takes out, times the cells' sizes, as orthonormal columns.
    uncertainty : ndarray
        The covariance of the estimated `variances`.
    more : ndarray or None
        R, for a further part Z R R' Z'.
    """

    cells: Cells
    ranges: Array
    variances: Array
    white: float
    span: Array
    uncertainty: Array
    more: Array | None = None

    def times(self, factor: float) -> Field:
        more = None if self.more is None else self.more * np.sqrt(factor)
        uncertainty = self.uncertainty * factor**2
        return replace(self, variances=self.variances * factor, uncertainty=uncertainty, more=more)

    def _less_span(self, sums: Array) -> Array:
        """Q' times sums over the cells."""
        sizes = self.cells.sizes[:, None]
        return sums - sizes * (self.span @ (self.span.T @ (sums / sizes)))

    @cached_property
    def covariance(self) -> Array:
        """That of the cells."""
        total, own = np.zeros_like(self.cells.distances), self.ranges == 0
        for variance, reach in zip(self.variances[~own], self.ranges[~own], strict=True):
            total += variance * self.cells.correlations(reach) if variance else 0
        if self.span.size:
            squares = self.cells.sizes[:, None] ** 2
            for _ in range(2):  # Q is N^-1 Q' N, for N = Z'Z
                total = (self._less_span(squares * total) / squares).T
        total += self.variances[own].sum() * np.eye(len(total))
        return total if self.more is None else total + self.more @ self.more.T

    def apply(self, loadings: Array) -> Array:
        return self.cells.matrix @ (self.covariance @ (self.cells.matrix.T @ loadings))

    def parts(self, sums: Array) -> Array:
        """What a variance of one at each range adds to the covariance of L'e; `sums` is Z'L."""
        left = self._less_span(sums)
        return np.array(
            [
                left.T @ self.cells.correlations(reach) @ left if reach else sums.T @ sums
                for reach in self.ranges
            ]
        )
