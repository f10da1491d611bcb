"""From a file's bytes to a grid of cells under a header."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from semivary.errors import SemivaryError, warn

#: A file's cells, keyed by line number.
Lines = dict[int, list[Any]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: In order of preference. The comma comes late because it may be a decimal mark.
_SEPARATORS = "\t;|, "
#: The layout is judged on this many lines.
_SAMPLE = 200
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|average:?|mean:?", re.IGNORECASE)


def decode(content: bytes, encoding: str | None, name: str) -> str:
    """Decode as declared, or as the file marks itself, or as UTF-8, or else as Windows-1252."""
    known = encoding or next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    if known is None and content[:400].count(0) > len(content[:400]) / 4:
        known = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise SemivaryError(
            f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        problem = f"{name} is not {known or 'UTF-8'} text (see line {line})"
        text = content.decode("cp1252", errors="replace")
        if known or "\ufffd" in text or "\0" in text:
            raise SemivaryError(
                f"{problem}. Name its encoding with encoding=, or save it as UTF-8."
            ) from None
        warn(f"{problem}, so it was read as Windows-1252. If names look wrong, set encoding=.")
    if "\0" in text.rstrip("\0"):
        raise SemivaryError(
            f"{name} holds NUL bytes. It is damaged, or is not a CSV, TSV, xlsx, "
            "Stata or Parquet file."
        )
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def tidy_text(text: str) -> str:
    """Trim a cell, and give text that looks the same one spelling."""
    return unicodedata.normalize("NFC", " ".join(text.replace("\u200b", "").split()))


def _records(text: str, sep: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    lines = (
        line.strip() + "\n" if sep == " " else line for line in io.StringIO(text, newline=None)
    )
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    last = 0
    for cells in reader:
        if strict and reader.line_num - last > _SAMPLE:
            raise csv.Error(f"a quote opened on line {last + 1} is not closed")
        if any(map(str.strip, cells)):
            yield last + 1, cells
        last = reader.line_num


def split_lines(text: str, sep: str | None, name: str) -> tuple[Lines, str]:
    """Split text at the separator that gives the most lines the same number of fields."""
    declared = re.match(r'"?sep=(.)"?\r?\n', text)
    if declared:
        sep, text = sep or declared[1], "\n" + text[declared.end() :]
    sep = "\t" if sep == r"\t" else sep
    if sep is not None and len(sep) != 1:
        raise SemivaryError(f"sep must be one character, not {sep!r}.")

    def regularity(candidate: str) -> float:
        try:
            sample = itertools.islice(_records(text[: 2**22], candidate, False), _SAMPLE)
            widths = Counter(len(cells) for _, cells in sample)
        except csv.Error:
            return 0
        width, count = widths.most_common(1)[0] if widths else (1, 0)
        return 0 if width == 1 else count / widths.total() - 0.4 * (candidate == " ")

    if sep is None:
        scores = {candidate: regularity(candidate) for candidate in _SEPARATORS}
        sep = max(scores, key=scores.__getitem__) if max(scores.values()) > 0 else ","
    try:
        return dict(_records(text, sep, True)), sep
    except csv.Error as error:
        raise SemivaryError(f"Cannot read {name}: {error}.") from None


def _filled(cells: list[Any]) -> list[str]:
    return [text for cell in cells if (text := str(cell).strip())]


def find_table(lines: Lines, name: str) -> pd.DataFrame:
    """Return the cells below the header, indexed by line. Titles, notes and totals are left out."""
    numbers = [
        number for number, cells in lines.items() if any(str(cell).strip() for cell in cells)
    ]
    if len(numbers) < 2:
        raise SemivaryError(f"{name} has no rows of data below a header.")
    sample = [lines[number] for number in numbers[:_SAMPLE]]
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    usual = Counter(len(_filled(cells)) for cells in reversed(sample)).most_common(1)[0][0]
    first = _header_position(sample, width, usual, name)
    header = [tidy_text(str(cell)) for cell in lines[numbers[first]]]
    if len(header) == width - 1 and all(header):  # R leaves out the heading of its row names
        rows = [cells for cells in sample[first + 1 :] if len(cells) == width]
        header = ["", *header] if _have_row_names(rows, name) else [*header, ""]
    body = _without_footer(lines, numbers[first + 1 :], usual, name)
    for number in body:
        cells = lines[number]
        if len(cells) != len(header):
            lacking = any(header[len(cells) :])
            if lacking or _filled(cells[len(header) :]):
                raise SemivaryError(
                    f"Line {number} of {name} has {len(cells)} fields, but the header has "
                    f"{len(header)}. Check it for a stray or missing separator or quote."
                )
            lines[number] = (cells + [""] * len(header))[: len(header)]
    body = [number for number in body if lines[number] != lines[numbers[first]]]
    if not body:
        raise SemivaryError(f"{name} has no rows of data below a header.")
    table = pd.DataFrame([lines[number] for number in body], index=body, dtype=object)
    kept = [j for j, title in enumerate(header) if title or _filled(table[j].tolist())]
    return table[kept].set_axis([header[j] or f"Unnamed: {j}" for j in kept], axis=1)


def _have_row_names(rows: list[list[Any]], name: str) -> bool:
    """Whether the field that has no heading is the first, or one after a closing separator."""
    ended = sum(bool(_filled(cells[-1:])) for cells in rows)
    if not ended or 2 * ended > len(rows):
        return bool(ended)
    numbered = [str(cells[0]) for cells in rows] == [str(k + 1) for k in range(len(rows))]
    warn(
        f"The rows of {name} have one more field than its header, and it was taken to be the "
        f"{'first' if numbered else 'last'}. If that is wrong, give every column a heading."
    )
    return numbered


def _valued(cells: list[Any]) -> list[bool]:
    """Flag the cells that hold a number or a date, or mark one as missing."""
    return [bool(re.match(r"[+-]?\.?\d|NA$", str(cell).strip())) for cell in cells]


def _header_position(sample: list[list[Any]], width: int, usual: int, name: str) -> int:
    """The first line that is about as full as the data, and is not a remark above a header."""

    def has_numbers(cells: list[Any]) -> bool:
        return any(_NUMBER.fullmatch(text) for text in _filled(cells))

    for position, (cells, following) in enumerate(itertools.pairwise(sample)):
        filled = _filled(cells)
        # pandas leaves the headings of its index empty.
        closing = set(_filled(cells[-len(filled) :]))
        indexed = len(cells) == width and len(closing) == len(filled) >= min(width - 1, 2)
        above_data = any(_valued(following)) and _valued(following) == _valued(sample[-1])
        if indexed and above_data and not position and not any(_valued(cells)):
            return position
        if len(filled) < max(usual - 1, min(usual, 2)) or len(cells) < width - 1:
            continue
        outdone = len(filled) < len(_filled(following)) or filled[0].startswith("#")
        if outdone and not has_numbers(following) and has_numbers(sample[-1]):
            continue
        if sum(bool(_NUMBER.fullmatch(text)) for text in filled) == len(filled):
            break
        return position
    raise SemivaryError(f"{name} has no header. Put a line of column names above the data.")


def _without_footer(lines: Lines, body: list[int], usual: int, name: str) -> list[int]:
    while body:
        first, *rest = _filled(lines[body[-1]])
        remark = usual > 2 and not rest and " " in first and not first[0].isdigit()
        total = _TOTAL.fullmatch(first) and all(
            _filled(lines[n])[0] != first for n in body[-_SAMPLE:-1]
        )
        if not remark and not total:
            break
        warn(
            f"Line {body.pop()} of {name} ({first!r}) looks like a note or a "
            "total, and was left out."
        )
    return body
