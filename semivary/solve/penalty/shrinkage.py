"""Penalised least squares under a `Prior`, whose sizes and pivot offsets are chosen by REML.

The criterion is that of `reml` with S the inverse of the prior covariance C, plus `Prior.cost`.
With P = S - S H^-1 S, r = S theta / sqrt(scale) and Z = P - rr', its derivatives are

    tr(Z C_i),        tr(Z C_ij) - tr(P C_i P C_j) + 2 r' C_i P C_j r,

less a term of rank one if the scale is estimated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy import special

from semivary._arrays import Array
from semivary.settings.smoothing import PIVOT_EVIDENCE
from semivary.solve.penalty.centring import LocalCentring
from semivary.solve.penalty.newton import Penalised, minimise
from semivary.solve.penalty.prior import Prior
from semivary.solve.penalty.reml import solve_hessian

#: A search ends when no part of the position moves the criterion by more than this.
TOLERANCE, ROUGH_TOLERANCE = 1e-6, 1e-2
#: Each part starts at this share of a row's variance. From below, a real curve can be missed.
_FIRST_SIZE = 0.15
#: The limit of a log size. Only a response with no noise gets there.
_LARGEST = 32.0
#: The prior variance along a freed direction, as a multiple of that of its estimate.
_FREED = 1e3
#: With more shapes than this, a rough search uses only the smoothest; but so many of each curve.
_MOST_ROUGH, _FEWEST_ORDERS = 250, 6
#: That is for more curves than this. One whose other shapes have this p-value is searched afresh.
_FEW_CURVES, _OVERLOOKED = 12, 0.01
#: With more parts times shapes than this, sparse products are the quicker.
_MANY_CELLS = 15_000


def _between(rows: Array, symmetric: Array) -> Array:
    """``rows @ symmetric @ rows.T``. Each row is a part's, and is zero beyond its own curves."""
    if rows.size > _MANY_CELLS:
        cells = np.flatnonzero(rows != 0)
        starts = cells.searchsorted(np.arange(0, rows.size + 1, rows.shape[1]))
        rows = scipy.sparse.csr_array((rows.take(cells), cells % rows.shape[1], starts), rows.shape)
    return rows @ (rows @ symmetric).T


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Solves under the `prior`. The columns of `freed` are directions that it leaves alone."""

    prior: Prior
    freed: Array
    start: Array | None = None
    centrings: tuple[LocalCentring, ...] = ()

    def centred(
        self,
        ways: Sequence[tuple[LocalCentring, ...]],
        gram: Array,
        nobs: float,
        scale: float | None,
    ) -> Shrinkage:
        """Take the likeliest of some `ways`. A term that is centred has no pivot offset."""
        if not ways:
            return self
        prior = self.prior.with_pivots(~np.isin(self.prior.pivoting, [c.curve for c in ways[0]]))

        def criterion(way: Shrinkage) -> float:
            whole = Criterion(prior.with_pivots(slice(0)), way._without_freed(gram)[0], nobs, scale)
            return (whole.smoothest() or whole).run(None, ROUGH_TOLERANCE).criterion

        return min((replace(self, prior=prior, centrings=way) for way in ways), key=criterion)

    def pruned(self, gram: Array, nobs: float, scale: float | None) -> Shrinkage:
        """Keep only the pivot offsets that the data give evidence for."""
        prior = self.prior
        if not len(prior.pivoting):
            return self
        whole = Criterion(prior, self._without_freed(gram)[0], nobs, scale)
        search = whole.smoothest() or whole
        fit = search.run(None, ROUGH_TOLERANCE)
        variances = 2 * np.abs(np.linalg.pinv(search.derivatives(fit)[1]).diagonal())
        kept = fit.position**2 > PIVOT_EVIDENCE * variances
        kept[: prior.n_parts] = True
        prior = prior.with_pivots(kept[prior.n_parts :])
        start = replace(whole, prior=prior).nearer(fit.position[kept])
        return replace(self, prior=prior, start=start)

    def _without_freed(self, gram: Array) -> tuple[Array, float]:
        """Integrate the freed directions out: the Gram matrix left, and the criterion's share."""
        crossed = self.freed.T @ gram[:-1]
        inner = crossed[:, :-1] @ self.freed + np.eye(len(crossed)) / _FREED
        gram = gram - crossed.T @ np.linalg.solve(inner, crossed)
        for centring in self.centrings:
            gram = centring.gram(gram)
        return gram, np.linalg.slogdet(inner)[1]

    def __call__(
        self, gram: Array, nobs: float, scale: float | None, start: Array | None, tune: bool = True
    ) -> Penalised:
        """`gram` is [B, z]'W[B, z], and `start` the position of an earlier solution."""
        reduced, logdet = self._without_freed(gram)
        search = Criterion(self.prior, reduced, nobs, scale)
        found = search.run(self.start if start is None else start, TOLERANCE if tune else np.inf)
        if not self.freed.size and not self.centrings:
            return found
        penalty = found.penalty
        for centring in self.centrings:
            penalty = centring.penalty(penalty)
        pulled = penalty @ self.freed
        inner = self.freed.T @ pulled + np.eye(pulled.shape[1]) / _FREED
        penalty = penalty - pulled @ np.linalg.solve(inner, pulled.T)
        params, factor, _, _ = solve_hessian(gram, gram[:-1, :-1] + penalty, search.dof, scale)
        criterion = found.criterion + logdet
        return replace(found, params=params, factor=factor, penalty=penalty, criterion=criterion)


