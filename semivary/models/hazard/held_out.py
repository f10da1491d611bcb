"""What `cross_validate` needs of hazard models: folds of whole subjects, and a held-out loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.table import DataTable
from semivary.models.base import Model
from semivary.models.hazard.model import HazardModel
from semivary.models.hazard.survival import Hazards


def by_subject(
    models: Sequence[Model], split: str | None, by: Any, forecast: bool
) -> tuple[str | None, Any]:
    """`split` and `by`. For hazard models, a subject's rows are held out together."""
    hazards = [model for model in models if isinstance(model, HazardModel)]
    if not hazards:
        return split, by
    times = [
        m.design.rows.scatter(np.column_stack([m._follow_up.start, m._follow_up.stop]))
        for m in hazards
    ]
    first, shared = hazards[0], np.all([m.design.used for m in models], axis=0)
    # A time of zero is moved by as much as the other rows used allow.
    slack = max(m._follow_up.stop.min() * (m._follow_up.start.max() == 0) for m in hazards)
    same = all(np.allclose(own[shared], times[0][shared], 1e-9, slack) for own in times)
    if len(hazards) < len(models) or not same:
        raise SemivaryError("A hazard model compares only with others of the same Surv().")
    if forecast or split == "blocks":
        raise SemivaryError(
            "Hazard models are scored on held-out subjects. Leave out forecast= and split=."
        )
    has_psus = split is None and first.design.sample and first.design.sample.is_clustered
    if split not in (None, "rows") or by is not None or has_psus:
        return split, by
    known = next((m for m in hazards if m._follow_up.subjects is not None), first)
    units = np.nan_to_num(known.design.rows.scatter(known._follow_up.units.astype(float)), nan=-1)
    return "clusters", units[first.design.used]


def held_out_deviance(model: Any, results: Any, table: DataTable, held: Array) -> Array:
    """-2 times the log-likelihood of each held-out row of the `model`, under the `results`."""
    follow_up, own = model._follow_up, held[model.design.used]
    encoder = results._without_time(results.design.encoder)
    rows = encoder.encode(table, clusters=results._has_effects, only=held, strict=False)
    if len(rows) < own.sum():
        raise SemivaryError("Some held-out rows cannot be coded as the training rows were.")
    hazards = Hazards(results._fitted, results._follow_up.cuts, results._time.name, rows)
    total, last = hazards.at_own_times(follow_up.start[own], follow_up.at_risk_until[own])
    return 2 * (total - special.xlogy(follow_up.event[own], last))
