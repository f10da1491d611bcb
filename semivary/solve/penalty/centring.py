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
from semivary.settings.smoothing import ALIASED_POWER, ALIASED_ROWS, ALIASED_SHARE, MOST_PER_ROW
from semivary.solve.layout import Layout

#: Relative to its information, each coordinate gets this ridge, for gaps in the index.
_RIDGE = 1e-8
#: The regression has a ridge worth this many rows for each basis function.
_FEW = 0.5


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


def local_centrings(layout: Layout, gram: Array, weights: Array) -> list[tuple[LocalCentring, ...]]:
    """The two ways to centre the terms that stand still, or none if no term does."""
    terms = np.unique(layout.columns.term[layout.columns.curves])
    found = [ways for term in terms for ways in term_centrings(layout, term, gram, weights)]
    return list(zip(*found, strict=True))


def term_centrings(
    layout: Layout, term: int, gram: Array, weights: Array
) -> list[list[LocalCentring]]:
    """Both ways for each curve of one term."""
    columns = layout.columns
    curves = np.flatnonzero(columns.term[columns.curves] == term)
    intercept, basis = layout.intercept_of(term), layout.basis_of(columns.curves[curves[0]])
    if intercept is None or basis.is_surface or not basis.is_penalised:
        return []
    chosen = [columns.curves.searchsorted(intercept), *curves]
    base, *owns = (places[places >= 0] for places in layout.places[:, chosen].T)
    if not 0 < len(base) <= MOST_PER_ROW * len(weights):
        return []
    levels = np.flatnonzero(layout.is_level & np.isin(layout.column_of, columns.curves[chosen]))
    fitted, squares = np.linalg.pinv(gram[np.ix_(levels, levels)], hermitian=True), []
    for own in owns:
        used = np.append(base, own)
        square, across = gram[np.ix_(used, used)], gram[np.ix_(levels, used)]
        ridge = _RIDGE * square.diagonal().clip(1e-6 * square.diagonal().max())
        squares.append(square + np.diag(ridge) - across.T @ fitted @ across)
    natural = layout.naturals[columns.index[intercept]][:, 1 : len(base) + 1]
    natural = natural - natural.mean(axis=0)
    one_row = weights.mean() * natural.T @ natural
    regressions = _regressions(np.array(squares), one_row, int(basis.has_line))
    return [
        [LocalCentring(curve, base, own, way) for way in ways]
        for curve, own, ways in zip(curves.tolist(), owns, regressions, strict=False)
    ]


def _regressions(squares: Array, one_row: Array, lines: int) -> list[tuple[Array, Array]]:
    """Both forms of R for each column of a term; none unless it stands still as a whole.

    `squares` holds the Gram matrices of a's shapes and then b's, given the levels, and `one_row`
    is a's if each basis function had one row. A line makes no sharp feature, so P leaves it out.
    """
    size = len(one_row)
    base, across = squares[0, :size, :size], squares[:, :size, size:]
    own, same = squares[:, size:, size:].sum(axis=0), np.eye(*across[0].shape)
    explained = np.sum(across.swapaxes(1, 2) @ np.linalg.solve(base, across), axis=0)
    shares, shapes = scipy.linalg.eigh(explained, own)
    if not (aliased := same @ shapes[:, shares > ALIASED_SHARE]).size:
        return []
    rows = scipy.linalg.eigvalsh(aliased.T @ base @ aliased, aliased.T @ one_row @ aliased)
    if rows[-1] < ALIASED_ROWS:
        return []
    weighted = shapes * shares.clip(0, 1) ** ALIASED_POWER @ shapes.T
    values = np.tensordot(across, same @ weighted) / np.vdot(base, same @ weighted @ same.T)
    picked, steady = weighted @ own * (np.arange(len(own)) >= lines), values[:, None, None] * same
    # Where the rows are few, A is drawn towards m I.
    departures = np.linalg.solve(base + _FEW * one_row, across - base @ steady)
    return list(zip(steady + departures @ picked, steady + departures, strict=True))
