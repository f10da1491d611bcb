"""Where the spline design meets the random effects: cross products, leverages, Laplace's term."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from semivary._arrays import Array, blocks
from semivary.solve.matrix.products import Linear, SplineMatrix
from semivary.solve.mixed.conditional import Conditional, Within
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.mixed.reml import MixedSolution

#: The effects' part of the rows' variances is found this many cells at a time.
_CELLS = 2**20


def cluster_blocks(linear: Linear) -> tuple[Array, Within]:
    """Return Z'W[B, z] and Z'WZ."""
    assert linear.z is not None
    weighted = linear.z.weighted(linear.weights)
    crossed = np.column_stack([linear.matrix.crossed(weighted), weighted.T @ linear.response])
    return crossed, Within(linear.z, linear.weights)


@dataclass(frozen=True, eq=False)
class Coupling:
    """Z'WB and C. The predicted effects move against the parameters theta by `shrunk`."""

    crossed: Array
    conditional: Conditional

    @classmethod
    def of(cls, linear: Linear, random: RandomEffects, scale: float) -> Coupling:
        crossed, within = cluster_blocks(linear)
        return cls(crossed[:, :-1], within.of_fit(random, scale))

    @cached_property
    def shrunk(self) -> Array:
        return self.conditional @ self.crossed

    @cached_property
    def left(self) -> Array:
        """Z'V^-1 B."""
        return self.crossed - self.conditional.within @ self.shrunk

    def variance(self, matrix: SplineMatrix, z: Any, covariance: Array, scale: float = 1) -> Array:
        """The variance of B theta + Z b for each row, if theta has this `covariance`."""
        half = self.shrunk @ covariance
        variance = matrix.quadratic(covariance) - 2 * matrix.paired_products(z, half)
        for rows in blocks(len(matrix), _CELLS // max(len(covariance), 1)):
            variance[rows] += np.einsum("ip,ip->i", z[rows] @ half, z[rows] @ self.shrunk)
        return variance + scale * self.conditional.variance(z)


def laplace_correction(linear: Linear, last: MixedSolution, crossed: Array, slopes: Array) -> Array:
    """Return the `correction` of `solve_mixed` that turns quasi-likelihood into Laplace's method.

    REML on the working model treats the weights as fixed, and so underestimates variances.
    In truth log|H| moves with them by g' d(eta), where g is each row's variance of eta times
    `slopes`, the derivative of its weight. The tilt has that term's gradient at the last fit.
    """
    assert linear.z is not None
    fixed, z, coupling = last.fixed, linear.z.matrix, Coupling(crossed[:, :-1], last.conditional)
    g = slopes * coupling.variance(linear.matrix, z, fixed.inverse)
    totals = z.T @ g
    pull = fixed.inverse @ (linear.matrix.transpose_dot(g) - totals @ coupling.shrunk)
    return np.column_stack(
        [totals - coupling.crossed @ pull, crossed @ np.append(-fixed.params, 1)]
    )
