"""A variance that changes: log variance = level + h(sum of functions of sources) + cluster's own.

It is fitted to squared residuals by the likelihood of a t distribution, so that no few rows set
it. Sources are chosen stepwise by score tests that assume no distribution (Koenker 1981). The link
h is the identity, unless the same test finds that the sources do not multiply each other. Without
it, what is learnt from quiet rows can overstate the noisy rows' variance many times.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from semivary._arrays import Array, as_slice
from semivary.settings.noise import (
    CLUSTERS_DIFFER,
    FEWEST_ROWS_OF_A_LEVEL,
    MOST_SOURCES,
    SOURCES_TESTED,
    VARIANCE_SHAPES,
)
from semivary.solve.moderation import moderated_logs

#: The key of the linear predictor among the sources. Column j is j, and index i is -2 - i.
MEAN = -1
#: A source's function is linear between these quantiles, and level beyond them.
_KNOTS = np.linspace(0.005, 0.995, 34)

Reader = Callable[[int], Array]


@dataclass(frozen=True)
class Source:
    """Something that the variance may change with. Unless `smooth`, it enters linearly."""

    name: str
    keys: tuple[int, ...]
    smooth: bool = True


@dataclass(frozen=True, eq=False)
class Piece:
    """One key's part of the log variance, as a table."""

    name: str
    key: int
    knots: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Variance:
    """The variance of a row of weight one, or a count's dispersion."""

    level: float
    pieces: tuple[Piece, ...]
    by_cluster: Array | None
    n_parameters: float
    link: Piece | None = None

    def __call__(self, read: Reader, clusters: Array | None = None) -> Array | float:
        """Evaluate at some rows. An unknown value or cluster counts as a typical one."""
        log: Any = 0.0
        for piece in self.pieces:
            log = log + np.nan_to_num(np.interp(read(piece.key), piece.knots, piece.values))
        if self.link is not None:
            log = np.interp(log, self.link.knots, self.link.values)
        if self.by_cluster is not None:
            own = np.append(self.by_cluster, np.log(np.mean(np.exp(self.by_cluster))))
            log = log + own[-1 if clusters is None else clusters]
        return self.level * np.exp(log)


@dataclass(frozen=True, eq=False)
class _Basis:
    """Centred columns of one source. `tables` holds each column's key, knots and values there."""

    name: str
    tables: list[tuple[int, Array, Array]]
    columns: Array

    @cached_property
    def gram(self) -> Array:
        return self.columns.T @ self.columns


def _bases(source: Source, read: Reader, stated: bool) -> list[_Basis]:
    """The shapes that a source may take, from plain to flexible."""
    tables, shapes = [], [tuple(range(len(source.keys)))]
    values = read(source.keys[0])
    ordered = np.sort(values)
    knots = np.unique(ordered[np.around(_KNOTS * (len(values) - 1)).astype(int)])
    if source.smooth and len(knots) > 2:
        rank = (ordered.searchsorted(knots) + ordered.searchsorted(knots, "right")) / len(
            values
        ) - 1
        heights = [knots, *legendre.legvander(rank, min(6, len(knots) - 1)).T[1:]]
        tables = [(source.keys[0], knots, height) for height in heights]
        shapes = [tuple(k for k in shape if k < len(tables)) for shape in VARIANCE_SHAPES]
        place = np.interp(values, knots, np.arange(len(knots)))
        table, left = np.array(heights), place.astype(int).clip(max=len(knots) - 2)
        columns = np.diff(table).take(left, 1, mode="clip").T
        columns *= (place - left)[:, None]
        columns += table.take(left, 1, mode="clip").T
    else:
        rows = np.column_stack([read(key) for key in source.keys])
        if (
            not stated
            and np.unique(rows, axis=0, return_counts=True)[1].min() < FEWEST_ROWS_OF_A_LEVEL
        ):
            return []
        for key, column in zip(source.keys, rows.T, strict=True):
            ends = np.array([column.min(), column.max()])
            tables.append((key, ends, ends))
        columns = rows.astype(float)
    columns -= (centres := columns.mean(axis=0))
    columns /= (
        sizes := np.sqrt(np.einsum("ij,ij->j", columns, columns) / len(columns)).clip(1e-300)
    )
    tables = [(k, x, (y - c) / s) for (k, x, y), c, s in zip(tables, centres, sizes, strict=True)]
    return [
        _Basis(source.name, [tables[k] for k in s], columns[:, as_slice(np.array(s))])
        for s in dict.fromkeys(shapes)
    ]


