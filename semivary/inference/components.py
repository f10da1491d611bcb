"""How well the variance components are known, and the degrees of freedom that leaves.

The parameters are the log of the scale, unless it is known, and the distinct entries of Psi, in
the notation of `smoothing.gls`. If I is their expected REML information, an estimated variance v
with gradient g has Satterthwaite's 2 v^2 / (g' I^-1 g) degrees of freedom (Giesbrecht and Burns
1985). In a balanced design these are the exact ones.
"""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array, inverse_root

#: A combination of the parameters with less than this share of their information has none.
_NO_INFORMATION = 1e-8


class Components:
    """The information on the variance components.

    Parameters
    ----------
    crossed, within, conditional : ndarray
        Each cluster's Z'WB, Z'WZ and C.
    inverse : ndarray
        H^-1.
    scale_dof : float
        The rows less the mean's degrees of freedom; infinite if the scale is known.
    """

    def __init__(
        self, crossed: Array, within: Array, conditional: Array, inverse: Array, scale_dof: float
    ) -> None:
        q = within.shape[1]
        #: Each cluster's Z'V^-1 B.
        self.left = left = crossed - within @ conditional @ crossed
        rows, columns = np.tril_indices(q)
        unit = inverse_root(within.mean(axis=0))
        products = unit[rows, :, None] * unit[columns, None, :]
        #: The derivatives of Psi, in units that do not depend on those of Z.
        self.directions = directions = products + products.mT
        own = directions[:, None] @ (within - within @ conditional @ within)
        taken = directions[:, None] @ (left @ inverse @ left.mT)
        flat = left.reshape(left.shape[0] * left.shape[1], len(inverse))
        shared = np.array([inverse @ flat.T @ (d @ left).reshape(flat.shape) for d in directions])
        information = np.einsum("kiab,liba->kl", own, own - 2 * taken)
        information += np.einsum("kab,lba->kl", shared, shared)
        self.free_scale = bool(np.isfinite(scale_dof))
        if self.free_scale:
            with_scale = np.einsum("kiaa->k", own - taken)
            information = np.block([[scale_dof, with_scale], [with_scale[:, None], information]])
        size = np.sqrt(information.diagonal().clip(1e-300))
        values, vectors = np.linalg.eigh(information / np.outer(size, size))
        known = values > _NO_INFORMATION
        self.root = vectors[:, known] / np.sqrt(values[known]) / size[:, None]

    def dof(self, variance: Array, totals: Array) -> Array:
        """The degrees of freedom of the variances of some estimates a'y.

        `variance` is over the scale. `totals`, of shape (clusters, q, estimates), holds Z_i'a_i.
        """
        gradient = np.einsum("kab,abm->mk", self.directions, _squares(totals))
        if self.free_scale:
            gradient = np.column_stack([variance, gradient])
        relative = gradient / variance.clip(np.finfo(float).tiny)[:, None]
        return 1 / np.sum((relative @ self.root) ** 2, axis=1).clip(1e-12, 1)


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
