"""The serial correlation of a panel's errors, by REML on a small working model.

The shared layer chooses the form. Its parameters are found here by Gauss-Newton steps on the
innovations, which take a tenth of the evaluations that a general optimiser would.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary.noise.serial import Correlation
from semivary.noise.serial_fit import (
    LARGEST,
    SerialFit,
    SerialModel,
    choose_correlation,
    first_order,
)
from semivary.smoothing.gls import Precision

#: A lagged response and slow errors can stand in for each other, so both ends are tried.
_STARTS = (0.1, 0.6, 0.95)
#: Steps end when they promise, or gain, less than this of -2 log-likelihood.
_TOLERANCE, _MOST_STEPS, _NUDGE = 0.3, 6, 1e-4
#: An estimated variance may exceed its expectation this many times by chance.
_CHANCE = 2.0


@dataclass(frozen=True, eq=False)
class UnitSeries(SerialModel):
    """A `SerialModel` whose effects' `root` is relative to an innovation, and is not refitted."""

    _fits: dict[Correlation, SerialFit] = field(default_factory=dict)

    def solve(self, correlation: Correlation, rescale: Sequence[float] = ()) -> tuple[float, Array]:
        """Return the REML criterion, and the innovations that the predicted effects leave."""
        assert self.root is not None
        rows = self._filter(correlation)
        log_factor = rows.logdet / max(self.times.n_pairs, 1) / 2
        criterion, params = self._solve(rows, (0.0, log_factor))
        root, left = self.root * np.exp(log_factor), rows.both @ np.append(-params, 1)[:, None]
        return criterion, Precision(np.ones(len(left)), self.clusters, rows.random, root)(left)[
            :, 0
        ]

    def _at(self, form: Correlation, values: Any) -> SerialFit:
        correlation = form.with_values(values)
        try:
            return SerialFit(correlation, (), *self.solve(correlation))
        except np.linalg.LinAlgError:
            return SerialFit(correlation, (), 1e12, np.ones(len(self.response)))

    def fit(self, start: Correlation, rescale: Sequence[float] = ()) -> SerialFit:
        """Minimise the criterion over the parameters of one form."""
        if start in self._fits:
            return self._fits[start]
        fit, lowest = self._at(start, start.values), -LARGEST if self.times.regular else 1e-3
        for _ in range(_MOST_STEPS * bool(start.values)):
            values = np.array(fit.correlation.values)
            nudged = [self._at(start, values + step) for step in _NUDGE * np.eye(len(values))]
            gradient = np.array([each.criterion - fit.criterion for each in nudged]) / _NUDGE
            free = np.where(gradient < 0, values < LARGEST, values > lowest)
            slopes = np.array([_unit(each) - _unit(fit) for each in nudged])[free] / _NUDGE
            step = np.zeros(len(values))
            step[free] = -np.linalg.solve(
                2 * slopes @ slopes.T + np.eye(free.sum()), gradient[free]
            )
            if -step @ gradient < 2 * _TOLERANCE:
                break
            trials = (
                self._at(start, (values + step / k).clip(lowest, LARGEST)) for k in (1, 3, 10)
            )
            last, fit = fit, next((t for t in trials if t.criterion < fit.criterion), fit)
            if last.criterion - fit.criterion < _TOLERANCE:
                break
        self._fits[fit.correlation] = fit
        return fit

    def renew(self, known: Correlation | None, stated: bool, grow: bool) -> SerialFit:
        """Refit the `known` form, or AR(1); drop it unless it pays; and let it `grow`."""
        if known is None:
            first = first_order(self.times)
            tried = [replace(first, partial=(value,)) for value in _STARTS]
            known = min(tried, key=lambda form: self._at(form, form.values).criterion)
        best = self.fit(known)
        if stated:
            return best
        price, lags = np.log(len(self.response)), max(self.times.longest // 4, 2)
        forms = [self.fit(Correlation()), best]
        if len(known.values) > 1 and known.partial:
            forms.insert(1, self.fit(replace(first_order(self.times), partial=known.partial[:1])))
        best = _simplest(forms, price)
        correlations, pairs = self.times.autocorrelation(best.innovations, lags)
        if grow and (self.latent or np.max(correlations**2 * pairs) > price / 2):
            found = choose_correlation(self, best.correlation if best.correlation.values else None)
            best = _simplest([best, self.fit(found or Correlation())], price)
        return best


def _simplest(fits: list[SerialFit], price: float) -> SerialFit:
    """Move on to a larger form only if its gain is worth the `price`, and no few rows carry it.

    Under normal errors a gain G has a variance of 4 G. A clear excess over that discounts it.
    """
    best = fits[0]
    for fit in fits[1:]:
        gain = best.criterion - fit.criterion
        variance = np.sum((_unit(best) ** 2 - _unit(fit) ** 2) ** 2)
        if gain > 0 and 4 * gain**2 > price * max(variance / _CHANCE, 4 * gain):
            best = fit
    return best


def _unit(fit: SerialFit) -> Array:
    return fit.innovations / np.sqrt(np.mean(fit.innovations**2))
