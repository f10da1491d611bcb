"""Liu and Lin's (2019) subgroups by concave pairwise fusion, and their least-squares refit.

With f_i the product of subject i's spline columns and response, both freed of the common terms,

    minimise  sum_i |f_i - theta_i|^2 / 2 + sum_{i<k} p(|theta_i - theta_k|, lambda).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from semivary._arrays import Array, check_memory
from semivary.errors import SemivaryError, listing
from semivary.models.subgroup.mixture.columns import (
    Expansion,
    SubgroupFit,
    SubgroupProblem,
    by_level,
    in_response_units,
)
from semivary.models.subgroup.mixture.maximise import LEAST_SCALE, gram, regress
from semivary.models.subgroup.mixture.parameters import Mixture, MixtureNoise

#: Time and memory grow with the pairs of subjects, of which this many have two million.
MOST_SUBJECTS = 2000
#: The modified BIC falls without limit as every subject becomes a subgroup, so it needs a cap.
MAX_GROUPS = 10
#: The paper's concavity. Its other constant, the ADMM step, is one and so appears nowhere.
CONCAVITY = 3.0
#: The values of lambda, in units of the features' spread: from hardly any fusion to one group.
PATH = np.geomspace(0.06, 1.5, 30)
#: ADMM stops when differences and their copies agree to this share of the features' spread.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class FusionOptions:
    """The paper states neither its BIC's constant nor its knots; these find its two subgroups."""

    maxiter: int
    concave: str = "scad"
    bic_constant: float = 10.0
    n_basis: int = 5


def features(problem: SubgroupProblem, expansion: Expansion) -> Array:
    """Return the f_i of equation (2.4), one row each, after centring as the paper assumes."""
    own, common = [], []
    for j, column in enumerate(problem.values.T):
        if problem.smooth[j]:
            block = expansion.bases[j](column)[:, -expansion.loadings[j].shape[1] :]
        elif np.ptp(column) and problem.has_intercept:
            block = ((column - column.mean()) / column.std())[:, None]
        else:
            block = column[:, None] / np.sqrt(np.mean(column**2))
        if problem.own[j]:
            own.append(block)
        else:
            common.append(block - block.mean(axis=0) * (problem.has_intercept and j > 0))
    both = np.column_stack([*own, problem.y - problem.y.mean() * problem.has_intercept])
    if common:
        directions = np.linalg.qr(np.column_stack(common))[0]
        both -= directions @ (directions.T @ both)
    return both[:, :-1] * both[:, -1:]


def shrinkage(lengths: Array, strength: float, concave: str) -> Array:
    """The factor by which equation (2.10) or (2.11) shrinks vectors of these lengths."""
    ratio = strength / np.maximum(lengths, strength)
    if concave == "mcp":
        return np.minimum((1 - ratio) / (1 - 1 / CONCAVITY), 1)
    middle = (CONCAVITY - 1 - CONCAVITY * ratio) / (CONCAVITY - 2)
    return np.minimum(np.maximum(1 - ratio, middle), 1)


class Fusion:
    """The paper's ADMM, which keeps its state from one lambda to the next.

    Each delta is c * pi for a number c, and its multiplier is then (c - 1) * pi, so one array of
    pairs holds both. pi uses the new theta: with the old one, as printed, the iteration diverges.
    """

    def __init__(self, points: Array, concave: str) -> None:
        self.points, self.concave, self.theta = points, concave, points
        self.pairs = np.column_stack(np.triu_indices(len(points), 1)).astype(np.int32)
        count = len(self.pairs)
        parts = np.tile([1.0, -1.0], count), self.pairs.ravel(), 2 * np.arange(count + 1)
        self.differences = scipy.sparse.csr_array(parts, shape=(count, len(points)))
        self.pi, self.factor = self.differences @ points, np.ones(count)

    def step(self, strength: float) -> float:
        """Update theta, delta and the multipliers; return the root mean square primal residual."""
        points, transposed = self.points, self.differences.T
        pulled = transposed @ (self.pi * (2 * self.factor - 1)[:, None])
        self.theta = (points + pulled + points.sum(axis=0)) / (1 + len(points))
        gaps = self.differences @ self.theta
        self.pi *= (1 - self.factor)[:, None]
        self.pi += gaps
        squares = np.einsum("ij,ij->i", self.pi, self.pi)
        self.factor = shrinkage(np.sqrt(squares), strength, self.concave)
        gaps -= self.pi * self.factor[:, None]
        return float(np.sqrt(np.vdot(gaps, gaps) / len(gaps)))

    def labels(self) -> Array:
        """Number the sets of subjects that zero differences connect."""
        first, second = self.pairs[self.factor == 0].T
        shape = (len(self.points),) * 2
        graph = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=shape)
        return connected_components(graph, directed=False)[1]


