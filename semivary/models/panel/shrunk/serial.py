"""The serial correlation of a panel's errors, by REML on a small working model.

The shared layer estimates it and chooses its form. A panel's fit renews it in every round, so each
form is fitted only once, and a larger one must not owe its gain to a few rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from semivary._arrays import Array
from semivary.noise.serial import Correlation
from semivary.noise.serial_fit import (
    Filtered,
    SerialFit,
    SerialModel,
    choose_correlation,
    first_order,
)
from semivary.solve.mixed.gls import Precision

#: A lagged response and slow errors can stand in for each other, so both ends are tried.
_STARTS = (0.1, 0.6, 0.95)
#: An estimated variance may exceed its expectation this many times by chance.
_CHANCE = 2.0


@dataclass(frozen=True, eq=False)
class UnitSeries(SerialModel):
    """A `SerialModel` whose effects' `root` is relative to an innovation, and is not refitted."""

    _fits: dict[Correlation, SerialFit] = field(default_factory=dict)

    @property
    def _rescaled(self) -> Array:
        return np.zeros(2, bool)

    def _log_factor(self, rows: Filtered) -> float:
        return rows.logdet / max(self.times.n_pairs, 1) / 2

    def _solve(self, rows: Filtered, rescale: Sequence[float]) -> tuple[float, Array]:
        return super()._solve(rows, (0.0, self._log_factor(rows)))

    def solve(self, correlation: Correlation, rescale: Sequence[float] = ()) -> tuple[float, Array]:
        """Return the REML criterion, and the innovations that the predicted effects leave."""
        assert self.root is not None
        rows = self._filter(correlation)
        try:
            criterion, params = self._solve(rows, rescale)
        except np.linalg.LinAlgError:
            return 1e12, np.ones(len(self.response))
        root, left = self.root * np.exp(self._log_factor(rows)), rows.both @ np.append(-params, 1)
        precision = Precision(np.ones(len(left)), self.clusters, rows.random, root)
        return criterion, precision(left[:, None])[:, 0]

    def fit(self, start: Correlation, rescale: Sequence[float] = (0.0, 0.0)) -> SerialFit:
        if start not in self._fits:
            fit = super().fit(start)
            self._fits[start] = self._fits[fit.correlation] = fit
        return self._fits[start]

    def renew(self, known: Correlation | None, stated: bool, grow: bool) -> SerialFit:
        """Refit the `known` form, or AR(1); drop it unless it pays; and let it `grow`."""
        if known is None:
            first = first_order(self.times)
            tried = [replace(first, partial=(value,)) for value in _STARTS]
            known = min(tried, key=lambda form: self.solve(form)[0])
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
            best = _simplest([best, choose_correlation(self, best.correlation)], price)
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
