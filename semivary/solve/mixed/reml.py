"""REML for the covariance Psi of each term's random effects. The notation is `conditional`'s."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivary._arrays import Array, blocks, inverse_root
from semivary.errors import SemivaryError
from semivary.solve.clustering import untied
from semivary.solve.mixed.conditional import Conditional, Within
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.penalty.newton import Penalised, Point, minimise, with_secants
from semivary.solve.penalty.reml import solve_reml
from semivary.solve.penalty.shrinkage import Shrinkage

#: Bound on asinh(L): beyond a variance ratio of about 1e10 the GLS Gram matrix has no digits.
_LARGEST = 12.0
#: Entries of L below this are reported as zero: they explain under 1e-8 of a cluster's noise.
_NEGLIGIBLE = 1e-4
#: The search ends at this gradient per cluster.
_EXACT, _ROUGH = 1e-5, 1e-2
#: Clusters are worked through this many cells at a time, which keeps the work in cache.
_CACHED_CELLS = 2**15


@dataclass(frozen=True, eq=False)
class MixedSolution:
    """`position` is where the search ended, to start the next one from."""

    fixed: Penalised
    random: RandomEffects
    conditional: Conditional
    position: Array
    converged: bool


class Form:
    """The values that one term's L may take: the sum of sinh(position[k]) * parts[k].

    That is free of units, log-like when large, and smooth at zero. There is a part for each entry
    of a lower triangle, and one for each set of `tied` effects. `typical` is a cluster's Z'WZ.
    """

    def __init__(self, typical: Array, tied: Sequence[Array]) -> None:
        free, axes = untied(len(typical), tied), np.eye(len(typical))
        unit = inverse_root(typical[np.ix_(free, free)]) @ axes[free] if len(free) else axes[:0]
        pairs = list(zip(*np.tril_indices(len(free)), strict=True))
        shared = [axes[own].T @ axes[own] / np.sqrt(typical[own, own].sum()) for own in tied]
        self.parts = np.array([*(np.outer(unit[a], axes[free[b]]) for a, b in pairs), *shared])
        self._free, self._unit, self._tied = free, unit[:, free], tied
        self.start = np.array([*(a == b for a, b in pairs), *(True for _ in tied)], float)
        #: Covariance matrices that span the changes which Psi may undergo.
        self.directions = np.array(
            [np.outer(unit[a] + unit[b], unit[a] + unit[b]) for a, b in pairs]
            + [part @ part for part in shared]
        )

    def root(self, position: Array) -> Array:
        return (self.parts.T @ np.sinh(position)).T

    def position(self, psi: Array) -> Array:
        """About where `root` is a root of Psi."""
        back = np.linalg.inv(self._unit).T
        own = back @ psi[np.ix_(self._free, self._free)] @ back.T
        own += 1e-9 * (1 + own.trace()) * np.eye(len(own))
        shared = zip(self._tied, self.parts[len(self.parts) - len(self._tied) :], strict=True)
        sizes = [np.sqrt(psi[k[0], k[0]]) / part[k[0], k[0]] for k, part in shared]
        return np.arcsinh(np.append(np.linalg.cholesky(own)[np.tril_indices(len(own))], sizes))

    def derivatives(self, position: Array, slope: Array) -> tuple[Array, Array, Array]:
        """Psi's derivatives in the position; and the gradient and Hessian of tr(slope Psi)."""
        moves = self.parts * np.cosh(position)[:, None, None]
        half = moves @ self.root(position).T
        gradient = 2 * np.sum(half * slope, axis=(1, 2))
        hessian = 2 * np.einsum("kab,lab->kl", moves, slope @ moves)
        return half + half.mT, gradient, hessian + np.diag(gradient * np.tanh(position))


