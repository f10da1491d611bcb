"""Where each curve and constant stands in the vector of spline parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array, blocks, check_memory
from semivary.smoothing.basis import DEFAULT_SIZE, CyclicBasis, SplineBasis
from semivary.smoothing.problem import Columns, Problem

#: By default the basis shrinks until the parameters number at most this share of the rows...
_MOST_PER_ROW = 0.75
#: ...but not below this size, since the penalty can still do the rest.
_SMALLEST_DEFAULT = 6
#: Knots are crowded when the longest interval is this many times the shortest.
_CROWDED = 300
#: A wiggle is taken to have at least this share of the information that is usual for its size.
_LEAST_INFORMATION = 0.05


@dataclass(frozen=True)
class Style:
    """The kind of spline: whether it `shrinks` curves to constants, and is `flat` past the data."""

    shrinks: bool = False
    flat: bool = False


#: One penalty, on curvature, and straight lines beyond the data.
CURVATURE = Style()


@dataclass(frozen=True, eq=False)
class Layout:
    """The parameters of a spline fit.

    Each standardised column has one coordinate if constant, and otherwise one per function
    of `naturals`: a level, a slope and penalised wiggles. A centred curve has no level, and a
    periodic one has no slope.

    Attributes
    ----------
    naturals : tuple of ndarray
        Each index's `SplineBasis.natural`. Where the index has a centred curve, all but the
        first function average zero over the rows.
    mix : ndarray
        The standardisation of the columns.
    shrinks : bool
        Whether slopes are penalised too. `naturals` are then `SplineBasis.modes`.
    turn : ndarray or None
        Takes the parameters to those coordinates, if the penalty is not diagonal in them. It has
        a unit diagonal, and leaves the levels alone.
    """

    columns: Columns
    bases: tuple[SplineBasis, ...]
    naturals: tuple[Array, ...]
    mix: Array
    shrinks: bool = False
    turn: Array | None = None

    @classmethod
    def of(
        cls, problem: Problem, mix: Array, n_basis: int | None = None, style: Style = CURVATURE
    ) -> Layout:
        columns = problem.columns
        if n_basis is None:
            room = (_MOST_PER_ROW * len(problem) - len(columns.constants)) / max(
                len(columns.curves), 1
            )
            n_basis = int(np.clip(room, _SMALLEST_DEFAULT, DEFAULT_SIZE))
        place = SplineBasis.following if style.shrinks else SplineBasis.spanning
        placed = (
            CyclicBasis.around(u, n_basis, period)
            if (period := problem.period(i))
            else place(u, n_basis)
            for i, u in enumerate(problem.indexes)
        )
        bases = tuple(replace(basis, flat=style.flat) for basis in placed)
        size = len(columns.constants) + sum(bases[i].size for i in columns.index[columns.curves])
        check_memory(
            12 * size**2,
            f"A fit with {size:,} spline parameters",
            "Use fewer curves or a smaller n_basis, or let sparse_vcm choose among them.",
        )
        naturals = [
            basis.modes[0].copy() if style.shrinks else _conditioned(basis, values)
            for basis, values in zip(bases, problem.indexes, strict=True)
        ]
        for i in np.unique(columns.index[columns.centred]):
            weights, values = problem.weights, problem.indexes[i]
            total = np.sum(
                [weights[r] @ bases[i](values[r]) for r in blocks(len(values), 2**15)], 0
            )
            naturals[i][:, 1:] -= total / weights.sum() @ naturals[i][:, 1:]
        return cls(columns, bases, tuple(naturals), mix, style.shrinks)

    @cached_property
    def starts(self) -> Array:
        """Where each column's coordinates begin, counting a level for centred curves too."""
        sizes = [self.bases[i].size if i >= 0 else 1 for i in self.columns.index]
        return np.cumsum([0, *sizes])

    @cached_property
    def free(self) -> Array:
        """The coordinates that are parameters."""
        return np.delete(np.arange(self.starts[-1]), self.starts[:-1][self.columns.centred])

    @property
    def size(self) -> int:
        return len(self.free)

    @cached_property
    def column_of(self) -> Array:
        """The column that each parameter belongs to."""
        return np.searchsorted(self.starts, self.free, side="right") - 1

    @cached_property
    def order_of(self) -> Array:
        """0 for a level, 1 for a slope, and 2, 3, ... for ever rougher wiggles."""
        position = self.free - self.starts[self.column_of]
        return position + (self.periodic[self.column_of] & (position > 0))

    @cached_property
    def periodic(self) -> Array:
        """Flags for the columns whose curves join up."""
        return np.array([i >= 0 and self.bases[i].period > 0 for i in self.columns.index], bool)

    @cached_property
    def penalty_of(self) -> Array:
        """The smoothing parameter that acts on each parameter; -1 for none."""
        term = self.columns.term
        number = np.searchsorted(np.unique(term[self.columns.curves]), term[self.column_of])
        return np.where(self.order_of >= 2, number, -1)

    @cached_property
    def places(self) -> Array:
        """Each curve's parameters from the slope up, as a column; -1 where it lacks an order."""
        curves, own = self.columns.curves, np.flatnonzero(self.order_of > 0)
        places = np.full((self.order_of.max(initial=0), len(curves)), -1)
        places[self.order_of[own] - 1, curves.searchsorted(self.column_of[own])] = own
        return places

    @cached_property
    def constant_places(self) -> Array:
        """The parameters of the constants, and that of the intercept's level."""
        own = (self.columns.index[self.column_of] < 0) | (self.column_of == self.columns.intercept)
        return np.flatnonzero(own & (self.order_of == 0))

    @property
    def style(self) -> Style:
        return Style(self.shrinks, any(basis.flat for basis in self.bases))

    def intercept_of(self, term: int) -> int | None:
        """The column of ones that varies with the same index as a term, and is its margin."""
        columns = self.columns
        ones = columns.centred | (np.arange(len(columns.names)) == columns.intercept)
        found = np.flatnonzero(ones & np.isin(columns.term, columns.margins[term]))
        return int(found[0]) if len(found) and columns.intercept is not None else None

    def floored(self, information: Array) -> Array:
        """The parameters' information, raised where a wiggle is about zero at every row.

        That happens with few index values. The parameters must not have been turned.
        """
        floored = information.copy()
        for places, i in zip(self.places.T, self.columns.index[self.columns.curves], strict=True):
            own, sizes = places[places >= 0], self.naturals[i][:, 1:].var(axis=0)
            usual = np.median(information[own] / sizes)
            floored[own] = np.maximum(information[own], _LEAST_INFORMATION * usual * sizes)
        return floored

    def _on_parameters(self, matrix: Array) -> Array:
        return matrix[:, self.free] if self.turn is None else matrix[:, self.free] @ self.turn

    def span(self, column: int) -> slice:
        return slice(self.starts[column], self.starts[column + 1])

    @cached_property
    def to_splines(self) -> Array:
        """The matrix from parameters to the standardised columns' B-spline coefficients."""
        matrix = np.eye(self.starts[-1])
        for j in self.columns.curves:
            matrix[self.span(j), self.span(j)] = self.naturals[self.columns.index[j]]
        return self._on_parameters(matrix)

    @cached_property
    def to_user(self) -> Array:
        """The matrix from parameters to the coordinates of the user's own coefficients."""
        matrix = np.zeros((self.starts[-1], self.starts[-1]))
        levels = self.starts[:-1]
        matrix[np.ix_(levels, levels)] = self.mix
        for i, basis in enumerate(self.bases):
            own = np.flatnonzero(self.columns.index == i)
            at = (levels[own, None] + np.arange(basis.size)).ravel()
            matrix[np.ix_(at, at)] = np.kron(self.mix[np.ix_(own, own)], np.eye(basis.size))
        if self.columns.intercept is not None:  # it takes over the levels of centred curves
            centred = levels[self.columns.centred]
            matrix[levels[self.columns.intercept]] += matrix[centred].sum(axis=0)
            matrix[centred] = 0
        return self._on_parameters(matrix)

    def reader(self, at: Array, contrast: Array) -> Array:
        """Rows that read sum_j contrast[k, j] * beta_j(at[k]) off the parameters.

        The curves with a non-zero contrast must share one index.
        """
        rows = np.zeros((len(at), self.size))
        evaluated: dict[int, Array] = {-1: np.ones((len(at), 1))}
        for j in np.flatnonzero(np.any(contrast, axis=0)).tolist():
            i = int(self.columns.index[j])
            if i not in evaluated:
                evaluated[i] = self.bases[i](at) @ self.naturals[i]
            rows += (contrast[:, j, None] * evaluated[i]) @ self.to_user[self.span(j)]
        return rows


def _conditioned(basis: SplineBasis, values: Array) -> Array:
    """`basis.natural`, or coordinates with the same penalty that crowded rows can tell apart.

    Beside a stray value, every wiggle is almost a line over the other rows, and a Gram matrix
    loses what sets them apart. So their lines are taken out, and they are made orthogonal.
    """
    natural, widths = basis.natural.copy(), np.diff(basis.breaks)
    if widths.max() > _CROWDED * widths.min() and not basis.period:
        distinct = np.unique(values)
        rows = basis(np.append(distinct[:: len(distinct) // 2000 + 1], distinct[-1]))
        for first in (1, 2):
            fitted = np.linalg.lstsq(rows @ natural[:, :first], rows @ natural[:, first:])[0]
            natural[:, first:] -= natural[:, :first] @ fitted
        upper = np.linalg.qr(rows @ natural[:, 2:], mode="r")
        natural[:, 2:] = natural[:, 2:] @ np.linalg.svd(upper)[2].T
    return natural
