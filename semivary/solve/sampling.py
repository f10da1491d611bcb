"""A sampling design: the rows' weights, their primary sampling units (PSUs), and the strata.

If stratum h sampled n_h PSUs, a fraction f_h of all that it has, a total with the parts t_hi has
the variance

    sum over h of  (1 - f_h) n_h / (n_h - 1) * sum over i of (t_hi - mean of t_h)^2.

A PSU that has no rows here, as in a domain, counts with a part of zero. A stratum's lone PSU is
compared with zero, which is the mean of all parts of a score.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array, group_sums


@dataclass(frozen=True, eq=False)
class Strata:
    """`psus` holds each row's PSU, and `strata` each PSU's stratum. The others are n_h and f_h."""

    psus: Array
    strata: Array
    sampled: Array
    fractions: Array

    @property
    def dof(self) -> int:
        """The PSUs less the strata, of those that have rows. A lone PSU gives none."""
        return max(len(self.strata) - len(np.unique(self.strata)), 1)

    @property
    def factors(self) -> Array:
        """What each PSU's square is multiplied by."""
        return ((1 - self.fractions) * self.sampled / (self.sampled - 1).clip(1))[self.strata]

    @property
    def centring(self) -> Array:
        """What turns each stratum's sum into the mean that its PSUs are compared with."""
        return (self.sampled > 1) / self.sampled

    def totals(self, values: Array) -> Array:
        """Sum columns of values within the PSUs."""
        return group_sums(values, self.psus, len(self.strata))

    def weigh(self, totals: Array) -> Array:
        """A times columns of `totals`, where t'At is the variance."""
        means = self.centring[:, None] * group_sums(totals, self.strata, len(self.sampled))
        return self.factors[:, None] * (totals - means[self.strata])

    def variance(self, values: Array) -> Array:
        """That of the sum of each column."""
        totals = self.totals(values)
        return np.sum(totals * self.weigh(totals), axis=0)


@dataclass(frozen=True, eq=False)
class Sample(Strata):
    """The design of the rows used. `weights` average one; `population` is their sum as given."""

    weights: Array
    population: float

    @property
    def is_clustered(self) -> bool:
        return len(self.strata) < len(self.psus)

    def take(self, rows: Array) -> Sample:
        present, psus = np.unique(self.psus[rows], return_inverse=True)
        return replace(self, psus=psus, strata=self.strata[present], weights=self.weights[rows])

    def resampled(self, order: Array) -> Array:
        """Rows that stand for the population equally: a systematic draw along `order`."""
        ends, count = np.cumsum(self.weights[order]), len(order)
        return order[ends.searchsorted((np.arange(count) + 0.5) * ends[-1] / count)]
