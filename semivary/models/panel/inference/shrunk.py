"""What is reported from the default fit. Beyond the curves, it predicts with the noise.

A row at a time when its unit was not seen is kriged from the unit's errors at the times nearby: it
is predicted as ``row - weights @ (fitted rows)``, whose own error is independent of theirs. It does
not use an outlier, which slow errors would take for the start of a lasting move.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array, blocks, matrix_root
from semivary.families import Family
from semivary.models.panel.inference.base import PanelInference
from semivary.models.panel.search.stepwise import SMOOTHING
from semivary.models.panel.shrunk.fit import Fitter, ShrunkFit
from semivary.models.panel.shrunk.joint import JointPosterior
from semivary.models.panel.shrunk.noise import (
    INDEX,
    TIME,
    PanelErrors,
    period_correlation,
    period_variances,
    reader,
)
from semivary.models.panel.solve.data import Panel, Splines
from semivary.models.panel.solve.solver import RIDGE, Penalty, State
from semivary.noise.serial import Correlation
from semivary.noise.tails import find_outliers
from semivary.noise.times import Times
from semivary.settings.inference import UNDERSMOOTHED_SHARE

#: Beyond the data each step along the index goes on by this share of the one before.
DAMPING = 0.8
#: An index that is not time counts as this many steps long.
_STEPS = 50
#: A row is kriged from this many rows on each side, and from two seasons more.
_NEIGHBOURS = 16
#: Correlations are tabled to this lag; and rows are predicted this many at a time.
_LONGEST_LAG, _BATCH = 2000, 128
#: The last periods, as a share of all, whose variance a forecast does not fall below.
_RECENT = 0.25
#: Kriging cannot cut a count's mean below this share.
_LEAST_SHARE = 0.05


def on_link_scale(family: Family, errors: Array) -> Array:
    """What predicted errors add to the linear predictor. A count's are shares of its mean."""
    return errors if family.is_linear else np.log1p(errors.clip(_LEAST_SHARE - 1))


@dataclass(frozen=True, eq=False)
class RowMoments:
    """Predictions of some rows, on the scale of the linear predictor.

    The covariances are vectors of variances unless they were asked for jointly. `mean_variance` is
    that of the `mean`; `unseen` that of effects and shocks that the fit did not see; and `left` the
    share of the errors' variance that the fitted rows leave open.
    """

    mean: Array
    mean_variance: Array
    unseen: Array
    left: Array


class Kriging:
    """Predicts a correlated series at new times from its values at `known` ones."""

    def __init__(self, correlation: Correlation | None, times: Times | None) -> None:
        self.correlation, self.times = correlation, times
        if correlation and times and times.regular:
            self._table = np.append(correlation.autocorrelation(_LONGEST_LAG), 0)

    def _between(self, first: Array, second: Array) -> Array:
        assert self.correlation and self.times
        lags = np.abs(first[:, None] - second) / self.times.step
        if self.times.regular:
            return self._table[lags.round().clip(max=_LONGEST_LAG + 1).astype(int)]
        share = 1 if self.correlation.share is None else self.correlation.share
        return share * self.correlation.partial[0] ** lags

    def among(self, times: Array) -> Array:
        """The correlations of one series at these times. An unknown time has none."""
        if self.correlation is None or self.times is None or np.isnan(times).any():
            return np.eye(len(times))
        return np.where(np.eye(len(times)), 1 + 1e-6, self._between(times, times))

    def kriging_weights(self, known: Array, new: Array) -> tuple[Array, Array, Array]:
        """Return which known values are used, their weights, and the correlations left.

        A new time that is unknown, or among the known ones, gets no weights.
        """
        left = np.eye(len(new))
        if self.correlation is None or self.times is None:
            return np.zeros(0, dtype=int), np.zeros((len(new), 0)), left
        place = known.searchsorted(new)
        nearest = np.abs(known[(place[:, None] - [0, 1]).clip(0, len(known) - 1)] - new[:, None])
        fresh = nearest.min(axis=1) > (0.5 if self.times.regular else 1e-9) * self.times.step
        reach = _NEIGHBOURS + 2 * self.correlation.season
        used = np.unique((place[fresh, None] + np.arange(-reach, reach)).clip(0, len(known) - 1))
        among, own = self._between(known[used], known[used]), self._between(new[fresh], new[fresh])
        np.fill_diagonal(among, 1 + 1e-9)
        np.fill_diagonal(own, 1 + 1e-9)
        across, weights = self._between(new[fresh], known[used]), np.zeros((len(new), len(used)))
        weights[fresh] = np.linalg.solve(among, across.T).T
        left[np.ix_(fresh, fresh)] = own - weights[fresh] @ across.T
        return used, weights, left


