"""The spellings of R, mgcv, lme4 and fixest, each refused with our spelling of the same model.

Where there is none, the message says so. It never offers another model as if it were the same.
"""

from __future__ import annotations

import difflib
import re

import numpy as np

from semivary.errors import SemivaryError, listing
from semivary.families import Family
from semivary.families.base import FAMILIES
from semivary.formula import text as scan

#: mgcv's bases that are ordinary penalised splines, as ours is.
_PLAIN_BASES = ("tp", "cr", "ps", "bs")
#: Functions whose arguments carry over as they are.
_RENAMED = {
    "factor": "C",
    "as.factor": "C",
    "vcm": "vc",
    "ifelse": "np.where",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "asinh": "np.arcsinh",
    "ceiling": "np.ceil",
}
#: Functions of one column that are methods here.
_METHODS = {"is.na": "isna()", "sd": "std()", "var": "var()", "rank": "rank()", "diff": "diff()"}
_METHODS |= {"as.numeric": "astype(float)"}
_LINKED = "family=sm.families.{}(sm.families.links.{}()), after import statsmodels.api as sm"
_FAMILIES = {
    "quasipoisson": "family='poisson', and then fit(scale='X2')",
    "quasibinomial": "family='binomial', and then fit(scale='X2')",
    "probit": _LINKED.format("Binomial", "Probit"),
    "cloglog": _LINKED.format("Binomial", "CLogLog"),
    "lognormal": "np.log(y) as the response, with family='gaussian'",
    "median": "family='quantile(0.5)'",
    **dict.fromkeys(["logit", "logistic", "bernoulli"], "family='binomial'"),
    **dict.fromkeys(["negbin", "nbinom2", "negbinomial"], "family='negative_binomial'"),
}


def read_family(family: object) -> Family:
    """`Family.of`, but a near name is offered only for a slip of the keys."""
    try:
        return Family.of(family)
    except SemivaryError:
        if not isinstance(family, str) or family.lower().partition("(")[0] in FAMILIES:
            raise
        key = re.sub(r"[\W_]", "", family.lower())
        if key in _FAMILIES:
            raise SemivaryError(f"For family={family!r}, write {_FAMILIES[key]}.") from None
        names = [name.replace("_", "") for name in FAMILIES]
        near = difflib.get_close_matches(key, names, n=1, cutoff=0.75)
        if near and len(key) <= len(near[0]) + 1:
            raise
        known = listing(map(repr, sorted(FAMILIES)), len(FAMILIES))
        raise SemivaryError(
            f"There is no family {family!r}. The families are {known}. "
            "For another link, pass a statsmodels family object."
        ) from None


def _pieces(text: str, separators: str) -> list[str]:
    return [piece for _, piece in scan.split(text, separators) if piece]


def refuse_bars(left: str, right: str) -> None:
    """Refuse a bar outside all brackets: brms's on the left, and fixest's on the right."""
    if len(sides := _pieces(left, "|")) > 1:
        name, inner = scan.as_call(sides[1]) or ("", "")
        ours = {
            "trials": f"{sides[0]} + I({inner} - {sides[0]}) ~ ..., with family='binomial'",
            "rate": f"{sides[0]} ~ ..., with exposure={inner!r}",
        }
        advice = f"Write {ours[name]}." if name in ours else "That model is not fitted."
        raise SemivaryError(f"{left} is brms's spelling. {advice}")
    terms, *after = _pieces(right, "|") or [""]
    if after:
        start, ivreg = scan.shorten(f"{left} ~ {terms}"), ""
        before, beyond = _pieces(terms, "+"), _pieces(after[0], "+")
        own, using = [t for t in before if t not in beyond], [t for t in beyond if t not in before]
        if (
            own
            and len(using) >= len(own)
            and len(after) == 1
            and not re.search(r"[\^\[]", after[0])
        ):
            ivreg = f" For ivreg's instruments, write {start} + {_instrument(own, using)}."
        raise SemivaryError(
            f"'| {after[0]}' is fixest's spelling of fixed effects. Write {start} + "
            f"{_fixed_effects(after[0])}.{ivreg} A random effect is cluster()."
        )


