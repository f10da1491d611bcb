"""Comparing models out of sample."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._progress import progress_bar
from semivary.errors import (
    SemivaryError,
    check_choice,
    check_count,
    held_warnings,
    refuse_unused,
    warn,
)
from semivary.families import Family
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.noise import find_time, framed_sites
from semivary.formula.pairs import is_place
from semivary.formula.problem import prior_weights
from semivary.formula.table import DataTable, normalise
from semivary.models.base import Model, on_complete_rows
from semivary.models.hazard.held_out import by_subject, held_out_deviance
from semivary.models.vcm.cautions.noise import TOO_CONFIDENT
from semivary.models.vcm.model import VCM
from semivary.models.vcm.results import VCMResults
from semivary.noise.times import Times, time_blocks
from semivary.results.base import Results
from semivary.terms.sites import k_means, nearest_of

#: Each fold holds out at least this many blocks, so that none is a long extrapolation.
_BLOCKS_A_FOLD = 6
_MODEL_OPTIONS = {"family", "weights", "freq_weights", "subset", "offset", "exposure", "missing"}


def cross_validate(
    models: Any,
    data: Any = None,
    *,
    split: str | None = None,
    by: Any = None,
    folds: int = 5,
    forecast: bool = False,
    seed: int | None = 0,
    progress: bool | None = None,
    **model_options: Any,
) -> pd.DataFrame:
    """Compare models by how well they predict rows that they were not fitted to.

    Each fold starts again from the formula, so transforms, smoothing and any selection of
    structure see only its training rows. All models use the same rows and the same folds.

    Parameters
    ----------
    models : candidate, list or dict of candidates
        A candidate is a model, a formula for `vcm`, fitted results, or a pair of any of these and
        a dict of options for ``fit``. Results are refitted with the options that they had. A
        dict's keys name the rows of the result.
    data : DataFrame, optional
        For candidates given as formulas.
    split : {"rows", "blocks", "clusters", "time", "space"}, optional
        Hold out random rows; random blocks of time; random whole clusters; or each of the later
        stretches of time, training on everything before it; or random blocks of a map, six for
        each fold, which shows how a model does where it has no data.
        The default is "blocks" if a model
        finds serial errors, since a row's neighbours would give its error away; a survey's
        PSUs, if it has any; and else "rows".
    by : str or array_like, optional
        The clusters or the times. By default, those of the formula's ``cluster()``; for time,
        failing that, an index of dates. For space, a place such as ``"place(east, north)"``; by
        default, that of a formula.
    folds : int
    forecast : bool
        Score `forecast` in place of `predict`. With ``split="time"``, which is then the default,
        each held-out row is forecast one step ahead; otherwise held-out rows are gaps to fill.
    seed : int, optional
        For the random splits.
    progress : bool, optional
    **model_options
        `family`, `weights` and the other options of `vcm`, for formulas.

    Returns
    -------
    DataFrame
        One row per model: the mean held-out `deviance` and its `se`; the `difference` from
        the best model and its `difference_se`; `rmse`; `mae`; and `nobs`, the rows scored.
        Hazard models hold out whole subjects, and have no `rmse` or `mae`.

    Examples
    --------
    >>> import semivary as sv
    >>> candidates = {"linear": "medv ~ rm + lstat", "varying": "medv ~ vc(rm, by=lstat)"}
    >>> sv.cross_validate(candidates, sv.datasets.load("boston"))["deviance"].idxmin()
    'varying'
    """
    check_choice("split", split, (None, "rows", "blocks", "clusters", "time", "space"))
    check_count("folds", folds, 2)
    check_choice("forecast", forecast, (False, True))
    split = split or ("time" if forecast else None)
    unknown = set(model_options) - _MODEL_OPTIONS
    if unknown:
        raise TypeError(
            f"cross_validate() got an unexpected keyword argument {min(unknown)!r}. Options for "
            "fit() go beside their model, as in (formula, {'smoother': 'kernel'})."
        )
    candidates = _read_candidates(models, data, model_options)
    designs = [model.design for model, _ in candidates.values()]
    shared = _shared_rows(designs)
    split, by = by_subject([model for model, _ in candidates.values()], split, by, forecast)
    is_hazard = next(iter(candidates.values()))[0]._family.is_hazard
    if split in (None, "rows", "blocks"):
        refuse_unused(f"split={split or 'rows'!r}", by=by)
    if split is None and (sample := designs[0].sample) and sample.is_clustered:
        split = "clusters"
    labels = _blocks(candidates.values(), folds, split) if split in (None, "blocks") else None
    if split in ("clusters", "time"):
        design, values = _split_values(designs, split, by)
        labels = design.rows.scatter(values)
    if split == "space":
        labels = _space_blocks(designs, by, folds)
    split = split or ("rows" if labels is None else "blocks")
    fold_of, units = _assign_folds(labels, shared, split, folds, seed)
    tested, table = fold_of >= 0, {name: np.full(len(shared), np.nan) for name in candidates}
    fitted_families: dict[str, list[Family]] = {name: [] for name in candidates}
    cautions: dict[str, str] = {}
    steps = list(itertools.product(candidates, range(folds)))
    for name, fold in progress_bar(progress, "folds", steps):
        held = fold_of == fold
        train = shared & (fold_of < fold if split == "time" else ~held)
        try:
            predict = partial(_forecast, split == "time") if forecast else None
            predict = partial(held_out_deviance, candidates[name][0]) if is_hazard else predict
            table[name][held], family, raised = _predict_fold(
                *candidates[name], train, held, predict
            )
        except SemivaryError as error:
            raise SemivaryError(f"In fold {fold + 1} of {name!r}: {error}") from error
        fitted_families[name].append(family)
        cautions |= {name: raised[0]} if raised else {}
    for name, caution in cautions.items():
        warn(f"In at least one fold of {name!r}: {caution}")
    first, scoring = designs[0], _scoring_families(fitted_families)
    y, weights = (
        first.rows.scatter(v)[tested] for v in (first.response.values, prior_weights(first))
    )
    others = (design.rows.scatter(prior_weights(design))[tested] for design in designs[1:])
    if not all(np.allclose(own / own.mean(), weights / weights.mean()) for own in others):
        warn(f"The models' weights differ. All are scored with those of {next(iter(table))!r}.")
    losses = {
        name: (scoring[name].unit_deviance(y, predicted[tested]), y - predicted[tested])
        for name, predicted in table.items()
    }
    if is_hazard:  # the table holds deviances, and a censored time has no error
        losses = {name: (own[tested], y * np.nan) for name, own in table.items()}
    comparable = len({family.label for family in scoring.values()}) == 1
    return _score(losses, weights, units[tested], comparable)


def _scoring_families(fitted: Mapping[str, list[Family]]) -> dict[str, Family]:
    """Negative binomial models share one alpha, or the worst fit's would make it look best."""
    alphas = [np.mean([f.alpha or 0 for f in each]) for each in fitted.values() if each[0].alpha]
    every = [family for each in fitted.values() for family in each]
    return {
        name: each[0].with_alpha(float(min(alphas)))
        if each[0].alpha
        else each[0].for_scoring(every)
        for name, each in fitted.items()
    }


