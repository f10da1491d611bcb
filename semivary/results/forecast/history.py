"""The rows that come before a forecast, and the periods that follow them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_count, listing
from semivary.formula import calendars
from semivary.formula.axis import Axis, with_dates
from semivary.formula.design import Design
from semivary.formula.encoder import register
from semivary.formula.expression import Expression, Lag
from semivary.formula.lags import Clock
from semivary.formula.table import DataTable, normalise


def _reach(expression: Expression) -> tuple[int, set[str]]:
    """How many periods back an expression looks, and the columns that it reads."""
    depth, columns = 0, set()
    for given in expression.inputs:
        if isinstance(given, str):
            columns.add(given)
        else:
            further, read = _reach(given.expression)
            depth, columns = max(depth, given.steps + further), columns | read
    return depth, columns


def deepest_lag(design: Design) -> int:
    return max(_reach(expression)[0] for expression in design.encoder.expressions.values())


def lags_response(design: Design) -> bool:
    """Whether some term lags a column that the response reads."""
    encoder = design.encoder
    own = {name for c in encoder.formula.response for name in _reach(encoder.expressions[c])[1]}
    inputs = (given for e in encoder.expressions.values() for given in e.inputs)
    return any(own & _reach(given.expression)[1] for given in inputs if isinstance(given, Lag))


def recent_rows(design: Design, every: bool = False) -> pd.DataFrame | None:
    """The rows of the original data that the lags of a forecast may need; None without lags.

    With `every`, that is any forecast, and not only one of the periods ahead.
    """
    encoder = design.encoder
    if encoder.clock is None or design.source is None:
        return None
    table, reaches = design.source.table, [_reach(e) for e in encoder.expressions.values()]
    keys = unit_and_tick(design, table).dropna()
    last = keys[design.used[keys.index]].groupby("unit")["tick"].max()
    recent = keys.index[every | (keys["tick"] > keys["unit"].map(last) - deepest_lag(design))]
    names = sorted(set().union(*(columns for _, columns in reaches)))
    return pd.DataFrame(
        {name: table.raw(name).iloc[recent].reset_index(drop=True) for name in names}
    )


def unit_and_tick(design: Design, table: DataTable) -> pd.DataFrame:
    """Each row's unit and period, as numbers; NaN where either is missing."""
    evaluator, clock = design.encoder.evaluator(table), design.encoder.clock
    label, time = evaluator.label, evaluator.time
    assert time is not None and clock is not None
    rows = evaluator.complete_rows(*filter(None, (label, time)))
    unit = 0 if label is None else pd.factorize(evaluator.labels(label, rows))[0]
    keys = pd.DataFrame({"unit": unit, "tick": clock.ticks(evaluator.values(time, rows))}, rows)
    return keys.reindex(range(table.length))


def until_fit_ends(design: Design, history: pd.DataFrame, axis: Axis | None) -> Array:
    """Flag a panel's stored rows that come no later than their unit's last fitted one."""
    if axis is None or design.time is None:  # the oldest files cannot tell
        return np.ones(len(history), bool)
    evaluator = design.encoder.evaluator(DataTable(history))
    assert evaluator.time is not None and evaluator.label is not None
    times = axis.numbers(evaluator.values(evaluator.time, None))
    units = design.encoder.labelled[0].match(evaluator.labels(evaluator.label, None))
    last = pd.Series(design.time).groupby(design.rows.clusters).max().to_numpy()
    return np.asarray(times) <= last[units]


