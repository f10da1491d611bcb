"""``cov_type="nonrobust"``: the errors are as the model says, so M = scale * B'V^-1 B."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import (
    Array,
    group_sums,
)
from semivary.inference.components import Components
from semivary.inference.covariance.base import Covariance, Omega, coloured
from semivary.inference.working import WorkingModel
from semivary.solve.error_covariance import ErrorCovariance
from semivary.solve.fit import Fit
from semivary.solve.mixed.gls import cluster_products


@dataclass(frozen=True, eq=False)
class Stated(Omega):
    """Omega = scale * I + Z Sigma Z' within clusters. `random` holds sqrt(w) Z."""

    scale: float
    residual_dof: float
    random: Array | None = None
    clusters: Array | None = None
    covariance: Array | None = None
    components: Components | None = None

    def apply(self, loadings: Array) -> Array:
        applied = self.scale * loadings
        if self.random is not None and self.clusters is not None:
            count = int(self.clusters.max()) + 1
            for z, partner in zip(self.random.T, (self.random @ self.covariance).T, strict=True):
                totals = group_sums(z[:, None] * loadings, self.clusters, count)
                applied += partner[:, None] * totals[self.clusters]
        return applied

    def dof(self, loadings: Array) -> Array:
        if self.components is None or self.random is None or self.clusters is None:
            return np.full(loadings.shape[1], self.residual_dof)
        totals = cluster_products(self.random, np.ones(len(loadings)), loadings, self.clusters)
        variance = np.sum(loadings * self.apply(loadings), axis=0) / self.scale
        return self.components.dof(variance, [totals])


@dataclass(frozen=True, eq=False)
class Learnt(Omega):
    """Omega is the covariance that the fit learnt, for rows of these working `weights`."""

    errors: ErrorCovariance
    weights: Array
    stated: Omega

    def apply(self, loadings: Array) -> Array:
        return self.errors.scale * self.errors.apply(loadings, self.weights)

    def dof(self, loadings: Array) -> Array:
        return self.stated.dof(loadings)


@dataclass(frozen=True, eq=False)
class ModelBased(Covariance):
    kinds = ("nonrobust",)

    kind: str = "nonrobust"
    label: str = "nonrobust"

    def omega(self, model: WorkingModel) -> Omega:
        """Without the random effects, which `meat` and `dof` take from the model itself."""
        return Stated(model.fit.scale, model.fit.scale_dof)

    def meat(self, model: WorkingModel, omega: Omega) -> Array:
        return model.fit.scale * model.information

    def dof(self, model: WorkingModel, omega: Omega, loadings: Array) -> Array:
        if model.fit.random is None:
            return np.full(loadings.shape[1], model.fit.scale_dof)
        assert model.linear.z is not None
        variance = np.sum(loadings * (model.hessian @ loadings), axis=0)
        return model.components.dof(variance, model.linear.z.split(model.coupling.left @ loadings))

    def for_kernel(self, pilot: WorkingModel, omega: Omega, fit: Fit, pearson: Array) -> Omega:
        problem, linear, spline = pilot.problem.for_kernel(), pilot.linear, pilot.fit
        if spline.random is None or linear.problem.random is None:
            white = problem.relative_variance is None and problem.filter is None
            omega = Stated(fit.scale if white else spline.scale, fit.scale_dof)
        else:  # the moment estimates of the variances run low, so errors use the pilot's REML ones
            random = np.sqrt(linear.weights)[:, None] * linear.problem.random
            effects = random, problem.clusters, spline.random.covariance, pilot.components
            omega = Stated(spline.scale, spline.scale_dof, *effects)
        if problem.errors is not None:
            omega = Learnt(problem.errors, linear.weights, omega)
        return coloured(omega, pilot.problem)
