"""Where the spline design meets the random effects: cross products, leverages, Laplace's term."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array, group_sums
from semivary.smoothing.gls import cluster_products
from semivary.smoothing.matrix import Linear, SplineMatrix
from semivary.smoothing.mixed import MixedSolution
from semivary.smoothing.problem import Problem


def cluster_blocks(linear: Linear) -> tuple[Array, Array]:
    """Return each cluster's Z'W[B, z] and Z'WZ."""
    matrix, weights, response = linear.matrix, linear.weights, linear.response
    random, clusters = linear.problem.random, linear.problem.clusters
    assert random is not None and clusters is not None
    small = cluster_products(random, weights, np.column_stack([random, response]), clusters)
    crossed = np.empty((len(small), random.shape[1], matrix.layout.size + 1))
    crossed[:, :, -1] = small[:, :, -1]
    for a, z in enumerate(random.T):
        crossed[:, a, :-1] = matrix.group_sums(weights * z, clusters, len(small))
    return crossed, small[:, :, :-1]


def predictor_variance(
    matrix: SplineMatrix,
    covariance: Array,
    random: Array,
    clusters: Array,
    conditional: Array,
    shrunk: Array,
) -> Array:
    """Return the variance of B theta + Z b for each row; a cluster of -1 has no effects.

    `covariance` is theta's, and `conditional` is b's given theta. The predicted effects move
    against theta by `shrunk`, which holds each C_i Z_i'W_i B_i.
    """
    random, half = random * (clusters >= 0)[:, None], shrunk @ covariance
    variance = matrix.quadratic(covariance)
    for a, z in enumerate(random.T):
        variance -= 2 * z * matrix.paired_dot(half[:, a], clusters)
    own = conditional + half @ shrunk.transpose(0, 2, 1)
    return variance + np.einsum("ia,iab,ib->i", random, own[clusters], random)


def laplace_tilt(
    problem: Problem, matrix: SplineMatrix, last: MixedSolution, crossed: Array, slopes: Array
) -> Array:
    """Return the `tilt` of `solve_mixed` that turns quasi-likelihood into Laplace's method.

    REML on the working model treats the weights as fixed, and so underestimates variances.
    In truth log|H| moves with them by g' d(eta), where g is each row's variance of eta times
    `slopes`, the derivative of its weight. The tilt has that term's gradient at the last fit.
    """
    random, clusters = problem.random, problem.clusters
    assert random is not None and clusters is not None
    fixed, conditional, design = last.fixed, last.random.conditional, crossed[..., :-1]
    shrunk = conditional @ design
    g = slopes * predictor_variance(matrix, fixed.inverse, random, clusters, conditional, shrunk)
    totals = group_sums(g[:, None] * random, clusters, len(crossed))
    pull = fixed.inverse @ (matrix.transpose_dot(g) - np.einsum("ma,map->p", totals, shrunk))
    return np.stack([totals - design @ pull, crossed @ np.append(-fixed.params, 1)], axis=2)
