"""``cov_type="HC0"`` to ``"HC3"``: robust to unequal variances (MacKinnon and White 1985)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import (
    Array,
)
from semivary.inference.covariance.base import Omega, Sandwich, satterthwaite
from semivary.inference.working import WorkingModel


@dataclass(frozen=True, eq=False)
class Heteroscedastic(Omega):
    """Omega = diag(e_i^2): White's estimator. The residuals carry any small-sample correction."""

    residuals: Array

    def apply(self, loadings: Array) -> Array:
        return self.residuals[:, None] ** 2 * loadings

    def dof(self, loadings: Array) -> Array:
        return satterthwaite(loadings**2)

    def meat(self, model: WorkingModel) -> Array:
        return model.matrix.gram((model.root * self.residuals) ** 2, model.root)[:-1, :-1]

    def score_dof(self, model: WorkingModel, loadings: Array) -> Array:
        if model.is_long:
            return model.carrying_rows(loadings)
        return super().score_dof(model, loadings)


@dataclass(frozen=True, eq=False)
class White(Sandwich):
    """With curves or a learnt noise, "HC1" is corrected for leverage, and is HC3 in effect."""

    kinds = ("HC0", "HC1", "HC2", "HC3")

    def of_residuals(self, residuals: Array, edf: float | None) -> Omega:
        n = len(residuals)
        return Heteroscedastic(residuals * np.sqrt(1 if edf is None else n / (n - edf)))

    def corrected(self, model: WorkingModel, residuals: Array) -> Omega:
        """The corrections of statsmodels' OLS. Its GLM, which has no curves, makes none."""
        fit, plain = model.fit, not model.has_curves
        if self.kind == "HC1" and (self.learnt or not plain):
            return super().corrected(model, residuals)
        if self.kind == "HC0" or (plain and not fit.family.is_linear and not fit.absorbed):
            return Heteroscedastic(residuals)
        if self.kind == "HC1":
            return self.of_residuals(residuals, self.spent(model))
        left = (1 - model.exact_leverage - model.absorbed_leverage).clip(1e-8)
        return Heteroscedastic(residuals * left ** (-0.5 if self.kind == "HC2" else -1))
