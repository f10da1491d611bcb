"""Iteratively reweighted least squares, and how far to go along each of its steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.families import Family, Working
from semivary.solve.problem import Problem

#: Under a log or logit link, the quadratic approximation holds for changes in eta up to this.
_SAFE_CHANGE = 0.5
#: A bounded loss can swing to and fro for ever. After this many steps, each step that turns back
#: shortens all later ones by this factor, down to this length.
_FREE_STEPS, _SLOWING, _SLOWEST = 10, 0.85, 0.4


#: A fit that moves by less than this many standard errors, all rows together, has nearly stopped.
NEARLY_STILL = 1e-3


@dataclass(frozen=True, eq=False)
class Solved:
    """The solution of one working linear model. `edf` is what an estimate of alpha allows for."""

    eta: Array
    params: Array
    penalty: Array
    scale: float
    edf: float | None = None


@dataclass(frozen=True, eq=False)
class Reweighted:
    """Where the iteration ended. Unless it converged, `eta` may lie short of `params`."""

    family: Family
    eta: Array
    params: Array
    converged: bool
    separated: bool = False


@dataclass(frozen=True, eq=False)
class _Step:
    """A proposed move of the linear predictor, and of the parameters that `penalty` acts on."""

    eta: Array
    change: Array
    params: Array
    params_change: Array
    penalty: Array

    def cost(self, params: Array) -> float:
        """The penalty of `params`. `penalty` is a matrix, or its diagonal."""
        pulled = self.penalty @ params if self.penalty.ndim == 2 else self.penalty * params
        return float(np.sum(pulled * params))


def reweight(
    problem: Problem,
    eta: Array,
    solve: Callable[[Working, Array], Solved],
    tolerance: float,
    maxiter: int,
) -> Reweighted:
    """Iterate Fisher scoring from `eta`, until the fit moves by under `tolerance` errors."""
    family, params = problem.family, np.zeros(1)
    on_model = separated = False  # until a whole step is taken, eta is no model's predictor
    last, pace = np.zeros(1), 1.0
    for iteration in range(maxiter):
        working = problem.working(family, eta)
        try:
            solved = solve(working, eta)
        except np.linalg.LinAlgError:
            if not iteration:
                raise
            return Reweighted(family, eta, params, False, not family.has_scale)
        if family.is_linear:
            return Reweighted(family, solved.eta, solved.params, True)
        change = solved.eta - eta
        moved = np.sqrt(working.weights @ change**2 / solved.scale)
        step = _Step(eta, change, params, solved.params - params, solved.penalty)
        if (
            family.is_location
            and iteration >= _FREE_STEPS
            and working.weights @ (last * change) < 0
        ):
            pace = max(pace * _SLOWING, _SLOWEST)
        length, last = min(_step_length(problem, family, working, step, on_model), pace), change
        eta, params = eta + length * change, params + length * step.params_change
        on_model, before = on_model or length == 1, family
        if (family.estimate_alpha or family.is_shaped) and solved.edf is not None:
            family = problem.refit_shape(family, eta, solved.edf)
        if iteration and moved < max(tolerance, NEARLY_STILL):
            # Under separation the predictor keeps moving where the weights have vanished.
            separable = family.has_zeros or not family.has_scale
            separated = separable and bool(np.abs(change).max() > 0.05)
            steady = np.isclose(before.alpha or 0, family.alpha or 0, rtol=1e-5, atol=1e-9)
            if steady and not separated and moved < tolerance:
                return Reweighted(family, solved.eta, solved.params, True)
            if separated and moved < NEARLY_STILL / 30:
                break
    return Reweighted(family, eta, params, False, separated)


def _step_length(
    problem: Problem, family: Family, working: Working, step: _Step, descend: bool
) -> float:
    """Shorten the step until the means are possible and, with `descend`, the fit improves."""
    length = (
        _damping(problem, family, working, step) if descend and not family.is_canonical else 1.0
    )
    if family.is_unbounded and np.abs(step.change).max() < _SAFE_CHANGE:
        return length

    def objective(length: float) -> float:
        deviance = family.loss(
            problem.y, family.mean(step.eta + length * step.change), problem.precisions
        )
        return deviance + step.cost(step.params + length * step.params_change)

    # The random effects' penalty moves from step to step, and filtered rows and weighed
    # equations have no deviance. Nor has a sample, where a weight would reshape a row's loss.
    fixed = problem.random is None and problem.filter is None and problem.errors is None
    fixed &= problem.sample is None or not family.weights_reshape
    ceiling = objective(0) * (1 + 1e-9) if descend and fixed else np.inf
    for shorter in (length * 0.5**k for k in range(30)):
        if objective(shorter) < ceiling:
            return shorter
    if descend:
        return 0.0
    raise family.impossible_means()


def _damping(problem: Problem, family: Family, working: Working, step: _Step) -> float:
    """Expected over observed curvature along the step, where scoring would overshoot."""
    nearby = problem.working(family, step.eta + 1e-4 * step.change)
    slope_change = working.weights * working.residual - nearby.weights * nearby.residual
    penalty = step.cost(step.params_change)
    expected = working.weights @ step.change**2 + penalty
    observed = slope_change @ step.change / 1e-4 + penalty
    return float(max(expected / observed, 0.05)) if observed > 1.3 * expected else 1.0
