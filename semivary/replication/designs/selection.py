"""The simulations of Li, Ke and Zhang (2015), section 5, and pure noise.

Each gives a frame (y, u, x1, ..., xd) and its truth. None has an intercept beyond what the paper
counts among the covariates: in Examples 5.2 and 5.3, x1 is a column of ones. Fit them by `FORMULA`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import check_choice, check_count

__all__ = ["FORMULA", "SparseTruth", "make_gaussian", "make_logistic", "make_noise", "make_poisson"]

FORMULA = "y ~ 0 + vc(., by=u)"

Curves = dict[str, Callable[[Array], Array]]

_POISSON: Curves = {
    "x1": lambda u: -u,
    "x2": lambda u: np.sin(2 * np.pi * u),
    "x3": lambda u: 4 * (u - 0.5) ** 2,
}
_GAUSSIAN: dict[str, Curves] = {
    "I": {"x1": lambda u: 2 * np.sin(2 * np.pi * u), "x2": lambda u: 4 * u * (1 - u)},
    "II": {
        "x1": lambda u: np.exp(2 * u - 1),
        "x2": lambda u: 8 * u * (1 - u),
        "x3": lambda u: 2 * np.cos(2 * np.pi * u) ** 2,
    },
    "III": {"x1": lambda u: 4 * u, "x2": lambda u: 2 * np.sin(2 * np.pi * u)},
}
_LOGISTIC: Curves = {
    "x1": lambda u: -4 * (u**3 + 2 * u**2 - 2 * u),
    "x2": lambda u: 4 * np.cos(2 * np.pi * u),
    "x3": lambda u: 3 * np.exp(u - 0.5),
}


@dataclass(frozen=True, eq=False)
class SparseTruth:
    """What generated the data. Of the `d` covariates, those not named have coefficient zero."""

    family: str
    d: int
    varying: Curves
    constant: dict[str, float]

    @property
    def structure(self) -> dict[str, str]:
        """Each covariate's kind: "zero", "constant" or "varying"."""
        kinds = {f"x{j + 1}": "zero" for j in range(self.d)}
        return (
            kinds
            | dict.fromkeys(self.constant, "constant")
            | dict.fromkeys(self.varying, "varying")
        )

    def curves(self, at: Any) -> pd.DataFrame:
        """Return every coefficient at the index values `at`, as the results' `curves` does."""
        at = np.asarray(at, dtype=float)
        values = self.constant | {name: curve(at) for name, curve in self.varying.items()}
        table = pd.DataFrame(values, pd.Index(at, name="u"), dtype=float)
        return table.reindex(columns=list(self.structure), fill_value=0.0)


def make_poisson(
    n: int = 200, d: int = 50, *, correlation: float = 0.0, alpha: float = 0.0, seed: Any = 0
) -> tuple[pd.DataFrame, SparseTruth]:
    """Simulate Example 5.1: counts, with three varying and two constant coefficients.

    Parameters
    ----------
    n, d : int
        Rows and covariates.
    correlation : float
        Between neighbouring covariates. The paper's is zero.
    alpha : float
        Above the paper's zero, counts are negative binomial with variance mean + alpha * mean**2.
    seed : int or Generator

    Examples
    --------
    >>> data, truth = make_poisson(d=6)
    >>> data.shape, truth.structure["x4"], truth.structure["x6"]
    ((200, 8), 'constant', 'zero')
    """
    check_count("d", d, 5)
    rng = np.random.default_rng(seed)
    truth = SparseTruth("poisson", d, dict(_POISSON), {"x4": 0.6, "x5": -0.7})
    u, x = rng.uniform(size=n), _covariates(rng, n, d, correlation, ones=False)
    mean = np.exp(_predictor(truth, u, x))
    if alpha:
        mean *= rng.gamma(1 / alpha, alpha, n)
    return _frame(rng.poisson(mean), u, x), truth


def make_gaussian(
    model: str = "I",
    n: int = 200,
    d: int = 7,
    *,
    index: str = "uniform",
    noise_sd: float = 1.5,
    seed: Any = 0,
) -> tuple[pd.DataFrame, SparseTruth]:
    """Simulate Example 5.2: a Gaussian response with noise of standard deviation `noise_sd`.

    `model` is "I", "II" or "III", and `index` is "uniform" or "beta", for Beta(4, 1).

    Examples
    --------
    >>> make_gaussian("III", n=100)[1].constant
    {'x3': 1.0}
    """
    check_choice("model", model, _GAUSSIAN)
    check_choice("index", index, ("uniform", "beta"))
    check_count("d", d, 3)
    rng = np.random.default_rng(seed)
    truth = SparseTruth(
        "gaussian", d, dict(_GAUSSIAN[model]), {"x3": 1.0} if model == "III" else {}
    )
    u = rng.uniform(size=n) if index == "uniform" else rng.beta(4, 1, n)
    x = _covariates(rng, n, d, 0.5, ones=True)
    return _frame(_predictor(truth, u, x) + noise_sd * rng.standard_normal(n), u, x), truth


def make_logistic(n: int = 150, d: int = 50, *, seed: Any = 0) -> tuple[pd.DataFrame, SparseTruth]:
    """Simulate Example 5.3: a 0/1 response, with three varying coefficients.

    Examples
    --------
    >>> list(make_logistic()[1].varying)
    ['x1', 'x2', 'x3']
    """
    check_count("d", d, 3)
    rng = np.random.default_rng(seed)
    truth = SparseTruth("binomial", d, dict(_LOGISTIC), {})
    u, x = rng.uniform(size=n), _covariates(rng, n, d, 0.1, ones=True)
    return _frame(rng.binomial(1, special.expit(_predictor(truth, u, x))), u, x), truth


def make_noise(
    family: str = "gaussian", n: int = 200, d: int = 500, *, seed: Any = 0
) -> tuple[pd.DataFrame, SparseTruth]:
    """Simulate a response that no covariate affects. This design is not in the paper.

    Examples
    --------
    >>> set(make_noise("poisson", d=3)[1].structure.values())
    {'zero'}
    """
    check_choice("family", family, ("gaussian", "poisson", "binomial"))
    check_count("d", d)
    rng = np.random.default_rng(seed)
    u, x = rng.uniform(size=n), rng.standard_normal((n, d))
    y: Array
    if family == "gaussian":
        y = rng.standard_normal(n)
    else:
        y = rng.poisson(1, n) if family == "poisson" else rng.binomial(1, 0.5, n)
    return _frame(y, u, x), SparseTruth(family, d, {}, {})


def _covariates(rng: np.random.Generator, n: int, d: int, correlation: float, ones: bool) -> Array:
    """Standard normal columns with correlation ** |j - k|, the first replaced if `ones`."""
    x = rng.standard_normal((n, d))
    for j in range(1 + ones, d):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    if ones:
        x[:, 0] = 1
    return x


def _predictor(truth: SparseTruth, u: Array, x: Array) -> Array:
    return np.einsum("ij,ij->i", truth.curves(u).to_numpy(), x)


def _frame(y: Array, u: Array, x: Array) -> pd.DataFrame:
    names = ["y", "u", *(f"x{j + 1}" for j in range(x.shape[1]))]
    data = pd.DataFrame(np.column_stack([y, u, x]), columns=names)
    data.attrs["simulated"] = "simulated after the designs of Li, Ke and Zhang (2015)"
    return data
