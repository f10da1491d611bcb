"""Slow, plain transcriptions of sparse_vcm's criteria."""

import numpy as np
from scipy import optimize, stats


def gaussian_evidence(y, columns, variances, dof, between=0):
    """-2 log of the marginal density of y, less a constant, with the scale profiled out."""
    covariance = np.eye(len(y)) + between + (columns * variances) @ columns.T
    quadratic = y @ np.linalg.solve(covariance, y)
    return dof * np.log(quadratic / dof) + np.linalg.slogdet(covariance)[1]


def count_evidence(y, offset, columns, variances, alpha=None):
    """Laplace's approximation to -2 log of the marginal density, less the saturated Poisson's."""

    def twice_negative(theta):
        mean = np.exp(offset + columns @ theta)
        law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)) if alpha else stats.poisson(mean)
        gradient = -2 * (y - mean) / (1 + (alpha or 0) * mean) @ columns + 2 * theta / variances
        return -2 * law.logpmf(y).sum() + theta @ (theta / variances), gradient

    found = optimize.minimize(twice_negative, np.zeros(len(variances)), jac=True)
    mean = np.exp(offset + columns @ found.x)
    information = (columns.T * (mean / (1 + (alpha or 0) * mean))) @ columns
    logdet = np.linalg.slogdet(np.eye(len(variances)) + information * variances)[1]
    return found.fun + logdet + 2 * stats.poisson(y).logpmf(y).sum()


def leave_one_out(y, varying, u, bandwidth):
    """The mean squared error of a local linear fit, refitted without each row in turn."""
    errors = []
    for i in range(len(y)):
        root = np.sqrt((1 - ((u - u[i]) / bandwidth) ** 2).clip(0)) * (np.arange(len(y)) != i)
        local = np.hstack([varying, varying * (u - u[i])[:, None]])
        fit = np.linalg.lstsq(root[:, None] * local, root * y, rcond=None)[0]
        errors.append(y[i] - local[i] @ fit)
    return np.mean(np.square(errors))


def leave_cluster_out_gls(y, x, clusters, covariance):
    """The clusters' mean Mahalanobis distance from a GLS fit to the other clusters."""
    distances = []
    for cluster in np.unique(clusters):
        own = clusters == cluster
        weighted = np.linalg.solve(covariance[np.ix_(~own, ~own)], x[~own])
        residual = y[own] - x[own] @ np.linalg.solve(weighted.T @ x[~own], weighted.T @ y[~own])
        distances.append(residual @ np.linalg.solve(covariance[np.ix_(own, own)], residual))
    return np.mean(distances)


def assert_optimal(problem, groups, weights, lines):
    """The Karush-Kuhn-Tucker conditions, from the residuals of every node."""
    x, distance, kernel, y = problem
    residual = kernel * (y - lines.levels @ x.T - distance * (lines.slopes @ x.T))
    parts = (lines.levels, residual @ x), (lines.slopes, (residual * distance) @ x)
    for (values, pull), row in zip(parts, weights, strict=True):
        for group, weight in enumerate(row):
            value, force = values[:, groups == group], pull[:, groups == group]
            if value.any():
                norm = np.sqrt(np.sum(value**2) / len(value))
                np.testing.assert_allclose(force, weight * value / norm, atol=1e-6)
            else:
                assert np.sqrt(np.sum(force**2) / len(force)) <= weight + 1e-6
