"""What each subcommand does."""

from __future__ import annotations

import inspect
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import semivary as sv
from semivary._files import replacing
from semivary.cli.arguments import BUILDING, COV_KWDS, FITTING, READING
from semivary.cli.report import html_report
from semivary.datasets.catalogue import CATALOGUE
from semivary.errors import SemivaryError, check_alpha, listing, refuse_unused, suggestion
from semivary.formula.design import Design
from semivary.formula.table import DataTable
from semivary.io.reader import read_table
from semivary.io.writer import as_text, table_format, write_table
from semivary.lessons import write as write_lessons
from semivary.results.summary import spreadsheet_text

_CLASSES = {
    "vcm": "VCM",
    "sparse_vcm": "SparseVCM",
    "grouped_vcm": "GroupedVCM",
    "panel_vcam": "PanelVCAM",
    "subgroup_aplm": "SubgroupAPLM",
}
_IMAGES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _read(arguments: Namespace) -> pd.DataFrame:
    name, options = arguments.data, _given(arguments, READING)
    if name in CATALOGUE and not Path(name).is_file():
        refuse_unused("a bundled dataset", **options)
        return sv.datasets.load(name)
    if not Path(name).expanduser().exists() and not Path(name).suffix:
        raise SemivaryError(f"There is no file or dataset {name!r}. {suggestion(name, CATALOGUE)}")
    return read_table(name, **options)


