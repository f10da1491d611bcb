"""The one progress bar, and the clock that stands in for it where steps cannot be counted."""

from __future__ import annotations

import sys
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from semivary.errors import check_choice

#: By default a bar appears only once the work has taken this many seconds.
_DELAY = 2.0
#: A clock is redrawn at this interval, in seconds.
_REDRAW = 0.5

#: The bars that have been shown. A closed one is disabled.
_SHOWN: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def _is_wanted(progress: bool | None) -> bool:
    check_choice("progress", progress, (None, True, False))
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return watched if progress is None else progress


def _bar(progress: bool | None, label: str, steps: Iterable[Any] | None, **more: Any) -> Any:
    if "ipykernel" in sys.modules and "ipywidgets" in sys.modules:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    delay = 0 if progress else _DELAY
    return tqdm(steps, label, disable=not _is_wanted(progress), delay=delay, leave=False, **more)


def progress_bar(
    progress: bool | None, label: str, steps: Iterable[Any] | None = None, total: int | None = None
) -> Any:
    """Return a tqdm bar. With `progress` None it shows only at a terminal or in a notebook."""
    bar = _bar(progress, label, steps, total=total, miniters=0, position=0)
    if not bar.disable:
        _SHOWN[id(bar)] = bar
    return bar


@contextmanager
def elapsed_time(progress: bool | None, label: str) -> Iterator[None]:
    """Show how long the work has run, and keep any `progress_bar` within it ticking instead."""
    if not _is_wanted(progress) or _open_bars():
        yield
        return
    done = threading.Event()

    def redraw() -> None:
        while not done.wait(_REDRAW):
            (_open_bars() or [clock])[-1].update(0)

    with _bar(progress, label, None, bar_format="{desc}: {elapsed}", miniters=0) as clock:
        thread = threading.Thread(target=redraw, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def _open_bars() -> list[Any]:
    bars = (held() for held in _SHOWN.valuerefs())
    return [bar for bar in bars if bar is not None and not bar.disable]
