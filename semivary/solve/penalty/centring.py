"""Covariates that stand still along a stretch of the index, as a policy does before it starts.

There the covariate's curve b and the intercept's curve a move the same rows alike. Under
independent priors b could win a sharp feature of a, and show an effect where nobody was treated.
So the prior is put on b and on a + R b, the curve of those rows, which then say nothing of b:

    R = m I + (A - m I) P,

where m is the value at which the covariate stands, A regresses the shapes of b on those of a, and P
picks out the shapes of b that this regression all but reproduces. The second part is nil unless
the covariate stands at several values, or only nearly still. R = A, which centres it on its mean at
each value of the index (Robinson 1988), does as much. REML chooses between the two.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from semivary._arrays import Array
from semivary.settings.smoothing import ALIASED_POWER, ALIASED_SHARE, MOST_PER_ROW
from semivary.solve.layout import Layout

#: Relative to its information, each coordinate gets this ridge, for gaps in the index.
_RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class LocalCentring:
    """The prior is of ``theta[base] + regression @ theta[own]``, in place of ``theta[base]``."""

    curve: int
    base: Array
    own: Array
    regression: Array

    def gram(self, gram: Array) -> Array:
        """A Gram matrix, in the coordinates that have the prior."""
        return self._congruent(gram, -self.regression)

    def penalty(self, penalty: Array) -> Array:
        """A penalty on those coordinates, as one on the parameters."""
        return self._congruent(penalty, self.regression)

    def _congruent(self, square: Array, block: Array) -> Array:
        square = square.copy()
        square[:, self.own] += square[:, self.base] @ block
        square[self.own] += block.T @ square[self.base]
        return square


def local_centrings(layout: Layout, gram: Array, nobs: int) -> list[tuple[LocalCentring, ...]]:
    """The two ways to centre the terms that stand still, or none if no term does."""
    terms = np.unique(layout.columns.term[layout.columns.curves])
    found = [ways for term in terms for ways in term_centrings(layout, term, gram, nobs)]
    return list(zip(*found, strict=True))


def term_centrings(layout: Layout, term: int, gram: Array, nobs: int) -> list[list[LocalCentring]]:
    """Both ways for each curve of one term."""
    columns = layout.columns
    curves = np.flatnonzero(columns.term[columns.curves] == term)
    intercept, basis = layout.intercept_of(term), layout.basis_of(columns.curves[curves[0]])
    if intercept is None or basis.is_surface or not basis.is_penalised:
        return []
    chosen = [columns.curves.searchsorted(intercept), *curves]
    base, *owns = (places[places >= 0] for places in layout.places[:, chosen].T)
    if not 0 < len(base) <= MOST_PER_ROW * nobs:
        return []
    levels = np.flatnonzero(layout.is_level & np.isin(layout.column_of, columns.curves[chosen]))
    fitted, squares = np.linalg.pinv(gram[np.ix_(levels, levels)], hermitian=True), []
    for own in owns:
        used = np.append(base, own)
        square, across = gram[np.ix_(used, used)], gram[np.ix_(levels, used)]
        ridge = _RIDGE * square.diagonal().clip(1e-6 * square.diagonal().max())
        squares.append(square + np.diag(ridge) - across.T @ fitted @ across)
    regressions = _regressions(np.array(squares), len(base), int(basis.has_line))
    return [
        [LocalCentring(curve, base, own, way) for way in ways]
        for curve, own, ways in zip(curves, owns, regressions, strict=False)
    ]


def _regressions(squares: Array, size: int, lines: int) -> list[tuple[Array, Array]]:
    """Both forms of R for each column of a term; none unless it stands still as a whole.

    `squares` holds the Gram matrices of a's `size` shapes and then b's, given the levels. A line
    makes no sharp feature, so P leaves it out.
    """
    base, across, own = (
        squares[0, :size, :size],
        squares[:, :size, size:],
        squares[:, size:, size:].sum(axis=0),
    )
    plain = np.linalg.solve(base, across)
    shares, shapes = scipy.linalg.eigh(np.sum(across.swapaxes(1, 2) @ plain, axis=0), own)
    if shares[-1] < ALIASED_SHARE:
        return []
    weighted, same = shapes * shares.clip(0, 1) ** ALIASED_POWER @ shapes.T, np.eye(*plain[0].shape)
    values = np.tensordot(across, same @ weighted) / np.vdot(base, same @ weighted @ same.T)
    picked = weighted @ own * (np.arange(len(own)) >= lines)
    return [(m * same + (a - m * same) @ picked, a) for m, a in zip(values, plain, strict=True)]
