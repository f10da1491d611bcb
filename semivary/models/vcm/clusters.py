"""A fit's cluster() terms as frames, and as the summary's lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from semivary._arrays import Array
from semivary.formula.design import Design
from semivary.formula.encoder import Labelled
from semivary.models.vcm.fitted import Fitted
from semivary.results.summary import Table, number
from semivary.solve.clustering import lies_within


@dataclass(frozen=True, eq=False)
class EffectTerm:
    """One term's random effects. `position` is its place in `Rows.mixed`."""

    coding: Labelled
    position: int
    covariance: Array
    effects: pd.DataFrame
    errors: Array

    @property
    def label(self) -> str:
        return str(self.coding.labels.name)

    @property
    def n_parameters(self) -> int:
        free = len(self.coding.free)
        return free * (free + 1) // 2 + len(self.coding.tied)


def _place(design: Design, term: Labelled) -> int:
    """Where a term stands among the formula's."""
    return next(c.place for c in design.encoder.formula.clusters if c.label == term.labels.name)


def effect_terms(fitted: Fitted) -> list[EffectTerm]:
    """The terms that have random effects, in formula order."""
    fit, predicted, found = fitted.fit, fitted.random, []
    if fit.random is None or predicted is None:
        return []
    codings = (term for term in fitted.design.encoder.labelled if term.blocks)
    for k, (coding, own) in enumerate(zip(codings, predicted.terms, strict=True)):
        effects = pd.DataFrame(own.effects, coding.labels, coding.names, copy=True)
        errors = np.sqrt(fit.scale * own.conditional.diagonal(axis1=1, axis2=2).clip(0))
        found.append(EffectTerm(coding, k, fit.random.terms[k].covariance, effects, errors))
    return sorted(found, key=lambda term: _place(fitted.design, term.coding))


def stacked_covariance(terms: Sequence[EffectTerm]) -> pd.DataFrame:
    """The covariance of several terms' effects, by the clusters' column and then by effect."""
    pairs = [(term.label, name) for term in terms for name in term.coding.names]
    names = pd.MultiIndex.from_tuples(pairs, names=["cluster", "effect"])
    return pd.DataFrame(scipy.linalg.block_diag(*(t.covariance for t in terms)), names, names)


def stacked_effects(terms: Sequence[EffectTerm]) -> pd.DataFrame:
    """Several terms' effects, by the clusters' column and then by label."""
    return pd.concat({term.label: term.effects for term in terms}, names=["cluster", "label"])


def describe_clusters(design: Design) -> str:
    """Count each term's clusters, and say how it stands to the earlier ones."""
    codes = design.rows.clusters, *(term.clusters for term in design.rows.others)
    terms = [
        (t, own) for t, own in zip(design.encoder.labelled, codes, strict=True) if own is not None
    ]
    terms.sort(key=lambda pair: _place(design, pair[0]))
    lines = []
    for k, (term, own) in enumerate(terms):
        sizes = np.bincount(own)
        span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
        words = [f"{len(sizes):,} of {term.labels.name}", f"with {span} rows each"]
        for earlier, theirs in terms[:k]:
            around = "around" if lies_within(theirs, own) else "crossed with"
            words.append(
                f"{'nested in' if lies_within(own, theirs) else around} {earlier.labels.name}"
            )
        lines.append(", ".join(words))
    return "; ".join(lines)


def variance_tables(fitted: Fitted) -> list[Table]:
    """The summary's table of variance components, if the model has any."""
    terms, scale = effect_terms(fitted), fitted.fit.scale
    rows = [row for term in terms for row in _variance_rows(term)]
    if not rows:
        return []
    if fitted.fit.family.is_normal:
        rows.append(["Residual", number(scale), number(np.sqrt(scale)), ""])
    header = ["", "variance", "std dev", "correlations"][: 3 + any(row[3] for row in rows)]
    return [Table("Variance components", header, [row[: len(header)] for row in rows])]


def _variance_rows(term: EffectTerm) -> list[list[str]]:
    free, rows = term.coding.free, []
    covariance, names = term.covariance[np.ix_(free, free)], [term.coding.names[j] for j in free]
    sd = np.sqrt(covariance.diagonal())
    for i, name in enumerate(names):
        pairs = [
            f"{covariance[i, j] / (sd[i] * sd[j]):.2f}" if sd[i] * sd[j] else "-" for j in range(i)
        ]
        rows.append([f"{term.label}: {name}", number(sd[i] ** 2), number(sd[i]), " ".join(pairs)])
    for first, *_ in term.coding.tied:
        name, variance = term.coding.names[first].removesuffix(" 1"), term.covariance[first, first]
        rows.append([f"{term.label}: {name}s", number(variance), number(np.sqrt(variance)), ""])
    return rows
