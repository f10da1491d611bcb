"""The same model with and without weights from the learnt noise, and where the two part.

If the formula is exactly true they estimate the same thing, and the variance of their difference
is less than that of the unweighted estimate (Hausman 1978).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.problem import to_problem
from semivary.inference.spline import SplineInference
from semivary.inference.tails import quadratic_tail
from semivary.models.vcm.cov_options import read_covariance
from semivary.models.vcm.fitted import Fitted
from semivary.noise.learning import error_sizes
from semivary.noise.residuals import Residuals
from semivary.results.curves import typical_values
from semivary.solve.layout import Layout
from semivary.solve.problem import Problem
from semivary.solve.spline import fit_spline

#: A curve is averaged over this many quantiles of its index.
_POINTS = 50


@dataclass(frozen=True)
class Gap:
    """A column's effect in the two fits. `pvalue` allows for the number of columns."""

    column: int
    plain: float
    reweighted: float
    pvalue: float


def gaps(fitted: Fitted, variances: Array) -> list[Gap]:
    """Compare each effect, clearest gap first; none if the other fit cannot be made.

    `variances` are those of the rows' errors, as learnt.
    """
    columns = fitted.problem.columns
    own = [j for j in range(len(columns.names)) if j != columns.intercept]
    if not own or (other := _other(fitted, variances)) is None:
        return []
    reweighted = fitted.noise.weights_rows or fitted.noise.filters_rows
    plain, weighted = (other, fitted._spline_inference)[:: 1 if reweighted else -1]
    rows, others = (_readers(each.fit.layout, fitted.problem, own) for each in (plain, weighted))
    first, second = rows @ plain.fit.params, others @ weighted.fit.params
    variances = np.sum(rows @ plain.covariance * rows, axis=1).clip(1e-300)
    each = zip(
        (first - second) ** 2 / variances, plain.dof(plain.fit.inverse @ rows.T), strict=True
    )
    pvalues = [min(quadratic_tail(z, np.ones(1), max(dof, 1)) * len(own), 1) for z, dof in each]
    return sorted(map(Gap, own, first, second, pvalues), key=lambda gap: gap.pvalue)


def _other(fitted: Fitted, variances: Array) -> SplineInference | None:
    """The fit that reweights by the same noise if this one does not, and the other way round."""
    fit, noise = fitted.pilot, fitted.noise
    if noise.spatial:  # there is no filter for it
        return None
    problem, scale = to_problem(fitted.design, fit.family), None if fit.free_scale else fit.scale
    reweight = not (noise.weights_rows or noise.filters_rows)
    relative_variance = variances / variances.mean() if noise.variance else None
    noise = replace(noise, weighted=reweight, filtered=reweight)
    noise = noise.at_variances(relative_variance, problem, fit)
    try:
        if not reweight:
            plain = fit_spline(problem, scale=scale, earlier=replace(fit, gram=None))
            sizes = error_sizes(Residuals(problem, plain), noise, plain, scale)
            noise = replace(noise, sizes=sizes)
        noisy = noise.apply(problem)
        other = fit_spline(noisy, scale=scale, earlier=replace(fit, gram=None))
    except SemivaryError:
        return None
    spec = read_covariance(fitted.design, None, None, replace(noise, mode="auto"))
    return SplineInference(noisy, other, spec) if other.converged else None


def _readers(layout: Layout, problem: Problem, own: list[int]) -> Array:
    """Each column's average coefficient; for s(z), its upper half's mean less its lower half's."""
    columns, shares, rows = problem.columns, (np.arange(_POINTS) + 0.5) / _POINTS, []
    points = [typical_values(index, _POINTS) for index in problem.indexes]
    for j in own:
        at = points[columns.index[j]] if columns.varies[j] else shares
        contrast = np.zeros((_POINTS, len(columns.names)))
        contrast[:, j] = 2 * np.sign(shares - 0.5) if columns.centred[j] else 1
        rows.append(layout.reader(at, contrast).mean(axis=0))
    return np.array(rows)