def _read_candidates(
    models: Any, data: Any, model_options: Mapping[str, Any]
) -> dict[str, tuple[Model, dict[str, Any]]]:
    def is_pair(entry: Any) -> bool:
        return isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], Mapping)

    if isinstance(models, Mapping):
        entries = list(models.items())
    else:
        several = isinstance(models, list | tuple) and not is_pair(models)
        entries = [(None, entry) for entry in (models if several else [models])]
    candidates: dict[str, tuple[Model, dict[str, Any]]] = {}
    formulas = False
    for name, entry in entries:
        model, options = (entry[0], dict(entry[1])) if is_pair(entry) else (entry, {})
        if isinstance(model, Results):
            model, given = _recipe(model)
            options = {**given, **options}
        if isinstance(model, str):
            if data is None:
                raise SemivaryError("A formula needs data. Pass it second, or pass models.")
            model, formulas = VCM.from_formula(model, data, **model_options), True
        if not isinstance(model, Model):
            raise SemivaryError(
                "cross_validate takes formulas, models or their results, "
                f"not a {type(model).__name__}."
            )
        if name is None:
            kind = [] if type(model) is VCM else [type(model).__name__]
            details = ", ".join([*kind, *(f"{key}={value!r}" for key, value in options.items())])
            name = model.design.formula + (f" ({details})" if details else "")
            name += f" #{len(candidates) + 1}" * (name in candidates)
        candidates[name] = on_complete_rows(model, options)
    if not candidates:
        raise SemivaryError("cross_validate needs at least one model.")
    if not formulas:
        refuse_unused("models that are already built", data=data, **model_options)
    return candidates


