"""Several fits at once: their criteria, and a test of each against the one before."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.inference.ladder import CurveTest
from semivary.results.base import Results
from semivary.results.likelihoods import incomparable, matching_rows, same_data


def compare(*fits: Any, **named: Results) -> pd.DataFrame:
    """Compare fits of one response on the same rows, and test each against the one before.

    The test asks whether the larger fit needs what the smaller lacks. It is made within the
    larger fit, in the manner of `test_constant`, so it follows that fit's noise and covariance.

    Parameters
    ----------
    *fits, **named : results
        The fits in order; or a list or dict of them. Keywords and keys name the rows.

    Returns
    -------
    DataFrame
        One row per fit: `edf`, `llf`, `aic`, `bic`, and the test's `statistic` and `pvalue`.
        Where there is no test, or the likelihoods cannot be compared, the `note` says why.

    Examples
    --------
    >>> import semivary as sv
    >>> boston = sv.datasets.load("boston")
    >>> line = sv.vcm("medv ~ lstat + cluster(town)", boston).fit(noise="independent")
    >>> curve = sv.vcm("medv ~ s(lstat) + cluster(town)", boston).fit()
    >>> bool(sv.compare(line, curve)["pvalue"].iloc[1] < 0.001)
    True
    """
    found = _read_fits(fits, named, "compare", numbered=False)
    first = next(iter(found.values()))
    for name, fit in found.items():
        _check_comparable(first, fit, name)
    columns = ["edf", "llf", "aic", "bic"]
    rows = [[fit._public(column) for column in columns] for fit in found.values()]
    frame = pd.DataFrame(rows, pd.Index(list(found), name="model"), columns)
    reasons = incomparable(found)
    frame.loc[list(reasons), columns[1:]] = np.nan
    tests = ["", *itertools.starmap(_test, itertools.pairwise(found.values()))]
    return frame.assign(
        statistic=[getattr(test, "statistic", np.nan) for test in tests],
        pvalue=[getattr(test, "pvalue", np.nan) for test in tests],
        note=[
            "; ".join(text for text in (test, reasons.get(name)) if text and isinstance(text, str))
            for name, test in zip(found, tests, strict=True)
        ],
    )


def _test(before: Results, after: Results) -> CurveTest | str:
    return (
        after._test_against(_aligned(before, after))
        or before._test_against(_aligned(after, before))
        or "not nested"
    )


def _aligned(smaller: Results, larger: Results) -> Results:
    """A view whose design has its rows in the larger fit's order. A test reads only that."""
    design, order = smaller.design, matching_rows(larger.design, smaller.design)
    if order is None or (np.diff(order) > 0).all():
        return smaller
    view = copy.copy(smaller)
    parts = ("rows", "response", "weights", "time", "unwrapped")
    view.design = replace(design, **{key: _taken(getattr(design, key), order) for key in parts})
    return view


def _taken(value: Any, order: Array) -> Any:
    """Reorder every array within `value` that has an entry for each row."""
    if isinstance(value, np.ndarray):
        return value[order] if value.shape[:1] == order.shape else value
    if isinstance(value, dict):
        return {key: _taken(each, order) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(_taken(each, order) for each in value)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: _taken(getattr(value, field.name), order) for field in fields(value)}
        return replace(value, **parts)
    return value


def _check_comparable(first: Results, fit: Results, name: str) -> None:
    if matching_rows(first.design, fit.design) is None:
        raise SemivaryError(
            f"{name!r} was fitted to other rows than the first model ({fit.nobs:,} against "
            f"{first.nobs:,}). Fit all to the same complete rows, or use cross_validate. Rows are "
            "matched by their index, so one with repeated labels must be in the same order."
        )
    if not same_data(first, fit):
        raise SemivaryError(f"{name!r} has another response than the first model.")


def _read_fits(
    fits: Sequence[Any], named: Mapping[str, Results], caller: str, numbered: bool
) -> dict[str, Results]:
    only = fits[0] if len(fits) == 1 else None
    if isinstance(only, Mapping):
        fits, named = [], {**only, **named}
    elif isinstance(only, list | tuple):
        fits = only
    found: dict[str, Results] = {}
    for k, (name, fit) in enumerate([*((None, fit) for fit in fits), *named.items()], start=1):
        if not isinstance(fit, Results):
            raise SemivaryError(
                f"{caller} takes what a semivary model's fit() returns, not a {type(fit).__name__}."
            )
        if name is None:
            name = f"({k})" if numbered else fit.design.formula
        found[f"{name} #{k}" if str(name) in found else str(name)] = fit
    if not found:
        raise SemivaryError(f"{caller} needs at least one fit.")
    return found
