"""The results of a semi-varying coefficient model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import check_alpha, check_choice, refuse_unused
from semivary.formula.encoder import Rows
from semivary.formula.table import DataTable
from semivary.inference.ladder import CurveTest
from semivary.models.vcm import levels, stored
from semivary.models.vcm.checks import model_checks
from semivary.models.vcm.curves import Coefficient
from semivary.models.vcm.estimates import VCMEstimates
from semivary.models.vcm.fitted import new_weights, predict_with_errors
from semivary.models.vcm.forecast.plot import plot_forecast
from semivary.models.vcm.forecast.steps import Forecaster
from semivary.models.vcm.functionals import averages, covariance
from semivary.models.vcm.margin_tests import margin_tests
from semivary.models.vcm.nesting import nested_test
from semivary.models.vcm.own_effects import own_bands
from semivary.models.vcm.plots.clusters import plot_own_curves, plot_ranked
from semivary.models.vcm.plots.curves import Look, plot_curves, plot_differences
from semivary.models.vcm.plots.noise import noise_panels
from semivary.models.vcm.population import Population, averages_effects
from semivary.models.vcm.summary import summary_parts, tidy_rows
from semivary.models.vcm.surface import AveragedSurface, VCMSurface
from semivary.results.base import Results
from semivary.results.checks import Check
from semivary.results.curves import exponentiated
from semivary.results.effects import Margins, marginal_effects
from semivary.results.maps import draw_residuals
from semivary.results.margins import MarginalEffects
from semivary.results.plots import plot_diagnostics
from semivary.results.prediction import Prediction
from semivary.results.tidy import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class VCMResults(VCMEstimates):
    """A fitted semi-varying coefficient model, as returned by `VCM.fit`."""

    _tag = "vcm"
    _stored: ClassVar = stored

    def curves(self, at: Any = None, *, by: str | None = None, derivative: int = 0) -> pd.DataFrame:
        """Return the coefficient curves, one column each, indexed by the index's values.

        Parameters
        ----------
        at : array_like, optional
            Values of the index, in its own units. By default 100 that span the data. A surface
            takes pairs, or a frame with both columns; by default up to 1,000 of a map's sites, or a
            grid near the data.
        by : str, optional
            Which index, if the model has several.
        derivative : {0, 1, 2}
            With 1, each curve's slope: its change per unit of the index, or per day for dates.
            With 2, its curvature, for a spline fit.
        """
        return self._tables.curves(at, by, derivative)

    def bands(
        self,
        at: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        by: str | None = None,
        terms: Any = None,
        derivative: int = 0,
        pairs: bool = False,
        exponentiate: bool = False,
        reference: Any = None,
    ) -> pd.DataFrame:
        """Return confidence bands: columns term, at, estimate, se, lower and upper.

        Simultaneous bands and kernel bands allow for smoothing bias, so they need not be
        centred on the estimate.

        Parameters
        ----------
        at, by, derivative
            As in `curves`. With neither, every index is covered.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Cover each whole curve over the range of the data, rather than each point.
        terms : str, dict or list of them, optional
            The coefficients wanted, or linear combinations of them: ``"x + x:g[T.b]"`` or
            ``{"x": 1, "x:g[T.b]": 1}`` is the effect of x in group b.
        pairs : bool
            Give the difference between every two levels of the categorical `terms`, with the
            other covariates at their means. Simultaneous bands then hold for all pairs at once.
        exponentiate : bool
            Give odds ratios or rate ratios, for a logit or log link.
        reference : a value of the index, optional
            Give each curve less its value there: the change from baseline or, with
            `exponentiate`, the ratio to that value.
        """
        check_alpha(alpha)
        self._check_ratios(exponentiate)
        located = at is not None or reference is not None
        chosen = self._chosen(terms, by, pairs, located)
        alpha /= max(len(chosen), 1) if pairs and simultaneous else 1
        frame = self._tables.bands(chosen, at, alpha, simultaneous, derivative, reference)
        return exponentiated(frame) if exponentiate else frame

    def _check_ratios(self, exponentiate: bool) -> None:
        check_choice("exponentiate", exponentiate, (False, True))
        if exponentiate:
            self._ratio_label()

    def _chosen(self, terms: Any, by: str | None, pairs: bool, located: bool) -> list[Coefficient]:
        """The curves asked for. If values of an index are `located`, by default those of one."""
        check_choice("pairs", pairs, (False, True))
        if pairs:
            refuse_unused("pairs. Name the term", by=by)
            return levels.pairs(self._tables, self._inputs, terms)
        if located and terms is None:
            by = self._tables.pick_index(by)
        return self._tables.select(terms, by)

    def average(
        self,
        terms: Any = None,
        between: Any = None,
        alpha: float = 0.05,
        *,
        by: str | None = None,
        area: bool = False,
        pairs: bool = False,
        exponentiate: bool = False,
        reference: Any = None,
    ) -> pd.DataFrame:
        """Return each curve's mean: columns term, estimate, se, lower, upper and pvalue.

        Parameters
        ----------
        terms, alpha, by, pairs, exponentiate, reference
            As in `bands`. The mean is taken before it is exponentiated.
        between : (start, end), optional
            Average evenly over this stretch of the index. By default the mean is over the rows; in
            a hazard model, over the events.
        area : bool
            Give the area under the curve over that stretch; for dates, in days. For ``lags()``, it
            is the sum over those lags.
        """
        check_alpha(alpha)
        self._check_ratios(exponentiate)
        chosen = self._chosen(terms, by, pairs, between is not None or reference is not None)
        options = between, area, reference, self._averaged_counts, alpha
        frame = averages(self._tables, chosen, *options)
        return exponentiated(frame) if exponentiate else frame

    @property
    def _averaged_counts(self) -> Array | None:
        return self._case_counts

    def cov_curves(self, at: Any, *, terms: Any = None, by: str | None = None) -> pd.DataFrame:
        """Return the covariance of the curves' values, with a row and a column per term and point.

        Its diagonal is the square of the `se` in `bands`, whose arguments these are.
        """
        return covariance(self._tables, self._chosen(terms, by, False, True), at)

    def test_constant(
        self, terms: Any = None, *, pairs: bool = False, by: str | None = None
    ) -> pd.DataFrame:
        """Test each curve against a constant; a categorical term's curves are tested jointly.

        The curve is tested at five fixed degrees of smoothness. `statistic` is the most
        significant of the five, scaled like an F statistic, and `pvalue` allows for that choice.
        Neither depends on the smoother, or on the smoothing chosen for the curve.

        Parameters
        ----------
        terms : str, dict or list of them, optional
            Terms, coefficients or linear combinations, as in `bands`.
        pairs : bool
            Test the difference between every two levels, as in `bands`. `pvalue` then allows for
            the number of pairs, by Holm's method, and `pvalue_unadjusted` does not.
        by : str, optional
            One of the two indexes of a surface such as ``by=(age, year)``. The test is then that
            the surface does not change with that one, whatever it does with the other.
        """
        if by is not None:
            refuse_unused("a test of one index", pairs=pairs or None)
            return margin_tests(self._tables, terms, by)
        return self._tests(0, terms, pairs)

    def test_zero(self, terms: Any = None, *, pairs: bool = False) -> pd.DataFrame:
        """Test each curve against zero, with the options and in the manner of `test_constant`."""
        return self._tests(1, terms, pairs)

    def _tests(self, which: int, terms: Any, pairs: bool) -> pd.DataFrame:
        check_choice("pairs", pairs, (False, True))
        if pairs:
            return self._tables.pair_tests(which, levels.pairs(self._tables, self._inputs, terms))
        return self._tables.tests(which, self._tables.by_term(terms))

    def first_stage(self, at: Any = None) -> pd.DataFrame:
        """Return the instruments' strength along the index: columns term, at and fvalue.

        `fvalue` is the F statistic of the instruments' first-stage coefficients at that value,
        under the fit's covariance and given any other endogenous terms. Under 10 is weak. A term
        whose coefficient is constant has one row.

        Parameters
        ----------
        at : array_like, optional
            As in `curves`.
        """
        return self._instruments.frame(at)

    def test_overidentification(self) -> pd.Series:
        """Test that the instruments agree: the chi-square `statistic`, its `df` and `pvalue`.

        It needs more instruments than endogenous columns, and follows the fit's covariance.
        """
        statistic, pvalue = self._instruments.overidentification
        return pd.Series(
            {"statistic": statistic, "df": self._instruments.surplus, "pvalue": pvalue}
        )

    def _test_against(self, smaller: Results) -> CurveTest | str | None:
        if not isinstance(smaller, VCMResults):
            return smaller._test_against(self)
        if self._is_selected or smaller._is_selected:
            return "no test: the terms were selected"
        return nested_test(self._fitted, smaller._fitted)

    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        random_effects: bool | str = True,
    ) -> MarginalEffects:
        """Return each column's effect on the response's scale, as statsmodels does.

        A column's effect runs through every term that it enters. An index has one too.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"} or dict
            Average the effects over the rows; take them at one made-up row; or give each row's.
            A dict is `atexog` for the average.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative; or with the log of both, of the column, or of the mean.
        atexog : dict, optional
            Columns to set, each to a value or in turn to several.
        dummy : bool
            For levels and 0/1 columns, give the step from the reference in place of a slope.
        count : bool
            For whole numbers, give the mean step over one unit either way.
        random_effects : bool or "average"
            Whether the rows keep their clusters' effects. A made-up row has none. With "average",
            the effects are those on the population's mean, as in `predict`.
        """
        averaged = averages_effects(self._fitted, random_effects)
        build = partial(self._margins, AveragedSurface if averaged else VCMSurface)
        options = at, method, atexog, dummy, count, random_effects == 1
        return marginal_effects(build, self._inputs, *options)

    def _margins(self, surface: type[VCMSurface], *options: Any) -> Margins:
        return Margins(surface(self._fitted), *options)

    def cluster_effects(
        self, labels: Any = None, at: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return each cluster's own level, slopes or curve: the population's plus its effects.

        The columns are label, term, at, estimate, se, lower and upper; and first `cluster`, with
        several ``cluster()`` terms. `at` is missing for a constant. The errors are those of
        predicting the cluster's true value, and include the population's.

        Parameters
        ----------
        labels : label or list of them, optional
            The clusters wanted; by default all.
        at, alpha
            As in `bands`.
        """
        check_alpha(alpha)
        return own_bands(self._tables, labels, at, alpha)

    def _checks(self) -> list[Check]:
        return model_checks(self)

    def _tidy_rows(self, alpha: float) -> list[Row]:
        return tidy_rows(self, alpha)

    def _rows(self, data: Any, random_effects: bool | str, offset: Any, exposure: Any) -> Rows:
        clusters = random_effects == 1 and self._has_effects
        rows = self._encode(data, clusters, offset=offset, exposure=exposure)
        return rows if clusters else replace(rows, levels=())

    @property
    def _has_effects(self) -> bool:
        return self._fit.random is not None or self._fit.absorbed is not None

    def predict(
        self,
        data: Any = None,
        *,
        random_effects: bool | str = True,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> pd.Series:
        """Predict one value per row of `data`, on its index; NaN where an input is missing.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows; by default the fitted ones.
        random_effects : bool or "average"
            Whether clusters that the fit saw get their effects. New ones never do. With False,
            rows also stand at the average of any fixed effects. "average" gives the mean over all
            clusters, which under a logit or log link is not that of a cluster without effects.
        offset, exposure : str or array_like, optional
            Needed if the model was given them as arrays; otherwise their columns are used.
        which : {"mean", "linear"}
            The response scale, or the linear predictor.
        """
        check_choice("which", which, ("mean", "linear"))
        averaged = averages_effects(self._fitted, random_effects)
        rows = self._rows(data, random_effects, offset, exposure)
        eta = self._fitted.predictor(rows)
        self._fitted.warn_if_far(rows)
        if averaged:
            eta = Population(self._fitted).at(rows, eta).eta
        return pd.Series(
            rows.scatter(self._fit.family.mean(eta) if which == "mean" else eta), rows.labels
        )

    def _predict_held_out(self, table: DataTable, held: Array) -> Array:
        encoder, absorbed = self.design.encoder, self.design.absorbed
        rows = encoder.encode(table, clusters=self._has_effects, only=held, strict=False)
        if absorbed and rows.levels:
            linked = absorbed.are_linked(rows.levels)
            rows = replace(rows, levels=tuple(np.where(linked, own, -1) for own in rows.levels))
        return rows.scatter(self._fit.family.mean(self._fitted.predictor(rows)))

    def get_prediction(
        self,
        data: Any = None,
        *,
        random_effects: bool | str = True,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
    ) -> Prediction:
        """Predict as `predict` does, with standard errors and intervals.

        Parameters
        ----------
        data, random_effects, offset, exposure
            As in `predict`.
        weights : str or array_like, optional
            The new rows' weights, or binomial trials, for the interval of an observation.
            A Gaussian or gamma model defaults to its weights column, or else to the mean
            fitted weight; other families default to one.
        """
        table = None if data is None else DataTable(data)
        averaged = averages_effects(self._fitted, random_effects)
        rows = self._rows(table, random_effects, offset, exposure)
        if table is None:
            refuse_unused("the fitted rows; pass data too", weights=weights)
            given = self._fitted.problem.own_weights
        else:
            given = new_weights(self._fitted, table, rows, weights)
        scale_at = partial(self.noise._scale_at, table, rows)
        found = predict_with_errors(self._fitted, rows, given, scale_at)
        return Population(self._fitted).prediction(rows, found) if averaged else found

    def forecast(
        self,
        data: Any = None,
        *,
        steps: int | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Return the mean plus what the errors nearby in time predict, ahead or inside gaps.

        Parameters
        ----------
        data : DataFrame or dict, optional
            The rows' times, covariates and any clusters. Each is forecast from the fitted rows on
            both sides of it, and from any earlier responses that `data` holds: so with responses,
            these are forecasts of one step. A lag that is unknown is itself forecast.
        steps : int, optional
            In place of `data`, if the formula needs only lags and the time: the number of periods
            after each series' last. The result is indexed by series and time.
        offset, exposure
            As in `predict`.
        """
        return self.get_forecast(data, steps=steps, offset=offset, exposure=exposure).predicted_mean

    def get_forecast(
        self,
        data: Any = None,
        *,
        steps: int | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Prediction:
        """Forecast as `forecast` does, with standard errors and intervals."""
        table = self._forecaster.table(data, steps, offset=offset, exposure=exposure)
        return self._forecaster(table)

    def plot_forecast(
        self,
        data: Any = None,
        *,
        steps: int | None = None,
        offset: Any = None,
        exposure: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        **style: Any,
    ) -> Figure:
        """Plot the forecasts of up to twelve series, with their intervals, among the fitted rows.

        The arguments are those of `forecast` and `plot`.
        """
        table = self._forecaster.table(data, steps, offset=offset, exposure=exposure)
        return plot_forecast(self._forecaster, table, alpha, ax, style)

    @cached_property
    def _forecaster(self) -> Forecaster:
        return Forecaster(self)

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return summary_parts(self, alpha)

    def plot(
        self,
        terms: Any = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: int = 0,
        exponentiate: bool = False,
        residuals: bool = False,
        baseline: bool = True,
        labels: Mapping[str, str] | None = None,
        original_units: bool = False,
        histogram: bool | str = False,
        reference: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Figure:
        """Plot each curve with its band, a rug of the index, and a line at no effect.

        A surface is drawn as a map, with dots where its band excludes no effect. By default
        `sparse_vcm` draws the varying coefficients, or else the constant ones; and `grouped_vcm`
        draws each group's curve.

        Parameters
        ----------
        terms, alpha, simultaneous, derivative, exponentiate, reference
            As in `bands`. A simultaneous band is drawn around the pointwise one.
        residuals : bool
            Add partial residuals. Those of a slope or a count are pooled in bins of the index,
            and a larger mark holds more information.
        baseline : bool
            Draw the intercept with the covariates at their means. With False they are at zero,
            as in `curves`.
        labels : dict, optional
            Text to show for coefficients, columns, indexes and the response, by their names.
        original_units : bool
            Mark an index such as ``np.log(income)`` in the units of its column.
        histogram : bool or str
            In place of the rug, draw the index's histogram for each value of the curve's own
            covariate, if it has two values or a few labels; or for those of the named one.
        ax : matplotlib Axes or several, optional
            Where to draw, with one for each curve.
        **style
            `figsize`, and matplotlib's arguments for the lines. Maps take `cmap`, `vmin`, `vmax`.
        """
        axes = {} if labels is None else labels, original_units, histogram, reference
        look = Look(alpha, simultaneous, derivative, exponentiate, residuals, baseline, *axes)
        return self._plot(terms, look, ax, style)

    def _plot(self, terms: Any, look: Look, ax: Any, style: dict[str, Any]) -> Figure:
        chosen = self._chosen(terms, None, False, look.reference is not None)
        chosen = [c for c in chosen if terms is not None or c.kind != "zero"]
        return plot_curves(self, chosen, look, ax, style)

    def plot_differences(
        self,
        term: str | None = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: int = 0,
        exponentiate: bool = False,
        reference: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Figure:
        """Overlay the curves of a categorical term's levels, and plot their differences.

        Each difference shows its p-value from ``test_zero(term, pairs=True)``. Beyond four levels,
        only the differences from the first are drawn. The options are as in `plot`.
        """
        look = Look(alpha, simultaneous, derivative, exponentiate, reference=reference)
        return plot_differences(self, term, look, ax, style)

    def plot_diagnostics(self, *, seed: int | None = 0, ax: Any = None, **style: Any) -> Figure:
        """Plot `quantile_residuals` against the fit and each index, and their normal quantiles.

        Further panels show a variance that changes, and the autocorrelation of rows in time.
        `ax` is as in `plot`, and `style` is for the points.
        """
        kind = "standardised residual" if self._fit.family.is_normal else "quantile residual"
        values = self.fittedvalues.to_numpy(), self.quantile_residuals(seed).to_numpy()
        maps = [own for own in self.design.supports.values() if own.axis.frame]
        more = [partial(draw_residuals, support=own, residuals=values[1]) for own in maps]
        panels: list[Any] = [*more, *noise_panels(self.noise)]
        return plot_diagnostics(self.design, *values, kind, panels, ax, **style)

    def plot_random_effects(self, alpha: float = 0.05, *, ax: Any = None, **style: Any) -> Figure:
        """Plot the clusters' predicted effects in rank order, with intervals given the curves."""
        return plot_ranked(self, alpha, ax, style)

    def plot_clusters(
        self, labels: Any = None, *, alpha: float = 0.05, ax: Any = None, **style: Any
    ) -> Figure:
        """Plot each cluster's curve around the population's, under ``cluster(id, random=s(u))``.

        The curves are predicted means, with the other columns typical as in `grid`. Those of the
        clusters in `labels` are coloured and named. `alpha`, `ax` and `style` are as in `plot`.
        """
        typical = partial(self.get_prediction, random_effects=False)
        return plot_own_curves(self, typical, labels, alpha, ax, style)