def _orthonormaliser(gram: Array, n: int) -> Array:
    """What makes columns of n rows orthonormal, and needless ones zero, given their `gram`."""
    values, vectors = np.linalg.eigh(gram / n)
    return vectors / np.sqrt(n * np.where(values > 1e-6, values, np.inf))[..., None, :]


def _score(ratio: Array, dof: float) -> Array:
    """The derivative of -2 log-likelihood in a row's log variance, negated."""
    return (ratio if np.isinf(dof) else (dof + 1) * ratio / (dof + ratio)) - 1


class _Regression:
    """The log variance on some bases, and the score of each row there."""

    def __init__(self, squares: Array, bases: Sequence[_Basis], dof: float) -> None:
        self.bases = list(bases)
        columns = np.column_stack([np.ones(len(squares)), *(basis.columns for basis in bases)])
        turn = _orthonormaliser(columns.T @ columns, len(columns))
        self.span = (turn.T[turn.any(axis=0)] @ columns.T).T
        self.log, pace = np.full(len(squares), np.log(squares.mean())), 1 + 3 / dof
        for _ in range(40):
            self.scores = _score(squares * np.exp(-self.log), dof)
            step = pace * self.span @ (self.scores @ self.span)
            self.log += step / max(np.abs(step).max(), 1)
            if np.abs(step).max() < 1e-3:
                break
        self.params = np.linalg.lstsq(columns, self.log, rcond=1e-4)[0]
        self.variance, self.explained = self.scores.var(), self.scores @ self.span

    @property
    def pieces(self) -> tuple[Piece, ...]:
        slopes = iter(self.params[1:])
        pieces: dict[int, Piece] = {}
        for basis in self.bases:
            for key, knots, values in basis.tables:
                earlier = pieces[key].values if key in pieces else 0
                pieces[key] = Piece(basis.name, key, knots, earlier + next(slopes) * values)
        return tuple(pieces.values())

    def gains(self, bases: Sequence[_Basis], price: float, inflation: float, alike: bool) -> Array:
        """The score statistic for adding each basis, less its price. Scores may not be `alike`."""
        found, widths = np.zeros(len(bases)), np.array([len(basis.tables) for basis in bases])
        both = np.vstack([self.span.T, self.scores - self.span @ self.explained])
        for width in set(widths):
            own = [basis for basis in bases if len(basis.tables) == width]
            products = np.array([both @ basis.columns for basis in own])
            shared, grams = products[:, :-1], np.array([basis.gram for basis in own])
            turns = _orthonormaliser(grams - shared.mT @ shared, len(self.scores))
            totals, variance = (products[:, -1:] @ turns)[:, 0], self.variance
            if not alike:
                added = (
                    turn.T @ (basis.columns.T - part.T @ self.span.T)
                    for basis, part, turn in zip(own, shared, turns, strict=True)
                )
                variance = np.maximum(variance, [each**2 @ self.scores**2 for each in added])
            statistics = np.sum(totals**2 / np.maximum(variance, 1e-300), axis=1)
            found[widths == width] = statistics / inflation - price * turns.any(axis=1).sum(axis=1)
        return found


def _shortlist(sources: Sequence[Source], read: Reader, scores: Array) -> Sequence[Source]:
    """The sources whose values, or distances from their means, follow the scores most."""
    if len(sources) <= SOURCES_TESTED:
        return sources
    values = np.array([read(key) for source in sources for key in source.keys])
    likeness = np.zeros(len(values))
    for _ in range(2):
        values -= values.mean(axis=1, keepdims=True)
        likeness += (values @ scores) ** 2 / np.einsum("ij,ij->i", values, values).clip(1e-300)
        np.abs(values, out=values)
    starts = np.cumsum([0, *(len(source.keys) for source in sources[:-1])])
    ranked = np.argsort(-np.maximum.reduceat(likeness, starts), kind="stable")
    return [sources[k] for k in ranked[:SOURCES_TESTED]]


def leave_one_out_eta(eta: Array, residual: Array, leverage: Array) -> Array:
    """The linear predictor, without the pull of each row's own working `residual`.

    With that pull, large errors come with extreme means, as if the variance followed the mean.
    """
    return np.asarray(eta - residual * leverage / (1 - leverage))


