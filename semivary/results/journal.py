"""Several fits side by side, as a journal prints them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivary.errors import SemivaryError, check_choice, listing, suggestion
from semivary.formula.surv import surv_of
from semivary.results.base import Results
from semivary.results.compare import _read_fits
from semivary.results.likelihoods import incomparable
from semivary.results.summary import ModelSummary, Table, latex_escaped, number, pvalue

_STARS = (0.1, 0.05, 0.01)

#: A coefficient, and the words that say which group's it is.
Key = tuple[str, tuple[str, ...]]
#: A coefficient's cells in one fit: the lines of each, by the words of its row.
Cells = dict[str, list[str]]


def side_by_side(
    *fits: Any,
    at: Any = None,
    keep: Any = None,
    drop: Any = None,
    rename: Mapping[str, str] | None = None,
    stars: bool = True,
    exponentiate: bool = False,
    **named: Results,
) -> ModelSummary:
    """Return a table with a column for each fit and a row for each coefficient, curves included.

    It prints as text, and has `as_html`, `as_latex` and `as_csv`. A constant shows its estimate
    and standard error. A curve shows its range, or its values `at` some points, and the p-value
    for its being constant. Rows below say which fixed effects and clusters each fit has.

    Parameters
    ----------
    *fits, **named : results
        As in `compare`, though the fits need not share their rows or their response.
    at : array_like or dict, optional
        Values of the index, as in `curves`; or those of each index, by its name.
    keep, drop : str or list of str, optional
        Coefficients or whole terms to show, in that order; or to leave out. Beside fixed effects,
        the intercept is shown only if it is kept.
    rename : dict, optional
        Labels for coefficients, indexes, responses, fixed effects and clusters.
    stars : bool
        Mark p-values under 0.1, 0.05 and 0.01, as statsmodels' `summary_col` does.
    exponentiate : bool
        As in `tidy`.

    Examples
    --------
    >>> import semivary as sv
    >>> res = sv.vcm("medv ~ vc(rm, by=lstat) + ptratio", sv.datasets.load("boston")).fit()
    >>> table = sv.side_by_side(res, at=[5, 20], keep="rm", rename={"rm": "Rooms"})
    >>> "at lstat = 20" in table.as_latex()
    True
    """
    check_choice("stars", stars, (True, False))
    found = _read_fits(fits, named, "side_by_side", numbered=True)
    labels = _read_labels(rename, found.values())
    points = _read_points(at, found.values())
    columns = [_Column(fit, labels, stars, exponentiate).cells(points) for fit in found.values()]
    for fit, column in zip(found.values(), columns, strict=True):
        if fit.design.absorbed and keep is None:  # its level is only the fixed effects' mean
            column.pop(("Intercept", ()), None)
    keys = list(dict.fromkeys(key for column in columns for key in column))
    rows = []
    for key in _chosen(keys, keep, drop, found.values()):
        title, own = (
            ", ".join([labels.get(key[0], key[0]), *key[1]]),
            [c.get(key, {}) for c in columns],
        )
        places = sorted(
            dict.fromkeys(["", *(place for each in own for place in each)]), key=_is_test
        )
        for place in places:
            lines = [f"  {place}" if place else title], *(each.get(place, []) for each in own)
            rows += [list(line) for line in itertools.zip_longest(*lines, fillvalue="")]
    shown = " ".join(cell for row in rows for cell in row)
    notes = ["Standard errors are in brackets."]
    if " to " in shown:
        notes[0] += " A curve shows its range over the data; a small P(const) says that it varies."
    elif "P(constant)" in shown:
        notes[0] += " A small P(constant) says that the effect varies."
    notes += ["Stars test against no effect: * p<0.1, ** p<0.05, *** p<0.01."] * stars
    reasons = incomparable(found)
    notes += [f"{name} has {reason}." for name, reason in reasons.items()]
    notes += [
        f"{name}: {fit.design.provenance}" for name, fit in found.items() if fit.design.provenance
    ]
    rows += [[""] * (len(found) + 1), *_fact_rows(found, labels, reasons)]
    title = "Coefficients" + ", as ratios" * exponentiate
    return JournalTable("", [], [], [Table(title, ["", *found], rows, most_rows=len(rows))], notes)


def _is_test(place: str) -> bool:
    return place == "P(constant)"


def _indexes(fit: Results) -> list[str]:
    return list(fit._stated_design.rows.indexes)


def _aliases(fit: Results) -> dict[str, str]:
    """A hazard's formula may call its follow-up "time", whatever the column's name."""
    surv = surv_of(fit._stated_design.formula)
    return {"time": surv.stop} if surv else {}


def _read_points(at: Any, fits: Collection[Results]) -> dict[str, Any]:
    if at is None:
        return {}
    known = list(dict.fromkeys(index for fit in fits for index in _indexes(fit)))
    if isinstance(at, Mapping):
        _check_known("at", at, known + [name for fit in fits for name in _aliases(fit)])
        return dict(at)
    varying = dict.fromkeys(t.by for fit in fits for t in fit._stated_design.terms if t.by)
    if len(choices := list(varying) or known) != 1:
        raise SemivaryError(
            f"The curves vary with {listing(choices)}. Pass at= as a dict, by the index's name."
            if choices
            else "No fit has a curve, so at= does not apply."
        )
    return {choices[0]: at}


def _read_labels(rename: Any, fits: Collection[Results]) -> dict[str, str]:
    if not isinstance(rename, Mapping | None):
        raise SemivaryError(f"rename must be a dict from names to labels, not {rename!r}.")
    known = []
    for fit in fits:
        design = fit._stated_design
        known += [*design.names, *fit.design.names, *_indexes(fit), design.response.name]
        known += [*_absorbed(fit), *_clusterings(fit), *_instruments(fit), *_random(fit)]
    _check_known("rename", rename or (), known)
    return {name: str(label) for name, label in (rename or {}).items()}


def _check_known(option: str, given: Collection[str], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            hint = suggestion(name, list(dict.fromkeys(known)))
            raise SemivaryError(f"{option} names {name!r}, which no fit has. {hint}")


def _chosen(keys: list[Key], keep: Any, drop: Any, fits: Collection[Results]) -> list[Key]:
    designs = [fit._stated_design for fit in fits]
    terms = {name: t.name for d in designs for name, t in zip(d.names, d.terms, strict=True)}

    def matching(option: str, given: Any) -> list[Key]:
        names = list(given) if pd.api.types.is_list_like(given) else [given]
        _check_known(option, names, [*(name for name, _ in keys), *terms, *terms.values()])
        return [key for name in names for key in keys if name in (key[0], terms.get(key[0]))]

    kept = keys if keep is None else dict.fromkeys(matching("keep", keep))
    dropped = [] if drop is None else matching("drop", drop)
    return [key for key in kept if key not in dropped]


@dataclass(frozen=True)
class _Column:
    """One fit's part of the table."""

    fit: Results
    labels: Mapping[str, str]
    stars: bool
    exponentiate: bool

    def cells(self, points: Mapping[str, Any]) -> dict[Key, Cells]:
        tidy = self.fit.tidy(exponentiate=self.exponentiate)
        places, cells = list(tidy.columns[1 : tidy.columns.get_loc("kind")]), {}
        points = {_aliases(self.fit).get(name, name): at for name, at in points.items()}
        along = {i: self._at(i, points[i], places) for i in points if (tidy["by"] == i).any()}
        for row in tidy.to_dict("records"):
            key, tested = _key(row, places), not np.isnan(row["pvalue_constant"])
            marks = "*" * sum(row["pvalue"] < level for level in _STARS) * self.stars
            if row["kind"] == "zero":
                cells[key] = {"": ["dropped"]}
            elif row["kind"] != "varying":
                cells[key] = {"": [number(row["estimate"]) + marks, f"({number(row['se'])})"]}
            elif key in along.get(row["by"], {}):
                test = {"P(constant)": [pvalue(row["pvalue_constant"])]} if tested else {}
                cells[key] = along[row["by"]][key] | test
            else:
                span = f"{number(row['min'], 3)} to {number(row['max'], 3)}{marks}"
                lines = [span, f"by {self.labels.get(row['by'], row['by'])}"]
                cells[key] = {"": lines + [f"P(const) {pvalue(row['pvalue_constant'])}"] * tested}
        return cells

    def _at(self, index: str, at: Any, places: Sequence[str]) -> dict[Key, Cells]:
        """Each curve's values. A star is a level at which the pointwise band excludes no effect."""
        options = {"exponentiate": True} if self.exponentiate else {}
        levels, null = _STARS if self.stars else _STARS[:1], float(self.exponentiate)
        bands = [self.fit._public("bands")(at, level, by=index, **options) for level in levels]
        clear = sum((band["lower"] > null) | (band["upper"] < null) for band in bands)
        found: dict[Key, Cells] = {}
        for row, count in zip(bands[0].to_dict("records"), np.asarray(clear), strict=True):
            value = f"{row['at']:g}" if isinstance(row["at"], float) else str(row["at"])
            place = f"at {self.labels.get(index, index)} = {value.removesuffix(' 00:00:00')}"
            lines = [number(row["estimate"]) + "*" * count * self.stars, f"({number(row['se'])})"]
            found.setdefault(_key(row, places), {})[place] = lines
        return found


