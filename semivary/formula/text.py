"""Scanning formula text without Python's parser, which fails on ``a:b`` and on long sums."""

from __future__ import annotations

import json
import keyword
import re
from collections.abc import Collection, Iterator

from semivary.errors import SemivaryError

_LETTER = r"(?:[^\W\d]|[^\x00-\x7f\s])"
NAME = re.compile(rf"{_LETTER}(?:{_LETTER}|\d)*")
_TOKEN = re.compile(
    rf"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
        |(?P<backticks>`[^`]*`)
        |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
        |(?P<name>{NAME.pattern})
        |(?P<symbol>\*\*|[=!<>]=|\S)""",
    re.VERBOSE,
)
_CLOSER = {"(": ")", "[": "]", "{": "}"}


def tokens(text: str) -> list[re.Match[str]]:
    """Return the tokens of `text`; ``lastgroup`` gives each one's kind."""
    return list(_TOKEN.finditer(text))


def quote(column: str) -> str:
    """Spell a column's name so that a formula can use it."""
    if NAME.fullmatch(column) and not keyword.iskeyword(column):
        return column
    return f"Q({json.dumps(column, ensure_ascii=False)})"


def without_backticks(text: str) -> str:
    """Rewrite each backticked name in patsy's spelling."""
    return _TOKEN.sub(lambda m: quote(m[0][1:-1]) if m.lastgroup == "backticks" else m[0], text)


def outer_tokens(text: str) -> Iterator[re.Match[str]]:
    """Yield the tokens that no bracket encloses, the outermost brackets included."""
    waiting: list[str] = []
    for token in _TOKEN.finditer(text):
        symbol = token[0]
        if symbol in ('"', "'", "`"):
            raise SemivaryError(f"The quote {symbol} is never closed in {shorten(text)!r}.")
        if symbol in _CLOSER.values() and (not waiting or waiting.pop() != symbol):
            raise SemivaryError(f"The bracket {symbol!r} closes nothing in {shorten(text)!r}.")
        if not waiting:
            yield token
        if symbol in _CLOSER:
            waiting.append(_CLOSER[symbol])
    if waiting:
        raise SemivaryError(f"A closing {waiting[-1]!r} is missing in {shorten(text)!r}.")


def split(text: str, separators: Collection[str]) -> list[tuple[str, str]]:
    """Cut at separators outside brackets; return (the separator before it, piece) pairs."""
    pieces, before, start = [], "", 0
    for token in outer_tokens(text):
        if token[0] in separators:
            pieces.append((before, text[start : token.start()].strip()))
            before, start = token[0], token.end()
    return [*pieces, (before, text[start:].strip())]


def as_call(text: str) -> tuple[str, str] | None:
    """Return (function, argument text) if `text` is one call; a bare group has function ''."""
    outer = list(outer_tokens(text))
    if [token[0] for token in outer[-2:]] != ["(", ")"] or len(outer) > 3:
        return None
    if len(outer) == 3 and outer[0].lastgroup != "name":
        return None
    return text[: outer[-2].start()].strip(), text[outer[-2].end() : outer[-1].start()]


def arguments(text: str) -> tuple[list[str], dict[str, str]]:
    """Split a call's argument text into positional and named arguments."""
    positional, named = [], {}
    for _, piece in split(text, ","):
        parts = split(piece, ("=",))
        if len(parts) == 2 and parts[0][1] not in named:
            named[parts[0][1]] = parts[1][1]
        elif len(parts) > 1:
            raise SemivaryError(f"The argument {piece!r} is repeated or has too many '='.")
        elif piece:
            positional.append(piece)
    return positional, named


def shorten(text: str, most: int = 70) -> str:
    """Cut the middle out of text too long for a message."""
    return text if len(text) <= most else f"{text[: most - 25]} ... {text[-20:]}"
