"""Stata files, whose value labels may name all, some or several of a column's numbers."""

from __future__ import annotations

import io
import re

import pandas as pd

from semivary.errors import ignoring_warnings, listing, warn

#: Labels that say a value is a code for no answer.
_NO_ANSWER = re.compile(
    r"refus|missing|unknown|don.?t know|no (answer|response)|applicable"
    r"|not (known|stated|asked|answered|ascertained|in universe)|^(dk|n/?a|niu)$",
    re.IGNORECASE,
)


def read_stata(content: bytes, name: str) -> pd.DataFrame:
    """Read a column as labels if each of its values has its own, and otherwise as numbers."""
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    codes = []
    numeric = [column for column in frame if frame[column].dtype.kind in "iuf"]
    for column, labels in _labelled(content, numeric).items():
        named = [label for label in labels.cat.categories if isinstance(label, str)]
        if len(named) == len(labels.cat.categories) > 0:
            frame[column] = labels
            continue
        for label in filter(_NO_ANSWER.search, named):
            codes.append(f"{column} = {frame[column][labels == label].iloc[0]:g} ({label!r})")
    if codes:
        warn(
            f"In {name}, {listing(codes)} stayed numbers, though the labels suggest missing "
            "values. If so, replace them with NaN."
        )
    for column in frame:
        if pd.api.types.infer_dtype(frame[column]) == "string":  # Stata's missing text is empty
            frame[column] = frame[column].mask(frame[column] == "")
    return frame


def _labelled(content: bytes, columns: list[str]) -> dict[str, pd.Series]:
    """The columns that have labels. pandas refuses all if one repeats a label, so halve them."""
    if not columns:
        return {}
    try:
        with ignoring_warnings(rf"pandas\.io\.stata|{__name__}"):  # the first reading gave them
            frame = pd.read_stata(io.BytesIO(content), columns=columns)
    except ValueError:
        half = len(columns) // 2
        parts = (columns[:half], columns[half:]) if half else ()
        return {name: held for part in parts for name, held in _labelled(content, part).items()}
    return {name: held for name, held in frame.items() if held.dtype == "category"}
