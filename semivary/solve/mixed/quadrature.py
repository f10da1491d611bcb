"""One random effect, integrated out by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994).

Cluster i's rows have the predictors eta + sd * v_i * z, with v_i standard normal. If u and w are a
row's score and information in its predictor, U_i = z'u and W_i = z'wz, and E is over v_i given the
data, the marginal likelihood has (Louis 1982)

    score in theta    B'E[u],        information    B'E[w]B - sum Var(B_i'u),
    score in sd       sum E[vU],     information    sum E[v^2 W] - Var(vU).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.families import Family, Working
from semivary.solve.clustering import members
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.problem import Problem

#: The search for the modes: its most steps, and the step that ends it.
_MODE_STEPS, _SHORTEST_STEP = 100, 1e-7
#: The fewest and the most nodes; and how many each unit of an effect's standard error adds.
_FEWEST_NODES, _MOST_NODES, _NODES_A_UNIT = 5, 41, 14


@cache
def _rule(count: int, ndim: int) -> tuple[Array, Array]:
    """The nodes and log weights for a plain integral, on the first of 1 + `ndim` axes."""
    unit, weights = np.polynomial.hermite_e.hermegauss(count)
    logs = np.log(weights / np.sqrt(2 * np.pi)) + unit**2 / 2
    return unit.reshape(-1, *[1] * ndim), logs.reshape(-1, *[1] * ndim)


def _modes(newton: Callable[[Array], Array], start: Array, sd: float, shortest: float) -> Array:
    """Take `newton`'s steps, cut short where they are long or have overshot."""
    modes, longest = start, np.full(start.shape, 2 / max(sd, 1e-8))
    last = np.zeros(start.shape)
    for _ in range(_MODE_STEPS):
        step = newton(modes)
        longest = np.where(step * last < 0, np.abs(last) / 2 + shortest, longest)
        last = step.clip(-longest, longest)
        modes = modes + last
        if np.abs(step).max() < shortest:
            break
    return modes


def adaptive_nodes(
    slopes: Callable[[Array], tuple[Array, Array]],
    start: Array,
    sd: float,
    count: int | None = None,
    shortest: float = _SHORTEST_STEP,
) -> tuple[Array, Array]:
    """Nodes, and logs of weights, that integrate likelihoods over standard normal effects.

    `slopes` gives the log-likelihoods' scores and informations at some effects, which move the
    predictor by `sd` each. Both results have the nodes on a first axis, before those of `start`.
    A fixed `count` of nodes keeps the integrals smooth in the parameters.
    """
    widths = np.ones(start.shape)

    def newton(modes: Array) -> Array:
        score, information = slopes(modes)
        widths[:] = (1 + information) ** -0.5
        return (score - modes) / (1 + information)

    modes = _modes(newton, start, sd, shortest)
    count = count or min(_FEWEST_NODES + int(_NODES_A_UNIT * sd * widths.max()), _MOST_NODES)
    unit, logs = _rule(count, start.ndim)
    nodes = modes + widths * unit
    return nodes, logs + np.log(widths) - nodes**2 / 2


def adaptive_pairs(
    slopes: Callable[[Array], tuple[Array, Array]],
    start: Array,
    sd: float,
    count: int,
    shortest: float,
) -> tuple[Array, Array]:
    """The same for two effects, which are the first axis of `start`, on `count` nodes each.

    The informations have two such axes. The first effect's nodes follow the second's.
    """
    shape = np.ones((3, *start.shape[1:]))

    def newton(modes: Array) -> Array:
        scores, information = slopes(modes)
        first, second = scores - modes
        own = 1 + information[0, 0]
        follows = information[0, 1] / own
        left = 1 + (information[1, 1] - follows * information[0, 1]).clip(0)
        shape[:] = own**-0.5, left**-0.5, follows
        second = (second - follows * first) / left
        return np.array([first / own - follows * second, second])

    modes, (unit, logs) = _modes(newton, start, sd, shortest), _rule(count, start.ndim - 1)
    first, second = np.divmod(np.arange(count**2), count)
    moved = shape[1] * unit[second]
    nodes = modes + np.stack([shape[0] * unit[first] - shape[2] * moved, moved], axis=1)
    return nodes, logs[first] + logs[second] + np.log(shape[0] * shape[1]) - (nodes**2).sum(1) / 2


def can_integrate(problem: Problem, scale: float | None) -> bool:
    """Whether the model has one effect for each cluster, and a likelihood to integrate."""
    errors = problem.errors
    return (
        problem.family.is_log_concave
        and [term.random.shape[1] for term in problem.mixed] == [1]
        and problem.filter is None
        and problem.relative_variance is None
        and (scale if errors is None else errors.scale) == 1
    )


