"""The simulations of Chen, Li, Wei and Zhang (2019), section 5, and others like them.

y = sum_j beta_j(u) x_j + noise, with u uniform on [0, 1] and no intercept.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_choice, check_count

__all__ = ["FORMULA", "GroupedTruth", "make_distinct", "make_example", "make_groups"]

#: The model that every design here is fitted with.
FORMULA = "y ~ 0 + vc(., by=u)"

_SIZES = {"5.1": (4, 4, 4, 4, 4), "5.2": (1, 2, 4, 6, 7)}

Curve = float | Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class GroupedTruth:
    """What generated the data: covariate j has the coefficient ``functions[labels[j]]``."""

    labels: Array
    functions: tuple[Curve, ...]

    @property
    def kinds(self) -> list[str]:
        """Each covariate's kind: "zero", "constant" or "varying"."""
        kinds = ["varying" if callable(f) else "constant" if f else "zero" for f in self.functions]
        return [kinds[k] for k in self.labels]

    def curves(self, at: Any) -> Array:
        """The coefficients at values of u: one column per covariate."""
        u = np.asarray(at, dtype=float)
        shared = [f(u) if callable(f) else np.full(len(u), f) for f in self.functions]
        return np.column_stack(shared)[:, self.labels]


def make_groups(
    functions: Sequence[Curve],
    sizes: Sequence[int],
    n: int = 200,
    *,
    correlation: float = 0.0,
    noise_sd: float = 0.5,
    seed: Any = 0,
) -> tuple[pd.DataFrame, GroupedTruth]:
    """Simulate a frame (y, u, x1, x2, ...) in which consecutive covariates share curves.

    Parameters
    ----------
    functions : sequence of callable or float
        Each group's coefficient: a function of u, or a constant.
    sizes : sequence of int
        The number of covariates in each group.
    n : int
    correlation : float
        Between any two covariates, which are standard normal.
    noise_sd : float
        The standard deviation of the noise.
    seed : int or Generator

    Examples
    --------
    >>> data, truth = make_groups([np.sin, 0.0], sizes=[2, 1])
    >>> list(data), truth.kinds
    (['y', 'u', 'x1', 'x2', 'x3'], ['varying', 'varying', 'zero'])
    """
    check_count("n", n)
    if len(functions) != len(sizes):
        raise SemivaryError(f"{len(functions)} functions need as many sizes, not {len(sizes)}.")
    if not 0 <= correlation < 1:
        raise SemivaryError(f"correlation must be at least 0 and below 1, not {correlation!r}.")
    truth = GroupedTruth(np.repeat(np.arange(len(sizes)), sizes), tuple(functions))
    rng, p = np.random.default_rng(seed), len(truth.labels)
    u = rng.uniform(size=n)
    x = np.sqrt(1 - correlation) * rng.standard_normal((n, p))
    x += np.sqrt(correlation) * rng.standard_normal((n, 1))
    y = np.sum(x * truth.curves(u), axis=1) + noise_sd * rng.standard_normal(n)
    names = ["y", "u", *(f"x{j + 1}" for j in range(p))]
    data = pd.DataFrame(np.column_stack([y, u, x]), columns=names)
    data.attrs["simulated"] = "simulated after Chen, Li, Wei and Zhang (2019)"
    return data, truth


def _sine(amplitude: float, shift: float, u: Array) -> Array:
    return amplitude * np.sin(2 * np.pi * (u + shift))


def make_example(
    example: str = "5.1",
    n: int = 200,
    *,
    delta: float = 0.4,
    correlation: float = 0.0,
    seed: Any = 0,
) -> tuple[pd.DataFrame, GroupedTruth]:
    """Simulate one of the paper's examples, which have 20 covariates in five groups.

    The curves are sin(2 pi u), (1 + delta) sin(2 pi u), 0.5, 0.5 + delta and 0.

    Parameters
    ----------
    example : {"5.1", "5.2"}
        Groups of four, or of sizes 1, 2, 4, 6 and 7.
    delta : float
    n, correlation, seed
        As in `make_groups`.

    Examples
    --------
    >>> np.bincount(make_example("5.2")[1].labels).tolist()
    [1, 2, 4, 6, 7]
    """
    check_choice("example", example, _SIZES)
    sines = [partial(_sine, amplitude, 0) for amplitude in (1, 1 + delta)]
    functions: list[Curve] = [*sines, 0.5, 0.5 + delta, 0.0]
    return make_groups(functions, _SIZES[example], n, correlation=correlation, seed=seed)


def make_distinct(
    n_groups: int = 10, size: int = 1, n: int = 200, *, correlation: float = 0.0, seed: Any = 0
) -> tuple[pd.DataFrame, GroupedTruth]:
    """Simulate groups whose curves are sines, evenly spread in phase. This is not in the paper.

    Beyond eight groups the amplitude grows from one, which keeps neighbours as far apart.

    Parameters
    ----------
    n_groups, size : int
        The number of groups, and of covariates in each.
    n, correlation, seed
        As in `make_groups`.

    Examples
    --------
    >>> make_distinct(n_groups=1, size=3)[1].labels.tolist()
    [0, 0, 0]
    """
    check_count("n_groups", n_groups)
    functions = [partial(_sine, max(n_groups / 8, 1), k / n_groups) for k in range(n_groups)]
    return make_groups(functions, [size] * n_groups, n, correlation=correlation, seed=seed)
