"""Inference for a kernel fit, from the weights that its estimates put on the rows.

At a bandwidth that is good for estimation, a local fit's bias is as large as its standard
error. Bands are therefore built on a local quadratic fit to the working response, which
removes the leading bias and has its own, larger, variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array, blocks, check_memory
from semivary.errors import SemivaryError
from semivary.inference.bands import CurveEstimate
from semivary.inference.covariance.base import Omega
from semivary.inference.extrapolation import Extrapolation
from semivary.inference.functionals import Joint
from semivary.inference.spline import SplineInference
from semivary.inference.working import BLOCK_CELLS
from semivary.kernel.clustered import root_of
from semivary.kernel.curves import KernelCurves, widening
from semivary.kernel.local import LocalSmoother, row_weights, transpose_between, transpose_smooth
from semivary.kernel.problem import FINAL_NODES
from semivary.kernel.profile import smooth_rows
from semivary.solve.matrix.products import FilteredMatrix
from semivary.solve.mixed.gls import Precision, RandomEffects, cluster_products

#: Bands use a bandwidth of at most this share of the index's range. Cross-validation goes
#: far above it when the signal is weak, and one quadratic then cannot follow the curve.
_WIDEST = 0.3
#: Standard errors of predictions cost (fitted rows) x (new rows); this is the most allowed.
_MOST_PAIRS = 2e9


class KernelInference:
    """Covariances of whatever is read off a kernel fit. `pilot` serves its pilot spline fit."""

    #: The values of `estimate`'s `second` whose bands a simultaneous band must cover.
    simultaneous = (False, True)

    def __init__(self, curves: KernelCurves, pilot: SplineInference) -> None:
        self.curves, self.pilot, self.fit = curves, pilot, curves.fit
        data, fit = curves.local.data, curves.fit
        self.data = data
        eta = fit.eta[data.order]
        working = fit.family.working(data.y, eta, data.weights)
        if (learnt := pilot.problem.errors) and learnt.sensitivity is not None:
            slopes = learnt.sensitivity[data.order]
            working = replace(
                working, residual=working.residual / slopes, weights=working.weights * slopes
            )
        self.weights, self.root = working.weights, np.sqrt(working.weights)
        self.response = eta + working.residual - curves.offset
        self.residual = working.residual
        random, clusters = pilot.problem.random, pilot.problem.clusters
        if fit.random is not None and random is not None and clusters is not None:
            self.residual = self.residual + fit.random.predictor(random, clusters)[data.order]

    def _unsorted(self, values: Array) -> Array:
        unsorted = np.empty_like(values)
        unsorted[self.data.order] = values
        return unsorted

    def _on_errors(self, loadings: Array) -> Array:
        """Turn weights on the sorted rows that were smoothed into weights on the Pearson errors."""
        loadings, given = self._unsorted(loadings), self.fit.given_effects
        if given is not None:
            loadings = _through_effects(loadings, given, self.pilot)
        return loadings / self._unsorted(self.root)[:, None]

    @cached_property
    def errors(self) -> Omega:
        pilot, pearson = self.pilot, self._unsorted(self.root * self.residual)
        return pilot.spec.for_kernel(pilot, pilot.errors, self.fit, pearson)

    @cached_property
    def _constant_loadings(self) -> Array:
        """(I - S)' Q F~ (F~' Q F~)^-1, for F~ = (I - S) F and Q the rows' precision."""
        data, local = self.data, self.curves.local
        if not data.constant.shape[1]:
            return data.constant
        smoother = local.smoother.using(self.fit.bandwidth / local.range)
        even = not np.ndim(smoother.widths(smoother.distinct))
        nodes = smoother.distinct if even else smoother.nodes(FINAL_NODES)
        fitted = smoother.fit(nodes, self.weights, data.constant)
        fitted.singular[:] = False  # under separation, weights vanish in some windows
        adjusted = data.constant - smooth_rows(smoother, fitted, self.weights)[0]
        root = root_of(self.fit.variances)
        weighted = Precision(self.weights, data.clusters, data.random, root)(adjusted)
        weighted = weighted @ np.linalg.inv(adjusted.T @ weighted)
        transpose = transpose_smooth if even else transpose_between
        return weighted - transpose(smoother, fitted, self.weights, weighted)

    def constants(self) -> tuple[Array, Array, Array]:
        """The constant coefficients, their covariance, and its degrees of freedom."""
        own = self.curves.local.constants
        mix = self.curves.mix[np.ix_(own, own)]
        if not len(own):
            return np.zeros(0), mix, np.zeros(0)
        loadings = self._on_errors(self._constant_loadings) @ mix.T
        covariance = loadings.T @ self.errors.apply(loadings)
        return mix @ self.curves.levels[own], covariance, self.errors.dof(loadings)

    def estimate(self, at: Array, contrast: Array, second: bool = False) -> CurveEstimate:
        """Bias-corrected estimates of sum_j contrast[k, j] * beta_j(at[k]).

        With `second`, the uncorrected ones. A simultaneous band covers both, which makes up
        for the bandwidth having been chosen from the same data.
        """
        return self._estimate(self._smoother(second), at, contrast).plus(self.away(at, contrast))

    def _smoother(self, second: bool) -> LocalSmoother:
        smoother = self.curves.smoother
        return smoother if second else smoother.using(min(smoother.bandwidth, _WIDEST), 2)

    def joint(self, at: Array, contrast: Array, weights: Array, second: bool = False) -> Joint:
        cells = 3 * len(self.root) * len(weights)
        check_memory(cells, "This covariance of a kernel fit", "Ask for fewer points.")
        centre, loadings = np.zeros(len(weights)), np.zeros((len(self.root), len(weights)))
        for part, values, own in self._loadings(self._smoother(second), self._held(at), contrast):
            centre += weights[:, part] @ values
            loadings += own @ weights[:, part].T
        return Joint(centre, loadings.T @ self.errors.apply(loadings), self.errors.dof(loadings))

    def unseen(self, at: Array, contrast: Array) -> Array:
        variance = self.away(at, contrast)
        if (beyond := self._held(at) != at).any():
            drift = self._drift(at[beyond], contrast[beyond])
            variance[beyond] += drift.centre**2 + drift.variance
        return variance

    def _held(self, at: Array) -> Array:
        """Where the curves are read: beyond the data, flat ones keep their last values."""
        local, flat = self.curves.local, self.fit.window.flat and not self.curves.smoother.cyclic
        return at.clip(local.low, local.low + local.range) if flat else at

    def _drift(self, at: Array, contrast: Array) -> CurveEstimate:
        line = self.curves.smoother.using(self.curves.smoother.bandwidth, 1)
        return self._continued(line, at, contrast, drift=True)

    def away(self, at: Array, contrast: Array) -> Array:
        """No window can show what a curve does inside a long gap."""
        return self._gaps.variance(contrast, (at,))

    @cached_property
    def _gaps(self) -> Extrapolation:
        return Extrapolation(self.pilot.problem, self.pilot.fit, gaps_only=True)

    def prediction_variance(
        self, x: Array, indexes: tuple[Array, ...], random: Array | None, clusters: Array | None
    ) -> Array:
        """The variance of new rows' predictors. It leaves out the smoothing bias."""
        if len(x) * len(self.root) > _MOST_PAIRS:
            raise SemivaryError(
                f"A kernel fit of {len(self.root):,} rows gives standard errors for at most "
                f"{int(_MOST_PAIRS / len(self.root)):,} rows at a time. Use predict(), fewer "
                "rows, or the spline smoother."
            )
        variance = self._estimate(self.curves.smoother, indexes[0], x).variance
        if self.fit.random is not None and random is not None and clusters is not None:
            own = self.fit.scale * self.fit.random.conditional[clusters]
            variance += np.einsum("ia,iab,ib->i", random, own, random) * (clusters >= 0)
        return variance

    def _estimate(self, smoother: LocalSmoother, at: Array, contrast: Array) -> CurveEstimate:
        """Where a curve is held flat, its variance gains the mean square of the drift since.

        The drift is that of the line fitted in the end window.
        """
        curve_estimate = self._continued(smoother, held := self._held(at), contrast)
        if (beyond := held != at).any():
            drift = self._drift(at[beyond], contrast[beyond])
            curve_estimate.variance[beyond] += drift.centre**2 + drift.variance
            together = drift.centre[1:] * drift.centre[:-1] + drift.neighbour
            curve_estimate.neighbour[beyond[1:] & beyond[:-1]] += together[
                np.diff(beyond.nonzero()[0]) == 1
            ]
        return curve_estimate

    def _continued(
        self, smoother: LocalSmoother, at: Array, contrast: Array, drift: bool = False
    ) -> CurveEstimate:
        """Estimates that go on as lines beyond the data; with `drift`, only their change there."""
        centre, variance, dof, before = np.empty((4, len(at)))
        last = np.zeros(len(self.root))
        for part, values, loadings in self._loadings(smoother, at, contrast, drift):
            centre[part] = values
            applied = self.errors.apply(loadings)
            variance[part] = np.einsum("ij,ij->j", loadings, applied)
            before[part] = [
                last @ applied[:, 0],
                *np.einsum("ij,ij->j", loadings[:, :-1], applied[:, 1:]),
            ]
            dof[part], last = self.errors.dof(loadings), loadings[:, -1]
        return CurveEstimate(centre, variance, before[1:], dof)

    def _loadings(
        self, smoother: LocalSmoother, at: Array, contrast: Array, drift: bool = False
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Some of the points at a time, with their estimates and their loadings on the errors."""
        curves, local = self.curves, self.curves.local
        contrast, unit = contrast @ curves.mix, curves.unit(at)
        for part in blocks(len(at), max(BLOCK_CELLS // len(self.root), 4)):
            level, varying = contrast[part] * (not drift), contrast[part][:, local.curves]
            loadings = self._curve_loadings(smoother, unit[part], level[:, local.curves], varying)
            centre = self.response @ loadings + level @ curves.levels
            through = level[:, local.constants].T - self.data.constant.T @ loadings
            yield part, centre, self._on_errors(loadings + self._constant_loadings @ through)

    def _curve_loadings(
        self, smoother: LocalSmoother, unit: Array, level: Array, slope: Array
    ) -> Array:
        """Each row's weight in ``level[k] @ beta + slope[k] @ drift``: shape (rows, points)."""
        loadings = np.zeros((len(self.root), len(unit)))
        nodes, waiting = unit.clip(0, 1), np.argsort(unit, kind="stable")
        for current in widening(smoother):
            local = current.fit(
                nodes[waiting], self.weights, np.empty((len(self.root), 0)), slopes=True
            )
            beyond = (unit - nodes)[waiting, None] / current.reaches(local.nodes)
            readout = np.hstack([level[waiting], beyond * slope[waiting]])
            readers = np.einsum("kj,kjc->kc", readout[:, : local.inverse.shape[1]], local.inverse)
            loadings[:, waiting] = 0
            for tile, weights in row_weights(current, local.nodes, readers):
                loadings[tile.rows, waiting[tile.points]] += weights.T
            waiting = waiting[local.singular]
            if not len(waiting):
                break
        return loadings * self.weights[:, None]


def _through_effects(loadings: Array, effects: RandomEffects, pilot: SplineInference) -> Array:
    """Turn weights on y - Z b into weights on y.

    The effects are b = C Z'W (y - B theta), where the pilot's theta is H^-1 B'V^-1 y.
    """
    problem, linear, own = pilot.problem, pilot.linear, pilot.fit.random
    random, clusters, white = problem.random, problem.clusters, linear.problem.random
    assert random is not None and clusters is not None and own is not None and white is not None

    def shared(z: Array, conditional: Array, values: Array) -> Array:
        """Z C Z' values."""
        shrunk = conditional @ cluster_products(z, np.ones(len(z)), values, clusters)
        return np.sum([z[:, a, None] * shrunk[clusters, a] for a in range(z.shape[1])], axis=0)

    taken = problem.weights[:, None] * shared(random, effects.conditional, loadings)
    matrix, weights = linear.matrix, linear.weights[:, None]
    plain = matrix.plain if isinstance(matrix, FilteredMatrix) else matrix
    returned = weights * matrix.dot(pilot.fit.gain.T @ plain.transpose_dot(taken))
    returned -= weights * shared(white, own.conditional, returned)
    if isinstance(matrix, FilteredMatrix):
        returned = matrix.filter.matrix.T @ returned
    return loadings - taken + returned
