"""Reading ``survey()``. Rows that are not fitted still count in the design, as a domain's do."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.formula.evaluation import Evaluator
from semivary.formula.expression import compile_expression
from semivary.formula.factors import as_numbers
from semivary.formula.table import DataTable, is_missing
from semivary.formula.terms import SurveyTerm
from semivary.solve.sampling import Sample


class SurveyColumns:
    """The design's columns over the whole table. Labels are coded, with -1 for a missing one."""

    def __init__(self, term: SurveyTerm, table: DataTable, scope: Mapping[str, Any]) -> None:
        self.term, self.table, self.scope = term, table, scope
        self.weights = self._numbers(term.weights)
        bad = (self.weights < 0) | np.isinf(self.weights)
        self._refuse(bad, f"The sampling weight {term.weights} is negative or infinite")
        self.strata = self._codes(term.strata, np.zeros(table.length, int))
        self.psus = self._codes(term.psu, np.arange(table.length))

    def _column(self, code: str, labels: bool) -> tuple[Array, Any]:
        """The rows that have a value, and those values."""
        expression = compile_expression(code, self.table, self.scope)
        evaluator = Evaluator(self.table, None, None, None)
        rows = evaluator.complete_rows(expression)
        read = evaluator.labels if labels and expression.is_input else evaluator.values
        return rows, read(expression, rows)

    def _numbers(self, code: str) -> Array:
        whole, (rows, values) = np.full(self.table.length, np.nan), self._column(code, False)
        whole[rows] = as_numbers(values, code)
        return whole

    def _codes(self, code: str | None, default: Array) -> Array:
        if code is None:
            return default
        whole, (rows, values) = np.full(self.table.length, -1), self._column(code, True)
        whole[rows] = np.where(is_missing(values), -1, pd.factorize(pd.Series(values))[0])
        return whole

    def _refuse(self, bad: Array, problem: str, remedy: str = "") -> None:
        if bad.any():
            rows = self.table.frame.index[bad]
            where = f"row{'s' * (len(rows) > 1)} {listing(rows)}"
            raise SemivaryError(f"{problem} in {where}. {remedy}".strip())

    def sample(self, keep: Array) -> Sample:
        """The design of the rows flagged."""
        term, remedy = self.term, "Fill that in, or leave those rows out with subset=."
        missing = f"The sampling weight {term.weights} is missing"
        self._refuse(keep & np.isnan(self.weights), missing, remedy)
        self._refuse(keep & (self.strata < 0), f"The stratum {term.strata} is missing", remedy)
        self._refuse(keep & (self.psus < 0), f"The PSU {term.psu} is missing", remedy)
        known, width = (self.strata >= 0) & (self.psus >= 0), self.psus.max() + 1
        nested = self.strata * width + self.psus  # labels may start again in each stratum
        sampled = np.bincount(np.unique(nested[known]) // width, minlength=self.strata.max() + 1)
        present, psus = np.unique(nested[keep], return_inverse=True)
        used, strata = np.unique(present // width, return_inverse=True)
        if sampled[used].max() < 2:
            raise SemivaryError(
                "No stratum has two PSUs, so the design has no variance. Check that strata= and "
                "psu= are not swapped, or merge similar strata."
            )
        weights, fractions = self.weights[keep], self._fractions(keep, sampled)[used]
        total = float(weights.sum())
        return Sample(psus, strata, sampled[used], fractions, weights * len(weights) / total, total)

    def _fractions(self, keep: Array, sampled: Array) -> Array:
        """As in R's survey: `fpc` is the PSUs in a stratum's population, or the share sampled."""
        if (code := self.term.fpc) is None:
            return np.zeros(len(sampled))
        given, each = self._numbers(code), np.ones(len(sampled))
        self._refuse(keep & ~(given > 0), f"The fpc {code} is missing or not positive")
        each[self.strata[keep]] = given[keep]
        remedy = "Give the number of PSUs in the stratum's population, or the share sampled."
        changed = keep & ~np.isclose(given, each[self.strata])
        self._refuse(changed, f"The fpc {code} changes within a stratum", remedy)
        if given[keep].max() <= 1:
            return each
        few = keep & (given < sampled[self.strata])
        self._refuse(few, f"The fpc {code} is less than the number of PSUs sampled", remedy)
        return sampled / each
