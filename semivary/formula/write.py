"""Writing the formula of a model that was selected from a stated one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from semivary.formula.distributed import CUMULATIVE
from semivary.formula.surv import surv_of
from semivary.formula.terms import Formula


def write_formula(
    stated: Formula, varying: Mapping[str, Sequence[str]], plain: Iterable[str]
) -> str:
    """Write `stated`'s response, intercept, absorb() and cluster() around other terms.

    `varying` holds the terms that vary with each index, and `plain` the rest. The intercept
    varies if it is listed among the former.

    Examples
    --------
    >>> from semivary.formula.parse import parse
    >>> write_formula(parse("y ~ vc(a + b + c, by=u)"), {"u": ["a"]}, ["Intercept", "b"])
    'y ~ vc(0 + a, by=u) + b'
    """
    has_intercept = any(term.is_intercept for term in stated.terms)
    spelt = {name: f"{c.code}, period={c.period}" for name, c in stated.cycles.items()}

    def sized(size: int | None) -> str:
        return f", n_basis={size}" if size else ""

    smooths = {
        t.name: f"s({spelt.get(t.argument, t.argument)}{sized(stated.sizes.get(t.name))})"
        for t in stated.terms
        if t.argument and not t.is_lags
    }
    plain = [name for name in plain if not name.endswith(CUMULATIVE)]
    parts = [] if has_intercept else ["0"]
    for index, names in varying.items():
        # A sum of several terms takes the largest size that any covariate has.
        sizes = {t.name: stated.sizes.get(t.name, 0) for t in stated.terms if t.by == index}
        shared = max((size for name, size in sizes.items() if name != "Intercept"), default=0)
        for size in dict.fromkeys(sizes.get(name, shared) for name in names):
            own = [name for name in dict.fromkeys(names) if sizes.get(name, shared) == size]
            level = ["0"] * (has_intercept and "Intercept" not in own)
            inner = " + ".join(level + [name for name in own if name != "Intercept"]) or 1
            parts.append(f"vc({inner}, by={spelt.get(index, index)}{sized(size)})")
    parts = [*parts, *(smooths.get(name, name) for name in plain if name != "Intercept")] or ["1"]
    parts += [f"absorb({' + '.join(map(':'.join, stated.absorbed))})"] * bool(stated.absorbed)
    if stated.map and not stated.survey:  # the errors keep their map, whatever varies over it
        held = not stated.place and any(stated.map in part for part in parts)
        parts += [stated.map] * (not held)
    parts += [stated.survey.text] if stated.survey else []
    parts += [cluster.text for cluster in sorted(stated.clusters, key=lambda c: c.place)]
    left = surv.text if (surv := surv_of(stated.text)) else " + ".join(stated.response)
    return f"{left} ~ {' + '.join(parts)}"
