"""What a panel's rows hold besides the curves, and how it is taken out of them.

    y - curves = unit's own level, trend and slopes + period's shock + serially correlated error

The errors' variance scales their innovations, not their levels: real series are nearly random
walks, whose levels say nothing of how noisy they are now. Shocks have the errors' correlation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from semivary._arrays import Array, invert
from semivary.models.panel.solve.data import Panel
from semivary.noise.model import Noise
from semivary.noise.serial import Correlation
from semivary.noise.times import Times
from semivary.noise.variance import MEAN, Reader

#: The parts of a unit's own: its level, its trend's slope and bends, and a slope for each term.
LEVEL, DRIFT, BENDS, SLOPES = range(4)
#: A unit's trend bends by these multiples of half a cycle.
_HALF_CYCLES = np.arange(2, 6)
#: The keys of the index and of time among the sources of a variance.
INDEX, TIME = -2, -3
#: Added to every variance before weighting, as a share of their mean, so that no row dominates.
FLOOR = 0.02
#: Under heavy tails, no innovation counts for more than this many standard deviations.
GROSS = 4.0
#: A fixed level is fitted as a random one with this many times the response's variance.
_FIXED = 1e5


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelNoise(Noise):
    """The noise of a fit, on the standardised scale. A variance of zero was not adopted.

    Attributes
    ----------
    own : ndarray
        The variance among units of each part of their own. Fixed levels are not shrunk by it.
    shock : float
        The variance of the shocks that are common to a period.
    excess : ndarray or float
        What each row's variance is multiplied by, so that no outlier sets the smoothing.
    resistant : bool
        Whether `excess` weights the rows. It does not in the last steps of the curves.
    """

    own: Array
    shock: float = 0.0
    excess: Array | float = 1.0
    resistant: bool = True

    @property
    def own_trends(self) -> bool:
        return bool(self.own[DRIFT:SLOPES].any())

    def priors(self, panel: Panel) -> Array:
        """`own`, as the fit shrinks by it."""
        if not panel.absorbed:
            return self.own
        counts = panel.y.min() >= 0  # which are not standardised; their levels are logs
        return np.append(_FIXED * (1 if counts else max(panel.y.var(), 1)), self.own[DRIFT:])

    @property
    def row_variances(self) -> Array | float:
        """The innovations' relative variances, as the fit weighs them."""
        excess = self.excess if self.resistant else 1.0
        return (
            excess
            if self.relative_variance is None or not self.weighted
            else excess * self.relative_variance
        )

    @property
    def unweighted_variances(self) -> Array | None:
        """The innovations' variances over their mean, if they differ and do not weight the rows."""
        variances = 1.0 if self.resistant else self.excess
        if self.relative_variance is not None and not self.weighted:
            variances = variances * (self.relative_variance - FLOOR)
        return variances / variances.mean() if isinstance(variances, np.ndarray) else None

    @property
    def unfloored(self) -> Array | float:
        """What gives whitened errors one variance again, although the floor holds some down.

        A scale that ignored this would be too small for noisy rows, which curves would chase.
        """
        if self.relative_variance is None or not self.weighted:
            return 1.0
        return np.sqrt(self.relative_variance / (self.relative_variance - FLOOR).clip(1e-12))

    @property
    def adopted(self) -> bool:
        return bool(self.changes_fit or self.shock or self.own[DRIFT:].any())

    @property
    def n_parameters(self) -> float:
        """Those beyond the scale and the variance of the units' levels."""
        more = (
            np.count_nonzero(self.own[DRIFT:]) + np.count_nonzero(self.excess > 1) * self.resistant
        )
        return super().n_parameters + more + bool(self.shock)

    def whitener(self, panel: Panel, weights: Array) -> tuple[Any, float]:
        """W, which leaves errors independent and alike; and the log-determinant of (W'W)^-1."""
        relative_variance = np.ones(len(panel)) * self.row_variances
        logdet = float(np.log(relative_variance / weights).sum())
        if self.correlation is None:
            return sparse.diags_array(np.sqrt(weights / relative_variance), format="csr"), logdet
        filter = self.correlation.filter(panel.times).after(weights)
        return sparse.diags_array(
            relative_variance**-0.5, format="csr"
        ) @ filter.matrix, logdet + filter.logdet


def reader(rows: Panel, eta: Array) -> Reader:
    """Return what reads a source of the variance by its key. An unknown time reads as NaN."""
    time = np.full(len(rows), np.nan) if rows.time is None else rows.time
    named, columns = {MEAN: eta, INDEX: rows.index, TIME: time}, (rows.arguments, rows.constants)
    return lambda key: named[key] if key < 0 else np.column_stack(columns)[:, key]


class OwnColumns:
    """The columns of the units' own parts. `part` says to which each belongs."""

    def __init__(self, panel: Panel) -> None:
        self._centres = panel.means(panel.arguments)
        self._widths = np.std(panel.arguments - self._centres[panel.unit], axis=0).clip(1e-12)
        slopes = SLOPES + np.arange(len(panel.smooth))
        self.part = np.r_[LEVEL, DRIFT, np.full(len(_HALF_CYCLES), BENDS), slopes]
        self.fitted = self(panel, panel.unit)

    def __call__(self, rows: Panel, units: Array | None) -> Array:
        """Evaluate at rows of the given fitted units. A new unit's slopes turn at the centre."""
        return self.about(rows, self._centres.mean(0) if units is None else self._centres[units])

    def about(self, rows: Panel, centres: Array) -> Array:
        bends = np.cos(np.pi * np.outer(rows.index.clip(0, 1), _HALF_CYCLES)) * 4 / _HALF_CYCLES**2
        slopes = (rows.arguments - centres) / self._widths
        return np.column_stack([np.ones(len(rows)), 2 * rows.index - 1, bends, slopes])


