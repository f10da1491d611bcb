"""Turning results into JSON and plain arrays, and back.

A value that JSON lacks becomes ``{"kind": ..., "value": ...}``. Objects are the package's own
dataclasses, stored field by field, so renaming a class or a field needs a migration in
`semivary.results.saving`.
"""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import importlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.expression import Expression, Module

_LAYERS = ("formula", "smoothing", "structure", "inference", "results")
#: Scalars that are rebuilt from their text.
_SCALARS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timedelta": (pd.Timedelta, pd.Timedelta),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
}


class Unsavable(SemivaryError):
    """A value that has no plain form."""


class Writer:
    """Encodes one object; `arrays` collects the arrays that it refers to by number."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._numbers: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and np.isfinite(value):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        kind, content = self._describe(value)
        return {"kind": kind, "value": content}

    def _describe(self, value: Any) -> tuple[str, Any]:
        encode = self.encode
        if isinstance(value, float) or value is pd.NA or value is pd.NaT:
            return "float", repr(value) if isinstance(value, float) else "nan"
        if isinstance(value, tuple | frozenset | range):
            return "frozenset" if isinstance(value, frozenset) else "tuple", encode(list(value))
        if isinstance(value, Mapping):
            return "dict", [[encode(key), encode(item)] for key, item in value.items()]
        if isinstance(value, np.ndarray):
            if value.dtype == object:
                return "objects", encode([value.ravel().tolist(), list(value.shape)])
            if self._numbers.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                self.arrays.append(value)
            return "array", self._numbers[id(value)]
        if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
            return self._describe_pandas(value)
        if isinstance(value, datetime.datetime):
            moment = pd.Timestamp(value)
            return "timestamp", [moment.isoformat(), moment.tz and str(moment.tz)]
        if isinstance(value, pd.Interval):
            return "interval", encode([value.left, value.right, value.closed])
        if isinstance(value, pd.Period):
            return "period", [str(value), value.freqstr]
        for kind, (scalar, _) in _SCALARS.items():
            if isinstance(value, scalar):
                return kind, str(value)
        if isinstance(value, families.Family):
            link = type(value.link)
            if getattr(families.links, link.__name__, None) is link:
                state = {k: v for k, v in vars(value.link).items() if k != "dbn"}
                if link.__name__ != "CDFLink":
                    return "family", encode(
                        [type(value).__name__, link.__name__, state, getattr(value, "alpha", None)]
                    )
            raise Unsavable(
                f"A model with the custom link {link.__name__} cannot be saved. Pickle it."
            )
        package, _, module = type(value).__module__.partition(".")
        if dataclasses.is_dataclass(value) and package == "semivary":
            fields = [f.name for f in dataclasses.fields(value) if f.metadata.get("saved", True)]
            content = {name: self._field(value, name) for name in fields}
            return f"{module}:{type(value).__name__}", content
        raise Unsavable(
            f"The model holds a {type(value).__name__}, which cannot be saved. Pickle it."
        )

    def _describe_pandas(self, value: Any) -> tuple[str, Any]:
        encode = self.encode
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
        return "index", encode([values, value.name, zone and str(zone)])

    def _field(self, owner: Any, name: str) -> Any:
        value = getattr(owner, name)
        if not (isinstance(owner, Expression) and name == "namespace"):
            return self.encode(value)
        pairs = []
        for key, item in value.items():  # what cannot be stored is asked for by name at load
            try:
                pairs.append([key, self.encode(item)])
            except Unsavable:
                home, title = getattr(item, "__module__", None) or "", getattr(item, "__name__", "")
                library = home.partition(".")[0] in ("numpy", "scipy", "math", "patsy")
                found = library and getattr(importlib.import_module(home), title, None) is item
                pairs.append(
                    [key, {"kind": "wanted", "value": [key, home if found else None, title]}]
                )
        return {"kind": "dict", "value": pairs}


class Reader:
    """Decodes what a `Writer` made. `wanted` collects the user's objects that were not given."""

    def __init__(self, array: Callable[[int], Array], namespace: Mapping[str, Any]) -> None:
        self.array, self.namespace = array, namespace
        self.wanted: set[str] = set()

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        kind, value = node["kind"], node["value"]
        if ":" in kind:
            return _dataclass(kind)(**{name: self.decode(item) for name, item in value.items()})
        if kind in _SCALARS:
            return _SCALARS[kind][1](value)
        if kind == "array":
            return self.array(value)
        if kind == "wanted":
            return self._wanted(*value)
        return _BUILDERS[kind](self.decode(value))

    def _wanted(self, name: str, home: str | None, title: str) -> Any:
        if name in self.namespace:
            return self.namespace[name]
        if home:
            return getattr(Module(home).load(), title)
        self.wanted.add(name)
        return None


def _dataclass(kind: str) -> Any:
    module, _, name = kind.partition(":")
    if module.partition(".")[0] not in _LAYERS:
        raise KeyError(kind)
    found = getattr(importlib.import_module(f"semivary.{module}"), name)
    if not dataclasses.is_dataclass(found):
        raise KeyError(kind)
    return found


def _family(name: str, link_name: str, state: dict[str, Any], alpha: float | None) -> Any:
    link = getattr(families.links, link_name)()
    vars(link).update(state)
    return getattr(families, name)(link, **({} if alpha is None else {"alpha": alpha}))


def _objects(items: list[Any], shape: list[int]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _index(values: Any, name: Any, zone: str | None) -> pd.Index:
    index = pd.Index(values, name=name, tupleize_cols=False, dtype=getattr(values, "dtype", None))
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "frozenset": frozenset,
    "dict": dict,
    "objects": lambda v: _objects(*v),
    "timestamp": lambda v: _timestamp(*v),
    "interval": lambda v: pd.Interval(*v),
    "period": lambda v: pd.Period(*v),
    "family": lambda v: _family(*v),
    "range": lambda v: pd.RangeIndex(*v[:3], name=v[3]),
    "levels": pd.MultiIndex.from_arrays,
    "categories": lambda v: pd.CategoricalIndex(pd.Categorical.from_codes(*v[:3]), name=v[3]),
    "index": lambda v: _index(*v),
    "series": lambda v: pd.Series(v[0], v[1]).rename(v[2]),
    "frame": lambda v: pd.DataFrame(dict(enumerate(v[0])), index=v[1]).set_axis(v[2], axis=1),
}
