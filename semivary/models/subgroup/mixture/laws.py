"""The law of one row, given its subgroup and its subject's intercept."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.families import Family

#: Predictors are held within this, where a mean is as good as at its limit but still has digits.
_LARGEST_PREDICTOR = 30.0


@dataclass(frozen=True)
class SkewT:
    """Fernandez and Steel's (1998) two-piece t, moved to mean zero.

    Its right half is stretched by exp(skew) and its left by exp(-skew). `tail` is one over the
    degrees of freedom. If it is `joint`, it has no skew, and a subject's errors are multivariate
    t (Pinheiro, Liu and Wu 2001): subjects then differ in their spread by degree.
    """

    skew: float
    tail: float
    joint: bool = False

    def joint_log_density(self, squares: Array, rows: Array) -> Array:
        """Of subjects with so many `rows`, given their sums of squared errors."""
        dof = 1 / self.tail
        constant = _rising(dof / 2, rows / 2) - rows / 2 * np.log(np.pi * dof)
        return constant - (dof + rows) / 2 * np.log1p(squares / dof)

    def joint_slopes(self, squares: Array, rows: Array) -> tuple[Array, Array]:
        """Each subject's expected precision, and the derivative of that density in `tail`."""
        dof = 1 / self.tail
        precision = (dof + rows) / (dof + squares)
        in_dof = _rising_slope(dof / 2, rows / 2) - (rows - precision * squares) / 2
        return precision, dof * (dof / 2 * np.log1p(squares / dof) - in_dof)

    @cached_property
    def _log_peak(self) -> tuple[float, float]:
        """The log density of Student's t at zero, and its derivative in the degrees of freedom."""
        dof = 1 / self.tail
        value = -special.betaln(dof / 2, 0.5) - np.log(dof) / 2
        return value, (special.digamma((dof + 1) / 2) - special.digamma(dof / 2) - self.tail) / 2

    @cached_property
    def _reach(self) -> float:
        """Twice the mean absolute value of Student's t. The mode is at -reach * sinh(skew)."""
        return 4 * np.exp(self._log_peak[0]) / (1 - self.tail)

    def _student(self, errors: Array) -> tuple[Array, Array]:
        """The errors as Student's t, and the factor that took them there."""
        moved = errors + self._reach * np.sinh(self.skew)
        factor = np.exp([self.skew, -self.skew]).take(moved > 0)
        return moved * factor, factor

    def log_density(self, errors: Array) -> Array:
        logs = np.log1p(self.tail * self._student(errors)[0] ** 2)
        return self._log_peak[0] - np.log(np.cosh(self.skew)) - (1 / self.tail + 1) / 2 * logs

    def slopes(self, errors: Array, weights: Array) -> tuple[Array, list[float]]:
        """Differentiate the weighted log density in each error, and in `skew` and `tail`."""
        t, factor = self._student(errors)
        dof, squares, count = 1 / self.tail, t * t, weights.sum()
        pull = weights * (dof + 1) * t / (dof + squares)
        in_errors = -pull * factor
        in_mode = in_errors.sum() * self._reach
        in_skew = np.vdot(pull, np.abs(t)) - count * np.tanh(self.skew)
        in_skew += in_mode * np.cosh(self.skew)
        peak = self._log_peak[1]
        in_dof = (
            count * peak + (np.vdot(pull, t) / dof - np.vdot(weights, np.log1p(squares / dof))) / 2
        )
        in_dof += in_mode * np.sinh(self.skew) * (peak - 1 / (dof * (dof - 1)))
        return in_errors, [in_skew, -in_dof * dof**2]

    def cdf(self, errors: Array) -> Array:
        t, factor = self._student(errors)
        beyond = special.stdtr(1 / self.tail, -np.abs(t)) / (factor * np.cosh(self.skew))
        return np.where(t > 0, 1 - beyond, beyond)

    def quantile(self, levels: Array) -> Array:
        right = levels > special.expit(-2 * self.skew)
        width = np.exp(np.where(right, self.skew, -self.skew))
        beyond = np.where(right, 1 - levels, levels) * np.cosh(self.skew) / width
        t = special.stdtrit(1 / self.tail, beyond) * np.where(right, -1, 1)
        return t * width - self._reach * np.sinh(self.skew)


