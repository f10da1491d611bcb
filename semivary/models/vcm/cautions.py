"""What a user should be told about a fit: each caution is a warning and a line in the summary."""

from __future__ import annotations

import numpy as np

from semivary.errors import listing
from semivary.formula.design import Design
from semivary.formula.problem import index_names
from semivary.inference.covariance import CovarianceSpec
from semivary.models.vcm.cov_options import FEW_CLUSTERS
from semivary.noise.dispersion import dispersion, is_overdispersed
from semivary.smoothing.crowding import thin_end
from semivary.smoothing.kernel import KernelFit
from semivary.smoothing.problem import Problem
from semivary.smoothing.spline import SplineFit

#: A curve that uses more than this share of its basis may be held back by it.
_NEARLY_ALL = 0.9
#: Neighbouring residuals count as correlated beyond this many standard errors.
_CLEAR_CORRELATION = 3
#: A fit is exact when its residuals are under this share of the response's spread. Sums of squares
#: keep no more digits than that.
_EXACT = 1e-7


def fit_cautions(
    design: Design, problem: Problem, fit: SplineFit | KernelFit, spec: CovarianceSpec
) -> list[str]:
    cautions = []
    if fit.separated:
        cautions.append(
            "The data show separation: some terms predict the response perfectly in part of the "
            "data, so their coefficients have no finite estimate and their errors mean nothing. "
            "Remove those terms or merge rare levels"
            + (", or widen the bandwidth." if isinstance(fit, KernelFit) else ".")
        )
    elif not fit.converged:
        cautions.append("The fit did not converge. Raise maxiter, or simplify the model.")
    if not fit.free_scale and fit.scale == 1 and is_overdispersed(problem, fit):
        wider = fit.family.overdispersed()
        remedy = "scale='X2'" + (f" or family={wider.name!r}" if wider else "")
        harm = "standard errors are too small and " * (spec.kind == "nonrobust")
        cautions.append(
            f"The response is overdispersed: its variance is {dispersion(problem, fit):.3g} times "
            f"what the {fit.family.label} family allows, so {harm}curves may be too wiggly. "
            + ("Try cov_type='HC1'." if fit.family.estimate_alpha else f"Use {remedy}.")
        )
    if is_exact(problem, fit):
        cautions.append(
            "The model fits the response exactly, so standard errors and tests measure only "
            "rounding error. Check whether a term is computed from the response."
        )
    elif isinstance(fit, SplineFit):
        cautions += _basis_cautions(problem, fit)
    else:
        cautions += _kernel_cautions(design, problem, fit, spec)
    if spec.kind == "cluster" and spec.groups is not None and spec.groups.max() + 1 < FEW_CLUSTERS:
        cautions.append(
            f"Cluster-robust errors from only {spec.groups.max() + 1} clusters are unreliable."
        )
    return cautions


def is_exact(problem: Problem, fit: SplineFit | KernelFit) -> bool:
    if not fit.family.has_scale:
        return False
    return bool(np.std(problem.y - fit.family.mean(fit.eta)) < _EXACT * np.std(problem.y))


def _kernel_cautions(
    design: Design, problem: Problem, fit: KernelFit, spec: CovarianceSpec
) -> list[str]:
    cautions = []
    if fit.variances and fit.variances.clipped:
        cautions.append(
            "The moment estimate of the random effects' covariance had a negative eigenvalue, "
            "which was set to zero. smoother='spline' estimates it more reliably."
        )
    if spec.kind == "HAC" and problem.filter is None and _misled_search(problem, fit):
        cautions.append(
            "The errors are correlated along the index, so cross-validation picks too small a "
            "bandwidth and the bands are needlessly wide. Fix the bandwidth, or use "
            "smoother='spline'."
        )
    if (end := _thin_end(problem, fit)) is not None:
        axis = design.encoder.axes[index_names(design)[0]]
        cautions.append(
            f"Few rows lie near {axis.name} = {axis.show(end)}. A window wide enough for them "
            "smooths detail away elsewhere. Check for stray values, transform the index, or use "
            "smoother='spline'."
        )
    return cautions


def _thin_end(problem: Problem, fit: KernelFit) -> float | None:
    """The end of the index that forced a wide window, if the spline pilot found more detail."""
    if fit.search is None or fit.pilot.edf < fit.edf + 1:
        return None
    return thin_end(problem.indexes[0], (fit.window.degree + 1) * len(problem.columns.curves))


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


def _basis_cautions(problem: Problem, fit: SplineFit) -> list[str]:
    columns, cautions = problem.columns, []
    for i, basis in enumerate(fit.layout.bases):
        used = fit.column_edf + columns.centred
        full = np.flatnonzero((columns.index == i) & (used > _NEARLY_ALL * basis.size))
        values = problem.indexes[i]
        if len(full) and any(len(np.unique(part)) > basis.size for part in (values[:1000], values)):
            cautions.append(
                f"The curve of {listing(columns.names[j] for j in full)} uses nearly all of its "
                f"{basis.size} basis functions, so detail may be lost. Compare a fit with "
                f"n_basis={2 * basis.size}."
            )
    return cautions
