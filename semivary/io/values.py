"""Plain values as JSON and arrays, and `Record`, which gives a table's columns stable names.

In JSON, an object with a ``kind`` and a ``value`` alone is a value of a type that JSON lacks.
"""

from __future__ import annotations

import datetime
import decimal
import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.io.zones import read_zone, zone_name

#: Scalars that are rebuilt from their text.
_SCALARS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timedelta": (pd.Timedelta, pd.Timedelta),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
}


class Unsavable(SemivaryError):
    """A value that has no plain form."""


class Record:
    """The keys under which a class's fields are saved. A key that a file lacks takes its default.

    `same` lists the keys that are the fields' names. Each further key maps to its field, to a
    `Record` for what the field of that name holds, or to both.
    """

    def __init__(self, build: Any, same: str = "", /, **others: str | Record | tuple[str, Record]):
        self.build = build
        self.keys: dict[str, tuple[str, Record | None]] = {key: (key, None) for key in same.split()}
        for key, other in others.items():
            if isinstance(other, tuple):
                self.keys[key] = other
            else:
                self.keys[key] = (other, None) if isinstance(other, str) else (key, other)

    def write(self, value: Any) -> Any:
        """Describe an object, or each in a tuple or a dict."""
        if value is None or isinstance(value, tuple):
            return value and [self.write(item) for item in value]
        fields = ((key, getattr(value, name), of) for key, (name, of) in self.keys.items())
        return {key: of.write(held) if of else held for key, held, of in fields}

    def read(self, saved: Any, **more: Any) -> Any:
        if saved is None or isinstance(saved, list | tuple):
            return None if saved is None else tuple(self.read(item) for item in saved)
        present = ((saved[key], *self.keys[key]) for key in self.keys if key in saved)
        return self.build(**{name: of.read(v) if of else v for v, name, of in present}, **more)


class Keyed(Record):
    """A `Record` for each value of a dict, saved as a list of pairs."""

    def write(self, value: Any) -> Any:
        return [[key, Record.write(self, item)] for key, item in value.items()]

    def read(self, saved: Any, **more: Any) -> Any:
        return {key: Record.read(self, item) for key, item in dict(saved).items()}


def encode(value: Any, arrays: list[Array]) -> Any:
    """Turn a value into JSON, in which a number stands for each array added to `arrays`."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float) and np.isfinite(value):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    named = isinstance(value, dict) and all(isinstance(key, str) for key in value)
    if named and set(value) != {"kind", "value"}:
        return {key: encode(item, arrays) for key, item in value.items()}
    kind, content = _describe(value, arrays)
    return {"kind": kind, "value": content}


def is_plain(value: Any) -> bool:
    """Whether a value of the caller's is to be saved. A whole frame never is."""
    if hasattr(value, "__missing__"):  # as a plain dict it would lose its default
        return False
    try:
        return '"kind": "frame"' not in json.dumps(encode(value, []))
    except Unsavable:
        return False


def _describe(value: Any, arrays: list[Array]) -> tuple[str, Any]:
    inner = partial(encode, arrays=arrays)
    if isinstance(value, float) or value is pd.NA or value is pd.NaT:
        return "float", repr(value) if isinstance(value, float) else "nan"
    if isinstance(value, tuple | frozenset | range):
        return "frozenset" if isinstance(value, frozenset) else "tuple", inner(list(value))
    if isinstance(value, Mapping):
        return "dict", inner([list(pair) for pair in value.items()])
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return "objects", inner([value.ravel().tolist(), list(value.shape)])
        if not any(known is value for known in arrays):
            arrays.append(value)
        return "array", [known is value for known in arrays].index(True)
    if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
        return _describe_pandas(value, inner)
    if isinstance(value, datetime.datetime):
        return "timestamp", [pd.Timestamp(value).isoformat(), zone_name(pd.DatetimeIndex([value]))]
    if isinstance(value, pd.Interval):
        return "interval", inner([value.left, value.right, value.closed])
    if isinstance(value, pd.Period):
        return "period", [str(value), value.freqstr]
    for kind, (scalar, _) in _SCALARS.items():
        if isinstance(value, scalar):
            return kind, str(value)
    raise Unsavable(f"The model holds a {type(value).__name__}, which cannot be saved. Pickle it.")


def _describe_pandas(value: Any, encode: Callable[[Any], Any]) -> tuple[str, Any]:
    if isinstance(value, pd.DataFrame):
        columns = [pd.Index(column) for _, column in value.items()]
        return "frame", encode([columns, value.index, value.columns])
    if isinstance(value, pd.Series):
        return "series", encode([pd.Index(value), value.index, value.name])
    if isinstance(value, pd.RangeIndex):
        return "range", encode([value.start, value.stop, value.step, value.name])
    if isinstance(value, pd.MultiIndex):
        return "levels", encode([value.get_level_values(i) for i in range(value.nlevels)])
    if isinstance(value, pd.CategoricalIndex):
        return "categories", encode([value.codes, value.categories, value.ordered, value.name])
    zone = getattr(value, "tz", None)
    plain = value.tz_convert(None) if zone else value
    values = plain.to_numpy() if isinstance(plain.dtype, np.dtype) else plain.tolist()
    return "index", encode([values, value.name, zone_name(value)])


def decode(node: Any, array: Callable[[int], Array]) -> Any:
    """Reverse `encode`."""
    if isinstance(node, list):
        return [decode(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    if set(node) != {"kind", "value"}:
        return {key: decode(item, array) for key, item in node.items()}
    kind, value = node["kind"], node["value"]
    if kind in _SCALARS:
        return _SCALARS[kind][1](value)
    return array(value) if kind == "array" else _BUILDERS[kind](decode(value, array))


def _objects(items: list[Any], shape: list[int]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _index(values: Any, name: Any, zone: str | None) -> pd.Index:
    index = pd.Index(values, name=name, tupleize_cols=False, dtype=getattr(values, "dtype", None))
    return index.tz_localize("UTC").tz_convert(read_zone(zone)) if zone else index


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(read_zone(zone)) if zone else pd.Timestamp(text)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "frozenset": frozenset,
    "dict": dict,
    "objects": lambda v: _objects(*v),
    "timestamp": lambda v: _timestamp(*v),
    "interval": lambda v: pd.Interval(*v),
    "period": lambda v: pd.Period(*v),
    "range": lambda v: pd.RangeIndex(*v[:3], name=v[3]),
    "levels": pd.MultiIndex.from_arrays,
    "categories": lambda v: pd.CategoricalIndex(pd.Categorical.from_codes(*v[:3]), name=v[3]),
    "index": lambda v: _index(*v),
    "series": lambda v: pd.Series(v[0], v[1]).rename(v[2]),
    "frame": lambda v: pd.DataFrame(dict(enumerate(v[0])), index=v[1]).set_axis(v[2], axis=1),
}
