"""One interface to a spline or a kernel fit, in the design's columns and the index's numbers."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, listing, warn
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.encoder import Rows, read_weights
from semivary.formula.problem import index_names, to_problem
from semivary.formula.table import DataTable
from semivary.inference.covariance.base import Covariance
from semivary.inference.hypotheses import examine_term
from semivary.inference.ladder import CurveTest
from semivary.inference.rowwise import pooled_dof, prediction_dof
from semivary.inference.spline import SplineInference
from semivary.kernel.curves import KernelCurves
from semivary.kernel.fit import KernelFit
from semivary.kernel.inference import KernelInference
from semivary.models.vcm.absorbed import effects_at
from semivary.models.vcm.far_rows import FarRows
from semivary.noise.model import Noise
from semivary.results.base import Constants
from semivary.results.curves import warn_if_outside
from semivary.results.prediction import Interval, Prediction
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit


class Fitted:
    """Evaluates a fit, and holds what is derived from it."""

    def __init__(
        self, design: Design, fit: SplineFit | KernelFit, spec: Covariance, noise: Noise
    ) -> None:
        self.design, self.fit, self.spec, self.noise = design, fit, spec, noise
        self.pilot = fit.pilot if isinstance(fit, KernelFit) else fit
        self.problem = to_problem(design, fit.family)
        self.indexes = index_names(design)
        self._tests: dict[int, tuple[CurveTest, CurveTest]] = {}

    @property
    def random(self) -> RandomEffects | None:
        """The effects that known clusters are predicted with."""
        return (
            self.fit.random
            if isinstance(self.fit, KernelFit)
            else self.noise.levels or self.fit.random
        )

    @property
    def distribution(self) -> Family:
        """The family that a row's error follows, given its variance."""
        return self.noise.family or self.fit.family

    @cached_property
    def eta(self) -> Array:
        """The fitted rows' linear predictor, with those effects."""
        own, z, clusters = self.fit.random, self.problem.random, self.problem.clusters
        if self.random is own or not (own and self.random) or z is None or clusters is None:
            return self.fit.eta
        return self.fit.eta + self.random.predictor(z, clusters) - own.predictor(z, clusters)

    def uncertainty(self, rows: Rows, eta: Array) -> tuple[Array, Interval]:
        """The variance of new rows' predictors `eta`, and what their intervals are built on."""
        inference, indexes = self.inference, self.index_values(rows)
        values = rows.matrix, indexes, rows.mixed * (rows.clusters is not None)
        if not len(rows):
            return eta, Interval(eta, eta, np.inf)
        with one_thread():
            if isinstance(inference, SplineInference):
                variance = inference.prediction_variance(*values, self.noise.levels, rows.levels)
                variance = variance.clip(0)
                dof = self._textbook_dof or prediction_dof(inference, variance, *values)
                return variance, Interval(eta, variance, dof)
            variance = inference.prediction_variance(
                rows.matrix, indexes, rows.random, rows.clusters
            ).clip(0)
            corrected = inference.estimate(indexes[0], rows.matrix)
            shift = corrected.centre - self._kernel.predictor(rows.matrix, indexes[0])[0]
        wider = corrected.variance.clip(0)
        if self.fit.random is not None and rows.random is not None and rows.clusters is not None:
            z, own = rows.random, self.fit.scale * self.fit.random.conditional[rows.clusters]
            wider += np.einsum("ia,iab,ib->i", z, own, z) * (rows.clusters >= 0)
        return variance, Interval(eta + shift, wider, corrected.dof)

    def noise_dof(self, unseen: Array, rows: Rows) -> Array | float:
        """The degrees of freedom of the scale plus the `unseen` variance of new clusters."""
        if not unseen.any():
            return self._textbook_dof or self.pilot.scale_dof
        totals = [(term.random * (term.clusters < 0)[:, None]).T[None] for term in rows.mixed]
        return self._spline_inference.components.dof(1 + unseen / self.fit.scale, totals)

    @cached_property
    def noisy(self) -> Problem:
        """The problem under its noise."""
        return self.noise.apply(self.problem)

    @cached_property
    def _spline_inference(self) -> SplineInference:
        return SplineInference(self.noisy, self.pilot, self.spec)

    @cached_property
    def _kernel(self) -> KernelCurves:
        assert isinstance(self.fit, KernelFit)
        return KernelCurves(self.noisy.for_kernel(), self.fit)

    @cached_property
    def inference(self) -> SplineInference | KernelInference:
        if isinstance(self.fit, SplineFit):
            return self._spline_inference
        return KernelInference(self._kernel, self._spline_inference)

    @property
    def _textbook_dof(self) -> float | None:
        """With neither curves nor random effects, statsmodels' rule: t for least squares alone."""
        if self.indexes or self.fit.random is not None:
            return None
        if self.design.sample:
            return self.design.sample.dof
        if self.fit.absorbed and self.fit.family.is_linear:  # as in fixest
            return min(self.fit.scale_dof, self.spec.n_clusters - 1)
        exact = self.fit.family.is_linear and not self.spec.robust
        return self.fit.scale_dof if exact else self.fit.shape_dof

    @cached_property
    def constants(self) -> Constants:
        names = [self.design.names[j] for j in self.problem.columns.constants]
        with one_thread():
            values, covariance, dof = self.inference.constants()
        return Constants(names, values, covariance, self._textbook_dof or dof.clip(1))

    def tests(self, column: int) -> tuple[CurveTest, CurveTest]:
        """The tests that a column's term, which has curves, is constant; and that it is zero."""
        terms = self.problem.columns.term
        if terms[column] not in self._tests:
            with one_thread():
                own = np.flatnonzero(terms == terms[column])
                self._tests[terms[column]] = examine_term(self._spline_inference, own)
        return self._tests[terms[column]]

    def coefficients(self, at: Array, chosen: Array, quiet: bool = False) -> Array:
        """Evaluate the chosen columns' coefficients, which share one index."""
        if isinstance(self.fit, SplineFit):
            return self.fit.coefficients(at, chosen)
        with one_thread():
            values, widened = self._kernel.coefficients(at)
        self._warn_if_widened(at[widened & (not quiet)])
        return values[:, chosen]

    def index_values(self, rows: Rows) -> tuple[Array, ...]:
        return tuple(rows.indexes[name] for name in self.indexes)

    def predictor(self, rows: Rows) -> Array:
        """The linear predictor, with the offset, and with the effects of known clusters."""
        warn_if_outside(self.design, rows.indexes)
        if not len(rows):
            return np.zeros(0)
        indexes = self.index_values(rows)
        with one_thread():
            if isinstance(self.fit, SplineFit):
                eta = self.fit.predictor(rows.matrix, indexes)
            else:
                eta, widened = self._kernel.predictor(rows.matrix, indexes[0])
                self._warn_if_widened(indexes[0][widened])
        if self.random is not None and rows.random is not None and rows.clusters is not None:
            eta += self.random.total(rows.mixed)
        eta += effects_at(self.design, self.fit, rows)
        return eta if rows.offset is None else eta + rows.offset

    @cached_property
    def _far_rows(self) -> FarRows:
        return FarRows(self.problem, self.pilot, self.design.supports)

    def warn_if_far(self, rows: Rows) -> None:
        """Warn of rows to predict that are unlike the fitted ones."""
        if self.indexes and len(rows) and rows.matrix is not self.problem.x:
            with one_thread():
                self._far_rows.warn(rows, self.index_values(rows), self.indexes)

    def _warn_if_widened(self, at: Array) -> None:
        if len(at):
            axis = self.design.encoder.axes[self.indexes[0]]
            warn(
                f"Too few rows lie within the bandwidth of {axis.name} = "
                f"{listing(map(axis.show, np.unique(at)), 3)}, so a wider window was used there."
            )


