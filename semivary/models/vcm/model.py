"""The semi-varying coefficient model."""

from __future__ import annotations

from typing import Any

from semivary.errors import refuse_unused
from semivary.models.base import Model
from semivary.models.vcm.absorbed import ready_to_absorb
from semivary.models.vcm.fitting import Asked, FitOptions, fit_design
from semivary.models.vcm.results import VCMResults
from semivary.models.vcm.unsupported import check_instrumented
from semivary.solve.spline import MAXITER


class VCM(Model):
    """A semi-varying coefficient model, with or without clusters.

    The mean of y is linked to the covariates by

        g(E y) = sum_j beta_j(u) x_j + z'gamma + (random effects) + offset.

    Build one with `semivary.vcm`, or from a `Design` and a `family`.

    Examples
    --------
    >>> import semivary as sv
    >>> boston = sv.datasets.load("boston")
    >>> results = sv.vcm("medv ~ vc(rm, by=lstat) + ptratio + cluster(town)", boston).fit()
    >>> list(results.curves().columns), list(results.params.index)
    (['Intercept', 'rm'], ['ptratio'])
    """

    _allows_for_rates = _takes_second_curves = True

    def _check(self) -> None:
        check_instrumented(self.design, self._family)
        self.design = ready_to_absorb(self.design, self._family)

    def fit(
        self,
        *,
        smoother: str = "spline",
        noise: str = "auto",
        variance: str | None = None,
        reweight: bool = False,
        time: Any = None,
        spline: str | None = None,
        extrapolate: str | None = None,
        n_basis: int | None = None,
        bandwidth: Any = None,
        degree: int | None = None,
        kernel: str | None = None,
        estimator: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        scale: str | float | None = None,
        maxiter: int = MAXITER,
        progress: bool | None = None,
    ) -> VCMResults:
        """Fit the model.

        Parameters
        ----------
        smoother : {"spline", "kernel"}
            Penalised splines, each curve with its own smoothing chosen by REML; or local
            polynomials with one bandwidth.
        noise : {"auto", "independent", "ar1"}
            "auto" adopts the serial or spatial correlation, changing variance and overdispersion
            that the data give evidence for. They decide how much to smooth and how sure to be,
            and never what is estimated. In a model with no curves it only warns of them.
            "ar1" states the errors, and filters the rows.
        variance : str, optional
            A formula for the log variance, such as ``"s(u) + x"``, in place of a search for one.
            The rows are then weighted by it.
        reweight : bool
            Spline only. Weight and filter the rows by the noise that is learnt: generalised least
            squares. That is more precise if the formula is exactly true. If it is only a summary,
            it estimates something else; ``check()`` compares the two.
        time : str or array_like, optional
            Puts the rows in order, within their clusters. By default that of ``cluster()``, or an
            index that is a date or an evenly spaced counter.
        spline : {"shrinkage", "curvature"}, optional
            Spline only. The default, "shrinkage", draws a needless curve to a constant and follows
            a rough one. "curvature" is the classical smoother, with one penalty on each term's
            second derivative.
        extrapolate : {"flat", "linear"}, optional
            Spline only. Beyond the data, curves keep their last value or their last slope. The
            default is "flat", or "linear" with ``spline="curvature"``.
        n_basis : int, optional
            Spline only. Basis functions per curve: 20, or fewer for small data. A surface has up
            to 100, and an intercept over a map up to 300.
        bandwidth : float, time span or "cv", optional
            Kernel only. The window's half-width in the index's units (days, for dates). By
            default it is chosen by leaving out each row, or each cluster.
        degree : {1, 0}, optional
            Kernel only. Local linear (the default) or local constant.
        kernel : {"epanechnikov", "biweight", "triweight"}, optional
            Kernel only.
        estimator : {"adaptive", "plain"}, optional
            Kernel only. "adaptive" widens the windows that hold too little, and its curves allow
            for the random effects. "plain" is the published estimator, and the default when the
            bandwidth is given.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC", "spatial"}, optional
            The covariance that constants, bands and tests follow. It leaves the estimates
            unchanged. The default is "nonrobust"; or the robust one that suits the noise that
            "auto" adopts; or "cluster" with ``cluster(id, random=0)``.
        cov_kwds : dict, optional
            "groups" for "cluster"; "maxlags", "time" and "prewhiten" for "HAC". Groups and
            times are column names or arrays; a list of two groups clusters in both ways.
        scale : "X2" or float, optional
            "X2" estimates the scale of overdispersed counts; a number fixes it.
        maxiter : int
            The most reweighting steps, for a non-Gaussian family.
        progress : bool, optional
            Show a bar for the bandwidth search; by default, at a terminal after two seconds.
        """
        options = FitOptions(
            smoother,
            n_basis,
            bandwidth,
            degree,
            kernel,
            cov_type,
            cov_kwds,
            scale,
            maxiter,
            progress,
            noise,
            variance,
            time,
            spline,
            extrapolate,
            estimator,
            reweight,
        )
        if not self.design.rows.indexes:
            refuse_unused(
                "a model with no vc() or s() term", n_basis=n_basis, extrapolate=extrapolate
            )
        asked = Asked.of(self.design, self._family, options, bool(self.design.rows.indexes))
        return VCMResults(**fit_design(self.design, self._family, options, asked))


vcm = VCM.from_formula
