"""The fits that some terms rule out, each with its alternative."""

from __future__ import annotations

from semivary.errors import SemivaryError
from semivary.families import Family
from semivary.formula.design import Design
from semivary.noise.model import Request


def check_instrumented(design: Design, family: Family) -> None:
    if design.instruments is None:
        return
    if not family.is_linear:
        raise SemivaryError(
            f"instrument() is for a Gaussian response with the identity link, not {family.label} "
            f"with the {family.link_name} link. Use family='gaussian', with robust errors."
        )
    if any(term.argument and term.factors for term in design.terms):
        raise SemivaryError("Beside instrument(), keep each term in one vc().")
    if mapped := [*design.supports, *filter(None, [design.encoder.formula.place])]:
        raise SemivaryError(
            f"{mapped[0]} cannot stand beside instrument(). Use curves in one index; and for "
            "errors that nearby rows share, cluster(region, random=0)."
        )
    if design.rows.mixed:
        raise SemivaryError(
            "Random effects cannot be fitted beside instrument(). For errors that are robust to "
            "the clusters, write cluster(id, random=0); for their levels, add absorb(id)."
        )


def check_lags(design: Design, smoother: str, spline: str | None) -> None:
    for name in (design.names[j] for j in design.lag_curves):
        if smoother == "kernel":
            raise SemivaryError(f"The kernel smoother cannot fit {name}. Use smoother='spline'.")
        if spline == "curvature" and not design.encoder.axes[name].smooth.is_penalised:
            raise SemivaryError(f"spline='curvature' would penalise {name}. Leave out either.")


def check_options(design: Design, smoother: str, request: Request) -> None:
    if design.absorbed is None and design.instruments is None:
        return
    term = "absorb()" if design.absorbed else "instrument()"
    if smoother == "kernel":
        raise SemivaryError(f"The kernel smoother cannot fit {term}. Use smoother='spline'.")
    if request.filters and request.times is not None:
        option = "reweight=True" if request.reweight else "noise='ar1'"
        raise SemivaryError(
            f"{option} filters the rows along {request.time_name}, which cannot be done with "
            f"{term}. Leave it out: cluster-robust or HAC errors allow for serial correlation."
        )
