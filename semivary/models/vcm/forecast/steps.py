"""Forecasts of a `vcm` or of a search's refit.

A fit's own estimates answer the formula, whatever the noise. A forecast has no such question to
answer, and the best one is by generalised least squares (Goldberger 1962). So under serial errors
the mean is fitted again in that way, and `kriging` adds what its residuals predict.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy import special

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, held_warnings
from semivary.formula.encoder import Rows, read_weights
from semivary.formula.table import DataTable, take
from semivary.inference.covariance.model_based import ModelBased
from semivary.models.vcm.estimates import VCMEstimates
from semivary.models.vcm.fitted import Fitted, new_weights
from semivary.models.vcm.forecast.kriging import Kriging
from semivary.noise.learning import Learner
from semivary.noise.model import Request
from semivary.noise.residuals import Residuals
from semivary.noise.times import Times
from semivary.results.curves import warn_if_outside
from semivary.results.forecast.history import after_history, check_request, new_table
from semivary.results.forecast.paths import (
    LaggedRows,
    given_earlier,
    positive_draws,
    standard_paths,
)
from semivary.results.prediction import Prediction
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.spline import fit_spline


@dataclass(frozen=True, eq=False)
class _Points:
    """Coded rows in time. `sd` is that of each one's error, and `seen` that error or NaN.

    Both are on the scale of the predictor `eta`.
    """

    rows: Rows
    times: Array
    series: Array
    eta: Array
    sd: Array
    seen: Array


@dataclass(frozen=True, eq=False)
class _Errors:
    """Of the new rows' predictors: means, whole variances, the parts due to the mean, and draws."""

    shift: Array
    total: Array
    mean_variance: Array
    draws: Array


