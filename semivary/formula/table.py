"""The user's data, read column by column into a few plain types. The data is never changed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from semivary.errors import SemivaryError, suggestion

#: A normalised column: a float64 array, or a Series of booleans, labels, dates or spans.
Values = Any

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def as_frame(data: Any) -> pd.DataFrame:
    """Accept a pandas or polars frame, a dict of columns, one row, or a structured array."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        names = data if isinstance(data, Mapping) else data.dtype.names
        columns = {name: _flat(data[name]) for name in names}
        scalars = not any(map(types.is_list_like, columns.values()))
        try:
            return pd.DataFrame([columns] if scalars else columns)
        except ValueError as error:
            raise SemivaryError(f"The columns do not form a table: {error}.") from None
    raise SemivaryError(
        f"data must be a data frame or a dict of columns, not a {type(data).__name__}. "
        "For bare arrays use Design.from_arrays."
    )


@dataclass(frozen=True)
class _Unreadable:
    """Fills a column that no formula can use, so that it matters only if one tries."""

    kind: str


def _unreadable(kind: str, length: int) -> Any:
    return np.full(length, _Unreadable(kind), dtype=object)


def _from_polars(column: Any) -> Any:
    """Convert one polars column without needing pyarrow."""
    kind = type(column.dtype).__name__
    if column.dtype.is_nested():
        return _unreadable(f"polars {kind} values", len(column))
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if kind in ("Int128", "UInt128"):  # numpy has no such type, and polars panics
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="UInt64" if kind == "UInt64" else "Int64")
    zone = getattr(column.dtype, "time_zone", None)
    try:
        values = column.to_numpy()
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone) if zone else values
    except Exception:
        return _unreadable(f"polars {kind} values", len(column))


def _flat(values: Any) -> Any:
    """Set aside an entry of a dict, or a field of an array, that is not one column."""
    wide = getattr(values, "ndim", 1) > 1
    return _unreadable(f"an array of shape {values.shape}", len(values)) if wide else values


def _refuse_containers(column: pd.Series, name: str) -> None:
    for value in column.dropna() if column.dtype == object else ():
        if isinstance(value, _Unreadable | list | dict | set | np.ndarray):
            kind = getattr(value, "kind", f"{type(value).__name__}s")
            raise SemivaryError(
                f"The column {name!r} holds {kind}, not one number, date or label a row. Split it "
                "into plain columns, or leave it out."
            )


def normalise(column: pd.Series, name: str) -> Values:
    """Turn any pandas column type into `Values`."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind == "f":
        return column.to_numpy(dtype=float)
    column = column.reset_index(drop=True)
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.PeriodDtype):
        return _subtractable(column.dt.to_timestamp())
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iuf":
        column = column.astype(object)
    kind = types.infer_dtype(column, skipna=True)
    if kind in _NUMBERS or column.isna().all():
        return column.where(column.notna(), np.nan).to_numpy(dtype=float, na_value=np.nan)
    if kind in ("datetime64", "datetime", "date"):
        mixed = column.dtype == object and len({_zone(v) for v in column.dropna()}) > 1
        return _subtractable(pd.to_datetime(column, utc=mixed))
    if kind in ("timedelta64", "timedelta"):
        return pd.to_timedelta(column)
    if kind == "boolean":
        return column.astype("boolean")
    if kind == "complex":
        raise SemivaryError(f"The column {name!r} holds complex numbers.")
    if kind != "string":
        _refuse_containers(column, name)
    return column.astype(object).where(column.notna(), None)


def _subtractable(dates: pd.Series) -> pd.Series:
    """Nanoseconds cannot count 293 years, so dates far from the present get microseconds."""
    far = dates.dt.unit == "ns" and not 1850 < dates.min().year <= dates.max().year < 2130
    return dates.dt.as_unit("us") if far else dates


def _zone(moment: Any) -> str:
    return str(getattr(moment, "tzinfo", None))


class DataTable:
    """Columns by name, on row positions. Named levels of the row index count as columns."""

    def __init__(self, data: Any) -> None:
        self.frame = as_frame(data)
        self.length = len(self.frame)
        self.names = [str(name) for name in self.frame.columns]
        self._labels = dict(zip(self.names, self.frame.columns, strict=True))
        self._repeated = {str(name) for name in self.frame.columns[self.frame.columns.duplicated()]}
        #: How many rows the user gave, if `freq_weights` has repeated them.
        self.unrepeated_length: int | None = None
        self._added: dict[str, pd.Series] = {}
        self._normalised: dict[str, Values] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._labels or name in self._added or name in self.frame.index.names

    def refuse_unrepeated(self, name: str, values: Any) -> None:
        if np.shape(values) == (self.unrepeated_length,):
            raise SemivaryError(
                f"freq_weights repeats the rows, so {name} must be a column of the data. Add it "
                "there, and name it."
            )

    def add(self, name: str, values: Any) -> None:
        """Add an outside array as a column. A Series is matched by its row labels."""
        if np.ndim(values) != 1 or len(values) != self.length:
            raise SemivaryError(
                f"{name} must be a column name or have one value for each of the "
                f"{self.length:,} rows, but its shape is {np.shape(values)}."
            )
        rows = self.frame.index
        if isinstance(values, pd.Series) and not values.index.equals(rows):
            if not (values.index.is_unique and rows.is_unique and rows.isin(values.index).all()):
                raise SemivaryError(
                    f"The row labels of {name} do not match the data's. To match by position, "
                    "pass its .to_numpy()."
                )
            values = values.reindex(rows)
        self._added[name] = pd.Series(values)
        self._normalised.pop(name, None)

    def take(self, rows: Any) -> DataTable:
        """The rows at some positions, with any added columns."""
        taken = DataTable(self.frame.iloc[rows])
        taken._added = {name: column.iloc[rows] for name, column in self._added.items()}
        return taken

    def raw(self, name: str) -> pd.Series:
        """Return a column as the user gave it."""
        if name in self._added:
            return self._added[name]
        if name in self._repeated:
            raise SemivaryError(f"The data has more than one column named {name!r}. Rename one.")
        if name in self._labels:
            return self.frame[self._labels[name]]
        if name in self.frame.index.names:
            return pd.Series(self.frame.index.get_level_values(name))
        raise SemivaryError(f"The data has no column {name!r}. {suggestion(name, self.names)}")

    def column(self, name: str) -> Values:
        """Return a column as `Values`."""
        if name not in self._normalised:
            self._normalised[name] = normalise(self.raw(name), name)
        return self._normalised[name]

    def holds_integers(self, name: str) -> bool:
        """Whether a column's values were integers before they were normalised."""
        return types.infer_dtype(self.raw(name), skipna=True) == "integer"


def take(values: Values, rows: Any) -> Values:
    """Select rows by position; None selects them all."""
    if rows is None:
        return values
    if isinstance(values, pd.Series):
        return values.iloc[rows].reset_index(drop=True)
    return values[rows]


def is_missing(values: Values) -> Any:
    """Flag the rows that lack a value."""
    missing = np.asarray(pd.isna(values))
    return missing if missing.ndim == 1 else missing.any(axis=1)
