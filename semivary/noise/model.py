"""What was asked about the noise, what was found, and how it enters a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from semivary._arrays import Array, as_slice, rooted
from semivary.families import Family
from semivary.noise.serial import Correlation
from semivary.noise.tails import Tails
from semivary.noise.times import Times
from semivary.noise.variance import MEAN, Reader, Source, Variance
from semivary.solve.clustering import Clustering
from semivary.solve.error_covariance import EffectCovariance, ErrorCovariance
from semivary.solve.field import Field
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit


@dataclass(frozen=True, eq=False)
class Request:
    """What may be learnt.

    Attributes
    ----------
    mode : {"auto", "independent", "ar1"}
    x, indexes
        The values of the `sources` of the variance, which are all used if `stated`.
    times : ndarray or None
        Each row's time, within its cluster. None if the rows have no known order.
    uncounted : bool
        A family of counts was given rates or shares, so its scale of one has no meaning.
    overdispersed : bool
        A search has found the counts to be so, and the fit need not find it again.
    reweight : bool
        Whether a learnt noise weights and filters the rows, as a stated one always does.
    sites : ndarray or None
        The rows' places on a map, in its `Frame`.
    """

    mode: str = "independent"
    sources: tuple[Source, ...] = ()
    x: Array = field(default_factory=lambda: np.zeros((0, 0)))
    indexes: tuple[Array, ...] = ()
    stated: bool = False
    times: Array | None = None
    time_name: str = ""
    uncounted: bool = False
    overdispersed: bool = False
    reweight: bool = False
    sites: Array | None = None

    @property
    def filters(self) -> bool:
        return self.reweight or self.mode == "ar1"


def reader(x: Array, indexes: Sequence[Array], eta: Array, rows: Any = slice(None)) -> Reader:
    """Return what reads a source's values by its key."""
    return lambda key: (eta if key == MEAN else x[:, key] if key >= 0 else indexes[-2 - key])[rows]


