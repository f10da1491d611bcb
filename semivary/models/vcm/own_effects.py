"""Each cluster's own coefficients: the population's, plus its random effects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, check_memory
from semivary.errors import SemivaryError, listing, warn
from semivary.inference.bands import critical_value
from semivary.models.vcm.clusters import EffectTerm, effect_terms
from semivary.models.vcm.curves import Coefficient, CurveTables
from semivary.results.base import NO_EFFECTS
from semivary.results.curves import band_frame, grid
from semivary.solve.clustering import Clustering

_ROUNDING = 1e-8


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


def _population(
    tables: CurveTables, term: EffectTerm, name: str
) -> list[tuple[Coefficient, float]]:
    """The coefficients, and their shares, that an effect departs from.

    They are those of the columns that the effects' own columns reproduce, however each is coded.
    """
    stated, z = tables.stated, tables.stated.rows.mixed[term.position].random
    x, k = stated.rows.matrix, list(term.coding.names).index(name)
    plain = np.array([not each.argument for each in stated.terms], bool)
    shares, inside = _within_span(z, x)
    sizes = np.linalg.norm(x, axis=0) / np.linalg.norm(z[:, k])
    used = np.flatnonzero(plain & inside & (np.abs(shares[k]) > _ROUNDING * sizes))
    if not len(used):
        curved = any(each.argument == name for each in stated.terms)
        if curved or _within_span(x[:, plain], z[:, [k]])[1][0]:
            warn(
                f"The formula has no one coefficient for {name}, so its rows hold only each "
                "cluster's departure from the population. predict() gives their sum."
            )
    return [(tables.coefficients[j], float(shares[k, j])) for j in used]


def _within_span(given: Array, columns: Array) -> tuple[Array, Array]:
    """The coefficients of each column on the `given` ones, and whether those reproduce it."""
    sizes = np.linalg.norm(given, axis=0).clip(1e-300)
    shares = np.linalg.lstsq(given / sizes, columns)[0] / sizes[:, None]
    left = np.linalg.norm(columns - given @ shares, axis=0)
    return shares, left <= _ROUNDING * np.linalg.norm(columns, axis=0)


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
    parts = [(c, 1.0) for c in tables.coefficients if c.name in (name, curve)]
    if curve is None and not term.coding.tied:
        parts = _population(tables, term, name)
    indexes = list(dict.fromkeys(str(c.index) for c, _ in parts if c.kind == "varying"))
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
    for coefficient, share in parts:
        x[:, list(coefficient.weights)] += share * np.array(list(coefficient.weights.values()))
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
