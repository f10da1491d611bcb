"""The pilot of Li, Ke and Zhang (2015): a LASSO-penalised local likelihood at each node.

Node k minimises  sum_i K_ki deviance_i(x_i'(a + d_ki b)) / 2 + penalty * (|a|_1 + |b|_1),  at the
penalty with the lowest BIC. All nodes are solved together, by proximal Newton steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semivary._arrays import Array
from semivary.solve.problem import Problem

#: The penalties tried, as shares of the smallest one that selects nothing.
_PATH = 0.75 ** np.arange(1, 25)
#: A node's path ends when its BIC has not improved for this many penalties...
_PATIENCE = 5
#: ...or at this many coefficients per effective row, beyond which BIC rewards interpolation.
_MOST_PER_ROW = 1 / 3
#: The optimality conditions are met to this share of the penalty.
_TOLERANCE = 0.01
#: Each Newton step may bring in this many coefficients at a node.
_ENTRANTS = 10
_MOST_STEPS, _INNER_STEPS = 30, 300


class LocalLasso:
    """The local likelihoods. Coefficients are (nodes, 2 * columns): levels, then slopes.

    `rates` multiplies the penalty of each coefficient: 0 frees it, and infinity removes it.
    """

    def __init__(self, problem: Problem, distance: Array, kernel: Array, rates: Array) -> None:
        self.problem, self.distance, self.rates = problem, distance, rates
        self.weights = kernel * problem.weights
        self.n_effective = kernel.sum(axis=1) ** 2 / np.sum(kernel**2, axis=1)
        self.mass = kernel.sum(axis=1)

    def predictor(self, theta: Array) -> Array:
        """Each node's linear predictor at the rows of its window, and the offset beyond it."""
        x = self.problem.x
        levels, slopes = np.hsplit(theta, 2)
        used = np.flatnonzero(levels.any(axis=0) | slopes.any(axis=0))
        eta = levels[:, used] @ x[:, used].T + self.distance * (slopes[:, used] @ x[:, used].T)
        return self.problem.offset + eta * (self.weights > 0)

    def deviance(self, theta: Array) -> Array:
        family = self.problem.family
        each = family.unit_deviance(self.problem.y, family.mean(self.predictor(theta)))
        return np.nan_to_num(np.sum(self.weights * each, axis=1), nan=np.inf, posinf=np.inf)

    def linearise(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the working weights, the working response less the offset, and the score."""
        problem, eta = self.problem, self.predictor(theta)
        working = problem.family.working(problem.y, eta, self.weights)
        pull = working.weights * working.residual
        score = np.hstack([pull @ problem.x, (pull * self.distance) @ problem.x])
        return working.weights, eta - problem.offset + working.residual, score

    def solve(self, theta: Array, penalty: Array) -> Array:
        """Minimise from `theta`, with one penalty per node. An infinite one fits the free terms."""
        with np.errstate(invalid="ignore"):
            limits = np.where(self.rates > 0, penalty[:, None] * self.rates, 0.0)

        def objective(theta: Array) -> Array:
            return self.deviance(theta) / 2 + np.sum(np.where(theta, limits, 0) * np.abs(theta), 1)

        value = objective(theta)
        for _ in range(_MOST_STEPS):
            weights, _, score = self.linearise(theta)
            slack = _TOLERANCE * np.minimum(penalty, 0.01 * np.sqrt(value * weights.sum(axis=1)))
            gap = np.where(
                theta, np.abs(score - np.copysign(limits, theta)), np.abs(score) - limits
            )
            if np.all(gap.max(axis=1) <= slack):
                break
            step = self._newton_step(theta, weights, score, limits, gap, slack)
            for _ in range(20):
                trial = objective(theta + step)
                worse = ~(trial <= value * (1 + 1e-12))
                if not worse.any():
                    break
                step[worse] /= 2
            step[worse] = 0
            theta, value = theta + step, np.where(worse, value, trial)
        return theta

    def _newton_step(
        self, theta: Array, weights: Array, score: Array, limits: Array, gap: Array, slack: Array
    ) -> Array:
        """Solve the quadratic model on each node's nonzero and most promising coefficients."""
        p, urgency = self.problem.x.shape[1], np.where((theta != 0) | (limits == 0), np.inf, gap)
        count = min(int(np.sum(urgency == np.inf, axis=1).max()) + _ENTRANTS, 2 * p)
        chosen = np.argpartition(-urgency, count - 1, axis=1)[:, :count]
        start, pull, limit = (np.take_along_axis(v, chosen, 1) for v in (theta, score, limits))
        gram = np.empty((len(theta), count, count))
        for k, own in enumerate(chosen):
            rows = np.flatnonzero(weights[k])
            local = self.problem.x[np.ix_(rows, own % p)]
            local[:, own >= p] *= self.distance[k, rows, None]
            gram[k] = (local.T * weights[k, rows]) @ local
        step = np.zeros_like(theta)
        np.put_along_axis(step, chosen, _lasso(gram, pull, start, limit, slack) - start, 1)
        return step

    def bic(self, theta: Array) -> Array:
        """Each node's BIC, with its window's effective number of rows as the sample size."""
        mean, count = self.deviance(theta) / self.mass, np.count_nonzero(theta, axis=1)
        misfit = np.log(mean.clip(1e-300)) if self.problem.family.has_scale else mean
        value = self.n_effective * misfit + np.log(self.n_effective) * count
        return np.where(
            count - np.sum(self.rates == 0) > _MOST_PER_ROW * self.n_effective, np.inf, value
        )

    def fit(self, tick: Callable[[], object] = lambda: None) -> Array:
        """Return the coefficients at each node's best penalty."""
        nodes = len(self.weights)
        theta = self.solve(np.zeros((nodes, len(self.rates))), np.full(nodes, np.inf))
        open_ = (self.rates > 0) & (self.rates < np.inf)
        top = np.abs(self.linearise(theta)[2][:, open_]).max(axis=1, initial=1e-300)
        best, lowest, waited, penalty = theta, self.bic(theta), np.zeros(nodes), top
        for share in _PATH:
            tick()
            penalty = np.where(waited < _PATIENCE, share * top, penalty)
            theta = self.solve(theta, penalty)
            value = self.bic(theta)
            better = value < lowest - 1e-6
            best, lowest = np.where(better[:, None], theta, best), np.where(better, value, lowest)
            waited = np.where(better, 0, np.where(np.isinf(value), _PATIENCE, waited + 1))
            if waited.min() >= _PATIENCE:
                break
        return best


def _lasso(gram: Array, pull: Array, start: Array, limit: Array, slack: Array) -> Array:
    """Minimise (t - start)' gram (t - start) / 2 - pull'(t - start) + limit'|t| at every node.

    Accelerated proximal gradient steps, restarted when the momentum turns uphill.
    """
    size = np.sqrt(gram.diagonal(axis1=1, axis2=2))
    size = size.clip(1e-6 * size.max(axis=1, keepdims=True) + 1e-100)
    largest = np.linalg.eigvalsh(gram / size[:, :, None] / size[:, None])[:, -1:].clip(1)
    rate = 1 / (largest * size**2)
    threshold, current, ahead, age = rate * limit, start, start, np.zeros((len(gram), 1))
    for _ in range(_INNER_STEPS):
        moved = ahead + rate * (pull - (gram @ (ahead - start)[:, :, None])[:, :, 0])
        new = moved - moved.clip(-threshold, threshold)
        force, change = (new - ahead) / rate, new - current
        age = (age + 1) * (np.einsum("kj,kj->k", force, change) > 0)[:, None]
        current, ahead = new, new + age / (age + 3) * change
        if np.all(np.abs(force).max(axis=1) < slack / 2):
            break
    return current
