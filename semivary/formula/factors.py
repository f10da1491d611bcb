"""What one factor turned out to be: numbers, a date, or labels with fixed levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.formula.axis import Axis, with_dates
from semivary.formula.distributed import read_lags
from semivary.formula.table import Values

#: Text with more levels than this, many of them numbers, is taken for a damaged number column.
_MOST_NUMBERED_LEVELS = 10
#: So is text with few levels, if words make up no more than this share of its rows.
_STRAY_SHARE = 0.02
_NUMBER_LIKE = r"\s*[$€£]?[+-]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?\s*[%€]?\s*"
_DATE_LIKE = r"\s*\d{1,4}[/.-]\d{1,2}[/.-]\d{1,4}"


@dataclass(frozen=True)
class Factor:
    """A factor's type. `levels` is None unless it is categorical; `width` counts its columns."""

    code: str
    levels: tuple[Any, ...] | None = None
    axis: Axis | None = None
    width: int = 1

    @classmethod
    def of(cls, code: str, values: Values, box: Any = None, integers: bool = False) -> Factor:
        """Learn the type from the fitted rows. `box` is the wrapper that ``C()`` returns."""
        if box is None:
            if isinstance(values, np.ndarray):
                return cls(
                    code, width=1 if values.ndim == 1 or read_lags(code) else values.shape[1]
                )
            values = with_dates(values, code)
            if values.dtype.kind in "Mm":
                return cls(code, axis=Axis.of(values, code))
            if values.dtype == object:
                refuse_damaged_numbers(values, code)
        seen = sorted_levels(pd.Series(values))
        if box is not None and box.levels is not None:
            present = set(seen)
            seen = [level for level in box.levels if level in present]
        elif integers and all(isinstance(level, float) and level.is_integer() for level in seen):
            seen = [int(level) for level in seen]
        return cls(code, tuple(seen))

    def encode(self, values: Values) -> Array:
        """Return level codes, or an (n, width) array of numbers."""
        if self.levels is not None:
            codes, seen = pd.factorize(pd.Series(values))
            position = {level: i for i, level in enumerate(self.levels)}
            unseen = [level for level in seen.tolist() if level not in position]
            if unseen:
                raise SemivaryError(
                    f"{self.code} has the level {listing(map(repr, unseen))}, which the fit did "
                    f"not see. Its levels are {listing(map(repr, self.levels), 10)}."
                )
            return np.array([position[level] for level in seen.tolist()], dtype=int)[codes]
        if self.axis is not None:
            return self.axis.numbers(values)[:, None]
        if read_lags(self.code):  # the coefficient of their mean is the sum of the lags' effects
            return values.mean(axis=1, keepdims=True)
        return as_numbers(values, self.code).reshape(len(values), self.width)


def sorted_levels(values: pd.Series) -> list[Any]:
    """Return the labels that occur, in a categorical's own order and otherwise sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories().cat.categories.tolist()
    levels = values.dropna().drop_duplicates().tolist()
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def as_numbers(values: Values, name: str) -> Array:
    """Return floats, or refuse values that are not numbers."""
    if isinstance(values, np.ndarray):
        return values
    if values.dtype.kind == "b":
        return values.to_numpy(dtype=float)
    words = values[pd.to_numeric(values.astype(object), errors="coerce").isna()]
    example = str((words if len(words) else values).iloc[0])
    raise SemivaryError(
        f"{name} must hold numbers, but it holds text or labels such as {example!r}. "
        "Convert it with pd.to_numeric."
    )


def refuse_damaged_numbers(values: pd.Series, name: str) -> None:
    """Refuse numbers or dates stored as text, which would otherwise become one dummy per value."""
    counts = values.value_counts(sort=False)
    levels = counts.index.to_series()
    many = len(levels) > _MOST_NUMBERED_LEVELS
    if many and levels.astype(str).str.match(_DATE_LIKE).mean() > 0.5:
        raise SemivaryError(
            f"{name} looks like dates held as text, such as {levels.iloc[0]!r}. Convert it with "
            f"pd.to_datetime, or write C({name}) if the values are labels."
        )
    numeric = levels.astype(str).str.fullmatch(_NUMBER_LIKE).to_numpy(dtype=bool)
    mixed = numeric.any() and not all(isinstance(level, str) for level in levels)
    rare_word = 0 < counts[~numeric].sum() <= _STRAY_SHARE * len(values) and numeric.sum() > 1
    if mixed or rare_word or (many and numeric.mean() > 0.3):
        stray = listing(map(repr, levels[~numeric]), 3)
        found = (
            f"also holds {stray}" if stray else f"holds them as text, such as {levels.iloc[0]!r}"
        )
        raise SemivaryError(
            f"{name} looks like a column of numbers, but it {found}. Correct those values, convert "
            f"it with pd.to_numeric, or write C({name}) if the values are labels."
        )
