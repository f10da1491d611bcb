"""What the shrinkage spline expects of its curves, before it sees the response.

A curve is its level, which is free, plus three independent random parts: a line; a smooth part,
whose second derivative is white noise; and detail, which is as likely at any frequency up to a
few cycles. In the coordinates of `SplineBasis.modes` all three are diagonal. So the coordinates of
order k, across the columns, have the covariance

    C_k = sum over parts of  size * shape[k] * d d',

where the direction d says which columns a part moves. Most parts move one column. Each level of
a factor has the last two again. A covariate's parts may also move the varying intercept, by its
lean: the distance from the covariate's mean to the value that its effect pivots about. A periodic
curve has no line.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.smoothing.basis import SplineBasis
from semivary.smoothing.layout import Layout
from semivary.smoothing.levels import level_directions
from semivary.smoothing.problem import Problem

#: Detail has a Gaussian spectrum of this width, in half cycles over the range of the index.
_DETAIL_WIDTH = 7.0
#: A size is a part's mean square over the variance of the mean of all rows, so one is about the
#: least that the data can detect. Below that, the prior of its log rises at this rate, which keeps
#: the optimum finite...
_RISE = 0.5
#: ...and above it falls at these rates, in units of -2 log: gently for a line or a smooth part,
#: faster for one level's departure, and fastest for detail, which swings wildly where rows are few.
_FALL, _LEVEL_FALL, _DETAIL_FALL = 0.3, 2.0, 3.0


@dataclass(frozen=True, eq=False)
class Prior:
    """The parts of all curves. A position holds each part's log size, then each asinh(lean).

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
    leaning, bases : ndarray of int
        The curves that lean, and the intercept that each leans on.
    """

    places: Array
    directions: Array
    shapes: Array
    falls: Array
    leaning: Array
    bases: Array

    @classmethod
    def of(cls, problem: Problem, layout: Layout, total_weight: float) -> Prior:
        """`total_weight` is the sum of the rows' working weights."""
        columns, curves, places = layout.columns, layout.columns.curves, layout.places
        spectra = [_spectra(basis, len(places)) / total_weight for basis in layout.bases]
        directions, parts, leans = list(np.eye(len(curves))), [], []
        for term in np.unique(columns.term[curves]):
            own = np.flatnonzero(columns.term[curves] == term)
            line, smooth, detail = spectra[columns.index[curves[own[0]]]]
            parts += [(line, own, _FALL)] if line.any() else []
            parts += [(smooth, own, _FALL), (detail, own, _DETAIL_FALL)]
            base = layout.intercept_of(term)
            if base is not None and len(own) == 1:
                leans.append((own[0], curves.searchsorted(base)))
                continue
            for direction in level_directions(problem, layout.mix, term):
                level = np.array([len(directions)])
                parts += [(smooth, level, _LEVEL_FALL), (detail, level, _DETAIL_FALL)]
                directions.append(direction[curves])
        shapes = np.zeros((len(parts), len(places), len(directions)))
        for table, (spectrum, moved, _) in zip(shapes, parts, strict=True):
            table[:, moved] = spectrum[:, None]
        falls = np.array([fall for _, _, fall in parts])
        leaning, bases = np.array(leans, int).reshape(-1, 2).T
        return cls(places, np.array(directions).T, shapes, falls, leaning, bases)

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

    @property
    def n_parts(self) -> int:
        return len(self.shapes)

    def variances(self, position: Array) -> Array:
        """What each part adds along each direction, as `shapes`."""
        return np.exp(position[: self.n_parts, None, None]) * self.shapes

    def leant(self, position: Array) -> Array:
        """`directions`, with the leans."""
        directions = self.directions.copy()
        directions[self.bases, self.leaning] = np.sinh(position[self.n_parts :])
        return directions

    def cost(self, position: Array) -> tuple[float, Array, Array]:
        """-2 log of the prior density of a position; its gradient, and its Hessian's diagonal.

        A lean has Cauchy's distribution, in standard deviations of its covariate.
        """
        size, lean, bend = position[: self.n_parts], position[self.n_parts :], _RISE + self.falls
        share = special.expit(size)
        value = bend @ np.logaddexp(0, size) - _RISE * size.sum() + 2 * np.log(np.cosh(lean)).sum()
        gradient = np.append(bend * share - _RISE, 2 * np.tanh(lean))
        return float(value), gradient, np.append(bend * share * (1 - share), 2 / np.cosh(lean) ** 2)


def _spectra(basis: SplineBasis, orders: int) -> Array:
    """The variance of each order in a line, a smooth part and detail, each of mean square one."""
    functions, frequency = basis.modes
    spectra, first, end = np.zeros((3, orders)), int(basis.period > 0), 1 + len(frequency)
    spectra[0, 0] = spectra[1, 1:end] = 1
    # A wiggle's curvature is one, so its mean square goes as frequency^-4.
    spectra[2, 1:end] = frequency**4 * np.exp(-((frequency / _DETAIL_WIDTH) ** 2))
    spectra[:first] = 0
    spectra[first:] /= (spectra[first:, first:end] @ functions[:, 1:].var(axis=0))[:, None]
    return spectra
