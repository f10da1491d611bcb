"""The fitted recipe that turns any frame into the arrays of a model."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, warn
from semivary.formula.absorb import AVERAGED, Levels
from semivary.formula.axis import Axis
from semivary.formula.coding import TermColumns, fill
from semivary.formula.evaluation import Evaluator
from semivary.formula.expression import Expression
from semivary.formula.factors import Factor, as_numbers
from semivary.formula.lags import Clock
from semivary.formula.pair_axis import PairAxis
from semivary.formula.random_curve import RandomCurve
from semivary.formula.table import DataTable, Values, is_missing, take
from semivary.formula.terms import Formula, Term
from semivary.solve.clustering import Clustering, untied

#: The label of a made-up row's cluster.
NEW_CLUSTER = "(new)"


@dataclass(frozen=True, eq=False)
class Rows:
    """The arrays of the complete rows of a frame.

    Attributes
    ----------
    labels : pandas.Index
        The row labels of the whole frame.
    positions : ndarray or None
        Where the complete rows stand in it; None if they all are.
    matrix : ndarray
        One column per coefficient. The column of ``s(z)`` holds ones.
    indexes : dict of ndarray
        Each ``by=`` index and each argument of ``s()``, as floats; periodic ones within a cycle.
    offset : ndarray or None
        The offset plus the log of the exposure.
    clusters : ndarray or None
        Positions in the fitted cluster labels; -1 for a cluster that the fit did not see.
    random : ndarray or None
        One column per random effect.
    others : tuple of Clustering
        Those two for each further cluster() term. They are known only if `clusters` are.
    levels : tuple of ndarray
        Positions in the levels of each absorb() term; empty for rows at the average effect.
    """

    labels: pd.Index
    positions: Array | None
    matrix: Array
    indexes: dict[str, Array]
    offset: Array | None
    clusters: Array | None
    random: Array | None
    others: tuple[Clustering, ...] = ()
    levels: tuple[Array, ...] = ()

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def mixed(self) -> tuple[Clustering, ...]:
        """The cluster() terms that have random effects."""
        if self.clusters is None:
            columns = self.random, *(term.random for term in self.others)
            terms = [Clustering(np.full(len(self), -1), random) for random in columns]
        else:
            terms = [Clustering(self.clusters, self.random), *self.others]
        return tuple(term for term in terms if term.random is not None)

    def in_clusters_of(self, known: Rows) -> Rows:
        """The same columns, with each row in the clusters of that row of `known`."""
        each = zip(self.others, known.others, strict=True)
        others = tuple(replace(own, clusters=theirs.clusters) for own, theirs in each)
        return replace(self, clusters=known.clusters, others=others)

    @property
    def used_labels(self) -> pd.Index:
        return take(self.labels, self.positions)

    def scatter(self, values: Array) -> Array:
        """Lay one value per complete row out over the whole frame, with NaN elsewhere."""
        if self.positions is None:
            return values
        whole = np.full((len(self.labels), *values.shape[1:]), np.nan)
        whole[self.positions] = values
        return whole


def _loosely(label: Any) -> str:
    """A label without what its type adds: leading zeros, a midnight, a time zone."""
    return re.sub(r" 00:00:00([+-]\d\d:\d\d)?| 00\\:00\\:00|(?<![^:])0+(?=\d)", "", str(label))


@dataclass(frozen=True, eq=False)
class Labelled:
    """A cluster() term's fitted labels, and the coding of its random effects."""

    labels: pd.Index
    blocks: tuple[TermColumns, ...]

    @property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    @property
    def tied(self) -> tuple[Array, ...]:
        """For each random curve, the positions of its bends."""
        curves = (block.term.name for block in self.blocks if block.term.argument)
        bends = ([name.startswith(f"{key} bend") for name in self.names] for key in curves)
        return tuple(map(np.flatnonzero, bends))

    @property
    def free(self) -> Array:
        """The positions of the other effects."""
        return untied(len(self.names), self.tied)

    def match(self, labels: pd.Series) -> Array:
        """The positions of some labels among the fitted ones; -1 for a new one."""
        known, given = self.labels, pd.Index(labels.tolist())
        codes = known.get_indexer(given)
        unmatched = given[(codes < 0) & (given.astype(object) != NEW_CLUSTER)].unique()
        retyped = (known.inferred_type == "string") != (given.inferred_type == "string")
        if len(unmatched) and (codes < 0).all() and retyped:
            raise SemivaryError(
                f"The cluster labels were fitted as {listing(map(repr, known[:2].tolist()))}, "
                f"but here they are like {given[:1].tolist()[0]!r}. Convert them to the same type."
            )
        loosely = {_loosely(label): label for label in known} if len(unmatched) else {}
        if twin := next((str(new) for new in unmatched if _loosely(new) in loosely), None):
            warn(
                f"{twin!r} counts as a new cluster, though it looks like the fitted "
                f"{str(loosely[_loosely(twin)])!r}. If it is that one, give it the fitted type."
            )
        return codes


