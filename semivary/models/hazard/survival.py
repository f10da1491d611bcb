"""Cumulative hazards and restricted means, with their errors by the delta method.

A row with the hazard h_k in interval k has the cumulative hazard H(t) = sum_k w_k(t) h_k, where
w_k(t) is how much of the interval has passed by t. Its survival is exp(-H), and limits are found
for log H, so that they stay between 0 and 1. Covariates keep their values throughout.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from semivary._arrays import Array, blocks
from semivary.formula.encoder import Rows
from semivary.inference.bands import CurveEstimate
from semivary.models.hazard.pieces import time_within
from semivary.models.vcm.fitted import Fitted
from semivary.solve.clustering import members
from semivary.solve.matrix.products import SplineMatrix

#: Rows are handled this many cells at a time.
_CELLS = 2**21
#: Frailties are integrated out at this many points.
_NODES = 32


@dataclass(frozen=True, eq=False)
class Hazards:
    """Those of some coded `rows`, which lack the index `time`, in the intervals between `cuts`.

    If `averaged`, survival is the mean over frailties; otherwise known clusters have their own.
    `survived` is the cumulative hazard that each row is known to have come through.
    """

    fitted: Fitted
    cuts: Array
    time: str
    rows: Rows
    averaged: bool = False
    survived: Array | float = 0.0

    def having_reached(self, start: float) -> Hazards:
        """Frail subjects are fewer among those who reach a later time."""
        if not (self.averaged and self.fitted.fit.random and start > self.cuts[0]):
            return self
        ends = (np.full(len(self.rows), time) for time in (self.cuts[0], start))
        return replace(self, survived=self.at_own_times(*ends)[0])

    @property
    def _has_effects(self) -> bool:
        return self.fitted.fit.random is not None and self.rows.clusters is not None

    def _shift(self) -> Array:
        """What the offset and any frailties add to each row's log hazard."""
        rows, random = self.rows, self.fitted.fit.random
        shift = np.zeros(len(rows)) if rows.offset is None else rows.offset
        return shift + random.total(rows.mixed) if random and self._has_effects else shift

    def _indexes(self, taken: Array, times: Array) -> tuple[Array, ...]:
        own = self.rows.indexes
        return tuple(times if u == self.time else own[u][taken] for u in self.fitted.indexes)

    def log_hazard(self, times: Array) -> Array:
        """Each row's, at its own one of the `times`."""
        indexes = self._indexes(np.arange(len(times)), times)
        return self.fitted.pilot.predictor(self.rows.matrix, indexes) + self._shift()

    def _blocks(self, width: int) -> Iterator[tuple[slice, SplineMatrix, Array]]:
        """Some rows; B for them in every interval; and their hazards, a column for each."""
        fit, shift = self.fitted.pilot, self._shift()
        middles = (self.cuts[1:] + self.cuts[:-1]) / 2
        for part in blocks(len(self.rows), max(_CELLS // (width * len(middles)), 1)):
            own = np.arange(part.start, part.stop)
            taken = own.repeat(len(middles))
            indexes = self._indexes(taken, np.tile(middles, len(own)))
            matrix = SplineMatrix(fit.layout, self.rows.matrix[taken], indexes)
            eta = matrix.dot(fit.params).reshape(len(own), -1) + shift[part, None]
            yield part, matrix, np.exp(eta.clip(-300, 300))

    def frailties(self) -> Iterator[tuple[Array, Array]]:
        """The points over which survival is averaged: a weight and a factor, for each row."""
        random = self.fitted.fit.random
        if not (self.averaged and random):
            yield np.ones(len(self.rows)), np.ones(len(self.rows))
            return
        each = zip(random.terms, self.rows.mixed, strict=True)
        variance = sum(np.sum(t.random @ own.covariance * t.random, axis=1) for own, t in each)
        nodes, weights = special.roots_hermitenorm(_NODES)
        factors = np.exp(np.outer(nodes, np.sqrt(variance)))
        shares = special.softmax(np.log(weights)[:, None] - factors * self.survived, axis=0)
        yield from zip(shares, factors, strict=True)

    def survival(self, cumulative: Array) -> Array:
        """From cumulative hazards, of which each row has a row."""
        each = [w[:, None] * np.exp(-f[:, None] * cumulative) for w, f in self.frailties()]
        return np.sum(each, axis=0)

    def at_own_times(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """Each row's cumulative hazard between its own two times, and its hazard at the second."""
        total, last = np.empty((2, len(self.rows)))
        for part, _, hazard in self._blocks(1):
            spans = time_within(self.cuts, start[part, None], stop[part])
            total[part] = np.sum(hazard * spans, axis=1)
            last[part] = hazard[np.arange(len(hazard)), self.cuts[1:-1].searchsorted(stop[part])]
        return total, last

    def log_cumulative(self, start: float, at: Array) -> tuple[Array, Array, Array]:
        """log H and its variance, for the times `at`, of which each row has a row; and the dof."""
        fitted, inference = self.fitted, self.fitted._spline_inference
        size, n = fitted.pilot.layout.size, len(self.rows)
        logs, variance, typical = np.empty(at.shape), np.empty(at.shape), np.zeros(size)
        effects = inference.random_rows(self.rows.mixed) if self._has_effects and n else None
        for part, matrix, hazard in self._blocks(size + at.shape[1]):
            shape = *at[part].shape, -1
            shares = (
                time_within(self.cuts, start, at[part].ravel()).reshape(shape) * hazard[:, None]
            )
            total = shares.sum(axis=2).clip(1e-300)
            columns = matrix.dot(np.eye(size)).reshape(*hazard.shape, size)
            gradient = shares / total[..., None] @ columns
            own = np.zeros((len(hazard), 1))
            if effects is not None:
                gradient -= (effects[part] @ inference.coupling.shrunk)[:, None]
                own += inference.coupling.conditional.variance(effects[part])[:, None]
            logs[part] = np.log(total)
            variance[part] = np.sum(gradient @ inference.covariance * gradient, axis=2) + own
            beyond = (at[part] - max(self.cuts[-1], start)).clip(0) * hazard[:, -1:] / total
            variance[part] += self._away(part, at[part], beyond)
            typical += gradient.sum(axis=(0, 1))
        return (
            logs,
            variance.clip(0),
            degrees_of_freedom(fitted, typical[None]) if n else np.ones(1),
        )

    def _away(self, part: slice, at: Array, beyond: Array) -> Array:
        """The variance for leaving the data, where the share `beyond` of H lies after follow-up."""
        taken = np.arange(part.start, part.stop).repeat(at.shape[1])
        variance, x = self.fitted._spline_inference._extrapolation.variance, self.rows.matrix[taken]
        inside, whole = (
            variance(x, self._indexes(taken, times.ravel())).reshape(at.shape)
            for times in (at.clip(max=self.cuts[-1]), at)
        )
        return inside + beyond**2 * (whole - inside)

    def restricted_means(
        self, start: float, until: float, shares: Array | None
    ) -> tuple[Array, Array]:
        """Each row's area under survival; and their gradients, or that of their `shares`' sum."""
        spans, size = (
            time_within(self.cuts, start, np.array([until])),
            self.fitted.pilot.layout.size,
        )
        means, gradients = np.zeros(len(self.rows)), []
        frailties = list(self.having_reached(start).frailties())
        for part, matrix, hazard in self._blocks(size if shares is None else 4):
            slopes = np.zeros(hazard.shape)
            for weight, factor in frailties:
                steps = factor[part, None] * hazard * spans
                before = np.exp(-np.cumsum(np.pad(steps[:, :-1], ((0, 0), (1, 0))), axis=1))
                areas = before * spans * special.exprel(-steps)
                later = np.cumsum(areas[:, ::-1], axis=1)[:, ::-1] - areas
                means[part] += weight[part] * areas.sum(axis=1)
                own = before * spans * np.exp(-steps) - areas - steps * later
                slopes += weight[part, None] * own
            if shares is None:
                columns = matrix.dot(np.eye(size)).reshape(*hazard.shape, size)
                gradients.append(np.einsum("ik,ikp->ip", slopes, columns))
            else:
                gradients.append(matrix.transpose_dot((shares[part, None] * slopes).ravel())[None])
        stacked = np.vstack(gradients)
        return means, stacked if shares is None else stacked.sum(axis=0, keepdims=True)


def degrees_of_freedom(fitted: Fitted, gradients: Array) -> Array:
    return fitted._spline_inference.dof(fitted.pilot.inverse @ gradients.T)


def among_those_at_risk(
    fitted: Fitted, interval: Array, expected: Array, exposure: Array, spans: Array
) -> CurveEstimate:
    """log H of the fitted hazards' mean over those at risk, which Kaplan-Meier also estimates.

    The three arrays are of the pieces, times their weights in that mean. `spans` is `time_within`.
    """
    inference, count = fitted._spline_inference, spans.shape[1]
    rates = expected / np.bincount(interval, exposure, count).clip(1e-300)[interval]
    pieces = members(interval).weighted(rates)
    spans = spans[:, : pieces.shape[1]]
    total = (spans @ np.bincount(interval, rates)).clip(1e-300)
    shares = spans / total[:, None]
    gradient, own = shares @ inference.matrix.crossed(pieces), 0.0
    if inference.linear.z is not None:
        effects = shares @ (pieces.T @ inference.linear.z.matrix).toarray()
        gradient -= effects @ inference.coupling.shrunk
        own = np.sum(effects.T * (inference.coupling.conditional @ effects.T), axis=0)
    dof = degrees_of_freedom(fitted, gradient[-1:])
    found = CurveEstimate.of(np.log(total), gradient, gradient @ inference.covariance, dof)
    return found.plus(own + 0 * total)
