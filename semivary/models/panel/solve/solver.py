"""Penalised least squares for a given grouping, by Levenberg and Marquardt's method.

The g curves are not centred and the a curves need not average one: either constraint would
turn the common trend into one per unit. Only the scale of each linked set of curves is held,
through the norm of one a curve, its *anchor*.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.models.panel.solve.data import Splines
from semivary.models.panel.solve.slots import is_g
from semivary.models.panel.solve.system import PanelLayout, System

#: The ridge, relative to the penalty's own scale, that settles the levels no row determines.
RIDGE = 1e-6
#: Added to the diagonal, per row and in proportion, so that rounding cannot make it singular.
_JITTER = 1e-12
#: How firmly a step keeps an anchor's norm, in multiples of the number of rows.
_FIRMNESS = 100.0
#: The damping after a first failed step, and the damping at which no descent is left.
_LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e6
#: A fit is given up when this many steps as good as its last would still miss the target.
_PATIENCE = 10
#: Residual sums of squares are kept above this per row, the rounding error of an exact fit.
RSS_FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class Penalty:
    """Curve k costs ``strength[k] * (smoothing[k] * roughness + ridge * |coefficients|^2)``.

    `strength` is the size of the curve's partner, which frees `smoothing` from the scale that
    the two can trade. Both have one more entry than there are curves, for the trend.
    """

    smoothing: Array
    strength: Array
    ridge: float

    def shares(self, layout: PanelLayout) -> Array:
        """Each unit's share of the penalty matrix."""
        splines, n = layout.splines, len(layout.labels)
        shares = np.zeros((n, splines.width, splines.width))
        shares[:, splines.trend, splines.trend] = self.smoothing[-1] / n * splines.penalties[0]
        each = self.strength[:-1] / layout.members
        for curves, slot, rough in zip(
            layout.labels.T, splines.slots, splines.penalties, strict=True
        ):
            matrices = self.smoothing[curves, None, None] * rough + self.ridge * np.eye(len(rough))
            shares[:, slot, slot] = each[curves, None, None] * matrices
        return shares


@dataclass(frozen=True, eq=False)
class State:
    """Coefficients, with all that a step from them needs. `raw` still holds the nuisance."""

    layout: PanelLayout
    anchors: Array
    penalty: Penalty
    nuisance: Array
    local: Array
    raw: Array
    damping: float = 0.0
    converged: bool = False

    @property
    def splines(self) -> Splines:
        return self.layout.splines

    @property
    def labels(self) -> Array:
        return self.layout.labels

    @property
    def grams(self) -> Array:
        return self.splines.remove(self.raw, self.nuisance)

    @property
    def rss(self) -> float:
        """The residual sum of squares once the nuisance is removed."""
        explained = self.nuisance @ self.raw[:, self.splines.trend, -1:]
        left = float(self.raw[:, -1, -1].sum() - np.sum(explained**2))
        return max(left, RSS_FLOOR * len(self.splines.panel))

    def objective(self, shares: Array) -> float:
        return self.rss + float(np.sum(self.local * _times(shares, self.local)))

    def equations(self, shares: Array, damping: float = 0.0) -> tuple[System, Array]:
        """The Gauss-Newton system, and its right-hand side."""
        layout, grams = self.layout, self.grams
        hessians = grams[:, :-1, :-1] + shares
        hold_anchors(layout, self.anchors, self.local, hessians)
        diagonal = np.einsum("nii->ni", hessians)
        diagonal += damping * np.einsum("nii->ni", grams)[:, :-1].clip(0)
        gradient = layout.total(grams[:, :-1, -1] - _times(shares, self.local))
        return factor(layout, hessians), gradient

    def moved(self, local: Array) -> State:
        local = rescale(self.layout, self.anchors, local)
        return replace(self, local=local, raw=self.splines.grams(local))


def hold_anchors(layout: PanelLayout, anchors: Array, local: Array, hessians: Array) -> None:
    """Add to the units' `hessians` what keeps a step from changing an anchor's norm."""
    for anchor in anchors:
        unit, slot = layout.unit_of[anchor], layout.splines.slots[layout.slot_of[anchor]]
        a = local[unit, slot]
        hessians[unit, slot, slot] += (
            _FIRMNESS * len(layout.splines.panel) / (a @ a) * np.outer(a, a)
        )


