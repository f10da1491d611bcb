"""Which responses can show subgroups, and how many."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, refuse_unused
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.problem import prior_weights
from semivary.models.subgroup.fitted import subgroup_problem

#: Events count as whole if they are this near, since shares are often stored to a few digits.
_ROUNDING = 0.05
#: Fixed levels hold a column if they leave less than this share of its standard deviation.
_HELD = 1e-7


def check_response(design: Design, family: Family, allow_binary: bool) -> None:
    """Refuse a response whose subgroups would just be its values, and counts that are not whole."""
    name, y, subjects = design.response.name, design.response.values, design.rows.clusters
    repeated = subjects is not None and np.bincount(subjects).max() > 1
    if family.is_linear:
        if len(np.unique(y)) == 2 and not allow_binary:
            raise SemivaryError(
                f"{name} has only two values, so the subgroups would just be the response: one "
                "for each value fits perfectly, even for coin flips. With several rows per "
                "subject, use cluster() and family='binomial'; otherwise use vcm. To see the "
                "artefact, pass allow_binary=True."
            )
        return
    refuse_unused(f"the {family.label} family", allow_binary=allow_binary or None)
    if np.isin(y, (0, 1)).all() and not repeated:
        raise SemivaryError(
            f"{name} is 0 or 1 with one row per subject, so the subgroups would just be the "
            "response: one for each value fits perfectly, even for coin flips. Subgroups need "
            "several trials, or several rows joined by cluster(). Otherwise use vcm."
        )
    check_whole(name, y, prior_weights(design), family)


def check_fixed_levels(design: Design, family: Family) -> None:
    """Refuse what the variation within units cannot show."""
    unit = design.encoder.labelled[0].labels.name
    if not family.is_linear:
        raise SemivaryError(
            f"subgroup_aplm absorbs levels only from a continuous response. For {family.label} "
            f"responses, write cluster({unit}) alone."
        )
    problem = subgroup_problem(design)
    if not problem.own.any():
        raise SemivaryError(
            f"absorb({unit}) gives every unit its own level, so subgroups cannot differ in the "
            "intercept alone. Put a covariate inside subgroup()."
        )
    both = np.column_stack([problem.y, problem.values[:, 1:]])
    held = np.std(problem.within(both), axis=0) <= _HELD * np.std(both, axis=0)
    if names := np.compress(held, [design.response.name, *design.names[1:]]).tolist():
        raise SemivaryError(
            f"{listing(names)} never change{'s' * (len(names) == 1)} within a level of {unit}, so "
            f"absorb({unit}) leaves nothing of {'it' if len(names) == 1 else 'them'}. "
            + ("Check that column." if held[0] else "Remove that, or move it to membership=.")
        )


def check_whole(name: str, y: Array, weights: Array, family: Family) -> None:
    """Refuse events or trials that the family could not have produced."""
    counts = [weights * y, *[weights] * family.takes_trials]
    broken = np.any([np.abs(each - each.round()) > _ROUNDING for each in counts], axis=0)
    if broken.any():
        way_out = (
            "Give the trials as weights, or write successes + failures ~ ..."
            if family.takes_trials
            else "For a rate, model the count and pass exposure."
        )
        raise SemivaryError(
            f"Subgroups of {family.label} responses are told apart by the law of whole counts, but "
            f"{name}, times any weight, is not one in {broken.sum():,} of the rows. {way_out}"
        )


def identified_groups(design: Design, family: Family, n_groups: int | None, cap: int) -> int:
    """The most subgroups to fit. K binomial ones need 2K - 1 trials a subject (Teicher 1963)."""
    if not family.takes_trials:
        return n_groups or cap
    weights, subjects = prior_weights(design), design.rows.clusters
    trials = round((weights if subjects is None else np.bincount(subjects, weights)).max())
    most, wanted = (trials + 1) // 2, n_groups or min(cap, 2)
    if wanted > most:
        raise SemivaryError(
            f"{wanted} binomial subgroups can be told apart only if subjects have at least "
            f"{2 * wanted - 1} trials, but none has more than {trials}. "
            + ("Lower n_groups." if most > 1 else "Use vcm with family='binomial'.")
        )
    return n_groups or min(cap, most)