def psi_derivatives(conditional: Conditional, left: Array, moments: Array) -> list[Array]:
    """For each term, the sum over its clusters of Z'V^-1 Z - left @ moments @ left'."""
    found = conditional.information()
    for own, rows in zip(found, conditional.within.z.split(left), strict=True):
        for part in blocks(len(rows), _CACHED_CELLS // rows[0].size):
            flat = rows[part].swapaxes(0, 1).reshape(-1, len(moments))
            own -= (flat @ moments).reshape(len(own), -1) @ flat.reshape(len(own), -1).T
    return found


@dataclass(frozen=True, eq=False)
class _Trial(Point):
    """The fit under one Psi. `shrunk` is C Z'W[B, z]."""

    fixed: Penalised
    conditional: Conditional
    shrunk: Array


@dataclass(eq=False)
class _Criterion:
    """REML as a function of every term's position.

    `latest` is the fit that the search last moved to, and `steepest` its largest slope.
    """

    gram: Array
    crossed: Array
    within: Within
    smoothing: Array | Shrinkage
    nobs: int
    scale: float | None
    correction: Array | None
    latest: Penalised | None
    forms: list[Form]
    steepest: float = np.inf

    @cached_property
    def _places(self) -> list[slice]:
        ends = np.cumsum([0, *(len(form.parts) for form in self.forms)])
        return list(map(slice, ends[:-1], ends[1:]))

    def conditional(self, position: Array) -> Conditional:
        each = zip(self.forms, self._places, strict=True)
        return self.within.given([form.root(position[own]) for form, own in each])

    def solve(self, position: Array) -> _Trial:
        conditional = self.conditional(position)
        shrunk, logdet = conditional @ self.crossed, conditional.logdet
        reduced = self.gram - self.crossed.T @ shrunk
        reduced, begin = (reduced + reduced.T) / 2, self.latest.position if self.latest else None
        if isinstance(self.smoothing, Shrinkage):
            fixed = self.smoothing(reduced, self.nobs, self.scale, begin)
        else:
            fixed = solve_reml(reduced, self.smoothing, self.nobs, self.scale, begin)
        if self.correction is not None:
            logdet += self.correction[:, 0] @ (conditional @ self.correction[:, 1])
        value = fixed.criterion + logdet
        return _Trial(
            fixed, conditional, shrunk, position=position, criterion=value, scale=fixed.scale
        )

    def derivatives(self, trial: _Trial) -> tuple[Array, Array]:
        """The gradient, and a Hessian from the average information (Gilmour et al. 1995)."""
        fixed, conditional, within, z = trial.fixed, trial.conditional, self.within, self.within.z
        # The derivative in Psi is the sum of Z'V^-1 (V - B H^-1 B' - rr' / scale) V^-1 Z.
        residual = np.append(-fixed.params, 1) / np.sqrt(fixed.scale)
        moments = np.outer(residual, residual)
        moments[:-1, :-1] += fixed.inverse
        left = within @ trial.shrunk
        slopes = psi_derivatives(conditional, np.subtract(self.crossed, left, out=left), moments)
        if self.correction is not None:
            rests = z.split(self.correction - within @ (conditional @ self.correction))
            for slope, rest in zip(slopes, rests, strict=True):
                slope += (rest[..., 0].T @ rest[..., 1] + rest[..., 1].T @ rest[..., 0]) / 2
        # A column of `moved` is a change of Psi times Z'V^-1 r. The information is Z'PZ of these.
        scores, size = left @ residual, len(trial.position)
        gradient, bends, moved = np.empty(size), np.zeros((size, size)), np.zeros((len(left), size))
        for form, own, span, slope in zip(self.forms, self._places, z.spans, slopes, strict=True):
            changes, gradient[own], bends[own, own] = form.derivatives(trial.position[own], slope)
            by_cluster = scores[span].reshape(-1, len(slope)) @ changes
            moved[span, own] = by_cluster.reshape(len(changes), -1).T
        pulled, mean = within @ moved, moved.T @ left[:, :-1]
        hessian = (moved - conditional @ pulled).T @ pulled - mean @ fixed.inverse @ mean.T
        if self.scale is None:
            hessian -= np.outer(scores @ moved, scores @ moved) / self.nobs
        self.latest, self.steepest = fixed, np.abs(gradient).max()
        return gradient, hessian + bends


def solve_mixed(
    gram: Array,
    crossed: Array,
    within: Within,
    smoothing: Array | Shrinkage,
    nobs: int,
    scale: float | None,
    start: MixedSolution | None = None,
    correction: Array | None = None,
    afresh: bool = False,
    rough: bool = False,
    near: Sequence[Array] = (),
    share: float = 0.0,
) -> MixedSolution:
    """Minimise the REML criterion over Psi, and for each Psi over the smoothing parameters.

    `gram` is [B, z]'W[B, z], and `crossed` is Z'W[B, z]. `smoothing` is the `penalty_of` of
    `solve_reml`, or a solver to use in its place. `correction`, with two columns t and s, adds
    t'Cs to the criterion. With `afresh`, only Psi is taken from `start`. A `rough` solution only
    prepares another; and one that goes on from `start` may leave a `share` of its gradient.
    Without a `start`, the search begins at any Psi that are `near`.
    """
    z, latest = within.z, start.fixed if start and not afresh else None
    forms = [Form(own.mean(axis=0), tied) for own, tied in zip(within.blocks, z.tied, strict=True)]
    search = _Criterion(gram, crossed, within, smoothing, nobs, scale, correction, latest, forms)
    position, count = np.concatenate([form.start for form in forms]), min(m for m, _ in z.shapes)
    if start is not None or near:
        known = start.position if start else np.concatenate(list(map(Form.position, forms, near)))
        # A zero on the diagonal is a stationary point, so begin clear of it.
        position = np.where((position > 0) & (np.abs(known) < 0.05), 0.3, known)
    share *= start is not None and np.array_equal(position, start.position)
    bounds, tolerance = (-_LARGEST, _LARGEST), count * (_ROUGH if rough else _EXACT)
    slopes = with_secants(search.derivatives)
    try:
        found = minimise(
            search.solve, slopes, position, bounds, tolerance, gram[-1, -1], share, exact=False
        )
        position, conditional = found.position, found.conditional
        if (negligible := np.abs(position) < _NEGLIGIBLE).any():
            conditional = search.conditional(position * ~negligible)
    except np.linalg.LinAlgError:
        raise SemivaryError(
            "The random effects leave no noise within clusters, so the variances cannot be "
            "estimated. Check that the response varies within clusters, or use random=0."
        ) from None
    fixed = found.fixed
    random = conditional.effects(crossed @ np.append(-fixed.params, 1), fixed.scale)
    settled = search.steepest < 0.01 * np.sqrt(count)
    return MixedSolution(fixed, random, conditional, position, bool(settled and fixed.converged))
