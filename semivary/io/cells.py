"""From a grid of text to columns of numbers, dates, booleans and labels."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from semivary.errors import SemivaryError, listing, warn
from semivary.formula.axis import offsets_of, on_written_clock, warn_of_offsets
from semivary.io.grid import tidy_text

#: Missing in any column.
_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "nat",
    "null",
    ".",
    "-",
    "--",
    "?",
    r"\n",
}
#: Spelt so, they are sodium, or names.
_ALSO_LABELS = ("Na", "Nan", "Nat")
#: Missing among numbers and dates, but possibly real among labels.
_MISSING_VALUE = {"none", "missing", "nil", "unknown", "n.a", "..", "\u2013", "\u2014"}
_MISSING_VALUE |= {"#div/0!", "#value!", "#num!", "#null!"}
#: A column is taken for numbers or dates if at most this share of its cells, or one, is neither.
_STRAY_SHARE = 0.05
#: Data loggers and survey tools put up to this many lines between the header and the data.
_MOST_UNIT_LINES = 3
#: Full-width digits and signs, as East Asian keyboards type them.
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}

_PLAIN = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:inf|infinity))"
_NUMBER = {
    ".": rf"{_PLAIN}|[+-]?[1-9]\d{{0,2}}(?:,\d{{3}})+(?:\.\d*)?",
    ",": _PLAIN.replace(r"\.", ",") + r"|[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?",
}
_TIME = r"(?:[ T,]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?i:am|pm)?\s*(?:Z|UTC|[+-]\d\d:?\d\d)?)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_LAST = r"(\d{1,2})([/.-])(\d{1,2})[/.-](?:\d{4}|\d\d)"
_DATE = (
    rf"(?:\d{{4}}[/.-]\d{{1,2}}[/.-]\d{{1,2}}|\d{{1,2}}[/.-]\d{{1,2}}[/.-](?:\d{{4}}|\d\d)"
    rf"|\d{{1,2}}[ -]?{_MONTH}[ ,-]*(?:\d{{4}}|\d\d)|{_MONTH} \d{{1,2}},? \d{{4}}){_TIME}"
)


@dataclass(frozen=True)
class Conventions:
    """How a file writes its values; None where that is still to be worked out.

    `inferred` says that the decimal mark is that of other columns, and not the user's.
    """

    file: str
    sep: str | None
    decimal: str | None
    dayfirst: bool | None
    inferred: bool = False


def typed_frame(cells: pd.DataFrame, conventions: Conventions) -> pd.DataFrame:
    """Give each column its type. `cells` is indexed by line number."""
    cells = _without_units(cells, conventions.file)
    columns = [_Column(str(name), values) for name, values in cells.items()]
    if conventions.decimal is None:
        marks = {mark for column in columns if (mark := column.decimal_mark())}
        if len(marks) == 1:
            conventions = replace(conventions, decimal=marks.pop(), inferred=True)
    typed = {j: column.typed(conventions).reindex(cells.index) for j, column in enumerate(columns)}
    return pd.DataFrame(typed).set_axis(cells.columns, axis=1).reset_index(drop=True)


def _without_units(cells: pd.DataFrame, file: str) -> pd.DataFrame:
    """Leave out the lines under the header that hold units or descriptions, and no values."""
    for _ in range(_MOST_UNIT_LINES):
        words = _units(cells) if len(cells) > 2 else []
        if not words:
            break
        warn(
            f"Line {cells.index[0]} of {file} ({listing(map(repr, words), 3)}) looks like units "
            "or descriptions of the columns, and was left out."
        )
        cells = cells.iloc[1:]
    return cells


def _units(cells: pd.DataFrame) -> list[str]:
    """The first line's words above columns of values; none if anything in it looks like data."""
    first = [tidy_text(_as_text(cell)) for cell in cells.iloc[0]]
    if any(map(_is_value, first)):
        return []
    words = []
    for text, (name, column) in zip(first, cells.iloc[1:].items(), strict=True):
        if text.lower() in _MISSING | _MISSING_VALUE or text == name:
            continue
        if (column == text).any():
            return []
        below = [tidy_text(_as_text(cell)) for cell in column.iloc[_MOST_UNIT_LINES - 1 :][:50]]
        below = [cell for cell in below or [str(column.iloc[-1])] if cell.lower() not in _MISSING]
        if sum(map(_is_value, below)) > len(below) / 2:
            words.append(text)
    return words