class Forecaster:
    def __init__(self, results: VCMEstimates) -> None:
        if (timing := results._timing) is None:
            raise SemivaryError(
                "A forecast needs a column of times: an index of dates or periods, cluster(time=t) "
                "or fit(time='t'). A file from an earlier version does not keep it; fit it again."
            )
        self.results, self.timing, self.design = results, timing, results.design
        self.family, stated = results._fit.family, results._fitted
        correlation = stated.noise.correlation
        with one_thread():
            if not stated.indexes and stated.noise.mode == "independent":  # it did not look
                request = Request("auto", times=stated.noise.times, time_name=timing.axis.name)
                learner = Learner(stated.problem, request, False)
                found = learner.update(Residuals(stated.problem, stated.pilot), learner.start)
                correlation = found.correlation
        if correlation and not self.family.has_distribution:
            raise SemivaryError(
                f"Past errors say nothing of a {self.family.label}. Add lag(y) to the formula, and "
                "fit with noise='independent'."
            )
        layout = Times.of(timing.times, stated.problem.clusters)
        regular = layout.regular or layout.nearest_ticks() is not None
        self.kriging = Kriging(correlation, layout.step, regular)

    @cached_property
    def fitted(self) -> Fitted:
        """The fit that forecasts."""
        stated, correlation = self.results._fitted, self.kriging.correlation
        problem, pilot = stated.problem, stated.pilot
        if correlation is None or problem.absorbed or problem.instruments or pilot.integrated:
            return stated
        noise = replace(stated.noise, correlation=correlation, weighted=True, filtered=True)
        noise = replace(noise, sizes=None, sensitivity=None, levels=None, family=None)
        scale = None if pilot.free_scale else pilot.scale
        fit = fit_spline(noise.reweighted(problem), scale=scale, earlier=pilot)
        return Fitted(self.design, fit, ModelBased(), noise) if fit.converged else stated

    def table(self, data: Any, steps: int | None, **given: Any) -> DataTable:
        check_request(data, steps)
        if steps is not None:
            data = self.timing.ahead(self.design, steps, self.kriging.regular)
        return new_table(self.design, data, **given)

    def _mean(self, rows: Rows) -> Array:
        return self.family.mean(self.fitted.predictor(rows))

    def _points(
        self, rows: Rows, where: tuple[Array, Array], y: Array, scale: Any, weights: Array
    ) -> _Points:
        family, eta = self.family, self.fitted.predictor(rows)
        mean = eta if family.is_linear or family.is_location else family.inside(family.mean(eta))
        slope = 1.0 if family.link_name == "identity" else family.slope(mean)
        sd = np.sqrt(scale * family.variance(mean) / weights) / np.abs(slope)
        return _Points(rows, *where, eta, sd, (y - mean) / slope)

    @cached_property
    def _known(self) -> _Points:
        problem, rows = self.fitted.problem, self.design.rows
        series = np.zeros(len(rows), int) if rows.clusters is None else rows.clusters
        scale = self._scale(None, rows, self.fitted.eta)
        return self._points(
            rows, (self.timing.times, series), problem.y, scale, problem.own_weights
        )

    def _scale(self, table: DataTable | None, rows: Rows, eta: Array) -> Array:
        """A refit has the variance's shape, and a level of its own."""
        scale = self.results.noise._scale_at(table, rows, eta) * np.ones(len(rows))
        if self.fitted is self.results._fitted or self.family.is_shaped:
            return scale
        return scale * self.fitted.fit.scale / self.results.noise.variance.mean()

    def __call__(self, new: DataTable) -> Prediction:
        history, count = self.timing.history, new.length
        times, series = self.timing.read(self.results._stated_design, new)
        table = new if history is None else after_history(self.design, history, new)
        lagged = LaggedRows(self.design, table, count)
        with one_thread(), held_warnings():
            values, turns = lagged.fill(self._mean)
            wanted = turns >= 0
            wanted[:count] &= ~np.isnan(times)
            places, rows = lagged.encode(values, wanted)
            labelled = replace(rows, labels=new.frame.index, positions=places)
            weights = self._weights(new, labelled)
            scale = self._scale(new, labelled, self.fitted.predictor(rows))
            turn = turns[places]
            y = np.where(turn > 0, np.nan, lagged.given[places])
            points = self._points(rows, (times[places], series[places]), y, scale, weights)
            errors = self._errors(points, bool(turn.any()))
            eta, total = self._shifted(points.eta, errors.shift), errors.total
            if turn.any():
                eta, total = self._simulate(lagged, points, places, turn, errors)
        lagged.warn_if_cut_short(turns)
        others = {k: v for k, v in rows.indexes.items() if self._is_not_time(k)}
        warn_if_outside(self.design, others)
        # What the mean's variance leaves of the total is the errors' own, up to all of theirs.
        variance = np.minimum(errors.mean_variance, total)
        own = np.minimum(total - variance, points.sd**2)
        if self.family.is_binary(self.fitted.problem.y):  # an observation is one trial
            weights = np.ones(len(weights))
        parts = eta, variance, total - variance - own, scale * own / points.sd**2, weights
        return Prediction(labelled, self.fitted.distribution, *parts, self.fitted.pilot.scale_dof)

    def _weights(self, new: DataTable, rows: Rows) -> Array:
        """The new rows' weights, with their trials. Those that are not given are typical."""
        if self.family.has_scale:
            return new_weights(self.fitted, new, rows, None)
        design, typical = self.design, self.fitted.problem.own_weights.mean()
        weights = read_weights(design.encoder, new, rows, None)
        if design.response.trials is not None:
            trials, evaluator = np.full(new.length, np.nan), design.encoder.evaluator(new)
            left = (design.encoder.expressions[code] for code in design.encoder.formula.response)
            if all(map(evaluator.has_columns, left)):
                known, response = design.read_responses(new)
                trials[known] = response.trials
            weights = take(trials, rows.positions) * (1 if weights is None else weights)
        typical = max(round(typical), 1) if self.family.takes_trials else typical
        weights = np.full(len(rows), np.nan) if weights is None else weights
        return np.where(weights > 0, weights, typical)

    def _is_not_time(self, index: str) -> bool:
        return self.timing.axis.name not in self.design.encoder.axes[index].codes

    def _shifted(self, eta: Array, shift: Array) -> Array:
        """The shift is linear in the response, which must stay within its range."""
        family = self.family
        if family.link_name == "identity":
            return eta + shift
        mean = family.inside(family.mean(eta))
        low, high = (mean + 0.95 * (limit - mean) for limit in family.limits)
        moved = (mean + family.slope(mean) * shift).clip(low, high)
        return np.where(shift == 0, eta, family.base.link(moved))

    def _errors(self, new: _Points, drawn: bool) -> _Errors:
        known, kriging = self._known, self.kriging
        both = {k: np.append(getattr(known, k), getattr(new, k)) for k in ("times", "sd", "seen")}
        offset, found = len(known.times), np.zeros((3, len(new.times)))
        sizes = np.bincount(new.series, minlength=1)
        noise = standard_paths(int(sizes.max())) if drawn else np.zeros((sizes.max(), 0))
        draws, order = (
            np.zeros((len(new.times), noise.shape[1])),
            np.lexsort([known.times, known.series]),
        )
        ends = known.series[order].searchsorted(np.arange(len(sizes) + 1))
        later = np.split(np.lexsort([new.times, new.series]), sizes.cumsum()[:-1])
        for code in np.flatnonzero(sizes):
            own, earlier = later[code], order[ends[code] : ends[code + 1]]
            earlier = earlier[~np.isin(known.times[earlier], new.times[own])]
            for run in kriging.runs(new.times[own], ~np.isnan(new.seen[own])):
                here, before = own[run], own[: run.start]
                pool = np.append(earlier, offset + before[~np.isnan(new.seen[before])])
                pool = pool[np.argsort(both["times"][pool], kind="stable")]
                near = pool[kriging.nearest(both["times"][pool], new.times[here])]
                weights, left = kriging(both["times"][near], new.times[here])
                weights = new.sd[here, None] * weights / both["sd"][near]
                shift = weights @ both["seen"][near]
                uncertain = self._mean_covariance(new, here, near, weights)
                covariance = left * np.outer(new.sd[here], new.sd[here]) + uncertain
                more, root = given_earlier(covariance, new.seen[here] - shift, np.inf)
                total = np.sum(root**2, axis=1)
                share = uncertain.diagonal() / covariance.diagonal()
                found[:, here], draws[here] = (
                    (shift + more, total, share * total),
                    root @ noise[run],
                )
        return _Errors(found[0], found[1], found[2], draws)

    def _levels(self, rows: Rows, places: Array) -> Any:
        """Some rows of the fixed effects' design, if they have any."""
        if not (rows.levels and (absorbed := self.fitted.problem.absorbed)):
            return None
        return absorbed.rows([codes[places] for codes in rows.levels]).matrix

    def _loadings(self, rows: Rows, places: Array) -> tuple[Array, Any]:
        """Some rows' predictors, in the parameters and in any random effects."""
        fitted, inference = self.fitted, self.fitted._spline_inference
        indexes = tuple(values[places] for values in fitted.index_values(rows))
        layout = fitted.pilot.layout
        loadings = SplineMatrix(layout, rows.matrix[places], indexes).dot(np.eye(layout.size))
        if (levels := self._levels(rows, places)) is not None:
            loadings -= levels @ inference.column_effects
        if fitted.pilot.random is None:
            return loadings, None
        terms = [
            replace(t, clusters=t.clusters[places], random=t.random[places]) for t in rows.mixed
        ]
        z = inference.random_rows(terms)
        return loadings - z @ inference.coupling.shrunk, z

    def _mean_covariance(self, new: _Points, here: Array, near: Array, weights: Array) -> Array:
        """That of the new rows' means, less `weights` times the means of the rows `near`."""
        fitted, inference, rows = self.fitted, self.fitted._spline_inference, new.rows
        offset, (loadings, z) = len(self._known.times), self._loadings(rows, here)
        for source, first, own in (
            (self._known.rows, 0, near < offset),
            (rows, offset, near >= offset),
        ):
            if own.any():
                theirs, their_z = self._loadings(source, near[own] - first)
                loadings = loadings - weights[:, own] @ theirs
                z = z if z is None else z - scipy.sparse.csr_array(weights[:, own]) @ their_z
        covariance = loadings @ inference.covariance @ loadings.T
        if (levels := self._levels(rows, here)) is not None:  # the rows near share that error
            error = np.sqrt(inference.effects_variance(levels)) * (1 - weights.sum(axis=1))
            covariance += np.outer(error, error)
        if (random := fitted.pilot.random) is not None:
            covariance += fitted.pilot.scale * z @ (inference.coupling.conditional @ z.T.toarray())
            for term, effects in zip(rows.mixed, random.terms, strict=True):
                unseen = term.random[here] * (term.clusters[here] < 0)[:, None]
                covariance += unseen @ effects.covariance @ unseen.T
        # Beyond the data the curves wander. Rows whose responses were given show how far they have.
        given = near[near >= offset] - offset
        every = np.append(here, given)
        indexes = tuple(values[every] for values in fitted.index_values(rows))
        away = inference._extrapolation.variance(rows.matrix[every], indexes)
        mixing = np.hstack([np.eye(len(here)), -weights[:, near >= offset]])
        return covariance + mixing @ np.minimum.outer(away, away) @ mixing.T

    def _simulate(
        self, lagged: LaggedRows, new: _Points, places: Array, turn: Array, errors: _Errors
    ) -> tuple[Array, Array]:
        """The rows' predictors and their errors' variances, over paths of the unknown lags."""
        family, count, fitted = self.family, errors.draws.shape[1], self.fitted
        values, (eta, total) = np.tile(lagged.given[:, None], count), np.empty((2, len(places)))
        effects = new.eta - fitted.predictor(replace(new.rows, clusters=None, levels=()))
        for k in np.unique(turn):
            now = np.flatnonzero(turn == k)
            rows = lagged.on_paths(places[now], values)
            paths = fitted.predictor(rows).reshape(-1, count) + effects[now, None]
            paths, draws = self._shifted(paths, errors.shift[now, None]), errors.draws[now]
            centre = family.mean(paths)
            eta[now], total[now] = (
                family.base.link(centre.mean(axis=1)),
                (paths + draws).var(axis=1),
            )
            blank = np.isnan(lagged.given[places[now]])
            values[places[now[blank]]] = self._draw(centre, draws, errors.total[now, None])[blank]
        return eta, total

    def _draw(self, centre: Array, errors: Array, variance: Array) -> Array:
        """Responses about `centre`, from normal `errors` of the predictor with this `variance`."""
        family = self.family
        if family.link_name == "identity":
            return centre + errors
        if family.is_binary(self.fitted.problem.y):
            return 1.0 * (special.ndtr(-errors / np.sqrt(variance)) < centre)
        relative = family.slope(centre) / centre
        drawn = positive_draws(centre, relative * errors, relative**2 * variance)
        return (
            np.round(drawn)
            if family.limits[1] > 1 and family.is_discrete
            else family.inside(drawn.clip(max=family.limits[1]))
        )
