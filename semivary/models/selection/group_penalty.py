"""Local linear least squares over a set of nodes, with group penalties across the nodes.

With levels a_k and slopes b_k at node k of m, and d_ki = (u_i - node_k) / bandwidth, it minimises

    1/(2m) sum_k sum_i W_ki (z_ki - x_i'(a_k + d_ki b_k))^2 + sum_j s_j |a_j| + sum_j t_j |b_j|,

where |a_j| is the root mean square over the nodes of covariate j's levels. The weights s and t
are those of the adaptive LASSO or of SCAD's local linear approximation (Li, Ke and Zhang 2015;
Chen, Li, Wei and Zhang 2019). Those papers add up over n nodes where this module averages, so a
SCAD penalty of theirs is sqrt(n) times the one here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array, check_memory

#: SCAD's second parameter, as Fan and Li (2001) recommend.
SCAD_SHAPE = 3.7
#: In both papers' GIC a curve counts as this many constants per 1 / bandwidth, which holds for
#: the Epanechnikov kernel (Cheng, Zhang and Chen 2009).
PER_CURVE = 1.028571
#: The most sweeps over the groups; a few dozen is usual.
MAX_SWEEPS = 500
#: Sweeps stop when one moves the fitted values by less than this share of the response's size.
TOLERANCE = 1e-6
#: Curvature below this share of the largest counts as none, so that a singular window is harmless.
_RIDGE = 1e-10


@dataclass(frozen=True, eq=False)
class LocalLines:
    """Levels, and slopes per bandwidth, each of shape (nodes, columns)."""

    levels: Array
    slopes: Array
    converged: bool = True


class LocalLoss:
    """The quadratic loss. Columns of its Gram matrices are computed when first needed.

    Parameters
    ----------
    x : ndarray, (rows, columns)
    distance, weights : ndarray, (nodes, rows)
        d and W. The caller chooses the scale of W; see `local_windows`.
    response : ndarray, (rows,) or (nodes, rows)
    groups : ndarray of int, optional
        Codes 0, 1, ... of columns that are penalised together. By default each stands alone.

    Attributes
    ----------
    curvature : ndarray, (2, groups)
        The mean second derivative of the loss in each group's levels, and in its slopes.
    """

    def __init__(
        self,
        x: Array,
        distance: Array,
        weights: Array,
        response: Array,
        groups: Array | None = None,
    ) -> None:
        self.x, self.n_nodes = x, len(weights)
        self.groups = np.arange(x.shape[1]) if groups is None else groups
        self.n_groups = int(self.groups.max()) + 1
        self._moments = weights, weights * distance, weights * distance**2
        self.right = np.hstack([(moment * response) @ x for moment in self._moments[:2]])
        self.size = float(np.sum(weights * response**2))
        widths = np.bincount(self.groups)
        self.curvature = np.array(
            [np.bincount(self.groups, m.mean(axis=0) @ x**2) / widths for m in self._moments[::2]]
        )
        # A block is one group's levels, or its slopes, among all levels followed by all slopes.
        self.block_of = np.concatenate([self.groups, self.groups + self.n_groups])
        order = np.argsort(self.block_of, kind="stable")
        self.members = np.split(order, np.cumsum(np.tile(widths, 2))[:-1])
        self._blocks: dict[int, tuple[Array, Array, Array]] = {}

    def block(self, block: int) -> tuple[Array, Array, Array]:
        """A block's rows of each node's Gram matrix, and the eigensystem of its own part."""
        if block not in self._blocks:
            slope, group = divmod(block, self.n_groups)
            moments = self._moments[slope : slope + 2]
            columns = self.x[:, self.members[group]].T
            rows = np.stack([np.hstack([(m * c) @ self.x for m in moments]) for c in columns], 1)
            values, vectors = np.linalg.eigh(rows[:, :, self.members[block]])
            self._blocks[block] = rows, values.clip(_RIDGE * values.max() + 1e-300), vectors
        return self._blocks[block]

    def norms(self, values: Array) -> Array:
        """The root mean square over nodes of each group, given (nodes, columns)."""
        return np.sqrt(np.bincount(self.groups, np.mean(values**2, axis=0)))

    def sizes(self, lines: LocalLines) -> Array:
        """What the weights depend on: the norm of the levels, and of their deviations."""
        levels = lines.levels
        return np.array([self.norms(levels), self.norms(levels - levels.mean(axis=0))])

    def kinds(self, lines: LocalLines) -> Array:
        """For each group: 0 if its levels are zero, else 1 if its slopes are zero, else 2."""
        return (self.norms(lines.levels) > 0) * (1 + (self.norms(lines.slopes) > 0))

    def curves(self, lines: LocalLines) -> Array:
        """The levels, with those of constants averaged: zero slopes alone do not level them."""
        constant = self.kinds(lines)[self.groups] == 1
        return np.where(constant, lines.levels.mean(axis=0), lines.levels)


def local_windows(index: Array, nodes: Array, bandwidth: float) -> tuple[Array, Array]:
    """Return d, and the Epanechnikov weights K(d) / (n h), each of shape (nodes, rows)."""
    check_memory(8 * len(nodes) * len(index), "The penalised local fit", "Use method='search'.")
    distance = (index - nodes[:, None]) / bandwidth
    return distance, 0.75 * (1 - distance**2).clip(0) / (len(index) * bandwidth)


def scad_weights(sizes: Array, penalty: Array | float) -> Array:
    """SCAD's derivative: `penalty` up to that size, falling to zero at 3.7 times it.

    Examples
    --------
    >>> scad_weights(np.array([0.5, 2.35, 4.0]), 1.0).round(2)
    array([1. , 0.5, 0. ])
    """
    return np.minimum(penalty, (SCAD_SHAPE * penalty - sizes).clip(0) / (SCAD_SHAPE - 1))


def adaptive_weights(sizes: Array, penalty: Array | float) -> Array:
    """The adaptive LASSO's weights, `penalty` / size. A group of size zero stays at zero."""
    return np.where(sizes > 0, penalty / np.where(sizes > 0, sizes, 1), np.inf)


