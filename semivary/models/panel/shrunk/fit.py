"""The default fit of a grouping: shrunken curves, under noise that is learnt along with them.

Each pass takes one Gauss-Newton step in the curves, and one of Fellner and Schall's in every
variance. For counts it also renews the working response, which is penalised quasi-likelihood.

The curves are fitted without weights from the learnt variance, which would change what they
estimate. Those weights serve to learn the noise and to predict it, given the curves.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array
from semivary.families import Family
from semivary.models.panel.shrunk.joint import JointPosterior, WorkingProblem
from semivary.models.panel.shrunk.learning import (
    PanelResiduals,
    first_noise,
    has_settled,
    next_noise,
)
from semivary.models.panel.shrunk.noise import (
    LEVEL,
    OwnColumns,
    PanelErrors,
    PanelNoise,
    PredictedEffects,
    Whitening,
)
from semivary.models.panel.shrunk.priors import find_priors, first_variances, next_variances
from semivary.models.panel.solve.data import Bases, Splines
from semivary.models.panel.solve.solver import RSS_FLOOR, choose_anchors, first_curves, rescale
from semivary.models.panel.solve.system import PanelLayout
from semivary.noise.alternation import Alternation

#: A fit has converged when no part's degrees of freedom move by more than this, times the root of
#: their number, and a step gains less than this many variances; and what serves between rounds.
_TOLERANCE, _ROUGH = 0.05, 0.3
#: The noise is renewed at most this often, with at most so many passes in between.
_MOST_ROUNDS, _PASSES = 4, 6
#: Under weights, the variances of the effects and shocks are updated this often.
_EFFECT_PASSES = 3
#: The noise's first variance, as a share of the response's within units.
_FIRST_NOISE = 0.05
#: An update that turns back halves its pace; otherwise the pace grows by this, up to a limit.
_RECOVERY, _FASTEST = 1.3, 2.0
#: No pass moves a log variance, or a count's log mean, by more than this.
_LONGEST = 3.0
#: Variances of effects are kept within this factor of the noise's, from where they can return.
_RANGE = 1e9


@dataclass(frozen=True, eq=False)
class ShrunkFit:
    """A fitted grouping, on the standardised scale. `local` is as in `Splines`.

    `variances` are those of `priors`. `eta` is the linear predictor at which counts are linearised.
    """

    bases: Bases
    labels: Array
    local: Array
    anchors: Array
    variances: Array
    scale: float
    noise: PanelNoise
    family: Family
    eta: Array
    converged: bool = False

    @property
    def effect_variance(self) -> float:
        return float(self.noise.own[LEVEL])

    @property
    def ratio(self) -> float:
        """The noise's variance over the unit effects'."""
        return self.scale / self.effect_variance


class Fitter(Alternation[PanelNoise]):
    """Carries a `ShrunkFit` forward on its panel."""

    def __init__(self, splines: Splines, fit: ShrunkFit) -> None:
        self.splines, self.panel, self.fit = splines, splines.panel, fit
        self.layout, self.own = PanelLayout(splines, fit.labels), OwnColumns(splines.panel)
        self.priors, self.is_done = find_priors(self.layout), fit.noise.mode == "independent"
        self._renew()

    @classmethod
    def start(
        cls, splines: Splines, labels: Array, guess: Array, family: Family, mode: str
    ) -> Fitter:
        """Begin from the a curves of `guess`, with all else fitted to them."""
        panel, layout = splines.panel, PanelLayout(splines, labels)
        local = first_curves(layout, guess)
        anchors = choose_anchors(layout, local)
        local, eta = rescale(layout, anchors, local), family.start(panel.y, panel.weight)
        scale = _FIRST_NOISE if family.is_linear else 1.0
        noise = first_noise(panel, family, eta, mode, scale)
        parts = splines.bases, layout.labels, local, anchors, first_variances(find_priors(layout))
        fitter = cls(splines, ShrunkFit(*parts, scale, noise, family, eta))
        step = JointPosterior(fitter.problem(), local).step()[layout.columns]
        fitter.fit = replace(fitter.fit, local=local + step * ~splines.is_a)
        return fitter

    def _renew(self) -> None:
        """Work out the working response and the whitening again."""
        panel, fit = self.panel, self.fit
        working = fit.family.working(panel.y, fit.eta, panel.weight)
        self.response = (
            panel.y if fit.family.is_linear else fit.eta + working.residual - panel.shift
        )
        self.whitening = Whitening(panel, self.own, fit.noise, working.weights)

    def problem(self) -> WorkingProblem:
        fit = self.fit
        errors = PanelErrors(self.whitening, fit.noise, fit.scale)
        precisions = fit.scale / fit.variances
        return WorkingProblem(
            self.layout, fit.anchors, self.priors, precisions, errors, self.response
        )

    def parts(self, effects: PredictedEffects) -> tuple[Array, Array]:
        """What the unit's own effects, and the period's shock, add to each row."""
        own = np.sum(self.own.fitted[:, self.whitening.used] * effects.own[self.panel.unit], axis=1)
        return own, effects.shocks[self.panel.periods[1]] if len(effects.shocks) else 0 * own

    def residuals(self) -> PanelResiduals:
        """What the noise is learnt from."""
        fit, joint = self.fit, JointPosterior(self.problem(), self.fit.local)
        (own, shocks), mean = self.parts(joint.effects), self.splines.mean(fit.local)
        values = self.splines.curve_values(fit.local)
        return PanelResiduals(
            self.panel,
            self.own,
            fit.family,
            mean + own + shocks + self.panel.shift,
            self.response - mean - shocks,
            shocks,
            self.whitening.weights,
            joint.effects.innovations,
            joint.leverage(),
            values,
            joint.residual_dof + joint.shock_edf,
            float(joint.curve_edf[0].sum()),
        )

    def descend(self, joint: JointPosterior) -> tuple[Array, PredictedEffects, float]:
        """Take the longest halving of the step that helps; return also what that gained."""
        problem, step = joint.problem, joint.step()
        before = joint.effects.objective + problem.cost(joint.local)
        for length in 0.5 ** np.arange(8):
            moved = joint.local + length * step[self.layout.columns]
            local = rescale(self.layout, problem.anchors, moved)
            effects = problem.effects(local)
            if (gain := before - effects.objective - problem.cost(local)) > 0:
                return local, effects, gain
        return joint.local, joint.effects, 0.0

    def _wanted(
        self, joint: JointPosterior, effects: PredictedEffects, local: Array
    ) -> tuple[float, Array]:
        """The next scale; and the next variances of the curves, the units and the shocks."""
        fit, noise, whitening = self.fit, self.fit.noise, self.whitening
        scale = max(
            np.sum((effects.innovations * noise.unfloored) ** 2) / joint.residual_dof, RSS_FLOOR
        )
        free = fit.family.has_scale or noise.overdispersed or noise.correlation or noise.variance
        scale = scale if free else 1.0
        typical = np.sqrt(scale * np.exp(whitening.logdet / len(self.panel)))
        squares = joint.problem.sums_of_squares(local)
        curves = next_variances(self.priors, fit.variances, squares, joint.curve_edf, typical)
        count = len(noise.own)
        squares = np.bincount(whitening.part, np.sum(effects.own**2, axis=0), count)
        squares = np.append(squares, effects.shocks @ whitening.shock_prior @ effects.shocks)
        edf = np.append(np.bincount(whitening.part, joint.own_edf, count), joint.shock_edf)
        others = (squares / edf.clip(1e-12)).clip(typical**2 / _RANGE, typical**2 * _RANGE)
        return scale, np.append(curves, others)

    def converge(self, tolerance: float, passes: int) -> None:
        """Make passes until the curves and every variance settle, under the present noise."""
        before: Array | float = np.inf
        move: Array | float = 0.0
        pace: Array | float = 1 / _RECOVERY
        for _ in range(passes):
            fit, joint = self.fit, JointPosterior(self.problem(), self.fit.local)
            local, effects, gain = self.descend(joint)
            edf = np.r_[joint.curve_edf.ravel(), joint.own_edf, joint.shock_edf]
            calm = np.max(np.abs(edf - before) / np.sqrt(edf.clip(1))) < tolerance
            scale, wanted = self._wanted(joint, effects, local)
            if calm and gain < 5 * tolerance * scale:
                self.fit = replace(fit, local=local, scale=scale, converged=True)
                return
            now = np.r_[fit.variances.ravel(), fit.noise.own, fit.noise.shock]
            before, last, move = edf, move, np.log(wanted / np.where(now > 0, now, wanted))
            pace = np.where(move * last < 0, pace / 2, np.minimum(pace * _RECOVERY, _FASTEST))
            # Speeding a variance that is far from its goal would throw it past.
            now = now * np.exp(move * np.where(np.abs(move) > 0.5, np.minimum(pace, 1), pace))
            curves, own = np.split(now[:-1], [fit.variances.size])
            noise = replace(fit.noise, own=own, shock=float(now[-1]))
            variances = curves.reshape(fit.variances.shape)
            self.fit = replace(
                fit, local=local, variances=variances, scale=scale, noise=noise, converged=False
            )
            if not fit.family.is_linear:
                self._reweight(effects, len(self.panel) - joint.residual_dof)

    def _reweight(self, effects: PredictedEffects, edf: float) -> None:
        fit, panel = self.fit, self.panel
        eta = self.splines.mean(fit.local) + sum(self.parts(effects)) + panel.shift
        eta = fit.eta + (eta - fit.eta).clip(-_LONGEST, _LONGEST)
        mean = fit.family.inside(fit.family.mean(eta))
        family = fit.family.refit_alpha(panel.y, mean, panel.weight, edf)
        self.fit = replace(fit, eta=eta, family=family)
        self._renew()

    def reweighted(self) -> Fitter:
        """The same curves, with the rows weighted by their variances to predict the noise."""
        noise = replace(self.fit.noise, weighted=True, resistant=True)
        other = copy.copy(self)
        other.fit = replace(self.fit, noise=noise)
        if self.fit.noise.unweighted_variances is None:
            return other
        other._renew()
        for _ in range(_EFFECT_PASSES):
            fit, joint = other.fit, JointPosterior(other.problem(), self.fit.local)
            scale, wanted = other._wanted(joint, joint.effects, fit.local)
            own, shock = wanted[fit.variances.size : -1], float(wanted[-1])
            noise = replace(noise, own=own * (noise.own > 0), shock=shock * (noise.shock > 0))
            other.fit = replace(fit, scale=scale, noise=noise)
        return other

    def learn(self, rounds: int = _MOST_ROUNDS) -> None:
        """Fit the curves roughly and renew the noise, in turn, until it settles or `rounds` end."""
        if not self.rounds:
            self.converge(_ROUGH, _PASSES)
        self.alternate(rounds)

    def renewed_noise(self) -> PanelNoise:
        weighted = self.reweighted()
        noise, self._scale = next_noise(weighted.residuals(), weighted.fit.noise, self.rounds)
        return replace(noise, weighted=False)

    def keeps_fit(self, found: PanelNoise) -> bool:
        """Only the second round tries larger serial forms, so the first cannot be the last."""
        return self.rounds > 1 and self._has_settled(found)

    def _has_settled(self, found: PanelNoise) -> bool:
        if calm := has_settled(found, self.fit.noise):
            self.fit = replace(self.fit, noise=replace(self.fit.noise, tails=found.tails))
        return calm

    def refit(self, found: PanelNoise) -> bool:
        if not self._has_settled(found):
            self.fit = replace(self.fit, noise=found, scale=self._scale)
            self._renew()
            self.converge(_ROUGH, _PASSES)
        return True

    def finish(self, maxiter: int) -> ShrunkFit:
        self.learn()
        self.converge(_TOLERANCE, maxiter)
        if np.ndim(self.fit.noise.excess):
            self._restore_outliers(maxiter)
        return self.fit

    def _restore_outliers(self, maxiter: int) -> None:
        """Give them their full weight, and the scale their share, at the other variances found."""
        self.fit = replace(self.fit, noise=replace(self.fit.noise, resistant=False))
        self._renew()
        for _ in range(maxiter):
            joint = JointPosterior(self.problem(), self.fit.local)
            scale = self._wanted(joint, joint.effects, joint.local)[0]
            settled = abs(np.log(scale / self.fit.scale)) < _TOLERANCE
            local, _, gain = self.descend(joint) if settled else (joint.local, None, np.inf)
            self.fit = replace(self.fit, local=local, scale=scale)
            if gain < 5 * _TOLERANCE * scale:
                return
