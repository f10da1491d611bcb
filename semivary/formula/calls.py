"""Reading the arguments of the formula's own functions, such as ``vc()``."""

from __future__ import annotations

from semivary.errors import SemivaryError
from semivary.formula import text as scan
from semivary.formula.algebra import SPECIALS, Product, refuse_specials, tidy
from semivary.formula.distributed import read_lags
from semivary.formula.pairs import read_pair

_USAGE = {
    "vc": "vc(x1 + x2, by=u), where the coefficients of x1 and x2 vary with the index u. Its "
    "other options are period= and n_basis=",
    "s": "s(z), s(age, year) or s(place(east, north)), and perhaps period= or n_basis=",
    "cluster": "cluster(id), cluster(id, random=x1 + x2), cluster(id, random=s(u)) or "
    "cluster(id, time=t)",
    "subgroup": "subgroup(s(z) + x)",
    "absorb": "absorb(state + year), with columns of labels; absorb(state:year) crosses them",
    "instrument": "instrument(x1 + x2, using=z1 + z2), where x1 and x2 stand in the formula too",
    "survey": "survey(w), or survey(w, strata=h, psu=p, fpc=n) with any of those three",
}


def special_call(product: Product) -> tuple[str, list[str], dict[str, str]] | None:
    call = scan.as_call(product[0]) if len(product) == 1 and product[0][-1] == ")" else None
    if call is None or call[0] not in SPECIALS:
        return None
    return call[0], *scan.arguments(call[1])


def misuse(code: str, function: str) -> SemivaryError:
    return SemivaryError(f"Cannot read {scan.shorten(code)!r}. Write {_USAGE[function]}.")


def read_expression(code: str) -> str:
    refuse_specials(code)
    return tidy(code)


def read_index(code: str) -> str:
    if read_lags(code):
        raise SemivaryError(f"{code} is a curve already. Write it as a term of its own.")
    if pair := read_pair(code):
        return pair.name
    if not code or len(scan.split(code, "+")) > 1:
        raise SemivaryError(
            f"by= takes one index, not {code!r}. Use one vc() per index, by=(a, b) or "
            "by=place(east, north) for a surface, or by=I(...) for a sum."
        )
    return read_expression(code)


def read_labels(label: str) -> str:
    if not all(parts := [part for _, part in scan.split(label, ":")]):
        raise misuse(f"cluster({label})", "cluster")
    return ":".join(map(read_expression, parts))
