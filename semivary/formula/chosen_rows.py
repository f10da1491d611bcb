"""``subset=`` and ``freq_weights=``: which rows of a table are fitted, and how often."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, check_memory
from semivary.errors import SemivaryError, listing
from semivary.formula.encoder import register
from semivary.formula.factors import as_numbers
from semivary.formula.table import DataTable


def read_subset(table: DataTable, subset: Any) -> Array:
    """Flag the rows wanted. They are given by flags, by a column of flags, or by their labels."""
    index = table.frame.index
    given = table.raw(subset) if isinstance(subset, str) else subset
    if isinstance(given, slice):
        try:
            given = pd.Series(index, index).loc[given]
        except (TypeError, KeyError):
            raise SemivaryError(
                f"A slice as subset= runs between row labels, which {subset} does not."
            ) from None
    if np.ndim(given) != 1 or not len(given):
        raise SemivaryError("subset must be a flag for each row, a column of flags, or row labels.")
    is_flags = pd.api.types.infer_dtype(given, skipna=True) == "boolean"
    if isinstance(subset, str) or is_flags:
        flags = table.raw(subset if isinstance(subset, str) else register(table, "subset", given))
        if not flags.dropna().isin([0, 1]).all():
            raise SemivaryError(f"subset names {subset!r}, which must hold True and False.")
        return flags.eq(1).fillna(False).to_numpy(dtype=bool)
    labels = pd.Index(given)
    if len(unknown := labels[~labels.isin(index)]):
        raise SemivaryError(f"subset holds {listing(unknown)}, but the data has no such rows.")
    like_flags = len(labels) == len(index) and labels.isin([0, 1]).all()
    if not labels.is_unique and (index.is_unique or like_flags):
        raise SemivaryError("subset repeats row labels. For flags pass booleans, not 0 and 1.")
    return index.isin(labels)


def read_frequencies(table: DataTable, given: Any, missing: str) -> tuple[Array, Array]:
    """How often each row is repeated; and flags where that is missing, and so zero."""
    counts = as_numbers(table.column(register(table, "freq_weights", given)), "freq_weights")
    if (gaps := np.isnan(counts)).any() and missing == "raise":
        raise SemivaryError(
            f"freq_weights is missing in row{'s' * int(gaps.sum() > 1)} "
            f"{listing(table.frame.index[gaps])}, and missing='raise'."
        )
    counts = np.nan_to_num(counts, posinf=-1)
    if (bad := (counts < 0) | (counts % 1 != 0)).any():
        raise SemivaryError(
            f"freq_weights count identical rows, so they are whole and not negative. See row"
            f"{'s' * int(bad.sum() > 1)} {listing(table.frame.index[bad])}. For sampling weights, "
            "add survey(w) to the formula."
        )
    check_memory(
        10 * counts.sum() * len(table.names),
        f"Repeating the rows, to {counts.sum():,.0f} in all,",
        "For sampling weights add survey(w). For counts and events, weights= gives the same fit.",
    )
    return counts.astype(int), gaps
