"""The frames of ``survival()``, ``predict()`` and ``restricted_mean()``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array, check_memory
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_alpha, listing, refuse_unused, warn
from semivary.formula.table import DataTable
from semivary.inference.bands import critical_value
from semivary.models.hazard.estimates import HazardEstimates
from semivary.models.hazard.survival import Hazards, degrees_of_freedom
from semivary.models.vcm.population import averages_effects
from semivary.results.curves import GRID_SIZE, warn_if_outside


def hazards_of(
    results: HazardEstimates,
    data: Any,
    random_effects: bool | str,
    offset: Any = None,
    timed: bool = False,
) -> Hazards:
    """Code the rows of `data`, or the fitted ones. If `timed`, they need their own times."""
    averaged, name = averages_effects(results._fitted, random_effects), results._time.name
    clusters, encoder = random_effects == 1 and results._has_effects, results.design.encoder
    if data is None:
        rows = results._encode(None, clusters, offset=offset)
    else:
        table = DataTable(data)
        if timed and not encoder.evaluator(table).has_columns(encoder.expressions[name]):
            raise SemivaryError(
                f"A hazard model predicts at a time. Pass at=, or give the rows their own {name}."
            )
        encoder = encoder if timed else results._without_time(encoder)
        rows = encoder.encode(table, clusters=clusters, offset=offset)
    warn_if_outside(results._split, {k: u for k, u in rows.indexes.items() if k != name})
    return Hazards(results._fitted, results._follow_up.cuts, name, rows, averaged)


def one_time(results: HazardEstimates, given: Any, option: str) -> float:
    if np.ndim(given) or pd.isna(given):
        raise SemivaryError(f"{option} must be one value of {results._time.name}, not {given!r}.")
    return float(results._time.points(given)[0])


def read_start(results: HazardEstimates, start: Any) -> float:
    """The time that subjects are known to have survived to."""
    low, high = results._follow_up.cuts[[0, -1]]
    time = low if start is None else one_time(results, start, "start")
    if not low <= time < high:
        ends = map(results._time.show, (low, high))
        raise SemivaryError("start must lie within follow-up, from {} to {}.".format(*ends))
    return float(time)


def check_times(results: HazardEstimates, times: Array, start: float) -> None:
    axis, end = results._time, results._follow_up.cuts[-1]
    if (times < start).any():
        raise SemivaryError(
            f"Survival is counted from {axis.name} = {axis.show(start)}, so it has no value at "
            f"{axis.show(times.min())}."
        )
    if count := int(np.sum(times > end * (1 + 1e-9 * np.sign(end)))):
        warn(
            f"{axis.name} lies beyond the end of follow-up, {axis.show(end)}, at {count:,} of the "
            "points. The last hazard is carried on there."
        )


def _limits(hazards: Hazards, start: float, at: Array, alpha: float) -> list[Array]:
    """Survival with its lower and upper limits, at a row of times for each row."""
    with one_thread():
        hazards = hazards.having_reached(start)
        logs, variance, dof = hazards.log_cumulative(start, at)
    half = critical_value(alpha, dof) * np.sqrt(variance)
    return [hazards.survival(np.exp((logs + k * half).clip(max=300))) for k in (0, 1, -1)]


def survival_frame(
    results: HazardEstimates, hazards: Hazards, at: Any, alpha: float, start: Any
) -> pd.DataFrame:
    check_alpha(alpha)
    origin, rows = read_start(results, start), hazards.rows
    end = results._follow_up.cuts[-1]
    times = np.linspace(origin, end, GRID_SIZE) if at is None else results._time.points(at)
    check_times(results, times, origin)
    check_memory(12 * len(rows.labels) * len(times), "This table", "Ask for fewer rows or times.")
    values = _limits(hazards, origin, np.tile(times, (len(rows), 1)), alpha)
    frame = {
        "row": rows.labels.to_flat_index().repeat(len(times)),
        "at": results._time.labels(np.tile(times, len(rows.labels))),
    }
    names = "estimate", "lower", "upper"
    return pd.DataFrame(
        frame | {k: rows.scatter(v).ravel() for k, v in zip(names, values, strict=True)}
    )


@dataclass(frozen=True, eq=False)
class SurvivalPrediction:
    """Each row's chance of surviving from `_start` to its one of `_times`."""

    _hazards: Hazards
    _start: float
    _times: Array

    @classmethod
    def of(
        cls, results: HazardEstimates, data: Any, at: Any, random_effects: bool | str, offset: Any
    ) -> SurvivalPrediction:
        hazards = hazards_of(results, data, random_effects, offset, timed=at is None)
        rows, start = hazards.rows, read_start(results, None)
        times = (
            rows.indexes[hazards.time] if at is None else np.array([one_time(results, at, "at")])
        )
        check_times(results, times, start)
        return cls(hazards, start, np.broadcast_to(times, len(rows)))

    def _values(self, which: str) -> pd.Series:
        hazards, rows = self._hazards, self._hazards.rows
        if which != "survival":
            refuse_unused(
                f"which={which!r}", **{"random_effects='average'": hazards.averaged or None}
            )
        with one_thread():
            if not len(rows):
                values = np.zeros(0)
            elif which in ("hazard", "linear"):
                values = hazards.log_hazard(self._times)
                values = np.exp(values) if which == "hazard" else values
            else:
                values = hazards.at_own_times(np.full(len(rows), self._start), self._times)[0]
                values = hazards.survival(values[:, None])[:, 0] if which == "survival" else values
        return pd.Series(rows.scatter(values), rows.labels, name=which)

    @property
    def predicted_mean(self) -> pd.Series:
        """The chances."""
        return self._values("survival")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns survival, lower and upper."""
        check_alpha(alpha)
        rows = self._hazards.rows
        values = np.hstack(_limits(self._hazards, self._start, self._times[:, None], alpha))
        return pd.DataFrame(rows.scatter(values), rows.labels, ["survival", "lower", "upper"])


def levels_of(results: HazardEstimates, by: Any) -> tuple[str, list[Any]]:
    """The column that `by` means, and its levels."""
    name = results._inputs.column_for(by)
    levels = results._inputs.levels(name)
    if levels is None:
        raise SemivaryError(
            f"by= takes a covariate of labels or of two values. For {name}, pass rows as data, "
            "such as those of grid()."
        )
    return name, levels


def _standardised(
    results: HazardEstimates, by: Any, start: float, until: float
) -> tuple[pd.Index, Array, Array, Array]:
    """Each level, the subjects' mean had all that level, its gradient, and each subject's part."""
    inputs, follow_up = results._inputs, results._follow_up
    first = follow_up.first_rows_after(start if start > follow_up.cuts[0] else -np.inf)
    frame, shares = (
        inputs.frame.iloc[first],
        results._weights[first] / results._weights[first].sum(),
    )
    labels, frames = pd.Index(["all"]), [frame]
    if by is not None:
        name, levels = levels_of(results, by)
        encoder = inputs.encoders[0]
        codes = (*encoder.factors, *encoder.index_codes)
        if not any(name in encoder.expressions[code].inputs for code in codes):
            raise SemivaryError(
                f"{name} is not in the selected model. To compare its levels, write it outside "
                "vc(), or use vcm."
            )
        labels, frames = pd.Index(levels, name=name), [frame.assign(**{name: v}) for v in levels]
    found = []
    for each in frames:
        rows = results._without_time(inputs.encoders[0]).encode(each, clusters=False)
        hazards = Hazards(results._fitted, results._follow_up.cuts, results._time.name, rows, True)
        found.append(hazards.restricted_means(start, until, shares))
    own, gradients = np.column_stack([m for m, _ in found]), np.vstack([g for _, g in found])
    parts = np.zeros((results.nobs, len(labels)))
    parts[first] = shares[:, None] * (own - shares @ own)
    return labels, shares @ own, gradients, parts


def _sampling_variance(results: HazardEstimates, parts: Array) -> Array:
    """That of the sums of columns, to which each row gives a part."""
    design = results.design
    if design.sample:
        return design.sample.variance(parts)
    if design.rows.clusters is not None:
        parts = np.column_stack([np.bincount(design.rows.clusters, part) for part in parts.T])
    return np.sum(parts**2, axis=0)


def restricted_means(
    results: HazardEstimates, data: Any, until: Any, by: Any, alpha: float, start: Any, offset: Any
) -> pd.DataFrame:
    check_alpha(alpha)
    origin, end = read_start(results, start), one_time(results, until, "until")
    if not origin < end <= results._follow_up.cuts[-1]:
        ends = map(results._time.show, (origin, results._follow_up.cuts[-1]))
        raise SemivaryError("until must lie within follow-up: after {}, and by {}.".format(*ends))
    with one_thread():
        if data is None:
            refuse_unused("the fitted rows; pass data too", offset=offset)
            labels, means, gradients, parts = _standardised(results, by, origin, end)
        else:
            refuse_unused("a call with data, whose rows are compared", by=by)
            hazards = replace(hazards_of(results, data, False, offset), averaged=True)
            labels, parts = hazards.rows.labels, None
            if len(hazards.rows) < max(len(labels), 1):
                lost = labels.difference(hazards.rows.used_labels)
                raise SemivaryError(f"data needs complete rows to compare. See {listing(lost)}.")
            means, gradients = hazards.restricted_means(origin, end, None)
        columns = {}
        for prefix, less in (("", 0), ("difference_", 1)):
            centre, own = means - less * means[0], gradients - less * gradients[0]
            variance = np.sum(own @ results._fitted._spline_inference.covariance * own, axis=1)
            if parts is not None:
                variance += _sampling_variance(results, parts - less * parts[:, :1])
            se = np.where(variance > 0, np.sqrt(variance.clip(0)), np.nan)
            dof = degrees_of_freedom(
                results._fitted, np.where(np.isnan(se)[:, None], gradients, own)
            )
            half = critical_value(alpha, dof) * se
            columns[prefix[:-1] or "estimate"] = centre
            columns |= {
                f"{prefix}se": se,
                f"{prefix}lower": centre - half,
                f"{prefix}upper": centre + half,
            }
    columns["pvalue"] = 2 * special.stdtr(dof, -np.abs(centre) / se)
    frame = pd.DataFrame(columns, labels)
    frame[["lower", "upper"]] = frame[["lower", "upper"]].clip(0, end - origin)
    return frame if len(frame) > 1 else frame.iloc[:, :4]
