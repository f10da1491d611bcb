"""The joint posterior of curves, parents, shocks and unit effects, linearised at given curves.

The unit effects are absorbed unit by unit. The curves then form a `System`, A, and the parents and
shocks a *border* to it. The covariance of both is A^-1, padded with zeros, plus U U'.

If the whitened rows have relative variances D that did not weight them, a contrast whose loadings
on those rows are l has the further variance l'(D - I) l.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from semivary._arrays import Array, inverse_root, matrix_root
from semivary.models.panel.shrunk.noise import PanelErrors, PredictedEffects
from semivary.models.panel.shrunk.priors import DEPARTURE, PARENT, HierarchicalPrior
from semivary.models.panel.solve.data import whitened
from semivary.models.panel.solve.solver import factor, hold_anchors
from semivary.models.panel.solve.system import PanelLayout


@dataclass(frozen=True, eq=False)
class WorkingProblem:
    """A least-squares problem: the `response`, its errors, and the priors' `precisions`."""

    layout: PanelLayout
    anchors: Array
    priors: list[HierarchicalPrior]
    precisions: Array
    errors: PanelErrors
    response: Array

    def effects(self, local: Array) -> PredictedEffects:
        return self.errors.effects(self.response - self.layout.splines.mean(local))

    def cost(self, local: Array) -> float:
        params = self.layout.average(local)
        return sum(k.cost(params, p) for k, p in zip(self.priors, self.precisions, strict=True))

    def sums_of_squares(self, local: Array) -> Array:
        """The size of each part of the curves that has a variance: shape (priors, 2, 3)."""
        params, squares = self.layout.average(local), np.zeros(self.precisions.shape)
        for prior, precisions, own in zip(self.priors, self.precisions, squares, strict=True):
            parent, shapes = prior.parent(params, precisions)
            own[int(prior.grouped)] = np.bincount(prior.parts, np.sum(shapes**2, axis=0), 3)
            if prior.grouped:
                own[PARENT] = np.bincount(prior.parts, parent**2, 3)
        return squares


