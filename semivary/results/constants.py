"""The constant coefficients and their tests, under statsmodels' names."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import check_alpha, check_choice
from semivary.formula.constraints import read_constraints
from semivary.inference.bands import critical_value
from semivary.results.summary import Table, number, pvalue


@dataclass(frozen=True, eq=False)
class Constants:
    """Constant coefficients. `dof` is one number or one each, and infinite for the normal."""

    names: list[str]
    values: Array
    covariance: Array
    dof: float | Array = np.inf

    @property
    def uses_t(self) -> bool:
        return bool(np.isfinite(self.dof).all())


class ConstantMembers(ABC):
    """The members of all results that follow from their `Constants`."""

    @property
    @abstractmethod
    def _constants(self) -> Constants: ...

    @property
    def params(self) -> pd.Series:
        """The constant coefficients."""
        return pd.Series(self._constants.values, self._constants.names, dtype=float, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the constant coefficients."""
        names = self._constants.names
        return pd.DataFrame(self._constants.covariance, names, names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the constant coefficients."""
        return pd.Series(
            np.sqrt(self._constants.covariance.diagonal().clip(0)), self._constants.names
        )

    @property
    def tvalues(self) -> pd.Series:
        """The constant coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each constant coefficient being zero."""
        return 2 * special.stdtr(self._constants.dof, -self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the constant coefficients, in columns 0 and 1."""
        check_alpha(alpha)
        half = critical_value(alpha, self._constants.dof) * self.bse
        limits = pd.DataFrame({0: self.params - half, 1: self.params + half})
        # statsmodels' summary_col writes text into these columns, and fails on empty floats.
        return limits if len(limits) else limits.astype(object)

    @property
    def use_t(self) -> bool:
        """Whether p-values and intervals come from the t distribution, rather than the normal."""
        return self._constants.uses_t

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test linear hypotheses on the constants one at a time, as in statsmodels.

        `r_matrix` is text such as ``"x1 = x2, x3 = 1"``, a matrix R, or a pair (R, q).
        """
        check_choice("use_t", use_t, (None, True, False))
        tester, constraints = self._tester(r_matrix)
        return tester.t_test(constraints, use_t=self.use_t if use_t is None else use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses on the constants jointly, as in statsmodels."""
        check_choice("use_f", use_f, (None, True, False))
        check_choice("scalar", scalar, (True, False))
        tester, constraints = self._tester(r_matrix)
        use_f = self.use_t if use_f is None else use_f
        return tester.wald_test(constraints, use_f=use_f, scalar=scalar)

    def f_test(self, r_matrix: Any) -> Any:
        """Test as `wald_test` does, with the F distribution."""
        return self.wald_test(r_matrix, use_f=True)

    @property
    def _sample_dof(self) -> float:
        """The degrees of freedom for a t or F test, where the fit itself uses the normal."""
        return getattr(self, "df_resid", 0) or np.inf

    def _tester(self, r_matrix: Any) -> tuple[Any, tuple[Array, Array]]:
        from statsmodels.base.model import LikelihoodModelResults

        constants = self._constants
        constraints = read_constraints(r_matrix, constants.names)
        data = SimpleNamespace(param_names=constants.names, cov_names=constants.names)
        model = SimpleNamespace(data=data)
        tester = LikelihoodModelResults(model, constants.values, constants.covariance, 1.0)
        involved = np.full(len(constants.names), constants.dof, float)[constraints[0].any(axis=0)]
        tester.df_resid = involved.min(initial=np.inf) if self.use_t else self._sample_dof
        return tester, constraints

    def _constants_table(self, alpha: float, title: str = "Constant coefficients") -> Table:
        letter = "t" if self._constants.uses_t else "z"
        limits = self.conf_int(alpha)
        header = [
            "",
            "coef",
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        columns = (self.params, self.bse, self.tvalues, self.pvalues, limits[0], limits[1])
        rows = [
            [
                name,
                number(b),
                number(se),
                f"{t:.2f}" if abs(t) < 1e5 else f"{t:.0e}",
                pvalue(p),
                number(low),
                number(high),
            ]
            for name, b, se, t, p, low, high in zip(self._constants.names, *columns, strict=True)
        ]
        return Table(title, header, rows)
