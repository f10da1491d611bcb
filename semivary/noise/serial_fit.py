"""Choosing and estimating a serial correlation by REML, on a working linear model.

Curves in time absorb slow errors, so their residuals understate the correlation. REML allows for
that, provided that the smoothing and the random effects can give way; so both are rescaled along
with each correlation tried. The first parameter is adopted if it lowers the criterion by log(rows).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import optimize

from semivary._arrays import Array
from semivary.noise.serial import Correlation
from semivary.noise.times import Neighbours, Times
from semivary.settings.noise import (
    ALTERNATING_PRICE,
    FEWEST_CYCLES,
    FURTHER_PRICE,
    LARGEST_CORRELATION,
    LONGEST_SEASON,
    MOST_ORDER,
    SEASON_SHARE,
)
from semivary.solve.mixed.gls import Precision, cluster_products, conditional_covariance
from semivary.solve.penalty.reml import solve_penalised

#: Bounds on the log of the factor that rescales the penalties, or the random effects' root.
_RESCALE = (-4.0, 4.0)
#: The step of the finite differences, in rough standard errors.
_NUDGE = 1e-4
#: Sorting rows by the fractions of its multiples parts the neighbours, with no need of a seed.
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Filtered:
    """The filtered columns and response, their Gram matrix, and the clusters' Z'[B, z, Z]."""

    both: Array
    random: Array
    gram: Array
    totals: Array | None
    logdet: float


@dataclass(frozen=True, eq=False)
class SerialModel:
    """Rows of one variance. `columns` have normal priors of precision `ridge`, or flat ones at 0.

    `root` is that of the covariance of the `random` effects, over the scale. If the process is
    `latent`, as behind counts, it is seen through noise of its own, which makes AR(1) ARMA(1, 1).
    The innovations may have unequal `scales`.
    """

    times: Times
    response: Array
    columns: Array
    ridge: Array
    clusters: Array | None = None
    random: Array | None = None
    root: Array | None = None
    latent: bool = False
    scales: Array | None = None

    @cached_property
    def _stack(self) -> Array:
        random = [] if self.random is None else [self.random]
        return np.column_stack([self.columns, self.response, *random])

    @property
    def _rescaled(self) -> Array:
        """Whether the penalties, and the random effects, give way to each correlation tried."""
        return np.array([self.ridge.any(), self.root is not None])

    @property
    def _rescale_information(self) -> Array:
        """Roughly what is known of the factors on the penalties, and on the random effects."""
        clusters = 1 if self.clusters is None else self.clusters.max() + 1
        return np.array([1.0, clusters])

    def _filter(self, correlation: Correlation) -> Filtered:
        stack, logdet, width = self._stack, 0.0, len(self.ridge) + 1
        if correlation.values:
            filter = correlation.filter(self.times)
            stack, logdet = filter(stack), filter.logdet
        if self.scales is not None:
            stack = stack / self.scales[:, None]
        both, random, totals = stack[:, :width], stack[:, width:], None
        if self.clusters is not None:
            totals = cluster_products(random, np.ones(len(stack)), stack, self.clusters)
        return Filtered(both, random, both.T @ both, totals, logdet)

    @cached_property
    def _squares(self) -> dict[Neighbours, Array]:
        return {}

    def _is_bare(self, correlation: Correlation) -> bool:
        """Whether there is only a response, whose rows fall into a few patterns of lags."""
        alone = not len(self.ridge) and self.clusters is None
        return alone and self.times.regular and bool(correlation.partial) and not correlation.season

    def _bare_criterion(self, correlation: Correlation) -> float:
        """The criterion from sums by pattern, with no pass over the rows."""
        taps = correlation.taps(self.times)
        if taps.near not in self._squares:
            self._squares[taps.near] = taps.near.squares(self.response, self.scales)
        total = np.einsum("pa,pab,pb->", taps.weights, self._squares[taps.near], taps.weights)
        return len(self.response) * float(np.log(max(total, 1e-300))) + taps.logdet

    def _solve(self, rows: Filtered, rescale: Sequence[float]) -> tuple[float, Array]:
        """Return the REML criterion, and the coefficients."""
        gram, logdet, width = rows.gram, rows.logdet, len(self.ridge) + 1
        if self.root is not None and rows.totals is not None:
            crossed, within = rows.totals[..., :width], rows.totals[..., width:]
            conditional, _, added = conditional_covariance(self.root * np.exp(rescale[1]), within)
            gram = gram - crossed.reshape(-1, width).T @ (conditional @ crossed).reshape(-1, width)
            logdet += added
        ridge = self.ridge * np.exp(rescale[0])
        penalty_of = np.where(ridge > 0, np.cumsum(ridge > 0) - 1, -1)
        fit = solve_penalised(gram, penalty_of, np.log(ridge[ridge > 0]), len(rows.both), None)
        return fit.criterion + logdet, fit.params

    def solve(self, correlation: Correlation, rescale: Sequence[float]) -> tuple[float, Array]:
        """Return the REML criterion, and the whitened residuals."""
        rows = self._filter(correlation)
        criterion, params = self._solve(rows, rescale)
        root = None if self.root is None else self.root * np.exp(rescale[1])
        precision = Precision(np.ones(len(rows.both)), self.clusters, rows.random, root)
        return criterion, precision.whiten(rows.both @ np.append(-params, 1)[:, None])[:, 0]

    def fit(self, start: Correlation, rescale: Sequence[float] = (0.0, 0.0)) -> SerialFit:
        """Minimise the criterion over the parameters of one form."""
        count, free = len(start.values), self._rescaled
        lowest = -LARGEST_CORRELATION if self.times.regular else 1e-6
        bounds = [(lowest, LARGEST_CORRELATION)] * count + [_RESCALE] * int(free.sum())

        filtered = lru_cache(count + 1)(self._filter)  # a gradient moves the rescaling by itself

        def unpack(position: Array) -> tuple[Correlation, list[float]]:
            factors = np.zeros(2)
            factors[free] = position[count:]
            return start.with_values(np.tanh(position[:count]).tolist()), factors.tolist()

        position = np.append(np.arctanh(start.values), np.array(rescale)[free])
        # The search moves in rough standard errors, or its steps would suit no two parameters.
        information = self.times.n_pairs * (1 - np.square(start.values)).clip(0.1)
        units = np.append(information.clip(1), self._rescale_information[free]) ** -0.5

        def criterion(steps: Array) -> float:
            try:
                correlation, factors = unpack(steps * units)
                if self._is_bare(correlation):
                    return self._bare_criterion(correlation) / 2
                return self._solve(filtered(correlation), factors)[0] / 2
            except np.linalg.LinAlgError:
                return 1e12

        def with_gradient(steps: Array) -> tuple[float, Array]:
            value, nudges = criterion(steps), np.where(steps + _NUDGE > box[:, 1], -_NUDGE, _NUDGE)
            return value, (np.array([*map(criterion, steps + np.diag(nudges))]) - value) / nudges

        if len(position):
            limits = [np.arctanh(pair) if k < count else pair for k, pair in enumerate(bounds)]
            options = {"ftol": 0, "gtol": 0.02, "maxiter": 30, "maxls": 6}
            box = np.array(limits) / units[:, None]
            found = optimize.minimize(
                with_gradient,
                position / units,
                method="L-BFGS-B",
                jac=True,
                bounds=box,
                options=options,
            )
            position = found.x * units
        correlation, factors = unpack(position)
        return SerialFit(correlation, factors, *self.solve(correlation, factors))


@dataclass(frozen=True, eq=False)
class SerialFit:
    correlation: Correlation
    rescale: Sequence[float]
    criterion: float
    innovations: Array


def first_order(times: Times) -> Correlation:
    """AR(1), from a start that curves in time cannot explain away. Tied rows cannot be equal."""
    return Correlation((0.5,), share=None if times.gaps.all() else 0.5)


def choose_correlation(
    model: SerialModel, known: Correlation | None = None, rescale: Sequence[float] = (0.0, 0.0)
) -> SerialFit:
    """Grow the form, from none or from the one `known`, while the data pay for it."""
    entry, best = np.log(len(model.response)), model.fit(known or Correlation(), rescale)
    most = _most_parameters(model)
    while True:
        count = len(best.correlation.values)
        price = FURTHER_PRICE * entry if count else entry
        trials = [
            (trial.criterion + extra + penalty_factor * price * (len(form.values) - count), trial)
            for form, extra in _larger_forms(model, best, entry)
            if len(form.values) <= most
            for trial in [model.fit(form, best.rescale)]
            for penalty_factor in [
                ALTERNATING_PRICE if not count and trial.correlation.long_run < 1 else 1
            ]
        ]
        value, trial = min(trials, key=lambda pair: pair[0], default=(np.inf, best))
        if not value < best.criterion:
            return best
        best = trial


def _most_parameters(model: SerialModel) -> float:
    """Evenly spaced visits give a correlation at each lag, and the clusters' levels take one."""
    if model.clusters is None or not model.times.regular:
        return np.inf
    return model.times.span - 1


