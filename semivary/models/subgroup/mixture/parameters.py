"""The rows that a mixture is fitted to, and its parameters."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy import special

from semivary._arrays import Array
from semivary.models.subgroup.mixture.laws import Counts, SkewT


@dataclass(frozen=True, eq=False)
class MixtureData:
    """Rows to fit. `columns` and `noise_columns` hold one variable per row, for speed.

    `weights` are a continuous response's precisions, and `counts` is a discrete response's law.
    `traits` are the covariates of membership, with one column per subject. `random` holds the
    columns along which subjects may have their own slopes. If `absorbed`, their levels are fixed.
    """

    y: Array
    columns: Array
    n_own: int
    noise_columns: Array
    subjects: Array | None
    weights: Array | None = None
    counts: Counts | None = None
    traits: Array | None = None
    random: Array | None = None
    absorbed: bool = False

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

    @cached_property
    def _runs(self) -> tuple[Array, Array] | None:
        """Each subject's first row and number of rows, if they stand together and in order."""
        if self.subjects is None or (np.diff(self.subjects) < 0).any():
            return None
        counts = np.bincount(self.subjects)
        return (counts.cumsum() - counts, counts) if counts.all() else None

    def total(self, values: Array) -> Array:
        """Add up each subject's rows, along the last axis."""
        if self.subjects is None:
            return values
        if self._runs is not None:
            return np.add.reduceat(values, self._runs[0], axis=-1)
        sums = self._adder @ values.reshape(-1, len(self.y)).T
        return np.ascontiguousarray(sums.T).reshape(*values.shape[:-1], self.n_subjects)

    def repeat(self, values: Array) -> Array:
        """Give each row its subject's value, along the last axis."""
        if self._runs is not None:
            return values.repeat(self._runs[1], axis=-1)
        return values if self.subjects is None else values.take(self.subjects, axis=-1)

    @cached_property
    def sizes(self) -> Array:
        """Each subject's number of rows, less the one that a fixed level uses up."""
        return self.total(np.ones(len(self.y))) - self.absorbed

    @cached_property
    def n_rows(self) -> int:
        return len(self.y) - self.absorbed * self.n_subjects

    def means(self, values: Array) -> Array:
        """Average each subject's rows, along the last axis."""
        return self.total(values) / (self.sizes + self.absorbed)

    def of_subjects(self, chosen: Array) -> MixtureData:
        """The rows of the flagged subjects."""
        kept, counts = self.repeat(chosen), self.counts
        return MixtureData(
            self.y[kept],
            self.columns[:, kept],
            self.n_own,
            self.noise_columns[:, kept],
            None if self.subjects is None else (np.cumsum(chosen) - 1)[self.subjects[kept]],
            None if self.weights is None else self.weights[kept],
            counts
            and Counts(counts.family, self.y[kept], counts.weights[kept], counts.offset[kept]),
            None if self.traits is None else self.traits[:, chosen],
            None if self.random is None else self.random[:, kept],
            self.absorbed,
        )


@dataclass(frozen=True, eq=False)
class MixtureNoise:
    """How rows vary about their subgroup's curves.

    Attributes
    ----------
    slopes : dict
        Of the log spread, keyed by noise column.
    ratio : float or None
        The variance of the subjects' intercepts, over the square of `scale`.
    shape : SkewT or None
        None for the normal.
    log_sds : tuple
        The log of each subgroup's noise over `scale`, with mean zero. Empty if they share it.
    has_scale : bool
        False for counts, whose `scale` stays at one, and which may have a `dispersion`.
    effects : dict
        The subjects' own slopes, keyed by random column. Each has its regression on the new part
        of every earlier effect, a random intercept included, and last the ratio of its own.
    """

    scale: float
    slopes: dict[int, float] = field(default_factory=dict)
    ratio: float | None = None
    shape: SkewT | None = None
    log_sds: tuple[float, ...] = ()
    has_scale: bool = True
    dispersion: float | None = None
    effects: dict[int, tuple[float, ...]] = field(default_factory=dict)

    @property
    def n_parameters(self) -> int:
        single = self.has_scale + (self.ratio is not None) + (self.dispersion is not None)
        shape = 0 if self.shape is None else 2 - self.shape.joint
        random = sum(map(len, self.effects.values()))
        return single + len(self.log_sds[1:]) + len(self.slopes) + shape + random

    @property
    def is_joint(self) -> bool:
        return self.shape is not None and self.shape.joint

    @property
    def is_skew(self) -> bool:
        return self.shape is not None and not self.shape.joint

    @cached_property
    def decomposed(self) -> tuple[Array, Array]:
        """T and d, where T diag(d) T' is the covariance of the level and `effects`, as `ratio`."""
        first = int(self.ratio is None)
        loadings, ratios = np.eye(1 + len(self.effects)), [self.ratio or 0.0]
        for k, (*earlier, own) in enumerate(self.effects.values(), start=1):
            loadings[k, first:k] = earlier
            ratios.append(own)
        return loadings, np.clip(ratios, 0, None)

    def with_effect(self, column: int, ratio: float = 0.0) -> MixtureNoise:
        earlier = (0.0,) * (len(self.effects) + (self.ratio is not None))
        return replace(self, effects=self.effects | {column: (*earlier, ratio)})

    def without_effect(self, column: int) -> MixtureNoise:
        """What the others shared with it becomes their own."""
        k = list(self.effects).index(column) + (self.ratio is not None)
        kept = {j: own for j, own in self.effects.items() if j != column}
        for j, own in kept.items():
            if len(own) > k + 1:
                left = own[-1] + own[k] ** 2 * self.effects[column][-1]
                kept[j] = (*own[:k], *own[k + 1 : -1], left)
        return replace(self, effects=kept)

    @property
    def factors(self) -> Array:
        """Each subgroup's noise over `scale`, as a column; one row if they share it."""
        return np.exp(self.log_sds or [0.0])[:, None]

    def rescaled(self, unit: float) -> MixtureNoise:
        return replace(self, scale=self.scale * unit)

    def row_log_sd(self, noise_columns: Array) -> Array:
        """The log of each row's noise over the typical row's."""
        return np.array(list(self.slopes.values())) @ noise_columns[list(self.slopes)]


