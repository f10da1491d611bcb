"""Evaluating expressions on chosen rows of a table, with lags taken from all its rows."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from patsy.categorical import _CategoricalBox

from semivary._arrays import Array
from semivary.errors import SemivaryError, warn
from semivary.formula.expression import Expression, Lag, input_name
from semivary.formula.gaps import compared_steps
from semivary.formula.lags import Clock, earlier_rows
from semivary.formula.table import DataTable, Values, is_missing, normalise, take

#: Rows re-evaluated alone, besides the extremes, to see if an expression looks at other rows.
_PROBES = 4
#: The length of the stretches that are re-evaluated, to see if it looks only at its neighbours.
_RUN = 5000


class Evaluator:
    """Evaluates expressions on one table. `label` and `time` come from ``cluster()``."""

    def __init__(
        self,
        table: DataTable,
        label: Expression | None,
        time: Expression | None,
        clock: Clock | None,
    ) -> None:
        self.table, self.label, self.time, self.clock = table, label, time, clock
        self._lags: dict[tuple[str, int], Values] = {}

    def missing(self, expression: Expression, every: bool = False) -> dict[str, Array]:
        """Flag, for each input that an expression cannot do without, the rows that lack it.

        With `every`, the inputs whose gaps it deals with are included.
        """
        return {
            input_name(given): is_missing(self._input(given))
            for i, given in enumerate(expression.inputs)
            if every or i not in expression.tolerated
        }

    def incomplete(self, expression: Expression, every: bool = False) -> Array:
        """Flag the rows that `missing` flags for any input."""
        none = np.zeros(self.table.length, dtype=bool)
        return np.any([none, *self.missing(expression, every).values()], axis=0)

    def has_columns(self, expression: Expression) -> bool:
        """Whether the table holds the columns that an expression reads without a lag."""
        return all(name in self.table for name in expression.inputs if isinstance(name, str))

    def complete_rows(self, *expressions: Expression) -> Array:
        """The positions of the rows at which all the expressions can be evaluated."""
        return np.flatnonzero(~np.any([self.incomplete(each) for each in expressions], axis=0))

    def values(self, expression: Expression, rows: Array | None) -> Values:
        """Evaluate on the rows at the given positions (None for all); `missing` flags none."""
        return self.coded(expression, rows)[0]

    def coded(self, expression: Expression, rows: Array | None) -> tuple[Values, Any]:
        """Return the values, and the box that ``C()`` put them in if it did.

        Code that looks at other rows sees the whole table, as it would outside a formula.
        """
        inputs = [self._input(given) for given in expression.inputs]
        if expression.is_input:
            return take(inputs[0], rows), None
        if expression.memory is None:
            return self._learn(expression, inputs, rows)
        if expression.rowwise:
            values, box = self._run(expression, inputs, rows)
            if self._fills_alone(expression, inputs, rows, values):
                return values, box
        if not expression.local and expression.fingerprint != _fingerprint(inputs):
            raise SemivaryError(
                f"{expression.code} depends on the other rows of the data, so on new rows it "
                "would mean something else. Use center() or standardize(), which remember the "
                "fitted rows, or compute it as a column first."
            )
        seen, values, box = self._widest(expression, inputs, rows)
        if expression.local and is_missing(values).all() and not self.incomplete(expression).all():
            raise SemivaryError(
                f"{expression.code} depends on the other rows of the data, and these rows give "
                "it no value. Include the neighbouring rows that it reads, in the fitted order."
            )
        return _among(values, seen, rows), box

    def _fills_alone(
        self, expression: Expression, inputs: list[Values], rows: Array | None, values: Values
    ) -> bool:
        """Whether gaps are filled from their own rows. The fitted rows may have had none."""
        if not expression.tolerated:
            return True
        gaps = take(self.incomplete(expression, every=True), rows) & ~is_missing(values)
        positions, size = take(np.arange(self.table.length), rows), _size(values)
        return all(
            _same(self._run(expression, inputs, positions[[i]])[0], take(values, [i]), size)
            for i in np.flatnonzero(gaps)[:_PROBES]
        )

    def _run(
        self,
        expression: Expression,
        inputs: list[Values],
        seen: Array | None,
        fitted: Array | None = None,
    ) -> tuple[Values, Any]:
        """Evaluate on the rows `seen` alone. `fitted` flags some of them."""
        columns = [take(given, seen) for given in inputs]
        labels = pd.RangeIndex(len(columns[0]))
        if expression.reads_labels:
            labels = take(self.table.frame.index, seen)
        return _unbox(expression.evaluate(columns, labels, fitted), expression.code, labels)

    def _flags(self, rows: Array | None) -> Array:
        flags = np.zeros(self.table.length, dtype=bool)
        flags[slice(None) if rows is None else rows] = True
        return flags

    def _widest(
        self, expression: Expression, inputs: list[Values], rows: Array | None
    ) -> tuple[Array | None, Values, Any]:
        """Evaluate on the whole table; or, if the code cannot take its gaps, on fewer rows."""
        wanted = self._flags(rows)
        tries: list[Array | None] = [None]
        lacking = self.incomplete(expression, every=True)
        gaps = lacking.any()
        if not expression.local:
            for flags in (wanted | ~lacking, wanted):
                if flags.sum() < len(take(wanted, tries[-1])):
                    tries.append(np.flatnonzero(flags))
        memory = expression.memory
        for seen in tries[:-1]:
            with suppress(SemivaryError):
                values, box = self._run(expression, inputs, seen, take(wanted, seen))
                own = take(values, np.flatnonzero(take(wanted, seen)))
                # One gap spoils np.median(z) for all rows, and a comparison then hides that.
                hidden = seen is None and gaps and not expression.takes_steps and _is_flat(own)
                if not (is_missing(own).all() or hidden):
                    return seen, values, box
            expression.memory = memory
        return tries[-1], *self._run(expression, inputs, tries[-1], take(wanted, tries[-1]))

    def _learn(
        self, expression: Expression, inputs: list[Values], rows: Array | None
    ) -> tuple[Values, Any]:
        """Evaluate for the first time, and find out how far a value depends on other rows."""
        seen, values, box = self._widest(expression, inputs, rows)
        kept, wanted = _among(values, seen, rows), self._flags(rows)
        every, used = take(np.arange(len(wanted)), seen), np.flatnonzero(wanted)
        size = _size(kept)

        def agrees(part: Array, excused: bool) -> bool:
            fitted = wanted[part]
            try:
                alone = self._run(expression, inputs, part, fitted)[0]
            except SemivaryError:
                return False
            alone = alone if fitted.all() else take(alone, np.flatnonzero(fitted))
            return _same(alone, _among(values, seen, part[fitted]), size, excused)

        probes = _telling_rows([take(given, rows) for given in inputs], kept)
        expression.rowwise = all(agrees(used[[row]], False) for row in probes)
        if not expression.rowwise:
            steps = expression.takes_steps
            if steps and seen is not None:  # its steps would run across the rows left out
                raise SemivaryError(
                    f"{expression.code} has no value while its columns have missing ones. Fill "
                    "those in, or compute it as a column first."
                )
            expression.local = steps and all(agrees(part, True) for part in _runs(every))
            expression.fingerprint = _fingerprint(inputs)
        return kept, box

    def warn_of_hidden_gaps(self, expression: Expression, rows: Array | None) -> None:
        """``x.diff() > 0`` is False, and not missing, where there is no difference."""
        if expression.is_input or not expression.takes_steps:
            return
        inputs = [self._input(given) for given in expression.inputs]
        gaps = np.zeros(self.table.length, dtype=bool)
        for operand in compared_steps(expression.source, expression.namespace):
            with suppress(SemivaryError):
                alone = replace(expression, source=operand, memory=None)
                gaps |= is_missing(self._run(alone, inputs, None)[0])
        if count := int(take(gaps, rows).sum()):
            warn(
                f"{expression.code} compares a missing value in {count:,} of the rows, and takes "
                "that for an answer. Write it with lag(), which drops those rows."
            )

    def labels(self, expression: Expression, rows: Array | None) -> pd.Series:
        """Evaluate cluster labels. A plain column keeps its type, so long ids stay distinct."""
        given = expression.inputs[0]
        if expression.is_input and len(expression.inputs) > 1:
            first, *rest = (_written(take(self.table.raw(str(c)), rows)) for c in expression.inputs)
            return first.str.cat(rest, sep=":")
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
        rows = np.flatnonzero(~self.incomplete(expression))
        values = evaluate(expression, rows)
        if values.ndim != 1:
            raise SemivaryError(f"lag() takes one column, but {expression.code} gives several.")
        return pd.Series(values).set_axis(rows).reindex(range(self.table.length))

    def _lagged(self, lag: Lag) -> Values:
        if self.time is None:
            raise SemivaryError(
                "A lag needs to know the order of the rows. Add cluster(id, time=t), or "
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


def _among(values: Values, seen: Array | None, rows: Array | None) -> Values:
    """Pick the table's `rows` from values for its rows `seen`, which include them."""
    return take(values, rows if seen is None or rows is None else np.searchsorted(seen, rows))