def needs_order(model: SerialModel, correlation: Correlation) -> bool:
    """Whether the correlation does clearly worse once each cluster's rows are scrambled.

    Behind counts, random effects are only approximately the working model's. A correlation would
    mend that, and then take their place, though the order of the rows means nothing.
    """
    assert model.clusters is not None
    order, rows = model.times.order, np.empty_like(model.times.order)
    clusters = model.clusters[order]
    place = np.arange(len(order)) - np.searchsorted(clusters, clusters)
    rows[order] = order[np.lexsort([place * _GOLDEN % 1, clusters])]
    moved = {name: getattr(model, name)[rows] for name in ("response", "columns", "random")}
    loss = replace(model, **moved).fit(correlation).criterion - model.fit(correlation).criterion
    return bool(loss > FURTHER_PRICE * np.log(len(rows)))


def _larger_forms(
    model: SerialModel, fit: SerialFit, price: float
) -> Iterator[tuple[Correlation, float]]:
    """The forms worth trying next, each with what it costs beyond its parameters."""
    times, now, order = model.times, fit.correlation, len(fit.correlation.partial)
    if not order and model.latent and times.regular and _most_parameters(model) > 1:
        yield replace(now, partial=(0.7,), ma=-0.4), -price
    elif not order:
        yield replace(now, partial=(0.5,), share=first_order(times).share), 0.0
    if not times.regular:
        if (
            now.share is None and times.gaps.all()
        ):  # short gaps rule out an AR(1) with no other noise
            yield Correlation(now.partial or (0.8,), share=0.5), 0.0
        return
    most = int(np.clip(times.longest // FEWEST_CYCLES, MOST_ORDER, LONGEST_SEASON))
    correlations, pairs = times.autocorrelation(fit.innovations, most)
    # Innovations understate what is left at short lags, so little is asked of them.
    evidence = correlations**2 * pairs
    if evidence[:MOST_ORDER].sum() > FURTHER_PRICE * price:
        if order == 1 and now.ma is None:
            yield replace(now, ma=0.0), 0.0
        if now.ma is None and order < MOST_ORDER:
            yield replace(now, partial=(*now.partial, 0.0, 0.0)[: max(order + 1, 2)]), 0.0
    if not now.season:
        season = 3 + int((evidence * (correlations > 0))[2:].argmax())
        if evidence[season - 1] > price:  # a pattern repeats at every multiple of its season
            clear = (evidence > price) & (correlations > SEASON_SHARE * correlations[season - 1])
            season = next((k for k in range(3, season) if season % k == 0 and clear[k - 1]), season)
            yield replace(now, season=season, seasonal=0.3), price / 2 + 2 * np.log(most)
