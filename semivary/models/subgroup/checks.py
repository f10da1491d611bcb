"""The assumptions of a subgroup model, each with its evidence and what to do."""

from __future__ import annotations

import numpy as np
from scipy import special

from semivary._threads import one_thread
from semivary.errors import listing
from semivary.models.subgroup.cautions import OVERLAP
from semivary.models.subgroup.estimates import SubgroupEstimates
from semivary.models.subgroup.evidence import direct_effect
from semivary.models.subgroup.summary import describe_noise
from semivary.results.checks import Check
from semivary.results.levels import unit_levels_check
from semivary.results.summary import pvalue

#: A flaw counts at this p-value.
_CLEAR = 0.01


def model_checks(results: SubgroupEstimates) -> list[Check]:
    with one_thread():
        found = [check(results) for check in (_count, _separation, _noise, _membership)]
    found.append(unit_levels_check(results, results._fitted.family))
    return [check for check in found if check]


def _count(results: SubgroupEstimates) -> Check | None:
    if "toss_up" not in results._fit.criterion:
        return None
    rivals, count = results._rival_counts, results.n_groups
    evidence = f"no other number of subgroups comes close to {count}"
    if rivals:
        evidence = f"a toss-up between {listing(sorted([count, *rivals]))} subgroups"
    return Check("count", not rivals, evidence, "Compare them with n_groups=, and see stability().")


def _separation(results: SubgroupEstimates) -> Check | None:
    if results.n_groups == 1:
        return None
    wrong = results._misclassified
    evidence = f"about {wrong:.0%} of subjects are expected to be in the wrong subgroup"
    return Check("separation", wrong <= OVERLAP, evidence, "Use posterior rather than groups.")


def _noise(results: SubgroupEstimates) -> Check:
    """Kolmogorov's test, which is lenient when the law has been fitted to the same rows."""
    levels, n = np.sort(special.ndtr(results.quantile_residuals().to_numpy())), results.nobs
    gap = np.abs(levels - (np.arange(n) + 0.5) / n).max() + 0.5 / n
    chance = special.kolmogorov(np.sqrt(n) * gap)
    evidence = (
        f"{describe_noise(results)}; quantile residuals against the normal: p {pvalue(chance)}"
    )
    advice = (
        "The mixture does not describe the response well, so subgroups may stand in for its "
        "shape. See plot_diagnostics(), and consider a log or another family."
    )
    return Check("noise", chance >= _CLEAR, evidence, advice)


def _membership(results: SubgroupEstimates) -> Check | None:
    if results._membership is None or results.n_groups == 1:
        return None
    if (chance := direct_effect(results._fitted.likelihood)) is None:
        return None
    evidence = f"its terms' effect on the response within a subgroup: p {pvalue(chance)}"
    advice = "Add them to the model's formula too, or the shares will absorb that effect."
    return Check("membership", chance >= _CLEAR, evidence, advice)
