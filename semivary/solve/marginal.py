"""Newton's method for the marginal likelihood of `mixed.quadrature`, in theta and sd together.

Without curves this is maximum likelihood, as in lme4's glmer. With them, sd gets REML's term too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.families import Working
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.mixed.quadrature import Posterior
from semivary.solve.penalty.newton import Penalised
from semivary.solve.problem import Problem
from semivary.solve.reweighting import NEARLY_STILL, Reweighted

#: Bounds on sd, in units of the predictor. At the upper one, clusters' responses never change.
_LEAST_SD, _LARGEST_SD = 1e-5, 25.0

#: Solves a working model about a predictor, given sd. Returns Z'V^-1 B too.
Solve = Callable[[Working, Array, float], tuple[Penalised, Array]]


@dataclass(frozen=True, eq=False)
class Marginal:
    """`base` holds what the linear predictor has beyond B theta and the effects."""

    problem: Problem
    matrix: SplineMatrix
    base: Array
    solve: Solve

    def maximise(self, eta: Array, tolerance: float, maxiter: int) -> tuple[Reweighted, Posterior]:
        """Start from `eta`. Under a learnt noise, sd is held at that of the stated one."""
        problem, errors = self.problem, self.problem.errors
        unit = 1 / np.sqrt(np.mean(problem.mixed[0].random ** 2))
        sd = max(abs(errors.stated[0].root.item()), _LEAST_SD * unit) if errors else unit
        params = self.solve(problem.working(problem.family, eta), eta, sd)[0].params
        here, separated = self._at(params, sd, None), False
        for iteration in range(1, maxiter):
            try:
                fixed, left = self.solve(here.working, here.eta, here.sd)
            except np.linalg.LinAlgError:
                return Reweighted(problem.family, here.eta, params, False, True), here
            step, growth, tilt, error = fixed.params - params, 0.0, 0.0, np.inf
            if errors is None:
                step, growth, tilt, error = self._with_sd(here, fixed, left, step, unit)
            change = self.matrix.dot(step)
            moved = np.sqrt(here.working.weights @ change**2 + (growth / error) ** 2)
            params, here = self._advance(here, params, step, growth, tilt, fixed.penalty)
            if iteration > 2 and moved < max(tolerance, NEARLY_STILL):
                separated = bool(np.abs(change).max() > 0.05)
                if not separated and moved < tolerance:
                    bounded = bool(here.sd < _LARGEST_SD * unit)
                    return Reweighted(problem.family, here.eta, params, bounded), here
                if separated and moved < NEARLY_STILL / 30:
                    break
        return Reweighted(problem.family, here.eta, params, False, separated), here

    def _at(self, params: Array, sd: float, start: Array | None) -> Posterior:
        return Posterior(self.problem, self.base + self.matrix.dot(params), sd, start)

    def _with_sd(
        self, here: Posterior, fixed: Penalised, left: Array, step: Array, unit: float
    ) -> tuple[Array, float, float, float]:
        """The joint step in theta and in sd; the slope of REML's term; and the error of sd."""
        scores, information, rows = here.in_sd
        crossed = self.matrix.transpose_dot(rows)
        follows = -fixed.inverse @ crossed
        has_curves = len(self.problem.columns.curves) > 0
        tilt = has_curves * here.sd * float(np.sum(left @ fixed.inverse * left))
        # Far from the maximum the curvature can vanish. The scores' variance is its expectation.
        information = max(information + crossed @ follows, len(scores) * scores.var() / 4, 1e-12)
        growth = (scores.sum() + tilt - crossed @ step) / information
        sd = np.clip(here.sd + growth, here.sd / 8, 2 * here.sd)
        growth = float(np.clip(sd, _LEAST_SD * unit, _LARGEST_SD * unit) - here.sd)
        return step + follows * growth, growth, tilt, information**-0.5

    def _advance(
        self,
        here: Posterior,
        params: Array,
        step: Array,
        growth: float,
        tilt: float,
        penalty: Array,
    ) -> tuple[Array, Posterior]:
        """Halve the step until it does not clearly lower the penalised likelihood."""
        square = penalty if penalty.ndim == 2 else np.diag(penalty)
        # Weighed equations maximise nothing, so their steps only have to keep the fit sound.
        slack = 0.01 if self.problem.errors is None else 0.1 * abs(here.loglike)
        floor = here.loglike - params @ square @ params / 2 - slack
        for length in 0.5 ** np.arange(20):
            trial = params + length * step
            there = self._at(trial, here.sd + length * growth, here.mean)
            if there.loglike - trial @ square @ trial / 2 + tilt * length * growth > floor:
                break
        return trial, there
