"""patsy's stateful transforms, taught by the fitted rows alone and blind to missing values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.table import is_missing


class BareTensor(SemivaryError):
    """patsy's ``te`` was given columns, as mgcv's is. It would only multiply them."""


def is_stateful(value: Any) -> bool:
    return hasattr(value, "__patsy_stateful_transform__")


def remembering(function: Any, memory: Any, fitted: Array) -> Callable[..., Any]:
    """Wrap a transform to append to a list of states, or to read from an iterator of them.

    It learns from the rows that `fitted` flags. Rows where an argument is missing give NaN.
    """

    def has_rows(value: Any) -> bool:
        return isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and (
            value.shape[:1] == fitted.shape
        )

    def call(*args: Any, **kwargs: Any) -> Any:
        def on(rows: Array) -> list[Any]:
            return [arg[rows] if has_rows(arg) and not rows.all() else arg for arg in args]

        def apply(rows: Array) -> Any:
            values = transform.transform(*on(rows), **kwargs)
            return values if rows.all() else _scatter(values, rows, args[0])

        transform = function.__patsy_stateful_transform__()
        present = np.ones(len(fitted), dtype=bool)
        for arg in filter(has_rows, args):
            present &= ~is_missing(arg)
        if not isinstance(memory, list):
            vars(transform).update(next(memory))
            if not present.any():
                return transform.transform(*args, **kwargs)
        else:
            if function is patsy.builtins.te and all(np.ndim(arg) < 2 for arg in args):
                raise BareTensor
            if not (present & fitted).any():
                raise ValueError(f"the argument of {function.__name__}() is missing in every row")
            transform.memorize_chunk(*on(present & fitted), **kwargs)
            transform.memorize_finish()
            memory.append(vars(transform))
        try:
            return apply(present)
        except NotImplementedError:  # bs() has no value beyond its knots, where unused rows may lie
            return apply(present & fitted)

    return call


def _scatter(values: Any, rows: Array, like: Any) -> Any:
    whole = np.full((len(rows), *np.shape(values)[1:]), np.nan)
    whole[rows] = values
    if isinstance(values, pd.Series | pd.DataFrame):
        return type(values)(whole, index=getattr(like, "index", None))
    return whole