class ShrunkInference(PanelInference):
    """`PanelInference` for the default fit.

    A lagged response turns the curves' last level into a drift, and their last slope into an
    acceleration. So the time curves of a `dynamic` model are held at their ends.

    Attributes
    ----------
    stated, curves : Fitter, JointPosterior
        The fit of the curves, which no learnt variance weights.
    fitter, joint : Fitter, JointPosterior
        The same curves with those weights, which predict the units' effects and the shocks.
    """

    def __init__(
        self, panel: Panel, fit: ShrunkFit, dynamic: bool = False, is_lighter: bool = False
    ) -> None:
        self._held = dynamic and panel.along_time
        self.stated, self._is_lighter = Fitter(Splines(panel, fit.bases), fit), is_lighter
        self.curves = self.joint = JointPosterior(self.stated.problem(), fit.local)
        self.fitter = self.stated if is_lighter else self.stated.reweighted()
        self.shrunk, self.noise = self.fitter.fit, self.fitter.fit.noise
        if fit.noise.unweighted_variances is not None and not is_lighter:
            self.joint = JointPosterior(self.fitter.problem(), fit.local)
        self._hold(panel, fit, self.fitter.layout)
        self.edf, self.residual_dof = self.curves.edf, self.curves.residual_dof
        self.effects = self.joint.effects.own[:, 0]
        self._inefficiencies: dict[bytes, Array] = {}
        self._step = 1 / _STEPS
        if panel.along_time:
            self._step = panel.times.step / np.ptp(panel.periods[0])

    def whiten(self, contrasts: Array) -> Array:
        """The shrinkage is itself an estimate, so the move to `lighter` adds to the variance."""
        if self.panel.absorbed:
            contrasts, whitened = self._at_average_level(contrasts)
        else:
            whitened = self.curves.whiten(contrasts)
        if self._is_lighter:
            return whitened
        moved = contrasts @ (self.lighter.params - self.params) / np.sqrt(self.fit.scale)
        return np.column_stack([whitened, moved])

    def _at_average_level(self, contrasts: Array) -> tuple[Array, Array]:
        """Fixed levels leave the trend's own unknown, so their average is counted as part of it."""
        joint, errors, n = self.curves, self.curves.problem.errors, self.panel.n_units
        share = contrasts[:, self.splines.trend].sum(axis=1)
        contrasts = contrasts - np.outer(share, self.layout.total(joint.pull[:, 0]) / n)
        shocks = errors.shock_pull[:, 0].mean(axis=0) @ joint.shock_root
        left = errors.conditional[:, 0, 0].sum() / n**2 + shocks @ shocks
        return contrasts, np.column_stack([joint.whiten(contrasts), share * np.sqrt(left)])

    @cached_property
    def lighter(self) -> ShrunkInference:
        """One step towards a fit with less shrinkage, in which bias matters less."""
        fitter = copy.copy(self.stated)
        fitter.fit = replace(fitter.fit, variances=fitter.fit.variances / UNDERSMOOTHED_SHARE)
        local = fitter.descend(JointPosterior(fitter.problem(), self.fit.local))[0]
        return ShrunkInference(self.panel, replace(fitter.fit, local=local), self._held, True)

    def reach(self, index: Array) -> Array:
        if self._held:
            return index.clip(0, 1)
        beyond, length = index - index.clip(0, 1), self._step / -np.log(DAMPING)
        return index - beyond - np.sign(beyond) * length * np.expm1(-np.abs(beyond) / length)

    @cached_property
    def fitted(self) -> Array:
        return self.splines.mean(self.fit.local) + sum(self.fitter.parts(self.joint.effects))

    @cached_property
    def errors(self) -> Array:
        """The working response less `fitted`."""
        return self.fitter.response - self.fitted

    @cached_property
    def loglike(self) -> float:
        """The marginal log-likelihood; for counts, in Laplace's approximation.

        Counts with a dispersion or a correlation of their own have only a quasi-likelihood.
        Fixed levels count as parameters.
        """
        fit, panel, effects = self.stated.fit, self.panel, self.curves.effects
        if self.noise.changes_fit and not fit.family.is_linear:
            return np.nan
        errors = self.curves.problem.errors
        if panel.absorbed:
            whitening = copy.copy(errors.whitening)
            whitening.panel = replace(panel, absorbed=False)
            none = replace(fit.noise, own=np.append(1e-12 * fit.scale, fit.noise.own[1:]))
            errors = PanelErrors(whitening, none, fit.scale)
        value = errors.logdet + effects.objective / fit.scale
        value += len(panel) * np.log(fit.scale)
        if fit.family.is_linear:
            return float(-(value + len(panel) * np.log(2 * np.pi)) / 2)
        weights, mean = self.fitter.whitening.weights, fit.family.mean(fit.eta)
        independent = weights @ self.errors**2 - np.log(weights).sum()
        return fit.family.loglike(panel.y, mean, panel.weight, 1.0) - float(value - independent) / 2

    @cached_property
    def state(self) -> State:  # type: ignore[override]
        """The fit as a search would see it, for the units' own curves."""
        whitener = self.fitter.whitening.matrix
        whitener = whitener / np.sqrt(np.mean(whitener.diagonal() ** 2))
        y = self.splines.mean(self.fit.local) + self.errors
        splines = Splines(replace(self.panel, y=y, whitener=whitener), self.fit.bases)
        strength = np.append(self.layout.curve_means(splines.strength(self.fit.local)), 1.0)
        penalty = Penalty(np.full(len(strength), np.sqrt(SMOOTHING)), strength, RIDGE)
        layout, local = type(self.layout)(splines, self.fit.labels), self.fit.local
        return State(
            layout, self.fit.anchors, penalty, splines.own_trends, local, splines.grams(local)
        )

    def variance_at(self, rows: Panel, units: Array, eta: Array) -> Array:
        """The errors' variance at a weight of one, or a count's dispersion. New units are -1."""
        variance = self.noise.variance
        if variance is None:
            return np.full(len(rows), self.shrunk.scale)
        values = self._variance_factor * np.array(variance(reader(rows, eta), units))
        return values if rows.time is None else values * self._recent_factor(rows.time)

    def _recent_factor(self, time: Array) -> Array:
        """What keeps later periods as noisy as the recent ones, however quiet the last."""
        panel, variance = self.panel, self.noise.variance
        if variance is None or panel.time is None:
            return np.ones(len(time))
        periods, read = panel.periods[0], reader(panel, self.fitted)
        keys = (TIME, INDEX) if panel.along_time else (TIME,)
        timed = replace(variance, pieces=tuple(p for p in variance.pieces if p.key in keys))
        course = np.ones(len(panel)) * replace(timed, by_cluster=None, link=None)(read)
        recent = course[panel.time >= np.quantile(periods, 1 - _RECENT)].mean()
        return np.where(time > periods[-1], max(recent / course[panel.time.argmax()], 1), 1)

    @cached_property
    def innovations(self) -> Array:
        """What is new in each error, over its standard deviation."""
        panel, relative_variance = self.panel, self.noise.row_variances
        variances = self.variance_at(panel, panel.unit, self.fitted + panel.shift)
        return self.joint.effects.innovations * np.sqrt(relative_variance / variances)

    @cached_property
    def outlying(self) -> Array:
        """Under heavy tails, flags for the rows whose innovations lie far beyond the bulk."""
        found = find_outliers(self.innovations) if self.noise.tails else np.zeros(0)
        return np.isin(np.arange(len(self.panel)), found)

    @cached_property
    def _variance_factor(self) -> float:
        variance, relative_variance, panel = (
            self.noise.variance,
            self.noise.relative_variance,
            self.panel,
        )
        assert variance is not None and relative_variance is not None
        shape = variance(reader(panel, self.fitted + panel.shift), panel.unit)
        return float(
            np.sum(self.joint.effects.innovations**2 * relative_variance / shape)
            / self.joint.residual_dof
        )

    @cached_property
    def _krigings(self) -> tuple[Kriging, Kriging]:
        """Those of the errors, and of the shocks."""
        times = None if self.panel.time is None else self.panel.times
        shocks = period_correlation(self.panel, self.noise)
        return Kriging(self.noise.correlation, times), Kriging(shocks, times)

    @cached_property
    def _slopes(self) -> Array:
        return self.splines.linearise(self.fit.local)[:, :-1]

    def _shocks(self, time: Array) -> tuple[Array, Array]:
        """The rows' weights on the fitted shocks, and the covariance of what those leave open."""
        if not self.noise.shock:
            return np.zeros((len(time), 0)), np.zeros((len(time), len(time)))
        known, relative_variance = self.panel.periods[0], period_variances(self.panel, self.noise)
        same = np.abs(time[:, None] - known) < 1e-6 * self.panel.times.step
        distinct, which = np.unique(time, return_inverse=True)
        used, kriged, left = self._krigings[1].kriging_weights(known, distinct)
        weights = np.zeros(same.shape)
        weights[:, used] = kriged[which]
        relative_variance = np.nan_to_num(
            np.interp(time, known, relative_variance), nan=1
        ) * self._recent_factor(time)
        size = np.sqrt(relative_variance) * ~same.any(axis=1)
        covariance = self.noise.shock * np.outer(size, size) * left[np.ix_(which, which)]
        return np.where(same.any(axis=1, keepdims=True), same, weights), covariance

    @cached_property
    def _bending(self) -> tuple[float, Array]:
        """The mean square of the trend's second differences, and its last steps at the two ends."""
        at = np.linspace(0, 1, int(np.clip(round(1 / self._step), 2, _LONGEST_LAG)) + 1)
        steps = np.diff(self.unit_trends(at, np.zeros(self.panel.constants.shape[1])).mean(axis=0))
        return float(np.mean(np.diff(steps) ** 2)), steps[[0, -1]]

    def _drift(self, index: Array) -> Array:
        """The covariance of the trend's bends beyond the data, and of what damping omits."""
        beyond, (bend, ends) = index - index.clip(0, 1), self._bending
        steps = np.abs(beyond) / self._step
        near, far = np.minimum.outer(steps, steps), np.maximum.outer(steps, steps)
        omitted = (index - self.reach(index)) / self._step * ends[(beyond > 0).astype(int)]
        bends = bend * near * (near + 1) * (3 * far - near + 1) / 6 * (np.outer(beyond, beyond) > 0)
        return bends + np.outer(omitted, omitted)

    def structure(self, rows: Panel, units: Array) -> Array:
        """The curves and the units' own effects, at rows whose units are the fitted `units`."""
        rows = replace(rows, index=self.reach(rows.index))
        own = self.fitter.own(rows, units[rows.unit])[:, self.fitter.whitening.used]
        effects = np.sum(own * self.joint.effects.own[units[rows.unit]], axis=1)
        return Splines(rows, self.fit.bases).mean(self.fit.local[units]) + effects

    def known(
        self, rows: Panel, units: Array, effects: bool, jointly: bool = False
    ) -> list[RowMoments]:
        """Predict rows of the fitted `units`: in batches or, `jointly`, unit by unit."""
        held = replace(rows, index=self.reach(rows.index))
        linear = Splines(held, self.fit.bases).linearise(self.fit.local[units])
        own = self.fitter.own(held, units[rows.unit])[:, self.fitter.whitening.used]
        time = np.full(len(rows), np.nan) if rows.time is None else rows.time
        shift, found = np.broadcast_to(rows.shift, len(rows)), []
        for unit, start, size in zip(units, rows.starts, rows.sizes, strict=True):
            for part in blocks(size, size if jointly else _BATCH):
                at = np.arange(start, start + size)[part]
                given = rows.y[at] - linear[at, -1], linear[at, :-1], own[at], time[at], shift[at]
                each = self._of_unit(unit, *given, rows.weight[at], effects)
                each = replace(each, unseen=each.unseen + self._drift(rows.index[at]))
                parts = (each.mean_variance, each.unseen, each.left)
                found.append(each if jointly else RowMoments(each.mean, *map(np.diag, parts)))
        return found

    def _of_unit(
        self,
        unit: int,
        mean: Array,
        slopes: Array,
        own: Array,
        time: Array,
        shift: Array,
        weight: Array,
        effects: bool,
    ) -> RowMoments:
        joint, errors, fitter = self.joint, self.joint.problem.errors, self.fitter
        family, left = self.shrunk.family, np.eye(len(mean))
        shocks, unseen = self._shocks(time if effects else np.full(len(time), np.nan))
        if not effects:
            unseen = unseen + own * self.noise.own[fitter.whitening.part] @ own.T
            own = 0 * own
        mean = mean + own @ joint.effects.own[unit] + shocks @ joint.effects.shocks
        if self.panel.absorbed and not effects:
            contrasts = np.zeros((len(mean), self.layout.size))
            contrasts[:, self.layout.columns[unit]] = slopes
            return RowMoments(mean, self.covariance(contrasts), unseen, left)
        if effects and self.noise.correlation and self.panel.time is not None:
            neighbours = self.panel.starts[unit] + np.arange(self.panel.sizes[unit])
            fresh = np.where(np.isin(time, self.panel.time[neighbours]), np.nan, time)
            if not self.outlying[neighbours].all():
                neighbours = neighbours[~self.outlying[neighbours]]
            used, weights, left = self._krigings[0].kriging_weights(
                self.panel.time[neighbours], fresh
            )
            used = neighbours[used]
            precision = family.working(mean, mean + shift, weight).weights
            weights = weights * np.sqrt(fitter.whitening.weights[used] / precision[:, None])
            kriged = weights @ self.errors[used]
            mean = mean + on_link_scale(family, kriged)
            slopes = slopes - weights @ self._slopes[used]
            own = own - weights @ fitter.own.fitted[used][:, fitter.whitening.used]
            if shocks.size:
                np.subtract.at(shocks.T, self.panel.periods[1][used], weights.T)
        slopes, shocks = slopes - own @ joint.pull[unit], shocks - own @ errors.shock_pull[unit]
        root = slopes @ joint.root[self.layout.columns[unit]] + shocks @ joint.shock_root
        mean_variance = slopes @ joint.inverses[unit] @ slopes.T + root @ root.T
        mean_variance += own @ errors.conditional[unit] @ own.T
        mean_variance *= self.shrunk.scale
        if joint is not self.curves:
            root = matrix_root(slopes @ self._inefficiency(unit) @ slopes.T)
            mean_variance += root @ root.T
        return RowMoments(mean, mean_variance, unseen, left)

    def _inefficiency(self, unit: int) -> Array:
        """The covariance of a unit's coefficients, less what it would be under the weights."""
        columns = self.layout.columns[unit]
        if (key := columns.tobytes()) not in self._inefficiencies:
            own = np.equal.outer(columns, np.arange(self.layout.size)) * 1.0
            plain, weighted = self.curves.whiten(own), self.joint.whiten(own)
            self._inefficiencies[key] = (
                self.fit.scale * plain @ plain.T - self.shrunk.scale * weighted @ weighted.T
            )
        return self._inefficiencies[key]

    def new_unit(self, rows: Panel, seen: Array) -> tuple[Array, Array, Array]:
        held, whitening = replace(rows, index=self.reach(rows.index)), self.fitter.whitening
        own = self.fitter.own.about(held, rows.arguments[seen].mean(axis=0))[:, whitening.used]
        time = np.full(len(rows), np.nan) if rows.time is None else rows.time
        weights, covariance = self._shocks(time)
        root = weights @ self.joint.shock_root
        covariance = covariance + self.shrunk.scale * root @ root.T + self._drift(rows.index)
        covariance += own * self.noise.priors(self.panel)[whitening.part] @ own.T
        return weights @ self.joint.effects.shocks, covariance, self._krigings[0].among(time)

    def new(self, rows: Panel, effects: bool) -> RowMoments:
        """Predict rows of a unit that the fit did not see. It shares the periods' shocks."""
        held, whitening = replace(rows, index=self.reach(rows.index)), self.fitter.whitening
        mean, mean_variance, unseen = self.predict_new(held)
        unseen += (
            self.fitter.own(held, None)[:, whitening.used] ** 2 @ self.noise.own[whitening.part]
        )
        time = rows.time if effects and rows.time is not None else np.full(len(rows), np.nan)
        for part in blocks(len(rows), _BATCH):
            weights, left = self._shocks(time[part])
            mean[part] += weights @ self.joint.effects.shocks
            mean_variance[part] += self.shrunk.scale * np.sum(
                (weights @ self.joint.shock_root) ** 2, axis=1
            )
            unseen[part] += np.diag(left + self._drift(rows.index[part]))
        return RowMoments(mean, mean_variance, unseen, np.ones(len(rows)))