def solve_groups(
    loss: LocalLoss,
    weights: Array | Callable[[Array], Array],
    start: LocalLines | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_sweeps: int = MAX_SWEEPS,
) -> LocalLines:
    """Minimise the penalised loss by exact block descent.

    Parameters
    ----------
    weights : ndarray of shape (2, groups), or callable
        s and t. Zero leaves a block unpenalised, and infinity holds it at zero. A callable
        maps `LocalLoss.sizes` to the weights, and is called again before every sweep.
    start : LocalLines, optional
        Zero by default.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> u, x = rng.random(300), rng.normal(size=(300, 3))
    >>> y = 4 * u * x[:, 0] + x[:, 1] + 0.3 * rng.normal(size=300)
    >>> loss = LocalLoss(x, *local_windows(u, np.linspace(0, 1, 20), 0.2), y)
    >>> pilot = solve_groups(loss, np.zeros((2, 3)))
    >>> loss.kinds(solve_groups(loss, scad_weights(loss.sizes(pilot), 0.2), pilot))
    array([2, 1, 0])
    """
    state = _BlockDescent(loss, start)
    for _ in range(max_sweeps):
        current = weights(loss.sizes(state.lines())) if callable(weights) else weights
        thresholds = np.sqrt(loss.n_nodes) * current.ravel()
        if state.sweep(thresholds) <= tolerance**2 * loss.size:
            return state.lines()
        state.joint_step(thresholds)
    return state.lines(converged=False)


class _BlockDescent:
    """The coefficients at each node, and the negative gradient of the loss there."""

    def __init__(self, loss: LocalLoss, start: LocalLines | None) -> None:
        self.loss, self.pull = loss, loss.right.copy()
        self.theta = np.zeros_like(loss.right)
        if start is not None:
            given = np.hstack([start.levels, start.slopes])
            for block in np.flatnonzero(self._lengths(given)).tolist():
                self._move(block, given[:, loss.members[block]])

    def lines(self, converged: bool = True) -> LocalLines:
        levels, slopes = np.hsplit(self.theta, 2)
        return LocalLines(levels, slopes, converged)

    def _lengths(self, values: Array) -> Array:
        return np.sqrt(np.bincount(self.loss.block_of, np.einsum("kj,kj->j", values, values)))

    def _move(self, block: int, new: Array) -> float:
        """Set one block; return the squared change in the fitted values."""
        members = self.loss.members[block]
        step = new - self.theta[:, members]
        change = np.einsum("kj,kjl->kl", step, self.loss.block(block)[0])
        self.pull -= change
        self.theta[:, members] = new
        return float(np.vdot(step, change[:, members]))

    def sweep(self, thresholds: Array) -> float:
        """Minimise over each block in turn that is in use or wants to be, the largest first."""
        lengths, pulls = self._lengths(self.theta), self._lengths(self.pull)
        order, moved = np.lexsort((-pulls, -lengths)), 0.0
        for block in order[((lengths > 0) | (pulls > thresholds))[order]]:
            members = self.loss.members[block]
            pull = self.pull[:, members]
            if not lengths[block] and np.vdot(pull, pull) <= thresholds[block] ** 2:
                continue
            _, values, vectors = self.loss.block(block)
            # A rotation at each node makes the block diagonal and leaves its norm alone.
            target = np.einsum("kj,kjl->kl", pull, vectors)
            target += values * np.einsum("kj,kjl->kl", self.theta[:, members], vectors)
            shrunk = _shrink(target, values, thresholds[block])
            moved += self._move(block, np.einsum("kjl,kl->kj", vectors, shrunk))
        return moved

    def joint_step(self, thresholds: Array) -> None:
        """Move all nonzero blocks at once, under a quadratic bound on the penalty.

        Sweeps alone crawl when columns are nearly collinear.
        """
        loss, lengths = self.loss, self._lengths(self.theta)
        active = np.flatnonzero(lengths)
        if not len(active):
            return
        members = np.concatenate([loss.members[block] for block in active])
        rows = np.concatenate([loss.block(block)[0] for block in active.tolist()], axis=1)
        ridge = thresholds[loss.block_of[members]] / lengths[loss.block_of[members]]
        gram = rows[:, :, members]
        gram += np.diag(ridge + _RIDGE * gram.diagonal(axis1=1, axis2=2).max(axis=0))
        gradient = self.pull[:, members] - ridge * self.theta[:, members]
        step = np.linalg.solve(gram, gradient[:, :, None])
        self.theta[:, members] += step[:, :, 0]
        self.pull -= (step.transpose(0, 2, 1) @ rows)[:, 0]


def _shrink(target: Array, curvature: Array, threshold: float) -> Array:
    """Minimise sum(curvature a^2 / 2 - target a) + threshold |a|, by Newton's method on |a|."""
    excess = np.sqrt(np.vdot(target, target)) - threshold
    if not excess > 0:
        return np.zeros_like(target)
    if threshold == 0:
        return target / curvature
    length = excess / curvature.max()  # a lower bound, from which the steps rise to the root
    for _ in range(50):
        divisor = curvature * length + threshold
        direction = target / divisor
        square = np.vdot(direction, direction)
        if square < 1 + 1e-10:
            break
        length += (
            square * (np.sqrt(square) - 1) / np.vdot(direction, direction * curvature / divisor)
        )
    return length * direction
