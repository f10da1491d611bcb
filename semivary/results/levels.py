"""What every model with random effects says of their following a covariate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import listing
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.problem import prior_weights
from semivary.inference.mundlak import mundlak
from semivary.results.checks import Check
from semivary.results.forecast.history import lags_response
from semivary.results.summary import number, pvalue

#: The levels clearly follow a covariate at this p-value. It matters if it moves the covariate's
#: effect by this many standard errors.
_CLEAR, _MATTERS = 0.01, 1.0
#: The test takes at most this many columns and cells, and spells out this many columns.
_MOST_COLUMNS, _MOST_CELLS, _MOST_NAMED = 60, 2e7, 2

#: One cluster() term: its label, its codes, the working residuals with its effects left in, and
#: the variance of its intercept over the scale.
RandomLevels = tuple[str, Array, Array, float]


def levels_check(
    design: Design, terms: Sequence[RandomLevels], weights: Array, way_out: str = "Add absorb({})"
) -> Check | None:
    """Mundlak's test for each term; None where there is nothing that it could tell."""
    if len(design.names) > min(_MOST_COLUMNS, _MOST_CELLS / design.nobs) or lags_response(design):
        return None
    names, x = _covariates(design)
    if not names:
        return None
    with one_thread():
        found = [
            (label, contrast)
            for label, clusters, residuals, ratio in terms
            for contrast in mundlak(x, residuals, weights, clusters, ratio)
        ]
    if not found:
        return None
    found.sort(key=lambda pair: pair[1].pvalue)
    clear = [(label, c) for label, c in found if c.pvalue * len(terms) < _CLEAR]
    large = [(label, c) for label, c in clear if abs(c.shift) > _MATTERS * c.error]
    if not large:
        chance = pvalue(min(found[0][1].pvalue * len(terms), 1))
        evidence = f"no effect clearly differs within and between clusters (p {chance})"
        if clear:
            evidence = "fixed effects would move no estimate by a standard error"
        return Check("random levels", True, evidence)
    label = large[0][0]
    own = [contrast for name, contrast in large if name == label]
    said = [
        f"{names[c.column]} (its effect within {label} is {number(abs(c.shift), 3)} "
        f"{'higher' if c.shift > 0 else 'lower'}, p {pvalue(min(c.pvalue * len(terms), 1))})"
        for c in own[:_MOST_NAMED]
    ]
    said += [names[c.column] for c in own[_MOST_NAMED:]]
    advice = (
        f"Random effects assume that they do not, and so mix effects within and between clusters. "
        f"{way_out.format(label)} for the effects within."
    )
    return Check("random levels", False, f"the levels of {label} follow {listing(said)}", advice)


def unit_levels_check(results: Any, family: Family) -> Check | None:
    """The same for a model of groups, whose units each have a random level."""
    design = results.design
    if results._effects is None or design.rows.clusters is None:
        return None
    (variance, effects), units = results._effects, design.rows.clusters
    eta = family.base.link(family.inside(results.fittedvalues.to_numpy()))
    working = family.working(design.response.values, eta, prior_weights(design))
    own = working.residual + effects[units, 0], variance / results.scale
    term = str(design.encoder.labelled[0].labels.name), units, *own
    way_out = "Add absorb({})" if family.is_linear else "Use vcm with absorb({})"
    return levels_check(design, [term], working.weights, way_out)


def _covariates(design: Design) -> tuple[list[str], Array]:
    """Each covariate, and each quantity that has a curve of its own."""
    columns = {}
    for j, (name, term) in enumerate(zip(design.names, design.terms, strict=True)):
        if term.factors and not term.argument:
            columns[name] = design.rows.matrix[:, j]
        elif index := term.argument or term.by:
            axis = design.encoder.axes[index]
            if not (axis.period or axis.shape):
                columns[index] = design.rows.indexes[index]
    return list(columns), np.column_stack([np.zeros((design.nobs, 0)), *columns.values()])
