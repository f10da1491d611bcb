"""Reading a kernel fit's curves at any point, by making the local fit there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.kernel.fit import KernelFit
from semivary.kernel.local import LocalFit, LocalSmoother, at_rows
from semivary.kernel.problem import FINAL_NODES, KernelProblem, given_effects
from semivary.kernel.profile import TOLERANCE, limited
from semivary.solve.problem import Problem
from semivary.solve.spline import MAXITER

#: A window that holds too few rows grows by this factor until it holds enough.
_GROWTH = 1.25


def widening(smoother: LocalSmoother) -> Iterator[LocalSmoother]:
    """Yield the smoother, then ever wider ones until every row is well inside the window."""
    while True:
        yield smoother
        if smoother.bandwidth > 2:
            return
        smoother, least = smoother.using(smoother.bandwidth * _GROWTH), smoother.least
        if least is not None:
            smoother = smoother.no_narrower(replace(least, widths=least.widths * _GROWTH))


class KernelCurves:
    """The curves of a kernel fit. Beyond the data they are flat, or the end windows' lines."""

    def __init__(self, problem: Problem, fit: KernelFit) -> None:
        self.fit = fit
        self.local = local = KernelProblem(
            given_effects(problem, fit.given_effects), fit.pilot, fit.window
        )
        local.widen(fit.least)
        self.smoother = local.smoother.using(fit.curve_bandwidth / local.range)
        self.offset = local.data.offset + local.data.constant @ fit.constants
        self.mix = fit.pilot.layout.mix
        #: The standardised coefficients, apart from what the local fits add.
        self.levels = local.anchor.copy()
        self.levels[local.constants] += fit.constants

    def unit(self, at: Array) -> Array:
        unit = (at - self.local.low) / self.local.range
        return unit % 1 if self.smoother.cyclic else unit

    def coefficients(self, at: Array) -> tuple[Array, Array]:
        """Return all columns' coefficients at `at`, and where a fixed window had to be widened."""
        values, widened = self._standardised(self.unit(at))
        whole = np.tile(self.levels, (len(at), 1))
        whole[:, self.local.curves] += values
        return whole @ self.mix.T, widened

    def predictor(self, x: Array, at: Array) -> tuple[Array, Array]:
        """Return the linear predictor without offset or random effects, and the widened rows."""
        x, unit = x @ self.mix, self.unit(at)
        varying, curves = x[:, self.local.curves], np.empty(len(x))
        exact = np.ones(len(x), dtype=bool)
        if not self.fit.family.is_linear:  # where the fit interpolated between nodes, do the same
            nodes = self.smoother.nodes(FINAL_NODES)
            if len(nodes) < len(self.smoother.distinct):
                after = nodes.searchsorted(unit).clip(1, len(nodes) - 1)
                widths = self.smoother.widths(nodes[after])
                gap = nodes[after] - nodes[after - 1] > 2 * widths / FINAL_NODES
                exact = gap | (unit < 0) | (unit > nodes[-1])
                table = self._standardised(nodes)[0][:, :, None]
                curves[~exact] = at_rows(nodes, table, unit[~exact], varying[~exact])[:, 0]
        widened = np.zeros(len(x), dtype=bool)
        values, widened[exact] = self._standardised(unit[exact])
        curves[exact] = np.einsum("ij,ij->i", varying[exact], values)
        return x @ self.levels + curves, widened

    def _standardised(self, unit: Array) -> tuple[Array, Array]:
        nodes, node_of = np.unique(unit.clip(0, 1), return_inverse=True)
        p = len(self.local.curves)
        level, slope = np.zeros((2, len(nodes), p))
        waiting, widened = np.arange(len(nodes)), np.zeros(len(nodes), dtype=bool)
        for smoother in widening(self.smoother):
            if not len(waiting):
                break
            local = self._fit(smoother, nodes[waiting])
            level[waiting] = local.coefficients[:, :p, 0]
            if smoother.degree and not self.fit.window.flat:
                slope[waiting] = local.coefficients[:, p:, 0] / smoother.reaches(local.nodes)
            waiting = waiting[local.singular]
            widened[waiting] = not self.fit.window.adaptive
        beyond = (unit - nodes[node_of])[:, None]
        return level[node_of] + beyond * slope[node_of], widened[node_of]

    def _fit(self, smoother: LocalSmoother, nodes: Array) -> LocalFit:
        data, family = self.local.data, self.fit.family
        if family.is_linear:
            return smoother.fit(nodes, data.weights, (data.y - self.offset)[:, None])
        coefficients = self.local.start(smoother, nodes)
        for _ in range(MAXITER):
            local = smoother.scoring_step(
                nodes, coefficients, family, data.y, data.weights, self.offset, data.constant[:, :0]
            )
            step = limited(local.coefficients[:, :, 0], smoother, family)
            step[local.singular] = 0
            local.coefficients[:, :, 0] = coefficients = coefficients + step
            if np.abs(step).max() < family.least_step(TOLERANCE):
                break
        return local
