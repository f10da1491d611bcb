"""What a user should be told about a fit: each caution is a warning and a line in the summary."""

from __future__ import annotations

import numpy as np

from semivary.formula.design import Design
from semivary.formula.problem import uncounted
from semivary.inference.covariance.base import Covariance
from semivary.kernel.fit import KernelFit
from semivary.models.vcm.cautions.kernel import failed_windows, kernel_cautions
from semivary.noise.dispersion import dispersion, is_overdispersed, is_throughout
from semivary.settings.inference import FEW_CLUSTERS
from semivary.solve.fit import Fit
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit
from semivary.terms.lags import Lags

#: A curve that uses more than this share of its basis may be held back by it.
_NEARLY_ALL = 0.9
#: At most this many such curves get a warning each.
_MOST_NAMED = 3
#: A fit is exact when its residuals are under this share of the response's spread. Sums of squares
#: keep no more digits than that.
_EXACT = 1e-7


def fit_cautions(
    design: Design, problem: Problem, fit: SplineFit | KernelFit, spec: Covariance
) -> list[str]:
    cautions = []
    if fit.separated and isinstance(fit, KernelFit) and not fit.pilot.separated:
        cautions.append(failed_windows(design, problem, fit))
    elif fit.separated:
        cautions.append(
            "The data show separation: some terms predict the response perfectly in part of the "
            "data, so their coefficients have no finite estimate and their errors mean nothing. "
            "Remove those terms or merge rare levels."
        )
    elif not fit.converged:
        cautions.append("The fit did not converge. Raise maxiter, or simplify the model.")
    if not (fit.free_scale or problem.sample) and fit.scale == 1 and is_overdispersed(problem, fit):
        cautions.append(_overdispersion_caution(problem, fit, spec))
    mean, edf = fit.family.mean(fit.eta), len(problem) - fit.residual_dof
    unsuited = fit.family.caution(problem.y, mean, edf, design.response.name)
    if unsuited and not is_exact(problem, fit):
        cautions.append(unsuited)
    if is_exact(problem, fit):
        cautions.append(
            "The model fits the response exactly, so standard errors and tests measure only "
            "rounding error. Check whether a term is computed from the response."
        )
    elif isinstance(fit, SplineFit):
        cautions += basis_cautions(problem, fit)
    else:
        cautions += kernel_cautions(design, problem, fit, spec)
    if spec.n_clusters < FEW_CLUSTERS:
        few = f"Cluster-robust errors from only {spec.n_clusters} clusters"
        if problem.sample:
            few = f"Errors on a design's {problem.sample.dof} degrees of freedom"
        cautions.append(f"{few} are unreliable.")
    return cautions


def _overdispersion_caution(problem: Problem, fit: Fit, spec: Covariance) -> str:
    ratio, wider = dispersion(problem, fit) or 1.0, fit.family.overdispersed()
    excess, remedy = f"its variance is {ratio:.3g} times", "scale='X2'"
    if not is_throughout(ratio):  # one scale for all rows would change little
        excess, remedy = "its larger counts vary beyond", "cov_type='HC1'"
    remedy += f" or family={wider.name!r}" if wider else ""
    harm = "standard errors are too small and " * (not spec.robust)
    return (
        f"The response is overdispersed: {excess} what the {fit.family.label} family allows, so "
        f"{harm}curves may be too wiggly. "
        + ("Try cov_type='HC1'." if fit.family.estimate_alpha else f"Use {remedy}.")
    )


def is_exact(problem: Problem, fit: SplineFit | KernelFit) -> bool:
    if not fit.family.has_scale:
        return False
    y, mean = problem.y, fit.family.mean(fit.eta)
    if np.ptp(y[:100] - mean[:100]) > _EXACT * np.ptp(y) * np.sqrt(len(y)):  # spares a long pass
        return False
    return bool(np.std(y - mean) < _EXACT * np.std(y))


def full_curves(problem: Problem, fit: SplineFit) -> list[int]:
    """The columns whose curves use nearly all of a basis that could be larger."""
    columns, sizes = problem.columns, fit.layout.sizes
    full = columns.varies & (fit.column_edf + columns.centred > _NEARLY_ALL * sizes)
    return [
        j
        for j in np.flatnonzero(full).tolist()
        if fit.layout.basis_of(j).is_penalised
        for values in [problem.indexes[columns.index[j]]]
        if not isinstance(fit.layout.basis_of(j), Lags) or values.shape[1] > sizes[j]
        if any(len(np.unique(part, axis=0)) > sizes[j] for part in (values[:1000], values))
    ]


def basis_use(fit: SplineFit, j: int) -> str:
    """In the summary's edf, which leave out the level of a centred curve."""
    most = fit.layout.sizes[j] - fit.layout.columns.centred[j]
    return f"{fit.column_edf[j]:.1f} of a possible {most} edf"


def basis_advice(fit: SplineFit, j: int) -> str:
    return f"Compare a fit with n_basis={3 * fit.layout.sizes[j]} in that term."


def basis_cautions(problem: Problem, fit: SplineFit) -> list[str]:
    """Detail that the intercept loses over a map is no cause for one if the errors allow for it."""
    full = full_curves(problem, fit)
    if problem.errors and problem.errors.field:
        additive = problem.columns.is_additive
        full = [j for j in full if not (additive[j] and fit.layout.basis_of(j).is_surface)]
    return [
        f"The curve of {problem.columns.names[j]} uses nearly all of its basis, "
        f"{basis_use(fit, j)}, so detail may be lost. {basis_advice(fit, j)}"
        for j in full[:_MOST_NAMED]
    ]


def uncounted_cautions(design: Design, fit: SplineFit, spec: Covariance) -> list[str]:
    """Of rates or shares in a family of counts, and whether the errors allow for them."""
    caution = uncounted(design, fit.family)
    if caution is None or design.sample or (spec.robust and not design.rows.indexes):
        return []
    if fit.free_scale:
        return [f"{caution} Meanwhile the errors use a scale estimated from the data."]
    remedy = "" if fit.family.estimate_alpha else " without fit(scale='X2')"
    return [f"{caution} Otherwise the standard errors are wrong{remedy}."]
