"""What all five models' results share: the constant coefficients, and how the rows were used."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from types import ModuleType, SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import check_alpha, listing, refuse_unused
from semivary.formula.constraints import read_constraints
from semivary.formula.design import Design
from semivary.formula.encoder import Rows
from semivary.formula.expression import Lag
from semivary.formula.outside import Imported
from semivary.formula.table import Table as DataTable
from semivary.inference.bands import critical_value
from semivary.io.archive import write_archive
from semivary.io.design import DesignReader, write_design
from semivary.results.summary import ModelSummary, Table, number, pvalue

NO_EFFECTS = "The model has no random effects. Add cluster(id) to the formula."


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


@dataclass(eq=False, repr=False)
class Results(ABC):
    """Base of all results. The fields are the whole state; the rest is derived from them.

    `_cautions` are the warnings issued at the fit, which the summary repeats.
    """

    design: Design
    _cautions: tuple[str, ...]

    #: The model's name in a saved file, and its `stored` module.
    _tag: ClassVar[str]
    _stored: ClassVar[ModuleType]

    @property
    @abstractmethod
    def _constants(self) -> Constants: ...

    @property
    @abstractmethod
    def llf(self) -> float: ...

    @property
    @abstractmethod
    def _n_parameters(self) -> float: ...

    @property
    @abstractmethod
    def _effects(self) -> tuple[Array | float, Array] | None:
        """The random effects' covariance, and their predictions by cluster; None without any."""

    @abstractmethod
    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        """The arguments of `ModelSummary`, apart from the warnings."""

    @abstractmethod
    def _predict_held_out(self, table: DataTable, held: Array) -> Array:
        """Predict the flagged rows of a table, NaN elsewhere. The other rows supply lags."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file that `semivary.load` opens. It holds the rows used."""
        saved = {"model": self._tag, "design": write_design(self.design)}
        saved |= {"warnings": list(self._cautions), **self._stored.write(self)}
        write_archive(path, saved, lambda document: self._restore(document, DesignReader({})))

    @classmethod
    def _restore(cls, saved: dict[str, Any], reader: DesignReader) -> Self:
        design = reader(saved["design"])
        return cls(design, tuple(saved["warnings"]), **cls._stored.read(saved, design, reader))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.nobs:,} rows; see summary() and plot()>"

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.design.nobs

    @property
    def model(self) -> SimpleNamespace:
        """The model's `formula`, `endog_names` and `exog_names`, for statsmodels' table tools."""
        names = self._constants.names
        return SimpleNamespace(
            formula=self.design.formula, endog_names=self.design.response.name, exog_names=names
        )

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
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    @property
    def _n_independent(self) -> int:
        return self.nobs

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, where k is `edf` plus the variances, shares and shapes that were fitted."""
        return -2 * self.llf + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        """-2 llf + k log(n), with k as in `aic`. n counts rows, or a subgroup model's subjects."""
        return float(-2 * self.llf + np.log(self._n_independent) * self._n_parameters)

    def _effects_frame(self, which: int, rows: Any) -> pd.DataFrame:
        if self._effects is None:
            raise AttributeError(NO_EFFECTS)
        return pd.DataFrame(self._effects[which], rows, self.design.random_names, copy=True)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects."""
        return self._effects_frame(0, self.design.random_names)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects, one row per cluster."""
        return self._effects_frame(1, self.design.encoder.cluster_labels)

    def summary(self, alpha: float = 0.05) -> ModelSummary:
        """Return the summary, which prints as text and converts to HTML, LaTeX and CSV."""
        parts = self._summary_parts(alpha)
        parts["notes"][:0] = [f"Warning: {caution}" for caution in self._cautions]
        return ModelSummary(**parts)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses on the constants one at a time, as in statsmodels.

        `r_matrix` is text such as ``"x1 = x2, x3 = 1"``, a matrix R, or a pair (R, q).
        """
        tester, constraints = self._tester(r_matrix)
        return tester.t_test(constraints, use_t=self._constants.uses_t)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses on the constants jointly, as in statsmodels."""
        tester, constraints = self._tester(r_matrix)
        return tester.wald_test(constraints, use_f=self._constants.uses_t, scalar=True)

    def _tester(self, r_matrix: Any) -> tuple[Any, tuple[Array, Array]]:
        from statsmodels.base.model import LikelihoodModelResults

        constants = self._constants
        constraints = read_constraints(r_matrix, constants.names)
        data = SimpleNamespace(param_names=constants.names, cov_names=constants.names)
        model = SimpleNamespace(data=data)
        tester = LikelihoodModelResults(model, constants.values, constants.covariance, 1.0)
        involved = np.broadcast_to(constants.dof, len(constants.names))[constraints[0].any(axis=0)]
        tester.df_resid = involved.min(initial=np.inf)
        return tester, constraints

    def _encode(self, data: Any, clusters: bool, **given: Any) -> Rows:
        """Code the rows to predict: those of `data`, or the fitted ones if it is None."""
        if data is not None:
            return self.design.encoder.encode(data, clusters=clusters, **given)
        refuse_unused("the fitted rows; pass data too", **given)
        rows = self.design.rows
        codes = rows.clusters if clusters else None
        return replace(rows, labels=rows.used_labels, positions=None, clusters=codes)

    def _per_row(self, values: Array) -> pd.Series:
        """Label one value per row used with the caller's row labels."""
        return pd.Series(values, self.design.rows.used_labels, copy=True)

    def _data_facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the formula and the rows."""
        design, encoder = self.design, self.design.encoder
        rows = f"{self.nobs:,} used, {sum(design.dropped.values()):,} dropped"
        if design.dropped:
            rows += f" ({', '.join(f'{count:,} {why}' for why, count in design.dropped.items())})"
        facts = [("Formula", design.formula)]
        if aliases := self._aliases():
            facts.append(("Names", ", ".join(aliases)))
        if design.provenance:
            facts.append(("Data", design.provenance))
        if design.response.levels:
            other, event = design.response.levels
            facts.append(("Event", f"{design.response.name} = {event} (against {other})"))
        facts.append(("Rows", rows))
        for role, name in encoder.arguments.items():
            facts.append((role.title(), "an array" if name.startswith("<") else name))
        if encoder.clock:
            clock = encoder.clock
            unit = f" {clock.unit}{'s' * (clock.step != 1)}" if clock.unit else ""
            facts.append(("Lags", f"in steps of {clock.step:g}{unit} of {clock.name}"))
        timed = [factor.code for factor in encoder.factors.values() if factor.axis]
        if timed:
            facts.append(("Units", f"{listing(timed)} in days; dates count from the earliest"))
        return facts

    def _aliases(self) -> list[str]:
        """What the formula's names stand for, where that is not plain from the formula."""
        waiting, found = list(self.design.encoder.expressions.values()), set()
        while waiting:
            expression = waiting.pop()
            waiting += [given.expression for given in expression.inputs if isinstance(given, Lag)]
            for name, value in expression.namespace.items():
                imported = value if isinstance(value, Imported) else Imported.of(value)
                if imported and name != (imported.member or imported.module):
                    found.add(f"{name} is {imported}")
        return sorted(found)

    def _cluster_sizes(self) -> str:
        """The summary's words on the clusters."""
        labels, clusters = self.design.encoder.cluster_labels, self.design.rows.clusters
        assert labels is not None and clusters is not None
        sizes = np.bincount(clusters)
        span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
        return f"{len(sizes):,} of {labels.name}, with {span} rows each"

    def _likelihood_statistics(self) -> list[tuple[str, str]]:
        criteria = [("AIC", f"{self.aic:.1f}"), ("BIC", f"{self.bic:.1f}")]
        return [("Log-likelihood", f"{self.llf:.2f}"), *criteria]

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
