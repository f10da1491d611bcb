"""A ladder of nested tests, each on the sum of squares of the first few components.

With components c of covariance C under the null, rung k refers c_1^2 + ... + c_k^2 to the weighted
chi-square distribution whose weights are the eigenvalues of C's first k rows and columns. The
smallest p-value is then referred to its own null distribution.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.inference.tails import quadratic_tail, smallest_of_nested


@dataclass(frozen=True)
class CurveTest:
    """`statistic` is the most significant sum of squares over its expectation under the null."""

    statistic: float
    pvalue: float


def ladder_test(
    components: Array,
    null: Array,
    dof: Array,
    ladder: Sequence[int],
    robust: bool,
    raised: Mapping[int, tuple[float, float]] | None = None,
) -> CurveTest:
    """`null` is C, `dof` the degrees of freedom of each variance, and `ladder` the values of k.

    For each k, `raised` may hold an estimated factor for C, with its degrees of freedom.
    """
    rungs = []
    for k in ladder:
        factor, factor_dof = raised[k] if raised else (1.0, np.inf)
        rungs.append(_squares(components[:k], factor * null[:k, :k], dof[:k], robust, factor_dof))
    return most_significant(rungs, ladder)


def most_significant(rungs: Sequence[CurveTest], ladder: Sequence[int]) -> CurveTest:
    best = min(rungs, key=lambda test: test.pvalue)
    return CurveTest(best.statistic, smallest_of_nested(best.pvalue, ladder))


def _squares(
    components: Array, null: Array, dof: Array, robust: bool, factor_dof: float
) -> CurveTest:
    """One rung.

    Noise spreads a `robust` covariance's eigenvalues out, by as much as a Wishart matrix's; they
    are drawn back together by that amount. Their sum alone would have k * dof degrees of freedom,
    but it rises and falls with the statistic, which in simulation is worth a further factor of k.
    """
    k, value, weights = len(components), float(components @ components), np.linalg.eigvalsh(null)
    mean, each, tiny = weights.mean(), k / max(np.sum(1 / dof), 1e-12), np.finfo(float).tiny
    freedom = each
    if robust:
        by_chance = (k - 1) * (k + 2) * mean**2 / each
        real = 1 - by_chance / max(k * weights.var(), by_chance, tiny)
        weights, freedom = mean + np.sqrt(real) * (weights - mean), k * k * each
    freedom = 1 / (1 / freedom + 1 / factor_dof)
    return CurveTest(float(value / max(k * mean, tiny)), quadratic_tail(value, weights, freedom))
