"""The spelling of ``lags(x, 14)``, and its axis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula import text as scan
from semivary.formula.axis import Axis
from semivary.formula.table import Values
from semivary.terms.lags import Lags
from semivary.terms.spline import ORDER

#: What the axis is called; and what follows the term's name in that of its sum over the lags.
LAG, CUMULATIVE = "lag", "[cumulative]"
#: A curve needs a level, a line and a bend.
_SHORTEST = 2


class LagsCall(NamedTuple):
    covariate: str
    longest: int
    df: int


def read_lags(code: str | None) -> LagsCall | None:
    """The parts of `code`, if it is a call of ``lags()``.

    Examples
    --------
    >>> read_lags("lags(np.log(x), 14, df=5)")
    LagsCall(covariate='np.log(x)', longest=14, df=5)
    """
    call = scan.as_call(code) if code and code.startswith("lags") else None
    if call is None or call[0] != "lags":
        return None
    positional, named = scan.arguments(call[1])
    numbers = [*positional[1:], *named.values()]
    if len(positional) != 2 or set(named) - {"df"} or not all(map(str.isdecimal, numbers)):
        raise SemivaryError(
            f"Cannot read {scan.shorten(str(code))}. Write lags(x, 14) for lags 0 to 14, with the "
            "number itself; or lags(x, 14, df=5) for five functions that are not penalised."
        )
    found = LagsCall(positional[0], int(positional[1]), int(named.get("df", 0)))
    if (inner := scan.as_call(found.covariate)) and inner[0] == "C":
        raise SemivaryError(f"lags() takes numbers. Code a level of {inner[1]} as 0 or 1.")
    if found.longest < _SHORTEST:
        x = found.covariate
        raise SemivaryError(f"{code} has too few lags for a curve. Write {x} + lag({x}).")
    if named and not ORDER <= found.df <= found.longest + 1:
        raise SemivaryError(f"df in {code} must be at least {ORDER}, and at most one for each lag.")
    return found


@dataclass(frozen=True)
class LagAxis(Axis):
    """Each row has a value at every lag, and results are reported by lag. `code` is the call."""

    code: str = ""

    @property
    def _call(self) -> LagsCall:
        call = read_lags(self.code)
        assert call is not None
        return call

    @property
    def lags(self) -> Array:
        return np.arange(self._call.longest + 1.0)

    @property
    def codes(self) -> tuple[str, ...]:
        return (self.code,)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lags.shape

    def read(self, values: Mapping[str, Values]) -> Array:
        return np.array(values[self.code])

    @property
    def smooth(self) -> Lags:
        return Lags(self._call.df)

    def places(self, fitted: Array) -> Array:
        return self.lags

    def points(self, at: Any) -> Array:
        points = super().points(at)
        if points.min() < 0 or points.max() > self._call.longest:
            raise SemivaryError(f"{self.code} has the lags 0 to {self._call.longest}. Pick those.")
        return points
