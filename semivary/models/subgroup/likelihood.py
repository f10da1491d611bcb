"""The likelihood of a mixture of regressions, and its gradient.

For row i of subject j in subgroup k,

    y_i = x_i' common + b_i' own_k + a_j + scale * exp(v_i' slopes) * e_i,

where a_j has `ratio` times the variance of scale * e_i. A subject's residuals are whitened, and
the results are taken as independent normal or two-piece t errors with mean zero.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy import special

from semivary._arrays import Array
from semivary.smoothing.gls import Precision


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows to fit. `columns` and `noise_columns` hold one variable per row, for speed."""

    y: Array
    columns: Array
    n_own: int
    noise_columns: Array
    subjects: Array | None

    @property
    def own(self) -> Array:
        return self.columns[: self.n_own]

    @property
    def common(self) -> Array:
        return self.columns[self.n_own :]

    @cached_property
    def n_subjects(self) -> int:
        return len(self.y) if self.subjects is None else int(self.subjects.max()) + 1

    @cached_property
    def _adder(self) -> scipy.sparse.csc_array:
        n = len(self.y)
        parts = (np.ones(n), self.subjects, np.arange(n + 1))
        return scipy.sparse.csc_array(parts, shape=(self.n_subjects, n))

    def total(self, values: Array) -> Array:
        """Add up each subject's rows, along the last axis."""
        if self.subjects is None:
            return values
        sums = self._adder @ values.reshape(-1, len(self.y)).T
        return np.ascontiguousarray(sums.T).reshape(*values.shape[:-1], self.n_subjects)

    def repeat(self, values: Array) -> Array:
        """Give each row its subject's value, along the last axis."""
        return values if self.subjects is None else values.take(self.subjects, axis=-1)


@dataclass(frozen=True)
class SkewT:
    """Fernandez and Steel's (1998) two-piece t, moved to mean zero.

    Its right half is stretched by exp(skew) and its left by exp(-skew). `tail` is one over the
    degrees of freedom.
    """

    skew: float
    tail: float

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


@dataclass(frozen=True, eq=False)
class Noise:
    """The errors' law. `slopes` are keyed by noise column; `shape` is None for the normal."""

    scale: float
    slopes: dict[int, float] = field(default_factory=dict)
    ratio: float | None = None
    shape: SkewT | None = None

    @property
    def n_parameters(self) -> int:
        return 1 + len(self.slopes) + (self.ratio is not None) + 2 * (self.shape is not None)

    def rescaled(self, unit: float) -> Noise:
        return replace(self, scale=self.scale * unit)

    def log_spread(self, noise_columns: Array) -> Array:
        """The log of each row's noise over the typical row's."""
        return np.array(list(self.slopes.values())) @ noise_columns[list(self.slopes)]


@dataclass(frozen=True, eq=False)
class Mixture:
    """The parameters. `own` has one row of coefficients per subgroup."""

    own: Array
    common: Array
    shares: Array
    noise: Noise

    @property
    def n_groups(self) -> int:
        return len(self.shares)

    @property
    def n_coefficients(self) -> int:
        return self.own.size + self.common.size

    @property
    def n_parameters(self) -> int:
        return self.n_coefficients + self.n_groups - 1 + self.noise.n_parameters

    def reordered(self, order: Array) -> Mixture:
        return replace(self, own=self.own[order], shares=self.shares[order])

    def means(self, columns: Array) -> Array:
        """Each subgroup's mean at each row: shape (subgroups, rows)."""
        d = self.own.shape[1]
        return self.own @ columns[:d] + self.common @ columns[d:]


class Whitener:
    """Makes a subject's residuals uncorrelated, with one variance.

    With w the inverse of the rows' spreads and u = w * residuals, the covariance of u is
    proportional to I + ratio w w'. Its inverse root is I - pull w w'.
    """

    def __init__(self, sample: Sample, noise: Noise) -> None:
        self.sample, self.noise = sample, noise
        self.weights = np.ones(len(sample.y))
        self.log_jacobian = 0.0
        if noise.slopes:
            logs = noise.log_spread(sample.noise_columns)
            self.weights, self.log_jacobian = np.exp(-logs), -logs.sum()
        if noise.ratio is not None:
            ones, root = np.ones((len(sample.y), 1)), np.sqrt([[max(noise.ratio, 0)]])
            self.precision = Precision(self.weights**2, sample.subjects, ones, root)
            self.mass = self.precision.within[:, 0, 0]
            self.growth = 1 + noise.ratio * self.mass
            self.pull = noise.ratio * self.precision.shrink[:, 0, 0]
            self.log_jacobian -= self.precision.logdet / 2

    def __call__(self, residuals: Array) -> Array:
        if self.noise.ratio is not None:
            columns = residuals.reshape(-1, residuals.shape[-1]).T
            return self.precision.whiten(columns).T.reshape(residuals.shape)
        return residuals * self.weights if self.noise.slopes else residuals

    def chain(self, residuals: Array, outer: Array) -> tuple[Array, Array, float]:
        """Carry a gradient in the whitened residuals back, adding that of the log Jacobian.

        Returns the gradients in the residuals, in each row's log spread, and in the ratio.
        """
        w, sample, ratio = self.weights, self.sample, self.noise.ratio
        if ratio is None:
            inner = outer * w
            return inner, -1 - (inner * residuals).sum(axis=0), 0.0
        scaled = residuals * w
        sums, outer_sums = sample.total(scaled * w), sample.total(outer * w)
        shared, outer_shared = (sample.repeat(self.pull * s) for s in (sums, outer_sums))
        inner = outer - w * outer_shared
        in_pull, bend = -(sums * outer_sums).sum(axis=0), self.growth**-1.5 / 2
        in_ratio = in_pull @ bend - (self.mass / self.growth).sum() / 2
        in_mass = in_pull * (ratio * bend - self.pull) / self.mass - ratio / self.growth / 2
        in_weights = (residuals * inner - outer * shared - outer_shared * scaled).sum(axis=0)
        in_weights += 2 * w * sample.repeat(in_mass)
        return inner * w, -1 - w * in_weights, in_ratio