@dataclass(frozen=True, eq=False)
class Sizes:
    """The variance components of an `ErrorCovariance`, with the root of each term's Psi."""

    scale: float
    level: float = 1.0
    stated: tuple[Array, ...] = ()
    effects: tuple[Array, ...] = ()


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of a fit. By default it is what the family and any random effects say.

    Attributes
    ----------
    mode : str
        As in `Request`; or "survey", for that of `noise.survey`.
    weighted, filtered : bool
        Whether the rows are weighted by any `variance`, and filtered for any `correlation`.
        Otherwise those only set the smoothing and the uncertainty. Files that lack the two flags
        hold fits that did both.
    relative_variance, sensitivity : ndarray or None
        The relative variances of the rows' Pearson residuals, and as in `ErrorCovariance`.
    sizes : Sizes or None
        Completes the errors' covariance, where that does not reweight.
    family : Family or None
        Where a family has a shape and the rows are not weighted, that of errors of one variance.
    slopes : tuple of (key, degree)
        The directions along which clusters differ, as in `slopes.direction`.
    bursts : ndarray or None
        The rows that have variances of their own, as in `noise.bursts`.
    spatial : Field or None
        What nearby rows share, in the units of the Pearson residuals.
    ties : ndarray or None
        Puts rows that share a time in order.
    levels : RandomEffects or None
        The clusters' effects for prediction, where those of a reweighted fit leave out part of a
        cluster's level: slow errors and omitted slopes carry some of it.
    """

    mode: str = "independent"
    times: Array | None = None
    time_name: str = ""
    ties: Array | None = None
    correlation: Correlation | None = None
    variance: Variance | None = None
    relative_variance: Array | None = None
    overdispersed: bool = False
    slopes: tuple[tuple[int, int], ...] = ()
    tails: Tails | None = None
    levels: RandomEffects | None = None
    weighted: bool = True
    filtered: bool = True
    sensitivity: Array | None = None
    sizes: Sizes | None = None
    family: Family | None = None
    bursts: Array | None = None
    spatial: Field | None = None
    _laid: dict[str, Any] = field(default_factory=dict, repr=False)  # handed on by `replace`

    @property
    def changes_fit(self) -> bool:
        """Whether the mean is fitted any differently."""
        return bool(
            self.correlation or self.variance or self.overdispersed or self.bursts is not None
        ) or bool(self.spatial)

    @property
    def adopted(self) -> bool:
        return self.changes_fit or bool(self.slopes)

    @property
    def weights_rows(self) -> bool:
        return self.weighted and self.variance is not None

    @property
    def filters_rows(self) -> bool:
        return self.filtered and self.correlation is not None

    @property
    def only_smooths(self) -> bool:
        """Whether some of it enters the fit as an `ErrorCovariance`."""
        return (
            self.mode == "survey"
            or self.bursts is not None
            or self.spatial is not None
            or bool(
                (self.variance and not self.weighted) or (self.correlation and not self.filtered)
            )
        )

    @property
    def n_parameters(self) -> float:
        """Those of the likelihood that the fit maximises."""
        serial = len(self.correlation.values) if self.correlation and self.filtered else 0
        return serial + (self.variance.n_parameters if self.variance and self.weighted else 0)

    def variances(self, request: Request, fit: SplineFit, clusters: Array | None) -> Array | float:
        """Each fitted row's variance at a weight of one."""
        read = reader(request.x, request.indexes, fit.eta)
        return self.variance(read, clusters) if self.variance else fit.scale

    def scaled(self, factor: float) -> Noise:
        """The same noise, with every row's `variance` this many times as large."""
        assert self.variance is not None
        return replace(self, variance=replace(self.variance, level=self.variance.level * factor))

    def at_variances(
        self, relative_variance: Array | None, problem: Problem, fit: SplineFit
    ) -> Noise:
        """The noise whose errors have these relative variances, about this fit."""
        sensitivity = None
        if relative_variance is not None and not self.weighted:
            errors = rooted(problem.weights, problem.y - fit.eta)
            relative_variance, sensitivity = fit.family.under_variances(errors, relative_variance)
        return replace(self, relative_variance=relative_variance, sensitivity=sensitivity)

    def timeline(self, clusters: Array | None) -> Times:
        """The rows laid out along time. The last layout is kept, as it costs a sort."""
        assert self.times is not None
        given, last = (self.times, clusters, self.ties), self._laid.get("last")
        if last is None or any(a is not b for a, b in zip(given, last[0], strict=True)):
            last = self._laid["last"] = given, Times.of(*given)
        return last[1]

    def reweighted(self, problem: Problem) -> Problem:
        """The problem whose rows are weighted and filtered for all of this noise."""
        serial = self.correlation
        filter = serial.filter(self.timeline(problem.clusters)) if serial else None
        return replace(
            problem, relative_variance=self.relative_variance, filter=filter, errors=None
        )

    def apply(self, problem: Problem) -> Problem:
        """The problem as it is fitted under this noise."""
        if not self.only_smooths:
            return self.reweighted(problem)
        assert self.sizes is not None
        terms = problem.for_selection().mixed
        if (sample := problem.sample) and self.sizes.effects[0].any():
            terms = (Clustering(sample.psus, np.ones((len(problem), 1))),)
        errors = self.error_covariance(problem, self.sizes, terms)
        return replace(
            problem,
            relative_variance=self.relative_variance if self.weighted else None,
            errors=errors,
        )

    def error_covariance(
        self, problem: Problem, sizes: Sizes, terms: Sequence[Clustering]
    ) -> ErrorCovariance:
        """The part that does not reweight. `terms` are those that have ``sizes.effects``."""
        relative_variance, filter = None if self.weighted else self.relative_variance, None
        blocks = None if problem.others or problem.sample else problem.clusters
        if relative_variance is not None and self.sensitivity is not None:
            relative_variance = relative_variance / self.sensitivity
        if self.correlation:
            times = self.timeline(problem.clusters)
            filter = partial(self.correlation.filter, times)
            if problem.clusters is None:
                blocks = np.empty(len(times), dtype=int)
                blocks[as_slice(times.order)] = np.arange(len(times)) // self.correlation.run_length
        stated = tuple(map(EffectCovariance, problem.mixed, sizes.stated))
        effects = tuple(map(EffectCovariance, terms, sizes.effects))
        return ErrorCovariance(
            sizes.scale,
            sizes.level,
            relative_variance,
            filter,
            stated,
            effects,
            self.sensitivity,
            blocks,
            field=self.spatial and self.spatial.times(1 / sizes.scale),
        )
