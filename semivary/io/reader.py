"""Reading a data file as people really save it."""

from __future__ import annotations

import importlib
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from semivary.errors import SemivaryError, check_choice, refuse_unused, require
from semivary.io.cells import Conventions, typed_frame
from semivary.io.grid import decode, find_table, split_lines
from semivary.io.stata import read_stata
from semivary.io.workbook import read_sheet, refuse_uncomputed

#: How each kind of compressed file starts, and the module that reads it.
_PACKINGS = {
    "gzip": (rb"\x1f\x8b", "gzip"),
    "bzip2": (rb"BZh[1-9]1AY&SY", "bz2"),
    "xz": (rb"\xfd7zXZ", "lzma"),
}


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
        content = _unpacked(file.read_bytes(), file)
    except OSError as error:
        raise SemivaryError(f"Cannot read {path}: {error.strerror or error}.") from None
    kind = _kind(file, content)
    if kind != "xlsx":
        refuse_unused(f"a {kind} file", sheet=sheet)
    if kind != "text":
        refuse_unused(f"a {kind} file", encoding=encoding, sep=sep)
    if kind in ("Stata", "Parquet"):
        refuse_unused(f"a {kind} file", decimal=decimal, dayfirst=dayfirst)
        if kind == "Parquet":
            require("pyarrow", "files")
        with _reading(file, kind):
            if kind == "Stata":
                return read_stata(content, file.name)
            return pd.read_parquet(io.BytesIO(content))
    if kind == "xlsx":
        require("openpyxl", "files")
        with _reading(file, kind):
            lines = read_sheet(content, file.name, sheet)
    else:
        lines, sep = split_lines(decode(content, encoding, file.name), sep, file.name)
    cells = find_table(lines, file.name)
    if kind == "xlsx":
        refuse_uncomputed(cells, file.name)
    return typed_frame(cells, Conventions(file.name, sep, decimal, dayfirst))


def _kind(file: Path, content: bytes) -> str:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise SemivaryError(
            f"{file.name} is an old or encrypted Excel file. Save it as .xlsx or CSV."
        )
    if content.startswith(b"PK\x03\x04"):
        return "xlsx"
    suffixes = [suffix.lower() for suffix in file.suffixes if suffix not in (".gz", ".bz2", ".xz")]
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or ".parquet" in suffixes):
        return "Parquet"
    return "Stata" if content.startswith(b"<stata_dta>") or suffixes[-1:] == [".dta"] else "text"


@contextmanager
def _reading(file: Path, kind: str) -> Iterator[None]:
    """Report whatever another library raises as a fault of the file."""
    try:
        yield
    except (SemivaryError, Warning, MemoryError):
        raise
    except Exception as error:
        raise SemivaryError(
            f"{file.name} is damaged, or is not {'an' if kind[0] == 'x' else 'a'} {kind} file "
            f"({error})."
        ) from error


def _unpacked(content: bytes, file: Path) -> bytes:
    for kind, (mark, module) in _PACKINGS.items():
        if re.match(mark, content):
            unpack = importlib.import_module(module).decompress
            with _reading(file, kind):
                return unpack(content)
    if file.suffix.lower() == ".zip" and content.startswith(b"PK"):
        with _reading(file, "zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", n)]
            if len(names) == 1:
                return archive.read(names[0])
    return content