def predict_with_errors(
    fitted: Fitted,
    rows: Rows,
    weights: Array,
    scale_at: Callable[[Array], Array | float],
) -> Prediction:
    """Predict coded rows. A cluster that the fit did not see adds its variance to `obs`."""
    fit, eta = fitted.fit, fitted.predictor(rows)
    fitted.warn_if_far(rows)
    (variance, mean), unseen = fitted.uncertainty(rows, eta), np.zeros(len(rows))
    scale = scale_at(eta)
    if fitted.random is not fit.random and rows.clusters is not None:
        # A known cluster's level holds part of what the fit counts as noise.
        left = [fitted.problem.weights @ (fitted.problem.y - e) ** 2 for e in (fitted.eta, fit.eta)]
        scale = scale * np.where(rows.clusters < 0, 1, min(left[0] / left[1], 1))
    for own, term in zip(fit.random.terms if fit.random else (), rows.mixed, strict=False):
        unseen += np.einsum("ia,ab,ib->i", term.random, own.covariance, term.random) * (
            term.clusters < 0
        )
    rest = unseen + scale / weights, fitted.noise_dof(unseen, rows)
    dof, family = pooled_dof((variance, mean.dof), rest), fitted.distribution
    return Prediction(rows, family, eta, variance, unseen, scale, weights, dof, _mean=mean)


def new_weights(fitted: Fitted, table: DataTable, rows: Rows, given: Any) -> Array:
    """The weights of new rows: as given, else from the fitted column, else typical ones."""
    scaled = fitted.fit.family.has_scale
    stated = scaled or given is not None
    weights = read_weights(fitted.design.encoder, table, rows, given) if stated else None
    if weights is None:
        return np.full(len(rows), fitted.problem.own_weights.mean() if scaled else 1.0)
    if (weights <= 0).any():
        raise SemivaryError("The weights of new rows must be positive.")
    return weights