@dataclass(frozen=True, eq=False)
class Encoder:
    """Everything learnt from the fitted rows that new rows must be coded by.

    `arguments` maps "weights", "offset" and "exposure" to their column; one that came as an
    array has its role in angle brackets as its column. `random_blocks` and `cluster_labels` are
    the main cluster() term's, and `others` follows the formula's. `curves` holds each random
    curve, by its term's name.
    """

    formula: Formula
    expressions: dict[str, Expression]
    factors: dict[str, Factor]
    axes: dict[str, Axis]
    blocks: tuple[TermColumns, ...]
    random_blocks: tuple[TermColumns, ...]
    arguments: dict[str, str]
    cluster_labels: pd.Index | None
    clock: Clock | None
    others: tuple[Labelled, ...] = ()
    curves: dict[str, RandomCurve] = field(default_factory=dict)
    absorbed: tuple[Levels, ...] = ()
    #: That of the formula's `map`.
    map: PairAxis | None = None

    @property
    def labelled(self) -> tuple[Labelled, ...]:
        """All cluster() terms that have labels, the main one first."""
        if self.cluster_labels is None:
            return ()
        return (Labelled(self.cluster_labels, self.random_blocks), *self.others)

    @property
    def index_codes(self) -> list[str]:
        """The expressions of the indexes, those of random curves included."""
        axes = *self.axes.values(), *(curve.axis for curve in self.curves.values())
        return [code for axis in axes for code in axis.codes]

    def encode(
        self,
        data: Any,
        *,
        clusters: bool = True,
        offset: Any = None,
        exposure: Any = None,
        only: Array | None = None,
        strict: bool = True,
    ) -> Rows:
        """Code new rows. `only` flags the rows wanted; the others still supply lags.

        Unless `strict`, an unseen level of a fixed effect stands at its term's average.
        """
        table = data if isinstance(data, DataTable) else DataTable(data)
        evaluator = self.evaluator(table)
        wanted = {code: self.expressions[code] for code in (*self.factors, *self.index_codes)}
        wanted |= self._arguments(table, {"offset": offset, "exposure": exposure})
        labels = {
            k: self.expressions[term.labels.name]
            for k, term in enumerate(self.labelled)
            if clusters and (not k or term.blocks) and not self.absorbed
        }
        fixed = self._absorbed_labels(evaluator) if clusters and AVERAGED not in table else {}
        for label in labels.values():
            if not evaluator.has_columns(label):
                raise SemivaryError(
                    f"The data has no column for the clusters, {label.code!r}. To predict for the "
                    "population, pass random_effects=False."
                    + " For a new cluster, give a label that the fit did not see."
                    * (len(labels) > 1)
                )
        keep = np.ones(table.length, dtype=bool) if only is None else only.copy()
        for expression in (*wanted.values(), *labels.values(), *fixed.values()):
            for missing in evaluator.missing(expression).values():
                keep &= ~missing
        positions = None if keep.all() else np.flatnonzero(keep)
        if not keep.any():
            return self._no_rows(table, bool(labels))
        values = {code: evaluator.values(wanted[code], positions) for code in wanted}
        defined = ~np.any([is_missing(v) for v in values.values()], axis=0) if values else keep
        if values and not defined.all():
            keep[keep] = defined
            return self.encode(
                table, clusters=clusters, offset=offset, exposure=exposure, only=keep, strict=strict
            )
        codes = [
            term.match(evaluator.labels(labels[k], positions)) if k in labels else None
            for k, term in enumerate(self.labelled)
        ]
        rows = self.assemble(table, positions, values, codes)
        if not fixed:
            return rows
        given = {code: evaluator.labels(each, positions) for code, each in fixed.items()}
        return replace(rows, levels=tuple(term.match(given, strict) for term in self.absorbed))

    def _absorbed_labels(self, evaluator: Evaluator) -> dict[str, Expression]:
        labels = {code: self.expressions[code] for term in self.formula.absorbed for code in term}
        if absent := [code for code, label in labels.items() if not evaluator.has_columns(label)]:
            raise SemivaryError(
                f"The data has no column for the fixed effects of {listing(absent)}. To predict at "
                "their average, pass random_effects=False."
            )
        return labels

    def only(self, part: Term | str) -> Encoder:
        """The encoder of one term's columns, or of one index, which needs no other input."""
        blocks = tuple(block for block in self.blocks if block.term == part)
        factors = {code: self.factors[code] for block in blocks for code in block.factors}
        axes = {part: self.axes[part]} if isinstance(part, str) else {}
        return replace(
            self,
            factors=factors,
            axes=axes,
            blocks=blocks,
            random_blocks=(),
            arguments={},
            others=(),
            curves={},
        )

    def evaluator(self, table: DataTable) -> Evaluator:
        return evaluator_for(self.formula, self.expressions, table, self.clock)

    def assemble(
        self,
        table: DataTable,
        positions: Array | None,
        values: Mapping[str, Values],
        codes: Sequence[Array | None],
    ) -> Rows:
        """Build the arrays from evaluated expressions."""
        length = table.length if positions is None else len(positions)
        encoded = {code: finite(f.encode(values[code]), code) for code, f in self.factors.items()}
        indexes = {
            name: axis.within(finite(axis.read(values), name)) for name, axis in self.axes.items()
        }
        encoded |= {key: finite(c(values[c.axis.name]), key) for key, c in self.curves.items()}
        offset = None
        if "<offset>" in values:
            offset = finite(as_numbers(values["<offset>"], "offset"), "offset").copy()
        if "<exposure>" in values:
            exposure = finite(as_numbers(values["<exposure>"], "exposure"), "exposure")
            if (exposure <= 0).any():
                raise SemivaryError(
                    f"exposure must be positive, but its smallest value is {exposure.min():g}. "
                    "Remove the rows with no exposure."
                )
            offset = np.log(exposure) + (0 if offset is None else offset)
        random = fill(self.random_blocks, encoded, length) if self.random_blocks else None
        matrix = fill(self.blocks, encoded, length)
        others = tuple(
            Clustering(
                np.full(length, -1) if own is None else own,
                fill(term.blocks, encoded, length) if term.blocks else None,
            )
            for term, own in zip(self.others, codes[1:], strict=True)
        )
        main = codes[0] if codes else None
        return Rows(table.frame.index, positions, matrix, indexes, offset, main, random, others)

    def _no_rows(self, table: DataTable, clustered: bool) -> Rows:
        none = np.zeros(0, dtype=int)
        matrix, random = (
            np.zeros((0, sum(len(block.names) for block in blocks)))
            for blocks in (self.blocks, self.random_blocks)
        )
        indexes = {name: np.zeros((0, *axis.shape)) for name, axis in self.axes.items()}
        others = tuple(
            Clustering(none, np.zeros((0, len(t.names))) if t.blocks else None) for t in self.others
        )
        return Rows(
            table.frame.index,
            none,
            matrix,
            indexes,
            None,
            none if clustered else None,
            random,
            others,
        )

    def _arguments(self, table: DataTable, given: Mapping[str, Any]) -> dict[str, Expression]:
        wanted = {}
        for role, value in given.items():
            if value is not None and role not in self.arguments:
                raise SemivaryError(f"The model was fitted without an {role}, so it takes none.")
            if role in self.arguments:
                name = self.arguments[role] if value is None else register(table, role, value)
                if name not in table:
                    raise SemivaryError(
                        f"The model has an {role}. Pass {role}= with a value for each new row"
                        + ("." if name.startswith("<") else f", or add the column {name!r}.")
                    )
                wanted[f"<{role}>"] = Expression.of_column(name)
        return wanted


