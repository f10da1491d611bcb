"""What every model's curves share: their grid, their names, and the frame of a band."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_alpha, check_choice, check_count, suggestion, warn
from semivary.formula.algebra import tidy
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.distributed import read_lags
from semivary.formula.support import Support
from semivary.formula.text import without_backticks

#: Curves are reported at this many equally spaced points unless the user names others.
GRID_SIZE = 100


def find_name(given: Any, known: Collection[str], problem: str = "No curve varies with") -> str:
    """Match a name as the user spells it to its spelling in the design."""
    name = str(given) if str(given) in known else tidy(without_backticks(str(given)))
    if name not in known:
        raise SemivaryError(f"{problem} {given!r}. {suggestion(given, known)}")
    return name


def grid(values: Array) -> Array:
    return np.linspace(values.min(), values.max(), GRID_SIZE)


def typical_values(values: Array, count: int) -> Array:
    """Values of an index that stand for equal shares of its rows, in order."""
    shares = (np.arange(count) + 0.5) / count
    if values.ndim == 1:
        return np.quantile(values, shares)
    return values[np.lexsort(values.T)[(shares * len(values)).astype(int)]]


def warn_if_outside(design: Design, indexes: Mapping[str, Array]) -> None:
    """Warn about values of an index beyond those that were fitted."""
    for name, values in indexes.items():
        if read_lags(name):
            continue
        fitted, axis = design.rows.indexes[name], design.encoder.axes[name]
        if values.ndim == 2:
            _warn_if_far(design.supports[name], values)
        else:
            _warn_if_beyond(name, axis, fitted, values)


def _warn_if_far(support: Support, values: Array) -> None:
    axis, far = support.axis, np.zeros(len(values), bool)
    if values is support.values:
        return
    each = zip(axis.parts, support.values.T, values.T, strict=True)
    for part, fitted, own in () if axis.frame else each:
        far |= _warn_if_beyond(part.name, part, fitted, own)
    if count := int((far := support.is_far(values) & ~far).sum()):
        warn(
            f"{axis.name} lies far from the data at {count:,} of the points, such as "
            f"{axis.show(values[far][0])}. The surfaces are extrapolated there."
        )


def _warn_if_beyond(name: str, axis: Axis, fitted: Array, values: Array) -> Array:
    outside = np.zeros(len(values), bool)
    if not axis.period:
        low, high = axis.extent(fitted)
        slack = 1e-9 * (high - low)
        outside = (values < low - slack) | (values > high + slack)
        if count := int(outside.sum()):
            warn(
                f"{name} lies outside the fitted range, {axis.show(low)} to {axis.show(high)}, "
                f"at {count:,} of the points. The curves are extrapolated there."
            )
    return outside


def points_along(design: Design, index: str, at: Any) -> Array:
    """The user's ``at=`` in the index's numbers; by default a grid that spans the data."""
    if at is None and index in design.supports:
        return design.supports[index].points
    if at is None and read_lags(index):
        return design.places(index)
    if at is None:
        return grid(np.array(design.extent(index)))
    points = design.encoder.axes[index].points(at)
    warn_if_outside(design, {index: points})
    return points


def check_band(alpha: float, simultaneous: bool) -> None:
    check_alpha(alpha)
    check_choice("simultaneous", simultaneous, (False, True))


def check_derivative(derivative: int) -> None:
    check_count("derivative", derivative, 0)
    check_choice("derivative", int(derivative), (0, 1, 2))


def band_frame(
    place: Mapping[str, Any], at: pd.Index, estimate: Array, se: Any, limits: tuple[Any, Any]
) -> pd.DataFrame:
    """One curve's rows of ``bands()``. `place` holds the columns that say which curve it is."""
    band = {"at": at, "estimate": estimate, "se": se, "lower": limits[0], "upper": limits[1]}
    if isinstance(at, pd.MultiIndex):  # a surface: pairs, and then a column for each of the two
        band["at"] = at.to_flat_index()
        names = (f"at {name}" if name in band or name in place else name for name in at.names)
        band |= {name: at.get_level_values(k) for k, name in enumerate(names)}
    return pd.DataFrame({**place, **band})


def each_curve(bands: pd.DataFrame) -> tuple[list[str], list[tuple[tuple[Any, ...], pd.DataFrame]]]:
    """The columns of ``bands()`` that say which curve a row is on, and each curve with its rows."""
    keys = list(bands.columns[: bands.columns.get_loc("at")])
    return keys, list(bands.drop_duplicates([*keys, "at"]).groupby(keys, sort=False, dropna=False))


def exponentiated(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn estimates and limits into ratios, with standard errors by the delta method."""
    logs = [name for name in ("estimate", "lower", "upper", "min", "max") if name in frame]
    with np.errstate(over="ignore"):
        ratios = frame.assign(**{name: np.exp(frame[name].astype(float)) for name in logs})
    return ratios.assign(se=ratios["se"] * ratios["estimate"])


def listed(terms: Any) -> list[Any]:
    return list(terms) if isinstance(terms, list | tuple | pd.Index) else [terms]
