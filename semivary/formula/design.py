"""`Design`: a formula applied to data, in arrays that every model can use."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, within_means
from semivary.errors import SemivaryError, check_choice, listing
from semivary.formula.build import DataSource, build
from semivary.formula.chosen_rows import read_frequencies, read_subset
from semivary.formula.encoder import Encoder, Rows, register
from semivary.formula.pair_axis import PairAxis
from semivary.formula.parse import parse
from semivary.formula.response import Response, read_response
from semivary.formula.scope import callers_scope, with_own_functions
from semivary.formula.support import Support
from semivary.formula.table import DataTable, as_frame, is_missing, take
from semivary.formula.terms import Formula, Term
from semivary.formula.text import quote
from semivary.solve.absorbed import Absorbed
from semivary.solve.problem import Instruments
from semivary.solve.sampling import Sample


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A formula applied to data. Build one with `from_formula` or `from_arrays`.

    Its public members are those two constructors, `formula`, `names`, `nobs` and `transform`.
    The others serve the models and may change.
    """

    encoder: Encoder
    rows: Rows
    response: Response
    weights: Array | None
    time: Array | None
    dropped: dict[str, int]
    provenance: str | None = None
    source: DataSource | None = None
    #: The numbers of each periodic index before they were wrapped, which put the rows in order.
    unwrapped: dict[str, Array] = field(default_factory=dict)
    instruments: Instruments | None = None
    sample: Sample | None = None
    #: The coordinates of a ``place()`` term.
    sites: Array | None = None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        eval_env: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
    ) -> Design:
        """Apply a formula to data.

        Parameters
        ----------
        formula : str
            For example ``"y ~ vc(x1 + x2, by=u) + z + cluster(id)"``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never changed.
        weights, offset, exposure : str or array_like, optional
            Each a column name or one value per row.
        missing : {"drop", "raise"}
            What to do about rows with a missing value in a column that the model uses.
        eval_env : dict, int or patsy.EvalEnvironment, optional
            Where to find the formula's other names. By default, where the formula was written.
            A number looks that many calls further back, and -1 looks nowhere.
        freq_weights : str or array_like, optional
            How many identical rows each one stands for. The fit is that to the repeated rows.
        subset : str or array_like, optional
            The rows to fit: flags, a column of flags, or row labels. The others still supply lags,
            and still count in a ``survey()``'s design.

        Examples
        --------
        >>> data = {"y": [1, 2, 4, None], "x": [0, 1, 0, 1], "u": [1, 2, 3, 4]}
        >>> design = Design.from_formula("y ~ vc(x, by=u)", data)
        >>> design.names, design.nobs
        (['Intercept', 'x'], 3)
        """
        check_choice("missing", missing, ("drop", "raise"))
        if not isinstance(formula, str):
            parse(formula)
        table = DataTable(as_frame(data).copy(deep=False))  # the caller may yet sort it in place
        given = {"weights": weights, "offset": offset, "exposure": exposure}
        arguments = {
            r: register(table, r, value) for r, value in given.items() if value is not None
        }
        named = (
            v.name if isinstance(v, pd.Series) else v
            for v in (*given.values(), freq_weights, subset)
        )
        taken = {*arguments.values(), *(name for name in named if isinstance(name, str))}
        with within_means("The formula", "Write fewer terms, or compute some as columns first."):
            scope = callers_scope(formula, eval_env)
            parsed = parse(with_own_functions(formula, scope), table.names, taken)
        wanted = None if subset is None else read_subset(table, subset)
        uncounted = 0
        if freq_weights is not None:
            if parsed.survey:
                raise SemivaryError(
                    "survey() has weights of its own. Repeat the rows, or leave out freq_weights."
                )
            counts, gaps = read_frequencies(table, freq_weights, missing)
            uncounted = int(np.sum(gaps if wanted is None else gaps & wanted))
            rows = np.repeat(np.arange(table.length), counts)
            table, wanted = table.take(rows), None if wanted is None else wanted[rows]
            table.unrepeated_length = len(counts) if (counts != 1).any() else None
        design = cls._build(parsed, DataSource(table, scope, arguments, missing, wanted), None)
        if not uncounted:
            return design
        incomplete = design.dropped.get("incomplete", 0) + uncounted
        return replace(design, dropped={**design.dropped, "incomplete": incomplete})

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        varying: Any = None,
        index: Any = None,
        constant: Any = None,
        *,
        intercept: str | None = "varying",
        cluster: Any = None,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
    ) -> Design:
        """Build a design from arrays, matched by position.

        Columns keep their pandas names. Unnamed ones are called ``y``, ``x1, x2, ...``, ``u``,
        ``z1, z2, ...`` and ``id``; `predict` takes a dict or frame with those names.

        Parameters
        ----------
        y : array_like
            The response.
        varying, constant : array_like, optional
            The covariates whose coefficients vary with `index`, and those whose do not.
            Leave out the column of ones.
        index : array_like, optional
            Numbers, dates or time spans.
        intercept : {"varying", "constant", None}
            Without an index, a "varying" intercept is constant.
        cluster : array_like, optional
            Labels of rows that share a random intercept.
        weights, offset, exposure, missing
            As in `from_formula`.

        Examples
        --------
        >>> Design.from_arrays([1, 2, 4], varying=[0, 1, 0], index=[1, 2, 3]).formula
        'y ~ vc(x1, by=u)'
        """
        check_choice("intercept", intercept, ("varying", "constant", None))
        if varying is not None and index is None:
            raise SemivaryError("Varying coefficients need an index to vary with. Pass index=.")
        columns: dict[str, Any] = {}
        parts = {"y": y, "x": varying, "u": index, "z": constant, "id": cluster}
        names = {stem: _add_columns(columns, stem, part) for stem, part in parts.items()}
        terms = [] if intercept else ["0"]
        if names["x"] or (index is not None and intercept == "varying"):
            inner = ["0"] * (intercept == "constant") + names["x"]
            terms.append(f"vc({' + '.join(inner) or 1}, by={names['u'][0]})")
        terms += names["z"] + [f"cluster({name})" for name in names["id"]]
        formula = f"{' + '.join(names['y'])} ~ {' + '.join(terms) or 1}"
        given = {"weights": weights, "offset": offset, "exposure": exposure}
        plain = {role: v if v is None else np.asarray(v) for role, v in given.items()}
        data = pd.DataFrame(columns)
        if isinstance(y, pd.Series | pd.DataFrame):
            data.index = y.index
        return cls.from_formula(formula, data, missing=missing, **plain)

    @classmethod
    def _build(cls, formula: Formula, source: DataSource, only: Array | None) -> Design:
        with within_means("The design", "Use fewer terms, and cluster(id) for labels of units."):
            built = build(formula, source, only)
        simulated = source.table.frame.attrs.get("simulated")
        provenance = simulated if isinstance(simulated, str) else None
        return cls(**built, provenance=provenance, source=source)

    def __repr__(self) -> str:
        return f"<Design of {self.nobs:,} rows and {len(self.names):,} columns>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caller's frame and variables out of a pickle."""
        return {k: v for k, v in vars(self).items() if k not in ("absorbed", "supports")} | {
            "source": None
        }

    @property
    def formula(self) -> str:
        """The formula's text."""
        return self.encoder.formula.text

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self.rows)

    @cached_property
    def names(self) -> list[str]:
        """The coefficients' names, in formula order."""
        return [name for block in self.encoder.blocks for name in block.names]

    def transform(self, data: Any) -> pd.DataFrame:
        """Code new rows as the fitted rows were coded: one column per coefficient.

        Incomplete rows give NaN. The column of ``s(z)`` holds ones.
        """
        zero = {role: 1.0 for role in ("offset", "exposure") if role in self.encoder.arguments}
        rows = self.encoder.encode(data, clusters=False, only=None, strict=True, **zero)
        return pd.DataFrame(rows.scatter(rows.matrix), index=rows.labels, columns=self.names)

    @cached_property
    def terms(self) -> list[Term]:
        """The term that each column belongs to."""
        return [block.term for block in self.encoder.blocks for _ in block.names]

    @cached_property
    def absorbed(self) -> Absorbed | None:
        names = tuple(term.name for term in self.encoder.absorbed)
        return Absorbed(names, self.rows.levels) if names else None

    @property
    def clocks(self) -> dict[str, Array]:
        """The indexes as times would run: the periodic ones last, and unwrapped."""
        plain = {name: v for name, v in self.rows.indexes.items() if name not in self.unwrapped}
        return {name: v for name, v in (plain | self.unwrapped).items() if v.ndim == 1}

    @cached_property
    def supports(self) -> dict[str, Support]:
        """Where the rows lie, for each index that has two columns."""
        pairs = ((k, axis) for k, axis in self.encoder.axes.items() if isinstance(axis, PairAxis))
        return {name: Support(axis, self.rows.indexes[name]) for name, axis in pairs}

    @property
    def map_sites(self) -> Array | None:
        """The rows' coordinates on the map over which their errors may be correlated."""
        return self.rows.indexes.get(self.encoder.formula.map or "", self.sites)

    def extent(self, index: str) -> tuple[float, float]:
        """The stretch of an index that curves are reported over: the data's, or one cycle."""
        return self.encoder.axes[index].extent(self.places(index))

    def places(self, index: str) -> Array:
        """Where the data lie along an index: the rows' values, or else every lag."""
        return self.encoder.axes[index].places(self.rows.indexes[index])

    @property
    def lag_curves(self) -> list[int]:
        """The columns of ``lags()`` terms' curves. Each is followed by its cumulative effect's."""
        return [j for j, term in enumerate(self.terms) if term.is_lags and term.argument]

    @property
    def random_names(self) -> list[str]:
        return [name for block in self.encoder.random_blocks for name in block.names]

    @property
    def origin(self) -> DataSource:
        """What the design was built from, which a saved or pickled one no longer has."""
        if self.source is None:
            raise SemivaryError(
                "This needs the original data, which a saved or pickled model does not keep. "
                "Build the model again from its formula and data."
            )
        return self.source

    @property
    def used(self) -> Array:
        """Flags, over the whole frame, for the rows used."""
        return ~np.isnan(self.rows.scatter(np.zeros(self.nobs)))

    def rebuild(self, formula: str | None = None, only: Array | None = None) -> Design:
        """Learn the design again, with another formula or on the used rows that `only` flags.

        `only` covers the whole frame. Lags still come from all its rows.
        """
        parsed = (
            self.encoder.formula if formula is None else parse(formula, parent=self.encoder.formula)
        )
        design = self._build(parsed, self.origin, self.used if only is None else self.used & only)
        return replace(design, dropped=self.dropped) if only is None else design

    def _on_rows(self, given: Any, role: str) -> Any:
        if isinstance(given, str):
            return take(self.origin.table.raw(given), self.rows.positions)
        aligned = isinstance(given, pd.Series) and given.index.equals(self.rows.used_labels)
        if self.source is not None and not aligned:
            self.source.table.refuse_unrepeated(role, given)
        own = np.shape(given) == (self.nobs,)
        if own and not isinstance(given, pd.Series):
            return pd.Series(given)
        table = DataTable(pd.DataFrame(index=self.rows.used_labels if own else self.rows.labels))
        table.add(role, given)
        return take(table.raw(role), None if own else self.rows.positions)

    def gaps(self, given: Any, role: str) -> Array:
        """Flag the rows used on which a further column has no value."""
        return is_missing(self._on_rows(given, role))

    def column(self, given: Any, role: str) -> pd.Series:
        """Return a further column, named or given per row, on the rows used."""
        values = self._on_rows(given, role)
        if is_missing(values).any():
            raise SemivaryError(
                f"{role} is missing in {is_missing(values).sum():,} of the rows used. "
                "Fill those in or remove the rows."
            )
        return values.reset_index(drop=True)

    def read_responses(self, table: DataTable, only: Array | None = None) -> tuple[Array, Response]:
        """Flag the rows of a table that have a response, among any `only`; and read it."""
        evaluator = self.encoder.evaluator(table)
        left = [self.encoder.expressions[code] for code in self.encoder.formula.response]
        known = ~np.any([evaluator.incomplete(expression) for expression in left], axis=0)
        known &= True if only is None else only
        for expression in left:
            if known.any():
                known[known.copy()] = ~is_missing(
                    evaluator.values(expression, np.flatnonzero(known))
                )
        if not known.any():
            return known, replace(self.response, values=np.zeros(0), trials=None)
        values = [evaluator.values(expression, np.flatnonzero(known)) for expression in left]
        return known, read_response(self.encoder.formula.response, values, self.response.levels)

    def encode_with_response(self, data: Any, **options: Any) -> tuple[Rows, Response]:
        """Code new rows that have a response; rows without one count as incomplete."""
        table = DataTable(data)
        rows = self.encoder.encode(table, only=self.read_responses(table)[0], **options)
        return rows, self.read_responses(table, ~np.isnan(rows.scatter(np.zeros(len(rows)))))[1]


def _add_columns(columns: dict[str, Any], stem: str, part: Any) -> list[str]:
    """Add the columns of one argument of `from_arrays`; return their spelling in a formula."""
    if part is None:
        return []
    if np.ndim(part) not in (1, 2):
        raise SemivaryError(f"The array for {stem} must have one or two dimensions.")
    frame = pd.DataFrame(part).reset_index(drop=True)
    if stem in ("u", "id") and frame.shape[1] != 1:
        raise SemivaryError(f"The array for {stem} must be one column, not {frame.shape[1]}.")
    numbered = stem in "xz" or frame.shape[1] > 1
    names = []
    for j, (label, column) in enumerate(frame.items(), start=1):
        name = label if isinstance(label, str) else f"{stem}{j if numbered else ''}"
        if name in columns:
            raise SemivaryError(f"Two of the arrays are named {name!r}. Rename one.")
        columns[name] = column
        names.append(quote(name))
    if len({len(column) for column in columns.values()}) > 1:
        lengths = listing(f"{name} has {len(column):,}" for name, column in columns.items())
        raise SemivaryError(f"The arrays need the same number of rows, but {lengths}.")
    return names
