"""Where a kernel fit falls short of its pilot spline, and why."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from semivary._arrays import Array, group_sums
from semivary.formula.design import Design
from semivary.formula.problem import index_names
from semivary.inference.covariance.base import Covariance
from semivary.kernel.bandwidth import GRID
from semivary.kernel.fit import KernelFit, WindowError, fit_kernel, predicted_effects
from semivary.kernel.problem import KernelProblem, Window
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit

#: Neighbouring residuals count as correlated beyond this many standard errors.
_CLEAR_CORRELATION = 3
#: Detail is lost if the kernel fit's AIC is this far above the pilot's.
_CLEAR_LOSS = 10
#: Thin windows forced a bandwidth if, with those widened, this share of it would be chosen.
_FORCED = 0.7
#: The chance of finding the random effects correlated with some covariate when they are not.
_FALSE_ALARM = 0.01

_ADAPTIVE = "estimator='adaptive'"


def kernel_cautions(
    design: Design, problem: Problem, fit: KernelFit, spec: Covariance
) -> list[str]:
    cautions = []
    if fit.variances and fit.variances.clipped:
        cautions.append(
            "The moment estimate of the random effects' covariance had a negative eigenvalue, "
            f"which was set to zero. {_ADAPTIVE} estimates it more reliably."
        )
    if fit.variances and (name := _confounded(design, problem, fit)):
        cautions.append(
            f"The clusters' effects are correlated with {name}. The plain kernel estimator "
            f"ignores them when it smooths, so its curves take them up. Use {_ADAPTIVE}."
        )
    if spec.is_serial and not problem.is_serial and _misled_search(problem, fit):
        cautions.append(
            "The errors are correlated along the index, so cross-validation picks too small a "
            "bandwidth and the bands are needlessly wide. Fix the bandwidth, or use "
            "smoother='spline'."
        )
    if fit.least is not None and (at := _oversmoothed(problem, fit)) is not None:
        cautions.append(
            f"{shortage(design, problem, fit.pilot, fit.window, at)}. The windows there had to be "
            "so wide that they smooth detail away. Use smoother='spline'."
        )
    elif fit.least is None and (at := _forced_wide(problem, fit)) is not None:
        cautions.append(
            f"{shortage(design, problem, fit.pilot, fit.window, at)}. A window wide enough there "
            f"smooths detail away elsewhere. Use {_ADAPTIVE}."
        )
    return cautions


def failed_windows(design: Design, problem: Problem, fit: KernelFit) -> str:
    """The caution for local likelihoods that have no maximum, although the pilot has one."""
    least = KernelProblem(problem, fit.pilot, fit.window).support.least_widths()
    at = _thinnest(problem, replace(fit, least=least))
    remedy = "smoother='spline'" if fit.window.adaptive else _ADAPTIVE
    return (
        f"{shortage(design, problem, fit.pilot, fit.window, at)}. Some windows show separation, "
        f"so the curves have no finite estimate in them. Widen the bandwidth, or use {remedy}."
    )


def shortage(design: Design, problem: Problem, pilot: SplineFit, window: Window, at: float) -> str:
    """Say why the window at a value of the index holds little information."""
    local, axis = KernelProblem(problem, pilot, window), design.encoder.axes[index_names(design)[0]]
    x = problem.x[local.data.order][:, local.curves]
    cause, column = local.support.shortage((at - local.low) / local.range, x)
    response = "nearly always the same" if pilot.family.takes_trials else "at or near zero"
    words = {
        "clusters": "Few clusters have rows",
        "weights": "Weights are low" if pilot.family.has_scale else f"The response is {response}",
        "column": f"{problem.columns.names[local.curves[column]]} hardly varies",
        "values": f"{axis.name} takes no other value",
        "rows": "Few rows lie",
    }
    return f"{words[cause]} near {axis.name} = {axis.show(at)}"


def _thinnest(problem: Problem, fit: KernelFit) -> float:
    """The middle of the rows whose windows are the widest."""
    index = problem.indexes[0]
    widths = fit.widths(index)
    return float(np.quantile(index[widths == widths.max()], 0.5, method="nearest"))


def _losses(problem: Problem, fit: KernelFit) -> Array:
    """Each row's scaled deviance beyond the pilot's."""
    family, pilot = fit.family, fit.pilot
    own, best = (family.unit_deviance(problem.y, family.mean(each.eta)) for each in (fit, pilot))
    return problem.precisions * (own - best) / pilot.scale


def _oversmoothed(problem: Problem, fit: KernelFit) -> float | None:
    """The middle of the loss in the widened windows, if that is clear."""
    widened = _FORCED * fit.widths(problem.indexes[0]) > fit.bandwidth
    order = problem.indexes[0].argsort()
    running = np.cumsum((_losses(problem, fit) * widened)[order])
    if not running[-1] > _CLEAR_LOSS + 2 * fit.pilot.edf:
        return None
    return float(problem.indexes[0][order[np.argmax(running > running[-1] / 2)]])


def _forced_wide(problem: Problem, fit: KernelFit) -> float | None:
    """Where thin windows forced a wide bandwidth on all. Widening those alone is the proof."""
    searched = fit.search or np.isclose(fit.bandwidth, GRID[0] * np.ptp(problem.indexes[0]))
    if not (searched and _losses(problem, fit).sum() > _CLEAR_LOSS + 2 * (fit.pilot.edf - fit.edf)):
        return None
    window = replace(fit.window, bandwidth=None, adaptive=True)
    try:
        freed = fit_kernel(problem, fit.pilot, window, scale=None if fit.free_scale else fit.scale)
    except WindowError:
        return None
    widened = freed.widths(problem.indexes[0]).max() > freed.bandwidth
    forced = widened and freed.bandwidth < _FORCED * fit.bandwidth
    return _thinnest(problem, freed) if forced else None


def _confounded(design: Design, problem: Problem, fit: KernelFit) -> str | None:
    """The curve's covariate, or the index, that predicts the clusters' effects; else None."""
    assert problem.random is not None and problem.clusters is not None
    effects, curves = predicted_effects(problem, fit.pilot)[0], problem.columns.curves
    names = [*(problem.columns.names[j] for j in curves), *index_names(design)]
    x, count = np.column_stack([problem.x[:, curves], *problem.indexes]), len(effects.effects)
    varying = np.flatnonzero(np.ptp(x, axis=0))
    x = (x - np.average(x, 0, problem.weights))[:, varying] * problem.weights[:, None]
    totals = group_sums(problem.random[:, :, None] * x[:, None], problem.clusters, count)
    # Under the model each sum has mean zero, and its squared share of the most possible is beta.
    sums = np.einsum("ma,maj->j", effects.effects, totals)
    variances = np.einsum("maj,ab,mbj->j", totals, effects.covariance, totals)
    shares = (sums**2 / np.maximum(count * variances, np.finfo(float).tiny)).clip(0, 1)
    chance = special.betainc((count - 1) / 2, 0.5, 1 - shares.max())
    return names[varying[shares.argmax()]] if chance * len(varying) < _FALSE_ALARM else None


def _misled_search(problem: Problem, fit: KernelFit) -> bool:
    """Whether single rows were left out, although neighbours' errors are alike.

    The residuals are the spline pilot's, since too narrow a window hides their correlation.
    """
    if fit.search is None or problem.clusters is not None:
        return False
    working = fit.family.working(problem.y, fit.pilot.eta, problem.weights)
    residuals = (working.residual * np.sqrt(working.weights))[problem.indexes[0].argsort()]
    products = residuals[1:] * residuals[:-1]
    return bool(products.sum() > _CLEAR_CORRELATION * np.linalg.norm(products))
