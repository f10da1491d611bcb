"""The lessons, which are kept in jupytext's Markdown format and written out as notebooks."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from semivary._files import replacing
from semivary.errors import SemivaryError, listing

#: Everything from the cell that starts with this is kept apart from the lesson.
SOLUTIONS = "## Solutions"
#: A code cell with this tag asserts what the prose says. The docs build runs it; no reader sees it.
_HIDDEN = ' tags=["remove-cell"]'
_FENCE = re.compile(rf"^```python({re.escape(_HIDDEN)})?\n(.*?)\n```$", re.M | re.S)
_KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


@dataclass(frozen=True)
class NotebookCell:
    """`kind` is "markdown", "code" or "check"."""

    kind: str
    source: str


def read() -> dict[str, tuple[list[NotebookCell], list[NotebookCell]]]:
    """Each lesson's own cells and those of its solutions, by file stem."""
    lessons = {}
    for file in sorted(resources.files(__name__).iterdir(), key=lambda file: file.name):
        if file.name.endswith(".md"):
            cells = _cells(file.read_text(encoding="utf-8"))
            first = next(i for i, cell in enumerate(cells) if cell.source.startswith(SOLUTIONS))
            lessons[file.name.removesuffix(".md")] = cells[:first], cells[first:]
    return lessons


def _cells(text: str) -> list[NotebookCell]:
    """A Python fence is a code cell. It ends a text cell, as two blank lines do."""
    cells, parts = [], [*_FENCE.split(text), "", ""]
    for prose, hidden, code in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        cells += [NotebookCell("markdown", each.strip()) for each in prose.split("\n\n\n")]
        cells.append(NotebookCell("check" if hidden else "code", code))
    return [cell for cell in cells if cell.source]


def _notebook(cells: list[NotebookCell]) -> str:
    listed: list[dict[str, object]] = [
        {"cell_type": cell.kind, "id": f"cell-{number}", "metadata": {}, "source": cell.source}
        | ({"execution_count": None, "outputs": []} if cell.kind == "code" else {})
        for number, cell in enumerate(cell for cell in cells if cell.kind != "check")
    ]
    whole = {"cells": listed, "metadata": {"kernelspec": _KERNEL}}
    return json.dumps(whole | {"nbformat": 4, "nbformat_minor": 5}, indent=1) + "\n"


def write(folder: Path) -> list[Path]:
    """Write the notebooks, and under ``solutions`` each again with its answers.

    A student's work is never overwritten: a file that exists and differs stops the whole.
    """
    texts = {}
    for stem, (lesson, solutions) in read().items():
        texts[folder / f"{stem}.ipynb"] = _notebook(lesson)
        texts[folder / "solutions" / f"{stem}.ipynb"] = _notebook(lesson + solutions)
    changed = [p for p, text in texts.items() if p.exists() and p.read_bytes() != text.encode()]
    if changed:
        raise SemivaryError(
            f"Writing the lessons would overwrite changes in {listing(map(str, changed), 3)}. "
            "Choose another folder, or move those files."
        )
    try:
        (folder / "solutions").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SemivaryError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    for path, text in texts.items():
        with replacing(path) as scratch:
            scratch.write_bytes(text.encode())
    return sorted(texts, key=lambda path: (len(path.parts), path))
