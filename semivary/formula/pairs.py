"""The spelling of an index with two columns: ``place(east, north)`` or ``(age, year)``."""

from __future__ import annotations

from dataclasses import dataclass

from semivary.errors import SemivaryError
from semivary.formula import text as scan
from semivary.formula.algebra import refuse_specials, tidy


@dataclass(frozen=True)
class Pair:
    """The two expressions. `kind` is "plane", "sphere" or, for different units, "pair"."""

    kind: str
    codes: tuple[str, str]

    @property
    def name(self) -> str:
        spelt = {"plane": "place({}, {})", "sphere": "place(lon={}, lat={})", "pair": "({}, {})"}
        return spelt[self.kind].format(*self.codes)


def read_pair(code: str) -> Pair | None:
    """The index that `code` spells, if it has two columns.

    Examples
    --------
    >>> read_pair("place(lat=b,lon=a)").name, read_pair("(age + 1)")
    ('place(lon=a, lat=b)', None)
    """
    call = scan.as_call(code) if code.startswith(("(", "place")) else None
    if call is None or call[0] not in ("", "place"):
        return None
    positional, named = scan.arguments(call[1])
    if len(positional) + len(named) < 2:  # brackets, or the user's own function
        return None
    if call[0] and not positional and set(named) == {"lon", "lat"}:
        kind, parts = "sphere", [named["lon"], named["lat"]]
    elif len(positional) == 2 and not named:
        kind, parts = "plane" if call[0] else "pair", positional
    elif call[0]:
        raise SemivaryError(
            f"Cannot read {scan.shorten(code)!r}. Write place(east, north) for coordinates in one "
            "unit, or place(lon=a, lat=b) for degrees."
        )
    else:
        raise SemivaryError(f"A surface has two indexes, as in (age, year), not {code}.")
    for part in parts:
        refuse_specials(part)
        if not part or read_pair(part):
            raise SemivaryError(f"Each part of {scan.shorten(code)} must be one column.")
    first, second = map(tidy, parts)
    if first == second:
        raise SemivaryError(f"{code} names {first} twice. A surface needs two different columns.")
    return Pair(kind, (first, second))


def codes_of(code: str) -> tuple[str, ...]:
    """The expressions that an index is computed from."""
    return pair.codes if (pair := read_pair(code)) else (code,)


def is_place(code: str) -> bool:
    return (pair := read_pair(code)) is not None and pair.kind != "pair"


def unbracketed(code: str) -> str:
    """An index as it is written inside ``s()``."""
    return code[1:-1] if code[:1] == "(" and read_pair(code) else code
