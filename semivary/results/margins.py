"""Marginal effects with their uncertainty, under the names that statsmodels gives them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_alpha
from semivary.inference.bands import critical_value
from semivary.results.summary import ModelSummary, Table, number, pvalue

#: Each method's heading in statsmodels' tables.
METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects:
    """Effects on the response's scale, as returned by `get_margeff`. It prints as its summary."""

    _effects: pd.Series | pd.DataFrame
    _covariance: Array | None
    _dof: Array
    _method: str
    _facts: tuple[tuple[str, str], ...]
    _notes: tuple[str, ...]

    def __repr__(self) -> str:
        return repr(self._effects if self._covariance is None else self.summary())

    @property
    def margeff(self) -> pd.Series | pd.DataFrame:
        """The effects; with ``at="all"``, a frame with those of each row."""
        return self._effects.copy()

    @property
    def margeff_cov(self) -> pd.DataFrame:
        """Their covariance, by the delta method."""
        if self._covariance is None:
            raise SemivaryError("With at='all' there are no standard errors. See margeff.")
        return pd.DataFrame(self._covariance, self._effects.index, self._effects.index, copy=True)

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.sqrt(np.diag(self.margeff_cov).clip(0)), self._effects.index)

    @property
    def tvalues(self) -> pd.Series:
        """The effects over their standard errors."""
        return self._effects / self.margeff_se

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each effect being zero."""
        return 2 * special.stdtr(self._dof, -self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the effects, in columns 0 and 1."""
        check_alpha(alpha)
        half = self.margeff_se * critical_value(alpha, self._dof)
        return pd.DataFrame({0: self._effects - half, 1: self._effects + half})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects, errors, tests and intervals, under statsmodels' headings."""
        limits = self.conf_int(alpha)
        columns = {
            METHODS[self._method]: self._effects,
            "Std. Err.": self.margeff_se,
            "z": self.tvalues,
            "Pr(>|z|)": self.pvalues,
            "Conf. Int. Low": limits[0],
            "Cont. Int. Hi.": limits[1],
        }
        return pd.DataFrame(columns)

    def summary(self, alpha: float = 0.05) -> ModelSummary:
        """Return the summary, which prints as text and converts to HTML, LaTeX and CSV."""
        frame, letter = self.summary_frame(alpha), "t" if np.isfinite(self._dof).all() else "z"
        limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        header = ["", METHODS[self._method], "std err", letter, f"P>|{letter}|", *limits]
        rows = [
            [self._label(key), number(b), number(se), f"{t:.2f}", pvalue(p), *map(number, ends)]
            for key, b, se, t, p, *ends in frame.itertuples()
        ]
        table = Table("Effects", header, rows)
        return ModelSummary("Marginal effects", self._facts, [], [table], self._notes)

    def _label(self, key: str | tuple[object, ...]) -> str:
        if isinstance(key, str):
            return key
        settings = zip(self._effects.index.names[1:], key[1:], strict=True)
        return f"{key[0]} at {', '.join(f'{name} = {value}' for name, value in settings)}"
