"""The errors' covariance under a sampling design, for smoothing and for the searches.

The design's own estimate of M has only as high a rank as the design has degrees of freedom, so it
cannot weigh a curve's equations. In its place stands a model that is matched to it. Each row's
score has a variance that follows its covariates, and the PSUs have random effects, whose
variances make up what the design's variance has beyond that of independent rows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.noise.model import Noise, Request, Sizes, reader
from semivary.noise.residuals import Residuals
from semivary.noise.slopes import MOST_TRIED, direction
from semivary.noise.variance import MEAN, VarianceModel
from semivary.settings.noise import FEWEST_ROWS, PSU_SLOPE_LEVEL
from semivary.solve.clustering import Clustering
from semivary.solve.error_covariance import EffectCovariance, ErrorCovariance
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit


class DesignEffects:
    """What the residuals of a `fit` say. Variances are those of the Pearson residuals."""

    def __init__(self, problem: Problem, fit: SplineFit, request: Request) -> None:
        assert problem.sample is not None
        self.problem, self.fit, self.request, self.sample = problem, fit, request, problem.sample
        self.residuals = Residuals(replace(problem, clusters=None), fit)
        self.weights = self.residuals.working.weights
        self.scores = np.sqrt(self.weights) * self.residuals.pearson
        self.unsampled = (1 - self.sample.fractions)[self.sample.strata][self.sample.psus]

    def _variances(self) -> Array:
        """Given the covariates, the mean squared score over the mean sampling weight.

        They must not follow a row's own weight. Under informative sampling that is related to its
        error, and weighing the equations by it would bias them.
        """
        sampling, unsampled = self.sample.weights, self.unsampled.clip(0.01)
        shape = self._expected(sampling * self.residuals.pearson**2) / self._expected(sampling)
        shape = shape * unsampled
        level = unsampled @ self.scores**2 / (self.weights @ shape)
        return shape * max(level * len(sampling) / self.fit.residual_dof, 1e-300)

    def _expected(self, values: Array) -> Array:
        """How the mean of some positive values follows the covariates, up to a factor."""
        request, (rows, _, leverage), found = self.request, self.residuals.corrected, None
        read = partial(reader, request.x, request.indexes, self.fit.eta)
        if len(rows) >= FEWEST_ROWS and np.ptp(values[rows]) > 1e-9 * values.max():
            model = VarianceModel(values[rows], read(rows), np.inf, 1.0, None, 0, leverage)
            found = model.fit(request.sources)
        return np.ones(len(values)) * (found(read(), None) if found else 1.0)

    def _excess(self, z: Array, level: float) -> tuple[float, float, float]:
        """Three variances of the score of z: the design's; that from the rows and from PSUs' levels
        of this variance; and what slopes in z would add, per unit of their variance.
        """
        sample, scores = self.sample, (z * self.scores)[:, None]
        sums = sample.totals(self.weights[:, None] * np.column_stack([z, z * z]))
        without = self.unsampled @ scores[:, 0] ** 2 + level * sums[:, 0] @ sums[:, 0]
        return float(sample.variance(scores)[0]), float(without), float(sums[:, 1] @ sums[:, 1])

    def _level(self, raised: float = 1.0) -> float:
        """The variance of the PSUs' levels, were the design's variance so many times as large."""
        if not self.sample.is_clustered:
            return 0.0
        found, without, unit = self._excess(np.ones(len(self.scores)), 0.0)
        return max(float(raised * found - without) / unit, 0.0)

    def noise(self) -> Noise:
        fit, variances = self.fit, self._variances()
        level = float(variances.mean()) / fit.scale
        effects = (np.sqrt([[self._level() / fit.scale]]),)
        relative, sizes = variances / variances.mean(), Sizes(fit.scale, level, (), effects)
        return Noise(
            "survey", relative_variance=relative, weighted=False, filtered=False, sizes=sizes
        )

    def for_search(self) -> ErrorCovariance:
        """A search has the levels' variance raised by its standard error, and any clear slopes."""
        sample, request, scale = self.sample, self.request, self.fit.scale
        level = self._level(1 + np.sqrt(2 / sample.dof))
        found = [(np.ones(len(self.scores)), level)] * (level > 0)
        read = reader(request.x, request.indexes, self.fit.eta)
        keys = sorted(key for source in request.sources for key in source.keys if key != MEAN)
        slopes = []
        for key in keys if sample.is_clustered else ():
            for degree in (1, 2) if key < 0 else (0,):
                design, without, unit = self._excess(z := direction(read, key, degree), level)
                ratio = design / max(without, 1e-300)
                if special.chdtrc(sample.dof, sample.dof * ratio) < PSU_SLOPE_LEVEL:
                    slopes.append((ratio, z, (design - without) / unit))
        found += [each[1:] for each in sorted(slopes, key=lambda each: -each[0])[:MOST_TRIED]]
        effects = tuple(
            EffectCovariance(Clustering(sample.psus, z[:, None]), np.sqrt([[variance / scale]]))
            for z, variance in found
        )
        return ErrorCovariance(scale, 1.0, self._variances() / scale, effects=effects)
