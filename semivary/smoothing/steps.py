"""How far to go along a Fisher scoring step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.smoothing.families import Family, Working
from semivary.smoothing.problem import Problem

#: Under a log or logit link, the quadratic approximation holds for changes in eta up to this.
_SAFE_CHANGE = 0.5


@dataclass(frozen=True, eq=False)
class Step:
    """A proposed move of the linear predictor, and of the parameters that `penalty` acts on."""

    eta: Array
    change: Array
    params: Array
    params_change: Array
    penalty: Array


def step_length(
    problem: Problem, family: Family, working: Working, step: Step, descend: bool
) -> float:
    """Shorten the step until the means are possible and, with `descend`, the fit improves."""
    y, weights = problem.y, problem.weights
    length = (
        _damping(problem, family, working, step) if descend and not family.is_canonical else 1.0
    )
    if family.is_unbounded and np.abs(step.change).max() < _SAFE_CHANGE:
        return length

    def objective(length: float) -> float:
        deviance = family.deviance(y, family.mean(step.eta + length * step.change), weights)
        return deviance + float(step.penalty @ (step.params + length * step.params_change) ** 2)

    # The random effects' penalty moves from step to step, so there is no fixed objective then.
    ceiling = objective(0) * (1 + 1e-9) if descend and problem.random is None else np.inf
    for shorter in (length * 0.5**k for k in range(30)):
        if objective(shorter) < ceiling:
            return shorter
    if descend:
        return 0.0
    raise family.impossible_means()


def _damping(problem: Problem, family: Family, working: Working, step: Step) -> float:
    """Expected over observed curvature along the step, where scoring would overshoot."""
    nearby = family.working(problem.y, step.eta + 1e-4 * step.change, problem.weights)
    slope_change = working.weights * working.residual - nearby.weights * nearby.residual
    penalty = step.penalty @ step.params_change**2
    expected = working.weights @ step.change**2 + penalty
    observed = slope_change @ step.change / 1e-4 + penalty
    return float(max(expected / observed, 0.05)) if observed > 1.3 * expected else 1.0