def _recipe(results: Results) -> tuple[Model, dict[str, Any]]:
    """The model that was fitted, and the options that its ``fit`` was given."""
    if results._recipe is None:
        raise SemivaryError(
            "These results do not keep their model and its data, as saved or pickled ones never "
            "do. Pass the model, unfitted."
        )
    return results._recipe


def _shared_rows(designs: Sequence[Design]) -> Array:
    first = designs[0]
    if not all(design.rows.labels.equals(first.rows.labels) for design in designs):
        raise SemivaryError("The models must be built on the same frame to be compared.")
    shared = np.all([design.used for design in designs], axis=0)
    responses = [design.rows.scatter(design.response.values)[shared] for design in designs]
    if not all(np.array_equal(response, responses[0]) for response in responses):
        raise SemivaryError(
            "The models must have the same response for their errors to be compared."
        )
    return shared


def _split_values(designs: Sequence[Design], split: str, by: Any) -> tuple[Design, Array]:
    """A design, and its rows' cluster codes or times."""
    if by is not None:
        column = designs[0].column(by, "by")
        if split == "clusters":
            return designs[0], pd.factorize(column)[0]
        values = normalise(column, "by")
        return designs[0], Axis.of(values, by if isinstance(by, str) else "by").numbers(values)
    for design in designs:
        dated = [v for name, v in design.clocks.items() if design.encoder.axes[name].kind == "date"]
        clusters = [design.sample.psus if design.sample else None, design.rows.clusters]
        clock = find_time(design)
        options = clusters if split == "clusters" else [design.time, *dated, clock and clock[0]]
        for option in options:
            if option is not None:
                return design, option
    raise SemivaryError(f"split={split!r} needs by=, the column that holds the {split}.")


def _blocks(
    candidates: Iterable[tuple[Model, Mapping[str, Any]]], folds: int, split: str | None
) -> Array | None:
    """Each row's block of time, to outlast the longest memory of any model's errors."""
    found = []
    for model, options in candidates:
        clock = find_time(model.design, options.get("time"))
        if clock is None:
            continue
        with held_warnings(), np.errstate(all="ignore"):
            results = model.fit(**options)
        serial = results._noise.correlation if isinstance(results, VCMResults) else None
        memory = serial and serial.long_run
        if memory or split:
            found.append((memory or 1.0, clock[0], model.design.rows))
    if not found:
        if split:
            raise SemivaryError(
                "split='blocks' needs the order of the rows. Give a model the option time, as in "
                "(formula, {'time': 'day'})."
            )
        return None
    memory, times, rows = max(found, key=lambda each: each[0])
    return rows.scatter(time_blocks(Times.of(times, rows.clusters), memory, _BLOCKS_A_FOLD * folds))


