"""Reading ``Surv()``. The event is the response, and the time at which follow-up stops an index."""

from __future__ import annotations

from dataclasses import dataclass

from semivary.errors import SemivaryError
from semivary.formula import text as scan
from semivary.formula.algebra import expand, refuse_specials, tidy

#: What to write for the terms that R's survival package adds to formulas.
_FROM_R = {
    "strata": "For a baseline in each level, write vc(C({}), by=time).",
    "tt": "For an effect that changes with time, write vc({}, by=time).",
    "frailty": "For a frailty, write cluster({}).",
    "pspline": "For a smooth effect, write s({}).",
}


@dataclass(frozen=True)
class Surv:
    """The expressions in ``Surv()``, and its own text."""

    text: str
    start: str | None
    stop: str
    event: str
    subject: str | None

    @property
    def further_codes(self) -> list[str]:
        """Those that are neither the response nor an index."""
        return [code for code in (self.start, self.subject) if code]

    def with_baseline(self, right: str) -> str:
        """The formula's terms, led by a baseline hazard, and with ``by=time`` spelt as `stop`."""
        if expand(right, ["_"]).intercept is False:
            raise SemivaryError(
                "A hazard model's intercept is its baseline hazard, so leave out the 0 or the - 1."
            )
        first, rest = None, []
        for sign, piece in scan.split(right, "+-"):
            function, inner = scan.as_call(piece) or ("", "")
            if function in _FROM_R:
                raise SemivaryError(f"{piece} is R's spelling. {_FROM_R[function].format(inner)}")
            positional, named = scan.arguments(inner) if function in ("vc", "s") else ([], {})
            if function == "s" and len(positional) == 1 and self._is_time(positional[0]):
                function, positional, named = "vc", ["1"], {"by": self.stop, **named}
            if function == "vc" and positional and self._is_time(named.get("by", "")):
                if "period" in named:
                    raise SemivaryError("Follow-up time does not repeat, so it takes no period=.")
                options = (f"{key}={text}" for key, text in (named | {"by": self.stop}).items())
                piece = f"vc({', '.join([*positional, *options])})"
                levelled = expand(positional[0], ["_"]).intercept is not False
                if levelled and sign != "-" and first is None:
                    first = piece
                    continue
            rest.append(f"{sign or '+'} {piece}" if piece or sign else "")
        return " ".join([first or f"vc(1, by={self.stop})", *rest])

    def _is_time(self, code: str) -> bool:
        return bool(code) and tidy(code) in ("time", self.stop)


def surv_of(formula: str) -> Surv | None:
    """The ``Surv()`` on the left of a formula, if it has one.

    Examples
    --------
    >>> surv_of("Surv(days, status==2) ~ age").event
    'status == 2'
    """
    if "Surv" not in formula:
        return None
    left = scan.split(scan.without_backticks(formula), "~")[0][1]
    function, inner = scan.as_call(left) or ("", "")
    if function != "Surv":
        return None
    refuse_specials(inner)
    positional, named = scan.arguments(inner)
    subject = named.pop("id", None)
    for place, key in ((0, "time"), (1, "time2"), (2, "event")):  # the others fill in, as in R
        if key in named:
            positional.insert(place, named.pop(key))
    if named or len(positional) not in (2, 3) or not all(positional) or subject == "":
        raise SemivaryError(
            f"Cannot read {scan.shorten(left)!r}. Write Surv(time, event); or Surv(start, stop, "
            "event), perhaps with id= for the subjects. Only right censoring is fitted."
        )
    *start, stop, event = map(tidy, positional)
    if len(scan.split(stop, "+")) > 1:
        raise SemivaryError(f"For a sum as the time inside Surv(), write I({stop}).")
    return Surv(left, start[0] if start else None, stop, event, subject and tidy(subject))
