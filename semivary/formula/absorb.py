"""``absorb()``: the levels of its terms, in the fitted rows and in new ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.formula.coding import TermColumns
from semivary.formula.terms import ClusterTerm, Formula, Term
from semivary.solve.clustering import lies_within

#: New rows that have a column of this name are predicted at the average of the fixed effects.
AVERAGED = "absorb()"

#: A column's sorted labels, and each row's position among them.
Coded = tuple[pd.Index, Array]


@dataclass(frozen=True, eq=False)
class Levels:
    """One term's fitted levels: each column's `labels`, and their positions in each level."""

    labels: tuple[pd.Index, ...]
    cells: Array

    @classmethod
    def of(cls, columns: Sequence[Coded]) -> tuple[Levels, Array]:
        """The levels that occur, and each row's."""
        codes = crossed([own for _, own in columns])
        example = np.empty(codes.max() + 1, int)
        example[codes] = np.arange(len(codes))
        cells = np.column_stack([own[example] for _, own in columns])
        return cls(tuple(labels for labels, _ in columns), cells), codes

    @property
    def name(self) -> str:
        return ":".join(str(labels.name) for labels in self.labels)

    @property
    def index(self) -> pd.Index:
        """Each level's label; a tuple, if the term crosses columns."""
        own = [labels[cells] for labels, cells in zip(self.labels, self.cells.T, strict=True)]
        return own[0] if len(own) == 1 else pd.MultiIndex.from_arrays(own).to_flat_index()

    def match(self, given: Mapping[str, pd.Series], strict: bool = True) -> Array:
        """New rows' levels. One that the fit did not see is refused if `strict`, and else -1."""
        values = [pd.Index(given[str(labels.name)].tolist()) for labels in self.labels]
        cells = [labels.get_indexer(own) for labels, own in zip(self.labels, values, strict=True)]
        known = pd.MultiIndex.from_arrays(list(self.cells.T))
        codes = known.get_indexer(pd.MultiIndex.from_arrays(cells))
        if strict and (unseen := codes < 0).any():
            rows = zip(*(own[unseen].tolist() for own in values), strict=True)
            named = listing(dict.fromkeys(":".join(map(repr, row)) for row in rows), 5)
            raise SemivaryError(
                f"The fit has no fixed effect for {self.name} = {named}: it had no such rows, or "
                "dropped them. To predict at the average effect, pass random_effects=False."
            )
        return codes


def crossed(columns: Sequence[Array]) -> Array:
    """Codes 0, 1, ... of the combinations that occur, in the order of the columns' own codes."""
    codes = columns[0]
    for own in columns[1:]:
        codes = np.unique(codes.astype(np.int64) * (own.max() + 1) + own, return_inverse=True)[1]
    return codes


def singletons(terms: Sequence[Array]) -> Array:
    """Flag the rows that are alone in a level, or come to be once those are gone.

    Their effects fit them exactly, so they would only overstate the rows and clusters.
    """
    alone = np.zeros(len(terms[0]), bool)
    while True:
        found = ~alone & np.any([np.bincount(c, ~alone)[c] == 1 for c in terms], axis=0)
        if not found.any():
            return alone
        alone |= found


def clustering_only(
    formula: Formula, clusters: Mapping[ClusterTerm, Array], terms: Sequence[Array]
) -> dict[ClusterTerm, ClusterTerm]:
    """Each cluster() term without its random intercept, which the fixed effects must hold."""
    for cluster, codes in clusters.items():
        held = any(lies_within(own, codes) for own in terms)
        if cluster.random and not (held and cluster.random == (Term(),)):
            raise SemivaryError(
                f"Random effects cannot be fitted beside absorb(). For errors that are robust to "
                f"the clusters, write cluster({cluster.label}, random=0). To keep the random "
                f"effects, write the fixed ones as {_as_dummies(formula)}."
            )
    return {cluster: replace(cluster, random=()) for cluster in formula.clusters}


def _as_dummies(formula: Formula) -> str:
    return " + ".join(":".join(f"C({code})" for code in term) for term in formula.absorbed)


def without_absorbed_curves(
    blocks: Sequence[TermColumns], indexes: Mapping[str, Array], terms: Mapping[str, Array]
) -> tuple[TermColumns, ...]:
    """Hold the intercept still along an index that has one value in each level of some term."""
    for index, values in indexes.items():
        columns = values.reshape(len(values), -1).T
        holding = (k for k, codes in terms.items() if all(lies_within(codes, v) for v in columns))
        holder = next(holding, None)
        if holder is None:
            continue
        if not any(block.term.by == index and block.term.factors for block in blocks):
            raise SemivaryError(
                f"absorb({holder}) already holds any curve in {index}, which has one value in "
                "each of its levels. Remove that curve."
            )
        blocks = [
            replace(block, term=Term()) if block.term == Term(by=index) else block
            for block in blocks
            if block.term != Term(argument=index)
        ]
    return tuple(blocks)
