"""The covariance under ``survey()``, by linearisation (Binder 1983). See `solve.sampling`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.inference.covariance.base import Omega, satterthwaite
from semivary.inference.covariance.cluster import Cluster, Clustered
from semivary.inference.working import WorkingModel
from semivary.solve.clustering import members
from semivary.solve.sampling import Strata


@dataclass(frozen=True, eq=False)
class Linearised(Omega):
    """Omega = diag(e) J A J' diag(e), where J sums within PSUs and A is `Strata.weigh`."""

    residuals: Array
    design: Strata

    def apply(self, loadings: Array) -> Array:
        totals = self.design.totals(self.residuals[:, None] * loadings)
        return self.residuals[:, None] * self.design.weigh(totals)[self.design.psus]

    def dof(self, loadings: Array) -> Array:
        """The design's; or fewer, for an estimate that a few PSUs carry."""
        design = self.design
        shares = Clustered(self.residuals, design.psus).shares(loadings)
        # Comparing a stratum's PSUs spends one of them.
        return (satterthwaite(shares) * design.dof / len(design.strata)).clip(max=design.dof)

    def meat(self, model: WorkingModel) -> Array:
        design, scores = self.design, model.root * self.residuals
        if len(design.strata) < len(design.psus):
            totals = model.matrix.crossed(members(design.psus).weighted(scores))
            return totals.T @ design.weigh(totals)
        scores = scores * np.sqrt(design.factors[design.psus])  # each row is a PSU
        sums = model.matrix.crossed(members(design.strata[design.psus]).weighted(scores))
        squares = model.matrix.gram(scores**2, scores)[:-1, :-1]
        return squares - sums.T * design.centring[: len(sums)] @ sums


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey(Cluster):
    """`groups` are the PSUs, and the other fields are those of `Strata`."""

    kinds = ("survey",)

    strata: Array
    sampled: Array
    fractions: Array

    @property
    def design(self) -> Strata:
        return Strata(self.groups, self.strata, self.sampled, self.fractions)

    @property
    def n_clusters(self) -> float:
        return self.design.dof + 1

    def holds_whole_series(self, model: WorkingModel) -> bool:
        return True

    def of_residuals(self, residuals: Array, edf: float | None) -> Omega:
        return Linearised(residuals, self.design)

    def corrected(self, model: WorkingModel, residuals: Array) -> Omega:
        """Without curves there is no correction for leverage, as in R's svyglm."""
        if model.has_curves and len(self.strata) < len(self.groups):
            residuals = self.without_leverage(model, residuals)
        elif model.has_curves:
            residuals = model.deleted(residuals)
        return Linearised(residuals, self.design)

    def dof(self, model: WorkingModel, omega: Omega, loadings: Array) -> Array:
        if not model.has_curves:
            return np.full(loadings.shape[1], float(self.design.dof))
        return super().dof(model, omega, loadings)
