"""What ``absorb()`` asks of a model, and how its effects are reported."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, listing
from semivary.families import Family
from semivary.formula.absorb import AVERAGED
from semivary.formula.design import Design
from semivary.formula.encoder import NEW_CLUSTER, Rows
from semivary.formula.problem import prior_weights, to_problem
from semivary.inference.covariance.base import Covariance
from semivary.results.constants import Constants
from semivary.results.inputs import Inputs
from semivary.settings.inference import ROWS_PER_EFFECT
from semivary.solve.clustering import lies_within
from semivary.solve.fit import Fit
from semivary.solve.identify import check_columns_not_absorbed


def ready_to_absorb(design: Design, family: Family) -> Design:
    """Refuse what the fixed effects rule out, and drop the levels whose effects are infinite."""
    if design.absorbed is None:
        return design
    family.check_response(design.response.values, design.response.name, design.rows.used_labels)
    while (separated := _separated(design, family)).any():
        if separated.all():
            raise SemivaryError(
                f"{design.response.name} never changes within a level of absorb(), so no rows are "
                "left to fit."
            )
        kept, dropped = (
            design.rebuild(only=design.rows.scatter(separated * 1.0) == 0),
            design.dropped,
        )
        found = kept.dropped | {"separated by a fixed effect": int(separated.sum())}
        design = replace(
            kept, dropped=dropped | {k: n + dropped.get(k, 0) for k, n in found.items()}
        )
    _check_consistent(design, family)
    with one_thread():
        check_columns_not_absorbed(to_problem(design, family))
    return design


def _separated(design: Design, family: Family) -> Array:
    """Flag the rows of levels that have no events, or nothing else."""
    y, flags = design.response.values, np.zeros(design.nobs, bool)
    edges = [0.0] * (family.is_discrete or family.has_zeros) + [1.0] * family.takes_trials
    for edge in edges:
        for codes in design.rows.levels:
            flags |= np.bincount(codes, y != edge)[codes] == 0
    return flags


def takes_small_levels(family: Family) -> bool:
    """An effect that multiplies the mean has a closed form if the variance is a power of it."""
    fixed_variance = family.alpha is None and not (family.is_shaped or family.takes_trials)
    return family.is_linear or (
        family.link_name == "log" and fixed_variance and not family.is_normal
    )


def _check_consistent(design: Design, family: Family) -> None:
    """Noisy effects bias most nonlinear fits (Neyman and Scott 1948)."""
    assert design.absorbed is not None
    if takes_small_levels(family):
        return
    rows = prior_weights(design).sum() if family.takes_trials else design.nobs
    if (each := rows / (design.absorbed.dof + 1)) < ROWS_PER_EFFECT:
        other = (
            "family='gaussian'" if family.takes_trials or family.is_location else "family='poisson'"
        )
        raise SemivaryError(
            f"A {family.label} fit with the {family.link_name} link is biased by fixed effects "
            f"that rest on few rows: here {each:.1f} each, where it needs {ROWS_PER_EFFECT}. Use "
            f"{other} with cluster-robust errors, or random effects with cluster() alone."
        )


def effects_at(design: Design, fit: Fit, rows: Rows) -> Array | float:
    """The fixed effects' part of some rows' predictor."""
    if not rows.levels or design.absorbed is None or fit.absorbed is None:
        return 0.0
    if not (linked := design.absorbed.are_linked(rows.levels)).all():
        raise SemivaryError(
            f"Row {listing(map(str, rows.used_labels[~linked]), 5)} combines levels of "
            f"{listing(design.absorbed.names)} that no chain of fitted rows connects, so the sum "
            "of their effects is unknown."
        )
    return design.absorbed.rows(rows.levels).matrix @ fit.absorbed.effects


def effects_series(design: Design, fit: Fit) -> pd.Series:
    if design.absorbed is None or fit.absorbed is None:
        raise AttributeError("The model has no fixed effects. Add absorb(id) to the formula.")
    terms = design.encoder.absorbed
    names = np.repeat(design.absorbed.names, design.absorbed.counts)
    levels = pd.Index([level for term in terms for level in term.index], tupleize_cols=False)
    index = pd.MultiIndex.from_arrays([names, levels], names=["term", "level"])
    return pd.Series(fit.absorbed.effects, index, copy=True)


def without_intercept(design: Design, constants: Constants) -> Constants:
    """A constant intercept is only the fixed effects' mean, and is left out along with them."""
    if design.absorbed is None or list(constants.names[:1]) != ["Intercept"]:
        return constants
    dof = constants.dof if np.ndim(constants.dof) == 0 else np.asarray(constants.dof)[1:]
    return Constants(constants.names[1:], constants.values[1:], constants.covariance[1:, 1:], dof)


def absorbed_facts(design: Design, spec: Covariance) -> list[tuple[str, str]]:
    """The summary's line for each term."""
    if (absorbed := design.absorbed) is None:
        return []
    facts = []
    for k, (name, codes) in enumerate(zip(absorbed.names, absorbed.codes, strict=True)):
        words = [f"{name}, {absorbed.counts[k]:,} levels"]
        words += ["nested in the clusters"] * any(lies_within(codes, c) for c in spec.clusterings)
        for other in range(k):
            count, theirs = absorbed.sets[other, k].max() + 1, absorbed.codes[other]
            if lies_within(codes, theirs) or lies_within(theirs, codes):
                words.append(f"nested with {absorbed.names[other]}")
            elif count > 1:
                words.append(f"in {count:,} unconnected sets with {absorbed.names[other]}")
        facts.append(("Absorbed", "; ".join(words)))
    return facts


def absorbed_notes(design: Design, spec: Covariance) -> list[str]:
    if (absorbed := design.absorbed) is None:
        return []
    notes, stated, fitted = [], design.encoder.formula.terms[0], design.terms[0]
    if stated.by and not fitted.by:
        notes.append(f"The fixed effects hold the intercept's curve in {stated.by}.")
    if not spec.allows_correlation:
        notes.append(
            "The errors are not clustered. If a unit's rows are alike beyond their level, as they "
            f"are over time, add cluster({absorbed.names[int(np.argmax(absorbed.counts))]})."
        )
    return notes


class LabelledInputs(Inputs):
    """Its made-up rows stand at the average of the fixed effects, or in a new crossed cluster."""

    def grid(self, vary: Iterable[Any], values: Mapping[str, Any]) -> pd.DataFrame:
        frame, encoder = super().grid(vary, values), self.design.encoder
        if not encoder.absorbed:
            labels = (encoder.expressions[term.labels.name] for term in encoder.labelled)
            columns = (str(name) for label in labels if label.is_input for name in label.inputs)
            return frame.assign(**{name: NEW_CLUSTER for name in columns if name not in frame})
        for name in (name for name in self._clusters if name in frame):
            if frame.pop(name).isin(self._clusters[name]).any():
                raise SemivaryError(
                    f"These rows stand at the average fixed effect, so {name} cannot be set. Give "
                    "predict() rows that name a level of every absorb() term."
                )
        return frame.assign(**{AVERAGED: "average"})
