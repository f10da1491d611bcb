"""Sigma, a covariance of the errors that says how much to smooth but leaves the weights alone.

For the Pearson errors sqrt(w) (z - eta), about the mean, and over the fit's scale,

    Sigma = level * D^1/2 (F'F)^-1 D^1/2  +  W^1/2 Z Psi Z' W^1/2,

where D holds the rows' relative variances and F undoes their serial correlation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array, group_sums
from semivary.solve.absorbed import Absorbed
from semivary.solve.clustering import Clustering
from semivary.solve.field import Field
from semivary.solve.filtering import Filter


@dataclass(frozen=True, eq=False)
class EffectCovariance:
    """One term's random effects. `root` is an L for which LL' is their Psi."""

    term: Clustering
    root: Array

    def take(self, rows: Array) -> EffectCovariance:
        return replace(self, term=self.term.take(rows))


@dataclass(frozen=True, eq=False)
class ErrorCovariance:
    """Sigma, with the parts of the stated model that are held fixed under it.

    Attributes
    ----------
    scale : float
        What Sigma is relative to.
    stated : tuple of EffectCovariance
        The mixed model that the formula states. Its V^-1 is part of the estimating equations.
    effects : tuple of EffectCovariance
        The clusters' part of Sigma. Slow errors carry some of what `stated` takes for levels.
    filter : callable or None
        Makes F, which a long series may never need.
    sensitivity : ndarray or None
        How far each row's working residual follows its error, where that depends on its variance.
    blocks : ndarray or None
        Codes of sets of rows whose errors are all but independent of each other's.
    absorbed : Absorbed or None
        For a search, the fixed effects that its equations are free of.
    field : Field or None
        What nearby rows share, over `scale`. It takes the place of a part of the first term.
    """

    scale: float
    level: float = 1.0
    relative_variance: Array | None = None
    filter: Callable[[], Filter] | None = None
    stated: tuple[EffectCovariance, ...] = ()
    effects: tuple[EffectCovariance, ...] = ()
    sensitivity: Array | None = None
    blocks: Array | None = None
    absorbed: Absorbed | None = None
    field: Field | None = None

    @property
    def is_diagonal(self) -> bool:
        """Apart from any `field`."""
        return self.filter is None and not self.effects and not self.stated

    def apply(self, loadings: Array, weights: Array) -> Array:
        """Return Sigma times columns of loadings, for rows of these working `weights`."""
        if self.field is not None:
            sizes = np.sqrt(
                1.0 if self.relative_variance is None else self.relative_variance[:, None]
            )
            shared = sizes * self.field.apply(sizes * loadings)
            return self.without_field().apply(loadings, weights) + shared
        sizes = np.sqrt(
            self.level
            * (1.0 if self.relative_variance is None else self.relative_variance[:, None])
        )
        applied = sizes * loadings
        if self.filter is not None:
            filter = self.filter()
            applied = filter.solve(filter.solve(applied, transposed=True))
        applied *= sizes
        for own in self.effects:
            clusters, count = own.term.clusters, own.term.count
            for z in (np.sqrt(weights)[:, None] * own.term.random @ own.root).T:
                applied += z[:, None] * group_sums(z[:, None] * loadings, clusters, count)[clusters]
        return applied

    def without_field(self) -> ErrorCovariance:
        white = self.field.white if self.field else 1.0
        return replace(self, level=self.level * white, field=None)

    def at_weights_times(self, factor: float) -> ErrorCovariance:
        """The same covariance, for rows whose weights have all been multiplied by `factor`."""

        def shrunk(terms: Sequence[EffectCovariance]) -> tuple[EffectCovariance, ...]:
            return tuple(replace(own, root=own.root / np.sqrt(factor)) for own in terms)

        stated, effects = shrunk(self.stated), shrunk(self.effects)
        return replace(self, scale=self.scale * factor, stated=stated, effects=effects)

    def take(self, rows: Array) -> ErrorCovariance:
        """That of some rows, without any serial or spatial correlation."""
        return replace(
            self,
            relative_variance=None
            if self.relative_variance is None
            else self.relative_variance[rows],
            sensitivity=None if self.sensitivity is None else self.sensitivity[rows],
            stated=tuple(own.take(rows) for own in self.stated),
            effects=tuple(own.take(rows) for own in self.effects),
            filter=None,
            blocks=None,
            field=None,
            absorbed=self.absorbed and self.absorbed.take(rows),
        )