def factor(layout: PanelLayout, hessians: Array) -> System:
    """Factor the sum of the units' `hessians`, adding to their diagonals what rounding needs."""
    diagonal = np.einsum("nii->ni", hessians)
    jitter = _JITTER * (np.abs(diagonal) + layout.splines.panel.sizes[:, None])
    for extra in (1, 1e2, 1e4, 1e6):
        diagonal += extra * jitter
        try:
            return System(layout, hessians)
        except np.linalg.LinAlgError:
            continue
    raise SemivaryError(
        "The data cannot tell the curves apart. Use fewer terms, groups or basis functions."
    )


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _norms(layout: PanelLayout, local: Array) -> Array:
    """The root mean square of each curve's coefficients."""
    squares = np.column_stack(
        [np.mean(local[:, slot] ** 2, axis=1) for slot in layout.splines.slots]
    )
    return np.sqrt(squares[layout.unit_of, layout.slot_of])


def choose_anchors(layout: PanelLayout, local: Array) -> Array:
    """For each linked set in turn, the a curve that carries the most weight."""
    weight = np.where(is_g(layout.slot_of), -1, _norms(layout, local) ** 2 * layout.members)
    order = np.lexsort((-weight.astype(np.float32), layout.linked))  # rounding must not break ties
    return order[np.unique(layout.linked[order], return_index=True)[1]]


def rescale(layout: PanelLayout, anchors: Array, local: Array) -> Array:
    """Give every anchor a norm of one, leaving each product a g as it is."""
    factors = _norms(layout, local)[anchors][layout.linked[layout.labels]]
    local = local.copy()
    for s, slot in enumerate(layout.splines.slots):
        local[:, slot] *= factors[:, s, None] ** (1 if is_g(s) else -1)
    return local


def first_curves(layout: PanelLayout, guess: Array) -> Array:
    """The a curves of `guess`, averaged by group. All else is zero."""
    splines = layout.splines
    local = layout.average(guess * splines.is_a)[layout.columns]
    vanished = _norms(layout, local)[layout.labels] < RIDGE
    for s, _ in splines.panel.pairs:
        local[vanished[:, s], splines.slots[s]] = 1
    return local


def start(
    splines: Splines, labels: Array, guess: Array, nuisance: Array, smoothing: float
) -> State:
    """Average the a curves of `guess` by group, and fit all else to them, which is linear."""
    layout = PanelLayout(splines, labels)
    local = first_curves(layout, guess)
    anchors = choose_anchors(layout, local)
    local = rescale(layout, anchors, local)

    def penalty(local: Array) -> Penalty:
        strength = np.append(layout.curve_means(splines.strength(local)), 1.0)
        return Penalty(np.full(len(strength), smoothing), strength, RIDGE)

    state = State(layout, anchors, penalty(local), nuisance, local, splines.grams(local))
    system, gradient = state.equations(state.penalty.shares(layout))
    state = state.moved(local + system.solve(gradient)[layout.columns] * ~splines.is_a)
    return replace(state, penalty=penalty(state.local))


def minimise(state: State, tolerance: float, maxiter: int, target: float = np.inf) -> State:
    """Take steps until one promises less than `tolerance`, in units of the residual variance.

    A fit that is plainly not going to bring its RSS below `target` stops early.
    """
    shares, nobs = state.penalty.shares(state.layout), len(state.splines.panel)
    objective, damping = state.objective(shares), state.damping
    for _ in range(maxiter):
        while True:
            system, gradient = state.equations(shares, damping)
            step = system.solve(gradient)
            promised = step @ gradient
            if promised < tolerance * objective / nobs or damping > _MOST_DAMPING:
                return replace(state, damping=0.0, converged=True)
            if state.rss - _PATIENCE * promised > target:
                return replace(state, converged=False)
            trial = state.moved(state.local + step[state.layout.columns])
            gain = objective - trial.objective(shares)
            if gain < promised / 4:
                damping = max(8 * damping, _LEAST_DAMPING)
            elif gain > promised / 2:
                damping /= 8
            if gain > 0:
                break
        state, objective = trial, objective - gain
    return replace(state, damping=damping, converged=False)
