"""Writing a table in the format that its file's name asks for."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from semivary._files import replacing
from semivary.errors import SemivaryError, require

_PACKINGS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
_NEEDS = {".xlsx": "openpyxl", ".parquet": "pyarrow"}
#: Formats that are not written. CSV under such a name would open in nothing.
_REFUSED = (".xls", ".xlsm", ".ods", ".dta", ".sav", ".rds", ".feather", ".json", ".tar", ".zst")
_MOST_SHEET_ROWS = 1_048_575


def table_format(path: str) -> tuple[str, str]:
    """The suffixes of the format and of any packing. Refuse a format that cannot be written."""
    name = Path(path.lower())
    packing = name.suffix if name.suffix in (*_PACKINGS, ".zip") else ""
    kind = Path(name.stem).suffix if packing else name.suffix
    if kind in _REFUSED:
        raise SemivaryError(f"Cannot write {path}. End its name in .csv, .tsv, .xlsx or .parquet.")
    if kind in _NEEDS:
        require(_NEEDS[kind], "files")
    return kind, packing


def write_table(frame: pd.DataFrame, path: str, guard: Callable[[str], str]) -> None:
    """Write CSV, TSV, xlsx or Parquet, packed if the name says so. `guard` is for `as_text`."""
    kind, packing = table_format(path)
    if kind == ".xlsx":
        content = _workbook(frame, path)
    elif kind == ".parquet":
        mixed = [c for c in frame if pd.api.types.infer_dtype(frame[c]).startswith("mixed")]
        content = frame.astype(dict.fromkeys(mixed, "string")).to_parquet(index=False)
    else:
        content = as_text(frame, guard, "\t" if kind in (".tsv", ".tab") else ",").encode()
    with replacing(path) as scratch:
        if packing == ".zip":
            with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(Path(path).stem + ".csv" * (not kind), content)
        else:
            scratch.write_bytes(_PACKINGS[packing](content) if packing else content)


def as_text(frame: pd.DataFrame, guard: Callable[[str], str], sep: str = ",") -> str:
    """Separated values, with `guard` applied to each label."""

    def guarded(cell: Any) -> Any:
        return guard(cell) if isinstance(cell, str) else cell

    safe = frame.apply(lambda own: own if own.dtype.kind in "biufmM" else own.map(guarded))
    return safe.rename(columns=guarded).to_csv(sep=sep, index=False, lineterminator="\n")


def _workbook(frame: pd.DataFrame, path: str) -> bytes:
    """One sheet, in which no label is a formula. Dates with a zone become text."""
    if len(frame) > _MOST_SHEET_ROWS:
        raise SemivaryError(f"{path} cannot hold {len(frame):,} rows. Write .csv or .parquet.")

    def plain(cell: Any) -> Any:
        return cell.isoformat() if getattr(cell, "tzinfo", None) else cell

    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as book:
        frame.map(plain).to_excel(book, index=False)
        for row in book.book.active.iter_rows():
            for cell in (cell for cell in row if cell.data_type == "f"):
                cell.data_type = "s"
    return content.getvalue()
