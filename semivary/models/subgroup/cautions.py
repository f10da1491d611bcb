"""What a user should be told about the subgroups that were found."""

from __future__ import annotations

import numpy as np

from semivary.errors import listing
from semivary.models.subgroup.estimates import SubgroupEstimates
from semivary.models.subgroup.mixture.starts import ROWS_PER_COEFFICIENT

#: Subgroups may just be a response's values if it has this few, or if one has this share of rows.
_FEW_VALUES, _HEAPED = 10, 0.25

#: Subgroups overlap badly if more than this share of subjects is expected to be misclassified.
OVERLAP = 0.25

#: A subgroup's rows leave a coefficient open if they hold under this share of its information.
_UNDETERMINED = 1e-4

#: A mean is as good as at its limit once its log or logit is beyond this.
_AT_LIMIT = 10.0

#: Membership is separated if it gives one subgroup this chance in this share of the subjects.
_CERTAIN, _NEARLY_ALL = 0.99, 0.95


def _heap_cautions(results: SubgroupEstimates) -> list[str]:
    response, found = results.design.response, []
    counts = np.unique(response.values, return_counts=True)[1]
    if len(counts) <= _FEW_VALUES:
        found.append(
            f"{response.name} has only {len(counts)} values, so the subgroups may just be those "
            "values. They are no evidence of hidden kinds of subject."
        )
    elif counts.max() > _HEAPED * results.nobs:
        found.append(
            f"{response.name} has the same value in {counts.max():,} rows, so a subgroup may just "
            "be that value."
        )
    return found


def _separation_cautions(results: SubgroupEstimates) -> list[str]:
    """Estimates that head for infinity, because many means or chances are at a limit."""
    fit, found = results._fitted.likelihood, []
    if (law := fit.sample.counts) is not None:
        whole = fit.predictors + law.offset
        beyond = np.abs(whole) if law.family.takes_trials else -whole - np.log(law.weights)
        chances = results._fitted.posterior
        stuck = np.average(beyond > _AT_LIMIT, axis=1, weights=chances) > _HEAPED
        if stuck.any():
            found.append(
                f"Subgroup {listing(np.flatnonzero(stuck) + 1)} has no events"
                + ", or nothing else," * law.family.takes_trials
                + " in many of its rows (separation). Its predictions hold, but its coefficients "
                "and curves there mean little."
            )
    if results.n_groups > 1 and results._trait_names:
        chances = np.exp(fit.log_chances)
        if np.mean(chances.max(axis=0) > _CERTAIN) > _NEARLY_ALL:
            found.append(
                f"The subgroups are all but decided by {listing(results._trait_names)} "
                "(separation), so the size of the coefficients of membership means little."
            )
    return found


def subgroup_cautions(results: SubgroupEstimates, most: int) -> list[str]:
    """Word what needs a second look. `most` is the number of subgroups that was allowed."""
    found = [] if results.converged else ["The fit did not converge. Raise maxiter."]
    found += _separation_cautions(results)
    if results.n_groups == 1:
        return found
    fitted = results._fitted
    if results._family is None:
        found += _heap_cautions(results)
    own = fitted.problem.within(fitted.likelihood.sample.own.T).T
    members = (
        fitted.posterior
        if results.method == "mixture"
        else np.eye(results.n_groups)[fitted.labels].T
    )
    thin = [
        k
        for k, weights in enumerate(members, start=1)
        if min(weights.sum(), np.sum(fitted.labels == k - 1)) < ROWS_PER_COEFFICIENT * len(own)
        or np.linalg.eigvalsh((own * weights) @ own.T)[0] < _UNDETERMINED * weights.sum()
    ]
    if thin:
        found.append(
            f"The rows of subgroup{'s' * (len(thin) > 1)} {listing(thin)} are too few, or too "
            "alike, to determine all the terms inside subgroup(), so some of those estimates "
            "mean little. Use fewer subgroups, terms or basis functions."
        )
    if results._misclassified > OVERLAP:
        found.append(
            f"The subgroups overlap: about {results._misclassified:.0%} of subjects are expected "
            "to be in the wrong one. Use posterior rather than groups."
        )
    if results.n_groups == most and not results._count_fixed:
        found.append(f"The most subgroups allowed, {most}, were chosen. Try a larger max_groups.")
    return found