def _likeness(clusters: Array, leverage: Array, count: int) -> Array:
    """For each cluster, the sum of one squared residual's correlations with its others.

    Taking out a cluster's own effects ties its residuals together, even if the errors are
    independent: two rows about their mean have the same square. With H the cluster's block of the
    hat matrix, tr H^2 is taken at the most that tr H allows, which is exact for one effect.
    """
    total = partial(np.bincount, clusters, minlength=count)
    sizes, trace = total(), total(leverage)
    shared = np.floor(trace) + (trace % 1) ** 2 - total(leverage**2)
    pairs = (sizes - trace) ** 2 - total((1 - leverage) ** 2)
    return np.asarray((sizes - 1).clip(0) * (shared / pairs.clip(1e-9)).clip(0, 1))


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """Squared residuals, each corrected for its leverage, and what they may depend on.

    Attributes
    ----------
    dof : float
        Infinite where small counts would give a bounded score a mean of its own.
    inflation : float
        How many rows carry the information of one, under serial correlation.
    leverage : ndarray
        Each row's, with its cluster's own effects counted.
    """

    squares: Array
    read: Reader
    dof: float
    inflation: float
    clusters: Array | None
    n_clusters: int
    leverage: Array

    def fit(self, sources: Sequence[Source], stated: bool = False) -> Variance | None:
        """Choose among the sources or, if they are `stated`, only among their shapes."""
        squares = self.squares + 1e-4 * self.squares.mean()
        fit = _Regression(squares, [], self.dof)
        entry = 0.0 if stated else 2 * np.log(len(sources) * len(VARIANCE_SHAPES) / 2 or 1)
        sources = sources if stated else _shortlist(sources, self.read, fit.scores)
        options = [bases for source in sources if (bases := _bases(source, self.read, stated))]
        if stated:
            fit = _Regression(squares, [bases[0] for bases in options], self.dof)
        test = np.log(len(squares)), self.inflation, stated or np.isfinite(self.dof)

        for _ in range(2 * MOST_SOURCES):
            used = {basis.name for basis in fit.bases}
            tried = [
                basis
                for bases in options
                for basis in bases
                if basis.name in used or len(used) < MOST_SOURCES
            ]
            gains = fit.gains(tried, *test) - [entry * (basis.name not in used) for basis in tried]
            if gains.max(initial=0) <= 0:
                break
            fit = _Regression(squares, [*fit.bases, tried[gains.argmax()]], self.dof)
        for basis in fit.bases[:-1] * (not stated):  # a later source may have replaced its proxy
            without = _Regression(squares, [b for b in fit.bases if b is not basis], self.dof)
            fit = without if without.gains([basis], *test)[0] <= 0 else fit

        pieces, link, size = fit.pieces, None, fit.span.shape[1] - 1
        if not stated and (linked := self._linked(squares, fit, test)):
            fit, link, size = linked, linked.pieces[0], size + linked.span.shape[1] - 2
        own, count = (None, 0.0) if stated else self._by_cluster(squares, fit)
        if not pieces and own is None:
            return None
        shape = Variance(1.0, pieces, own, size + count, link)
        return replace(shape, level=float(np.mean(self.squares / shape(self.read, self.clusters))))

    def _linked(
        self, squares: Array, fit: _Regression, test: tuple[float, float, bool]
    ) -> _Regression | None:
        """The regression on a curve in the `fit`'s own sum, if that is worth its price."""
        if len({basis.name for basis in fit.bases}) < 2:
            return None
        total = np.log(Variance(1.0, fit.pieces, None, 0)(self.read))
        bases = _bases(Source("link", (0,)), lambda _: total, False)
        if (gains := fit.gains(bases, *test)).max(initial=0) <= 0:
            return None
        return _Regression(squares, [bases[0], bases[gains.argmax()]], self.dof)

    def _by_cluster(self, squares: Array, fit: _Regression) -> tuple[Array | None, float]:
        """Each cluster's log factor, shrunk to zero by empirical Bayes, and their worth in df."""
        if self.clusters is None or np.isinf(self.dof):
            return None, 0.0
        total = partial(np.bincount, self.clusters, minlength=self.n_clusters)
        sizes = total()
        count, rows = np.count_nonzero(sizes), sizes.clip(1)
        between = np.sum(total(fit.scores - fit.scores.mean()) ** 2 / rows)
        left, within = len(squares) - count, len(squares) * fit.scores.var() - between
        if count < 2 or left < count or within <= 0:
            return None, 0.0
        alike = _likeness(self.clusters, self.leverage, self.n_clusters)
        by_chance = (count + alike.sum()) / count * left / max(left - alike.sum(), 1e-9)
        ratio = between / (count - 1) / (within / left) / by_chance / self.inflation
        if special.fdtrc(count - 1, left, ratio) > CLUSTERS_DIFFER:
            return None, 0.0
        ratios, own = squares * np.exp(-fit.log), np.ones(self.n_clusters)
        for _ in range(12):
            own *= 1 + total(_score(ratios / own[self.clusters], self.dof)) / rows
        logs, kept = moderated_logs(own, (rows / (1 + alike) / self.inflation).clip(1), sizes > 0)
        return (kept * logs, float(kept.sum())) if kept.any() else (None, 0.0)