def after_history(
    design: Design, history: pd.DataFrame, table: DataTable, known: Array | None = None
) -> DataTable:
    """Put the stored rows after new ones, less any whose unit and period the new ones repeat.

    Stored rows that are flagged `known` first fill the gaps of those that repeat them.
    """
    encoder, evaluator = design.encoder, design.encoder.evaluator(table)
    present = [e for e in (evaluator.label, evaluator.time) if e is not None]
    present += [encoder.expressions[code] for code in (*encoder.factors, *encoder.index_codes)]
    needed = {name for e in present for name in e.inputs if isinstance(name, str)}
    needed |= {encoder.arguments[r] for r in ("offset", "exposure") if r in encoder.arguments}
    absent = sorted(name for name in needed if name not in table)
    if absent:
        raise SemivaryError(f"A forecast needs the new rows' {listing(absent)}. Add them to data.")
    new = pd.DataFrame({n: table.raw(n).reset_index(drop=True) for n in history if n in table})
    for name in new:  # dates may come as text on one side only
        if (new[name].dtype.kind == "M") != (history[name].dtype.kind == "M"):
            new[name], history = pd.to_datetime(new[name]), history.copy()
            history[name] = pd.to_datetime(history[name])
    both = pd.concat([new, history], ignore_index=True)
    keys = unit_and_tick(design, DataTable(both))
    repeated = keys.duplicated() & (both.index >= len(new))
    if (
        known is not None
        and (filling := repeated & np.append(np.zeros(len(new), bool), known)).any()
    ):
        source = keys.merge(keys[filling].reset_index(), how="left")["index"]
        both = both.fillna(both.reindex(source).set_axis(both.index))
    return DataTable(both[~repeated])


def check_request(data: Any, steps: int | None) -> None:
    if (data is None) == (steps is None):
        raise SemivaryError("A forecast needs either the new rows, as data, or steps=.")
    if steps is not None:
        check_count("steps", steps)


def new_table(design: Design, data: Any, **given: Any) -> DataTable:
    """The new rows, with any offset or exposure under the name that the fit knows it by."""
    table, arguments = (
        data if isinstance(data, DataTable) else DataTable(data),
        design.encoder.arguments,
    )
    for role, value in given.items():
        if value is not None:
            if role not in arguments:
                raise SemivaryError(f"The model was fitted without an {role}, so it takes none.")
            table.add(arguments[role], table.raw(register(table, role, value)).to_numpy())
    return table


def periods_after(
    rows: pd.DataFrame, label: str | None, clock: Clock, fitted: pd.Index | None, steps: int
) -> pd.DataFrame:
    """The periods after each series' last of the `rows`. The `fitted` dates show the calendar."""
    name, keys = clock.name, [label] * (label is not None)
    last = rows[[*keys, name]].reset_index(drop=True)
    if not pd.api.types.is_numeric_dtype(last[name]):
        last[name] = with_dates(normalise(last[name], name), name)
    known = last[name] if fitted is None else pd.Series(fitted)
    last = (
        last.groupby(keys, observed=True, as_index=False).max() if keys else last.nlargest(1, name)
    )
    times, frames = last[name], []
    for step in clock.step * np.arange(1, steps + 1):
        if times.dtype.kind in "Mm":
            later = calendars.later(times, known, clock.unit, step, name)
        else:
            later = times + (int(step) if step == int(step) else step)
        if isinstance(dtype := rows[name].dtype, pd.PeriodDtype):
            later = later.dt.to_period(dtype.freq)
        frames.append(last.assign(**{name: later}))
    return pd.concat(frames).sort_values([*keys, name]).set_index([*keys, name], drop=False)


def next_periods(
    design: Design, history: pd.DataFrame | None, axis: Axis | None, steps: int
) -> pd.DataFrame:
    """A frame of each unit's next periods, for a formula that needs nothing else of them.

    `axis` turns the design's times back into dates, which show the calendar.
    """
    encoder, cluster = design.encoder, design.encoder.formula.cluster
    assert cluster is not None and cluster.label is not None
    codes = cluster.label, cluster.time
    if history is None or encoder.clock is None or not all(c in history for c in codes):
        raise SemivaryError(
            "steps= needs a lagged formula whose cluster() names plain columns for the unit and "
            "the time. Pass the new rows as data."
        )
    fitted = None if axis is None or design.time is None else axis.labels(np.unique(design.time))
    past = history[until_fit_ends(design, history, axis)]
    return periods_after(past, cluster.label, encoder.clock, fitted, steps)
