"""Renewing a panel's noise from the residuals of its curves, with the shared noise layer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from scipy import special
from scipy.sparse.linalg import spsolve

from semivary._arrays import Array
from semivary.families import Family
from semivary.models.panel.shrunk.noise import (
    FLOOR,
    GROSS,
    INDEX,
    LEVEL,
    TIME,
    OwnColumns,
    PanelNoise,
    reader,
)
from semivary.models.panel.shrunk.serial import UnitSeries
from semivary.models.panel.solve.data import Panel
from semivary.models.panel.solve.slots import A_SLOTS, G_SLOTS
from semivary.models.panel.solve.solver import RSS_FLOOR
from semivary.noise.alternation import settled
from semivary.noise.dispersion import exceeds_one
from semivary.noise.serial import Correlation
from semivary.noise.tails import find_tails
from semivary.noise.variance import MEAN, Source, Variance, VarianceModel, leave_one_out_eta
from semivary.settings.noise import FEWEST_ROWS, VARIANCE_DOF

#: Shocks need two rows a period on average, and cost the cube of the periods.
_MOST_PERIODS = 1500
#: Shocks are kept at this significance.
_SHOCKS_DIFFER = 0.01
#: A row that the fit all but passes through says nothing of its variance.
_MOST_LEVERAGE = 0.9
#: Rounds end at this multiple of the shared tolerances, since each costs a nonlinear fit.
_SLACK = 2.0
#: Nor may the log of any outlier's excess variance still move by this.
_EXCESS_TOLERANCE = 0.7
#: The variances tried for a part of the units' own, as multiples of its sampling variance.
_MULTIPLES = np.logspace(-3, 9, 61)


@dataclass(frozen=True, eq=False)
class PanelResiduals:
    """A fit, as the noise is learnt from it.

    Attributes
    ----------
    left : ndarray
        The working response less the curves and `shocks`; the units' own effects are still in it.
    innovations, leverage : ndarray
        The whitened errors, and the share of each one's variance that the fit took up.
    values : list of ndarray
        Each slot's curve at every row.
    """

    panel: Panel
    own: OwnColumns
    family: Family
    eta: Array
    left: Array
    shocks: Array
    weights: Array
    innovations: Array
    leverage: Array
    values: list[Array]
    dof: float
    trend_edf: float

    @property
    def dispersion(self) -> float:
        """Pearson's."""
        return float(np.sum(self._pearson**2) / self.dof)

    @property
    def _pearson(self) -> Array:
        working = self.family.working(self.panel.y, self.eta, self.panel.weight)
        return np.sqrt(working.weights) * working.residual

    @property
    def overdispersed(self) -> bool:
        """Whether counts vary more than a family with no dispersion to fit allows."""
        free = self.family.estimate_alpha or not self.family.can_overdisperse(self.panel.y)
        rows = self.family, self.eta, self.panel.weight, self.dof
        return not free and exceeds_one(self._pearson, *rows)

    def corrected(self, innovations: Array) -> Array:
        """Their squares, with what the fit took up put back."""
        return innovations**2 / (1 - self.leverage.clip(max=_MOST_LEVERAGE))

    def pseudo_residuals(self, noise: PanelNoise) -> Array:
        """What must be added to the response to draw in the tails of its innovations."""
        if noise.tails is None:
            return np.zeros(len(self.panel))
        size = np.sqrt(np.mean((self.innovations * noise.unfloored) ** 2)) / noise.unfloored
        change = size * noise.tails.pseudo_residuals(self.innovations / size) - self.innovations
        return spsolve(noise.whitener(self.panel, self.weights)[0].tocsc(), change, "NATURAL")

    def directions(self) -> Array:
        """Orthonormal columns for the main ways in which the curves can give way to the noise."""
        panel, a = self.panel, np.column_stack(self.values[A_SLOTS])
        products = a * np.column_stack(self.values[G_SLOTS])
        trend = legendre.legvander(2 * panel.index - 1, int(np.clip(self.trend_edf, 1, 6)))
        columns = np.column_stack([trend, panel.constants, products, a * panel.arguments])
        columns /= np.linalg.norm(columns, axis=0).clip(1e-300)
        values, vectors = np.linalg.eigh(columns.T @ columns)
        return columns @ (vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8]))


def _can_shock(panel: Panel) -> bool:
    count = 0 if panel.time is None else len(panel.periods[0])
    return 2 < count <= min(len(panel) / 2, _MOST_PERIODS)


