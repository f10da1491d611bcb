"""The standardised panel, and its spline columns."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from semivary._arrays import Array, check_memory
from semivary.models.panel.solve.slots import A_SLOTS, G_SLOTS, is_g, partner, slots_of, term_of
from semivary.noise.times import Times
from semivary.terms.spline import SplineBasis

#: A direction of a unit's trend basis counts as unobserved below this share of the strongest.
_UNOBSERVED = 1e-8
#: Keeps a curve whose partner vanishes from losing its penalty altogether.
_WEAKEST = 1e-12


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows sorted by `unit`, with `index` and the columns of `arguments` scaled to [0, 1].

    `smooth` says of each term whether its g is a spline, rather than a straight line.
    `offset` is for counts alone. `whitener` is a sparse matrix that acts within units, through
    which a search sees the rows. If `absorbed`, the units' levels are fixed and not random.
    """

    y: Array
    index: Array
    arguments: Array
    constants: Array
    unit: Array
    smooth: Array
    time: Array | None = None
    weights: Array | None = None
    offset: Array | None = None
    whitener: Any = None
    absorbed: bool = False

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.unit)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def weight(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def shift(self) -> Array | float:
        return 0.0 if self.offset is None else self.offset

    @cached_property
    def times(self) -> Times:
        assert self.time is not None
        return Times.of(self.time, self.unit)

    @cached_property
    def periods(self) -> tuple[Array, Array]:
        """The distinct times, and each row's place among them."""
        assert self.time is not None
        return np.unique(self.time, return_inverse=True)

    @cached_property
    def along_time(self) -> bool:
        """Whether the index is the time, in any guise."""
        if self.time is None:
            return False
        steps, ticks = (np.diff(v[np.argsort(self.time)]) for v in (self.index, self.time))
        return bool(np.array_equal(np.sign(steps), np.sign(ticks)))

    def whiten(self, rows: Array) -> Array:
        return rows if self.whitener is None else whitened(self.whitener, rows)

    @property
    def n_units(self) -> int:
        return len(self.sizes)

    @property
    def n_slots(self) -> int:
        return 2 * len(self.smooth)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each term's a slot and g slot."""
        return [slots_of(term) for term in range(len(self.smooth))]

    def values(self, slot: int) -> Array:
        """What the slot's curves are functions of."""
        return self.arguments[:, term_of(slot)] if is_g(slot) else self.index

    def means(self, values: Array) -> Array:
        """Average rows by unit."""
        return (np.add.reduceat(values, self.starts).T / self.sizes).T

    def take(self, rows: Array) -> Panel:
        """Keep the flagged rows, and renumber the units that are left. No `whitener` is kept."""
        unit = np.unique(self.unit[rows], return_inverse=True)[1]
        columns = (self.y, self.index, self.arguments, self.constants)
        y, index, arguments, constants = (column[rows] for column in columns)
        optional = (None if v is None else v[rows] for v in (self.time, self.weights, self.offset))
        time, weights, offset = optional
        parts = y, index, arguments, constants, unit, self.smooth, time, weights, offset
        return Panel(*parts, absorbed=self.absorbed)


def whitened(whitener: Any, rows: Array) -> Array:
    """A sparse whitener times the rows. The identity, a common case, returns them uncopied."""
    identity = whitener.nnz == len(rows) and (whitener.diagonal() == 1).all()
    return rows if identity else whitener @ rows


@dataclass(frozen=True)
class LineBasis:
    """The g of a plain term: a straight line, by its values at 0 and 1."""

    @property
    def size(self) -> int:
        return 2

    @property
    def breaks(self) -> Array:
        return np.array([0.0, 1.0])

    @property
    def roughness(self) -> Array:
        return np.zeros((0, 2))

    def __call__(self, values: Array) -> Array:
        return np.column_stack([1 - values, values])


#: One basis per slot. The trend shares the first with every a.
Bases = tuple[SplineBasis | LineBasis, ...]


def canonical(labels: Array) -> Array:
    """Number the curves 0, 1, ... as they first appear, slot by slot."""
    _, first, codes = np.unique(labels.T.ravel(), return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes].reshape(labels.T.shape).T


def by_slot(partition: Array, smooth: Array) -> Array:
    """Labels that split every slot by one partition of the units. A line is never split."""
    split = np.column_stack([np.ones_like(smooth), smooth]).ravel()
    return canonical(partition[:, None] * split * len(split) + np.arange(len(split)))


def joined(first: Array, second: Array, count: int) -> Array:
    """Number the connected sets of `count` items, given the pairs that are linked."""
    pairs = first.ravel(), second.ravel()
    links = sparse.coo_array((np.ones(first.size), pairs), shape=(count, count))
    return connected_components(links, directed=False)[1]


def choose_bases(
    panel: Panel, labels: Array, sizes: tuple[int, int], equal_knots: bool = False
) -> Bases:
    """Place `sizes` functions for the index and for each g. Terms that share a g share knots."""
    terms = len(panel.smooth)
    g = labels[:, G_SLOTS]
    family = joined(np.broadcast_to(np.arange(terms), g.shape), terms + g, terms + g.max() + 1)
    index = SplineBasis.spanning(panel.index, sizes[0], 1.0 if equal_knots else 0.5)
    bases: list[SplineBasis | LineBasis] = []
    for j, smooth in enumerate(panel.smooth):
        values = panel.arguments[:, family[:terms] == family[j]]
        own = SplineBasis.spanning(values, sizes[1], float(equal_knots)) if smooth else LineBasis()
        bases += [index, own]
    return tuple(bases)


def knot_grid(basis: SplineBasis | LineBasis) -> Array:
    """Points that determine any curve of the basis: four in each knot interval."""
    count = len(basis.breaks)
    return np.interp(np.linspace(0, count - 1, 4 * count - 3), np.arange(count), basis.breaks)


def roughness_penalty(basis: SplineBasis | LineBasis) -> Array:
    """Second differences, each scaled as if its knots were one apart.

    Where knots crowd because rows do, the curve may then bend more.
    """
    rows = basis.roughness
    rows = rows * np.sqrt(6 / np.sum(rows**2, axis=1, keepdims=True))
    return rows.T @ rows


class Splines:
    """A panel's basis functions, row by row.

    A unit's coefficients are those of the trend, the constants, and then each slot in turn.
    `local` always means an array of them with one row per unit.
    """

    def __init__(self, panel: Panel, bases: Bases) -> None:
        self.panel, self.bases = panel, bases
        self.trend = slice(0, bases[0].size)
        self.common = slice(0, bases[0].size + panel.constants.shape[1])
        edges = np.cumsum([self.common.stop, *(basis.size for basis in bases)]).tolist()
        self.slots = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.width: int = edges[-1]
        check_memory(
            self.width * (8 * panel.n_units * self.width + 2 * len(panel)),
            f"A panel of {panel.n_units:,} units with {self.width:,} coefficients each",
            "Use fewer terms inside vc(), or a smaller n_basis.",
        )
        index = bases[0](panel.index)
        self.columns = [b(panel.values(s)) if is_g(s) else index for s, b in enumerate(bases)]
        self._shared = np.column_stack([index, panel.constants])

    @cached_property
    def penalties(self) -> list[Array]:
        return [roughness_penalty(basis) for basis in self.bases]

    @cached_property
    def is_a(self) -> Array:
        """Flags for the coefficients that belong to an a."""
        flags = np.zeros(self.width, dtype=bool)
        flags[np.r_[tuple(self.slots[A_SLOTS])]] = True
        return flags

    def curve_values(self, local: Array) -> list[Array]:
        """Each slot's curve at every row."""
        if not np.ptp(self.panel.sizes):
            return [
                (columns.reshape(len(local), -1, columns.shape[1]) @ local[:, slot, None]).ravel()
                for columns, slot in zip(self.columns, self.slots, strict=True)
            ]
        return [
            np.einsum("nk,nk->n", columns, np.repeat(local[:, slot], self.panel.sizes, axis=0))
            for columns, slot in zip(self.columns, self.slots, strict=True)
        ]

    def _mean(self, local: Array, values: list[Array]) -> Array:
        products = sum(a * g for a, g in zip(values[A_SLOTS], values[G_SLOTS], strict=True))
        return self._shared @ local[0, self.common] + products

    def mean(self, local: Array) -> Array:
        """The regression function at every row, without the unit effects."""
        return self._mean(local, self.curve_values(local))

    def linearise(self, local: Array) -> Array:
        """Return [J, r]: the mean's derivatives in the unit's coefficients, and the residual."""
        values = self.curve_values(local)
        rows = np.empty((len(self.panel), self.width + 1))
        rows[:, self.common] = self._shared
        for s, slot in enumerate(self.slots):
            np.multiply(self.columns[s], values[partner(s)][:, None], out=rows[:, slot])
        rows[:, -1] = self.panel.y - self._mean(local, values)
        return rows

    def grams(self, local: Array) -> Array:
        """Each unit's [J, r]'[J, r]."""
        return self.unit_grams(self.panel.whiten(self.linearise(local)))

    def unit_grams(self, rows: Array) -> Array:
        grams = np.empty((self.panel.n_units, rows.shape[1], rows.shape[1]))
        for gram, start, size in zip(grams, self.panel.starts, self.panel.sizes, strict=True):
            own = rows[start : start + size]
            np.dot(own.T, own, out=gram)
        return grams

    def strength(self, local: Array) -> Array:
        """By unit and slot, the size of the partner: a's mean square, or g's variance."""
        panel, sizes = self.panel, np.empty((self.panel.n_units, len(self.slots)))
        for s, values in enumerate(self.curve_values(local)):
            level = panel.means(values)[panel.unit] if is_g(s) else 0
            sizes[:, partner(s)] = panel.means((values - level) ** 2)
        return sizes + _WEAKEST

    @cached_property
    def own_trends(self) -> Array:
        """The `nuisance` that gives every unit a trend of its own. See `remove`."""
        values, vectors = np.linalg.eigh(self.unit_grams(self.panel.whiten(self.columns[0])))
        seen = values > _UNOBSERVED * values[:, -1:]
        return (vectors * (seen / np.sqrt(np.where(seen, values, 1)))[:, None, :]).mT

    def unit_effects(self, ratio: float) -> Array:
        """The `nuisance` of a unit effect; `ratio` is the noise's variance over the effects'."""
        ones = self.panel.whiten(np.ones(len(self.panel)))
        weights = 1 / np.sqrt(np.add.reduceat(ones**2, self.panel.starts) + ratio)
        return weights[:, None, None] * np.ones((1, self.trend.stop))  # B-splines sum to one

    def remove(self, grams: Array, nuisance: Array) -> Array:
        """Take from each unit's Gram matrix the part in the span of ``B @ nuisance.T``."""
        explained = nuisance @ grams[:, self.trend]
        return grams - explained.mT @ explained

    def carry(self, source: Splines, local: Array) -> Array:
        """Express in these bases the a curves that `local` gives in another's; the rest is zero."""
        grid = knot_grid(self.bases[0])
        change = np.linalg.lstsq(self.bases[0](grid), source.bases[0](grid))[0]
        carried = np.zeros((len(local), self.width))
        for new, old in zip(self.slots[A_SLOTS], source.slots[A_SLOTS], strict=True):
            carried[:, new] = local[:, old] @ change.T
        return carried

    def flat(self) -> Array:
        """Coefficients in which every a is one and everything else is zero."""
        return np.tile(self.is_a.astype(float), (self.panel.n_units, 1))
