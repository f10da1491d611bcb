"""The simulations of Liu and Lin (2019), section 4.

y_i = 2 x1_i + 2 x2_i + g_k(z_i) + noise_i,  for subject i in subgroup k
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_choice, check_count

__all__ = ["EXAMPLES", "SubgroupTruth", "make_subgroups"]

_BETA, _LINKED_BETA = 2.0, 0.3
_CORRELATION = 0.3


def _arch(z: Array, root: float = 2.0) -> Array:
    half = 1.645 / np.sqrt(root)
    return np.sin(np.pi * (np.sqrt(3) * (z - 0.5) + half) / (2 * half))


def _dip(z: Array) -> Array:
    return 2 * np.cos(np.sqrt(3) * z) * (np.cos(np.sqrt(3) * z) - 1)


def _three(z: Array) -> Array:
    first, second, third = np.sin(np.pi * z).T
    return np.column_stack([first / (2 - first), second**2, third])


def _decay(z: Array) -> Array:
    return 10 * (np.exp(-3.25 * z) - 4 * np.exp(-6.5 * z) + 3 * np.exp(-9.75 * z))


#: For each example, the number of z's, and each subgroup's curves at them.
_CURVES: dict[str, tuple[int, Callable[[Array], list[Array]]]] = {
    "1": (1, lambda z: [-_arch(z), _arch(z)]),
    "1b": (1, lambda z: [_dip(z), 2 * _arch(z)]),
    "2": (3, lambda z: [-_three(z), _three(z)]),
    "3": (1, lambda z: [_decay(z)]),
    "crossing": (1, lambda z: [-_arch(z, 12), _arch(z, 12)]),
    "apart": (1, lambda z: [np.sin(3 * z), 5 + z]),
    "kink": (1, lambda z: [5 * np.minimum(z, 4)]),
}
EXAMPLES = tuple(_CURVES)

#: Laws of the noise, each with mean zero and variance one.
_ERRORS: dict[str, Callable[[np.random.Generator, int], Array]] = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "t3": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
    "chi2": lambda rng, n: (rng.chisquare(3, n) - 3) / np.sqrt(6),
    "lognormal": lambda rng, n: (rng.lognormal(-9 / 32, 0.75, n) - 1) / np.sqrt(np.expm1(9 / 16)),
}

#: Responses other than the paper's, from a linear predictor and a number of trials.
_RESPONSES: dict[str, Callable[[np.random.Generator, Array, int], Array]] = {
    "poisson": lambda rng, eta, trials: rng.poisson(trials * np.exp(eta)),
    "binomial": lambda rng, eta, trials: rng.binomial(trials, special.expit(eta)) / trials,
}


@dataclass(frozen=True, eq=False)
class SubgroupTruth:
    """What generated the data.

    Attributes
    ----------
    formula : str
        The model, as `subgroup_aplm` takes it.
    groups, bayes_groups : ndarray
        Each row's subgroup, from 1, and the one whose true curves lie nearest its subject's y,
        in units of that subgroup's noise.
        With independent normal noise, no method misclassifies fewer on average than the latter.
    curves : ndarray
        Every subgroup's curves at every row, not centred: shape (subgroups, rows, z's).
    """

    formula: str
    params: pd.Series
    groups: Array
    bayes_groups: Array
    curves: Array

    @property
    def n_groups(self) -> int:
        """The number of subgroups."""
        return len(self.curves)


def make_subgroups(
    example: str = "1",
    n: int = 200,
    *,
    strength: float = 1.0,
    noise_sd: float = 0.5,
    errors: str = "normal",
    noise_growth: float = 1.0,
    noise_ratio: float = 1.0,
    rows: int = 1,
    subject_sd: float = 0.0,
    age_effect: float | None = None,
    family: str = "gaussian",
    trials: int = 1,
    seed: Any = 0,
) -> tuple[pd.DataFrame, SubgroupTruth]:
    """Simulate a frame (subject, x1, x2, z1, ..., y). The defaults follow the paper's text.

    Parameters
    ----------
    example : {"1", "1b", "2", "3", "crossing", "apart", "kink"}
        Example 1 in its first and second case; Example 2, with three curves; Example 3, with
        one subgroup. Beyond the paper: Example 1 narrowed so that its curves cross; two subgroups
        about five apart; and one subgroup whose curve has a kink in the tail of a lognormal z.
    n : int
        Subjects, each equally likely to be in any subgroup.
    strength : float
        Multiplies the curves: the paper's alpha.
    noise_sd : float
        The paper states 0.5, but its tables match 0.25.
    errors : {"normal", "t3", "chi2", "lognormal"}
        The noise's law. The chi-squared has 3 degrees of freedom, and the log has sd 0.75.
    noise_growth : float
        The noise's sd at z1 = 1 over that at z1 = 0. It is linear, and `noise_sd` midway.
    noise_ratio : float
        The last subgroup's noise sd over the first one's. `noise_sd` is their geometric mean.
    rows, subject_sd
        Rows per subject, and the sd of an intercept that they share.
    age_effect : float, optional
        Adds a standard normal column `age`, which moves the log odds of the second subgroup by
        this much.
    family : {"gaussian", "poisson", "binomial"}
        For the last two, the x's have coefficients 0.3, and the sum with any noise is the log or
        logit of the mean: `noise_sd` is then overdispersion. Counts are out of an exposure of
        `trials`, and a binomial y is the share of that many.
    trials : int
    seed : int or Generator

    Examples
    --------
    >>> data, truth = make_subgroups("2", seed=1)
    >>> truth.formula, truth.n_groups
    ('y ~ x1 + x2 + subgroup(s(z1) + s(z2) + s(z3))', 2)
    """
    check_choice("example", example, EXAMPLES)
    check_choice("errors", errors, _ERRORS)
    check_choice("family", family, ("gaussian", *_RESPONSES))
    check_count("n", n)
    check_count("trials", trials)
    if noise_ratio <= 0:
        raise SemivaryError("noise_ratio must be positive.")
    check_count("rows", rows)
    if min(noise_sd, subject_sd, noise_growth) < 0:
        raise SemivaryError("noise_sd, subject_sd and noise_growth cannot be negative.")
    rng, size = np.random.default_rng(seed), n * rows
    width, curves_at = _CURVES[example]
    subject = np.repeat(np.arange(n), rows)
    x = rng.standard_normal((size, 2))
    x[:, 1] = _CORRELATION * x[:, 0] + np.sqrt(1 - _CORRELATION**2) * x[:, 1]
    z = special.ndtri(rng.uniform(0.5, special.ndtr(1), (size, width)))  # normal, cut to [0, 1]
    if example == "kink":
        z = rng.lognormal(size=z.shape)
    curves = strength * np.array(curves_at(z))
    groups, sums = rng.integers(len(curves), size=n), curves.sum(axis=2)
    if age_effect is not None:
        age = rng.standard_normal(n)
        groups = (rng.random(n) < special.expit(age_effect * age)) * (len(curves) - 1)
    groups = groups[subject]
    own = noise_ratio ** (np.arange(len(curves)) - (len(curves) - 1) / 2)
    spread = 2 * noise_sd * (1 + (noise_growth - 1) * z[:, 0]) / (1 + noise_growth) * own[groups]
    partial = sums[groups, np.arange(size)] + spread * _ERRORS[errors](rng, size)
    partial += subject_sd * rng.standard_normal(n)[subject]
    losses = ((partial - sums) / own[:, None]) ** 2
    if noise_ratio != 1:
        losses += 2 * noise_sd**2 * np.log(own[:, None])
    distances = losses.reshape(-1, n, rows).sum(axis=2)
    names = [f"z{j + 1}" for j in range(width)]
    data = pd.DataFrame(np.column_stack([x, z]), columns=["x1", "x2", *names])
    data.insert(0, "subject", subject)
    if age_effect is not None:
        data["age"] = age[subject]
    beta = _BETA if family == "gaussian" else _LINKED_BETA
    data["y"] = beta * x.sum(axis=1) + partial
    if family != "gaussian":
        data["trials"], data["y"] = trials, _RESPONSES[family](rng, data["y"].to_numpy(), trials)
    data.attrs["simulated"] = "simulated from the design of Liu and Lin (2019)"
    formula = f"y ~ x1 + x2 + subgroup({' + '.join(f's({name})' for name in names)})"
    formula += " + cluster(subject)" * (rows > 1)
    params = pd.Series(beta, ["x1", "x2"])
    nearest = distances.argmin(axis=0)[subject]
    return data, SubgroupTruth(formula, params, groups + 1, nearest + 1, curves)
