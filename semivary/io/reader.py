"""Reading a data file as people really save it."""

from __future__ import annotations

import gzip
import io
import os
from pathlib import Path
from typing import Any

import pandas as pd

from semivary.errors import SemivaryError, check_choice, listing, refuse_unused, require, suggestion
from semivary.io.cells import Conventions, typed_frame
from semivary.io.grid import decode, find_table, split_lines


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Stata or Parquet file into a tidy frame.

    The encoding, separator, decimal mark, header row, missing values and dates are worked out
    from the file. Where it is ambiguous, the error names the option that settles it.

    Parameters
    ----------
    path : str or path
    sheet : str, optional
        The worksheet, if a workbook has several.
    encoding : str, optional
        For a text file that is not Unicode; the fallback, with a warning, is "cp1252".
    sep : str, optional
        The character between a text file's fields.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("dayfirst", dayfirst, (None, True, False))
    file = Path(path).expanduser()
    try:
        content = file.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError) as error:
        raise SemivaryError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None
    kind = _kind(file, content)
    if kind != "xlsx":
        refuse_unused(f"a {kind} file", sheet=sheet)
    if kind != "text":
        refuse_unused(f"a {kind} file", encoding=encoding, sep=sep)
    if kind in ("Stata", "Parquet"):
        refuse_unused(f"a {kind} file", decimal=decimal, dayfirst=dayfirst)
        if kind == "Parquet":
            require("pyarrow", "files")
        return _by_pandas(
            pd.read_stata if kind == "Stata" else pd.read_parquet, content, file, kind
        )
    if kind == "xlsx":
        lines = _worksheet(content, file, sheet)
    else:
        lines, sep = split_lines(decode(content, encoding, file.name), sep, file.name)
    return typed_frame(find_table(lines, file.name), Conventions(file.name, sep, decimal, dayfirst))


def _kind(file: Path, content: bytes) -> str:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise SemivaryError(
            f"{file.name} is an old or encrypted Excel file. Save it as .xlsx or CSV."
        )
    if content.startswith(b"PK\x03\x04"):
        return "xlsx"
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or file.suffix == ".parquet"):
        return "Parquet"
    return (
        "Stata" if content.startswith(b"<stata_dta>") or file.suffix.lower() == ".dta" else "text"
    )


def _by_pandas(read: Any, content: bytes, file: Path, kind: str, **options: Any) -> Any:
    try:
        return read(io.BytesIO(content), **options)
    except Exception as error:
        raise SemivaryError(
            f"{file.name} is damaged, or is not a {kind} file ({error})."
        ) from error


def _worksheet(content: bytes, file: Path, sheet: str | None) -> dict[int, list[Any]]:
    require("openpyxl", "files")
    options = {"sheet_name": None, "header": None, "dtype": object, "na_filter": False}
    book = _by_pandas(pd.read_excel, content, file, "xlsx", engine="openpyxl", **options)
    if sheet is None:
        tables = [name for name, cells in book.items() if min(cells.shape) > 1] or list(book)[:1]
        if len(tables) > 1:
            raise SemivaryError(
                f"{file.name} has the sheets {listing(map(repr, tables))}. Pick one with sheet=."
            )
        sheet = tables[0]
    if sheet not in book:
        raise SemivaryError(f"{file.name} has no sheet {sheet!r}. {suggestion(sheet, book)}")
    return dict(enumerate(book[sheet].fillna("").to_numpy().tolist(), start=1))
