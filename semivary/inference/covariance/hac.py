"""``cov_type="HAC"``: robust to serial correlation (Newey and West 1987)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from semivary._arrays import (
    Array,
    rooted,
)
from semivary.inference.covariance.base import Omega, Sandwich, satterthwaite
from semivary.inference.covariance.prewhiten import prewhiten
from semivary.inference.covariance.timeline import Timeline
from semivary.inference.working import WorkingModel

#: A correlated series with this many runs of maxlags + 1 periods needs no overlapping ones.
_MANY_RUNS = 5000
#: Every estimate must then rest on so many runs. Within a single one, its scores would cancel.
_FEWEST_RUNS = 10


@dataclass(frozen=True, eq=False)
class NeweyWest(Omega):
    """Omega = A^-1 [v_s v_t (1 - |s - t| / (maxlags + 1))_+] A^-T: Newey and West's estimator.

    A is the AR(1) filter with coefficient `rho`, and v = A e are the `innovations`. Without
    prewhitening, rho is zero and v = e.
    """

    innovations: Array
    timeline: Timeline
    maxlags: int
    rho: float = 0.0
    extra_inverse_dof: float = 0.0

    def _recoloured(self, loadings: Array) -> Array:
        return self.timeline.recur(loadings, self.rho, backward=True) if self.rho else loadings

    def apply(self, loadings: Array) -> Array:
        line = self.timeline
        scores = line.lay(self.innovations[:, None] * self._recoloured(loadings))
        bartlett = np.bartlett(2 * self.maxlags + 3)[1:-1]
        smoothed = ndimage.convolve1d(scores, bartlett, axis=0, mode="constant")[line.slot]
        applied = self.innovations[:, None] * smoothed
        return line.recur(applied, self.rho, backward=False) if self.rho else applied

    def dof(self, loadings: Array) -> Array:
        return self.dof_of(satterthwaite(self.timeline.lay(self._recoloured(loadings) ** 2)))

    def dof_of(self, periods: Array, overlap: bool = True) -> Array:
        """The degrees of freedom of estimates that rest on so many periods, in effect."""
        weights = np.bartlett(2 * self.maxlags + 3)
        noise = np.sum(weights**2 if overlap else weights) / periods
        if self.rho:  # the long-run variance, 1 / (1 - rho)^2, is uncertain too
            noise += 2 * (1 + self.rho) / (1 - self.rho) / len(self.innovations)
        return 1 / (noise + self.extra_inverse_dof)

    def meat(self, model: WorkingModel) -> Array:
        """Bartlett's weights count the runs of maxlags + 1 periods that hold both rows."""
        if self.rho:
            return super().meat(model)
        scores, span = rooted(model.linear.weights, self.innovations), self.maxlags + 1
        if self._has_many_runs(model):
            return model.matrix.moving_gram(self.timeline.adder(scores, span), 1)
        return model.matrix.moving_gram(self.timeline.adder(scores), span) / span

    def score_dof(self, model: WorkingModel, loadings: Array) -> Array:
        if not model.is_long or self.rho or self.timeline.tied:
            return super().score_dof(model, loadings)
        return self.dof_of(model.carrying_rows(loadings), not self._has_many_runs(model))

    def _has_many_runs(self, model: WorkingModel) -> bool:
        """Whether runs that do not overlap will do. On average they give Bartlett's weights too."""
        line, span = self.timeline, self.maxlags + 1
        many = line.length >= _MANY_RUNS * span and model.problem.is_serial
        return many and not line.tied and model.largest_leverage * span * _FEWEST_RUNS < 1


@dataclass(frozen=True, eq=False, kw_only=True)
class HAC(Sandwich):
    """Newey and West's errors, after any prewhitening.

    Attributes
    ----------
    periods : ndarray
        Each row's rank in time. Rows that share one are added up.
    groups : ndarray or None
        The series within which lags are taken.
    extra_inverse_dof : float
        What an estimated serial correlation adds to 1 / (degrees of freedom).
    """

    kinds, allows_correlation, is_serial = ("HAC",), True, True

    periods: Array
    groups: Array | None = None
    maxlags: int = 0
    prewhiten: bool = False
    extra_inverse_dof: float = 0.0

    @property
    def _timeline(self) -> Timeline:
        return Timeline(self.periods, self.groups, self.maxlags)

    def holds_whole_series(self, model: WorkingModel) -> bool:
        return not self.prewhiten

    def of_residuals(self, residuals: Array, edf: float | None) -> Omega:
        """Statsmodels makes no correction."""
        return NeweyWest(residuals, self._timeline, self.maxlags, 0.0, self.extra_inverse_dof)

    def omega(self, model: WorkingModel) -> Omega:
        if not self.prewhiten or model.problem.is_serial or self._timeline.tied:
            return super().omega(model)
        fit, line = model.fit, self._timeline
        response = model.matrix.dot(fit.params * fit.layout.is_shape) + model.linear.response
        innovations, rho = prewhiten(line, model.matrix, model.root, response)
        return NeweyWest(innovations, line, self.maxlags, rho)
