"""The columns along which subjects may have slopes and curves of their own."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.models.subgroup.mixture.likelihood import Likelihood

#: A subject's own curve is a polynomial of at most this degree.
_DEGREE = 3
#: A column is left out if less than this share of its variance is new, or lies within subjects.
_NEGLIGIBLE = 1e-8
#: Beyond this many columns, none is tried that the formula does not state.
_MOST_COLUMNS = 60


class RandomColumns:
    """The stated slopes; then each covariate, and the bends of each curve's argument.

    Over the fitted rows, each has mean zero and variance one. `sources` gives the column of
    `values` and the degree of those that are not stated.
    """

    def __init__(self, values: Array, smooth: Array, stated: Array | None, subjects: Array) -> None:
        stated = np.zeros((len(values), 0)) if stated is None else stated
        self.n_stated, both = stated.shape[1], np.column_stack([stated, values])
        self.centre, self.size = both.mean(axis=0), both.std(axis=0).clip(np.finfo(float).tiny)
        unit = (both - self.centre) / self.size
        self._ends = unit.min(axis=0), unit.max(axis=0)
        known = np.linalg.qr(unit[:, : self.n_stated])[0]
        self.sources: list[tuple[int, int]] = []
        self._polynomials: list[Array] = []
        for j, x in enumerate(unit.T[self.n_stated :][:_MOST_COLUMNS]):
            between = np.sum(np.bincount(subjects, x) ** 2 / np.bincount(subjects))
            if not np.ptp(values[:, j]) or x @ x - between < _NEGLIGIBLE * len(x):
                continue
            degree = min(_DEGREE if smooth[j] else 1, len(np.unique(x)) - 1)
            upper = np.linalg.qr(np.vander(x, degree + 1, True) / np.sqrt(len(x)), mode="r")
            shapes = np.linalg.inv(upper).T * np.sign(np.diagonal(upper))[:, None]
            is_stated = x @ x - np.sum((x @ known) ** 2) < _NEGLIGIBLE * len(x)
            for power in range(1 + is_stated, degree + 1):
                self.sources.append((j, power))
                self._polynomials.append(shapes[power])

    def __call__(self, values: Array, stated: Array | None) -> Array:
        """One row per column. Bends are flat beyond the fitted rows."""
        both = values if stated is None else np.column_stack([stated, values])
        unit = (both - self.centre) / self.size
        rows, held = list(unit.T[: self.n_stated]), unit.clip(*self._ends)
        for (j, power), shape in zip(self.sources, self._polynomials, strict=True):
            x = (held if power > 1 else unit)[:, self.n_stated + j]
            rows.append(np.polynomial.polynomial.polyval(x, shape))
        return np.reshape(rows, (len(rows), len(values)))

    def scaling(self, column: int) -> tuple[float, float]:
        """The centre and size that a slope's covariate was standardised by; for a bend, none."""
        if column >= self.n_stated:
            j, power = self.sources[column - self.n_stated]
            if power > 1:
                return 0.0, 1.0
            column = self.n_stated + j
        return float(self.centre[column]), float(self.size[column])


def slope_scores(fit: Likelihood) -> tuple[Array, Array]:
    """For each random column: the score statistic for its variance, and a ratio to start from.

    With s = z'V^-1 r and I = z'V^-1 z for each subject, the score is the sum of s^2 - I.
    """
    sample, groups = fit.sample, len(fit.roots)
    assert sample.random is not None
    errors = fit.whitener(fit.residuals.reshape(-1, groups, len(sample.y))).white
    errors = errors.reshape(fit.residuals.shape) / fit.mixture.noise.scale
    white = fit.whitener(sample.random[:, None]).white
    squares, masses = sample.total(white * errors) ** 2, sample.total(white**2)
    score = np.sum(fit.posterior * (squares * fit.subject_weights - masses), axis=(1, 2)).clip(0)
    information = np.sum(fit.posterior * masses**2, axis=(1, 2)).clip(np.finfo(float).tiny)
    return score**2 / (2 * information), score / information
