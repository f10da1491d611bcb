"""Distributed lags: the effects of a covariate at lags 0 to L, as a curve over the lag.

The effect at lag l is c / (L + 1) + f(l). The cumulative effect c is an ordinary constant, on the
covariate's mean over the lags, and f sums to zero over them. So an index's values are each row's
L + 1 lags, and its columns are those times the functions of f (Zanobetti et al. 2000).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from semivary._arrays import Array
from semivary.terms.base import Smooth, prior_spectra
from semivary.terms.spline import SplineBasis


@dataclass(frozen=True, eq=False)
class Lags(Smooth):
    """A constant, and the functions of f. `table` has those at each lag, over `unit`.

    Their roughness is measured in log(1 + lag), since effects change fastest at first. With
    `df`, they span that many cubic B-splines in the lag, on even knots, and are not penalised.

    Examples
    --------
    >>> rows = np.random.default_rng(0).normal(size=(50, 8))
    >>> lags = Lags().place(rows, 5)
    >>> bool(np.allclose(lags(rows)[:, 1:], rows @ lags(np.arange(8.0))[:, 1:]))
    True
    """

    kind, is_centred = "lags", True

    df: int = 0
    table: Array = field(default_factory=lambda: np.zeros((1, 0)))
    unit: float = 1.0
    frequency: Array = field(default_factory=lambda: np.zeros(0))

    def place(self, values: Array, size: int, shrinks: bool = False, flat: bool = False) -> Self:
        lags = np.arange(values.shape[1], dtype=float)
        table, frequency = _splines(lags, self.df) if self.df else _smoothest(np.log1p(lags), size)
        table -= table.mean(axis=0)
        unit = np.std(values @ table[:, 0]) / np.std(table[:, 0])
        return type(self)(self.df, table, float(unit) or 1.0, frequency)

    @property
    def is_penalised(self) -> bool:
        return not self.df

    @property
    def size(self) -> int:
        return 1 + self.table.shape[1]

    def __call__(self, values: Array) -> Array:
        """Rows of lagged values give the columns; single lags give the functions themselves."""
        if values.ndim == 2:
            functions = values @ self.table
        else:
            lags = np.arange(len(self.table))
            functions = np.column_stack([np.interp(values, lags, own) for own in self.table.T])
        return np.column_stack([np.ones(len(values)), functions / self.unit])

    @property
    def modes(self) -> tuple[Array, Array]:
        return np.eye(self.size), self.frequency

    def spectra(self, orders: int) -> Array:
        return prior_spectra(np.insert(self.table, 0, 1, axis=1), self.frequency, True, orders)

    def shapes(self, values: Array, size: int) -> Array:
        return np.eye(self.size)[:, :size]

    def grid(self, count: int) -> Array:
        return np.linspace(0, len(self.table) - 1, count)


def _splines(lags: Array, size: int) -> tuple[Array, Array]:
    spline = SplineBasis.spanning(lags, size, evenness=1.0)
    functions, frequency = spline.modes
    return spline(lags) @ functions[:, 1:], frequency


def _smoothest(at: Array, size: int) -> tuple[Array, Array]:
    """A line, then wiggles of unit roughness by second differences; and their frequencies."""
    unit = at / at[-1]
    slopes = np.diff(np.eye(len(at)), axis=0) / np.diff(unit)[:, None]
    roughness = np.diff(slopes, axis=0) / np.sqrt((unit[2:] - unit[:-2]) / 2)[:, None]
    _, strength, directions = np.linalg.svd(roughness, full_matrices=False)
    strength, wiggles = strength[::-1][: size - 2], directions[::-1][: size - 2].T
    wiggles *= np.where(wiggles[0] < 0, -1, 1) / strength
    return np.column_stack([unit, wiggles]), np.sqrt(strength / strength[0])