class JointPosterior:
    """The posterior of a `WorkingProblem` at the curves `local`. Covariances are over the scale.

    Attributes
    ----------
    pull : ndarray
        How each unit's effects give way to each of its coefficients.
    root, shock_root : ndarray
        The rows of U for the distinct coefficients, and for the shocks.
    """

    def __init__(self, problem: WorkingProblem, local: Array) -> None:
        layout, errors, whitening = problem.layout, problem.errors, problem.errors.whitening
        splines = layout.splines
        self.problem, self.local, self.params = problem, local, layout.average(local)
        rows = splines.linearise(local)
        self.effects = errors.effects(rows[:, -1] + problem.response - splines.panel.y)
        rows = whitened(whitening.matrix, rows)
        rows[:, -1] = self.effects.innovations
        grams, totals = splines.unit_grams(rows), whitening.totals(rows)[:, :, :-1]
        self.pull = errors.conditional @ totals
        self.gradient = layout.total(grams[:, :-1, -1])
        hessians = grams[:, :-1, :-1] - totals.mT @ self.pull
        crosses, corners = self._add_priors(hessians)
        hold_anchors(layout, problem.anchors, local, hessians)
        self.system = factor(layout, hessians)
        crosses.append(self._shock_cross(rows[:, :-1]))
        cross = np.vstack(crosses)
        self.root = np.zeros((layout.size, 0))
        self._border = np.zeros((0, 0))
        if len(cross):
            solved = self.system.solve(cross)
            corner = scipy.linalg.block_diag(*corners, errors.shock_information)
            corner.flat[:: len(corner) + 1] *= 1 + 1e-10
            self._border = inverse_root(corner - cross @ solved.T).T
            self.root = -solved.T @ self._border
        self.shock_root = self._border[len(cross) - len(errors.shock_prior) :]
        self.inverses = self.system.unit_inverses()
        self._count()

    def _add_priors(self, hessians: Array) -> tuple[list[Array], list[Array]]:
        """Add the priors to the hessians and gradient; return the parents' part of the border."""
        crosses, corners = [], []
        for prior, precisions in zip(self.problem.priors, self.problem.precisions, strict=True):
            own = precisions[int(prior.grouped), prior.parts]
            tie = own[:, None] * prior.reader
            for unit, span in prior.places:
                hessians[unit, span, span] += prior.reader.T @ tie
            self.gradient[prior.columns] -= prior.parent(self.params, precisions)[1] @ tie
            if prior.grouped:
                crosses.append(np.zeros((len(own), len(self.params))))
                crosses[-1][:, prior.columns] = -tie[:, None]
                corners.append(np.diag(precisions[PARENT, prior.parts] + len(prior.places) * own))
        return crosses, corners

    def _shock_cross(self, white: Array) -> Array:
        layout, errors = self.problem.layout, self.problem.errors
        panel, whitening, count = layout.splines.panel, errors.whitening, len(errors.shock_prior)
        if not count:
            return np.zeros((0, layout.size))
        left = white - whitening.own @ self.pull.reshape(-1, white.shape[1])
        cells = panel.periods[1][:, None] * layout.size + layout.columns[panel.unit]
        sums = np.bincount(cells.ravel(), (whitening.matrix.T @ left).ravel(), count * layout.size)
        return sums.reshape(count, -1)

    def _count(self) -> None:
        """Find the degrees of freedom of every part that has a variance."""
        problem, errors, start = self.problem, self.problem.errors, 0
        self.curve_edf = np.zeros((len(problem.priors), 2, 3))
        for k, (prior, precisions) in enumerate(
            zip(problem.priors, problem.precisions, strict=True)
        ):
            blocks = np.array([self.inverses[unit, span, span] for unit, span in prior.places])
            posterior = np.sum(prior.reader @ blocks * prior.reader, axis=2)
            root, levels = prior.reader @ self.root[prior.columns], []
            if prior.grouped:
                above, start = (
                    self._border[start : start + len(prior.reader)],
                    start + len(prior.reader),
                )
                root = root - above
                levels.append((PARENT, np.sum(above**2, axis=1)[None]))
            levels.append((DEPARTURE * prior.grouped, posterior + np.sum(root**2, axis=2)))
            for level, variances in levels:
                edf = np.sum(1 - precisions[level, prior.parts] * variances, axis=0).clip(0)
                self.curve_edf[k, level] = np.bincount(prior.parts, edf, 3)
        splines = problem.layout.splines
        constants = splines.common.stop - splines.trend.stop
        self.edf = float(self.curve_edf.sum()) + constants - len(problem.anchors)
        own_root = (
            self.pull @ self.root[problem.layout.columns] + errors.shock_pull @ self.shock_root
        )
        posterior = np.sum(self.pull @ self.inverses * self.pull, axis=2) + np.sum(
            own_root**2, axis=2
        )
        posterior += np.einsum("naa->na", errors.conditional)
        self.own_edf = np.sum(1 - errors.ratios * posterior, axis=0).clip(0)
        explained = np.sum(errors.shock_prior @ self.shock_root * self.shock_root)
        self.shock_edf = max(len(self.shock_root) - float(explained), 0.0)
        spent = self.edf + self.own_edf.sum() + self.shock_edf
        self.residual_dof = max(len(problem.response) - float(spent), 1.0)

    def leverage(self) -> Array:
        """The share of each whitened row's variance that the fit takes up."""
        layout, errors = self.problem.layout, self.problem.errors
        panel, whitening = layout.splines.panel, errors.whitening
        shares = np.empty(len(panel))
        for i, (start, size) in enumerate(zip(panel.starts, panel.sizes, strict=True)):
            rows = slice(start, start + size)
            own = whitening.own_columns[rows]
            left = self._white[rows] - own @ self.pull[i]
            root = left @ self.root[layout.columns[i]]
            if len(self.shock_root):
                root += whitening.shocks[rows] @ self.shock_root
                root -= own @ (errors.shock_pull[i] @ self.shock_root)
            parts = left @ self.inverses[i] * left, own @ errors.conditional[i] * own, root**2
            shares[rows] = sum(part.sum(axis=1) for part in parts)
        return shares

    def step(self) -> Array:
        """The Gauss-Newton step in the distinct coefficients."""
        return self.system.solve(self.gradient) + self.root @ (self.gradient @ self.root)

    def whiten(self, contrasts: Array) -> Array:
        """Return Z, where Z Z' is the covariance of `contrasts` in the distinct coefficients."""
        if self.problem.errors.whitening.noise.unweighted_variances is None:
            return self._posterior_root(contrasts)
        if len(contrasts) >= len(self.params):
            return contrasts @ self._sandwich_root
        return self._sandwich(contrasts)

    def _posterior_root(self, contrasts: Array) -> Array:
        return np.hstack([self.system.whiten(contrasts), contrasts @ self.root])

    @cached_property
    def _sandwich_root(self) -> Array:
        return self._sandwich(np.eye(len(self.params)))

    @cached_property
    def _white(self) -> Array:
        """The derivatives of each whitened row in its unit's coefficients."""
        rows = self.problem.layout.splines.linearise(self.local)
        return whitened(self.problem.errors.whitening.matrix, rows)[:, :-1]

    def _sandwich(self, contrasts: Array) -> Array:
        layout, errors = self.problem.layout, self.problem.errors
        panel, whitening, through = layout.splines.panel, errors.whitening, contrasts @ self.root
        solved = (self.system.solve(contrasts) + through @ self.root.T).T
        shocks, root = self.shock_root @ through.T, self._posterior_root(contrasts)
        covariance, variances = root @ root.T, whitening.noise.unweighted_variances
        assert variances is not None
        for i, (start, size) in enumerate(zip(panel.starts, panel.sizes, strict=True)):
            rows = slice(start, start + size)
            own = whitening.own_columns[rows]
            loadings = (self._white[rows] - own @ self.pull[i]) @ solved[layout.columns[i]]
            if len(shocks):
                loadings += whitening.shocks[rows] @ shocks - own @ (errors.shock_pull[i] @ shocks)
            covariance += (loadings.T * (variances[rows] - 1)) @ loadings
        sizes = np.sqrt(covariance.diagonal().clip(1e-300))[:, None]
        return sizes * matrix_root(covariance / sizes / sizes.T)