@dataclass(frozen=True, eq=False)
class Counts:
    """Events ``weights * y``, under a log link or, out of `weights` trials, a logit link.

    With a `dispersion`, each row's rate is itself gamma or beta, which makes the events negative
    binomial or beta-binomial. Predictors have the rows on their last axis, and leave out `offset`.
    """

    family: Family
    y: Array
    weights: Array
    offset: Array

    @cached_property
    def events(self) -> Array:
        return np.round(self.weights * self.y)

    @cached_property
    def _ways(self) -> Array:
        """The part of the log probability that no parameter enters."""
        ways, trials = -special.gammaln(self.events + 1), self.weights
        if self.family.takes_trials:
            return ways + special.gammaln(trials + 1) - special.gammaln(trials - self.events + 1)
        return ways + self.events * np.log(self.weights)

    def _held(self, predictor: Array) -> Array:
        return (predictor + self.offset).clip(-_LARGEST_PREDICTOR, _LARGEST_PREDICTOR)

    def mean(self, predictor: Array) -> Array:
        whole = self._held(predictor)
        return special.expit(whole) if self.family.takes_trials else np.exp(whole)

    def inflation(self, mean: Array, dispersion: float | None) -> Array | float:
        """The variance, over what it would be without dispersion."""
        if dispersion is None:
            return 1.0
        if self.family.takes_trials:
            return 1 + (self.weights - 1) * dispersion / (1 + dispersion)
        return 1 + dispersion * mean

    def working(self, predictor: Array, dispersion: float | None) -> tuple[Array, Array]:
        """Each row's quasi-score and information about its predictor."""
        mean = self.mean(predictor)
        weights = self.weights / self.inflation(mean, dispersion)
        return weights * (self.y - mean), weights * self.family.slope(mean)

    def log_density(self, predictor: Array, dispersion: float | None) -> Array:
        whole, mean, events = self._held(predictor), self.mean(predictor), self.events
        if dispersion is None:
            total = np.log1p(np.exp(whole)) if self.family.takes_trials else mean
            return self._ways + events * whole - self.weights * total
        if self.family.takes_trials:
            wins, losses = mean / dispersion, (1 - mean) / dispersion
            both = _rising(wins, events) + _rising(losses, self.weights - events)
            return self._ways + both - _rising(1 / dispersion, self.weights)
        size = self.weights / dispersion
        fixed = self._ways + _rising(size, events) - events * np.log(size)
        return fixed + events * whole - (size + events) * np.log1p(dispersion * mean)

    def slopes(self, predictor: Array, dispersion: float | None) -> tuple[Array, Array | None]:
        """Differentiate `log_density` in the predictor, and in the log of the dispersion."""
        mean, events = self.mean(predictor), self.events
        inside = np.abs(predictor + self.offset) < _LARGEST_PREDICTOR
        if dispersion is None:
            return inside * (events - self.weights * mean), None
        if self.family.takes_trials:
            wins = _rising_slope(mean / dispersion, events)
            losses = _rising_slope((1 - mean) / dispersion, self.weights - events)
            total = _rising_slope(1 / dispersion, self.weights)
            return inside * ((1 - mean) * wins - mean * losses), total - wins - losses
        size, score = self.weights / dispersion, events - self.weights * mean
        score /= 1 + dispersion * mean
        rest = size * np.log1p(dispersion * mean) - _rising_slope(size, events)
        return inside * score, score + rest

    def scale(self, mean: Array, dispersion: float | None) -> Array | float:
        """What the family's variance must be multiplied by to be this law's."""
        own = self.family.slope(mean) / self.family.variance(mean)
        return own * self.inflation(mean, dispersion)

    def draw(self, predictor: Array, dispersion: float | None, rng: np.random.Generator) -> Array:
        """New responses, on the scale of `y`."""
        mean, weights = self.mean(predictor), self.weights
        if self.family.takes_trials:
            if dispersion is not None:
                mean = rng.beta(mean / dispersion, (1 - mean) / dispersion)
            return rng.binomial(weights.round().astype(int), mean) / weights
        if dispersion is not None:
            mean = mean * rng.gamma(weights / dispersion, dispersion / weights, mean.shape)
        return rng.poisson(weights * mean) / weights


def _rising(start: Array | float, steps: Array) -> Array:
    """The log of start (start + 1) ... (start + steps - 1)."""
    return special.gammaln(start + steps) - special.gammaln(start)


def _rising_slope(start: Array | float, steps: Array) -> Array:
    """The derivative of `_rising` in the log of `start`."""
    return start * (special.digamma(start + steps) - special.digamma(start))
