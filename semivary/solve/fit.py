"""What every smoother's fit holds, and the statistics that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from semivary._arrays import Array, are_ones, rooted
from semivary.families import Family, Working
from semivary.solve.absorbed import FixedEffects
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.mixed.quadrature import Posterior
from semivary.solve.problem import Problem


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted mean.

    Attributes
    ----------
    family : Family
        With its estimated alpha or shape, if it has one.
    eta : ndarray
        The linear predictor, with the offset and the random or fixed effects.
    column_edf : ndarray
        Each column's effective degrees of freedom.
    free_scale : bool
        Whether `scale` was estimated.
    separated : bool
        Whether some coefficients were running off to infinity.
    integrated : bool
        Whether the random effects were integrated out by quadrature. `eta` is then at their means.
    """

    family: Family
    eta: Array
    column_edf: Array
    scale: float
    free_scale: bool
    random: RandomEffects | None
    converged: bool
    separated: bool
    absorbed: FixedEffects | None = field(default=None, kw_only=True)
    integrated: bool = field(default=False, kw_only=True)

    def posterior(self, problem: Problem) -> Posterior | None:
        """That of the random effects, if they were `integrated`."""
        if self.integrated and self.random is not None:
            return Posterior.of_fit(problem, self.eta, self.random)
        return None

    def working(self, problem: Problem) -> Working:
        """The linear model, about `eta`, whose equations the fit solves."""
        posterior = self.posterior(problem)
        return posterior.working if posterior else problem.working(self.family, self.eta)

    @property
    def edf(self) -> float:
        return float(self.column_edf.sum())

    @property
    def residual_dof(self) -> float:
        """Rows less the degrees of freedom of the curves, the constants and all effects."""
        effects = self.random.edf if self.random else self.absorbed.dof if self.absorbed else 0
        return max(len(self.eta) - self.edf - effects, 1e-3)

    @property
    def is_saturated(self) -> bool:
        """Whether there is a parameter for every row."""
        return self.random is None and len(self.eta) - self.edf < 1e-6

    @property
    def scale_dof(self) -> float:
        """The degrees of freedom behind the scale; infinite if it is known."""
        return min(self.residual_dof, self.shape_dof) if self.free_scale else np.inf

    @property
    def shape_dof(self) -> float:
        return self.family.shape_dof(len(self.eta))

    @property
    def dispersion(self) -> float:
        """The scale of the response's distribution; `scale` is that of the working residuals."""
        return self.family.dispersion or self.scale

    def loglike(self, problem: Problem) -> float:
        """The log-likelihood; with random effects the marginal one.

        Without them a Gaussian variance is at its maximum, as in statsmodels' OLS. Only a
        Gaussian response has a likelihood under a filter, and counts have none if reweighted.
        """
        family, mean, scale = self.family, self.family.mean(self.eta), self.dispersion
        y, weights = problem.y, problem.precisions if family.has_scale else problem.weights
        if family.is_normal and problem.filter is not None:
            y, mean = problem.filter(rooted(weights, y - mean)), np.broadcast_to(0.0, len(y))
            y = y if are_ones(weights) else y / np.sqrt(weights)
        if family.is_linear and self.random is None and self.free_scale:
            scale = max(family.deviance(y, mean, weights) / len(mean), 1e-300)
        value = family.loglike(y, mean, weights, scale, problem.trials)
        if family.is_normal and problem.filter is not None:
            value -= problem.filter.logdet / 2
        return value - (self.random.marginal_gap / 2 if self.random else 0)


def pearson_residuals(problem: Problem, family: Family, eta: Array) -> Array:
    """The residuals over their standard deviations at a scale of one, after any filter."""
    working = replace(problem, errors=None).working(family, eta)
    residuals = rooted(working.weights, working.residual)
    return residuals if problem.filter is None else problem.filter(residuals)


def pearson_scale(problem: Problem, family: Family, eta: Array, dof: float) -> float:
    """Pearson's chi-square over the residual degrees of freedom."""
    residuals = pearson_residuals(problem, family, eta)
    return max(float(residuals @ residuals) / max(dof, 1e-3), np.finfo(float).tiny)


def estimate_scale(problem: Problem, family: Family, eta: Array, edf: float) -> float:
    """Pearson's scale. With curves in a count model, it gets Fletcher's correction for skewness."""
    scale = pearson_scale(problem, family, eta, problem.free_rows - edf)
    flexible = len(problem.columns.curves) and not family.is_linear
    return scale / family.skewness_correction(problem.y, family.mean(eta)) if flexible else scale