def first_noise(panel: Panel, family: Family, eta: Array, mode: str, scale: float) -> PanelNoise:
    """Unit levels; and shocks where the index is time, lest the trend chase them."""
    own = np.zeros(OwnColumns(panel).part.max() + 1)
    own[LEVEL] = max(float(np.var(panel.means(eta - panel.shift))), scale)
    auto = mode == "auto"
    shock = 0.1 * scale * (auto and _can_shock(panel) and panel.along_time)
    loose = auto and not family.has_scale and not family.estimate_alpha
    return PanelNoise(mode, own=own, shock=shock, overdispersed=loose, weighted=False)


def has_settled(new: PanelNoise, old: PanelNoise) -> bool:
    parts = [(*(noise.own > 0), noise.shock > 0) for noise in (new, old)]
    moved = np.max(np.abs(np.log(new.excess / old.excess)))
    return parts[0] == parts[1] and moved < _EXCESS_TOLERANCE and settled(new, old, _SLACK)


def _correlation(
    residuals: PanelResiduals, old: PanelNoise, left: Array, grow: bool
) -> tuple[Correlation | None, Array]:
    """The serial correlation, and the innovations under it, at the old spread."""
    panel, own, stated = residuals.panel, residuals.own, old.mode == "ar1"
    if panel.time is None or not (stated or panel.times.n_pairs >= FEWEST_ROWS):
        return None, residuals.innovations
    root, used = np.sqrt(residuals.weights)[:, None], old.own[own.part] > 0
    scale, random = np.mean(residuals.innovations**2), root * own.fitted[:, used]
    if old.correlation:
        scale *= np.exp(old.correlation.filter(panel.times).logdet / panel.times.n_pairs)
    least = 0.01 / np.mean(random**2, axis=0)  # effects that were found nil must be able to return
    columns = root * residuals.directions()
    model = UnitSeries(
        panel.times,
        root[:, 0] * left,
        columns,
        np.zeros(columns.shape[1]),
        panel.unit,
        random,
        np.diag(np.sqrt(old.priors(panel)[own.part[used]] / scale + least)),
        residuals.family.is_discrete,
        np.sqrt(np.ones(len(panel)) * old.row_variances),
    )
    fit = model.renew(old.correlation, stated, grow)
    return fit.correlation if fit.correlation.values else None, fit.innovations


def sources(panel: Panel) -> list[Source]:
    """What the variance may change with. Each is named by its key."""
    keys = [INDEX, *[TIME] * (panel.time is not None and not panel.along_time), MEAN]
    columns = np.column_stack([panel.arguments, panel.constants]).T
    plain = [Source(str(j), (j,), len(np.unique(x)) > 2) for j, x in enumerate(columns)]
    return [Source(str(key), (key,)) for key in keys] + plain


def _variance(
    residuals: PanelResiduals, innovations: Array
) -> tuple[Variance | None, Array | None]:
    panel, read = residuals.panel, reader(residuals.panel, residuals.eta)
    dof = np.inf if residuals.family.is_discrete else VARIANCE_DOF
    squares = residuals.corrected(innovations)
    leverage = residuals.leverage.clip(max=_MOST_LEVERAGE)
    left = residuals.family.working(panel.y, residuals.eta, panel.weight).residual
    leave_one_out = reader(panel, leave_one_out_eta(residuals.eta, left, leverage))
    model = VarianceModel(squares, leave_one_out, dof, 1.0, panel.unit, panel.n_units, leverage)
    if (variance := model.fit(sources(panel))) is None:
        return None, None
    relative_variance = np.array(variance(read, panel.unit))
    return variance, relative_variance / relative_variance.mean() + FLOOR


def _excess(squares: Array) -> Array:
    """The factors that hold every square to `GROSS` deviations of the squares so held."""
    held = squares
    for _ in range(20):
        held = squares.clip(max=GROSS**2 * held.mean())
    return (squares / held.max()).clip(1)