@dataclass(frozen=True, eq=False)
class Mixture:
    """The parameters. `own` and `tilts` have one row of coefficients per subgroup.

    `tilts` are those of the traits in the log odds against the first subgroup. With them,
    `shares` are the chances of a subject with average traits.
    """

    own: Array
    common: Array
    shares: Array
    noise: MixtureNoise
    tilts: Array | None = None

    @property
    def n_groups(self) -> int:
        return len(self.shares)

    @property
    def n_coefficients(self) -> int:
        return self.own.size + self.common.size

    @property
    def n_odds(self) -> int:
        """The number of parameters in the shares."""
        return self.n_groups - 1 + (0 if self.tilts is None else self.tilts[1:].size)

    @property
    def n_parameters(self) -> int:
        return self.n_coefficients + self.n_odds + self.noise.n_parameters

    def reordered(self, order: Array) -> Mixture:
        noise, tilts = self.noise, self.tilts
        if noise.log_sds:
            noise = replace(noise, log_sds=tuple(noise.log_sds[k] for k in order))
        tilts = None if tilts is None else tilts[order] - tilts[order[0]]
        return Mixture(self.own[order], self.common, self.shares[order], noise, tilts)

    def means(self, columns: Array) -> Array:
        """Each subgroup's linear predictor at each row: shape (subgroups, rows)."""
        d = self.own.shape[1]
        return self.own @ columns[:d] + self.common @ columns[d:]

    def log_chances(self, traits: Array | None) -> Array:
        """Each subgroup's log chance before the response is seen; one column without traits."""
        logs = np.log(self.shares)[:, None]
        if self.tilts is None or traits is None:
            return logs
        return special.log_softmax(logs + self.tilts @ traits, axis=0)


def pack(mixture: Mixture) -> Array:
    """List the coefficients, the log odds against the first subgroup, and then the noise."""
    noise = mixture.noise
    parts = [
        mixture.own.ravel(),
        mixture.common,
        np.log(mixture.shares[1:] / mixture.shares[0]),
        [] if mixture.tilts is None else mixture.tilts[1:].ravel(),
        [np.log(noise.scale)] * noise.has_scale,
        [log_sd - noise.log_sds[0] for log_sd in noise.log_sds[1:]],
        list(noise.slopes.values()),
        [] if noise.ratio is None else [np.log1p(noise.ratio)],
        *([*earlier, np.log1p(own)] for *earlier, own in noise.effects.values()),
        [] if noise.dispersion is None else [np.log(noise.dispersion)],
        [] if noise.shape is None else [noise.shape.skew, noise.shape.tail][noise.shape.joint :],
    ]
    return np.concatenate(parts)


def unpack(vector: Array, like: Mixture) -> Mixture:
    """Reverse `pack`, for a mixture of the same form as `like`."""
    count, old, tilts = like.n_coefficients, like.noise, like.tilts
    odds = vector[count : count + like.n_odds]
    logits = np.append(0.0, odds[: like.n_groups - 1])
    shares = np.exp(logits - logits.max())
    if tilts is not None:
        tilts = np.append(tilts[0], odds[like.n_groups - 1 :]).reshape(tilts.shape)
    rest = iter(vector[count + like.n_odds :].tolist())
    scale = float(np.exp(next(rest))) if old.has_scale else 1.0
    log_sds = [next(rest) if k else 0.0 for k in range(len(old.log_sds))]
    noise = MixtureNoise(
        scale,
        {column: next(rest) for column in old.slopes},
        None if old.ratio is None else float(np.expm1(next(rest))),
        effects={
            column: (*[next(rest) for _ in own[1:]], float(np.expm1(next(rest))))
            for column, own in old.effects.items()
        },
        dispersion=None if old.dispersion is None else float(np.exp(next(rest))),
        shape=old.shape and SkewT(0.0 if old.is_joint else next(rest), next(rest), old.is_joint),
        log_sds=tuple(log_sd - sum(log_sds) / len(log_sds) for log_sd in log_sds),
        has_scale=old.has_scale,
    )
    own = vector[: like.own.size].reshape(like.own.shape)
    return Mixture(own, vector[like.own.size : count], shares / shares.sum(), noise, tilts)
