"""Learning the noise together with the mean: each is fitted in turn, given the other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array, matrix_root, rooted
from semivary.noise.alternation import Alternation, settled
from semivary.noise.bursts import burst_variances
from semivary.noise.dispersion import is_overdispersed
from semivary.noise.model import Noise, Request, Sizes, reader
from semivary.noise.residuals import MOST_REML_ROWS, Residuals
from semivary.noise.robust import Robust, robust_residuals
from semivary.noise.serial import Correlation
from semivary.noise.serial_fit import choose_correlation, first_order, needs_order
from semivary.noise.slopes import MOST_TRIED, direction, own_slopes
from semivary.noise.spatial import cells_of, learn_field
from semivary.noise.survey import DesignEffects
from semivary.noise.variance import MEAN, Variance, VarianceModel
from semivary.settings.noise import FEWEST_ROWS, VARIANCE_DOF, WEIGHT_FLOORS
from semivary.solve.field import Cells, Field
from semivary.solve.mixed.gls import Precision, RandomEffects
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit

#: Rounds end when only a correlation was found, and it moved the residuals by under this share.
_UNMOVED = 0.01
_MOST_ROUNDS = 5
#: Residuals under this share of the response's spread are rounding error.
_EXACT = 1e-7

#: Fits a problem, given the scale or None to estimate it, and any fit under an earlier noise.
Refit = Callable[[Problem, float | None, SplineFit | None], SplineFit]


def learn_noise(
    problem: Problem, request: Request, scale: float | None, fixed_scale: bool, refit: Refit
) -> tuple[SplineFit, Noise]:
    """Fit the mean under the noise that the request states, or that the data give evidence for."""
    if problem.sample is not None:
        return _under_design(problem, request, scale, refit)
    rounds = _Rounds(problem, request, scale, fixed_scale, refit)
    rounds.alternate(_MOST_ROUNDS)
    first, fit, noise = rounds.first, rounds.fit, rounds.noise
    if (
        first.random
        and not first.random.others
        and problem.family.is_linear
        and (noise.filters_rows or (noise.slopes and noise.weights_rows))
    ):
        levels = effects_about(problem, fit, first)  # as for a row at a random time
        conditional = levels.conditional * first.scale / fit.scale
        noise = replace(noise, levels=replace(levels, conditional=conditional))
    if noise.variance and fit.family.is_shaped:
        noise = _with_shape(problem, request, fit, noise)
    return fit, noise


def _under_design(
    problem: Problem, request: Request, scale: float | None, refit: Refit
) -> tuple[SplineFit, Noise]:
    """A first fit takes the weights for precisions, and smooths too little."""
    fit = refit(problem, scale, None)
    if not len(problem.columns.curves) or fit.separated:
        return fit, Noise()
    noise = DesignEffects(problem, fit, request).noise()
    return refit(noise.apply(replace(problem, family=fit.family)), scale, fit), noise


class _Rounds(Alternation[Noise]):
    """`first` is the fit under the stated noise alone, and `fit` that under `noise`."""

    def __init__(
        self, problem: Problem, request: Request, scale: float | None, fixed: bool, refit: Refit
    ) -> None:
        self.problem, self.request, self.fixed_scale, self.solve = problem, request, fixed, refit
        self.scale = None if request.uncounted and not fixed else scale
        self.first = self.fit = refit(problem, self.scale, None)
        self.learner = Learner(problem, request, fixed)
        self.noise, self.noisy = self.learner.start, problem

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.noisy, self.fit)

    def renewed_noise(self) -> Noise:
        return self.learner.update(self.residuals, self.noise)

    def keeps_fit(self, found: Noise) -> bool:
        if calm := settled(found, self.noise):
            self.noise = replace(self.noise, slopes=found.slopes, tails=found.tails)
        return calm

    def refit(self, found: Noise) -> bool:
        before, request = self.fit, self.request
        free = found.overdispersed or (found.variance is not None and not self.fixed_scale)
        scale, stated = None if free else self.scale, replace(self.problem, family=before.family)
        if found.only_smooths:
            if self.first.random and (found.weights_rows or free != self.first.free_scale):
                weighted = replace(
                    stated, relative_variance=found.relative_variance if found.weighted else None
                )
                self.first = self.solve(weighted, scale, self.first)
            found = replace(found, sizes=error_sizes(self.residuals, found, self.first, scale))
        noisy = found.apply(stated)
        fit = self.solve(noisy, scale, before)
        if before.converged and not fit.converged and request.mode == "auto" and not request.stated:
            return False
        self.fit, self.noise, self.noisy = fit, found, noisy
        del self.residuals
        return not _same_residuals(self.problem, found, before, fit)


def error_sizes(
    residuals: Residuals,
    noise: Noise,
    stated: SplineFit,
    scale: float | None,
    wider: Problem | None = None,
) -> Sizes:
    """Estimate the variance components of the errors' covariance. `scale` is any known one.

    Clusters get the effects of the `wider` problem: by default their own, or else a level. Those
    of the fit with the `stated` noise alone stay in the estimating equations, with its scale.
    """
    wider = wider or replace(residuals.problem, errors=None).for_selection()
    if wider.mixed or len(wider) <= MOST_REML_ROWS:
        level, effects = residuals.components(noise.reweighted(wider), scale)
    else:
        relative_variance = 1.0 if noise.relative_variance is None else noise.relative_variance
        level, effects = scale or float(np.mean(residuals.pearson**2 / relative_variance)), []
        level *= 1 if scale else len(wider) / wider.free_rows
    unit, own = (stated.scale, stated.random.terms) if stated.random else (level, ())
    held = tuple(matrix_root(term.covariance / unit) for term in own)
    return Sizes(unit, level / unit, held, tuple(matrix_root(each / unit) for each in effects))


def _with_shape(problem: Problem, request: Request, fit: SplineFit, noise: Noise) -> Noise:
    """Give the variance the level of the family's own dispersion, for errors of one variance."""
    variances = np.array(noise.variances(request, fit, problem.clusters))
    family, typical = fit.family, float(variances.mean())
    if not noise.weighted:
        mean, edf = family.inside(family.mean(fit.eta)), len(problem) - fit.residual_dof
        family = family.refit_shape(problem.y, mean, problem.weights * typical / variances, edf)
        noise = replace(noise, family=family)
    return noise.scaled((family.dispersion or fit.scale) / typical)


