"""Scanning formula text without Python's parser, which fails on ``a:b`` and on long sums."""

from __future__ import annotations

import ast
import json
import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from semivary.errors import SemivaryError

_LETTER = r"(?:[^\W\d]|[^\x00-\x7f\s])"
NAME = re.compile(rf"{_LETTER}(?:{_LETTER}|\d)*")
_TOKEN = re.compile(
    rf"""(?P<string>r?"(?:\\.|[^"\\])*"|r?'(?:\\.|[^'\\])*')
        |(?P<backticks>`[^`]*`)
        |(?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
        |(?P<name>{NAME.pattern})
        |(?P<symbol>\*\*|[=!<>]=|\S)""",
    re.VERBOSE,
)
_CLOSER = {"(": ")", "[": "]", "{": "}"}
#: The keywords that bind names, each with the token that ends those names.
_BINDERS = {"lambda": ":", "for": "in"}
#: Python's own parser takes brackets no deeper than this.
_DEEPEST = 200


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
            if len(waiting) > _DEEPEST:
                raise SemivaryError(
                    f"The brackets in {shorten(text)!r} are nested deeper than the limit of "
                    f"{_DEEPEST}. A sum of terms needs none."
                )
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


def bracketed(text: str) -> str:
    """Return `text` up to the partner of the round bracket that starts it."""
    return text[: next(token.end() for token in outer_tokens(text) if token[0] == ")")]


@dataclass(frozen=True)
class Reference:
    """A name that code looks up, where it stands, and the token after it."""

    name: str
    start: int
    stop: int
    following: str = ""
    quoted: bool = False

    @property
    def called(self) -> bool:
        return self.following == "("


def references(code: str) -> Iterator[Reference]:
    """Yield the names in `code`, but for attributes, keyword arguments and names that it binds.

    Examples
    --------
    >>> [each.name for each in references("z.map(lambda v: v + k, na_action=a)")]
    ['z', 'k', 'a']
    """
    found = tokens(code)
    words = [token[0] for token in found] + [""] * 3
    bound = {i for at, word in enumerate(words) if word in _BINDERS for i in _bound(words, at)}
    for i, token in enumerate(found):
        if token.lastgroup != "name" or words[i - 1] == "." or words[i + 1] == "=" or i in bound:
            continue
        quoted = words[i : i + 2] == ["Q", "("] and words[i + 3] == ")"
        if quoted and found[i + 2].lastgroup in ("string", "number"):
            name = str(ast.literal_eval(words[i + 2]))
            yield Reference(name, token.start(), found[i + 3].end(), quoted=True)
        else:
            yield Reference(token[0], token.start(), token.end(), words[i + 1])


def _bound(words: list[str], at: int) -> list[int]:
    """The positions of a lambda's or a comprehension's keyword, and of its own variables."""

    def edge(start: int, step: int, commas: bool) -> int:
        depth = 0
        for i in range(start, len(words) if step > 0 else -1, step):
            depth += step * ((words[i] in _CLOSER) - (words[i] in _CLOSER.values()))
            if depth < 0 or (commas and not depth and words[i] == ","):
                return i
        return i

    if _BINDERS[words[at]] not in words[at:]:
        return []
    body = words.index(_BINDERS[words[at]], at)
    names = {words[i] for i in range(at, body) if words[i - 1] != "="}
    if words[at] == "lambda":
        return [i for i in range(at, edge(body, 1, True)) if words[i] in names]
    # In [z for z in z], the z after the "in" is the outer one.
    end = edge(body, 1, False)
    after = next((i for i in range(body, end) if words[i] in ("if", "for")), end)
    return [i for i in (*range(edge(at, -1, False), body), *range(after, end)) if words[i] in names]


def shorten(text: str, most: int = 70) -> str:
    """Cut the middle out of text too long for a message."""
    return text if len(text) <= most else f"{text[: most - 25]} ... {text[-20:]}"
