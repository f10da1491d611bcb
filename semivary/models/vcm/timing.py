"""Where the fitted rows stand in time, and where new ones do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.expression import Expression
from semivary.formula.lags import Clock
from semivary.formula.table import DataTable
from semivary.results.forecast.history import periods_after, recent_rows


def _expression(design: Design, name: str) -> Expression:
    return design.encoder.expressions.get(name) or Expression.of_column(name)


@dataclass(frozen=True, eq=False)
class Timing:
    """`times` are the fitted rows', in the numbers of `axis`.

    `last` holds the label and the time of each series' last row, if those are plain columns.
    `history` holds the data that any lags read.
    """

    axis: Axis
    times: Array
    last: pd.DataFrame | None
    history: pd.DataFrame | None

    @classmethod
    def of(cls, design: Design, stated: Design, name: str) -> Timing | None:
        """None if the rows have no time, or it was given as an array."""
        if design.source is None or not name:
            return None
        table, time = design.source.table, _expression(stated, name)
        evaluator, rows = design.encoder.evaluator(table), design.rows
        if not evaluator.has_columns(time):
            return None
        values = evaluator.values(time, rows.positions)
        axis, last = Axis.of(values, name), None
        times, label = np.array(axis.numbers(values)), evaluator.label
        if all(each.code in table for each in (time, label) if each):
            series = np.zeros(len(times), int) if rows.clusters is None else rows.clusters
            ends = pd.Series(times).groupby(series).idxmax().to_numpy()
            ends = ends if rows.positions is None else rows.positions[ends]
            names = [each.code for each in (label, time) if each]
            last = pd.DataFrame({n: table.raw(n).iloc[ends].reset_index(drop=True) for n in names})
        return cls(axis, times, last, recent_rows(design, every=True))

    def ahead(self, design: Design, steps: int, regular: bool) -> pd.DataFrame:
        """Each series' next periods."""
        if self.last is None or not regular:
            reason = "are not evenly spaced" if self.last is not None else "are computed"
            raise SemivaryError(
                f"The times in {self.axis.name} {reason}, so steps= cannot continue them. Pass the "
                "new rows as data."
            )
        encoder = design.encoder
        needed = [encoder.expressions[code] for code in (*encoder.factors, *encoder.index_codes)]
        names = [name for each in needed for name in each.inputs if isinstance(name, str)]
        names += [encoder.clock.name] if encoder.clock else []
        if absent := [name for name in dict.fromkeys(names) if name not in self.last]:
            raise SemivaryError(
                f"steps= continues only {self.axis.name}, but the forecast needs the new rows' "
                f"{listing(absent)} too. Pass those rows as data."
            )
        fitted = self.axis.labels(np.unique(self.times))
        values = pd.Series(fitted) if self.axis.kind != "number" else fitted.to_numpy()
        clock = design.encoder.clock or Clock.of(values, self.axis.name)
        label = str(self.last.columns[0]) if self.last.shape[1] > 1 else None
        return periods_after(self.last, label, clock, fitted, steps)

    def read(self, stated: Design, table: DataTable) -> tuple[Array, Array]:
        """The rows' times and series. Fitted series keep their codes, and others follow them."""
        evaluator, time = stated.encoder.evaluator(table), _expression(stated, self.axis.name)
        label, times = evaluator.label, np.full(table.length, np.nan)
        for each in filter(None, (time, label)):
            if not evaluator.has_columns(each):
                raise SemivaryError(f"A forecast needs the new rows' {each.code}. Add it to data.")
        rows, series = (
            evaluator.complete_rows(*filter(None, (time, label))),
            np.zeros(len(times), int),
        )
        times[rows] = self.axis.numbers(evaluator.values(time, rows))
        if label is not None:
            term, labels = stated.encoder.labelled[0], evaluator.labels(label, rows)
            known = term.match(labels)
            series[rows] = np.where(known < 0, len(term.labels) + pd.factorize(labels)[0], known)
        return times, series