class Posterior:
    """The effects given the data, where `fixed` is the rest of the linear predictor.

    `loglike` is the marginal log-likelihood, less that of a saturated model.
    """

    def __init__(self, problem: Problem, fixed: Array, sd: float, start: Array | None) -> None:
        (term,) = problem.mixed
        self.problem, self.fixed, self.sd = problem, fixed, sd
        self.z, self.clusters = term.random[:, 0], term.clusters

        def slopes(effects: Array) -> tuple[Array, Array]:
            scores, weights = self._slopes(effects)
            return sd * self._total(self.z * scores), sd**2 * self._total(self.z**2 * weights)

        start = np.zeros(term.count) if start is None else start
        self.nodes, logs = adaptive_nodes(slopes, start, sd * np.sqrt(np.mean(self.z**2)))
        logs = logs - np.array([self._total(self._deviances(v)) for v in self.nodes]) / 2
        each = special.logsumexp(logs, axis=0)
        self.chances, self.loglike = np.exp(logs - each), float(each.sum())
        self.mean = self._expected(self.nodes)
        self.variance = self._expected((self.nodes - self.mean) ** 2)

    @classmethod
    def of_fit(cls, problem: Problem, eta: Array, random: RandomEffects) -> Posterior:
        (term,) = problem.mixed
        fixed = eta - random.predictor(term.random, term.clusters)
        return cls(problem, fixed, float(np.sqrt(random.covariance[0, 0])), None)

    @property
    def family(self) -> Family:
        return self.problem.family

    def _total(self, values: Array) -> Array:
        return np.bincount(self.clusters, values)

    def _expected(self, values: Array) -> Array:
        return np.sum(self.chances * values, axis=0)

    def _predictor(self, effects: Array) -> Array:
        return self.fixed + self.z * (self.sd * effects)[self.clusters]

    def _deviances(self, effects: Array) -> Array:
        mean = self.family.mean(self._predictor(effects))
        return np.nan_to_num(self.family.deviances(self.problem.y, mean, self.problem.weights))

    def _slopes(self, effects: Array) -> tuple[Array, Array]:
        """Each row's u and w."""
        linearise = self.family.working if self.family.is_canonical else self.family.observed
        working = linearise(self.problem.y, self._predictor(effects), self.problem.weights)
        return working.weights * working.residual, working.weights

    def _by_node(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        for effects, chances in zip(self.nodes, self.chances, strict=True):
            yield effects, chances, *self._slopes(effects)

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array, Array, Array]:
        """Each row's E[u], E[w] and E[vzw - vUu]; and U and W at each node."""
        rows = np.zeros((3, len(self.z)))
        totals, informations = np.empty((2, *self.nodes.shape))
        for k, (v, chances, scores, weights) in enumerate(self._by_node()):
            totals[k] = self._total(self.z * scores)
            informations[k] = self._total(self.z**2 * weights)
            own = chances[self.clusters]
            rows[0] += own * scores
            rows[1] += own * weights
            rows[2] += (chances * v)[self.clusters] * (
                self.z * weights - totals[k][self.clusters] * scores
            )
        return rows[0], rows[1], rows[2], totals, informations

    @property
    def eta(self) -> Array:
        """The linear predictor at the effects' means."""
        return self._predictor(self.mean)

    @cached_property
    def working(self) -> Working:
        """A linear mixed model, about `eta`, that has the marginal likelihood's score.

        Its weights are E[w], scaled in each cluster to give the effect its true variance, as in
        expectation propagation. The information between clusters is then exact too.
        """
        scores, weights, _, totals, informations = self._moments
        whole = self._expected(informations)
        between = whole - self._expected((totals - self._expected(totals)) ** 2)
        # The two forms are equal, and each keeps its digits where the other loses them.
        wanted = np.where(self.variance > 0.5, between, (1 - self.variance) / self.sd**2)
        factor = (wanted / self.variance / whole.clip(1e-300)).clip(0.01, 1)
        weights = weights * factor[self.clusters]
        return Working(self.family, scores / weights, weights)

    @cached_property
    def in_sd(self) -> tuple[Array, float, Array]:
        """The clusters' scores in sd, its information, and each row's part of that with theta."""
        scores, _, crossed, totals, informations = self._moments
        own = self._expected(self.nodes * totals)
        information = self._expected(self.nodes**2 * (informations - totals**2)) + own**2
        return own, float(information.sum()), crossed + scores * own[self.clusters]

    def information(self, matrix: SplineMatrix) -> Array:
        """The information in theta, given sd."""
        means, weights = self._moments[:2]
        found, ones = matrix.gram(weights, means)[:-1, :-1], members(self.clusters)
        for _, chances, scores, _ in self._by_node():
            sums = matrix.crossed(ones.weighted(np.sqrt(chances)[self.clusters] * (scores - means)))
            found = found - sums.T @ sums
        return found

    @property
    def effects(self) -> RandomEffects:
        sd, conditional = self.sd, -self._deviances(self.mean).sum() / 2
        return RandomEffects(
            np.array([[sd**2]]),
            sd * self.mean[:, None],
            sd**2 * self.variance[:, None, None],
            float(np.sum(1 - self.variance)),
            float(2 * (conditional - self.loglike)),
        )
