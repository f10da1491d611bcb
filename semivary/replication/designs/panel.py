"""The simulation of Huang, Pei, You and Zhang, section 4, and harder variants of it.

    y_it = b(u_it) + a_i1(u_it) g_i1(y_i,t-1) + a_i2(u_it) g_i2(x_it) + eta_i + noise_it

The paper's functions do not meet its own conditions, that a averages one and g zero. Compare
estimates with `PanelTruth.normalised` and `PanelTruth.unit_trend`, never with the raw functions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_choice, check_count
from semivary.replication.metrics import mise, nmi, same_partition

__all__ = [
    "FORMULA",
    "NOISY_FORMULA",
    "PanelTruth",
    "curve_errors",
    "group_scores",
    "make_noisy_panel",
    "make_panel",
]

Curve = Callable[[Array], Array]

FORMULA = "y ~ vc(s(lag(y)) + s(x), by=u) + cluster(unit, time=time)"
NOISY_FORMULA = "y ~ vc(s(x1) + s(x2), by=t) + cluster(unit, time=t)"
KINDS = (
    "iid", "serial", "spread_in_covariate", "spread_by_unit", "heavy", "outliers", "shocks",
    "own_trends", "counts",
)  # fmt: skip
_TERMS = {"s(lag(y))": "lag(y)", "s(x)": "x"}
#: Periods simulated and discarded, so that the series forget their start.
_BURN_IN = 50

_A: tuple[Curve, ...] = (
    lambda u: 1.3 * u * np.sin(2 * np.pi * u) + 1,
    lambda u: 1.3 * u * np.cos(2 * np.pi * u) + 1,
    lambda u: 2 * np.sin(1.5 * np.pi * u) - 1.2 * (u - 0.5) * (1 - u) + 1,
)
#: Their integrals over [0, 1].
_A_MEANS = (1 - 1.3 / (2 * np.pi), 1.0, 1.1 + 4 / (3 * np.pi))
_G: tuple[Curve, ...] = (
    lambda y: -0.8 * (1 - y**2) / (1 + y**2),
    lambda x: 2 * np.cos(np.pi * x / 2) + 1.8 * np.sin(np.pi * x / 3),
    lambda x: 1.5 * np.sin(np.pi * x / 4) - 1.2 * np.cos(np.pi * x / 3),
)


def _trend(u: Array) -> Array:
    return 1.5 * np.cos(2 * np.pi * u)


@dataclass(frozen=True, eq=False)
class PanelTruth:
    """What generated the data. The arrays have one row per unit and one column per term.

    `g_means` holds the mean of each raw g over the unit's usable rows.
    """

    a_labels: Array
    g_labels: Array
    g_means: Array
    effects: Array

    @property
    def groups(self) -> pd.DataFrame:
        """The true groups, laid out as `PanelVCAMResults.groups` and as ``fit(groups=...)``."""
        n = len(self.effects)
        columns = {"unit": np.repeat(np.arange(n), 2), "term": list(_TERMS) * n}
        labels = {"a_group": self.a_labels.ravel() + 1, "g_group": self.g_labels.ravel() + 1}
        return pd.DataFrame(columns | labels)

    def normalised(self, unit: int, term: int) -> tuple[Curve, Curve]:
        """The unit's a and g, with a averaging one over [0, 1] and g zero over the unit's rows."""
        a, g = self.a_labels[unit, term], self.g_labels[unit, term]
        scale, level = _A_MEANS[a], self.g_means[unit, term]
        return (lambda u: _A[a](u) / scale), (lambda x: scale * (_G[g](x) - level))

    def unit_trend(self, unit: int, u: Array) -> Array:
        """The trend that goes with `normalised`. It differs by unit, and has no unit effect."""
        levels = zip(self.a_labels[unit], self.g_means[unit], strict=True)
        return _trend(u) + sum(_A[a](u) * level for a, level in levels)

    def mean_trend(self, u: Array) -> Array:
        """The average of `unit_trend` over the units."""
        return np.mean([self.unit_trend(i, u) for i in range(len(self.effects))], axis=0)


def make_panel(
    n_units: int = 20,
    n_times: int = 100,
    *,
    layout: str = "paper",
    index: str = "uniform",
    unbalanced: bool = False,
    noise_sd: float = 0.1,
    unit_sd: float = 0.1,
    seed: Any = 0,
) -> tuple[pd.DataFrame, PanelTruth]:
    """Simulate a frame (unit, time, u, x, y) for `FORMULA`. The defaults are the paper's.

    Parameters
    ----------
    n_units, n_times : int
        Time runs from 0 to `n_times`; the first row only supplies a lag.
    layout : {"paper", "crossed", "homogeneous"}
        a_1 and g_2 split the units into the same halves; a_1 splits off the first quarter and
        g_2 the odd units; or there are no groups.
    index : {"uniform", "time"}
        u is drawn at random, or is time / n_times.
    unbalanced : bool
        Each unit keeps a stretch of 40% to 100% of the times, less a random 5% of its rows,
        and the rows are shuffled.
    noise_sd, unit_sd : float
        The standard deviations of the noise and of the unit effects.
    seed : int or Generator

    Examples
    --------
    >>> data, truth = make_panel(4, 30)
    >>> data.shape, truth.g_labels[:, 1].tolist()
    ((124, 5), [1, 1, 2, 2])
    """
    check_count("n_units", n_units, 2)
    check_count("n_times", n_times, 10)
    check_choice("index", index, ("uniform", "time"))
    if noise_sd < 0 or unit_sd < 0:
        raise SemivaryError("noise_sd and unit_sd cannot be negative.")
    a_split, g_split = _splits(layout, n_units)
    rng = np.random.default_rng(seed)
    times = np.arange(-_BURN_IN, n_times + 1)
    shape = (len(times), n_units)
    effects = unit_sd * rng.standard_normal(n_units)
    u, shocks, noise = rng.uniform(size=shape), *rng.standard_normal((2, *shape))
    if index == "time":
        u[:] = times.clip(0)[:, None] / n_times
    x, y, g1, g2 = np.zeros((4, *shape))
    for t in range(1, len(times)):
        x[t] = 0.6 * x[t - 1] + 0.5 * shocks[t]
        g1[t], g2[t] = _G[0](y[t - 1]), np.where(g_split, _G[2](x[t]), _G[1](x[t]))
        a1 = np.where(a_split, _A[1](u[t]), _A[0](u[t]))
        y[t] = _trend(u[t]) + a1 * g1[t] + _A[2](u[t]) * g2[t] + effects + noise_sd * noise[t]
    seen = np.broadcast_to(times[:, None] >= 0, shape)
    if unbalanced:
        lengths = n_times * rng.uniform(0.4, 1, n_units)
        since = times[:, None] - rng.uniform(0, n_times - lengths)
        seen = (since >= 0) & (since <= lengths) & (rng.uniform(size=shape) > 0.05)
    unit, row = np.nonzero(seen.T)
    columns = {name: values[row, unit] for name, values in {"u": u, "x": x, "y": y}.items()}
    data = pd.DataFrame({"unit": unit, "time": times[row]} | columns)
    if unbalanced:
        data = data.iloc[rng.permutation(len(data))].reset_index(drop=True)
    data.attrs["simulated"] = "simulated from the design of Huang, Pei, You and Zhang"
    usable = seen & np.roll(seen, 1, axis=0)
    return data, PanelTruth(
        np.column_stack([a_split, np.full(n_units, 2)]),
        np.column_stack([np.zeros(n_units, dtype=int), 1 + g_split]),
        np.column_stack([g.mean(axis=0, where=usable) for g in (g1, g2)]),
        effects,
    )


def make_noisy_panel(
    kind: str, *, groups: int = 2, n_units: int = 20, n_times: int = 50, seed: Any = 0
) -> tuple[pd.DataFrame, Array]:
    """Simulate a frame for `NOISY_FORMULA` whose noise is one of `KINDS`; and the units' groups.

    Only the a of x1 has `groups`, 1 or 2. The a of x2 is 0.5 + u, and its g a sine.
    "counts" is negative binomial with a column `exposure`, and with half the effects.
    """
    check_choice("kind", kind, KINDS)
    check_choice("groups", groups, (1, 2))
    rng, shape = np.random.default_rng(seed), (n_units, n_times)

    def series(rho: float, rows: int = n_units) -> Array:
        values = rng.normal(size=(rows, n_times))
        for t in range(1, n_times):
            values[:, t] = rho * values[:, t - 1] + np.sqrt(1 - rho**2) * values[:, t]
        return values

    u, labels, serial = np.linspace(0, 1, n_times), np.arange(n_units) % groups, kind == "serial"
    x1, x2, errors = series(0.9 * serial), series(0.9 * serial), series(0.7 * serial)
    a = 1 + np.where(labels, -0.5, 0.5)[:, None] * np.cos(np.pi * u)
    mean = np.sin(2 * u) + 2 * a * np.tanh(x1) + (0.5 + u) * np.sin(x2)
    mean += 0.5 * rng.normal(size=(n_units, 1))
    if kind.startswith("spread"):
        spread = np.exp(
            0.5 * (x1 if kind == "spread_in_covariate" else rng.normal(size=(n_units, 1)))
        )
        errors *= spread / np.sqrt(np.mean(spread**2))
    elif kind == "heavy":
        errors = rng.standard_t(3, shape) / np.sqrt(3)
    elif kind == "outliers":
        errors += 10 * (rng.random(shape) < 0.02) * rng.choice([-1, 1], shape)
    elif kind == "shocks":
        errors += series(0.0, 1)
    elif kind == "own_trends":
        errors += 2 * rng.normal(size=(n_units, 1)) * (2 * u - 1)
    unit, t = np.indices(shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "t": t, "x1": x1.ravel(), "x2": x2.ravel()})
    data["y"] = (mean + 0.5 * errors).ravel()
    if kind == "counts":
        data["exposure"] = rng.uniform(5, 40, len(data))
        data["y"] = rng.poisson(
            data["exposure"] * np.exp(mean.ravel() / 2) * rng.gamma(40, 1 / 40, len(data))
        )
    data.attrs["simulated"] = f"simulated, with noise of the kind {kind!r}"
    return data, labels


def _splits(layout: str, n: int) -> tuple[Array, Array]:
    """Which units have the second a_1, and which the second g_2."""
    i = np.arange(n)
    splits = {
        "paper": (i >= n // 2, i >= n // 2),
        "crossed": (i < n // 4, i % 2 == 1),
        "homogeneous": (i < 0, i < 0),
    }
    check_choice("layout", layout, splits)
    return splits[layout]


def group_scores(results: Any, truth: PanelTruth) -> dict[str, float]:
    """The NMI of the a groups and of the g groups, and whether both are exactly right."""
    pairs = [(results.groups[name], truth.groups[name]) for name in ("a_group", "g_group")]
    exact = all(same_partition(*pair) for pair in pairs)
    return {"NMI a": nmi(*pairs[0]), "NMI g": nmi(*pairs[1]), "exact": float(exact)}


def curve_errors(results: Any, truth: PanelTruth) -> dict[str, float]:
    """Root mean squared errors of b, a1, a2, g1 and g2, averaged over the units.

    They cover the 1% to 99% range of u, and for g that of the unit's own rows.
    """
    rows, units = results.design.rows, range(len(truth.effects))
    low, high = np.quantile(rows.indexes["u"], [0.01, 0.99])
    u = np.linspace(low, high, 100)
    varying = results.unit_curves(u)
    trend = varying["Intercept"].to_numpy().reshape(len(units), -1).mean(axis=0)
    errors = {"b": [mise(trend, truth.mean_trend(u))]}
    for j, term in enumerate(_TERMS):
        curves = varying[term].to_numpy().reshape(len(units), -1)
        errors[f"a{j + 1}"] = [mise(curves[i], truth.normalised(i, j)[0](u)) for i in units]
    for j, (term, argument) in enumerate(_TERMS.items()):
        values = rows.indexes[argument]
        x = np.linspace(values.min(), values.max(), 400)
        curves = results.unit_curves(x, by=argument)[term].to_numpy().reshape(len(units), -1)
        errors[f"g{j + 1}"] = []
        for i in units:
            low, high = np.quantile(values[rows.clusters == i], [0.01, 0.99])
            own = (x >= low) & (x <= high)
            errors[f"g{j + 1}"].append(mise(curves[i, own], truth.normalised(i, j)[1](x[own])))
    return {name: float(np.sqrt(squares).mean()) for name, squares in errors.items()}
