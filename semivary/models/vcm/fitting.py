"""Fitting a stated design with either smoother. The selecting models end with this too."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from semivary._progress import progress_bar
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_choice, check_count, listing, refuse_unused, warn
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.noise import read_request
from semivary.formula.problem import index_names, to_problem
from semivary.kernel.fit import KernelFit, Window, WindowError, fit_kernel
from semivary.kernel.windows import KERNELS
from semivary.models.base import check_random_design
from semivary.models.vcm.cautions.clusters import cluster_cautions
from semivary.models.vcm.cautions.fit import basis_cautions, fit_cautions, uncounted_cautions
from semivary.models.vcm.cautions.noise import (
    few_series_cautions,
    ignored_noise_cautions,
    order_cautions,
    sandwich_cautions,
)
from semivary.models.vcm.cov_options import read_covariance
from semivary.models.vcm.fitted import Fitted
from semivary.models.vcm.instruments import InstrumentReport
from semivary.models.vcm.survey import check_survey, weight_cautions
from semivary.models.vcm.unsupported import check_options
from semivary.noise.learning import learn_noise
from semivary.noise.model import Noise, Request
from semivary.solve.layout import Style
from semivary.solve.problem import Problem
from semivary.solve.spline import MAXITER, SplineFit, fit_spline
from semivary.terms.spline import ORDER


@dataclass(frozen=True)
class FitOptions:
    """The options of `VCM.fit`, checked as far as they can be without the data."""

    smoother: str = "spline"
    n_basis: int | None = None
    bandwidth: Any = None
    degree: int | None = None
    kernel: str | None = None
    cov_type: str | None = None
    cov_kwds: dict[str, Any] | None = None
    scale: str | float | None = None
    maxiter: int = MAXITER
    progress: bool | None = None
    noise: str = "auto"
    variance: str | None = None
    time: Any = None
    spline: str | None = None
    extrapolate: str | None = None
    estimator: str | None = None
    reweight: bool = False

    def __post_init__(self) -> None:
        check_choice("smoother", self.smoother, ("spline", "kernel"))
        check_choice("progress", self.progress, (None, True, False))
        check_count("maxiter", self.maxiter)
        check_choice("reweight", self.reweight, (False, True))
        if self.noise == "independent" and self.variance is None:
            refuse_unused("noise='independent'", reweight=self.reweight or None)
        if self.spline is not None:
            check_choice("spline", self.spline, ("shrinkage", "curvature"))
        if self.extrapolate is not None:
            check_choice("extrapolate", self.extrapolate, ("flat", "linear"))
        if self.smoother == "spline":
            context = "the spline smoother. Pass smoother='kernel'"
            refuse_unused(context, **self.for_kernel)
            if self.n_basis is not None:
                check_count("n_basis", self.n_basis, ORDER)
        else:
            refuse_unused(
                "the kernel smoother",
                n_basis=self.n_basis,
                spline=self.spline,
                extrapolate=self.extrapolate,
                reweight=self.reweight or None,
            )
            if self.degree is not None:
                check_count("degree", self.degree, 0)
                check_choice("degree", int(self.degree), (0, 1))
            if self.kernel is not None:
                check_choice("kernel", self.kernel, KERNELS)
            if self.estimator is not None:
                check_choice("estimator", self.estimator, ("adaptive", "plain"))

    @property
    def for_kernel(self) -> dict[str, Any]:
        """The options that only the kernel smoother takes."""
        names = ("bandwidth", "degree", "kernel", "estimator")
        return {name: getattr(self, name) for name in names}

    @property
    def style(self) -> Style:
        """The kind of spline. A kernel fit starts from one that penalises curvature alone."""
        shrinks = self.smoother == "spline" and self.spline != "curvature"
        return Style(shrinks, shrinks if self.extrapolate is None else self.extrapolate == "flat")

    def known_scale(self, family: Family) -> float | None:
        """The scale if it is fixed; None if it is to be estimated."""
        if self.scale is None:
            return family.known_scale
        if family.is_shaped and not isinstance(self.scale, str):
            raise SemivaryError(f"A {family.label} fit estimates its own scale. Leave out scale.")
        if isinstance(self.scale, str) and self.scale.upper() == "X2":
            if family.estimate_alpha:
                raise SemivaryError(
                    "The negative binomial estimates its own dispersion. Leave out scale."
                )
            return None
        if (
            isinstance(self.scale, numbers.Real)
            and self.scale is not True
            and 0 < float(self.scale) < np.inf
        ):
            return float(self.scale)
        raise SemivaryError(
            f"scale must be 'X2', to estimate it, or a positive number, not {self.scale!r}."
        )


@dataclass(frozen=True, eq=False)
class Asked:
    """The noise options, resolved on the design that the user wrote.

    Attributes
    ----------
    applies : bool
        If False, diagnose the noise but do not use it.
    """

    request: Request
    holder: Design
    applies: bool

    @classmethod
    def of(cls, design: Design, family: Family, options: FitOptions, applies: bool) -> Asked:
        defaults, names = (
            FitOptions(),
            ("smoother", "noise", "variance", "time", "reweight", "scale"),
        )
        given = {name: getattr(options, name) for name in names}
        check_survey(
            design, {k: v for k, v in given.items() if not np.array_equal(v, getattr(defaults, k))}
        )
        request, holder = read_request(
            design, family, options.noise, options.variance, options.time
        )
        if request.stated and isinstance(options.scale, numbers.Real):
            raise SemivaryError("variance estimates the scale, so leave out scale.")
        request = replace(request, reweight=bool(options.reweight))
        check_options(design, options.smoother, request)
        # No sandwich could mend the errors of a family whose loss depends on the spread.
        applies |= family.weights_reshape or request.reweight
        return cls(request, holder, applies or request.mode != "auto" or request.stated)


def fit_mean(
    design: Design, family: Family, options: FitOptions, asked: Asked
) -> tuple[SplineFit, Noise]:
    """Fit by splines, under the noise that is asked for or found."""
    problem, scale = to_problem(design, family), options.known_scale(family)

    def refit(problem: Problem, scale: float | None, earlier: SplineFit | None) -> SplineFit:
        return fit_spline(
            problem,
            scale=scale,
            n_basis=options.n_basis,
            maxiter=options.maxiter,
            style=options.style,
            earlier=earlier,
        )

    request = asked.request
    if not asked.applies:
        request = replace(request, mode="independent", uncounted=False)
    with one_thread():
        check_random_design(design, problem)
        return learn_noise(problem, request, scale, isinstance(options.scale, numbers.Real), refit)


def fit_design(
    design: Design,
    family: Family,
    options: FitOptions,
    asked: Asked,
    known: tuple[SplineFit, Noise] | None = None,
) -> dict[str, Any]:
    """Fit, issue any warnings, and return the fields of a `VCMResults`.

    `known` is the outcome of `fit_mean`, if that is at hand.
    """
    read_covariance(design, options.cov_type, options.cov_kwds)
    if options.known_scale(family) is None and family.is_binary(design.response.values):
        raise SemivaryError("A 0/1 response cannot be overdispersed, so scale='X2' does not apply.")
    window = _window(design, family, options) if options.smoother == "kernel" else None

    pilot, noise = known or fit_mean(design, family, options, asked)
    problem, fit = noise.apply(to_problem(design, family)), cast("SplineFit | KernelFit", pilot)
    spec = read_covariance(design, options.cov_type, options.cov_kwds, noise)
    if spec.robust and pilot.is_saturated:
        raise SemivaryError(
            "With a parameter for every row there are no residuals for robust errors. Pass "
            "cov_type='nonrobust', or remove terms."
        )
    if window is not None:
        problem = problem.for_kernel()
        scale = None if pilot.free_scale else pilot.scale
        with one_thread(), progress_bar(options.progress, "bandwidths") as bar:
            try:
                fit = fit_kernel(
                    problem, pilot, window, scale=scale, maxiter=options.maxiter, tick=bar.update
                )
            except WindowError as error:
                raise _window_error(design, window, error) from None
    cautions = fit_cautions(design, problem, fit, spec)
    cautions += sandwich_cautions(family, noise, spec)
    if options.scale is None:
        cautions += uncounted_cautions(design, pilot, spec)
    cautions += weight_cautions(design, problem, pilot)
    cautions += cluster_cautions(design, problem, pilot, spec)
    if design.instruments:
        cautions += InstrumentReport(Fitted(design, fit, spec, noise)).cautions()
    if asked.request.mode == "auto" and options.cov_type is None:
        cautions += few_series_cautions(design, noise, spec)
        with one_thread():
            if not basis_cautions(problem, pilot):  # too small a basis leaves residuals alike
                cautions += order_cautions(design, problem, pilot, asked.request, spec)
            if not asked.applies:
                cautions += ignored_noise_cautions(design, problem, pilot, asked.request, spec)
    for caution in cautions:
        warn(caution)
    fields = {"design": design, "_cautions": tuple(cautions), "_fit": fit, "_spec": spec}
    return fields | {
        "_noise": noise,
        "_variance_design": asked.holder if asked.request.stated else None,
    }


def _window(design: Design, family: Family, options: FitOptions) -> Window | None:
    indexes = index_names(design)
    if not indexes:
        refuse_unused("a model with no vc() term", **options.for_kernel)
        return None
    if design.encoder.formula.sizes:
        raise SemivaryError("The kernel smoother has no basis. Leave n_basis= out of the formula.")
    if len(indexes) > 1:
        raise SemivaryError(
            f"The kernel smoother fits within windows of one index, but this model has "
            f"{listing(indexes)}. Use smoother='spline'."
        )
    if any(term.argument for term in design.terms):
        raise SemivaryError(
            f"The kernel smoother does not centre curves. Write s({indexes[0]}) as a varying "
            f"intercept, vc(1, by={indexes[0]}), or use smoother='spline'."
        )
    if (
        design.rows.others
        or read_covariance(design, options.cov_type, options.cov_kwds).clusterings[1:]
    ):
        raise SemivaryError(
            "The kernel smoother leaves out whole clusters, so it cannot cluster in two ways. "
            "Use smoother='spline'."
        )
    if not family.has_distribution:
        raise SemivaryError(
            f"The kernel smoother cannot fit a {family.label}. Use smoother='spline'."
        )
    if design.rows.random is not None and not family.is_linear:
        raise SemivaryError(
            "With random effects the kernel smoother is for Gaussian responses only. Use "
            "smoother='spline', or cluster(..., random=0) for cluster-robust errors."
        )
    if design.rows.random is not None and options.known_scale(family) is not None:
        raise SemivaryError("With random effects the kernel smoother always estimates the scale.")
    given = options.bandwidth
    search = given is None or (isinstance(given, str) and given == "cv")
    adaptive = options.estimator == "adaptive" if options.estimator else search
    if design.encoder.curves and not adaptive:
        raise SemivaryError(
            "The plain kernel estimator fits no random curves. Pass estimator='adaptive', or use "
            "smoother='spline'."
        )
    bandwidth = None if search else design.encoder.axes[indexes[0]].width(given, "bandwidth")
    if bandwidth and 0 < design.encoder.axes[indexes[0]].period < bandwidth:
        raise SemivaryError(f"bandwidth cannot exceed the period of {indexes[0]}.")
    return Window(
        bandwidth,
        1 if options.degree is None else int(options.degree),
        options.kernel or Window.kernel,
        adaptive=adaptive,
        flat=options.estimator != "plain",
    )


def _window_error(design: Design, window: Window, error: WindowError) -> SemivaryError:
    axis = design.encoder.axes[index_names(design)[0]]
    if window.bandwidth is None:
        return SemivaryError(
            "No bandwidth can be cross-validated: some curve rests on a single row or cluster. "
            "Move sparse covariates out of vc(), fix the bandwidth, or use smoother='spline'."
        )
    if error.at is None:
        problem = "the curves leave nothing for the constant terms to explain"
    else:
        where = listing(map(axis.show, np.unique(error.at)), 3)
        problem = f"the window is singular at {axis.name} = {where}: it has too few rows, "
        problem += "or a covariate does not vary in it"
    way_out = (
        f"A bandwidth of {axis.show_width(error.enough * 1.001)} works; so may"
        if error.enough
        else "Try"
    )
    return SemivaryError(
        f"With bandwidth {axis.show_width(window.bandwidth)}, {problem}. {way_out} bandwidth='cv', "
        "estimator='adaptive' or smoother='spline'."
    )