def _check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work is done, a file that cannot be written or would replace another."""
    given = (Path(name).expanduser() for name in inputs if name)
    taken = {path.resolve() for path in given if path.is_file()}
    for name in filter(None, outputs):
        path = Path(name).expanduser().resolve()
        if path in taken:
            raise SemivaryError(f"{name} is already an input or output here. Choose another name.")
        if path.is_dir() or not path.parent.is_dir():
            reason = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise SemivaryError(f"Cannot write {name}: {reason}.")
        taken.add(path)


def _check_table(output: str | None, inputs: Iterable[str | None]) -> None:
    """As `_check_outputs`, for one table; and refuse a format that is not written."""
    _check_outputs([output], inputs)
    table_format(output or "")


def _write_csv(frame: pd.DataFrame, path: str | None) -> None:
    """Print the table, or write it; as CSV unless the name asks for another format."""
    if path is None:
        sys.stdout.write(as_text(frame, spreadsheet_text))
    else:
        write_table(frame, path, spreadsheet_text)


def _model_for(design: Design) -> str:
    if any(term.subgroup for term in design.terms):
        return "subgroup_aplm"
    return "panel_vcam" if any(term.by and term.argument for term in design.terms) else "vcm"


def _imputations(data: pd.DataFrame, arguments: Namespace) -> list[pd.DataFrame]:
    """The data; or each of the imputations that are stacked in it."""
    if arguments.imputations is None:
        return [data]
    wanted = {"save": arguments.save, "report": arguments.report, "check": arguments.check or None}
    refuse_unused("pooled imputations", **wanted)
    numbers = DataTable(data).raw(arguments.imputations)
    if numbers.isna().any():
        raise SemivaryError(f"{arguments.imputations} is missing in {numbers.isna().sum():,} rows.")
    return [part.drop(columns=numbers.name) for _, part in data.groupby(numbers)]


def fit(arguments: Namespace) -> None:
    """Fit a model, print its summary, and write whatever else was asked for."""
    check_alpha(arguments.alpha)
    _check_outputs(
        [arguments.plot, arguments.curves, arguments.save, arguments.report], [arguments.data]
    )
    if arguments.plot and Path(arguments.plot).suffix.lower() not in _IMAGES:
        raise SemivaryError(f"The plot's name must end in one of {', '.join(_IMAGES)}.")
    table_format(arguments.curves or "")
    building, options = _given(arguments, BUILDING), _given(arguments, FITTING)
    family = building.pop("family", "gaussian")
    parts = _imputations(_read(arguments), arguments)
    designs = [Design.from_formula(arguments.formula, part, **building) for part in parts]
    name = arguments.model or _model_for(designs[0])
    model, *others = (getattr(sv, _CLASSES[name])(design, family=family) for design in designs)
    keywords = _given(arguments, COV_KWDS)
    if name == "panel_vcam" and "groups" in keywords:
        options["groups"] = keywords.pop("groups")
    if "time" in keywords and options.get("noise") != "independent":
        options["time"] = keywords.pop("time")
    if keywords:
        options["cov_kwds"] = keywords
    unknown = [
        option for option in options if option not in inspect.signature(model.fit).parameters
    ]
    flags = [
        f"--{key.replace('_', '-')}"
        for o in unknown
        for key in (keywords if o == "cov_kwds" else [o])
    ]
    if flags:
        raise SemivaryError(f"The model {name} does not take {listing(flags)}. See --model.")
    with warnings.catch_warnings(record=True) as raised:
        fits = [each.fit(**options) for each in (model, *others)]
    results: Any = sv.pool(fits) if arguments.imputations else fits[0]
    print(results.summary(arguments.alpha))
    if arguments.check:
        print(f"\n{results.check()!r}")
    for warning in raised:
        if str(warning.message) not in fits[0]._cautions:  # the summary has shown those
            warnings.showwarning(warning.message, warning.category, "", 0)
    _write_outputs(results, arguments)


def _write_outputs(results: Any, arguments: Namespace) -> None:
    bands = {"alpha": arguments.alpha, "simultaneous": arguments.simultaneous}
    if arguments.save:
        results.save(arguments.save)
    if arguments.report:
        page = html_report(results, **bands)
        with replacing(arguments.report) as scratch:
            scratch.write_text(page, encoding="utf-8")
    if arguments.curves:
        _write_csv(results.bands(**bands), arguments.curves)
    if arguments.plot:
        figure = results.plot(**bands)
        with replacing(arguments.plot) as scratch:
            figure.savefig(scratch, dpi=120)


def predict(arguments: Namespace) -> None:
    """Write one prediction per row of the data."""
    _check_table(arguments.output, [arguments.saved, arguments.data])
    results, data = sv.load(arguments.saved), _read(arguments)
    options = {"random_effects": False} if arguments.no_random_effects else {}
    if arguments.at:
        if not hasattr(results, "survival"):
            raise SemivaryError("--at gives times of follow-up, so it needs a Surv() model.")
        data.index = pd.RangeIndex(1, len(data) + 1)
        options |= _given(arguments, ["alpha"])
        _write_csv(results.survival(data, arguments.at, **options), arguments.output)
        return
    if arguments.intervals:
        frame = results.get_prediction(data, **options).summary_frame(
            **_given(arguments, ["alpha"])
        )
    else:
        refuse_unused("predictions without --intervals", alpha=arguments.alpha)
        name = "survival" if hasattr(results, "survival") else "mean"
        frame = results.predict(data, **options).to_frame(name)
    frame.insert(0, "row", range(1, len(frame) + 1))
    _write_csv(frame, arguments.output)


def forecast(arguments: Namespace) -> None:
    """Write one forecast per row of the data, or per series and period."""
    _check_table(arguments.output, [arguments.saved, arguments.data])
    results, data = sv.load(arguments.saved), _read(arguments) if arguments.data else None
    if not hasattr(results, "get_forecast") or hasattr(results, "survival"):
        raise SemivaryError("This model has no forecasts. Use 'semivary predict'.")
    frame = results.get_forecast(data, steps=arguments.steps).summary_frame(arguments.alpha)
    if data is not None:
        frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    _write_csv(frame.reset_index(), arguments.output)


def datasets(arguments: Namespace) -> None:
    """List the datasets, or describe, fetch or export one."""
    name = arguments.name
    if name is None:
        if arguments.output or arguments.fetch:
            raise SemivaryError(f"Name a dataset: {listing(CATALOGUE)}.")
        print("\n".join(f"{about.name:<11}{about.title}" for about in CATALOGUE.values()))
    elif arguments.output:
        _check_table(arguments.output, [])
        _write_csv(
            (sv.datasets.fetch if arguments.fetch else sv.datasets.load)(name), arguments.output
        )
    elif arguments.fetch:
        raise SemivaryError("--fetch needs --output, the CSV file to write.")
    else:
        print(sv.datasets.describe(name))


def replicate(arguments: Namespace) -> None:
    """Rerun a paper's study; the runner prints it."""
    _check_table(arguments.output, [arguments.data])
    replication = sv.replicate(
        arguments.study,
        n_jobs=arguments.jobs,
        data=read_table(arguments.data) if arguments.data else None,
        **_given(arguments, ("quick", "reps", "seed", "only", "figures", "checkpoint")),
    )
    if arguments.output:
        _write_csv(replication.table, arguments.output)


def lessons(arguments: Namespace) -> None:
    """Write the notebooks, and list them."""
    print(*write_lessons(Path(arguments.folder).expanduser()), sep="\n")
