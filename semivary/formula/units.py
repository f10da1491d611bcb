"""``absorb(unit)`` in the models of latent groups, whose units keep levels of their own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.coding import TermColumns
from semivary.formula.design import Design
from semivary.formula.terms import ClusterTerm, Term

NICKELL = (
    "Beside fixed levels, a lagged response's effect is too small by about (1 + effect) / periods "
    "(Nickell 1981)."
)


def has_fixed_levels(design: Design) -> bool:
    return bool(design.encoder.formula.absorbed)


def fixed_levels(design: Design, values: Array) -> pd.Series:
    """Label the units' levels as `vcm` labels its fixed effects."""
    if not has_fixed_levels(design):
        raise AttributeError("The model has no fixed effects. Add absorb(id) to the formula.")
    units = design.encoder.labelled[0].labels
    index = pd.MultiIndex.from_product([[units.name], units], names=["term", "level"])
    return pd.Series(values, index, name="effect")


def refuse_new_units(design: Design, clusters: Array | None) -> None:
    if has_fixed_levels(design) and clusters is not None and (clusters < 0).any():
        raise SemivaryError(
            f"The fit has no fixed effect for the {design.encoder.labelled[0].labels.name} of "
            f"{np.sum(clusters < 0):,} of these rows: it had no such unit, or dropped it. To "
            "predict at the average effect, pass random_effects=False."
        )


def with_units(design: Design, model: str) -> Design:
    """Code an absorbed term's levels as the clusters, so that new units can be read too.

    The formula still says that they are absorbed.
    """
    if not isinstance(design, Design) or not design.absorbed:
        return design
    encoder, formula = design.encoder, design.encoder.formula
    if len(formula.absorbed) > 1 or len(formula.absorbed[0]) > 1:
        raise SemivaryError(
            f"{model} absorbs one column, which names its units. Write other fixed effects as "
            "C(year), or use vcm."
        )
    ((label,),), cluster = formula.absorbed, formula.cluster
    if cluster and cluster.label != label:
        time = f", time={cluster.time}" * bool(cluster.time)
        raise SemivaryError(
            f"In {model}, absorb() and cluster() both name the units, so they must agree. Write "
            f"absorb({label}) + cluster({label}{time})."
        )
    cluster = replace(
        cluster or ClusterTerm(f"cluster({label})", label, (), None), random=(Term(),)
    )
    encoder = replace(
        encoder,
        formula=replace(formula, cluster=cluster),
        random_blocks=(TermColumns(Term(), ("Intercept",)),),
        cluster_labels=encoder.absorbed[0].labels[0],
        absorbed=(),
    )
    ones = np.ones((design.nobs, 1))
    rows = replace(design.rows, clusters=design.rows.levels[0], random=ones, levels=())
    return replace(design, encoder=encoder, rows=rows)
