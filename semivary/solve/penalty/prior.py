"""What the shrinkage spline expects of its curves, before it sees the response.

A curve is its level, which is free, plus three independent random parts: a line; a smooth part,
whose second derivative is white noise; and detail, which is as likely at any frequency up to a
few cycles. In the coordinates of `Smooth.modes` all three are diagonal. So the coordinates of
order k, across the columns, have the covariance

    C_k = sum over parts of  size * shape[k] * d d',

where the direction d says which columns a part moves. Most parts move one column. Each level of
a factor has the last two again. A covariate's parts may also move the varying intercept, by its
pivot offset: the distance from the covariate's mean to the value that its effect pivots about. A
periodic curve has no line.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.settings.smoothing import DETAIL_FALL, FALL, LEVEL_FALL, RISE
from semivary.solve.layout import Layout
from semivary.solve.penalty.levels import level_directions
from semivary.solve.problem import Problem

#: In the units of a size, a variance that is flat for practical purposes.
_VAGUE = 1e16


@dataclass(frozen=True, eq=False)
class Prior:
    """The parts of all curves. A position holds each part's log size, then each asinh(offset).

    Attributes
    ----------
    places : ndarray, (orders, curves)
        As `Layout.places`.
    directions : ndarray, (curves, directions)
        The curves' own axes, then the factors' levels.
    shapes : ndarray, (parts, orders, directions)
        The variances that each part adds at a size of one.
    falls : ndarray, (parts,)
        How fast the prior of each log size falls.
    pivoting, bases : ndarray of int
        The curves that have a pivot offset, and the intercept that each moves.
    vague : ndarray, (directions,)
        A variance at every order that is not learnt. It leaves a curve unpenalised.
    """

    places: Array
    directions: Array
    shapes: Array
    falls: Array
    pivoting: Array
    bases: Array
    vague: Array

    @classmethod
    def of(cls, problem: Problem, layout: Layout, total_weight: float) -> Prior:
        """`total_weight` is the sum of the rows' working weights."""
        columns, curves, places = layout.columns, layout.columns.curves, layout.places
        spectra = [basis.spectra(len(places)) / total_weight for basis in layout.bases]
        directions, parts, pivots = list(np.eye(len(curves))), [], []
        vague = np.zeros(len(curves))
        for term in np.unique(columns.term[curves]):
            own = np.flatnonzero(columns.term[curves] == term)
            if not layout.basis_of(curves[own[0]]).is_penalised:
                vague[own] = _VAGUE / total_weight
                continue
            rows = spectra[columns.index[curves[own[0]]]]
            each = zip(rows, cycle((FALL, FALL, DETAIL_FALL)))
            parts += [(spectrum, own, fall) for spectrum, fall in each if spectrum.any()]
            smooth, detail = rows[1::3].sum(axis=0), rows[2::3].sum(axis=0)
            base = layout.intercept_of(term)
            if base is not None and len(own) == 1:
                pivots.append((own[0], curves.searchsorted(base)))
                continue
            for direction in level_directions(problem, layout.mix, term):
                level = np.array([len(directions)])
                parts += [(smooth, level, LEVEL_FALL), (detail, level, DETAIL_FALL)]
                directions.append(direction[curves])
        shapes = np.zeros((len(parts), len(places), len(directions)))
        for table, (spectrum, moved, _) in zip(shapes, parts, strict=True):
            table[:, moved] = spectrum[:, None]
        falls = np.array([fall for _, _, fall in parts])
        pivoting, bases = np.array(pivots, int).reshape(-1, 2).T
        vague = np.pad(vague, (0, len(directions) - len(vague)))
        return cls(places, np.array(directions).T, shapes, falls, pivoting, bases, vague)

    def behind_effects(self, gram: Array, reduced: Array) -> Prior:
        """Rescale each part by the information that random effects take from it.

        A size of one is then still about the least that the data can detect. `gram` is B'WB, and
        `reduced` is B'V^-1 B.
        """
        levels, seen = np.setdiff1d(np.arange(len(gram)), self.places), []
        for square in (gram, reduced):
            fitted = np.linalg.solve(square[np.ix_(levels, levels)], square[levels])
            own = square.diagonal() - np.sum(square[levels] * fitted, axis=0)
            seen.append(np.tensordot(self.shapes, own[self.places] @ self.directions**2))
        return replace(self, shapes=self.shapes * (seen[0] / seen[1]).clip(1)[:, None, None])

    def with_pivots(self, kept: Array | slice) -> Prior:
        return replace(self, pivoting=self.pivoting[kept], bases=self.bases[kept])

    @property
    def n_parts(self) -> int:
        return len(self.shapes)

    @property
    def is_diagonal(self) -> bool:
        """Whether no factor's level and no pivot offset ties one curve to another."""
        return self.directions.shape[1] == len(self.directions) and not len(self.pivoting)

    def variances(self, position: Array) -> Array:
        """What each part adds along each direction, as `shapes`."""
        return np.exp(position[: self.n_parts, None, None]) * self.shapes

    def total(self, position: Array) -> Array:
        """The variance of each order along each direction."""
        return self.variances(position).sum(axis=0) + self.vague

    def pivoted(self, position: Array) -> Array:
        """`directions`, with the pivot offsets."""
        directions = self.directions.copy()
        directions[self.bases, self.pivoting] = np.sinh(position[self.n_parts :])
        return directions

    def cost(self, position: Array) -> tuple[float, Array, Array]:
        """-2 log of the prior density of a position; its gradient, and its Hessian's diagonal.

        A pivot offset has Cauchy's distribution, in standard deviations of its covariate.
        """
        size, pivot_offset, bend = (
            position[: self.n_parts],
            position[self.n_parts :],
            RISE + self.falls,
        )
        share = special.expit(size)
        value = (
            bend @ np.logaddexp(0, size)
            - RISE * size.sum()
            + 2 * np.log(np.cosh(pivot_offset)).sum()
        )
        gradient = np.append(bend * share - RISE, 2 * np.tanh(pivot_offset))
        return (
            float(value),
            gradient,
            np.append(bend * share * (1 - share), 2 / np.cosh(pivot_offset) ** 2),
        )
