"""Whether the clusters' levels follow a covariate, which random effects assume they do not.

The residuals from the population's mean are regressed on the covariates and on their cluster means,
under the fitted random intercept. A mean's coefficient is the effect between clusters less that
within them, and is zero if the assumption holds (Mundlak 1978). Its error is cluster-robust.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from semivary._arrays import Array, group_sums
from semivary.solve.mixed.gls import Precision

#: A covariate with under this share of its variance within, or between, clusters has no contrast.
_NONE = 1e-8
#: The test needs this many clusters beyond its columns that are constant within them.
_SPARE_CLUSTERS = 5
#: Up to this many cells, errors come from the jackknife, which holds its level in few clusters.
_JACKKNIFE_CELLS = 2**21


@dataclass(frozen=True)
class Contrast:
    """One covariate's test, whose `pvalue` allows for the number tested.

    `shift` is its effect within clusters less the fitted one, and `error` is the latter's.
    """

    column: int
    shift: float
    error: float
    pvalue: float


def mundlak(
    x: Array, residuals: Array, weights: Array, clusters: Array, ratio: float
) -> list[Contrast]:
    """Test each column that varies both within and between clusters; the clearest first.

    `residuals` include the clusters' effects, and `ratio` is their variance over the scale.
    """
    count, sizes = int(clusters.max()) + 1, np.bincount(clusters, weights)
    x = x - np.average(x, 0, weights)
    sd = np.sqrt(np.average(x**2, 0, weights)).clip(1e-300)
    x = x / sd
    means = group_sums(weights[:, None] * x, clusters, count) / sizes[:, None]
    between = sizes @ means**2 / sizes.sum()
    columns = np.column_stack([np.ones(len(x)), x, means[clusters], residuals])
    precision = Precision(weights, clusters, np.ones((len(x), 1)), np.sqrt([[ratio]]))
    white = precision.whiten(columns)
    wanted = np.r_[True, np.ones(x.shape[1], bool), (between > _NONE) & (between < 1 - _NONE)]
    kept = _independent(white[:, :-1].T @ white[:, :-1], wanted)
    own = kept > x.shape[1]
    tested = kept[own] - 1 - x.shape[1]
    dof = count - 1 - own.sum() - np.sum(between[kept[~own][1:] - 1] >= 1 - _NONE)
    if not len(tested) or dof < _SPARE_CLUSTERS:
        return []
    white, response = white[:, kept], white[:, -1]
    gram = white.T @ white
    params = np.linalg.solve(gram, response @ white)
    scores = group_sums(white * (response - white @ params)[:, None], clusters, count)
    if count * gram.size <= _JACKKNIFE_CELLS:
        parts = np.stack(
            [group_sums(white * each[:, None], clusters, count) for each in white.T], 1
        )
        ridge = 1e-9 * np.diag(gram.diagonal())
        moves = np.linalg.solve(gram - parts + ridge, scores[..., None])[..., 0]
    else:
        moves = np.linalg.solve(gram, scores.T).T * np.sqrt(count / dof)
    z = params[own] / np.linalg.norm(moves[:, own], axis=0).clip(1e-300)
    pvalues = (2 * special.stdtr(dof, -np.abs(z)) * len(z)).clip(max=1)
    inverse = np.linalg.inv(gram[np.ix_(~own, ~own)])
    fitted = inverse @ (response @ white[:, ~own])
    errors = np.sqrt(inverse.diagonal() * np.mean((response - white[:, ~own] @ fitted) ** 2))
    shifts, places = params[~own] - fitted, kept.searchsorted(tested + 1)
    found = zip(
        tested.tolist(),
        shifts[places] / sd[tested],
        errors[places] / sd[tested],
        pvalues,
        strict=True,
    )
    return sorted((Contrast(*each) for each in found), key=lambda contrast: contrast.pvalue)


def _independent(gram: Array, wanted: Array) -> Array:
    """The `wanted` columns that the earlier ones among them do not reproduce."""
    left, kept = gram.copy(), []
    for j in np.flatnonzero(wanted):
        if left[j, j] > _NONE * gram[j, j]:
            kept.append(j)
            left -= np.outer(left[j], left[j] / left[j, j])
    return np.array(kept)
