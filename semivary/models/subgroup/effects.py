"""The subjects' random effects, in the units of their covariates."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.models.subgroup.fitted import SubgroupFitted

_BENDS = {2: "quadratic", 3: "cubic"}


def effect_names(fitted: SubgroupFitted) -> list[str]:
    """Those of the slopes and bends, stated or found."""
    design, columns, names = fitted.design, fitted.problem.random_columns, []
    for column in fitted.mixture.noise.effects:
        assert columns is not None
        if column < columns.n_stated:
            names.append(design.random_names[1 + column])
            continue
        j, power = columns.sources[column - columns.n_stated]
        name = design.terms[j].argument or design.names[j]
        names.append(name if power == 1 else f"{name} ({_BENDS[power]})")
    return names


def subject_effects(fitted: SubgroupFitted) -> tuple[Array, Array]:
    """Their covariance; and each subject's, averaged over the subgroups that it may be in.

    The level comes first, and is that where the slopes' covariates are zero.
    """
    fit, noise, columns = fitted.likelihood, fitted.mixture.noise, fitted.problem.random_columns
    loadings, ratios = noise.decomposed
    uncode = np.eye(len(ratios))
    for k, column in enumerate(noise.effects, start=1):
        assert columns is not None
        centre, size = columns.scaling(column)
        uncode[[0, k], k] = -centre / size, 1 / size
    root = uncode @ loadings * np.sqrt(ratios * fitted.scale)
    return root @ root.T, np.einsum("gs,gsa->sa", fit.posterior, fit.effects) @ uncode.T
