"""Estimating equations, weighed by their variance.

The stated model's equations are s - G theta = 0, with G = B'V^-1 B and s = B'V^-1 z. V holds the
user's and the family's weights, and any random effects. If the errors have the covariance Sigma,

    M = B'V^-1 Sigma V^-1 B,      K = G M^-1,      theta = (K G + S)^-1 K s.

This is least squares on the Gram matrix [G, s]' M^-1 [G, s], so REML chooses the penalty S from
it as usual. Without a penalty theta is G^-1 s whatever Sigma is, which decides only how much each
direction is shrunk. It is the sandwich posterior of Mueller (2013), and the generalised method of
moments with B as its own instrument.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivary._arrays import Array, blocks, inverse_root
from semivary.solve.clustering import RandomDesign, members
from semivary.solve.error_covariance import ErrorCovariance
from semivary.solve.matrix.products import Linear, SplineMatrix
from semivary.solve.mixed.conditional import Conditional, Within
from semivary.solve.mixed.gls import Precision

#: An equation with under this share of the largest one's information is rounding error.
_EMPTY = 1e-12
#: No equation's variance is taken to be under this share of the typical one's.
_LEAST_VARIANCE = 1e-8
#: With this many independent blocks of rows for each equation, their sums give M well enough.
MANY_BLOCKS = 50
#: Sigma is applied to this many cells at a time.
_CELLS = 2**23


def whitener(information: Array, variance: Array) -> Array:
    """Return an R for which R M R' = I, with a row for each equation that has any information.

    `information` is positive semi-definite, and singular wherever the `variance` M is.
    """
    size = np.sqrt(information.diagonal().clip(_EMPTY * information.diagonal().max(initial=0)))
    size[size == 0] = 1
    with suppress(np.linalg.LinAlgError):  # these traces bound the ratios below
        unit, root = inverse_root(information / np.outer(size, size)) / size, inverse_root(variance)
        spread = np.sum(unit @ variance * unit) * np.sum(root @ information * root) / len(size)
        if len(size) * np.sum((unit * size) ** 2) < 1 / _EMPTY and spread < 1 / _LEAST_VARIANCE:
            return root
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    kept = values > _EMPTY * values.max(initial=0)
    unit = vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]
    ratios, turn = np.linalg.eigh(unit.T @ variance @ unit)
    least = _LEAST_VARIANCE * np.abs(ratios).mean() if len(ratios) else 0
    return (unit @ turn / np.sqrt(ratios.clip(least))).T


def _apart(information: Array, variance: Array, exact: Array) -> Array:
    """M, with the `exact` equations made independent of what the others say beyond them."""
    block = np.ix_(exact, exact)
    shared = np.linalg.lstsq(information[block], information[exact], rcond=_EMPTY)[0]
    ties = shared.T @ (variance[exact] - variance[block] @ shared)
    return variance - ties - ties.T


def weighed(gram: Array, variance: Array, exact: Array) -> tuple[Array, Array]:
    """Turn [B, z]'V^-1 [B, z] into [G, s]' M^-1 [G, s]; and return K too.

    The equations of the unpenalised parameters `exact` hold under any penalty. Given the others,
    those parameters are then the plain fit's, and the residuals average zero.
    """
    variance = _apart(gram[:-1, :-1], variance, exact)
    root = whitener(gram[:-1, :-1], variance)
    rows = root @ gram[:-1]
    return rows.T @ rows, rows[:, :-1].T @ root


@dataclass(frozen=True, eq=False)
class Equations:
    """The equations of any columns, for rows of these working `weights`."""

    errors: ErrorCovariance
    weights: Array

    @cached_property
    def conditional(self) -> Conditional:
        """C of the stated random effects."""
        z = RandomDesign.of([own.term for own in self.errors.stated])
        return Within(z, self.weights).given([own.root for own in self.errors.stated])

    @cached_property
    def _root(self) -> Array:
        return np.sqrt(self.weights)[:, None]

    def weigh(self, columns: Array) -> Array:
        """V^-1 times the columns."""
        if self.errors.absorbed:
            columns = self.errors.absorbed.at(self.weights)(columns)
        if self.errors.stated:
            z = self.conditional.within.z.matrix
            columns = columns - z @ (self.conditional @ (z.T @ (self.weights[:, None] * columns)))
        return self.weights[:, None] * columns

    def covary(self, weighed: Array) -> Array:
        """Sigma, on the scale of the response, times columns that come from `weigh`."""
        return self.errors.apply(weighed / self._root, self.weights) / self._root

    def cell_sums(self, matrix: SplineMatrix) -> Array:
        """The loadings of B'V^-1 z on the Pearson errors, summed over the cells of their field."""
        errors = self.errors
        assert errors.field is not None
        relative = 1.0 if errors.relative_variance is None else errors.relative_variance
        z = errors.field.cells.matrix.multiply(np.sqrt(self.weights * relative)[:, None]).tocsr()
        sums = matrix.crossed(z)
        if errors.stated:
            effects = self.conditional.within.z
            totals = matrix.crossed(effects.weighted(self.weights))
            sums -= (z.T @ effects.matrix) @ (self.conditional @ totals)
        return sums

    def variance(self, linear: Linear, residuals: Array) -> Array:
        """M for a spline fit. Its working `residuals` serve where the rows have many blocks."""
        errors, matrix, size = self.errors, linear.matrix, linear.matrix.layout.size
        if errors.field is not None:
            sums = self.cell_sums(matrix)
            rest = Equations(errors.without_field(), self.weights).variance(linear, residuals)
            return rest + sums.T @ errors.field.covariance @ sums
        if errors.is_diagonal:
            relative_variance = errors.level * (
                1.0 if errors.relative_variance is None else errors.relative_variance
            )
            return matrix.gram(self.weights * relative_variance, residuals)[:-1, :-1]
        if errors.blocks is not None and errors.blocks.max() >= MANY_BLOCKS * size:
            scores = members(errors.blocks).weighted(self.weights * residuals)
            return matrix.moving_gram(scores.T.tocsr(), 1) / errors.scale
        variance = np.empty((size, size))
        for part in blocks(size, _CELLS // len(matrix)):
            own = self.weigh(matrix.dot(np.eye(size)[:, part]))
            if own.shape[1] == size:
                return own.T @ self.covary(own)
            variance[:, part] = matrix.transpose_dot(self.weigh(self.covary(own)))
        return variance


class EquationPrecision(Precision):
    """Takes the place of V^-1 in a search, which then sees only the equations of `instruments`.

    It is A M^-1 A', where A is V^-1 times the instruments. The rest of a residual sum of squares
    does not depend on the model, and is given its expected value.
    """

    def __init__(self, equations: Equations, instruments: Array) -> None:
        super().__init__(equations.weights, None, None, None)
        own = equations.weigh(instruments)
        parts = blocks(own.shape[1], _CELLS // len(own))
        variance = np.hstack([own.T @ equations.covary(own[:, part]) for part in parts])
        self.loadings = own @ whitener(own.T @ instruments, variance).T
        swept = equations.errors.absorbed.dof if equations.errors.absorbed else 0
        self.rest = max(len(own) - swept - self.loadings.shape[1], 0) * equations.errors.scale

    def __call__(self, values: Array) -> Array:
        return self.loadings @ (self.loadings.T @ values)