@dataclass(frozen=True, eq=False)
class _Stop:
    """The solution at one lambda. `misfit` is the mean square of f - theta."""

    strength: float
    labels: Array
    misfit: float
    converged: bool


def _follow_path(points: Array, options: FusionOptions, tick: Callable[[], object]) -> list[_Stop]:
    sd = np.sqrt(points.var(axis=0).sum())
    fusion, stops = Fusion(points, options.concave), []
    for strength in sd * PATH:
        converged = any(fusion.step(strength) < _TOLERANCE * sd for _ in range(options.maxiter))
        labels = fusion.labels()
        if not labels.any():
            break
        misfit = max(np.mean((points - fusion.theta) ** 2), (LEAST_SCALE * sd) ** 2)
        stops.append(_Stop(strength, labels, misfit, converged))
        tick()
    else:
        strength = np.inf
    # One group is the end of every path, and its solution is the mean.
    return [*stops, _Stop(strength, np.zeros(len(points), int), points.var(axis=0).mean(), True)]


def fit_fusion(
    problem: SubgroupProblem,
    n_groups: int | None,
    max_groups: int,
    options: FusionOptions,
    tick: Callable[[], object],
) -> SubgroupFit:
    """Follow the path, choose lambda by the modified BIC, and refit as in equation (2.12)."""
    n = len(problem.y)
    if n > MOST_SUBJECTS:
        raise SemivaryError(
            f"method='fusion' compares every pair of subjects, so it takes at most "
            f"{MOST_SUBJECTS:,}, and there are {n:,}. Use the default, method='mixture'."
        )
    expansion = problem.expand(options.n_basis)
    check_memory(2 * n * n * expansion.n_own, "Fusion", "Use the default, method='mixture'.")
    stops = _follow_path(features(problem, expansion) / problem.unit, options, tick)
    counts = np.array([stop.labels.max() + 1 for stop in stops])
    # The paper divides by the spline columns alone, which moves every value equally.
    width = expansion.n_own / max(expansion.n_own - 1, 1)
    criterion = np.log([stop.misfit * width for stop in stops]) + 2 * np.log(problem.unit)
    criterion += options.bic_constant * np.log(np.log(n)) * counts * np.log(n) / n
    allowed = counts <= max_groups if n_groups is None else counts == n_groups
    if not allowed.any():
        raise SemivaryError(
            f"No penalty on the fusion path gives {n_groups} subgroups; it has "
            f"{listing(np.unique(counts))}. Choose one of those, or use method='mixture'."
        )
    best = int(np.where(allowed, criterion, np.inf).argmin())
    table = {
        "lambda": problem.unit * np.array([stop.strength for stop in stops]),
        "n_groups": counts,
        "criterion": criterion,
        "chosen": np.arange(len(stops)) == best,
    }
    mixture, covariance, labels = refit(problem, expansion, stops[best].labels)
    return SubgroupFit(expansion, mixture, covariance, table, stops[best].converged, labels)


def refit(
    problem: SubgroupProblem, expansion: Expansion, labels: Array
) -> tuple[Mixture, Array, Array]:
    """Least squares with known subgroups: the fit, its covariance, and the labels in order."""
    n, sample = len(labels), problem.sample(expansion, np.zeros((0, len(labels))))
    members = 1.0 * (labels == np.arange(labels.max() + 1)[:, None])
    mixture = Mixture(*regress(sample, sample.y, members), members.mean(axis=1), MixtureNoise(1.0))
    if mixture.n_coefficients >= n:
        raise SemivaryError(
            f"{mixture.n_groups} subgroups have more parameters than {n:,} rows can carry. "
            "Lower max_groups or n_groups, or remove terms."
        )
    order = by_level(sample, mixture, expansion)
    mixture, members = mixture.reordered(order), members[order]
    squares = np.sum(members * (sample.y - mixture.means(sample.columns)) ** 2)
    scale = max(float(np.sqrt(squares / n)), LEAST_SCALE)
    inverse = np.linalg.inv(gram([sample.columns] * len(members), sample.n_own, members))
    counts = members.sum(axis=1)
    covariance = scipy.linalg.block_diag(
        inverse * scale**2 * n / (n - mixture.n_coefficients),
        np.diag(1 / counts[1:]) + 1 / counts[0],
    )
    mixture = Mixture(mixture.own, mixture.common, mixture.shares, MixtureNoise(scale))
    return *in_response_units(problem, sample, mixture, covariance), members.argmax(axis=0)
