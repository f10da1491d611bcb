"""How often a rule finds the exact structure if it is told everything but the kind of one term.

    python benchmarks/ceilings.py [--samples 1000] [--first-seed 2400000]

Each term is decided in turn, given the true coefficients of all the others and the true noise. A
sample counts if every term is right. The rule weighs the evidence as the default searches do: at
their prices, and at the prices that prove best for the design once its samples have been seen.
"""

import argparse
import itertools
from functools import partial

import numpy as np
from common import print_table

from semivary.models.grouped.search.criterion import group_cost
from semivary.models.grouped.search.moments import Moments
from semivary.models.sparse.search.evidence import VARYING_COST, wiggle_shares
from semivary.models.sparse.search.moves import SIZES, WIGGLE_VARIANCES
from semivary.replication.designs import clustered, homogeneity, selection
from semivary.settings.smoothing import DEFAULT_SIZE
from semivary.terms.spline import SplineBasis

KINDS = ("zero", "constant", "varying")


def evidence(x, u, coefficients, errors, whiten, unit):
    """Each term's -2 log Bayes factors against zero: as a constant, and as a curve.

    `errors` are the working residuals at the truth, and `unit` is one row's variance.
    """
    basis, spread = SplineBasis().orthonormal(u, DEFAULT_SIZE), np.sqrt(np.mean(x**2, axis=0))
    columns = whiten((x / spread)[:, :, None] * basis[:, None]) * np.sqrt(unit)
    own = whiten(x * coefficients + errors[:, None])
    information = columns.transpose(1, 2, 0) @ columns.transpose(1, 0, 2)
    score = np.einsum("nja,nj->ja", columns, own)

    def factor(variances):
        k, root = len(variances), np.sqrt(variances)
        middle, along = (
            np.eye(k) + information[:, :k, :k] * root * root[:, None],
            score[:, :k] * root,
        )
        gain = np.sum(along * np.linalg.solve(middle, along[..., None])[..., 0], axis=1)
        return np.linalg.slogdet(middle)[1] - gain

    curves = [
        factor(np.append(1, s * wiggle_shares(size)))
        for size in (*SIZES, DEFAULT_SIZE - 1)
        for s in WIGGLE_VARIANCES[:4]
    ]
    return np.column_stack([factor(np.ones(1)), np.min(curves, axis=0)])


def by_rows(weights):
    return lambda values: (np.sqrt(weights) * values.T).T


def independent(make, seed, alpha=0.0):
    data, truth = make(seed=seed)
    x, coefficients = data[list(truth.structure)].to_numpy(), truth.curves(data.u).to_numpy()
    y, eta = data.y.to_numpy(), np.sum(x * coefficients, axis=1)
    if truth.family == "gaussian":
        errors, weights, unit = y - eta, np.full(len(y), 1.5**-2), 1.5**2
    else:
        mean = np.exp(eta)
        errors, weights = y / mean - 1, mean / (1 + alpha * mean)
        unit = np.exp(-np.log((y + y.mean()) / 2).mean()) + alpha
    found = evidence(x, data.u.to_numpy(), coefficients, errors, by_rows(weights), unit)
    return found, [KINDS.index(kind) for kind in truth.structure.values()]


def in_clusters(seed):
    data, truth = clustered.make_clustered(seed=seed)
    x = np.column_stack([data[name.split(":")].prod(axis=1) for name in truth.coefficients])
    u, z, ids = data.u.to_numpy(), data[["x1", "x2"]].to_numpy(), data.cluster.to_numpy()
    coefficients = np.column_stack([curve(u) for curve in truth.coefficients.values()])

    def whiten(values):
        parts = []
        for rows in np.split(np.arange(len(u)), np.flatnonzero(np.diff(ids)) + 1):
            covariance = z[rows] @ truth.cov_re @ z[rows].T + truth.scale * np.eye(len(rows))
            inverse = np.linalg.inv(np.linalg.cholesky(covariance))
            parts.append(np.tensordot(inverse, values[rows], 1))
        return np.concatenate(parts)

    errors = data.y.to_numpy() - np.sum(x * coefficients, axis=1)
    found = evidence(x, u, coefficients, errors, whiten, truth.scale)
    return found, [KINDS.index(kind) for kind in truth.structure.values()]


def sparse_row(label, sample, seeds):
    found, kinds = map(np.array, zip(*map(sample, seeds), strict=True))

    def rates(entry, varying):
        """The share of exact structures, and of true constants that are called curves."""
        chosen = np.dstack([0 * kinds, found + entry + [0, varying]]).argmin(axis=2)
        constants = chosen[kinds == 1]
        return (chosen == kinds).all(axis=1).mean(), np.mean(constants == 2) if len(
            constants
        ) else 0

    entry = 2 * np.log(kinds.shape[1])
    tried = itertools.product(entry + np.arange(-8, 8.0), np.arange(-6, 8, 0.5))
    usual, best = rates(entry, VARYING_COST), max(itertools.starmap(rates, tried))
    row = {"Design": label, "At the default's prices": f"{usual[0]:.1%}"}
    if (kinds == 1).any():  # without a true constant, calling everything a curve costs nothing
        row["At the best prices"] = f"{best[0]:.1%}"
        row["Constants called curves"] = f"{usual[1]:.1%}, then {best[1]:.1%}"
    return row


def grouped_is_exact(seed):
    """Each covariate joins one of the others' known curves, or gets a constant or curve itself."""
    data, truth = homogeneity.make_example("5.2", correlation=0.25, seed=seed)
    x, curves = data.filter(like="x").to_numpy() / 0.5, truth.curves(data.u)
    errors, basis = (
        data.y / 0.5 - np.sum(x * curves, axis=1),
        SplineBasis().orthonormal(data.u.to_numpy(), 6),
    )
    cost = partial(group_cost, Moments(np.zeros(0), np.zeros((x.shape[1], 6)), 0, len(x), 0))
    labels, kinds = truth.labels, [KINDS.index(kind) for kind in truth.kinds]
    for j in range(x.shape[1]):
        own, scores = errors.to_numpy() + x[:, j] * curves[:, j], {}
        for k in np.unique(np.delete(labels, j)):
            first, size = np.argmax(labels == k), np.sum(np.delete(labels, j) == k)
            joining = cost(kinds[first], size + 1) - cost(kinds[first], size)
            scores[k] = np.sum((own - x[:, j] * curves[:, first]) ** 2) + joining
        right = labels[j] if labels[j] in scores else -kinds[j]
        for kind, width in ((1, 1), (2, 6)):
            left = np.linalg.lstsq(x[:, j, None] * basis[:, :width], own, rcond=None)[1][0]
            scores[-kind] = left + 2 * width + cost(kind, 1)
        if min(scores, key=scores.get) != right:
            return False
    return True


DESIGNS = {
    "Example 5.1, d=50": partial(independent, selection.make_poisson),
    "The same, negative binomial": partial(
        independent, partial(selection.make_poisson, alpha=0.5), alpha=0.5
    ),
    "Example 5.2-I": partial(independent, selection.make_gaussian),
    "Clustered": in_clusters,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=2_400_000)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.samples)
    rows = [sparse_row(label, sample, seeds) for label, sample in DESIGNS.items()]
    exact = np.mean([grouped_is_exact(seed) for seed in seeds])
    print_table([*rows, {"Design": "Shared curves", "At the default's prices": f"{exact:.1%}"}])