def _unbox(result: Any, code: str, labels: pd.Index) -> tuple[Values, Any]:
    box = result if isinstance(result, _CategoricalBox) else None
    values = box.data if box else result
    if np.ndim(values) not in (1, 2) or len(values) != len(labels):
        raise SemivaryError(f"{code} must give one value per row, not shape {np.shape(values)}.")
    if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(labels):
        values = _in_order(values, code, labels)
    if np.ndim(values) == 1:
        return normalise(pd.Series(values), code), box
    try:
        return np.asarray(values, dtype=float), box
    except (TypeError, ValueError):
        raise SemivaryError(f"{code} gives several columns, so they must be numbers.") from None


def _in_order(values: Any, code: str, labels: pd.Index) -> Any:
    """Put a result that came back under other row labels in the order of the rows."""
    own = values.index
    if own.nlevels > labels.nlevels:  # groupby().rolling() puts the groups in front
        own = own.droplevel(list(range(own.nlevels - labels.nlevels)))
    renumbered = values.index.equals(pd.RangeIndex(len(own)))
    if own.equals(labels):
        return values
    reordered = own.is_unique and labels.is_unique and own.isin(labels).all()
    if reordered == renumbered:
        raise SemivaryError(
            f"{code} gives values under other row labels than the data's, so they cannot be "
            "matched to the rows. Reset the data's index, or compute it as a column first."
        )
    return values.set_axis(own).reindex(labels) if reordered else values


