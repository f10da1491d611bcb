"""The columns that options of ``fit`` name, whose gaps drop rows as the formula's own do."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivary.errors import SemivaryError, listing
from semivary.formula.design import Design
from semivary.formula.noise import variance_formula


def _each_column(
    design: Design, options: Mapping[str, Any], change: Callable[[str, Any], Any]
) -> dict[str, Any]:
    """The options, with `change` applied to each column of times or groups."""

    def columns(role: str, given: Any) -> Any:
        if isinstance(given, list | tuple) and 0 < len(given) < min(design.nobs, 4):
            return [change(role, each) for each in given]
        if role == "groups" and getattr(given, "ndim", 1) == 2 and given.shape[1] < 4:
            framed = isinstance(given, pd.DataFrame)
            return columns(role, [v for _, v in given.items()] if framed else list(given.T))
        return given if given is None else change(role, given)

    def within(held: Mapping[str, Any], roles: tuple[str, ...]) -> dict[str, Any]:
        return {key: columns(key, value) if key in roles else value for key, value in held.items()}

    changed = within(options, ("time",))
    if isinstance(options.get("cov_kwds"), Mapping):
        changed["cov_kwds"] = within(options["cov_kwds"], ("time", "groups"))
    return changed


def complete_rows(design: Design, options: Mapping[str, Any]) -> tuple[Design, dict[str, Any]]:
    """The design without the rows that the options cannot serve, and the options to go with it."""
    if design.source is None or design.source.missing == "raise":
        return design, dict(options)
    lacking, culprits = np.zeros(design.nobs, bool), []

    def note(role: str, given: Any) -> None:
        with suppress(SemivaryError):  # the fit will say what is wrong with the option
            if (gaps := design.gaps(given, role)).any():
                lacking[gaps] = True
                culprits.append(given if isinstance(given, str) else role)

    _each_column(design, options, note)
    if lacking.all():
        raise SemivaryError(f"No rows are left to fit: all are incomplete ({listing(culprits)}).")
    used, dropped = design.used, Counter(design.dropped)
    keep = used.copy()
    keep[used] = ~lacking
    dropped["incomplete"] += int(lacking.sum())
    if options.get("variance") is not None:
        variance = design.rebuild(variance_formula(design, options["variance"]), keep)
        keep, dropped = variance.used, dropped + Counter(variance.dropped)
    if keep.sum() == design.nobs:
        return design, dict(options)
    fewer = design.rebuild(only=keep)
    kept = np.flatnonzero(fewer.used[used])

    def shorten(role: str, given: Any) -> Any:
        if np.shape(given) != (design.nobs,):
            return given
        if isinstance(given, pd.Series):
            labels = design.rows.used_labels
            return (given if given.index.equals(labels) else given.reindex(labels)).iloc[kept]
        return pd.Series(given).iloc[kept].set_axis(fewer.rows.used_labels)

    counted = dict(dropped + Counter(fewer.dropped))
    return replace(fewer, dropped=counted), _each_column(design, options, shorten)
