"""The results of a varying-coefficient additive panel model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_choice
from semivary.families import Family
from semivary.formula.table import DataTable, take
from semivary.formula.units import refuse_new_units
from semivary.inference.resampling import resample
from semivary.models.panel import stored
from semivary.models.panel.checks import model_checks
from semivary.models.panel.estimates import PanelEstimates
from semivary.models.panel.forecast.new_units import histories, use_histories
from semivary.models.panel.forecast.steps import Forecaster
from semivary.models.panel.inference.shrunk import ShrunkInference
from semivary.models.panel.plots import plot_criterion, plot_groups, plot_residuals, plot_units
from semivary.models.panel.solve.slots import A_SLOTS, G_SLOTS
from semivary.models.panel.stability import FIRM, Regrouping, overlap
from semivary.models.panel.summary import summary_parts
from semivary.models.panel.surface import PanelSurface
from semivary.results.checks import Check
from semivary.results.curves import warn_if_outside
from semivary.results.effects import Margins, marginal_effects
from semivary.results.forecast.history import (
    after_history,
    check_request,
    new_table,
    next_periods,
    until_fit_ends,
)
from semivary.results.forecast.paths import LaggedRows
from semivary.results.margins import MarginalEffects
from semivary.results.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Forecasts warn where the index or a covariate leaves the data by this share of its range.
_FORECAST_REACH = 0.1


class PanelVCAMResults(PanelEstimates):
    """A fitted panel model, as returned by `PanelVCAM.fit`.

    Standard errors, bands and intervals take the groups as known.
    """

    _tag = "panel"
    _stored: ClassVar = stored

    def curves(self, at: Any = None, *, by: str | None = None, derivative: int = 0) -> pd.DataFrame:
        """Return the groups' curves: columns term, curve, group and estimate, indexed by `at`.

        `curve` is "trend" (group 0), "a" or "g". Each g is centred on its group's rows, and the
        a curves that multiply it average one over the index's range and over their units. The
        a of a plain term is its coefficient. The trend is the average of the units' trends.

        Parameters
        ----------
        at : array_like, optional
            Values in their own units. By default 100 that span the data.
        by : str, optional
            By default the index, which gives the trend and the a curves. The x of a term
            ``s(x)`` gives its g curves.
        derivative : {0, 1, 2}
            The curves themselves, their slopes or their curvature. Dates count in days.
        """
        table = self._curves.bands(at, by or self._coding.index, None, 0.05, False, derivative)
        name = self._coding.axis(self._curves.slots(by or self._coding.index, None)[-1]).name
        return table.set_index("at").rename_axis(name)[["term", "curve", "group", "estimate"]]

    def bands(
        self,
        at: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        by: str | None = None,
        terms: Any = None,
        derivative: int = 0,
        exponentiate: bool = False,
        reference: Any = None,
    ) -> pd.DataFrame:
        """Return confidence bands: columns term, curve, group, at, estimate, se, lower and upper.

        Parameters
        ----------
        at, by, derivative
            As in `curves`. With neither, every curve is covered.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Cover each whole curve over the range of its group's rows, rather than each point.
        terms : str or list of str, optional
            The terms wanted; the trend is "Intercept".
        exponentiate : bool
            For counts, give rate ratios. The a of an ``s()`` term is a multiplier, and stays so.
        reference : optional
            Give each curve less its value here, a value of `by`; with `exponentiate`, ratios to it.
        """
        by = by or (None if at is None and reference is None else self._coding.index)
        table = self._curves.bands(at, by, terms, alpha, simultaneous, derivative, reference)
        return self._as_ratios(table, exponentiate)

    def average(
        self,
        terms: Any = None,
        between: Any = None,
        alpha: float = 0.05,
        *,
        by: str | None = None,
        area: bool = False,
        exponentiate: bool = False,
        reference: Any = None,
    ) -> pd.DataFrame:
        """Return each curve's mean: term, curve, group, estimate, se, lower, upper and pvalue.

        Parameters
        ----------
        terms, alpha, exponentiate, reference
            As in `bands`. The mean is taken before it is exponentiated.
        between : (start, end), optional
            Average evenly over this stretch. By default the mean is over the group's rows.
        by : str, optional
            As in `curves`.
        area : bool
            Give the area under the curve over that stretch; for dates, in days.
        """
        table = self._curves.averages(
            by or self._coding.index, terms, between, area, reference, alpha
        )
        return self._as_ratios(table, exponentiate)

    def cov_curves(self, at: Any, *, terms: Any = None, by: str | None = None) -> pd.DataFrame:
        """Return the covariance of the curves' values, indexed by term, curve, group and point.

        Its diagonal is the square of the `se` in `bands`, whose arguments these are.
        """
        return self._curves.covariance(at, by or self._coding.index, terms)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return one row per constant, and per group's curve with its `min` and `max`.

        `pvalue` tests a constant or a g against zero, and `pvalue_constant` the trend or an a
        against a constant. `alpha` and `exponentiate` are as in `bands`.
        """
        return self._as_ratios(super().tidy(alpha), exponentiate)

    @property
    def _response_family(self) -> Family:
        return self._family

    def _checks(self) -> list[Check]:
        return model_checks(self)

    def unit_curves(self, at: Any = None, *, by: str | None = None) -> pd.DataFrame:
        """Return each unit's curves: a column `unit` and one per term, indexed by `at`.

        They are its groups' curves in the paper's normalisation: the unit's a averages one, its
        g averages zero over its own rows, and "Intercept" is the trend that goes with those.

        Parameters
        ----------
        at, by
            As in `curves`.
        """
        return self._curves.by_unit(at, by or self._coding.index)

    def test_constant(self, terms: Any = None) -> pd.DataFrame:
        """Test the trend and each group's a against a constant: columns group, statistic, pvalue.

        The curve is tested at four fixed degrees of smoothness. `statistic` is the most significant
        of them, scaled like an F statistic, and `pvalue` allows for that choice. For an a it is
        never less than that of `test_zero`.

        Parameters
        ----------
        terms
            As in `bands`.
        """
        return self._tests(False, terms)

    def test_zero(self, terms: Any = None) -> pd.DataFrame:
        """Test that a term has no effect, for each group's g, in the manner of `test_constant`."""
        return self._tests(True, terms)

    def stability(
        self,
        *,
        n_resamples: int = 20,
        n_jobs: int | None = None,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return `groups` with how firm each membership is: `a_stability`, `g_stability`, `firm`.

        The noise and the groups are found again in subsamples, each of 80% of the units' stretches
        of time. A stability is the mean overlap between the unit's group there and here: the units
        in both, over those in either. A membership is `firm` if both are at least 0.8. A panel
        that was too short to search has NaN, and is not firm.

        Parameters
        ----------
        n_resamples : int
        n_jobs : int, optional
            Workers, as in joblib: -1 is one per core. The result does not depend on it.
        seed : int, optional
        progress : bool, optional
            Show a bar; by default, at a terminal after two seconds.
        """
        if not self._searched:
            raise SemivaryError("The groups were given, so there is no search to repeat.")
        labels, long = self._fit.labels, self._options.searched_units(self._coding.panel)
        shares = np.full(labels.shape, np.nan)
        if long.sum() > 1:
            again = Regrouping(
                self._coding.panel, self._options, self._family if self._options.shrunk else None
            )
            found = resample(
                again,
                again.stretches,
                n_resamples=n_resamples,
                n_jobs=n_jobs,
                seed=seed,
                progress=progress,
            )
            shares = np.mean([overlap(labels, other) for other in found], axis=0)
        a, g = shares[:, A_SLOTS].ravel(), shares[:, G_SLOTS].ravel()
        return self.groups.assign(a_stability=a, g_stability=g, firm=np.minimum(a, g) >= FIRM)

    def classify(
        self, data: Any, *, offset: Any = None, exposure: Any = None, weights: Any = None
    ) -> pd.DataFrame:
        """Return each unit's likely groups: the columns of `groups`, and their `probability`.

        A unit is judged on its rows in `data` that have a response and any lags, and on those
        alone. Its probabilities add to one in each term. `forecast` uses them for a new unit whose
        history stands in its `data`. The options are as in `get_prediction`.
        """
        table, predictor = DataTable(data), self._predictor
        rows, response = self.design.encode_with_response(data, offset=offset, exposure=exposure)
        if not len(rows):
            raise SemivaryError("No row of data has a response, every covariate and its lags.")
        y, name = response.values, self.design.response.name
        self._family.check_range(y.min(), y.max(), name)
        warn_if_outside(self.design, rows.indexes)
        new, frames = predictor.new_rows(table, rows, weights), []
        with one_thread():
            for label, _, unit in histories(predictor, table, new, y, np.full(len(y), True)):
                numbers = self._curves.numbers[self._fit.labels[unit.examples]]
                columns = {
                    "term": np.repeat(np.arange(len(self._coding.names)), len(numbers)),
                    "a_group": numbers[:, A_SLOTS].T.ravel(),
                    "g_group": numbers[:, G_SLOTS].T.ravel(),
                }
                chances = np.tile(unit.chances[:, -1], len(self._coding.names))
                own = pd.DataFrame(columns | {"probability": chances}).groupby(list(columns)).sum()
                frames.append(own.reset_index().assign(unit=[label] * len(own)))
        found = pd.concat(frames, ignore_index=True)
        found["term"] = np.take(self._coding.names, found["term"]).tolist()
        return found[["unit", "term", "a_group", "g_group", "probability"]]

    def _keeps_effects(self, random_effects: bool | str) -> bool:
        check_choice("random_effects", random_effects, (True, False, "average"))
        if random_effects == "average" and not self._family.is_linear:
            raise SemivaryError(
                "A panel of counts has no mean over all units and periods, since its units' own "
                "trends and its shocks are fitted only where they were seen. Predict for the "
                "fitted rows and average those predictions, or pass random_effects=False."
            )
        return random_effects != "average" and bool(random_effects)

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
            The new rows' weights, for the interval of an observation. A Gaussian model defaults to
            its weights column, or else to the mean fitted weight; counts default to one.
        """
        random_effects = self._keeps_effects(random_effects)
        encoder, predictor = self.design.encoder, self._predictor
        if data is None:
            rows = self._encode(None, True, offset=offset, exposure=exposure, weights=weights)
            return predictor(predictor.fitted_rows(rows), random_effects)
        table = DataTable(data)
        evaluator = encoder.evaluator(table)
        named = evaluator.label is not None and evaluator.has_columns(evaluator.label)
        rows = encoder.encode(
            table, clusters=named or random_effects, offset=offset, exposure=exposure
        )
        refuse_new_units(self.design, rows.clusters if random_effects else None)
        warn_if_outside(self.design, rows.indexes)
        return predictor(predictor.new_rows(table, rows, weights), random_effects)

    def predict(
        self,
        data: Any = None,
        *,
        random_effects: bool | str = True,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict one value per row of `data`, on its index; NaN where an input is missing.

        Lags come from the other rows of `data`. Under serial errors, a row at a time when its unit
        was not seen is kriged from the unit's errors at the times nearby. A unit that the fit did
        not see gets the average of the fitted units' curves.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows; by default the fitted ones.
        random_effects : bool or "average"
            Whether rows get their units' effects and errors, and their periods' shocks. Units keep
            their groups' curves either way. For a Gaussian response, "average" means False.
        offset, exposure : str or array_like, optional
            Needed if the model was given them as arrays; otherwise their columns are used.
        """
        given = {"random_effects": random_effects, "offset": offset, "exposure": exposure}
        return self.get_prediction(data, **given).predicted_mean

    def _predict_held_out(self, table: DataTable, held: Array) -> Array:
        new = self._predictor.new_rows(table, self.design.encoder.encode(table, only=held))
        return self._predictor(new).predicted_mean.to_numpy()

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
        A lag counts as a column of its own, so these are the effects within one period.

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
            Whether the rows keep their units' effects and their periods' shocks. A made-up row has
            none, and takes the average of the units' curves.
        """
        options = at, method, atexog, dummy, count, self._keeps_effects(random_effects)
        return marginal_effects(
            partial(Margins, PanelSurface(self._predictor)), self._inputs, *options
        )

    def get_forecast(
        self,
        data: Any = None,
        *,
        steps: int | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Prediction:
        """Forecast as `forecast` does, with standard errors and intervals."""
        check_request(data, steps)
        if steps is not None:
            if steps > 1 and not isinstance(self._estimates, ShrunkInference):
                raise SemivaryError("This fit forecasts one step. For more, use the default fit.")
            data = next_periods(self.design, self._history, self._predictor.clock, steps)
        table = new_table(self.design, data, offset=offset, exposure=exposure)
        predictor, both = self._predictor, table
        if self._history is not None:
            fitted = until_fit_ends(self.design, self._history, predictor.clock)
            both = after_history(self.design, self._history, table, fitted)
        if isinstance(self._estimates, ShrunkInference):
            with one_thread():
                found = Forecaster(predictor, self._estimates, both, table.length)()
        else:
            rows = self.design.encoder.encode(both, only=np.arange(both.length) < table.length)
            new, given = predictor.new_rows(both, rows), LaggedRows(self.design, both, 0).given
            with one_thread():
                moments = predictor.moments(new, True)
                use_histories(predictor, both, new, take(given, rows.positions), *moments)
            found = predictor.assemble(new, *moments)
        self._warn_if_far(found._rows.indexes)
        return replace(found, _rows=replace(found._rows, labels=table.frame.index))

    def _warn_if_far(self, indexes: dict[str, Array]) -> None:
        """A forecast is meant to leave the data, but not by much. Damped curves go any distance."""
        coding, far = self._coding, {}
        damped = isinstance(self._estimates, ShrunkInference) and coding.panel.along_time
        for name, values in indexes.items():
            fitted = self.design.rows.indexes[name]
            slack = _FORECAST_REACH * np.ptp(fitted)
            out = (values < fitted.min() - slack) | (values > fitted.max() + slack)
            far[name] = values[out & ~((values > fitted.max()) & (damped and name == coding.index))]
        warn_if_outside(self.design, far)

    def forecast(
        self,
        data: Any = None,
        *,
        steps: int | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Forecast the next periods, taking the lags from the end of the fitted data.

        Parameters
        ----------
        data : DataFrame or dict, optional
            The next periods' unit, time, index and covariates. Each row is forecast from the
            responses before it: those fitted, any that `data` holds, and else their forecasts.
            A row whose lag cannot be had gets NaN. A new unit is forecast from its likely groups
            and its own effects, as far as its lags are known.
        steps : int, optional
            In place of `data`, if the formula needs only lags and the time: the number of periods
            after each unit's last. The result is indexed by unit and time.
        offset, exposure
            As in `predict`.
        """
        return self.get_forecast(data, steps=steps, offset=offset, exposure=exposure).predicted_mean

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return summary_parts(self, alpha)

    def plot(
        self,
        terms: Any = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        by: str | None = None,
        exponentiate: bool = False,
        derivative: int = 0,
        reference: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Figure:
        """Plot the trend, and each term's a and g by group, with bands.

        Parameters
        ----------
        terms, alpha, simultaneous, exponentiate, derivative, reference
            As in `bands`.
        by : str, optional
            Only the curves that are functions of this.
        ax : matplotlib Axes, or several, optional
            Where to draw: one for each panel.
        **style
            `figsize`, and matplotlib's arguments for the lines.
        """
        slots = self._curves.slots(by or (None if reference is None else self._coding.index), terms)
        changes = derivative, reference
        return plot_groups(self, slots, alpha, simultaneous, exponentiate, changes, ax, style)

    def plot_units(self, terms: Any = None, *, ax: Any = None, **style: Any) -> Figure:
        """Plot each unit's own estimate of each curve, coloured by its group.

        One curve at a time is freed from its group, with the others held. A unit that sits badly
        in its group stands out. The arguments are as in `plot`.
        """
        return plot_units(self, terms, ax, style)

    def plot_criterion(self, *, ax: Any = None, **style: Any) -> Figure:
        """Plot `criterion`. `ax` and `style` are as in `plot`."""
        return plot_criterion(self, ax, style)

    def plot_diagnostics(self, *, seed: int | None = 0, ax: Any = None, **style: Any) -> Figure:
        """Plot residuals against the fit, the index and normal quantiles; and their correlation.

        They are the standardised innovations or, for counts, quantile residuals randomised from
        `seed`. `ax` is as in `plot`, and `style` is for the points.
        """
        return plot_residuals(self, seed, ax, style)