def _key(row: Mapping[Any, Any], places: Sequence[str]) -> Key:
    return row["term"], tuple(f"{key} {row[key]}" for key in places if not pd.isna(row.get(key)))


def _absorbed(fit: Results) -> list[str]:
    return [term.name for term in fit.design.encoder.absorbed]


def _random(fit: Results) -> list[str]:
    return [str(term.labels.name) for term in fit.design.encoder.labelled if term.blocks]


def _instruments(fit: Results) -> list[str]:
    return list(fit.design.instruments.names) if fit.design.instruments else []


def _clusterings(fit: Results) -> dict[str, str]:
    """The number of clusters that the errors are robust to, by their name."""
    label = getattr(getattr(fit, "_spec", None), "label", "")
    label = label.partition(", and allows ")[0]
    found = re.findall(r"([\d,]+) clusters of (.+?)(?= and [\d,]+ clusters of |$)", label)
    return {name: count for count, name in found}


def _fact_rows(
    named: Mapping[str, Results], labels: Mapping[str, str], without_aic: Collection[str]
) -> list[list[str]]:
    fits = list(named.values())

    def rows(each: Sequence[Mapping[str, str]], absent: str = "") -> list[list[str]]:
        keys = dict.fromkeys(key for own in each for key in own)
        return [[key, *(own.get(key, absent) for own in each)] for key in keys]

    def label(name: str) -> str:
        return labels.get(name, name)

    def first_stage(fit: Results) -> dict[str, str]:
        if not (names := _instruments(fit)):
            return {}
        facts = {"Instruments": ", ".join(map(label, names))}
        for name, strength in fit._public("_instruments").typical().items():
            facts[f"First-stage F, {label(name)}"] = f"{strength:.1f}"
        return facts

    sizes = [
        {"Rows": f"{fit.nobs:,}", "Effective df": f"{fit._public('edf'):.1f}"}
        | {key: text * (name not in without_aic) for key, text in fit._likelihood_statistics()}
        for name, fit in named.items()
    ]
    return [
        *rows([{"Response": label(fit.design.response.name)} for fit in fits]),
        *rows([{f"Fixed effects: {label(n)}": "yes" for n in _absorbed(f)} for f in fits], "no"),
        *rows([{f"Random effects: {label(n)}": "yes" for n in _random(f)} for f in fits], "no"),
        *rows(
            [{f"Clustered by {label(n)}": k for n, k in _clusterings(f).items()} for f in fits],
            "no",
        ),
        *rows([first_stage(fit) for fit in fits]),
        *rows(sizes),
    ]


