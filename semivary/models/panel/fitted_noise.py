"""A panel's fitted noise, in the units and labels of the data."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.families import Family
from semivary.models.panel.coding import Coding
from semivary.models.panel.inference.base import PanelInference
from semivary.models.panel.inference.shrunk import ShrunkInference
from semivary.models.panel.shrunk.noise import INDEX, SLOPES, TIME, PanelNoise
from semivary.noise.times import Times
from semivary.noise.variance import MEAN
from semivary.results.noise import NoiseMembers


class FittedPanelNoise(NoiseMembers):
    """The noise model of a panel fit. It prints as the summary's line."""

    _noise: PanelNoise

    def __init__(self, coding: Coding, estimates: PanelInference, family: Family) -> None:
        self._coding, self._estimates, self._family = coding, estimates, family
        self._shrunk = estimates if isinstance(estimates, ShrunkInference) else None
        plain = PanelNoise(own=np.array([estimates.fit.effect_variance]))
        self._noise = self._shrunk.noise if self._shrunk else plain

    def __repr__(self) -> str:
        own = ["trends"] * self._noise.own_trends
        own += [f"slopes in {listing(self._slopes)}"] * bool(self._slopes)
        more = [f"shocks common to each {self.time}"] * bool(self._noise.shock)
        more += [f"units have their own {', and '.join(own)}"] * bool(own)
        nothing = f"no {'serial correlation, shocks or ' * bool(self.time)}change in variance found"
        return self._words(self._family, self._estimates.fit.scale, more, nothing)

    @property
    def time(self) -> str | None:
        """What put the rows in order; None if nothing did."""
        return self._coding.time_name

    def _timeline(self) -> Times:
        if self._coding.panel.time is None:
            raise SemivaryError("The rows have no known order. Write cluster(id, time=t).")
        return self._coding.panel.times

    @property
    def _standardised(self) -> Array:
        errors = self._coding.panel.y - self._estimates.fitted
        if self._shrunk:
            errors = self._shrunk.errors * np.sqrt(self._shrunk.fitter.whitening.weights)
        return errors / np.sqrt(self._variances)

    @property
    def _innovations(self) -> Array:
        """What is new in each error, over its standard deviation. The rows are the panel's."""
        return self._shrunk.innovations if self._shrunk else self._standardised

    @cached_property
    def _variances(self) -> Array:
        panel, estimates = self._coding.panel, self._estimates
        if self._shrunk is None:
            return np.full(len(panel), estimates.fit.scale)
        return self._shrunk.variance_at(panel, panel.unit, estimates.fitted + panel.shift)

    @property
    def variance(self) -> pd.Series:
        """Each row's variance at a weight of one; for counts, its dispersion."""
        coding = self._coding
        values = self._variances[np.argsort(coding.order)] * coding.y.width**2 * coding.mean_weight
        return pd.Series(values, coding.design.rows.used_labels)

    @property
    def variance_terms(self) -> list[str]:
        """What the variance changes with."""
        coding, variance = self._coding, self._noise.variance
        if variance is None:
            return []
        names = dict(enumerate(coding.arguments + coding.constant_names))
        names |= {MEAN: "the mean", INDEX: coding.index, TIME: str(self.time)}
        own = [str(coding.units.name)] * (variance.by_cluster is not None)
        return [names[piece.key] for piece in variance.pieces] + own

    @property
    def _slopes(self) -> list[str]:
        return [self._coding.arguments[j] for j in np.flatnonzero(self._noise.own[SLOPES:])]

    @property
    def cluster_slopes(self) -> list[str]:
        """The index, if units have their own trends; and the covariates of their own slopes."""
        return [self._coding.index] * self._noise.own_trends + self._slopes

    @property
    def shocks(self) -> pd.Series:
        """Each row's predicted shock, which it shares with its period; zero if none were found."""
        coding, values = self._coding, np.zeros(len(self._coding.panel))
        if self._shrunk:
            values[coding.order] = self._shrunk.fitter.parts(self._shrunk.joint.effects)[1]
        return pd.Series(values * coding.y.width, coding.design.rows.used_labels)

    @property
    def outliers(self) -> pd.Index:
        """Under heavy tails, the labels of the rows whose innovations lie far beyond the bulk."""
        found = self._shrunk.outlying if self._shrunk else np.zeros(0, dtype=int)
        return self._coding.design.rows.used_labels[np.sort(self._coding.order[found])]