def refuse_second_tilde(sides: list[str]) -> None:
    """Refuse fixest's ``y ~ w | effects | x ~ z``, and linearmodels' ``y ~ w + [x ~ z]``."""
    if len(sides) == 3 and len(parts := _pieces(sides[1], "|")) in (2, 3):
        ours = [parts[0], parts[-1], *map(_fixed_effects, parts[1:-1])]
        raise SemivaryError(
            f"A second ~ is fixest's spelling of instruments. Write {sides[0]} ~ "
            f"{' + '.join(ours)} + {_instrument([parts[-1]], [sides[2]])}."
        )
    if len(sides) == 2:
        for piece in _pieces(sides[1], "+"):
            if found := re.fullmatch(r"\[([^~]+)~([^~]+)\]", piece):
                own, using = found[1].strip(), found[2].strip()
                raise SemivaryError(
                    f"{piece} is linearmodels' spelling. Write {own} + "
                    f"{_instrument([own], [using])}."
                )


def _instrument(own: list[str], using: list[str]) -> str:
    return f"instrument({' + '.join(own)}, using={' + '.join(using)})"


def _fixed_effects(text: str) -> str:
    absorbed, slopes = [], []
    for piece in _pieces(text, "+"):
        labels, _, own = piece.partition("[")
        factor = ":".join(f"C({label})" for label in _pieces(labels, "^"))
        absorbed += [":".join(_pieces(labels, "^"))] * (not own.startswith("["))
        slopes += [f"{factor}:{slope}" for slope in _pieces(own.strip("[]"), ",")]
    return " + ".join([f"absorb({' + '.join(absorbed)})"] * bool(absorbed) + slopes)


def refuse_operators(piece: str) -> None:
    """Catch R's operators in one summand, which Python would read as its own."""
    if len(sides := _pieces(piece, "|")) > 1:
        raise SemivaryError(f"({piece}) is lme4's spelling. {_random(piece, sides[0], sides[-1])}")
    if nested := re.fullmatch(r"(.+?)\s*%\s*in\s*%\s*([^'\"]+)", piece):
        raise SemivaryError(f"%in% is R's spelling. Write {nested[1]}:{nested[2]}.")
    if len(powers := _pieces(piece, "^")) > 1:
        python, group = piece.replace("^", "**"), scan.as_call(powers[0])
        if powers[0] == "." or (group and not group[0] and len(_pieces(group[1], "+")) > 1):
            raise SemivaryError(
                f"^ is R's spelling. Write {python} for the terms and their interactions."
            )
        raise SemivaryError(f"^ is not a power in Python. Write I({python}).")


def _random(piece: str, slopes: str, label: str) -> str:
    ours = "" if slopes == "1" else f", random={slopes}"
    if len(nested := _pieces(label, "/")) > 1:
        return (
            f"Write {' + '.join(f'cluster({name}{ours})' for name in nested)}. Each label must "
            f"name one cluster in all the data, and not start again in each {nested[0]}."
        )
    if "||" in piece.replace(" ", "") and ours:
        return (
            f"Uncorrelated random effects are not fitted. cluster({label}{ours}) is the larger "
            "model that estimates their correlation too."
        )
    return f"Write cluster({label}{ours})."