def _is_flat(values: Values) -> bool:
    return values.ndim == 1 and pd.Series(values).nunique() == 1


def _telling_rows(inputs: list[Values], values: Values) -> set[int]:
    """Some evenly spaced rows, those with the extremes, and some that lack an input."""
    rows = set(np.linspace(0, len(values) - 1, _PROBES).astype(int))
    present = ~is_missing(values)
    for given in [*inputs[:_PROBES], values]:
        gaps = is_missing(given)
        rows |= {*np.flatnonzero(gaps & present)[:_PROBES]}
        if isinstance(given, np.ndarray) and given.ndim == 1 and not gaps.all():
            rows |= {np.nanargmin(given), np.nanargmax(given)}
    if isinstance(values, pd.Series):
        rows |= {*np.flatnonzero(~values.duplicated())[:_PROBES]}
    return rows


def _runs(rows: Array) -> Iterator[Array]:
    """Stretches of the rows, each with a start or an end of its own."""
    for cut in len(rows) * np.array([1, 1, 2, 2]) // 3 + [0, 1, 0, 1]:  # some fall inside a group
        yield from filter(len, [rows[max(cut - _RUN, 0) : cut], rows[cut : cut + _RUN]])


def _size(values: Values) -> float:
    numbers = values if isinstance(values, np.ndarray) else np.zeros(0)
    return np.abs(numbers[np.isfinite(numbers)]).max(initial=0)


def _same(alone: Values, together: Values, size: float, excused: bool = False) -> bool:
    """Whether two evaluations agree; if `excused`, only where the first has a value."""
    absent = is_missing(alone)
    if not excused and (absent != is_missing(together)).any():
        return False
    first, second = np.asarray(alone)[~absent], np.asarray(together)[~absent]
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-9, atol=(1e-9 if excused else 1e-12) * size)
    return str(first.tolist()) == str(second.tolist())


def _written(labels: pd.Series) -> pd.Series:
    """Labels as text that can be joined by colons. 3.0 is written as 3 is."""
    codes, seen = pd.factorize(labels)
    whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in seen.tolist())
    words = [str(label).replace("\\", "\\\\").replace(":", "\\:") for label in whole]
    return pd.Series(np.array([*words, None], object)[codes], labels.index)


def _fingerprint(inputs: list[Values]) -> str:
    hashes = (pd.util.hash_pandas_object(pd.Series(given), index=False) for given in inputs)
    return hashlib.sha256(b"".join(each.to_numpy().tobytes() for each in hashes)).hexdigest()