class JournalTable(ModelSummary):
    """A summary of one table, whose empty row parts the coefficients from the facts."""

    def as_latex(self) -> str:
        """Return the table as LaTeX, with its notes below. It needs the booktabs package."""
        if len(parts := self._parts()) != 1:
            return super().as_latex()
        _, title, (header, *rows) = parts[0]
        body = [
            " & ".join([_latex_label(row[0]), *map(_latex_cell, row[1:])]) + r" \\"
            if any(row)
            else r"\midrule"
            for row in rows
        ]
        notes = latex_escaped(" ".join(self._notes))
        return "\n".join(
            [
                r"\begin{center}",
                rf"\textbf{{{latex_escaped(title)}}}\\[2pt]",
                r"\sbox0{\begin{tabular}{l" + "c" * (len(header) - 1) + "}",
                r"\toprule",
                " & ".join(map(latex_escaped, header)) + r" \\",
                r"\midrule",
                *body,
                r"\bottomrule",
                r"\end{tabular}}",
                rf"\begin{{minipage}}{{\wd0}}\usebox0\par\smallskip\footnotesize {notes}",
                r"\end{minipage}",
                r"\end{center}",
            ]
        )


def _latex_label(text: str) -> str:
    return (r"\quad " if text.startswith("  ") else "") + latex_escaped(text.strip())


def _latex_cell(text: str) -> str:
    """Minus signs are set as such, and stars take no room, so that the numbers stay centred."""
    found = re.fullmatch(r"(-?[\d.]+(?:e[+-]\d+)?(?: to -?[\d.]+(?:e[+-]\d+)?)?)(\**)", text)
    if not found:
        return latex_escaped(text)
    stars = rf"\rlap{{$^{{{found[2]}}}$}}" if found[2] else ""
    return re.sub(r"(?<!e)-", "$-$", found[1]) + stars
