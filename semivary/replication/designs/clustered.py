"""The simulation of Sun, Li and Zhang (2012), section 5.

y_ij = X_ij' {A(u_ij) Z_i + e_i} + Z_i' beta(u_ij) + noise_ij
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_count

__all__ = ["ALL_VARYING", "TRUE_FORMULA", "ClusteredTruth", "make_clustered"]

_CLUSTER = "cluster(cluster, random=0 + x1 + x2)"
#: The model that generates the data, and the one that a search for constants starts from.
TRUE_FORMULA = f"y ~ 0 + vc(x2:z1 + x1:z2 + x2:z2 + z2, by=u) + x1:z1 + z1 + {_CLUSTER}"
ALL_VARYING = f"y ~ 0 + vc(x1:z1 + x2:z1 + x1:z2 + x2:z2 + z1 + z2, by=u) + {_CLUSTER}"

#: The paper's symbol for each term.
PAPER_NAMES = {
    "x1:z1": "A1",
    "x1:z2": "A2",
    "x2:z1": "A3",
    "x2:z2": "A4",
    "z1": "beta1",
    "z2": "beta2",
}

_COEFFICIENTS: dict[str, Callable[[Array], Array]] = {
    "x1:z1": lambda u: np.full(np.shape(u), 5.0),
    "x2:z1": lambda u: 3.5 * (np.exp(-((3 * u - 1) ** 2)) + np.exp(-((4 * u - 3) ** 2))) - 1.5,
    "x1:z2": lambda u: -9 * u * (1 - u),
    "x2:z2": lambda u: 3 * np.sin(2 * np.pi * u),
    "z1": lambda u: np.full(np.shape(u), 3.0),
    "z2": lambda u: 3 * np.sin(6 * np.pi * (u - 0.5) ** 2),
}


@dataclass(frozen=True, eq=False)
class ClusteredTruth:
    """What generated the data. `constant` names the coefficients that do not vary."""

    coefficients: dict[str, Callable[[Array], Array]]
    constant: tuple[str, ...]
    scale: float
    cov_re: Array
    random_effects: Array

    @property
    def structure(self) -> dict[str, str]:
        """Each term's kind, "constant" or "varying"."""
        return {n: "constant" if n in self.constant else "varying" for n in self.coefficients}


def make_clustered(
    n_clusters: int = 120,
    *,
    min_size: int = 3,
    binary_x: bool = False,
    cov_re: Any = ((3.0, 1.0), (1.0, 2.5)),
    noise_sd: float = 1.0,
    seed: Any = 0,
) -> tuple[pd.DataFrame, ClusteredTruth]:
    """Simulate a frame (cluster, u, x1, x2, z1, z2, y). The defaults are the paper's.

    Parameters
    ----------
    n_clusters, min_size : int
        Cluster sizes are `min_size` plus a Binomial(5, 0.5) count.
    binary_x : bool
        Draw x1 and x2 as 0/1, so that they are constant within some clusters.
    cov_re : array_like
        The covariance of the random slopes of x1 and x2. It may be singular.
    noise_sd : float
    seed : int or Generator

    Examples
    --------
    >>> data, truth = make_clustered(seed=1)
    >>> data["cluster"].nunique(), truth.constant
    (120, ('x1:z1', 'z1'))
    """
    check_count("n_clusters", n_clusters, 2)
    check_count("min_size", min_size)
    covariance = np.array(cov_re, dtype=float)
    values, vectors = np.linalg.eigh(covariance)
    if values[0] < -1e-10 or noise_sd < 0:
        raise SemivaryError("cov_re must be positive semi-definite, and noise_sd not negative.")
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n_clusters), min_size + rng.binomial(5, 0.5, n_clusters))
    n = len(cluster)
    u = rng.uniform(size=n)
    x = (rng.uniform(size=(n, 2)) < [0.5, 0.85]) * 1.0 if binary_x else rng.uniform(-1, 1, (n, 2))
    z = rng.uniform(-1, 1, (n_clusters, 2))[cluster]
    # The symmetric root is unique, so the draws do not depend on LAPACK's choice of signs.
    effects = rng.standard_normal((n_clusters, 2)) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
    terms = np.column_stack([x * z[:, :1], x * z[:, 1:], z])
    y = np.sum(terms * np.column_stack([curve(u) for curve in _COEFFICIENTS.values()]), axis=1)
    y += np.sum(x * effects[cluster], axis=1) + noise_sd * rng.standard_normal(n)
    data = pd.DataFrame(np.column_stack([u, x, z, y]), columns=["u", "x1", "x2", "z1", "z2", "y"])
    data.insert(0, "cluster", cluster)
    data.attrs["simulated"] = "simulated from the design of Sun, Li and Zhang (2012)"
    return data, ClusteredTruth(
        dict(_COEFFICIENTS), ("x1:z1", "z1"), noise_sd**2, covariance, effects
    )
