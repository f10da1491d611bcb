"""``cov_type="cluster"``: robust to any correlation within clusters, in one way or two."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse

from semivary._arrays import (
    Array,
    group_sums,
)
from semivary.inference.covariance.base import Omega, Sandwich, satterthwaite
from semivary.inference.working import LEVERAGE_TERMS, WorkingModel
from semivary.solve.clustering import members


@dataclass(frozen=True, eq=False)
class Clustered(Omega):
    """Omega = blockdiag(e_g e_g'). The residuals carry any small-sample correction."""

    residuals: Array
    groups: Array

    def apply(self, loadings: Array) -> Array:
        count = int(self.groups.max()) + 1
        totals = group_sums(self.residuals[:, None] * loadings, self.groups, count)
        return self.residuals[:, None] * totals[self.groups]

    def dof(self, loadings: Array) -> Array:
        return np.minimum(satterthwaite(self.shares(loadings)), self.groups.max())

    def shares(self, loadings: Array) -> Array:
        """Each cluster's share of the variance, if its errors had one common correlation."""
        count = int(self.groups.max()) + 1
        totals, sizes = np.bincount(self.groups, self.residuals), np.bincount(self.groups)
        squares, pairs = float(self.residuals @ self.residuals), max(int(sizes @ (sizes - 1)), 1)
        correlation = np.clip(
            (totals @ totals / max(squares, 1e-300) - 1) * sizes.sum() / pairs, 0, 1
        )
        shares = (1 - correlation) * group_sums(loadings**2, self.groups, count)
        return shares + correlation * group_sums(loadings, self.groups, count) ** 2

    def meat(self, model: WorkingModel) -> Array:
        totals = model.matrix.crossed(members(self.groups).weighted(model.root * self.residuals))
        return totals.T @ totals


@dataclass(frozen=True, eq=False)
class TwoWay(Omega):
    """Omega = first + second - cells, each clustered one way (Cameron, Gelbach and Miller 2011).

    With random effects the residuals are those from the mean, and `less_effects` puts V^-1 on both
    sides of Omega.
    """

    first: Omega
    second: Omega
    cells: Omega
    less_effects: Callable[[Array], Array]

    def apply(self, loadings: Array) -> Array:
        loadings = self.less_effects(loadings)
        applied = self.first.apply(loadings) + self.second.apply(loadings)
        return self.less_effects(applied - self.cells.apply(loadings))

    def dof(self, loadings: Array) -> Array:
        loadings = self.less_effects(loadings)
        return np.minimum(self.first.dof(loadings), self.second.dof(loadings))

    def meat(self, model: WorkingModel) -> Array:
        """It can have negative eigenvalues. Those relative to H are set to zero."""
        meat = super().meat(model)
        values, vectors = scipy.linalg.eigh(meat, model.hessian)
        negative = model.hessian @ vectors * np.sqrt(-values.clip(max=0))
        return meat + negative @ negative.T


def _centring(model: WorkingModel) -> Callable[[Array], Array]:
    """Takes out the level, whose variance under fixed effects in both ways would be negative."""
    unit = model.root / np.linalg.norm(model.root)
    return lambda loadings: loadings - np.outer(unit, unit @ loadings)


@dataclass(frozen=True, eq=False, kw_only=True)
class Cluster(Sandwich):
    """`groups` holds the clusters' codes, and `second` those of any that cross them."""

    kinds, allows_correlation = ("cluster",), True

    groups: Array
    second: Array | None = None

    @property
    def clusterings(self) -> tuple[Array, ...]:
        return (self.groups,) if self.second is None else (self.groups, self.second)

    def revisits_rows(self, model: WorkingModel) -> bool:
        return True

    def holds_whole_series(self, model: WorkingModel) -> bool:
        return model.problem.clusters is not None

    def of_residuals(self, residuals: Array, edf: float | None) -> Omega:
        """For G clusters, statsmodels' correction is G / (G - 1) * (n - 1) / (n - k)."""
        n, count = len(residuals), self.groups.max() + 1
        correction = 1 if edf is None else count / (count - 1) * (n - 1) / (n - edf)
        return Clustered(residuals * np.sqrt(correction), self.groups)

    def corrected(self, model: WorkingModel, residuals: Array) -> Omega:
        if self.second is None:
            return super().corrected(model, residuals)
        fit, z = model.fit, model.linear.z
        if fit.random is not None and z is not None:
            effects = np.concatenate([term.effects.ravel() for term in fit.random.terms])
            residuals = residuals + model.root * (z.matrix @ effects)
        cells = np.unique(self.groups * (self.second.max() + 1) + self.second, return_inverse=True)
        ways = [
            replace(self, groups=codes, second=None, learnt=False)
            for codes in (self.groups, self.second, cells[1])
        ]
        if fit.absorbed and not model.has_curves:  # as in fixest, by the fewer clusters
            n, count = len(residuals), self.n_clusters
            factor = np.sqrt(count / (count - 1) * (n - 1) / (n - self.spent(model)))
            first, second, both = (way.of_residuals(factor * residuals, None) for way in ways)
        else:
            first, second, both = (way.corrected(model, residuals) for way in ways)
        return TwoWay(first, second, both, _centring(model) if fit.absorbed else model.less_effects)

    def without_leverage(self, model: WorkingModel, residuals: Array) -> Array:
        """CR2: a cluster's residuals over the root of I - H_gg, by a short power series."""
        ones, total, term, root = members(self.groups), residuals.copy(), residuals, model.root
        # Weights that a cluster's own residuals have set call for the whole of I - H_gg.
        short = 0.5 if model.problem.relative_variance is None else 0.0
        for k in range(1, LEVERAGE_TERMS + 1):
            sums = model.matrix.crossed(ones.weighted(root * term))
            fitted = root * model.matrix.paired_products(ones.matrix, sums @ model.fit.gain.T)
            term = (k - short) / k * model.less_effects(fitted[:, None])[:, 0]
            total += term
        if absorbed := model.problem.absorbed:  # effects that cross the clusters take their share
            free = model.problem.free_rows
            total *= np.sqrt(1 + absorbed.dof_across(self.clusterings) / free)
        return total
