"""Warnings of noise that a fit does not allow for."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.problem import index_names
from semivary.inference.covariance.base import Covariance
from semivary.inference.spline import SplineInference
from semivary.models.vcm.cautions.fit import is_exact
from semivary.models.vcm.cov_options import read_covariance
from semivary.noise.learning import Learner
from semivary.noise.model import Noise, Request
from semivary.noise.residuals import Residuals
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit

#: Neighbouring residuals are alike at these correlations, and this many standard errors. Along an
#: index a mild one is enough to pass for a curve.
_STRONG, _MILD, _CLEAR = 0.5, 0.2, 4.0
#: That is judged on at most this many rows; or this many, where they must be sorted.
_MOST_ROWS, _MOST_ALONG = 50_000, 10_000
#: These warnings are about uncertainty alone, and all say so in these words.
TOO_CONFIDENT = "errors and tests may be too confident"
#: Noise that is ignored matters if it hides this factor in some standard error.
_NOTABLE = 1.25


def order_cautions(
    design: Design, problem: Problem, fit: SplineFit, request: Request, spec: Covariance
) -> list[str]:
    """Warn where the errors follow the rows' order or an index, and no time is known."""
    if request.times is not None or spec.clusterings or fit.separated:
        return []
    residuals = Residuals(problem, fit).within
    later, earlier = problem.y[1:], problem.y[:-1]
    fewer, more = sorted(map(np.count_nonzero, (later > earlier, later < earlier)))
    by_response = more > 9 * fewer
    if not by_response and (found := _likeness(residuals[:_MOST_ROWS])) >= _STRONG:
        text = (
            f"Residuals in neighbouring rows are alike (correlation {found:.2f}), so "
            f"{TOO_CONFIDENT}. If the rows are in time order, pass time= with a column that "
            "numbers them; if they come in groups, add cluster()."
        )
        return [] if is_exact(problem, fit) else [text]
    for name, index in zip(index_names(design), problem.indexes, strict=True):
        if (found := _likeness(residuals[_along(index, problem.clusters)])) >= _MILD:
            text = (
                f"Residuals at neighbouring values of {name} are alike (correlation {found:.2f}), "
                f"so {TOO_CONFIDENT}. If that is time, pass it as time=; if rows that share a "
                "value belong together, add cluster(); otherwise try a larger n_basis."
            )
            return [] if is_exact(problem, fit) else [text]
    return []


def _along(index: Array, clusters: Array | None) -> Array:
    """Rows in order of the index within clusters; of a long table, a stretch in its middle.

    Ties are shuffled, since the frame may be sorted by the response.
    """
    rows, key = np.arange(len(index)), index if clusters is None else clusters
    if len(rows) > _MOST_ALONG:
        ends = 0.5 + np.array([-0.5, 0.5]) * _MOST_ALONG / len(rows)
        low, high = np.quantile(key[:: len(rows) // _MOST_ALONG], ends)
        rows = np.flatnonzero((key >= low) & (key <= high))[: 2 * _MOST_ALONG]
    rows = np.random.default_rng(0).permutation(rows)
    return rows[np.lexsort([index[rows], key[rows]])]


def _likeness(errors: Array) -> float:
    """The correlation of each error with the next, if that is clear; otherwise zero."""
    errors = errors.clip(*np.quantile(errors, [0.01, 0.99]))
    errors = errors - errors.mean()
    products = errors[1:] * errors[:-1]
    clear = products.sum() > _CLEAR * np.linalg.norm(products)
    return float(products.sum() / (errors @ errors)) if clear else 0.0


def sandwich_cautions(family: Family, noise: Noise, spec: Covariance) -> list[str]:
    """A bounded residual does not grow with the spread, so White's errors cannot see that."""
    if (
        not (family.is_location and spec.robust and not spec.allows_correlation)
        or noise.mode != "independent"
        or noise.variance
    ):
        return []
    return [
        f"In a {family.label} fit cov_type={spec.kind!r} cannot allow for an unequal spread, so "
        f"{TOO_CONFIDENT}. Leave out noise, or state the variance."
    ]


def few_series_cautions(design: Design, noise: Noise, spec: Covariance) -> list[str]:
    """Too few series for a sandwich cannot show whether each has a trend of its own."""
    labelled = design.encoder.labelled
    if spec.robust or not noise.correlation or len(labelled) != 1 or len(labelled[0].labels) < 2:
        return []
    return [
        f"{len(labelled[0].labels)} series are too few to show how they differ, and the fit trusts "
        f"the correlation that it learnt. If they have trends of their own, {TOO_CONFIDENT}."
    ]


def ignored_noise_cautions(
    design: Design, problem: Problem, fit: SplineFit, request: Request, spec: Covariance
) -> list[str]:
    """Warn where statsmodels' or a paper's independent errors are clearly too small."""
    if spec.robust or not fit.layout.size:
        return []
    learner = Learner(problem, request, not fit.free_scale)
    noise = learner.update(Residuals(problem, fit), learner.start)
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
