"""Each cluster's own coefficients: the population's, plus its random effects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, check_memory
from semivary.errors import SemivaryError, listing
from semivary.inference.bands import critical_value
from semivary.models.vcm.clusters import EffectTerm, effect_terms
from semivary.models.vcm.curves import CurveTables
from semivary.results.base import NO_EFFECTS
from semivary.results.curves import band_frame, grid
from semivary.solve.clustering import Clustering


def own_bands(tables: CurveTables, labels: Any, at: Any, alpha: float) -> pd.DataFrame:
    if not (terms := effect_terms(tables.fitted)):
        raise SemivaryError(NO_EFFECTS)
    if labels is not None:
        labels = list(labels) if pd.api.types.is_list_like(labels) else [labels]
        if not labels:
            raise SemivaryError("Name at least one cluster, or none for all of them.")
        if unknown := [n for n in labels if not any(n in t.effects.index for t in terms)]:
            raise SemivaryError(f"The fit has no cluster {listing(map(repr, unknown))}.")
    frames = []
    for term in terms:
        known = term.effects.index
        codes = np.arange(len(known)) if labels is None else known.get_indexer(pd.Index(labels))
        curves = [block.term.name for block in term.coding.blocks if block.term.argument]
        plain = [n for b in term.coding.blocks if not b.term.argument for n in b.names]
        named = [(name, None) for name in plain if not (curves and name == "Intercept")]
        for name, curve in [*(("Intercept", curve) for curve in curves), *named]:
            if (codes >= 0).any():
                frames.append(_band(tables, term, codes[codes >= 0], name, curve, at, alpha))
    if at is not None and all(frame["at"].isna().all() for frame in frames):
        raise SemivaryError("No random effect belongs to a curve, so at= does not apply.")
    frame = pd.concat(frames, ignore_index=True)
    return frame if len(terms) > 1 else frame.drop(columns="cluster")


def _band(
    tables: CurveTables,
    term: EffectTerm,
    codes: Array,
    name: str,
    curve: str | None,
    at: Any,
    alpha: float,
) -> pd.DataFrame:
    """One coefficient in some clusters. With a random `curve`, their level along its index."""
    fitted, design = tables.fitted, tables.fitted.design
    random = design.encoder.curves[curve] if curve else None
    parts = [c for c in tables.coefficients if c.name in (name, curve)]
    indexes = list(dict.fromkeys(str(c.index) for c in parts if c.kind == "varying"))
    axis = random.axis if random else tables.stated.encoder.axes[indexes[0]] if indexes else None
    points, places = np.zeros(1), pd.Index([np.nan])
    if axis is not None:
        along = [index for index in indexes if tables.stated.encoder.axes[index].name == axis.name]
        indexes = along[:1]
        if along:
            points = tables.points(along[0], at)
        else:
            points = grid(random.basis.grid(2)) if at is None and random else axis.points(at)
        places = axis.labels(points)
    count = len(codes) * len(points)
    check_memory(20 * count * len(term.coding.names), "These bands", "Name fewer clusters.")
    x, z = np.zeros((count, len(design.names))), np.zeros((count, len(term.coding.names)))
    for coefficient in parts:
        x[:, list(coefficient.weights)] += list(coefficient.weights.values())
    z[:, [own == name for own in term.coding.names]] = 1
    if random is not None:
        own = [each.startswith(f"{curve} ") for each in term.coding.names]
        z[:, own] = np.tile(random.at(points), (len(codes), 1))
    values = {
        k: np.repeat([np.median(v, axis=0)], count, 0) for k, v in design.rows.indexes.items()
    }
    values |= {index: np.concatenate([points] * len(codes)) for index in indexes}
    mixed = [
        Clustering(codes.repeat(len(points)), z)
        if k == term.position
        else Clustering(np.full(count, -1), np.zeros((count, other.random.shape[1])))
        for k, other in enumerate(design.rows.mixed)
    ]
    rows = replace(design.rows, matrix=x, indexes=values, offset=None, others=tuple(mixed[1:]))
    rows = replace(rows, clusters=mixed[0].clusters, random=mixed[0].random)
    estimate = fitted.predictor(rows)
    interval = fitted.uncertainty(rows, estimate)[1]
    se = np.sqrt(interval.variance)
    half = critical_value(alpha, interval.dof) * se
    labels = term.effects.index[codes].repeat(len(points))
    limits = (
        np.minimum(interval.centre - half, estimate),
        np.maximum(interval.centre + half, estimate),
    )
    place = {"cluster": term.label, "label": labels, "term": name}
    return band_frame(
        place, places[np.tile(np.arange(len(points)), len(codes))], estimate, se, limits
    )