def normalise(logs: Array) -> tuple[Array, Array]:
    """Turn joint log densities (..., subgroups, subjects) into posteriors and log-likelihoods."""
    top = logs.max(axis=-2, keepdims=True)
    joint = np.exp(np.maximum(logs - top, -200))  # smaller numbers only slow the arithmetic
    total = joint.sum(axis=-2, keepdims=True)
    return joint / total, (top + np.log(total)).sum(axis=(-2, -1))


class Likelihood:
    """The log-likelihood `value` and the subjects' `posterior` at one set of parameters."""

    def __init__(self, sample: Sample, mixture: Mixture) -> None:
        self.sample, self.mixture, noise = sample, mixture, mixture.noise
        self.whitener = Whitener(sample, noise)
        self.residuals = sample.y - mixture.means(sample.columns)
        self.errors = self.whitener(self.residuals) / noise.scale
        if noise.shape is None:
            logs = -(self.errors**2 + np.log(2 * np.pi)) / 2
        else:
            logs = noise.shape.log_density(self.errors)
        self.posterior, value = normalise(sample.total(logs) + np.log(mixture.shares)[:, None])
        self.value = float(value + self.whitener.log_jacobian - len(sample.y) * np.log(noise.scale))

    def gradient(self) -> tuple[Array, Array]:
        """Return the gradient in the order of `pack`, and that in each row's log spread."""
        sample, mixture, noise = self.sample, self.mixture, self.mixture.noise
        weights = sample.repeat(self.posterior)
        in_shape: list[float] = []
        if noise.shape is None:
            in_errors = -weights * self.errors
        else:
            in_errors, in_shape = noise.shape.slopes(self.errors, weights)
        inner, in_spread, in_ratio = self.whitener.chain(self.residuals, in_errors / noise.scale)
        parts = [
            -(inner @ sample.own.T).ravel(),
            -sample.common @ inner.sum(axis=0),
            (self.posterior.sum(axis=1) - sample.n_subjects * mixture.shares)[1:],
            [-np.vdot(in_errors, self.errors) - len(sample.y)],
            sample.noise_columns[list(noise.slopes)] @ in_spread,
            [] if noise.ratio is None else [in_ratio * (1 + noise.ratio)],
            in_shape,
        ]
        return np.concatenate(parts), in_spread


def pack(mixture: Mixture) -> Array:
    """List the coefficients, log shares over the first, log scale, slopes, ratio and shape."""
    noise = mixture.noise
    parts = [
        mixture.own.ravel(),
        mixture.common,
        np.log(mixture.shares[1:] / mixture.shares[0]),
        [np.log(noise.scale), *noise.slopes.values()],
        [] if noise.ratio is None else [np.log1p(noise.ratio)],
        [] if noise.shape is None else [noise.shape.skew, noise.shape.tail],
    ]
    return np.concatenate(parts)


def unpack(vector: Array, like: Mixture) -> Mixture:
    """Reverse `pack`, for a mixture of the same form as `like`."""
    count, old = like.n_coefficients, like.noise
    logits = np.append(0.0, vector[count : count + like.n_groups - 1])
    shares = np.exp(logits - logits.max())
    rest = iter(vector[count + like.n_groups - 1 :].tolist())
    noise = Noise(
        float(np.exp(next(rest))),
        {column: next(rest) for column in old.slopes},
        None if old.ratio is None else float(np.expm1(next(rest))),
        None if old.shape is None else SkewT(*rest),
    )
    own = vector[: like.own.size].reshape(like.own.shape)
    return Mixture(own, vector[like.own.size : count], shares / shares.sum(), noise)
