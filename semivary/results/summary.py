"""The one summary builder: facts, tables and notes, rendered as text, HTML, LaTeX or CSV."""

from __future__ import annotations

import csv
import html
import io
import itertools
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 80
#: Longer tables are cut to this many rows, and longer facts to this many characters.
MOST_ROWS, _LONGEST_FACT = 60, 400

_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}


def number(value: float, digits: int = 4) -> str:
    """Write a number to about `digits` significant figures, in plain form where that is short.

    Examples
    --------
    >>> [number(value) for value in (0.012345, -12.3456, 123456.7, 1.2e-7, 0)]
    ['0.01235', '-12.35', '123457', '1.200e-07', '0']
    """
    if value == 0 or not np.isfinite(value):
        return "0" if value == 0 else str(value)
    magnitude = int(np.floor(np.log10(abs(value))))
    if -4 < magnitude < 8:
        return f"{value:.{max(digits - 1 - magnitude, 0)}f}"
    return f"{value:.{digits - 1}e}"


def pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def spreadsheet_text(cell: str) -> str:
    """Guard a label that a spreadsheet would otherwise run as a formula."""
    is_number = re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?", cell)
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) and not is_number else cell


@dataclass(frozen=True)
class Table:
    """A titled table of text. Columns in `text` are left-aligned and may wrap."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text: Sequence[int] = (0,)
    most_rows: int = MOST_ROWS

    @property
    def shown(self) -> list[list[str]]:
        rows = [list(row) for row in self.rows]
        if len(rows) > self.most_rows:
            rest = [f"... and {len(rows) - self.most_rows:,} more"] + [""] * (len(self.header) - 1)
            rows = [*rows[: self.most_rows], rest]
        return [list(self.header), *rows]

    def renamed(self, names: Mapping[str, str]) -> Table:
        """The same table, with other names in rows such as "x", "x varies with u" and "g, ..."."""

        def new(label: str) -> str:
            own = label.lstrip()
            old = own if own in names else re.split(r" varies with |, (?=\w+$)", own)[0]
            return label.replace(old, names.get(old, old), 1)

        return replace(self, rows=[[new(label), *rest] for label, *rest in self.rows])

    def lines(self) -> list[str]:
        cells = self.shown
        widths = [max(len(row[j]) for row in cells) for j in range(len(self.header))]
        while sum(widths) + 2 * (len(widths) - 1) > WIDTH:
            widest = max(self.text, key=lambda j: widths[j])
            widths[widest if widths[widest] > 8 else int(np.argmax(widths))] -= 1
        spare = WIDTH - sum(widths) - 2 * (len(widths) - 1)
        numeric = [j for j in range(len(widths)) if j not in self.text]
        extra = min(spare // max(len(numeric), 1), 3)
        for j in numeric:
            widths[j] += extra
        widths[self.text[-1]] += spare - extra * len(numeric)
        lines = []
        for row in cells:
            wrapped = [
                _wrap(cell, width, "  " * (j == 0))
                for j, (cell, width) in enumerate(zip(row, widths, strict=True))
            ]
            for parts in itertools.zip_longest(*wrapped, fillvalue=""):
                aligned = (
                    part.ljust(width) if j in self.text else part.rjust(width)
                    for j, (part, width) in enumerate(zip(parts, widths, strict=True))
                )
                lines.append("  ".join(aligned).rstrip())
        return [*_wrap(self.title, WIDTH), "-" * WIDTH, *lines]


def _abridged(fact: str) -> str:
    """Cut a long run of plain names out of a fact. Code that would run is never hidden."""
    plain = re.fullmatch(r"[\w\s+:,*-]*", fact[280:-100])
    return f"{fact[:280]} ... {fact[-100:]}" if plain and len(fact) > _LONGEST_FACT else fact


def _wrap(text: str, width: int, indent: str = "", first: str = "") -> list[str]:
    return textwrap.wrap(
        text, width, initial_indent=first, subsequent_indent=indent, break_on_hyphens=False
    ) or [""]


def _cells(table: SimpleTable) -> list[list[str]]:
    """The text that a table holds now, in rows of one length."""
    rows = [[str(getattr(cell, "data", cell)) for cell in row] for row in table]
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]


def latex_escaped(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


class ModelSummary(Summary):
    """A statsmodels summary whose labels stay text in every format.

    `facts` are sentences about the model, `statistics` are short figures set in columns. Every
    format is drawn from `tables` and `extra_txt`, so it shows any edits to them.
    """

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        statistics: Sequence[tuple[str, str]],
        tables: Sequence[Table],
        notes: Sequence[str],
    ) -> None:
        super().__init__()
        self._figures = {key for key, _ in statistics}
        head = [*([key, _abridged(value)] for key, value in facts), *map(list, statistics)]
        blocks: list[Any] = [(None, title, head)] if head else []
        blocks += [(table.text, table.title, table.shown) for table in tables if table.rows]
        for text, name, rows in blocks:
            self.tables.append(SimpleTable(rows, title=name))
            self.tables[-1].text_columns = text
        self.extra_txt = "\n".join(notes) or None

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def _parts(self) -> list[tuple[Table | None, str, list[list[str]]]]:
        """Each table's layout, title and cells. That of the facts and figures has no layout."""
        parts: list[tuple[Table | None, str, list[list[str]]]] = []
        for table in filter(len, self.tables):
            rows, title = _cells(table), table.title or ""
            text = getattr(table, "text_columns", (0,))
            if text is None and len(rows[0]) == 2:
                parts.append((None, title, rows))
            else:
                text = [j for j in text or () if j < len(rows[0])] or [0]
                parts.append((Table(title, rows[0], rows[1:], text, len(rows)), title, rows))
        return parts

    def _head_lines(self, title: str, rows: list[list[str]]) -> list[str]:
        facts = [row for row in rows if row[0] not in self._figures]
        lines = [title.center(WIDTH).rstrip(), "=" * WIDTH] if facts else []
        indent = max((len(key) for key, _ in facts), default=0) + 3
        for key, value in facts:
            lines += _wrap(value, WIDTH, " " * indent, f"{key}:".ljust(indent))
        figures = (row for row in rows if row[0] in self._figures)
        cells = [f"{key}:".ljust(37 - len(value)) + f" {value}" for key, value in figures]
        half = (len(cells) + 1) // 2
        columns = itertools.zip_longest(cells[:half], cells[half:], fillvalue="")
        if cells:
            lines += ["-" * WIDTH, *(f"{left}    {right}".rstrip() for left, right in columns)]
        return lines

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines of text under the summary's own notes, in every format."""
        self.extra_txt = "\n".join([*self._notes, *([etext] if isinstance(etext, str) else etext)])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as text, 80 columns wide."""
        lines: list[str] = []
        for table, title, rows in self._parts():
            lines += [""] * bool(lines) + (
                table.lines() if table else self._head_lines(title, rows)
            )
        lines.append("=" * WIDTH)
        for note in self._notes:
            lines += _wrap(note, WIDTH, "  ", "* ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML tables."""
        parts = []
        for table, title, rows in self._parts():
            parts.append(f'<table class="simpletable">\n<caption>{html.escape(title)}</caption>')
            for i, row in enumerate(rows):
                cells = []
                for j, cell in enumerate(row):
                    tag = "th" if (i if table else j) == 0 else "td"
                    side = "left" if table is None or j in table.text else "right"
                    text = html.escape(cell).replace("$", "<span>$</span>")  # not for MathJax
                    cells.append(f'<{tag} style="text-align:{side}">{text}</{tag}>')
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        return "\n".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in self._notes)])

    def as_latex(self) -> str:
        """Return the summary as LaTeX tables, which need the booktabs package."""
        parts = []
        for table, title, rows in self._parts():
            sides = ["l" if j in table.text else "r" for j in range(len(rows[0]))] if table else []
            body = [" & ".join(map(latex_escaped, row)) + r" \\" for row in rows]
            if table:
                body.insert(1, r"\midrule")
            parts += [
                r"\begin{center}",
                rf"\textbf{{{latex_escaped(title)}}}\\[2pt]",
                r"\begin{tabular}{" + ("".join(sides) or r"lp{0.7\linewidth}") + "}",
                r"\toprule",
                *body,
                r"\bottomrule",
                r"\end{tabular}",
                r"\end{center}",
            ]
        return "\n".join([*parts, *(latex_escaped(note) + "\n" for note in self._notes)])

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        rows = [row for _, title, block in self._parts() for row in ([title], *block, [])]
        out = io.StringIO()
        guarded = (map(spreadsheet_text, row) for row in (*rows, *([note] for note in self._notes)))
        csv.writer(out, lineterminator="\n").writerows(guarded)
        return out.getvalue()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML."""
