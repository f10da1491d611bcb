"""``cov_type="spatial"``: the errors are correlated over a map, as the fit has learnt.

    Omega = white * diag(e_i^2) + the field's covariance.

So what no two rows share is estimated as White's errors are, and the rest comes from the model in
`noise.spatial`. Cluster-robust errors take the place of White's where the clusters call for them.
Beside random effects or serial errors otherwise, Omega is the whole covariance that was learnt.
Satterthwaite's degrees of freedom allow for the field's variances being estimates: they are few
where an estimate rests on the long ranges, of which a map holds few.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.inference.covariance.base import Covariance, Omega
from semivary.inference.covariance.cluster import Cluster
from semivary.inference.covariance.model_based import ModelBased
from semivary.inference.covariance.white import Heteroscedastic
from semivary.inference.working import WorkingModel
from semivary.solve.equations import Equations
from semivary.solve.fit import Fit


class Correlated(Omega):
    """`variance` is that of the score, before any weighing.

    Each of the field's variances is multiplied by one of the `parts` there. `own` is the part that
    is estimated from the residuals, if any is.
    """

    def __init__(self, model: WorkingModel, own: Omega | None) -> None:
        errors, self.weights = model.problem.errors, model.linear.weights
        assert errors is not None and errors.field is not None
        self.errors, self.field, self.scale_dof = errors, errors.field, model.fit.scale_dof
        if own is None and errors.is_diagonal and not model.problem.absorbed:
            own = Heteroscedastic(np.sqrt(self.field.white) * model.deleted(model.pearson))
        self.own, equations = own, Equations(errors, self.weights)
        self.parts = errors.scale * self.field.parts(equations.cell_sums(model.matrix))
        if own is None:
            self.variance = errors.scale * equations.variance(model.linear, model.linear.response)
        else:
            self.variance = own.meat(model) + np.tensordot(self.field.variances, self.parts, 1)

    def apply(self, loadings: Array) -> Array:
        return self.errors.scale * self.errors.apply(loadings, self.weights)

    def dof(self, loadings: Array) -> Array:
        return np.full(loadings.shape[1], self.scale_dof)


@dataclass(frozen=True, eq=False)
class Spatial(Covariance):
    """`groups` and `second` are as in `Cluster`."""

    kinds, robust, allows_correlation = ("spatial",), True, True

    groups: Array | None = None
    second: Array | None = None

    @property
    def clusterings(self) -> tuple[Array, ...]:
        return tuple(codes for codes in (self.groups, self.second) if codes is not None)

    def omega(self, model: WorkingModel) -> Omega:
        if self.groups is None:
            return Correlated(model, None)
        robust = Cluster("cluster", "", self.learnt, groups=self.groups, second=self.second)
        return Correlated(model, robust.omega(model))

    def meat(self, model: WorkingModel, omega: Omega) -> Array:
        assert isinstance(omega, Correlated)
        return model.weighed(model.weighed(omega.variance).T)

    def dof(self, model: WorkingModel, omega: Omega, loadings: Array) -> Array:
        assert isinstance(omega, Correlated)
        whole = np.sum(loadings * (omega.variance @ loadings), axis=0).clip(np.finfo(float).tiny)
        shares = np.sum(loadings * (omega.parts @ loadings), axis=1) / whole
        inverse = np.sum(shares * (omega.field.uncertainty @ shares), axis=0) / 2
        if omega.own is None:
            return 1 / (inverse + 1 / ModelBased().dof(model, omega, loadings)).clip(1e-12)
        white = 1 - omega.field.variances @ shares
        return 1 / (inverse + white**2 / omega.own.score_dof(model, loadings)).clip(1e-12)

    def for_kernel(self, pilot: WorkingModel, omega: Omega, fit: Fit, pearson: Array) -> Omega:
        return omega
