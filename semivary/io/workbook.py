"""The cells of an xlsx worksheet, each with its own type.

pandas' reader is not used: it takes TRUE and 1 for the same value, and a formula that was never
calculated for an empty cell.
"""

from __future__ import annotations

import io
import re
import zipfile
from dataclasses import dataclass
from typing import Any

import pandas as pd

from semivary.errors import SemivaryError, ignoring_warnings, listing, suggestion
from semivary.io.grid import Lines

#: How a workbook writes a control character, such as a carriage return. openpyxl leaves it so.
_ESCAPED = re.compile(r"_x(00[01][0-9A-Fa-f])_")


@dataclass(frozen=True)
class Uncomputed:
    """A formula cell for which the file holds no value."""

    coordinate: str

    def __str__(self) -> str:
        return f"={self.coordinate}"


def read_sheet(content: bytes, name: str, sheet: str | None) -> Lines:
    """Return the rows of the named sheet, or of the only visible one that holds a table."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [archive.read(n) for n in archive.namelist() if re.search(r"sheets/.*xml$", n)]
        settings = b"".join(archive.read(n) for n in archive.namelist() if "workbook.xml" in n)
    merged = any(b"mergeCell " in part for part in parts)
    book = _open(content, data_only=True, read_only=not merged)  # the quick mode hides merges
    sheets = {each.title: each for each in book.worksheets}
    if sheet is not None and sheet not in sheets:
        raise SemivaryError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    shown = [title for title, each in sheets.items() if each.sheet_state == "visible"]
    cells = {title: _cells(sheets[title]) for title in (shown if sheet is None else [sheet])}
    tables = [title for title, rows in cells.items() if _is_table(rows)]
    if len(tables) > 1:
        raise SemivaryError(
            f"{name} has the sheets {listing(map(repr, tables))}. Pick one with sheet=."
        )
    title = (tables or list(cells))[0]
    rows = [[_value(cell) for cell in row] for row in cells[title]]
    if any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts):
        formulas = _cells(_open(content, data_only=False, read_only=True)[title])
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', settings) is not None
        _mark_uncomputed(rows, cells[title], formulas, stale)
    for span in sheets[title].merged_cells.ranges if merged else ():
        for row in rows[span.min_row : span.max_row]:  # a cell merged downwards is in each row
            row[span.min_col - 1] = rows[span.min_row - 1][span.min_col - 1]
    width = max(map(len, rows), default=0)
    return {number: row + [""] * (width - len(row)) for number, row in enumerate(rows, start=1)}


def _open(content: bytes, **options: bool) -> Any:
    import openpyxl

    with ignoring_warnings("openpyxl"):  # of styles and extensions that it leaves out
        return openpyxl.load_workbook(io.BytesIO(content), keep_links=False, **options)


def _cells(sheet: Any) -> list[tuple[Any, ...]]:
    if hasattr(sheet, "reset_dimensions"):  # some programs state the sheet's size wrongly
        sheet.reset_dimensions()
    return list(sheet.iter_rows())


def _is_table(rows: list[tuple[Any, ...]]) -> bool:
    filled = [j for row in rows if (j := [i for i, c in enumerate(row) if c.value is not None])]
    return len(filled) > 1 and any(columns[-1] > 0 for columns in filled)


def _value(cell: Any) -> Any:
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, str):
        return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _mark_uncomputed(
    rows: list[list[Any]],
    stored: list[tuple[Any, ...]],
    formulas: list[tuple[Any, ...]],
    stale: bool,
) -> None:
    """Mark formulas with no value. In a `stale` file, zeros throughout only hold their places."""
    pairs = [
        (cell, stored[cell.row - 1][cell.column - 1])
        for row in formulas
        for cell in row
        if cell.data_type == "f"
    ]
    placeholders = stale and all(held.value == 0 for _, held in pairs)
    for cell, held in pairs:
        if placeholders or (held.value is None and held.data_type == "n"):  # not the text ""
            rows[cell.row - 1][cell.column - 1] = Uncomputed(cell.coordinate)


def refuse_uncomputed(table: pd.DataFrame, name: str) -> None:
    """Refuse formulas without values, unless they lay outside the table."""
    found = [title[1:] for title in table.columns if re.fullmatch(r"=[A-Z]+\d+", title)]
    found += [cell.coordinate for cell in table.to_numpy().ravel() if isinstance(cell, Uncomputed)]
    if found:
        raise SemivaryError(
            f"{name} stores no value for the formula{'s' * (len(found) > 1)} in {listing(found)}. "
            "Open it in a spreadsheet program, recalculate and save it, or write the values."
        )