def smooth_advice(positional: list[str], named: dict[str, str]) -> str | None:
    """What to write for mgcv's ``s()`` with these arguments; None if they are not mgcv's."""
    basis, by = named.get("bs", "tp").strip("'\""), named.get("by")
    if not positional or any(len(_pieces(p, "+")) > 1 or p[0].isdigit() for p in positional):
        return None
    z, size = positional[0], named.get("k", "10")
    if basis == "re":
        slopes = [*positional[1:], *filter(None, [by])]
        if not slopes:
            return f"Write cluster({z})."
        return (
            f"If {z} holds the labels, write cluster({z}, random=0 + {':'.join(slopes)}); "
            "if not, exchange the names."
        )
    if basis in ("fs", "sz"):
        if basis == "sz" or len(positional) != 2:
            return (
                "A curve for each cluster is cluster(id, random=s(u)), which draws them at random."
            )
        return (
            f"If {positional[1]} holds the labels, write cluster({positional[1]}, random=s({z}))."
        )
    if len(positional) > 1:
        return surface_advice(positional, named)
    fixed = named.get("fx", "F")[:1] == "T"
    if basis in ("cc", "cp") and not fixed:
        spelt = f"s({z}, period=p)" if by is None else f"vc(0 + {by}, by={z}, period=p)"
        return f"Write {spelt}, where p is the length of one cycle."
    if fixed:
        df = int(size) - 1 if size.isdigit() else 8
        spline = f"{'cc' if basis in ('cc', 'cp') else 'cr'}({z}, df={df}, constraints='center')"
        return f"Write {spline if by is None else f'{by} + {by}:{spline}'}."
    if basis not in _PLAIN_BASES or set(named) - {"bs", "by", "k", "fx"}:
        return None
    sized = f" For k, add n_basis={size}." * ("k" in named)
    if by is None:
        return f"Write s({z}).{sized}"
    return (
        f"Here by= names the index. Write vc(0 + {by}, by={z}); or vc({by}, by={z}) for "
        f"s({z}) + s({z}, by={by}); or 0 + vc({by}, by={z}) if {by} is a factor.{sized}"
    )


def surface_advice(positional: list[str], named: dict[str, str], function: str = "te") -> str:
    """What to write for a smooth of several variables."""
    if len(positional) == 1:
        return smooth_advice(positional, named) or f"Write s({positional[0]})."
    if len(positional) == 2 and function != "ti":
        pair, by = f"({', '.join(positional)})", named.get("by")
        one, other = f"s{pair}", f"s(place{pair})"
        if by:
            one, other = f"vc(0 + {by}, by={pair})", f"vc(0 + {by}, by=place{pair})"
        return f"Write {one}; or for a map, whose coordinates have one unit, {other}."
    size = named["k"] if named.get("k", "").isdigit() else "5"
    if function == "ti":
        df = int(size) - 1
        spelt = ":".join(f"cr({z}, df={df}, constraints='center')" for z in positional)
    else:
        spelt = f"te({', '.join(f'cr({z}, df={size})' for z in positional)}, constraints='center')"
    spelt += f":{named['by']} + {named['by']}" if "by" in named else ""
    return f"That penalised surface is not fitted. The same surface with no penalty is {spelt}."


def function_advice(name: str, arguments: str) -> str:
    """What to write for a call of a function that does not exist here."""
    positional, named = scan.arguments(arguments)
    x, rest = (positional or ["x"])[0], [*positional[1:], *named.values()]
    count = named.get("degree", named.get("df", rest[0] if rest else "1"))
    if name in ("te", "ti", "t2"):
        return surface_advice(positional or [x], named, name)
    if name == "offset":
        logged = scan.as_call(x)
        if logged and logged[0] == "log" and scan.NAME.fullmatch(logged[1]):
            return f"Pass exposure={logged[1]!r} to the model."
        return f"Pass offset={repr(x) if scan.NAME.fullmatch(x) else '...'} to the model."
    if name == "poly" and count.isdigit():
        powers = (f"I({x}**{power})" for power in range(2, min(int(count), 20) + 1))
        return f"Write {' + '.join([x, *powers])}."
    if name == "ns" and count.isdigit():
        return f"Write cr({x}, df={count}, constraints='center')."
    if name in ("i", "relevel"):
        level = f", Treatment({named['ref']})" if "ref" in named else ""
        if len(positional) == 1:
            return f"Write C({x}{level})."
        if name == "i" and not level:
            return f"Write C({x}):{rest[0]}."
    if name in ("l", "d") and count.isdigit():
        lag = f"lag({x}, {count})"
        return f"Write {lag if name == 'l' else f'I({x} - {lag})'}, and add cluster(id, time=t)."
    if name in _METHODS and not rest:
        return f"Write {x if scan.NAME.fullmatch(x) else f'({x})'}.{_METHODS[name]}."
    if name in _RENAMED:
        return f"Write {_RENAMED[name]}(...)."
    if isinstance(getattr(np, name, None), np.ufunc) or name in ("mean", "median", "where", "clip"):
        return f"Write np.{name}(...)."
    return "Define it before the model is built, or pass it in eval_env={...}."
