"""What was asked about the noise, what was found, and how it enters a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary.noise.serial import Correlation
from semivary.noise.tails import Tails
from semivary.noise.times import Times
from semivary.noise.variance import MEAN, Reader, Source, Variance
from semivary.smoothing.gls import RandomEffects
from semivary.smoothing.problem import Problem
from semivary.smoothing.spline import SplineFit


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


def reader(x: Array, indexes: Sequence[Array], eta: Array, rows: Any = slice(None)) -> Reader:
    """Return what reads a source's values by its key."""
    return lambda key: (eta if key == MEAN else x[:, key] if key >= 0 else indexes[-2 - key])[rows]


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of a fit. By default it is what the family and any random effects say.

    Attributes
    ----------
    spread : ndarray or None
        The rows' relative variances as the fit weighs them: `variance`, held off zero.
    slopes : tuple of (key, degree)
        The directions along which clusters differ, as in `slopes.direction`.
    ties : ndarray or None
        Puts rows that share a time in order.
    levels : RandomEffects or None
        The clusters' effects for prediction, where the fit's own leave out part of a cluster's
        level: slow errors and omitted slopes carry some of it.
    """

    mode: str = "independent"
    times: Array | None = None
    time_name: str = ""
    ties: Array | None = None
    correlation: Correlation | None = None
    variance: Variance | None = None
    spread: Array | None = None
    overdispersed: bool = False
    slopes: tuple[tuple[int, int], ...] = ()
    tails: Tails | None = None
    levels: RandomEffects | None = None
    _laid: dict[str, Any] = field(default_factory=dict, repr=False)  # handed on by `replace`

    @property
    def reweights(self) -> bool:
        """Whether the mean is fitted any differently."""
        return bool(self.correlation or self.variance or self.overdispersed)

    @property
    def adopted(self) -> bool:
        return self.reweights or bool(self.slopes)

    @property
    def n_parameters(self) -> float:
        serial = len(self.correlation.values) if self.correlation else 0
        return serial + (self.variance.n_parameters if self.variance else 0)

    def variances(self, request: Request, fit: SplineFit, clusters: Array | None) -> Array | float:
        """Each fitted row's variance at a weight of one."""
        read = reader(request.x, request.indexes, fit.eta)
        return self.variance(read, clusters) if self.variance else fit.scale

    def scaled(self, factor: float) -> Noise:
        """The same noise, with every row's `variance` this many times as large."""
        assert self.variance is not None
        return replace(self, variance=replace(self.variance, level=self.variance.level * factor))

    def timeline(self, clusters: Array | None) -> Times:
        """The rows laid out along time. The last layout is kept, as it costs a sort."""
        assert self.times is not None
        given, last = (self.times, clusters, self.ties), self._laid.get("last")
        if last is None or any(a is not b for a, b in zip(given, last[0], strict=True)):
            last = self._laid["last"] = given, Times.of(*given)
        return last[1]

    def apply(self, problem: Problem, times: Times | None = None) -> Problem:
        """The problem whose rows are weighted and filtered for this noise."""
        if self.correlation is None:
            return replace(problem, spread=self.spread)
        filter = self.correlation.filter(times or self.timeline(problem.clusters))
        return replace(problem, spread=self.spread, filter=filter)