@dataclass(frozen=True, eq=False)
class Criterion:
    """The criterion of one Gram matrix."""

    prior: Prior
    gram: Array
    nobs: float
    scale: float | None

    @cached_property
    def dof(self) -> float:
        """The rows less the unpenalised parameters."""
        return self.nobs - (len(self.gram) - 1 - np.sum(self.prior.places >= 0))

    def solve(self, position: Array) -> Penalised:
        prior, places = self.prior, self.prior.places
        penalty = np.zeros(self.gram.shape)  # absent parameters land in the last row and column
        if prior.is_diagonal:
            variances = np.where(places < 0, 1, prior.total(position))
            if not variances.all():
                raise np.linalg.LinAlgError("a shape has no variance")
            penalty[places, places], logdet = 1 / variances, np.log(variances).sum()
        else:
            directions, absent = prior.pivoted(position), places[:, None] < 0
            covariance = (directions * prior.total(position)[:, None]) @ directions.T
            root = np.linalg.cholesky(covariance + absent * np.eye(len(directions)))
            half = np.linalg.inv(root) * ~absent
            penalty[places[:, :, None], places[:, None]] = half.mT @ half
            logdet = 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum()
        penalty = penalty[:-1, :-1]
        hessian = self.gram[:-1, :-1] + penalty
        params, factor, criterion, scale = solve_hessian(self.gram, hessian, self.dof, self.scale)
        criterion += logdet + prior.cost(position)[0]
        return Penalised(
            params, factor, penalty, position=position, criterion=criterion, scale=scale
        )

    def smoothest(self) -> Criterion | None:
        """That of the curves' first shapes, which is far quicker; None if the curves are few."""
        places = self.prior.places
        count = max(_MOST_ROUGH // max(places.shape[1], 1), _FEWEST_ORDERS)
        if places.shape[1] <= _FEW_CURVES or np.sum(places >= 0) <= _MOST_ROUGH:
            return None
        if count >= len(places):
            return None
        kept = np.setdiff1d(np.arange(len(self.gram)), places[count:])
        places = np.where(places < 0, -1, kept.searchsorted(places))[:count]
        prior = replace(self.prior, places=places, shapes=self.prior.shapes[:, :count])
        return replace(self, prior=prior, gram=self.gram[np.ix_(kept, kept)])

    @property
    def _first(self) -> Array:
        sizes = np.full(self.prior.n_parts, np.log(_FIRST_SIZE * self.nobs))
        return np.append(sizes, np.zeros(len(self.prior.pivoting)))

    def nearer(self, start: Array) -> Array:
        """Improve a start on the smoothest shapes alone.

        A curve that is all in its other shapes would be left flat, which is a local minimum. So a
        score test of those shapes sends it back to the usual start.
        """
        if (rough := self.smoothest()) is None:
            return start
        fit, prior = rough.run(start, ROUGH_TOLERANCE), self.prior
        others = prior.places[len(rough.prior.places) :]
        kept = np.setdiff1d(np.arange(len(self.gram) - 1), others)
        scores = self.gram[:-1, -1] - self.gram[:-1, kept] @ fit.params
        squares = scores**2 / (fit.scale * self.gram.diagonal()[:-1].clip(1e-300))
        sums, counts = np.cumsum(squares[others] * (others >= 0), 0), np.cumsum(others >= 0, 0)
        overlooked = special.chdtrc(counts.clip(1), sums).min(axis=0) < _OVERLOOKED
        parts = (prior.shapes.any(axis=1) @ (prior.directions[overlooked] != 0).T).any(axis=1)
        position, afresh = fit.position.copy(), np.flatnonzero(parts)
        position[afresh] = np.maximum(position, self._first)[afresh]
        return position

    def run(self, start: Array | None, tolerance: float) -> Penalised:
        """Minimise the criterion."""
        start = self.nearer(self._first) if start is None else start
        bounds, squares = (-np.inf, _LARGEST), self.gram[-1, -1]
        return minimise(self.solve, self.derivatives, start, bounds, tolerance, squares)

    def _projected(self, fit: Penalised) -> tuple[Array, Array]:
        """P and r along every direction at every order. Both are indexed by (order, direction)."""
        places, directions = self.prior.places, self.prior.pivoted(fit.position)
        (orders, width), count, present = places.shape, directions.shape[1], places[:, None] >= 0
        inverse = fit.inverse.take(places.ravel(), 0).take(places.ravel(), 1)
        if self.prior.is_diagonal:
            pulls = fit.penalty[places, places] * (places >= 0)
            inverse *= -pulls.ravel()
            inverse *= pulls.reshape(-1, 1)
            inverse.flat[:: len(inverse) + 1] += pulls.ravel()
            return inverse.reshape(2 * places.shape), fit.params[places] * pulls / fit.scale**0.5
        pulls = (
            fit.penalty[places[:, :, None], places[:, None]] * present * present.mT
        ) @ directions
        half = np.empty((orders, width, orders, count))
        np.matmul(
            inverse.reshape(-1, orders, width).swapaxes(0, 1),
            -pulls,
            out=half.reshape(-1, orders, count).swapaxes(0, 1),
        )
        p = (pulls.mT @ half.reshape(orders, width, -1)).reshape(orders, count, orders, count)
        p[np.arange(orders), :, np.arange(orders)] += directions.T @ pulls
        return p, np.einsum("kj,kjd->kd", fit.params[places], pulls) / np.sqrt(fit.scale)

    def derivatives(self, fit: Penalised) -> tuple[Array, Array]:
        """The gradient and Hessian of the criterion in the position.

        A size changes C by w d d', and a pivot offset by w (d e' + e d'), where e is its intercept.
        """
        prior, position, (p, r) = self.prior, fit.position, self._projected(fit)
        variances, pivot_offset = prior.variances(position), position[prior.n_parts :]
        sizes, flat = variances.reshape(prior.n_parts, r.size), p.reshape(r.size, -1)
        explained = sizes @ r.ravel() ** 2
        gradient = sizes @ flat.diagonal() - explained
        hessian = 2 * _between(sizes * r.ravel(), flat) - _between(sizes, flat * flat)
        hessian += np.diag(gradient)
        if len(pivot_offset):
            d, e = prior.pivoting, prior.bases
            w = variances.sum(axis=0)[:, d] * np.cosh(pivot_offset)
            z = np.einsum("kakb->kab", p) - r[:, :, None] * r[:, None]
            p_d, p_e = p[..., d], p[..., e]
            pulled = np.einsum("kalj,lj->kaj", p_d, w * r[:, e])  # P w (d e' + e d') r
            pulled += np.einsum("kalj,lj->kaj", p_e, w * r[:, d])
            across = r[:, :, None] * pulled - np.einsum("kalj,kalj,lj->kaj", p_d, p_e, w)
            across = 2 * sizes @ across.reshape(r.size, -1)
            across += (
                2 * np.einsum("ckj,kj->cj", variances[..., d], z[:, d, e]) * np.cosh(pivot_offset)
            )
            pairs = sum(
                r[:, a, None] * pulled[:, b]
                - np.einsum("kilj,kilj,lj->kij", p_d[:, a], p_e[:, b], w)
                for a, b in ((d, e), (e, d))
            )
            slope = 2 * np.sum(w * z[:, d, e], axis=0)
            own = slope * np.tanh(pivot_offset) + 2 * np.sum(w * z[:, e, e], axis=0) * np.cosh(
                pivot_offset
            )
            between = 2 * np.einsum("ki,kij->ij", w, pairs) + np.diag(own)
            hessian = np.block([[hessian, across], [across.T, between]])
            gradient = np.append(gradient, slope)
            explained = np.append(explained, 2 * np.sum(w * r[:, d] * r[:, e], axis=0))
        if self.scale is None:
            hessian -= np.outer(explained, explained) / self.dof
        _, cost_slope, cost_bend = prior.cost(position)
        return gradient + cost_slope, hessian + np.diag(cost_bend)
