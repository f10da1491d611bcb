"""A replication's results: published, the paper's method and the default, side by side."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivary.replication.study import Experiment
from semivary.results.summary import WIDTH, Table, number

_KEYS = ["experiment", "setting", "rep", "seed"]
_WAYS = ("paper", "default")

ANALYSIS = "Data analysis"
_FIGURES = ["published", "paper", "paper_se", "default", "default_se"]


@dataclass(frozen=True, eq=False, repr=False)
class Replication:
    """What `replicate` measured. ``str()`` gives the printed report.

    Attributes
    ----------
    table : DataFrame
        One row per experiment, setting and measure: `published`, `paper` and `default`, the
        Monte Carlo errors `paper_se` and `default_se`, the counts `reps` and `failed`, and `data`.
    runs : DataFrame
        Every replication's values, with its seed.
    failures : DataFrame
        The replications that raised an error, with their seeds and messages.
    """

    table: pd.DataFrame
    runs: pd.DataFrame
    failures: pd.DataFrame
    _report: str

    def __str__(self) -> str:
        return self._report

    def __repr__(self) -> str:
        return f"<Replication of {self.table['experiment'].nunique()} experiments; see table>"


def _average(values: list[float], median: bool) -> tuple[float, float]:
    kept = np.array([value for value in values if not np.isnan(value)])
    if not len(kept):
        return np.nan, np.nan
    if median and len(kept) > 1:  # one standard error either side, by the order statistics
        low, high = np.quantile(kept, 0.5 + np.array([-0.5, 0.5]) / np.sqrt(len(kept)))
        return float(np.median(kept)), (high - low) / 2
    with np.errstate(invalid="ignore"):
        mean, error = (
            kept.mean(),
            kept.std(ddof=1) / np.sqrt(len(kept)) if len(kept) > 1 else np.nan,
        )
    return mean, error


def tabulate(
    citation: str, experiments: Sequence[Experiment], records: list[dict[str, Any]], findings: str
) -> Replication:
    """Average the records, and write the report."""
    rows = []
    for experiment in experiments:
        for cell in experiment.cells:
            own = [
                r
                for r in records
                if (r["experiment"], r["setting"]) == (experiment.title, cell.label)
            ]
            good = [record["values"] for record in own if record["error"] is None]
            measured = [name for values in good for way in _WAYS for name in values.get(way, {})]
            for measure in dict.fromkeys([*measured, *cell.published]) or ["(nothing measured)"]:
                row = {"experiment": experiment.title, "setting": cell.label, "measure": measure}
                figures = {"published": cell.published.get(measure, np.nan)}
                for way in _WAYS:
                    values = [each.get(way, {}).get(measure, np.nan) for each in good]
                    figures[way], figures[f"{way}_se"] = _average(
                        values, measure in experiment.median
                    )
                counts = {
                    "reps": len(good),
                    "failed": len(own) - len(good),
                    "data": experiment.data,
                }
                rows.append({**row, **figures, **counts})
    columns = ["experiment", "setting", "measure", *_FIGURES, "reps", "failed", "data"]
    table = pd.DataFrame(rows, columns=columns)
    runs = pd.DataFrame(
        [
            [*(record[key] for key in _KEYS), way, measure, value]
            for record in records
            for way, values in record["values"].items()
            for measure, value in values.items()
        ],
        columns=[*_KEYS, "method", "measure", "value"],
    )
    failures = pd.DataFrame([r for r in records if r["error"]], columns=[*_KEYS, "error"])
    lines = [_fill(f"Replication of {citation}"), "=" * WIDTH]
    key = (
        "'published' is the paper's own figure, 'paper's method' is its procedure as "
        "implemented here, and 'default' is semivary's. Monte Carlo errors are in brackets."
    )
    lines += [_fill(key)] * bool(experiments)
    for experiment in experiments:
        own_failures = failures[failures["experiment"] == experiment.title]
        lines += [
            "",
            *_section(experiment, table[table["experiment"] == experiment.title], own_failures),
        ]
    if findings:
        lines += ["", ANALYSIS, "-" * WIDTH, *map(_fill, findings.splitlines())]
    return Replication(table, runs, failures, "\n".join(lines))


def _fill(text: str) -> str:
    indent = " " * (len(text) - len(text.lstrip()))
    return text if len(text) <= WIDTH else textwrap.fill(text, WIDTH, subsequent_indent=indent)


def _figure(value: float, error: float = np.nan) -> str:
    if np.isnan(value):
        return "-"
    return number(value, 3) + ("" if np.isnan(error) else f" ({number(error, 2)})")


def _section(experiment: Experiment, table: pd.DataFrame, failures: pd.DataFrame) -> list[str]:
    rows = []
    for setting, own in table.groupby("setting", sort=False):
        failed = own["failed"].iloc[0]
        rows.append([str(setting) + (f" ({failed} FAILED)" if failed else ""), "", "", ""])
        for row in own.itertuples():
            published = "-" if np.isnan(row.published) else f"{row.published:g}"
            ours = _figure(row.paper, row.paper_se), _figure(row.default, row.default_se)
            rows.append([f"  {row.measure}", published, *ours])
    header = ["", "published", "paper's method", "default"]
    *title, rule = Table(experiment.title, header, []).lines()[:-1]
    body = Table("", header, rows, most_rows=len(rows)).lines()[2:]
    repeats = f" {experiment.reps:,} replications per setting." * (experiment.reps > 1)
    lines = [*title, rule, _fill(f"Data: {experiment.data.rstrip('.')}.{repeats}"), *body]
    for error, own in failures.groupby("error", sort=False):
        lines.append(
            _fill(f"Failed {len(own)} times, first with seed {own['seed'].iloc[0]}: {error}")
        )
    return lines + [_fill(f"Note: {experiment.note}")] * bool(experiment.note)