def _is_value(text: str) -> bool:
    return bool(
        re.fullmatch(rf"[-+(\u2212$€£¥ ]*[.,]?\d[\d.,' ]*[%$€£¥) ]*|{_PLAIN}|{_DATE}", text)
    )


def _folded(label: str) -> str:
    """A label without the differences that typing makes: case, width, accents and punctuation.

    Signs and decimal points stay, so that A+ and A-, or 1.5 and 15, remain apart.
    """
    plain = unicodedata.normalize("NFKD", label).casefold()
    plain = re.sub(
        r"(?<=[a-z])[\u0300-\u036f]+|\.(?!\d)|[,;:]$|['`\u2019\xad\u200c-\u200f]", "", plain
    )
    plain = re.sub(r"[\u2010-\u2015]", "-", plain)
    return re.sub(r"(?<=[^\W\d])[-_ ]+(?=[^\W\d])", "", plain).strip()


def _bare(text: pd.Series) -> pd.Series:
    """Strip what dresses a number: a long minus, spaced thousands, a currency, ledger signs."""
    text = text.str.translate(_NARROW).str.replace("\u2212", "-").str.replace(r"^'", "", regex=True)
    text = text.str.replace("(?<=\\d)[ \u00a0\u202f'\u2019](?=\\d{3}(?!\\d))", "", regex=True)
    signs = text.str.extract("([$€£¥])")[0].dropna().unique()
    if len(signs) == 1:
        text = text.str.replace(rf"\s*{re.escape(signs[0])}\s*", "", regex=True)
    if text.str.endswith("%").all():
        text = text.str.replace(r"\s*%$", "e-2", regex=True)
    return text.str.replace(r"^\((\d[\d.,]*)\)$|^(\d[\d.,]*)-$", r"-\1\2", regex=True)


