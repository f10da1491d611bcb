"""Evaluating expressions on chosen rows of a table, with lags taken from all its rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from patsy.categorical import _CategoricalBox

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.expression import Expression, Lag
from semivary.formula.lags import Clock, earlier_rows
from semivary.formula.table import Table, Values, is_missing, normalise, take

#: Rows re-evaluated alone, besides the extremes, to see if an expression looks at other rows.
_PROBES = 4


class Evaluator:
    """Evaluates expressions on one table. `label` and `time` come from ``cluster()``."""

    def __init__(
        self, table: Table, label: Expression | None, time: Expression | None, clock: Clock | None
    ) -> None:
        self.table, self.label, self.time, self.clock = table, label, time, clock
        self._lags: dict[tuple[str, int], Values] = {}

    def missing(self, expression: Expression) -> dict[str, Array]:
        """Flag, for each input of an expression, the rows where it is missing."""
        return {_name(given): is_missing(self._input(given)) for given in expression.inputs}

    def values(self, expression: Expression, rows: Array | None) -> Values:
        """Evaluate on the rows at the given positions (None for all), which must be complete."""
        return self.coded(expression, rows)[0]

    def coded(self, expression: Expression, rows: Array | None) -> tuple[Values, Any]:
        """Return the values, and the box that ``C()`` put them in if it did."""
        learning = expression.memory is None
        if not expression.rowwise:
            raise SemivaryError(
                f"{expression.code} depends on the other rows of the data, so on new rows it "
                "would mean something else. Use center() or standardize(), which remember the "
                "fitted rows, or compute it as a column first."
            )
        inputs = [take(self._input(given), rows) for given in expression.inputs]
        if expression.is_input:
            return inputs[0], None
        values, box = _unbox(expression.evaluate(inputs), expression.code, len(inputs[0]))
        if learning:
            expression.rowwise = _is_rowwise(expression, inputs, values)
        return values, box

    def labels(self, expression: Expression, rows: Array | None) -> pd.Series:
        """Evaluate cluster labels. A plain column keeps its type, so long ids stay distinct."""
        given = expression.inputs[0]
        if expression.is_input and isinstance(given, str):
            return take(self.table.raw(given), rows)
        return pd.Series(self.values(expression, rows))

    def _input(self, given: str | Lag) -> Values:
        if isinstance(given, str):
            return self.table.column(given)
        key = (given.expression.code, given.steps)
        if key not in self._lags or (
            given.expression.memory is None and not given.expression.is_input
        ):
            self._lags[key] = self._lagged(given)
        return self._lags[key]

    def _everywhere(self, expression: Expression, evaluate: Any) -> pd.Series:
        """Evaluate wherever the inputs allow, leaving the other rows missing."""
        rows = np.flatnonzero(~np.any(list(self.missing(expression).values()), axis=0))
        values = evaluate(expression, rows)
        if values.ndim != 1:
            raise SemivaryError(f"lag() takes one column, but {expression.code} gives several.")
        return pd.Series(values).set_axis(rows).reindex(range(self.table.length))

    def _lagged(self, lag: Lag) -> Values:
        if self.time is None:
            raise SemivaryError(
                "lag() needs to know the order of the rows. Add cluster(id, time=t), or "
                "cluster(time=t) for a single series."
            )
        times = normalise(self._everywhere(self.time, self.values), self.time.code)
        self.clock = self.clock or Clock.of(times, self.time.code)
        clusters = np.zeros(self.table.length, dtype=int)
        if self.label is not None:
            label = self.label
            whole = label.is_input
            labels = self.labels(label, None) if whole else self._everywhere(label, self.labels)
            clusters = pd.factorize(labels)[0]
        source = earlier_rows(clusters, self.clock.ticks(times), lag.steps, self.time.code)
        return normalise(self._everywhere(lag.expression, self.values).reindex(source), "lag")


def _name(given: str | Lag) -> str:
    if isinstance(given, str):
        return given
    return f"lag({given.expression.code}{f', {given.steps}' if given.steps > 1 else ''})"


def _unbox(result: Any, code: str, length: int) -> tuple[Values, Any]:
    box = result if isinstance(result, _CategoricalBox) else None
    values = box.data if box else result
    if np.ndim(values) not in (1, 2) or len(values) != length:
        raise SemivaryError(f"{code} must give one value per row, not shape {np.shape(values)}.")
    if np.ndim(values) == 2:
        return np.asarray(values, dtype=float), box
    return normalise(pd.Series(values), code), box


def _is_rowwise(expression: Expression, inputs: list[Values], values: Values) -> bool:
    numeric = [given for given in inputs if isinstance(given, np.ndarray)]
    extremes = [row for given in numeric[:_PROBES] for row in (given.argmin(), given.argmax())]
    for row in {*np.linspace(0, len(values) - 1, _PROBES).astype(int), *extremes}:
        rows = np.array([row])
        try:
            alone = expression.evaluate([take(given, rows) for given in inputs])
            alone = np.asarray(_unbox(alone, expression.code, 1)[0])
        except SemivaryError:
            return False
        together = np.asarray(take(values, rows))
        if together.dtype.kind == alone.dtype.kind == "f":
            size = np.abs(values[np.isfinite(values)]).max(initial=0)
            if not np.allclose(alone, together, rtol=1e-9, atol=1e-12 * size, equal_nan=True):
                return False
        elif str(alone.tolist()) != str(together.tolist()):
            return False
    return True
