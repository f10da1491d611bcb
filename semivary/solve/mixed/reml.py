"""REML for the covariance Psi of each term's random effects. The notation is `conditional`'s."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from semivary._arrays import Array, blocks, inverse_root
from semivary.errors import SemivaryError
from semivary.solve.clustering import untied
from semivary.solve.mixed.conditional import Conditional, Within
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.penalty.newton import Penalised
from semivary.solve.penalty.reml import solve_reml
from semivary.solve.penalty.shrinkage import Shrinkage

#: Bound on asinh(L): beyond a variance ratio of about 1e10 the GLS Gram matrix has no digits.
_LARGEST = 12.0
#: Entries of L below this are reported as zero: they explain under 1e-8 of a cluster's noise.
_NEGLIGIBLE = 1e-4
#: The search ends at this gradient per cluster.
_EXACT, _ROUGH = 1e-7, 1e-2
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
        return np.tensordot(np.sinh(position), self.parts, 1)

    def position(self, psi: Array) -> Array:
        """About where `root` is a root of Psi."""
        back = np.linalg.inv(self._unit).T
        own = back @ psi[np.ix_(self._free, self._free)] @ back.T
        own += 1e-9 * (1 + own.trace()) * np.eye(len(own))
        shared = zip(self._tied, self.parts[len(self.parts) - len(self._tied) :], strict=True)
        sizes = [np.sqrt(psi[k[0], k[0]]) / part[k[0], k[0]] for k, part in shared]
        return np.arcsinh(np.append(np.linalg.cholesky(own)[np.tril_indices(len(own))], sizes))

    def gradient(self, position: Array, derivative: Array) -> Array:
        """Turn a derivative in Psi into one in the position."""
        return 2 * np.tensordot(self.parts, derivative @ self.root(position)) * np.cosh(position)


def psi_derivatives(conditional: Conditional, left: Array, moments: Array) -> list[Array]:
    """For each term, the sum over its clusters of Z'V^-1 Z - left @ spread @ left'."""
    found = conditional.information()
    for own, rows in zip(found, conditional.within.z.split(left), strict=True):
        for part in blocks(len(rows), _CACHED_CELLS // rows[0].size):
            flat = rows[part].swapaxes(0, 1).reshape(-1, len(moments))
            own -= (flat @ moments).reshape(len(own), -1) @ flat.reshape(len(own), -1).T
    return found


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
) -> MixedSolution:
    """Minimise the REML criterion over Psi, and for each Psi over the smoothing parameters.

    `gram` is [B, z]'W[B, z], and `crossed` is Z'W[B, z]. `smoothing` is the `penalty_of` of
    `solve_reml`, or a solver to use in its place. `correction`, with two columns t and s, adds
    t'Cs to the criterion. With `afresh`, only Psi is taken from `start`. A `rough` solution only
    prepares another. Without a `start`, the search begins at any Psi that are `near`.
    """
    z = within.z
    forms = [Form(own.mean(axis=0), tied) for own, tied in zip(within.blocks, z.tied, strict=True)]
    lengths, counts = [len(form.parts) for form in forms], np.array([m for m, _ in z.shapes])
    # The optimiser's units make the criterion about as curved in one term as in another.
    count, cuts = counts.min(), np.cumsum(lengths)[:-1]
    stretch = np.repeat(np.sqrt(counts / count), lengths)
    latest = [start.fixed] if start and not afresh else []

    def conditional_at(position: Array) -> Conditional:
        return within.given(list(map(Form.root, forms, np.split(position, cuts))))

    def criterion(stretched: Array) -> tuple[float, Array]:
        position = stretched / stretch
        conditional = conditional_at(position)
        shrunk, logdet = conditional @ crossed, conditional.logdet
        reduced = gram - crossed.T @ shrunk
        begin = latest[-1].log_smoothing if latest else None
        reduced = (reduced + reduced.T) / 2
        if isinstance(smoothing, Shrinkage):
            latest[:] = [smoothing(reduced, nobs, scale, begin)]
        else:
            latest[:] = [solve_reml(reduced, smoothing, nobs, scale, begin)]
        fixed = latest[0]
        # The derivative in Psi is the sum of Z'V^-1 (V - B H^-1 B' - rr' / scale) V^-1 Z.
        residual = np.append(-fixed.params, 1)
        moments = np.pad(fixed.inverse, (0, 1)) + np.outer(residual, residual) / fixed.scale
        left = within @ shrunk
        derivatives = psi_derivatives(conditional, np.subtract(crossed, left, out=left), moments)
        if correction is not None:
            pulled = conditional @ correction
            logdet += correction[:, 0] @ pulled[:, 1]
            for derivative, rest in zip(
                derivatives, z.split(correction - within @ pulled), strict=True
            ):
                derivative += (rest[..., 0].T @ rest[..., 1] + rest[..., 1].T @ rest[..., 0]) / 2
        gradient = np.concatenate(
            list(map(Form.gradient, forms, np.split(position, cuts), derivatives))
        )
        return (fixed.criterion + logdet) / count, gradient / stretch / count

    position = np.concatenate([form.start for form in forms])
    if start is not None or near:
        known = start.position if start else np.concatenate(list(map(Form.position, forms, near)))
        # A zero on the diagonal is a stationary point, so begin clear of it.
        position = np.where((position > 0) & (np.abs(known) < 0.05), 0.3, known)
    try:
        found = optimize.minimize(
            criterion,
            position * stretch,
            jac=True,
            method="L-BFGS-B",
            bounds=np.outer(stretch, [-_LARGEST, _LARGEST]),
            options={"ftol": 0, "gtol": _ROUGH if rough else _EXACT, "maxiter": 200, "maxls": 8},
        )
        gradient, position = criterion(found.x)[1], found.x / stretch
        conditional = conditional_at(np.where(np.abs(position) < _NEGLIGIBLE, 0, position))
    except np.linalg.LinAlgError:
        raise SemivaryError(
            "The random effects leave no noise within clusters, so the variances cannot be "
            "estimated. Check that the response varies within clusters, or use random=0."
        ) from None
    fixed = latest[0]
    random = conditional.effects(crossed @ np.append(-fixed.params, 1), fixed.scale)
    settled = np.abs(gradient).max() * np.sqrt(count) < 0.01
    return MixedSolution(fixed, random, conditional, position, bool(settled and fixed.converged))
