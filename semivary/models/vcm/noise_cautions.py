"""Warnings of noise that a fit does not allow for."""

from __future__ import annotations

import numpy as np

from semivary.families import Family
from semivary.formula.design import Design
from semivary.inference.covariance import WHITE, CovarianceSpec
from semivary.inference.spline import SplineInference
from semivary.models.vcm.cautions import is_exact
from semivary.models.vcm.cov_options import read_covariance
from semivary.noise.learning import Learner
from semivary.noise.model import Noise, Request
from semivary.noise.residuals import Residuals
from semivary.smoothing.problem import Problem
from semivary.smoothing.spline import SplineFit

#: Residuals follow the row order strongly at this correlation, and this many standard errors.
_STRONG, _CLEAR = 0.5, 4.0
#: That is judged on at most this many rows.
_MOST_ROWS = 50_000
#: These warnings are about uncertainty alone, and all say so in these words.
TOO_CONFIDENT = "errors and tests may be too confident"
#: Noise that is ignored matters if it hides this factor in some standard error.
_NOTABLE = 1.25


def row_order_cautions(
    problem: Problem, fit: SplineFit, request: Request, spec: CovarianceSpec
) -> list[str]:
    """Warn where neighbouring rows' errors are alike, and nothing says that they are in order."""
    if request.times is not None or spec.kind == "cluster" or fit.separated:
        return []
    later, earlier = problem.y[1:], problem.y[:-1]
    fewer, more = sorted(map(np.count_nonzero, (later > earlier, later < earlier)))
    if more > 9 * fewer:  # the rows are sorted by the response
        return []
    errors = Residuals(problem, fit, problem.spread).within[:_MOST_ROWS]
    errors = errors.clip(*np.quantile(errors, [0.01, 0.99]))
    errors = errors - errors.mean()
    products = errors[1:] * errors[:-1]
    correlation = products.sum() / max(errors @ errors, 1e-300)
    if (
        correlation < _STRONG
        or products.sum() < _CLEAR * np.linalg.norm(products)
        or is_exact(problem, fit)
    ):
        return []
    return [
        f"Residuals in neighbouring rows are alike (correlation {correlation:.2f}), so "
        f"{TOO_CONFIDENT}. If the rows are in time order, pass time= with a column that "
        "numbers them; if they come in groups, add cluster()."
    ]


def sandwich_cautions(family: Family, noise: Noise, spec: CovarianceSpec) -> list[str]:
    """A bounded residual does not grow with the spread, so White's errors cannot see that."""
    if (
        not (family.is_location and spec.kind in WHITE)
        or noise.mode != "independent"
        or noise.variance
    ):
        return []
    return [
        f"In a {family.label} fit cov_type={spec.kind!r} cannot allow for an unequal spread, so "
        f"{TOO_CONFIDENT}. Leave out noise, or state the variance."
    ]


def ignored_noise_cautions(
    design: Design, problem: Problem, fit: SplineFit, request: Request, spec: CovarianceSpec
) -> list[str]:
    """Warn where statsmodels' or a paper's independent errors are clearly too small."""
    if spec.kind != "nonrobust" or not fit.layout.size:
        return []
    learner = Learner(problem, request, not fit.free_scale)
    noise = learner.update(problem, fit, learner.start)
    if not (noise.correlation or noise.variance or noise.slopes):
        return []
    if noise.variance and fit.family.is_location:
        return [f"The noise has an unequal spread, so {TOO_CONFIDENT}. Pass noise='auto'."]
    robust = read_covariance(design, None, None, noise)
    plain = fit.penalty == 0
    ratios = SplineInference(problem, fit, robust).covariance.diagonal() / fit.inverse.diagonal()
    factor = np.sqrt(ratios[plain].max() / fit.scale)
    if factor < _NOTABLE and not (noise.correlation and noise.correlation.long_run > _NOTABLE**2):
        return []
    found = "has unequal variances" if noise.variance else "differs between clusters in its slopes"
    if noise.correlation:
        found = f"is serially correlated along {noise.time_name}"
    remedy = f"Pass cov_type={robust.kind!r}" if robust.kind != "nonrobust" else "Pass noise='ar1'"
    if design.rows.indexes or request.indexes:
        remedy = "The published methods assume otherwise; the default method allows for it"
    return [f"The noise {found}, so {TOO_CONFIDENT}. {remedy}."]
