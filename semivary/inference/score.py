"""The score B'Wz of a spline fit: its covariance M, and how well that is known.

Where the fit weighed its equations by K, as in `solve.equations`, the information, the score and
its covariance are those of the weighed equations: K G, K s and K M K'.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from semivary._arrays import (
    Array,
)
from semivary.inference.covariance.base import Covariance, Omega
from semivary.inference.working import WorkingModel
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit


class Score(WorkingModel):
    """A working linear model under one covariance, `spec`."""

    def __init__(self, problem: Problem, fit: SplineFit, spec: Covariance) -> None:
        super().__init__(problem, fit)
        self.spec, self.robust, self._revisited = spec, spec.robust, spec.revisits_rows(self)

    @cached_property
    def errors(self) -> Omega:
        return self.spec.omega(self)

    @cached_property
    def own_meat(self) -> Array:
        return self.spec.meat(self, self.errors)

    @cached_property
    def meat(self) -> Array:
        """M; under instruments, J M J' at the fitted penalty."""
        turn = self.instrumented(self.fit.inverse, np.diag(self.fit.penalty))
        return self.own_meat if turn is None else turn @ self.own_meat @ turn.T

    def dof(self, loadings: Array) -> Array:
        """The degrees of freedom of the variances of ``loadings' @ score``."""
        if self.fit.weighting is not None:
            loadings = self.fit.weighting.T @ loadings
        return np.minimum(self.spec.dof(self, self.errors, loadings), self.fit.shape_dof)

    @property
    def overfitting(self) -> float:
        """Curves fitted to proportions, or with a Pearson scale, understate variances by edf / n.

        Random effects offset this, since they draw the estimates towards zero.
        """
        fit = self.fit
        affected = fit.family.takes_trials or (fit.free_scale and not fit.family.is_linear)
        return self.problem.free_rows / fit.residual_dof if affected and fit.random is None else 1.0
