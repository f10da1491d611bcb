"""Groups that differ in one number, a term's slope, which the search by whole curves sees late.

That search charges a group for every coefficient of its curve, and gives every unit a free trend.
Here each unit has one estimate b_i, of variance v_i under the learnt noise. They are fitted as one
population, normal or t, whose slopes differ by degree; and as a normal mixture of such populations.
A further group pays for its slope and its share, and the small-sample term for the units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from semivary._arrays import Array
from semivary.models.panel.shrunk.fit import Fitter
from semivary.models.panel.shrunk.noise import SLOPES
from semivary.models.panel.solve.slots import is_a, slots_of, term_of

#: The most groups of slopes that are tried, and the fewest units in one.
_MOST_GROUPS, _FEWEST_UNITS = 3, 3
#: A further group costs at least this much log-likelihood per unit, as in a subgroup model.
_LEAST_GAIN = 0.01
#: The EM steps, and the quantiles at which its starts cut the units in two.
_STEPS, _CUTS = 60, (0.15, 0.5, 0.85)
#: The degrees of freedom of the one population's heavy tails.
_TAIL_DOF = 4.0
#: The chance with which a difference counts as one that would be found.
POWER = 0.8
#: A pooled fit's curves and noise take up some of a difference, and leave about this share. With
#: fewer units than the second number they can take up any of it.
_LEFT, _FEWEST_TO_STATE = 0.7, 10
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


@dataclass(frozen=True, eq=False)
class Split:
    """Each unit's group, and the criterion of one population and of these groups."""

    groups: Array
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class UnitSlopes:
    """Each unit's estimate and its variance. `rows` counts the panel's."""

    values: Array
    variances: Array
    rows: int

    @classmethod
    def of(cls, fitter: Fitter, slots: tuple[int, ...]) -> UnitSlopes:
        """The slopes that groups in these `slots` of one term would stand for.

        In a g that is a line times the a; in the a of an ``s()`` term, a multiple of the term; and
        otherwise a constant slope. `fitter` weighs the rows by their noise.
        """
        panel, whitening, fit, term = fitter.panel, fitter.whitening, fitter.fit, term_of(slots[0])
        residuals, alone = fitter.residuals(), panel.smooth[term] and len(slots) == 1
        a, g = (residuals.values[s] for s in slots_of(term))
        column = g if alone and is_a(slots[0]) else panel.arguments[:, term]
        column = column - panel.means(column)[panel.unit]
        if alone:
            column = column * a / np.sqrt(np.mean(a**2))
        others = whitening.part != SLOPES + term
        white = whitening.matrix @ np.column_stack([column, residuals.left])
        totals, grams = (
            whitening.totals(white)[:, others],
            whitening.own_grams[:, others][..., others],
        )
        grams = grams + np.diag(fit.scale / fit.noise.priors(panel)[whitening.part[others]])
        sums = np.add.reduceat(white[:, :1] * white, panel.starts)
        information, score = (sums - (totals[..., :1].mT @ np.linalg.solve(grams, totals))[:, 0]).T
        information = information.clip(1e-9 * information.max() + 1e-100)
        return cls(score / information, fit.scale / information, len(panel))

    def price(self, count: int) -> float:
        """What so many groups pay beyond one."""
        n, each = len(self.values), max(np.log(self.rows), _LEAST_GAIN * len(self.values))
        one, many = (2 * k * (k + 1) / max(n - k - 1, 1) for k in (1, 2 * count - 1))
        return 2 * (count - 1) * each + many - one

    def _fit(self, chances: Array, dof: float = np.inf) -> tuple[float, Array, float]:
        """From a start: -2 log-likelihood, the units' chances, and the variance by degree."""
        b, v, weights = self.values, self.variances, chances / self.variances
        spread = float(np.median(v))
        for _ in range(_STEPS):
            means = weights @ b / weights.sum(axis=1).clip(1e-300)
            squares, total = (b - means[:, None]) ** 2, v + spread
            pull = 1.0 if dof == np.inf else (dof + 1) / (dof + squares / total)
            excess = np.sum(chances * (pull * squares - v) / total**2) / np.sum(total**-2.0)
            spread = max(float(excess), 0.0)
            total = v + spread
            logs = np.log(chances.mean(axis=1, keepdims=True).clip(1e-300) / np.sqrt(total))
            if dof == np.inf:
                logs = logs - (squares / total + np.log(2 * np.pi)) / 2
            else:
                logs = logs - (dof + 1) / 2 * np.log1p(squares / total / dof)
                logs -= special.betaln(dof / 2, 0.5) + np.log(dof) / 2
            each = np.logaddexp.reduce(logs, axis=0)
            chances = np.exp(logs - each)
            weights = chances * pull / total
        return -2 * float(each.sum()), chances, spread

    def split(self, most: int) -> Split | None:
        """The best groups, if they beat one population."""
        n, best = len(self.values), None
        one = least = min(self._fit(np.ones((1, n)), dof)[0] for dof in (np.inf, _TAIL_DOF))
        for count in range(2, min(most, _MOST_GROUPS, n // _FEWEST_UNITS) + 1):
            for cuts in np.array(_CUTS)[:, None] if count == 2 else [np.arange(1, count) / count]:
                start = np.quantile(self.values, cuts).searchsorted(self.values)
                loss, chances, _ = self._fit(np.eye(count)[start].T)
                groups, score = chances.argmax(axis=0), loss + self.price(count)
                if score < least and np.bincount(groups, None, count).min() >= _FEWEST_UNITS:
                    best, least = Split(groups, one, score), score
        return best

    def detectable(self) -> float:
        """The difference between two halves of the units that `split` finds with `POWER`.

        The gain in log-likelihood is taken as normal, with its moments by quadrature.
        """
        n = len(self.values)
        if n < _FEWEST_TO_STATE:
            return np.inf
        total = (self.variances + self._fit(np.ones((1, n)))[2])[:, None]
        weights, typical = _WEIGHTS / _WEIGHTS.sum(), float(np.sqrt(np.median(total)))

        def lead(log_size: float) -> float:
            half = typical * np.exp(log_size) / 2
            b, wide = half + np.sqrt(total) * _NODES, total + half**2
            gains = np.logaddexp(0, -2 * half * b / total) - np.log(2) - _NODES**2 / 2
            gains += (b**2 / wide + np.log(wide / total)) / 2
            means = gains @ weights
            sd = np.sqrt(np.sum((gains - means[:, None]) ** 2 @ weights))
            return float(2 * (means.sum() - special.ndtri(POWER) * sd) + 2 - self.price(2))

        return typical * float(np.exp(optimize.brentq(lead, -1, 30))) / _LEFT
