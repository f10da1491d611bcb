"""Slow, literal transcriptions of the subgroup model's equations."""

import itertools

import numpy as np
from scipy import integrate, stats
from scipy.interpolate import BSpline


def splines(z, knots):
    """Cubic B-splines on quantile knots, with the first replaced by an intercept."""
    breaks = np.quantile(z, np.linspace(0, 1, knots + 2))
    basis = BSpline.design_matrix(z, np.pad(breaks, 3, "edge"), 3).toarray()
    return np.column_stack([np.ones(len(z)), basis[:, 1:]])


def two_piece_t(skew, dof):
    """The density of Fernandez and Steel (1998), moved to mean zero by quadrature."""
    gamma = np.exp(skew)

    def density(x):
        return 2 / (gamma + 1 / gamma) * stats.t.pdf(np.where(x > 0, x / gamma, x * gamma), dof)

    halves = [(-np.inf, 0), (0, np.inf)]
    mean = sum(integrate.quad(lambda x: x * density(x), *half)[0] for half in halves)
    return lambda x: density(x + mean)


def joint_densities(y, means, shares, sd, subject_sd, subjects):
    """share * multivariate normal density, for each subject and subgroup."""
    rows = []
    for subject in np.unique(subjects):
        own = subjects == subject
        law = stats.multivariate_normal(cov=np.diag(sd[own] ** 2) + subject_sd**2)
        rows.append(
            [p * law.pdf(y[own] - mean[own]) for p, mean in zip(shares, means, strict=True)]
        )
    return np.array(rows)


def stacked(x, basis, members):
    """The columns of x, then each subgroup's basis where the row is a member."""
    return np.column_stack([x, *(basis * column[:, None] for column in members.T)])


def em(y, x, basis, posterior, steps=400):
    """Textbook EM for two subgroups: coefficients (common first), log sd and the second's logit."""
    designs = [stacked(x, basis, np.tile(row, (len(y), 1))) for row in np.eye(2)]
    for _ in range(steps):
        root = np.sqrt(posterior.T.ravel())
        b = np.linalg.lstsq(np.vstack(designs) * root[:, None], np.tile(y, 2) * root)[0]
        residuals = np.column_stack([y - design @ b for design in designs])
        sd, shares = np.sqrt(np.sum(posterior * residuals**2) / len(y)), posterior.mean(axis=0)
        joint = shares * np.exp(-((residuals / sd) ** 2) / 2)
        posterior = joint / joint.sum(axis=1, keepdims=True)

    def loglike(theta):
        second = 1 / (1 + np.exp(-theta[-1]))
        low, high = (stats.norm.pdf(y, d @ theta[:-2], np.exp(theta[-2])) for d in designs)
        return np.log((1 - second) * low + second * high).sum()

    return np.r_[b, np.log(sd), np.log(shares[1] / shares[0])], posterior, loglike


def admm(points, strengths, concave, vartheta=3.0):
    """Equations (2.7) to (2.11) of Liu and Lin (2019) with eta = 1, one step per strength."""
    n = len(points)
    pairs = list(itertools.combinations(range(n), 2))
    delta = {(i, k): points[i] - points[k] for i, k in pairs}
    dual = {pair: np.zeros(points.shape[1]) for pair in pairs}

    def soft(x, t):
        return max(1 - t / np.linalg.norm(x), 0) * x

    for lam in strengths:
        a = points.copy()
        for i, k in pairs:
            a[i] += delta[i, k] + dual[i, k]
            a[k] -= delta[i, k] + dual[i, k]
        theta = (a + points.sum(axis=0)) / (1 + n)
        for i, k in pairs:
            pi = theta[i] - theta[k] - dual[i, k]
            if np.linalg.norm(pi) > lam * vartheta:
                delta[i, k] = pi
            elif concave == "mcp":
                delta[i, k] = soft(pi, lam) / (1 - 1 / vartheta)
            elif np.linalg.norm(pi) <= 2 * lam:
                delta[i, k] = soft(pi, lam)
            else:
                delta[i, k] = soft(pi, vartheta * lam / (vartheta - 1)) / (1 - 1 / (vartheta - 1))
            dual[i, k] = dual[i, k] + delta[i, k] - theta[i] + theta[k]
    return theta, np.array([delta[pair] for pair in pairs])
