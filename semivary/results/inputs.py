"""The data's own columns behind a fit: what is typical of each, and rows that vary them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, check_memory
from semivary.errors import SemivaryError, suggestion
from semivary.formula.axis import with_dates
from semivary.formula.design import Design
from semivary.formula.encoder import NEW_CLUSTER, Encoder
from semivary.formula.expression import Expression, Lag, input_name
from semivary.formula.factors import sorted_levels
from semivary.formula.table import DataTable, take
from semivary.results.averages import column_average
from semivary.results.curves import GRID_SIZE


def _covariates(encoder: Encoder) -> list[Expression]:
    return [encoder.expressions[code] for code in (*encoder.factors, *encoder.index_codes)]


def lag_names(encoder: Encoder) -> set[str]:
    inputs = (given for each in _covariates(encoder) for given in each.inputs)
    return {input_name(given) for given in inputs if isinstance(given, Lag)}


def without_lags(encoder: Encoder) -> Encoder:
    """An encoder that reads each lag from a column named like ``lag(y)``."""
    expressions = {
        code: replace(each, inputs=[input_name(given) for given in each.inputs])
        for code, each in encoder.expressions.items()
    }
    return replace(encoder, expressions=expressions)


def read_inputs(designs: Sequence[Design]) -> dict[str, Any] | None:
    """The columns and lags that predictions read, on the rows used; None without the data."""
    columns: dict[str, Any] = {}
    for design in designs:
        if design.source is None:
            return None
        encoder, table, used = design.encoder, design.source.table, design.rows.positions
        evaluator = encoder.evaluator(table)
        added = [name for role, name in encoder.arguments.items() if role != "weights"]
        for given in [*(g for each in _covariates(encoder) for g in each.inputs), *added]:
            name = input_name(given)
            if name not in columns:
                lag = Expression(name, "_input0", [given])
                values = take(table.column(name), used) if name == given else None
                columns[name] = _own(evaluator.values(lag, used) if values is None else values)
    return columns


def _own(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values.copy()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    return (
        values.astype(bool) if values.dtype.kind == "b" and values.notna().all() else values.copy()
    )


class Inputs:
    """The columns of `read_inputs`. The first of the `designs` is the fitted one.

    `counts` are the cases in each row, from `averages.case_counts`.
    """

    def __init__(
        self, designs: Sequence[Design], columns: Mapping[str, Any] | None, counts: Array | None
    ) -> None:
        if columns is None:
            raise SemivaryError(
                "This needs the data's own columns, which a file from an earlier version does "
                "not keep. Fit the model again."
            )
        self.designs, self.design, self.counts = designs, designs[0], counts
        self.encoders = [without_lags(design.encoder) for design in designs]
        self.frame = pd.DataFrame(columns, pd.RangeIndex(self.design.nobs))
        now, fitted = self.encoders[0].encode(self.frame, clusters=False), self.design.rows
        pairs = [
            (now.matrix, fitted.matrix),
            *((v, fitted.indexes[k]) for k, v in now.indexes.items()),
        ]
        if not all(
            a.shape == b.shape and np.allclose(a, b, 1e-9, 1e-9 * np.ptp(b))
            for a, b in pairs
            if b.size
        ):
            if moving := [each for each in _covariates(self.encoders[0]) if each.takes_steps]:
                raise SemivaryError(
                    f"{moving[0].code} reads neighbouring rows, so it has no value at made-up "
                    "ones. Write it with lag(), or compute it as a column first."
                )
            raise SemivaryError("The data has been changed since the fit. Fit the model again.")
        for name in self._dated():
            self.frame[name] = with_dates(self.frame[name], name)

    def _dated(self) -> Iterator[str]:
        for encoder in self.encoders:
            dated = [code for code, factor in encoder.factors.items() if factor.axis]
            for expression in (
                encoder.expressions[code] for code in (*dated, *encoder.index_codes)
            ):
                if expression.is_input:
                    yield str(expression.inputs[0])

    @cached_property
    def labelled(self) -> dict[str, tuple[str, dict[Any, Any]]]:
        """For each column of labels: its spelling in the formula, and each level's value in it.

        Numbers are labels if a categorical factor has a level for each, as ``C(year)`` does.
        """
        found: dict[str, tuple[str, dict[Any, Any]]] = {}
        for encoder in self.encoders:
            evaluator = encoder.evaluator(DataTable(self.frame))
            for code, factor in encoder.factors.items():
                expression = encoder.expressions[code]
                name = str(expression.inputs[0])
                if factor.levels is None or set(expression.inputs) != {name} or name in found:
                    continue
                if self.frame[name].nunique() == len(factor.levels):
                    codes = factor.encode(evaluator.values(expression, None))
                    values = self.frame[name].iloc[np.unique(codes, return_index=True)[1]].tolist()
                    if self.frame[name].dtype.kind == "f" and values == list(factor.levels):
                        values = list(factor.levels)  # whole numbers stay whole
                    found[name] = code, dict(zip(factor.levels, values, strict=True))
        for name, column in self.frame.items():
            if name not in found and column.dtype.kind not in "fMm":
                found[name] = name, {level: level for level in sorted_levels(column)}
        return found

    def levels(self, name: str) -> list[Any] | None:
        """The values of a column of labels, or of one with two values; else None."""
        if name in self.labelled:
            return list(self.labelled[name][1].values())
        values = self.frame[name].drop_duplicates() if name in self.frame else None
        return sorted(values) if values is not None and len(values) <= 2 else None

    def typical(self, name: str) -> Any:
        levels, column = self.levels(name), self.frame[name]
        if levels is None:
            return column_average(column, "mean", self.counts)
        cases = pd.Series(1 if self.counts is None else self.counts, column.index)
        return max(levels, key=cases.groupby(column, observed=True, sort=False).sum().to_dict().get)

    def span(self, name: str) -> list[Any]:
        if name not in self.frame:
            return list(self._clusters[name])
        if (levels := self.levels(name)) is not None:
            return levels
        low, high = self.frame[name].min(), self.frame[name].max()
        return [*(low + k / (GRID_SIZE - 1) * (high - low) for k in range(GRID_SIZE - 1)), high]

    @cached_property
    def _clusters(self) -> dict[str, pd.Index]:
        """The labels of the clusters, by their column, unless that is a covariate too."""
        encoder = self.encoders[0]
        labels = ((encoder.expressions[t.labels.name], t.labels) for t in encoder.labelled)
        return {
            str(label.inputs[0]): known
            for label, known in labels
            if label.is_input and label.inputs[0] not in self.frame
        }

    def column_for(self, given: Any) -> str:
        """The column that the user means: by its name, or by an expression of it alone."""
        if given in self.frame or given in self._clusters:
            return str(given)
        for encoder in self.encoders:
            expression = encoder.expressions.get(given)
            if (
                expression
                and len(set(expression.inputs)) == 1
                and expression.inputs[0] in self.frame
            ):
                if expression.is_input:
                    return str(expression.inputs[0])
                raise SemivaryError(f"Name the column {expression.inputs[0]!r}, not {given}.")
        known = [*self.frame, *self._clusters]
        raise SemivaryError(f"The model uses no column {given!r}. {suggestion(given, known)}")

    def values(self, name: str, given: Any) -> list[Any]:
        """The user's value or values for a column, as a list in the column's own type."""
        values = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given])
        if values.empty or values.isna().any():
            raise SemivaryError(f"{name} needs at least one value, and none missing.")
        if name in self.frame and self.frame[name].dtype.kind == "M" and values.dtype.kind == "O":
            values = with_dates(values.astype(object), name)
        return values.tolist()

    def grid(self, vary: Iterable[Any], values: Mapping[str, Any]) -> pd.DataFrame:
        chosen: dict[str, list[Any]] = {}
        for entry in (*vary, values):
            named = (
                entry
                if isinstance(entry, Mapping)
                else dict.fromkeys(np.atleast_1d(entry).tolist())
            )
            for given, wanted in named.items():
                name = self.column_for(given)
                chosen[name] = self.span(name) if wanted is None else self.values(name, wanted)
        cells = np.prod([float(len(each)) for each in chosen.values()]) * self.frame.shape[1]
        check_memory(cells, "This grid", "Vary fewer columns, or give each a few values.")
        varied = pd.DataFrame(index=range(1))
        if chosen:
            varied = pd.MultiIndex.from_product(chosen.values(), names=chosen).to_frame(index=False)
        held = {name: self.typical(name) for name in self.frame if name not in chosen}
        for name, known in self._clusters.items():
            if name not in chosen and known.inferred_type in ("string", "integer", "floating"):
                held[name] = NEW_CLUSTER if known.inferred_type == "string" else known.max() + 1
        return pd.concat([varied, pd.DataFrame(held, varied.index)], axis=1)
