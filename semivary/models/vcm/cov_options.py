"""Reading ``cov_type`` and ``cov_kwds``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_choice, check_count, listing
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.table import normalise
from semivary.inference.covariance import CovarianceSpec

_KEYWORDS = {
    "nonrobust": (),
    "HC1": (),
    "cluster": ("groups",),
    "HAC": ("maxlags", "time", "prewhiten"),
}


def read_covariance(design: Design, cov_type: Any, cov_kwds: Any) -> CovarianceSpec:
    """Resolve the options. ``cluster(id, random=0)`` makes "cluster" the default."""
    clustered, mixed = design.rows.clusters is not None, design.rows.random is not None
    if cov_type is None:
        cov_type = "cluster" if clustered and not mixed else "nonrobust"
    spelt = {kind.lower(): kind for kind in _KEYWORDS}.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", spelt, _KEYWORDS)
    if not isinstance(cov_kwds, Mapping | None):
        raise SemivaryError(f"cov_kwds must be a dict, not {cov_kwds!r}.")
    keywords = dict(cov_kwds or {})
    unknown = set(keywords) - set(_KEYWORDS[spelt])
    if unknown:
        raise SemivaryError(
            f"cov_type={spelt!r} does not take {listing(map(repr, unknown))} in cov_kwds. "
            f"It takes {listing(map(repr, _KEYWORDS[spelt])) or 'none'}."
        )
    if mixed and spelt in ("HC1", "HAC"):
        raise SemivaryError(
            f"cov_type={spelt!r} does not apply with random effects. Use 'cluster', which allows "
            "any variances and correlations within a cluster."
        )
    if spelt == "cluster":
        return _cluster(design, keywords.get("groups"))
    if spelt == "HAC":
        return _serial(design, **keywords)
    return CovarianceSpec(spelt, "HC1 (robust to unequal variances)" if spelt == "HC1" else spelt)


def _cluster(design: Design, given: Any) -> CovarianceSpec:
    own, labels = design.rows.clusters, design.encoder.cluster_labels
    if given is not None:
        groups = pd.factorize(design.column(given, "groups"))[0]
        name = given if isinstance(given, str) else getattr(given, "name", None) or "groups"
    elif own is not None and labels is not None:
        groups, name = own, labels.name
    else:
        raise SemivaryError(
            "cov_type='cluster' needs the clusters. Pass cov_kwds={'groups': 'id'}, or add "
            "cluster(id, random=0) to the formula."
        )
    count = int(groups.max()) + 1
    if count < 2:
        raise SemivaryError(
            f"Cluster-robust errors need at least two clusters, but {name} has one."
        )
    mixed = design.rows.random is not None
    if mixed and own is not None and len(np.unique(own * count + groups)) > own.max() + 1:
        raise SemivaryError(
            f"With random effects, each cluster must lie within one value of {name}."
        )
    return CovarianceSpec("cluster", f"robust to {count:,} clusters of {name}", groups)


def _times(design: Design, given: Any) -> tuple[Array, str]:
    """The rows' times: as given, from cluster(), from an index that is a clock, or in order."""
    if given is not None:
        values, name = (
            normalise(design.column(given, "time"), "time"),
            given if isinstance(given, str) else "time",
        )
        return Axis.of(values, name).numbers(values), name
    cluster = design.encoder.formula.cluster
    if design.time is not None and cluster and cluster.time:
        return design.time, cluster.time
    series = 0 if design.rows.clusters is None else design.rows.clusters
    for name, values in design.rows.indexes.items():
        gaps = np.diff(np.unique(values))
        regular = np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), rtol=0, atol=0.02)
        counter = regular and np.median(gaps) < 1.5 * gaps.min() and not _has_ties(values, series)
        if counter or design.encoder.axes[name].kind == "date":
            return values, name
    return np.arange(design.nobs), "row"


def _has_ties(times: Array, series: Any) -> bool:
    return bool(pd.DataFrame({"time": times, "series": series}).duplicated().any())


def _serial(
    design: Design, maxlags: Any = None, time: Any = None, prewhiten: Any = None
) -> CovarianceSpec:
    times, name = _times(design, time)
    series = design.rows.clusters
    periods = np.unique(times, return_inverse=True)[1]
    tied = _has_ties(periods, 0 if series is None else series)
    length = int(periods.max()) + 1 if series is None else int(np.bincount(series).max())
    check_choice("prewhiten", prewhiten, (None, True, False))
    if prewhiten and tied:
        raise SemivaryError(
            f"Prewhitening needs one row per value of {name}. Set prewhiten to False."
        )
    if (
        prewhiten is None
    ):  # without curves, a given maxlags means plain Newey-West, as in statsmodels
        prewhiten = not tied and (maxlags is None or bool(design.rows.indexes))
    if maxlags is None:  # Newey and West's rule; prewhitening leaves little for the lags to do
        maxlags = int((1 if prewhiten else 4) * (length / 100) ** (2 / 9))
    check_count("maxlags", maxlags, 0)
    if maxlags >= length:
        raise SemivaryError(
            f"maxlags={maxlags} needs more than the {length:,} periods in the data."
        )
    label = f"HAC in {name} order{' within clusters' * (series is not None)}, maxlags {maxlags}"
    label += ", after AR(1) prewhitening" * prewhiten
    return CovarianceSpec("HAC", label, series, periods, int(maxlags), prewhiten)