def _space_blocks(designs: Sequence[Design], by: Any, folds: int) -> Array:
    """Each row's compact group of sites."""
    design = next((each for each in designs if each.encoder.map), None)
    if isinstance(by, str) and is_place(by.strip()):
        design = designs[0].rebuild(f"{' + '.join(designs[0].encoder.formula.response)} ~ {by}")
        if design.nobs < designs[0].nobs:
            raise SemivaryError(f"{by} is missing in some of the rows used. Remove those rows.")
    elif by is not None or design is None:
        raise SemivaryError(
            "split='space' needs the map: a place() in a formula, or by='place(east, north)'."
        )
    sites = framed_sites(design)
    assert sites is not None
    return design.rows.scatter(nearest_of(k_means(sites, _BLOCKS_A_FOLD * folds), sites))


def _assign_folds(
    labels: Array | None, shared: Array, split: str, folds: int, seed: int | None
) -> tuple[Array, Array]:
    """Number each row's test fold (-1 if it is never tested), and its independent unit."""
    units = np.full(len(shared), -1)
    kept = np.arange(shared.sum()) if labels is None else labels[shared]
    units[shared] = np.unique(kept, return_inverse=True)[1]
    count = units.max() + 1
    if count < folds + (split == "time"):
        unit = "site" if split == "space" else split.rstrip("s")
        raise SemivaryError(f"{count} distinct {unit}s are too few for {folds} folds.")
    if split == "time":
        fold_of_unit = np.arange(count) * (folds + 1) // count - 1
    else:
        fold_of_unit = np.random.default_rng(seed).permutation(count) % folds
    return np.where(shared, fold_of_unit[units], -1), units


def _predict_fold(
    model: Model,
    options: Mapping[str, Any],
    train: Array,
    held: Array,
    predict: Callable[..., Array] | None,
) -> tuple[Array, Family, list[str]]:
    with held_warnings() as raised, np.errstate(all="ignore"):
        results = type(model)(model.design.rebuild(only=train), family=model._family).fit(**options)
        cautions = [text for text in raised if TOO_CONFIDENT not in text]
        # Held-out rows often lie just beyond the training range; that is part of the test.
        table = model.design.origin.table
        predicted = (
            predict(results, table, held)
            if predict
            else results._predict_held_out(table, held)[held]
        )
    return (
        predicted,
        getattr(getattr(results, "_fit", None), "family", model._family),
        cautions,
    )


def _forecast(one_step: bool, results: Results, table: DataTable, held: Array) -> Array:
    if not hasattr(results, "forecast"):
        raise SemivaryError(f"A {type(results).__name__} has no forecast. Leave out forecast=.")
    rows, encoder = table.take(np.flatnonzero(held)), results.design.encoder
    for code in () if one_step else encoder.formula.response:
        for name in encoder.expressions[code].inputs:
            rows.add(str(name), np.full(rows.length, np.nan))
    return results.forecast(rows).to_numpy()


def _score(
    losses: Mapping[str, tuple[Array, Array]], weights: Array, units: Array, comparable: bool
) -> pd.DataFrame:
    weights, units = weights / weights.sum(), np.unique(units, return_inverse=True)[1]

    def standard_error(values: Array) -> float:
        totals = np.bincount(units, weights * (values - weights @ values))
        return float(np.sqrt(totals @ totals * len(totals) / max(len(totals) - 1, 1)))

    if not comparable:
        warn("The families differ, so their deviances cannot be compared. Use rmse or mae.")
    best = min((deviance for deviance, _ in losses.values()), key=lambda values: weights @ values)
    rows = {
        name: {
            "deviance": weights @ deviance,
            "se": standard_error(deviance),
            "difference": weights @ (deviance - best) if comparable else np.nan,
            "difference_se": standard_error(deviance - best) if comparable else np.nan,
            "rmse": np.sqrt(weights @ errors**2),
            "mae": weights @ np.abs(errors),
            "nobs": len(errors),
        }
        for name, (deviance, errors) in losses.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
