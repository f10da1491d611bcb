"""Slow, literal transcriptions of the equations behind `grouped_vcm`."""

import itertools
import math

import numpy as np


def criterion(y, x, basis, labels, kinds, kept, covariance=None):
    """The search's criterion, by (generalised) least squares on the rows."""
    n, columns, cost = len(y), list(kept.T), 0.0
    for k in set(labels):
        total = x[:, labels == k].sum(axis=1)
        columns += [total * b for b in basis.T[: (0, 1, basis.shape[1])[kinds[k]]]]
        start = x.shape[1] / 2 if kinds[k] == 0 else 0
        cost += math.log(n) * (0, 1.5, 2)[kinds[k]]
        cost -= 2 * sum(math.log(start + 1 + i) for i in range(np.sum(labels == k)))
    z = np.reshape(columns, (-1, n)).T
    if covariance is not None:
        root = np.linalg.cholesky(covariance)
        y, z = np.linalg.solve(root, y), np.linalg.solve(root, z)
    residuals = y - z @ np.linalg.lstsq(z, y, rcond=None)[0]
    return n * math.log(residuals @ residuals / (n - len(columns))) + len(columns) + cost


def structures(p):
    """Every partition of p covariates, with every choice of kinds that has one zero at most."""
    for labels in itertools.product(range(p), repeat=p):
        if all(label <= max(labels[:j], default=-1) + 1 for j, label in enumerate(labels)):
            for kinds in itertools.product(range(3), repeat=max(labels) + 1):
                if kinds.count(0) <= 1:
                    yield np.array(labels), np.array(kinds)


def kernel(u, at, h):
    return 0.75 * np.maximum(1 - ((u - at) / h) ** 2, 0)


def local_constant(y, x, u, h, at, weights=1.0):
    """Equation (2.1) of Chen et al. (2019)."""
    w = kernel(u, at, h) * weights
    return np.linalg.solve(x.T @ (w[:, None] * x), x.T @ (w * y))


def cv_score(y, x, u, h):
    """Equation (4.1)."""
    fits = [local_constant(y, x, u, h, u[t], np.arange(len(y)) != t) for t in range(len(y))]
    return np.mean((y - np.sum(x * fits, axis=1)) ** 2)


def clusterings(y, x, u, h):
    """Section 2.1: for K = 1, ..., p, the clusters, and the distance at which they formed."""
    inner = u[(u >= h) & (u <= 1 - h)]
    beta = np.array([local_constant(y, x, u, h, at) for at in inner])
    distance = np.abs(beta[:, :, None] - beta[:, None]).sum(axis=0) / len(y)
    found = [([[j] for j in range(x.shape[1])], 0.0)]
    while len(clusters := found[-1][0]) > 1:
        pairs = itertools.combinations(clusters, 2)
        height, a, b = min((distance[np.ix_(a, b)].max(), a, b) for a, b in pairs)
        found.append(([c for c in clusters if c not in (a, b)] + [a + b], height))
    return found[::-1]


def information(y, x, u, h, clusters):
    """Equation (2.5), with rho = 0.9."""
    sums = np.column_stack([x[:, c].sum(axis=1) for c in clusters])
    inner = np.flatnonzero((u >= h) & (u <= 1 - h))
    errors = [y[t] - sums[t] @ local_constant(y, sums, u, h, u[t]) for t in inner]
    nh = len(y) * h
    return np.log(np.mean(np.square(errors))) + len(clusters) * (np.log(nh) / nh) ** 0.9


def penalised_levels(y, x, u, h, penalty, sweeps=400):
    """Equation (2.7) over n h, minimised by reweighted ridge regressions at every row."""
    (n, p), penalty = x.shape, np.repeat(penalty, x.shape[1])
    pilot = np.array([local_constant(y, x, u, h, at) for at in u])
    sizes = np.linalg.norm(np.hstack([pilot, pilot - pilot.mean(axis=0)]), axis=0)
    scad = np.where(sizes <= penalty, penalty, np.maximum(3.7 * penalty - sizes, 0) / 2.7)
    grams, rights = [], []
    for at in u:
        z, w = np.hstack([x, x * (u[:, None] - at) / h]), 2 * kernel(u, at, h) / (n * h)
        grams.append(z.T @ (w[:, None] * z))
        rights.append(z.T @ (w * y))
    theta = np.ones((n, 2 * p))
    for _ in range(sweeps):
        ridge = np.diag(scad / np.maximum(np.linalg.norm(theta, axis=0), 1e-12))
        theta = np.linalg.solve(grams + ridge, np.array(rights)[:, :, None])[:, :, 0]
    flat = np.linalg.norm(theta[:, p:], axis=0) < 1e-6
    return np.where(flat, theta[:, :p].mean(axis=0), theta[:, :p])
