"""The package's errors and warnings, and the wording they share."""

from __future__ import annotations

import difflib
import importlib
import inspect
import numbers
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any, cast

_HELD: ContextVar[list[str] | None] = ContextVar("warnings held back", default=None)


class SemivaryError(ValueError):
    """Input that semivary cannot use. The message names the cause and the way out."""


class SemivaryWarning(UserWarning):
    """A result that was computed but needs a second look."""


def caller() -> tuple[FrameType | None, int]:
    """Return the nearest stack frame outside the package, and how far up it is."""
    frame, depth = inspect.currentframe(), 0
    inside = ("semivary", "functools", "contextlib")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Issue a `SemivaryWarning` that points at the user's own line."""
    if (held := _HELD.get()) is None:
        warnings.warn(message, SemivaryWarning, stacklevel=caller()[1])
    else:
        held.append(message)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` in this thread, in place of issuing them.

    ``warnings.catch_warnings`` swaps the whole process's filters, so two threads that overlap in
    it leave the wrong ones behind.
    """
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextmanager
def ignoring_warnings(modules: str) -> Iterator[None]:
    """Ignore another library's warnings, by a pattern for the modules that they point at.

    It adds one filter and takes that one away, which is safe in threads.
    """
    filters: Any = warnings.filters
    own = ("ignore", None, Warning, re.compile(modules), 0)
    filters.insert(0, own)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(own)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join names for a message, cutting a long list short."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence with the nearest known name, or else with the known names."""
    folded = {str(item).casefold(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"The choices are {listing(map(repr, folded.values()), 10)}." if folded else ""


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of an option's choices. A NumPy scalar counts as its value."""
    if type(value).__module__ == "numpy" and not getattr(value, "ndim", 1):
        value = cast("Any", value).item()
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise SemivaryError(
            f"{option}={value!r} is not available. Use one of: {', '.join(map(repr, choices))}."
        )


def check_count(option: str, value: object, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SemivaryError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def check_seed(seed: object) -> None:
    """Refuse a number that cannot seed NumPy's generator, which takes other things too."""
    if isinstance(seed, numbers.Real | str) and not isinstance(seed, bool):
        check_count("seed", seed, 0)


def check_jobs(n_jobs: object) -> None:
    """Refuse a number of workers that joblib would not take."""
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (whole and n_jobs):
        raise SemivaryError(
            f"n_jobs must be a whole number of workers, or -1 for every core, -2 for all but one, "
            f"or None for joblib's setting, not {n_jobs!r}."
        )


def check_alpha(alpha: object) -> None:
    """Refuse an error rate outside (0, 1)."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise SemivaryError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}.")


def refuse_unused(context: str, **options: object) -> None:
    """Refuse options that were given (not None) but do not apply in this context."""
    given = [name for name, value in options.items() if value is not None]
    if given:
        verb = "does" if len(given) == 1 else "do"
        raise SemivaryError(f"{listing(given)} {verb} not apply to {context}.")


def require(package: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise SemivaryError(
            f"This needs {package}, which is part of semivary's '{extra}' extra. "
            f"Run: pip install {package}"
        ) from None
