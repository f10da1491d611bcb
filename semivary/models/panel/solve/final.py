"""The final fit of a grouping: a common trend, a random unit effect, and smoothing by REML."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array
from semivary.models.panel.solve.data import Bases, Panel, Splines
from semivary.models.panel.solve.solver import RSS_FLOOR, Penalty, State, minimise, start
from semivary.models.panel.solve.system import PanelLayout

#: Basis functions for the index and for each g.
SIZES = (12, 20)
MAXITER = 200
#: The updates end when none moves a curve's degrees of freedom by more than this.
_EDF_TOLERANCE = 0.02
#: Steps end when they would lower the sum of squares by less than this many residual variances.
TOLERANCE = 0.02
#: The first smoothing parameter: light, since a curve that starts straight may stay so.
_FIRST_SMOOTHING = 0.01
#: The noise's first variance, as a share of the response's within units. It errs low, so that
#: large unit effects are not taken for differences in the curves.
_FIRST_NOISE = 0.01
#: From no smoothing to a straight line; the upper bound is per row.
_LEAST_SMOOTHING, _MOST_SMOOTHING = 1e-8, 1e4
#: An update that turns back halves its pace, lest it cycle; otherwise the pace grows by this.
_RECOVERY = 1.2
#: The ridge in residual variances: a prior that a term is within some ten standard deviations
#: of the response. Without it a level can run off to infinity while its a flattens.
_RIDGE = 0.01
#: The unit effects' variance is kept above this share of the noise's, from where it can return.
_LEAST_EFFECT = 1e-8


@dataclass(frozen=True, eq=False)
class PanelFit:
    """A fitted grouping, on the standardised scale. `local` is as in `Splines`."""

    bases: Bases
    labels: Array
    local: Array
    anchors: Array
    penalty: Penalty
    scale: float
    effect_variance: float
    converged: bool

    @classmethod
    def of(cls, state: State, scale: float, effect_variance: float, converged: bool) -> PanelFit:
        parts = state.splines.bases, state.labels, state.local, state.anchors, state.penalty
        return cls(*parts, scale, effect_variance, converged)

    @property
    def ratio(self) -> float:
        """The noise's variance over the unit effects'."""
        return variance_ratio(self.scale, self.effect_variance)

    def state(self, panel: Panel) -> State:
        """Take the fit up again on the panel that it was made from."""
        splines = Splines(panel, self.bases)
        layout, nuisance = PanelLayout(splines, self.labels), splines.unit_effects(self.ratio)
        raw = splines.grams(self.local)
        return State(layout, self.anchors, self.penalty, nuisance, self.local, raw)


def variance_ratio(scale: float, effect_variance: float) -> float:
    return scale / max(effect_variance, _LEAST_EFFECT * scale)


class Posterior:
    """What follows from a state's curvature, with unit effects of the given variance `ratio`.

    Attributes
    ----------
    inverses : ndarray
        Each unit's coefficients' covariance, over the noise's variance.
    totals : ndarray
        Each unit's sums of the columns [J, r].
    edf, effects_edf : float
        The effective degrees of freedom of the curves and constants, and of the unit effects.
    rss : float
        The sum of squared residuals, after the predicted unit `effects`.
    """

    def __init__(self, state: State, ratio: float) -> None:
        self.state, sizes = state, state.splines.panel.sizes
        self.system = state.equations(state.penalty.shares(state.layout))[0]
        self.inverses = self.system.unit_inverses()
        self.totals = state.raw[:, state.splines.trend].sum(axis=1)
        self.shrinkage = 1 / (sizes + ratio)
        self.effects = self.shrinkage * self.totals[:, -1]
        self.edf = float(np.sum(self.inverses * state.grams[:, :-1, :-1]))
        pull = self.shrinkage[:, None] * self.totals[:, :-1]
        leaked = np.einsum("na,nab,nb->", pull, self.inverses, pull)
        self.effects_edf = float(sizes @ self.shrinkage - ratio * leaked)
        self.rss = max(state.rss - ratio * self.effects @ self.effects, RSS_FLOOR * sizes.sum())

    @property
    def residual_dof(self) -> float:
        return max(len(self.state.splines.panel) - self.edf - self.effects_edf, 1.0)

    def wiggles(self) -> tuple[Array, Array]:
        """Each curve's degrees of freedom beyond a line, and its roughness; the trend is last."""
        state, splines = self.state, self.state.splines
        places = [
            (unit, splines.slots[s], splines.penalties[s])
            for unit, s in zip(state.layout.unit_of, state.layout.slot_of, strict=True)
        ]
        places.append((0, splines.trend, splines.penalties[0]))
        weights = state.penalty.smoothing * state.penalty.strength
        edf, roughness = np.empty((2, len(places)))
        for k, (unit, slot, rough) in enumerate(places):
            edf[k] = len(rough) - 2 - weights[k] * np.sum(self.inverses[unit, slot, slot] * rough)
            roughness[k] = state.local[unit, slot] @ rough @ state.local[unit, slot]
        return edf.clip(0), roughness.clip(0)


def fit_smooth(splines: Splines, labels: Array, guess: Array, maxiter: int) -> PanelFit:
    """Alternate steps in the curves with Fellner and Schall's updates of every variance.

    Their fixed point is the REML estimate of the model linearised at the fit.
    """
    panel, nobs = splines.panel, len(splines.panel)
    ratio = _FIRST_NOISE / max(float(np.var(panel.means(panel.y))), _FIRST_NOISE)
    state = start(splines, labels, guess, splines.unit_effects(ratio), _FIRST_SMOOTHING)
    before = np.full(len(state.penalty.smoothing) + 1, np.inf)
    pace, move = np.ones(len(before) - 1), np.zeros(len(before) - 1)
    for _ in range(maxiter):
        state = minimise(state, TOLERANCE, 1)
        posterior = Posterior(state, ratio)
        scale = posterior.rss / posterior.residual_dof
        effect_variance = posterior.effects @ posterior.effects / max(posterior.effects_edf, 1e-12)
        edf, roughness = posterior.wiggles()
        now = np.append(edf, posterior.effects_edf)
        if state.converged and np.abs(now - before).max() < _EDF_TOLERANCE:
            return PanelFit.of(state, scale, scale / ratio, True)
        before, ratio = now, variance_ratio(scale, effect_variance)
        smoothing, strength = state.penalty.smoothing, state.penalty.strength
        wanted = scale * edf.clip(1e-6) / (strength * roughness + np.finfo(float).eps * scale)
        last, move = move, np.log(wanted.clip(_LEAST_SMOOTHING, _MOST_SMOOTHING * nobs) / smoothing)
        pace = np.where(move * last < 0, pace / 2, np.minimum(pace * _RECOVERY, 1))
        penalty = Penalty(smoothing * np.exp(pace * move), strength, _RIDGE * scale)
        state = replace(state, penalty=penalty, nuisance=splines.unit_effects(ratio))
    return PanelFit.of(state, scale, scale / ratio, False)