def _own_variances(
    residuals: PanelResiduals, noise: PanelNoise, left: Array, scale: float
) -> Array:
    """Give each part of the units' own its likeliest variance, if that gains log(rows)."""
    panel, part, variances = (
        residuals.panel,
        residuals.own.part,
        noise.priors(residuals.panel).copy(),
    )
    white = noise.whitener(panel, residuals.weights)[0] @ np.c_[residuals.own.fitted, left]
    grams = (
        np.stack([np.add.reduceat(z[:, None] * white, panel.starts) for z in white.T], 1) / scale
    )
    for k in range(panel.absorbed, len(variances) if noise.mode == "auto" else 1):
        tried = np.append(np.flatnonzero(part == k), len(part))
        others = np.flatnonzero((part != k) & (variances[part] > 0))
        cross = grams[:, others][:, :, tried]
        inner = grams[:, others][:, :, others] + np.diag(1 / variances[part[others]])
        rest = grams[:, tried][:, :, tried] - cross.mT @ np.linalg.solve(inner, cross)
        information, turn = np.linalg.eigh(rest[:, :-1, :-1])
        scores, information = (turn.mT @ rest[:, :-1, -1:]).ravel(), information.ravel().clip(0)
        grid = _MULTIPLES[:, None] / max(information.mean(), 1e-300)
        gains = np.sum(
            grid * scores**2 / (1 + grid * information) - np.log1p(grid * information), 1
        )
        kept = k == LEVEL or gains.max() > np.log(len(panel))
        variances[k] = grid[gains.argmax(), 0] * kept
    variances[LEVEL] = noise.own[LEVEL] if panel.absorbed else variances[LEVEL]
    return variances


def _shock(residuals: PanelResiduals, noise: PanelNoise, innovations: Array, scale: float) -> float:
    """The shocks' variance, if the periods' mean innovations differ by more than chance."""
    panel = residuals.panel
    if noise.mode != "auto" or not _can_shock(panel):
        return 0.0
    period, whitener = panel.periods[1], noise.whitener(panel, residuals.weights)[0]
    white, loading = innovations + whitener @ residuals.shocks, whitener.diagonal()
    information = np.bincount(period, loading**2)
    between = np.sum(np.bincount(period, loading * white) ** 2 / information)
    count, rest = len(information), residuals.dof - len(information)
    free = max(count - (residuals.trend_edf if panel.along_time else 1), 1)
    within = (white @ white - between) / max(rest, 1)
    ratio = between / free / max(within if noise.relative_variance is None else scale, RSS_FLOOR)
    if rest < 1 or special.fdtrc(free, rest, ratio) > _SHOCKS_DIFFER:
        return 0.0
    return float((ratio - 1) * scale / np.mean(np.bincount(period, residuals.weights)))


def next_noise(residuals: PanelResiduals, old: PanelNoise, round: int) -> tuple[PanelNoise, float]:
    """The noise that the residuals give evidence for, and the scale that goes with it.

    The residuals of `round` 0 are rough, so the serial form grows beyond AR(1) only in round 1.
    """
    panel, family = residuals.panel, residuals.family
    squares = residuals.innovations @ residuals.innovations
    scant = old.mode == "auto" and residuals.dof < FEWEST_ROWS
    if scant or squares < 100 * RSS_FLOOR * len(panel):
        return replace(old, shock=0.0), max(squares / residuals.dof, RSS_FLOOR)
    change = residuals.pseudo_residuals(old)
    correlation, innovations = _correlation(residuals, old, residuals.left + change, round == 1)
    noise = replace(old, correlation=correlation)
    if old.mode == "auto":
        loose = residuals.overdispersed
        innovations = innovations - noise.whitener(panel, residuals.weights)[0] @ change
        innovations = innovations * np.sqrt(old.row_variances)
        may_change = family.has_scale or loose or family.estimate_alpha
        variance, relative_variance = (
            _variance(residuals, innovations) if may_change else (None, None)
        )
        innovations = innovations / (1 if relative_variance is None else np.sqrt(relative_variance))
        noise = replace(
            noise, variance=variance, relative_variance=relative_variance, overdispersed=loose
        )
        standard = innovations * noise.unfloored
        tails = None if family.is_discrete else find_tails(standard / np.sqrt(np.mean(standard**2)))
        excess = _excess(residuals.corrected(standard)) if tails else 1.0
        if not (round or family.is_discrete):  # the first curves can pass through an outlier
            excess = _excess(residuals.corrected(np.sqrt(residuals.corrected(standard))))
            excess = excess if excess.max() > 1 else 1.0
        noise, innovations = (
            replace(noise, tails=tails, excess=excess),
            innovations / np.sqrt(excess),
        )
    scale = float(np.sum((innovations * noise.unfloored) ** 2) / residuals.dof)
    own = _own_variances(residuals, noise, residuals.left, scale)
    return replace(noise, own=own, shock=_shock(residuals, noise, innovations, scale)), scale
