"""The one progress bar."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

from semivary.errors import check_choice

#: By default a bar appears only once the work has taken this many seconds.
_DELAY = 2.0


def progress_bar(
    progress: bool | None, label: str, steps: Iterable[Any] | None = None, total: int | None = None
) -> Any:
    """Return a tqdm bar. With `progress` None it shows only at a terminal or in a notebook."""
    check_choice("progress", progress, (None, True, False))
    notebook = "ipykernel" in sys.modules
    watched = notebook or bool(sys.stderr and sys.stderr.isatty())
    if notebook and "ipywidgets" in sys.modules:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(
        steps,
        desc=label,
        total=total,
        disable=not (watched if progress is None else progress),
        delay=0 if progress else _DELAY,
        leave=False,
    )