def _same_residuals(problem: Problem, noise: Noise, before: SplineFit, after: SplineFit) -> bool:
    """Whether another round would see what the last one saw, as it does in a long series."""
    plain = noise.variance is None and problem.clusters is None and problem.family.is_linear
    plain &= noise.spatial is None
    if noise.correlation is None or not plain:
        return False
    moved = rooted(problem.weights, after.eta - before.eta)
    if noise.filtered:
        moved = noise.correlation.filter(noise.timeline(None))(moved)
    return bool(moved @ moved / len(moved) < _UNMOVED**2 * after.scale)


def effects_about(problem: Problem, fit: SplineFit, independent: SplineFit) -> RandomEffects:
    """Predict the clusters' effects about the mean of `fit`, at the other fit's variances."""
    assert (
        fit.random
        and independent.random
        and problem.random is not None
        and problem.clusters is not None
    )
    left = problem.y - fit.eta + fit.random.predictor(problem.random, problem.clusters)
    root = matrix_root(independent.random.covariance / independent.scale)
    precision = Precision(problem.weights, problem.clusters, problem.random, root)
    return precision.effects(left, independent.scale)


class Learner:
    """Updates the noise from the residuals of a fit."""

    def __init__(self, problem: Problem, request: Request, fixed_scale: bool) -> None:
        self.problem, self.request, self.fixed_scale = problem, request, fixed_scale
        self.times, self._fields_tried = None, 0
        #: Where the last round's search for a correlation ended.
        self._rescale: Sequence[float] = (0.0, 0.0)
        self.start = Noise(
            request.mode,
            request.times,
            request.time_name,
            weighted=request.reweight or request.stated,
            filtered=request.filters,
        )
        if request.times is not None and request.mode != "independent":
            self.times = self.start.timeline(problem.clusters)
            if not self.times.gaps.all():
                ranks = [
                    np.unique(v, return_inverse=True)[1]
                    for v in np.column_stack([problem.x, *problem.indexes]).T
                ]
                ties = np.lexsort([problem.y, *ranks]).argsort()
                self.start = replace(self.start, ties=ties)
                self.times = self.start.timeline(problem.clusters)
            if (ticks := self.times.nearest_ticks()) is not None:
                self.start = replace(self.start, times=ticks, ties=None)
                self.times = self.start.timeline(problem.clusters)

    def update(self, residuals: Residuals, old: Noise) -> Noise:
        """The noise that the residuals show, of a fit under the `old` one."""
        problem, request, fit = self.problem, self.request, residuals.fit
        family = fit.family
        if request.mode == "independent" and not request.stated:
            return old
        size = (
            np.std(problem.y[:1000]) * np.sqrt(problem.weights[:1000].mean())
            if family.is_normal or family.is_location
            else 1
        )
        largest = max(residuals.pearson.max(), -residuals.pearson.min())
        if fit.separated or largest <= 10 * _EXACT * size:
            return old
        auto = request.mode == "auto" and fit.residual_dof >= FEWEST_ROWS
        counts = family.can_overdisperse(problem.y) and not self.fixed_scale
        overdispersed = old.overdispersed or (
            auto and counts and (request.overdispersed or is_overdispersed(problem, fit))
        )
        may_change = family.has_scale or overdispersed or (counts and family.estimate_alpha)
        searched = request.stated or (auto and may_change and not self.fixed_scale)

        if auto and (burst := self._with_bursts(residuals, old, overdispersed)):
            sizes = np.sqrt(1.0 if burst.relative_variance is None else burst.relative_variance)
            return replace(burst, spatial=self._spatial(residuals, sizes, old))

        # Outliers bend a curve, and its other residuals then look uneven and correlated.
        robust = Robust(residuals, None, residuals.pearson)
        if auto:
            variances = old.variances(request, fit, residuals.clusters)
            robust = robust_residuals(residuals, variances)
        variance, relative_variance = (
            self._variance(robust, residuals, old) if searched else (None, None)
        )
        found = old.at_variances(relative_variance, problem, fit)
        relative_variance = found.relative_variance
        scales: Array | float = 1.0 if relative_variance is None else np.sqrt(relative_variance)
        # Until the variance is fitted, an uneven one passes for heavy tails.
        errors = robust.pseudo_residuals
        if relative_variance is not None:
            errors = (errors if old.variance else residuals.pearson) / scales
        found = replace(
            found,
            correlation=self._correlation(robust.residuals, errors, scales, old, auto),
            variance=variance,
            bursts=None,
            overdispersed=overdispersed,
            tails=robust.tails,
            spatial=self._spatial(residuals, scales, old) if auto else None,
        )
        return replace(found, slopes=self._slopes(residuals, errors, scales, found) if auto else ())

    @cached_property
    def _cells(self) -> Cells:
        assert self.request.sites is not None
        return cells_of(self.request.sites)

    def _spatial(self, residuals: Residuals, scales: Array | float, old: Noise) -> Field | None:
        """It is estimated about the first fit, and once more about one that allows for it."""
        self._fields_tried += 1
        if (sites := self.request.sites) is None or self._fields_tried > 2:
            return old.spatial
        return learn_field(residuals, sites, self._cells, scales, old.spatial)

    def _with_bursts(self, residuals: Residuals, old: Noise, overdispersed: bool) -> Noise | None:
        """The noise of a series with bursts. Their rows would mislead a search for the variance."""
        family, times = residuals.fit.family, self.times
        if times is None or old.weighted or family.is_shaped or self.fixed_scale:
            return None
        if not (family.has_scale or overdispersed) or old.variance is not None:
            return None
        variances = burst_variances(residuals.within, times, float(not family.has_scale))
        if variances is None:
            return None
        scales = np.sqrt(relative := variances / variances.mean())
        correlation = None
        if old.bursts is not None:  # the first fit bends towards them, and its residuals are alike
            errors = residuals.pearson / scales
            correlation = self._correlation(residuals, errors, scales, old, True)
        found = {"relative_variance": relative, "bursts": np.flatnonzero(variances > 1)}
        return replace(old, correlation=correlation, overdispersed=overdispersed, **found)

    def _variance(
        self, robust: Robust, plain: Residuals, old: Noise
    ) -> tuple[Variance | None, Array | None]:
        request, fit, clusters = self.request, plain.fit, plain.clusters
        rows, corrected, leverage = robust.residuals.corrected
        if len(rows) < FEWEST_ROWS and not request.stated:
            return None, None
        family = fit.family
        smooth = not (family.is_discrete or family.has_zeros)
        bounded = smooth and (not request.stated or robust.tails is not None or family.is_location)
        lag_one = old.correlation.autocorrelation(1)[1] ** 2 if old.correlation else 0.0
        model = VarianceModel(
            corrected**2,
            reader(
                request.x,
                request.indexes,
                (robust.residuals if old.weighted else plain).leave_one_out,
                rows,
            ),
            VARIANCE_DOF if bounded else np.inf,
            min((1 + lag_one) / (1 - lag_one), 5),
            None if clusters is None else clusters[rows],
            0 if clusters is None else int(clusters.max()) + 1,
            leverage,
        )
        variance = model.fit(request.sources, request.stated)
        if variance is None:
            return None, None
        relative_variance = np.array(
            variance(reader(request.x, request.indexes, fit.eta), clusters)
        )
        relative_variance /= relative_variance.mean()
        # The weights under which a mean of these rows would vary least. A family that fits its own
        # dispersion needs the spread as it is.
        if request.reweight and not request.stated and not family.is_shaped:
            weights = 1 / (relative_variance[rows] + WEIGHT_FLOORS[:, None])
            relative_variance += WEIGHT_FLOORS[
                np.argmin(weights**2 @ model.squares / weights.sum(axis=1) ** 2)
            ]
            # What a cluster shares is part of a row's error too, unless it has an effect for it.
            relative_variance += np.mean((plain.pearson - plain.within) ** 2) / np.mean(
                plain.within**2
            )
        return variance, relative_variance / relative_variance.mean()

    def _correlation(
        self, residuals: Residuals, errors: Array, scales: Array | float, old: Noise, auto: bool
    ) -> Correlation | None:
        times, stated = self.times, self.request.mode == "ar1"
        if times is None or not (stated or (auto and times.n_pairs >= FEWEST_ROWS)):
            return None
        model = residuals.serial_model(times, errors, scales)
        if stated:
            return model.fit(old.correlation or first_order(times)).correlation
        best = choose_correlation(model, old.correlation, self._rescale)
        doubtful = model.latent and model.clusters is not None and not old.correlation
        if not best.correlation.values or (doubtful and not needs_order(model, best.correlation)):
            return None
        self._rescale = best.rescale
        return best.correlation

    def _slopes(
        self, residuals: Residuals, errors: Array, scales: Array | float, noise: Noise
    ) -> tuple[tuple[int, int], ...]:
        if residuals.clusters is None:
            return ()
        request = self.request
        read, root = reader(request.x, request.indexes, errors), np.sqrt(residuals.working.weights)
        keys = sorted(key for source in request.sources for key in source.keys if key != MEAN)
        names = [(key, k) for key in keys[:MOST_TRIED] for k in ((1, 2, 3) if key < 0 else (0,))]
        white = (
            noise.correlation.filter(self.times) if noise.correlation and self.times else np.asarray
        )
        directions = {name: white(direction(read, *name) * root / scales) for name in names}
        return own_slopes(white(errors), residuals.clusters, directions, white(root / scales))
