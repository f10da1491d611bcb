"""What a user should be told about the subgroups that were found."""

from __future__ import annotations

import numpy as np

from semivary.errors import listing
from semivary.models.subgroup.estimates import SubgroupEstimates
from semivary.models.subgroup.starts import ROWS_PER_COEFFICIENT

#: Subgroups may just be a response's values if it has this few, or if one has this share of rows.
_FEW_VALUES, _HEAPED = 10, 0.25

#: Subgroups overlap badly if more than this share of subjects is expected to be misclassified.
_OVERLAP = 0.25

#: A subgroup's rows leave a coefficient open if they hold under this share of its information.
_UNDETERMINED = 1e-4


def subgroup_cautions(results: SubgroupEstimates, most: int) -> list[str]:
    """Word what needs a second look. `most` is the number of subgroups that was allowed."""
    found = [] if results.converged else ["The fit did not converge. Raise maxiter."]
    if results.n_groups == 1:
        return found
    response, fitted = results.design.response, results._fitted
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
    own = fitted.likelihood.sample.own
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
    if results._misclassified > _OVERLAP:
        found.append(
            f"The subgroups overlap: about {results._misclassified:.0%} of subjects are expected "
            "to be in the wrong one. Use posterior rather than groups."
        )
    if results.n_groups == most and not results._count_fixed:
        found.append(f"The most subgroups allowed, {most}, were chosen. Try a larger max_groups.")
    return found
