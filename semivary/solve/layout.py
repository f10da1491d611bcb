"""Where each curve and constant stands in the vector of spline parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array, blocks, check_memory
from semivary._blocks import inverted, product
from semivary.settings.smoothing import (
    DEFAULT_SIZE,
    PARAMETERS_PER_ROW,
    PER_ROW_IF_WIDE,
    SMALLEST_SIZE,
    WIDE,
)
from semivary.solve.problem import Columns, Problem
from semivary.terms.base import Smooth

#: A wiggle is taken to have at least this share of the information that is usual for its size.
_LEAST_INFORMATION = 0.05


@dataclass(frozen=True)
class Style:
    """The kind of spline: whether it `shrinks` curves to constants, and is `flat` past the data.

    Only the refits of a model saved before format 3 are without `penalty.centring`.
    """

    shrinks: bool = False
    flat: bool = False
    centres: bool = True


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
        Each index's `Smooth.coordinates`. Where the index has a centred curve, all but the
        first function average zero over the rows.
    mix : ndarray
        The standardisation of the columns.
    shrinks : bool
        Whether slopes are penalised too.
    reparameterisation : ndarray or None
        Takes the parameters to those coordinates, if the penalty is not diagonal in them. It has
        a unit diagonal, and leaves the levels alone.
    counts : ndarray or None
        How many coordinates each column keeps, if some have fewer than their index's basis.
    """

    columns: Columns
    bases: tuple[Smooth, ...]
    naturals: tuple[Array, ...]
    mix: Array
    shrinks: bool = False
    reparameterisation: Array | None = None
    counts: Array | None = None

    @classmethod
    def of(
        cls, problem: Problem, mix: Array, n_basis: int | None = None, style: Style = CURVATURE
    ) -> Layout:
        columns = problem.columns
        sized = columns if n_basis else _with_surface_sizes(problem)
        if n_basis is None:
            room = PARAMETERS_PER_ROW * len(problem) - len(columns.constants)
            room = min(room, np.clip(PER_ROW_IF_WIDE * len(problem), *WIDE))
            room /= max(len(columns.curves), 1)
            n_basis = int(np.clip(room, SMALLEST_SIZE, DEFAULT_SIZE))
        bases = tuple(
            problem.smooth(i).place(values, sized.size_along(i, n_basis), style.shrinks, style.flat)
            for i, values in enumerate(problem.indexes)
        )
        whole = np.array([bases[i].size if i >= 0 else 1 for i in columns.index], int)
        fixed = np.array([i >= 0 and not bases[i].is_penalised for i in columns.index], bool)
        counts = (
            np.where(fixed, whole, np.minimum(whole, sized.sized(n_basis))) if sized.sizes else None
        )
        size = int((whole if counts is None else counts).sum())
        check_memory(
            12 * size**2,
            f"A fit with {size:,} spline parameters",
            "Use fewer curves or a smaller n_basis, or let sparse_vcm choose among them.",
        )
        naturals = [
            basis.coordinates(values, style.shrinks)
            for basis, values in zip(bases, problem.indexes, strict=True)
        ]
        for i in np.unique(columns.index[columns.centred]):
            if bases[i].is_centred:
                continue
            weights, values = problem.weights, problem.indexes[i]
            total = np.sum(
                [weights[r] @ bases[i](values[r]) for r in blocks(len(values), 2**15)], 0
            )
            means = total / weights.sum() @ naturals[i][:, 1:]
            naturals[i][:, 1:] -= (
                np.outer(naturals[i][:, 0], means) if bases[i].is_surface else means
            )
        return cls(columns, bases, tuple(naturals), mix, style.shrinks, counts=counts)

    @cached_property
    def starts(self) -> Array:
        """Where each column's coordinates begin, counting a level for centred curves too."""
        sizes = [self.bases[i].size if i >= 0 else 1 for i in self.columns.index]
        return np.cumsum([0, *sizes])

    @cached_property
    def free(self) -> Array:
        """The coordinates that are parameters."""
        each = zip(self.starts, self.columns.centred, self.sizes, strict=False)
        return np.array([start + k for start, first, n in each for k in range(int(first), n)], int)

    @cached_property
    def sizes(self) -> Array:
        """The number of functions in each column's curve; one for a constant."""
        return np.diff(self.starts) if self.counts is None else self.counts

    @cached_property
    def widths(self) -> Array:
        """How many of its basis's functions each column needs: a surface, only its own first."""
        nested = [i >= 0 and self.bases[i].is_surface for i in self.columns.index]
        return np.where(nested, self.sizes, np.diff(self.starts))

    @property
    def usual_size(self) -> int | None:
        """That of the curves whose terms state none, for a refit to take."""
        columns = self.columns
        curves = (j for j in columns.curves if not self.basis_of(j).is_surface)
        own = (self.sizes[j] for j in curves if columns.names[j] not in columns.sizes)
        return max(map(int, own), default=None)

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
        orders = [self.bases[i].orders if i >= 0 else [0] for i in self.columns.index]
        return np.concatenate([np.zeros(0, int), *orders])[self.free]

    @property
    def is_level(self) -> Array:
        """Flags for the constants, and for the levels of the curves."""
        return self.order_of == 0

    @property
    def is_line(self) -> Array:
        return self.order_of == 1

    @property
    def is_wiggle(self) -> Array:
        return self.order_of >= 2

    @property
    def is_shape(self) -> Array:
        """Flags for the lines and the wiggles."""
        return self.order_of > 0

    def basis_of(self, column: int) -> Smooth:
        """That of a column whose coefficient varies."""
        return self.bases[self.columns.index[column]]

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
        own = ~self.columns.varies[self.column_of] | (self.column_of == self.columns.intercept)
        return np.flatnonzero(own & (self.order_of == 0))

    @property
    def style(self) -> Style:
        return Style(self.shrinks, any(basis.is_flat for basis in self.bases))

    def intercept_of(self, term: int) -> int | None:
        """The column of ones that varies with the same index as a term, and is its margin."""
        columns = self.columns
        found = np.flatnonzero(columns.is_additive & np.isin(columns.term, columns.margins[term]))
        return int(found[0]) if len(found) and columns.intercept is not None else None

    def floored(self, information: Array) -> Array:
        """The parameters' information, raised where a wiggle is about zero at every row.

        That happens with few index values. The parameters must be those before reparameterisation.
        """
        floored = information.copy()
        for places, i in zip(self.places.T, self.columns.index[self.columns.curves], strict=True):
            own = places[places >= 0]
            sizes = self.naturals[i][:, 1 : len(own) + 1].var(axis=0)
            usual = np.median(information[own] / sizes)
            floored[own] = np.maximum(information[own], _LEAST_INFORMATION * usual * sizes)
        return floored

    @cached_property
    def coordinate_maps(self) -> tuple[Array, Array]:
        """The matrices from the parameters to the curves' coordinates, and back."""
        if self.reparameterisation is None:
            return np.eye(self.size), np.eye(self.size)
        return self.reparameterisation, inverted(self.reparameterisation)

    def _on_parameters(self, matrix: Array) -> Array:
        if self.reparameterisation is None:
            return matrix[:, self.free]
        return product(self.reparameterisation.T, matrix.T[self.free]).T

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
            own = self.columns.along(i)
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


def _with_surface_sizes(problem: Problem) -> Columns:
    """The columns, with a size for each surface whose term states none."""
    columns, sizes = problem.columns, {}
    additive = columns.is_additive
    slopes = int(np.sum(columns.varies & ~additive))
    for j in columns.curves:
        if size := problem.smooth(columns.index[j]).usual_size(len(problem), slopes, additive[j]):
            sizes[columns.names[j]] = size
    return replace(columns, sizes=sizes | columns.sizes)