def period_correlation(panel: Panel, noise: PanelNoise) -> Correlation | None:
    """The shocks' correlation: the errors', if the periods keep the units' step."""
    if noise.correlation is None or not panel.times.regular:
        return None
    periods = Times.of(panel.periods[0], None)
    alike = periods.regular and np.isclose(periods.step, panel.times.step, rtol=0.05)
    return noise.correlation if alike else None


def period_variances(panel: Panel, noise: PanelNoise) -> Array:
    """Each period's relative variance, which its shock shares."""
    times, period = panel.periods
    if noise.relative_variance is None:
        return np.ones(len(times))
    return np.exp(np.bincount(period, np.log(noise.relative_variance)) / np.bincount(period))


class Whitening:
    """The part of `PanelErrors` that is free of the variances of the effects and shocks."""

    def __init__(self, panel: Panel, own: OwnColumns, noise: PanelNoise, weights: Array) -> None:
        self.panel, self.noise, self.weights = panel, noise, weights
        self.matrix, self.logdet = noise.whitener(panel, weights)
        self.used = noise.own[own.part] > 0
        self.part, columns = own.part[self.used], self.matrix @ own.fitted[:, self.used]
        count = len(self.part)
        places = panel.unit[:, None] * count + np.arange(count)
        cells = columns.ravel(), places.ravel(), np.arange(len(panel) + 1) * count
        self.own = sparse.csr_array(cells, shape=(len(panel), panel.n_units * count))
        self._own_rows = self.own.T.tocsr()
        self.own_columns, self.own_grams = columns, self.totals(columns)
        self.shocks: Any = sparse.csr_array((len(panel), 0))
        self.shock_prior, self.shock_logdet = np.zeros((0, 0)), 0.0
        if noise.shock:
            self._add_shocks()
        self.shock_gram = (self.shocks.T @ self.shocks).toarray()
        self.shock_totals = self.totals(self.shocks)

    def _add_shocks(self) -> None:
        times, period = self.panel.periods
        relative_variance = (
            period_variances(self.panel, self.noise) if self.noise.weighted else 0 * times + 1.0
        )
        self.shocks = self.matrix @ sparse.eye_array(len(times), format="csr")[period]
        root, self.shock_logdet = (
            sparse.diags_array(relative_variance**-0.5),
            float(np.log(relative_variance).sum()),
        )
        if correlation := period_correlation(self.panel, self.noise):
            filter = correlation.filter(Times.of(times, None))
            root, self.shock_logdet = root @ filter.matrix, self.shock_logdet + filter.logdet
        self.shock_prior = (root.T @ root).toarray()

    def totals(self, white: Any) -> Array:
        """Each unit's own columns times whitened ones: shape (units, own, columns)."""
        totals = self._own_rows @ white
        totals = totals.toarray() if sparse.issparse(totals) else totals
        return totals.reshape(self.panel.n_units, len(self.part), white.shape[1])


@dataclass(frozen=True, eq=False)
class PredictedEffects:
    """Predicted unit effects and shocks; the whitened errors left; and the penalised squares."""

    own: Array
    shocks: Array
    innovations: Array
    objective: float


class PanelErrors:
    """The rows' covariance at given variances, over the `scale`.

    `conditional` is the covariance of each unit's effects given the curves and shocks, and
    `shock_information` the shocks' precision given the curves.
    """

    def __init__(self, whitening: Whitening, noise: PanelNoise, scale: float) -> None:
        self.whitening, self.ratios = (
            whitening,
            scale / noise.priors(whitening.panel)[whitening.part],
        )
        self.conditional = np.linalg.inv(whitening.own_grams + np.diag(self.ratios))
        self.shock_ratio = scale / noise.shock if noise.shock else 1.0
        self.shock_pull = self.conditional @ whitening.shock_totals
        absorbed = np.tensordot(whitening.shock_totals, self.shock_pull, ((0, 1), (0, 1)))
        self.shock_prior = self.shock_ratio * whitening.shock_prior
        self.shock_information = whitening.shock_gram - absorbed + self.shock_prior

    @cached_property
    def _shock_inverse(self) -> tuple[Array, float]:
        return invert(self.shock_information)

    @property
    def logdet(self) -> float:
        whitening = self.whitening
        own = -np.linalg.slogdet(self.conditional * self.ratios)[1].sum()
        shocks = self._shock_inverse[1] - len(self.shock_prior) * np.log(self.shock_ratio)
        return float(whitening.logdet + own + shocks + whitening.shock_logdet)

    def absorb(self, white: Array) -> tuple[Array, Array]:
        """What the units' effects would be for each whitened column, and what they leave."""
        pull = self.conditional @ self.whitening.totals(white)
        return pull, white - self.whitening.own @ pull.reshape(-1, white.shape[1])

    def effects(self, residuals: Array) -> PredictedEffects:
        """Split residuals from the curves into their parts."""
        whitening = self.whitening
        white = (whitening.matrix @ residuals)[:, None]
        shocks = np.zeros(0)
        if len(self.shock_prior):
            shocks = self._shock_inverse[0] @ (whitening.shocks.T @ self.absorb(white)[1][:, 0])
            white = white - (whitening.shocks @ shocks)[:, None]
        own, left = (part[..., 0] for part in self.absorb(white))
        cost = np.sum(own**2 * self.ratios) + shocks @ self.shock_prior @ shocks
        return PredictedEffects(own, shocks, left, float(left @ left + cost))