class _Column:
    """One column's cells. A workbook's own numbers and dates are kept apart from text."""

    def __init__(self, name: str, cells: pd.Series) -> None:
        self.name = name
        native = (
            cells.map(type).isin([int, float])
            if pd.api.types.infer_dtype(cells) != "string"
            else None
        )
        self.numbers = (
            cells.iloc[:0].astype(float) if native is None else cells[native].astype(float)
        )
        text = cells if native is None else cells[~native].map(_as_text).astype(object)
        self.cells, self.plain = cells, _plain_numbers(text)
        if self.plain is not None and not self._may_be_grouped():
            self.labels = self.values = self.bare = text.iloc[:0]
            return
        self.plain, text = (
            None,
            text.map({cell: tidy_text(cell) for cell in text.unique()}).astype(object),
        )
        self.labels = text[~text.str.lower().isin(_MISSING)]
        self.values = self.labels[~self.labels.str.lower().isin(_MISSING_VALUE)]
        self.bare = _bare(self.values)

    @property
    def _plain_text(self) -> pd.Series:
        assert self.plain is not None
        return self.cells[self.plain.index]

    def _may_be_grouped(self) -> bool:
        """Whether every point in the column could mark thousands, as in 1.250."""
        pointed, grouped = (cell for cell in self._plain_text if "." in cell), _grouped(".")
        first = next(pointed, None)
        return first is not None and bool(grouped(first)) and all(map(grouped, pointed))

    def _mark(self, conventions: Conventions) -> str | None:
        """The decimal mark to read with: the column's own, or else the file's."""
        own, given = self.decimal_mark(), conventions.decimal
        if own and given and own != given and not conventions.inferred:
            cells = self.bare if self.plain is None else self._plain_text
            if doubtful := next(filter(_grouped(own), cells), None):
                warn(
                    f"The column {self.name!r} of {conventions.file} has cells that only the "
                    f"decimal mark {own!r} fits, so it is read with that, {doubtful!r} too. If "
                    "that marks thousands, correct the others."
                )
        # Between commas, a quoted 1,2 may be a list, and is too weak to make thousands of 1.234.
        weak = conventions.inferred and given == conventions.sep == ","
        return own or (None if weak and any("." in cell for cell in self.bare) else given)

    def decimal_mark(self) -> str | None:
        """The decimal mark, if this column's numbers can be read in only one way."""
        if self.plain is not None:
            pointed = self.plain.dtype.kind == "f" and any("." in cell for cell in self._plain_text)
            return "." if pointed else None
        point, comma = (self.bare.str.fullmatch(_NUMBER[mark]).sum() for mark in ".,")
        if point == comma or not self._mostly(max(point, comma)):
            return None
        return "." if point > comma else ","

    def _mostly(self, matching: int) -> bool:
        stray, good = len(self.values) - matching, matching + len(self.numbers)
        return not stray or (good > 2 * stray and stray <= max(_STRAY_SHARE * good, 1))

    def _warn_of_counters(self, values: pd.Series, file: str) -> None:
        """In labels such as 1.1 and 1.10 a count follows the point, and never begins with a 0."""
        if all(re.fullmatch(r"\d+\.[1-9]\d*", cell) for cell in self._plain_text):
            text = self._plain_text.drop_duplicates()
            if len(twins := text[values[text.index].duplicated(keep=False)].sort_values()):
                warn(
                    f"{twins.iloc[0]!r} and {twins.iloc[1]!r} in {self.name!r} of {file} were read "
                    "as one number. If they are labels, put a letter before them."
                )

    def typed(self, conventions: Conventions) -> pd.Series:
        mark = self._mark(conventions)
        if self.plain is not None:
            self._warn_of_counters(self.plain, conventions.file)
            return pd.concat([self.plain, self.numbers]) if len(self.numbers) else self.plain
        numeric = self.bare.str.fullmatch(_NUMBER[mark or "."]).astype(bool)
        dated = self.values.str.fullmatch(_DATE).astype(bool)
        if len(self.values) and dated.all() and not len(self.numbers):
            return self._dates(conventions)
        if numeric.all() and (len(self.values) or len(self.numbers) or not len(self.labels)):
            return self._numbers(mark, conventions)
        truths = self.values.str.lower().map({"true": 1.0, "false": 0.0}).astype(float)
        if len(truths) and truths.notna().all() and not len(self.numbers):
            flags = truths == 1
            return flags if len(flags) == len(self.cells) else flags.astype("boolean")
        if truths.notna().any():  # among ones and zeros, TRUE is one more
            digits = pd.to_numeric(self.values[truths.isna()], errors="coerce").astype(float)
            ones = pd.concat([p for p in (truths.dropna(), digits, self.numbers) if len(p)])
            if ones.isin([0, 1]).all():
                return ones.astype("int64") if len(ones) == len(self.cells) else ones
        if len(self.values) and not len(self.numbers):
            spans = self.cells[self.values.index]
            if all(isinstance(cell, datetime.timedelta) for cell in spans):
                return pd.to_timedelta(spans)
        if len(self.numbers) and dated.any():
            line = dated.idxmax() if dated.sum() < len(self.numbers) else self.numbers.index[0]
            warn(
                f"The column {self.name!r} of {conventions.file} mixes numbers and dates, as on "
                f"line {line}. It stays text until its cells have one format."
            )
            return self._text(conventions)
        for kind, matching in (("numbers", numeric), ("dates", dated)):
            if not matching.all() and self._mostly(int(matching.sum())):
                line = matching.idxmin()
                warn(
                    f"The column {self.name!r} of {conventions.file} holds {kind}, but line {line} "
                    f"has {self.values[line]!r}. It stays text until that is corrected or emptied."
                )
                break
        return self._text(conventions)

    def _text(self, conventions: Conventions) -> pd.Series:
        labels = self.labels
        distinct = labels.drop_duplicates()
        folded = distinct.map(_folded)
        if folded.duplicated().any():
            twins = distinct[folded == folded[folded.duplicated()].iloc[0]]
            warn(
                f"The column {self.name!r} of {conventions.file} has both {twins.iloc[0]!r} and "
                f"{twins.iloc[1]!r}, which count as different labels."
            )
        namibia = self.cells[self.cells == "NA"]
        if len(namibia) and labels.nunique() > 5 and labels.str.fullmatch("[A-Z]{2}").all():
            warn(
                f"'NA' in {self.name!r} of {conventions.file} was kept as one of "
                "its two-letter codes."
            )
            labels = pd.concat([labels, namibia])
        if len(alike := self.cells[self.cells.isin(_ALSO_LABELS)]):
            warn(f"{alike.iloc[0]!r} in {self.name!r} of {conventions.file} was kept as a label.")
            labels = pd.concat([labels, alike])
        if (distinct == "+").any():
            labels = pd.concat([labels, self.cells[self.cells.isin(["-", "--"])]])
        return pd.concat([labels, self.cells[self.numbers.index].map(str)]).infer_objects()

    def _numbers(self, mark: str | None, conventions: Conventions) -> pd.Series:
        if mark is None:  # no value in the file settles it, so 1,250 or 1.250 could be either
            either = conventions.inferred or conventions.sep in (";", None)  # None in a workbook
            doubtful = self.bare[self.bare.str.contains("[,.]" if either else ",")]
            if len(doubtful):
                raise SemivaryError(
                    f"In the column {self.name!r} of {conventions.file}, {doubtful.iloc[0]!r} on "
                    f"line {doubtful.index[0]} could have a decimal mark or a thousands mark. "
                    "Set decimal to '.' or ','."
                )
        thousands = "." if mark == "," else ","
        text = self.bare.str.replace(thousands, "").str.replace(",", ".")
        values = _plain_numbers(text)
        if values is None:
            return self._text(conventions)
        return pd.concat([values, self.numbers]) if len(self.numbers) else values

    def _dates(self, conventions: Conventions) -> pd.Series:
        parts = self.values.str.extract(f"^{_YEAR_LAST}").dropna()
        dayfirst = conventions.dayfirst
        if len(parts) and dayfirst is None:
            first, second = (parts[j].astype(int).max() > 12 for j in (0, 2))
            dayfirst = bool(first or (not second and (parts[1] == ".").all()))
            if not dayfirst and not second:
                raise SemivaryError(
                    f"In the column {self.name!r} of {conventions.file}, "
                    f"{self.values[parts.index[0]]!r} "
                    "could have the day or the month first. Set dayfirst to True or False."
                )
        text = self.values
        if len(parts):  # put the month first, so that pandas has nothing to guess
            order = r"\3/\1/" if dayfirst else r"\1/\3/"
            text = text.str.replace(r"^(\d{1,2})([/.-])(\d{1,2})[/.-]", order, regex=True)
        zoned = bool(offsets := offsets_of(text))
        dates = pd.to_datetime(text, format="mixed", errors="coerce", utc=zoned)
        impossible = dates.isna()
        impossible[parts.index] |= parts[2 if dayfirst else 0].astype(int) > 12
        if impossible.any():
            line = impossible.idxmax()
            raise SemivaryError(
                f"{self.values[line]!r} on line {line} of {conventions.file} is "
                "not a possible date "
                f"in the order that the column {self.name!r} uses. Correct it, or set dayfirst."
            )
        ahead = (dates > pd.Timestamp.now("UTC" if zoned else None)) & ~text.str.contains(r"\d{4}")
        if ahead.any():
            line = ahead.idxmax()
            warn(
                f"{self.values[line]!r} on line {line} of {conventions.file} has no century, and "
                f"was read as in {dates[line].year}. If that is wrong, write the years in full."
            )
        short = parts[(parts[1] == "-") & ~text[parts.index].str.contains(r"\d{4}")]
        years = dates[short.index].dt.year.nunique()  # that 24-04-13, 24-04-14, ... would span
        if conventions.dayfirst is None and dayfirst and years > 3 * short[0].nunique():
            line = short.index[0]
            warn(
                f"{self.values[line]!r} on line {line} of {conventions.file} was read as in "
                f"{dates[line].year}. If the year comes first, write the years in full."
            )
        warn_of_offsets(f"The column {self.name!r} of {conventions.file}", offsets)
        return on_written_clock(dates, offsets)


def _grouped(mark: str) -> Callable[[str], object]:
    """A test of whether a cell's one `mark` could be for thousands."""
    return re.compile(rf"\s*[+-]?[1-9]\d{{0,2}}{re.escape(mark)}\d{{3}}\s*").fullmatch


def _as_text(cell: Any) -> str:
    return cell.isoformat(" ") if isinstance(cell, datetime.datetime) else str(cell)


def _plain_numbers(text: pd.Series) -> pd.Series | None:
    """Parse cells that are all plain numbers or empty; None if they are not, or are really ids."""
    text = text[text != ""]
    if not len(text) or "_" in "".join(text):
        return None if len(text) else text.astype(float)
    for dtype in (np.int64, float):
        try:
            values = text.astype(dtype)
        except ValueError:
            continue
        except OverflowError:
            return None
        padded = dtype is np.int64 and any(len(cell) > 1 and cell[0] == "0" for cell in text)
        merged = padded and values.nunique() < text.str.strip().nunique()
        return None if merged or (dtype is np.int64 and values.abs().max() > 2**53) else values
    return None
