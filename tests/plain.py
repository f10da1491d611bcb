"""Slow, dense transcriptions of the equations, sharing no code with the package."""

import numpy as np
import statsmodels.api as sm
from scipy import linalg, optimize
from scipy.interpolate import BSpline


def kernel_weights(u, at, h, power=1):
    return np.maximum(1 - ((u - at) / h) ** 2, 0) ** power


def local_weights(x, u, at, h, degree=1, weights=1.0, power=1):
    """The matrix that takes a response to the local coefficients at one point."""
    design = np.hstack([x * ((u - at)[:, None]) ** k for k in range(degree + 1)])
    weighted = design.T * (kernel_weights(u, at, h, power) * weights)
    return np.linalg.solve(weighted @ design, weighted)[: x.shape[1]]


def smoother_matrix(x, u, h, degree=1, weights=1.0, power=1):
    return np.array(
        [x[i] @ local_weights(x, u, u[i], h, degree, weights, power) for i in range(len(u))]
    )


def profile_weights(x, f, u, h, precision, degree=1, weights=1.0):
    """The matrix that takes a response to the profile estimate of the constants."""
    rest = np.eye(len(u)) - smoother_matrix(x, u, h, degree, weights)
    adjusted = rest @ f
    return np.linalg.solve(adjusted.T @ precision @ adjusted, adjusted.T @ precision @ rest)


def local_glm(y, x, u, at, h, family, offset):
    inside = np.abs(u - at) < h
    design = np.hstack([x, x * (u - at)[:, None]])[inside]
    weights = kernel_weights(u, at, h)[inside]
    model = sm.GLM(y[inside], design, family, offset=offset[inside], var_weights=weights)
    return model.fit(tol=1e-12).params[: x.shape[1]]


def p_spline(u, size):
    """Equally spaced cubic B-splines on [0, 1], and their second-difference penalty."""
    knots = np.arange(-3, size + 1) / (size - 3)
    differences = np.diff(np.eye(size), 2, axis=0)
    return BSpline.design_matrix(
        u, knots, 3, extrapolate=True
    ).toarray(), differences.T @ differences


def reml(y, smooth_blocks, penalty, constants, random=None, clusters=None):
    """Maximise the restricted likelihood by Nelder-Mead; `random` is one column of effects."""
    design = np.hstack([*smooth_blocks, constants])
    k, rank = len(smooth_blocks), len(penalty) - 2
    dof = len(y) - 2 * k - constants.shape[1]
    shared = 0 if random is None else np.outer(random, random) * (clusters[:, None] == clusters)

    def solve(logs):
        covariance = np.eye(len(y)) + (0 if random is None else np.exp(logs[k]) * shared)
        precision = np.linalg.inv(covariance)
        zero = np.zeros((constants.shape[1],) * 2)
        total = linalg.block_diag(*(np.exp(log) * penalty for log in logs[:k]), zero)
        hessian = design.T @ precision @ design + total
        params = np.linalg.solve(hessian, design.T @ precision @ y)
        left = y - design @ params
        scale = (left @ precision @ left + params @ total @ params) / dof
        value = dof * np.log(scale) + np.linalg.slogdet(hessian)[1] - rank * logs[:k].sum()
        return (
            value + np.linalg.slogdet(covariance)[1],
            params,
            scale * np.linalg.inv(hessian),
            scale,
        )

    start = np.ones(k + (random is not None))
    options = {"xatol": 1e-5, "fatol": 1e-9}
    logs = optimize.minimize(lambda v: solve(v)[0], start, method="Nelder-Mead", options=options).x
    return (*solve(logs)[1:], np.exp(logs))