def evaluator_for(
    formula: Formula, expressions: Mapping[str, Expression], table: DataTable, clock: Clock | None
) -> Evaluator:
    """Return an evaluator that knows the formula's clusters and times."""
    cluster = formula.cluster
    label = expressions[cluster.label] if cluster and cluster.label else None
    time = expressions[cluster.time] if cluster and cluster.time else None
    return Evaluator(table, label, time, clock)


def register(table: DataTable, role: str, value: Any) -> str:
    """Return the column that an argument names, adding it to the table if it is an array."""
    if isinstance(value, str):
        table.raw(value)
        return value
    constant = pd.api.types.is_number(value)
    table.add(f"<{role}>", np.full(table.length, value) if constant else value)
    return f"<{role}>"


def read_weights(encoder: Encoder, table: DataTable, rows: Rows, given: Any) -> Array | None:
    """New rows' weights: as given, or else from the fitted column. None if there are neither."""
    column = encoder.arguments.get("weights", "")
    if given is None and column not in table:
        return None
    name = register(table, "weights", column if given is None else given)
    return as_numbers(take(table.column(name), rows.positions), "weights")


def finite(values: Array, name: str) -> Array:
    """Refuse infinite values."""
    infinite = np.isinf(values)
    if infinite.any():
        raise SemivaryError(
            f"{name} is infinite in {infinite.sum():,} of the rows. Correct or remove them; "
            "a log of zero is a common cause."
        )
    return values
