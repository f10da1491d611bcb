"""How well the variance components are known, and the degrees of freedom that leaves.

The parameters are the log of the scale, unless it is known, and those of each term's Psi, in
the notation of `solve.mixed.conditional`. If I is their expected REML information, an estimated
variance v with gradient g has Satterthwaite's 2 v^2 / (g' I^-1 g) degrees of freedom (Giesbrecht
and Burns 1985). In a balanced design these are the exact ones.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from semivary._arrays import Array, inverse_root, invert, matrix_root
from semivary.solve.mixed.laplace import Coupling
from semivary.solve.mixed.reml import Form, psi_derivatives

#: A combination of the parameters with less than this share of their information has none.
_NO_INFORMATION = 1e-8
#: Differences change a cluster's variance by this share of it.
_STEP = 1e-5


class Components:
    """The information on the variance components.

    Parameters
    ----------
    coupling : Coupling
    inverse, hessian : ndarray
        H^-1 and H.
    scale_dof : float
        The rows less the mean's degrees of freedom; infinite if the scale is known.
    """

    def __init__(
        self, coupling: Coupling, inverse: Array, hessian: Array, scale_dof: float
    ) -> None:
        several = len(coupling.conditional.roots) > 1
        found = _by_differences(coupling, hessian) if several else _by_cluster(coupling, inverse)
        #: For each term, the derivatives of Psi, in units that do not depend on those of Z.
        self.directions, information, with_scale = found
        self.free_scale = bool(np.isfinite(scale_dof))
        if self.free_scale:
            information = np.block([[scale_dof, with_scale], [with_scale[:, None], information]])
        size = np.sqrt(information.diagonal().clip(1e-300))
        values, vectors = np.linalg.eigh(information / np.outer(size, size))
        known = values > _NO_INFORMATION
        self.root = vectors[:, known] / np.sqrt(values[known]) / size[:, None]

    def dof(self, variance: Array, totals: Sequence[Array]) -> Array:
        """The degrees of freedom of the variances of some estimates a'y.

        `variance` is over the scale. Each term's `totals`, of shape (clusters, q, estimates),
        holds Z_i'a_i.
        """
        each = zip(self.directions, totals, strict=True)
        gradient = np.hstack([np.einsum("kab,abm->mk", own, _squares(t)) for own, t in each])
        if self.free_scale:
            gradient = np.column_stack([variance, gradient])
        relative = gradient / variance.clip(np.finfo(float).tiny)[:, None]
        return 1 / np.sum((relative @ self.root) ** 2, axis=1).clip(1e-12, 1)


def _by_cluster(coupling: Coupling, inverse: Array) -> tuple[list[Array], Array, Array]:
    """The directions, each tr(P V_k P V_l) and each tr(P V_k), for one term. P is REML's."""
    conditional, flat = coupling.conditional, coupling.left
    z, within = conditional.within.z, conditional.within.blocks[0]
    directions, (left,) = Form(within.mean(axis=0), z.tied[0]).directions, z.split(flat)
    own = directions[:, None] @ (within - within @ conditional.blocks[0] @ within)
    taken = directions[:, None] @ (left @ inverse @ left.mT)
    shared = np.array([inverse @ flat.T @ (d @ left).reshape(flat.shape) for d in directions])
    information = np.einsum("kiab,liba->kl", own, own - 2 * taken)
    information += np.einsum("kab,lba->kl", shared, shared)
    return [directions], information, np.einsum("kiaa->k", own - taken)


def _by_differences(coupling: Coupling, hessian: Array) -> tuple[list[Array], Array, Array]:
    """For several terms Z'PZ is dense. But as V grows along V_l, tr(P V_k) falls at that rate."""
    within, roots = coupling.conditional.within, coupling.conditional.roots
    each = zip(coupling.conditional.information(), within.z.shapes, within.z.tied, strict=True)
    directions = [Form(own / m, tied).directions for own, (m, _), tied in each]

    def traces(moved: Coupling) -> Array:
        inverse = invert(hessian + coupling.crossed.T @ (coupling.shrunk - moved.shrunk))[0]
        derivatives = psi_derivatives(moved.conditional, moved.left, inverse)
        return np.concatenate(list(map(np.tensordot, directions, derivatives)))

    here, changes = traces(coupling), []
    for k, root in enumerate(roots):
        for direction in directions[k]:
            wider = [*roots[:k], matrix_root(root @ root.T + _STEP * direction), *roots[k + 1 :]]
            changes.append(here - traces(Coupling(coupling.crossed, within.given(wider))))
    information = np.array(changes) / _STEP
    return directions, (information + information.T) / 2, here


def _squares(totals: Array) -> Array:
    return np.einsum("iam,ibm->abm", totals, totals)


def undetermined(within: Array, rows: Array | None) -> Array:
    """Flag the lower triangle of Psi, and then the scale, where the design cannot tell them apart.

    That is so if some change in them leaves every cluster's covariance as it was. `within` holds
    each Z'WZ, and `rows` the clusters' sizes; None if the scale is known.
    """
    q = within.shape[1]
    size = np.sqrt(within.mean(axis=0).diagonal())
    first, second = np.tril_indices(q)
    products = np.eye(q)[first, :, None] * np.eye(q)[second, None, :]
    # The null space is found in orthonormal units, and read in the user's.
    unit = inverse_root(within.mean(axis=0))
    directions = unit.T @ (products + products.mT) @ unit
    changes = directions[:, None] @ within
    gram = np.einsum("kiab,liba->kl", changes, changes)
    if rows is not None:
        traces = np.einsum("kiaa->k", changes)
        gram = np.block([[gram, traces[:, None]], [traces, rows.sum()]])
    norm = np.sqrt(gram.diagonal().clip(1e-12 * gram.max()))
    values, vectors = np.linalg.eigh(gram / np.outer(norm, norm))
    null = (vectors[:, values < _NO_INFORMATION] / norm[:, None]).T
    moved = np.einsum("nk,kab->nab", null[:, : len(first)], directions) * np.outer(size, size)
    moved = np.abs(np.column_stack([moved[:, first, second], null[:, len(first) :]]))
    return np.any(moved > 1e-6 * moved.max(axis=1, keepdims=True), axis=0)
