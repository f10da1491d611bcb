"""Reading ``cov_type`` and ``cov_kwds``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, ranks
from semivary.errors import SemivaryError, check_choice, check_count, listing
from semivary.formula.design import Design
from semivary.formula.noise import curves_follow_time, find_time, has_ties
from semivary.inference.covariance.base import Covariance
from semivary.inference.covariance.cluster import Cluster
from semivary.inference.covariance.hac import HAC
from semivary.inference.covariance.model_based import ModelBased
from semivary.inference.covariance.survey import Survey
from semivary.inference.covariance.white import White
from semivary.models.vcm.survey import check_survey
from semivary.noise.model import Noise
from semivary.settings.inference import FEW_CLUSTERS, FEW_SERIES
from semivary.solve.clustering import lies_within, outermost

#: A series of this many runs that outlast its correlation needs no prewhitening: lags span a run.
_MANY_RUNS = 500


def _default(design: Design, noise: Noise) -> str:
    """A sandwich wherever the noise was learnt, since what was learnt may be wrong too."""
    learnt = noise.adopted and noise.mode == "auto"
    if terms := design.encoder.labelled:
        if not all(term.blocks for term in terms):
            return "cluster"
        counts = [codes.max() + 1 for codes in _outermost(_stated(design)).values()]
        learnt |= noise.mode == "auto" and curves_follow_time(design)
        fewest = FEW_SERIES if noise.correlation else FEW_CLUSTERS
        enough = noise.slopes or (learnt and min(counts) >= fewest)
        return "cluster" if enough and len(counts) <= 2 else "nonrobust"
    return (
        ("HAC" if noise.correlation or noise.bursts is not None else "HC1")
        if learnt
        else "nonrobust"
    )


def read_covariance(
    design: Design, cov_type: Any, cov_kwds: Any, noise: Noise | None = None
) -> Covariance:
    """Resolve the options, for a fit under the given `noise`."""
    mixed, noise = design.rows.random is not None, noise or Noise()
    if (sample := design.sample) is not None:
        check_survey(
            design, {"cov_type": None if cov_type == "survey" else cov_type, "cov_kwds": cov_kwds}
        )
        label = f"by linearisation, on the design's {sample.dof:,} degrees of freedom"
        strata = {"strata": sample.strata, "sampled": sample.sampled, "fractions": sample.fractions}
        return Survey("survey", label, groups=sample.psus, **strata)  # type: ignore[arg-type]
    if cov_type is None:
        cov_type = _default(design, noise)
    spelt = {kind.lower(): kind for kind in _READERS}.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", spelt, _READERS)
    read, allowed = _READERS[spelt]
    if not isinstance(cov_kwds, Mapping | None):
        raise SemivaryError(f"cov_kwds must be a dict, not {cov_kwds!r}.")
    keywords = dict(cov_kwds or {})
    unknown = set(keywords) - set(allowed)
    if unknown:
        raise SemivaryError(
            f"cov_type={spelt!r} does not take {listing(map(repr, unknown))} in cov_kwds. "
            f"It takes {listing(map(repr, allowed)) or 'none'}."
        )
    if mixed and spelt not in (*ModelBased.kinds, *Cluster.kinds):
        raise SemivaryError(
            f"cov_type={spelt!r} does not apply with random effects. Use 'cluster', which allows "
            "any variances and correlations within a cluster."
        )
    return replace(read(spelt, design, noise, **keywords), learnt=noise.adopted)


def _white(kind: str, design: Design, noise: Noise) -> White:
    deleted = kind == "HC1" and (noise.adopted or bool(design.rows.indexes))
    return White(kind, f"{kind}{', in effect HC3' * deleted} (robust to unequal variances)")


def _stated(design: Design) -> dict[str, Array]:
    """The codes of each cluster() term, by its label."""
    codes = design.rows.clusters, *(term.clusters for term in design.rows.others)
    each = zip(design.encoder.labelled, codes, strict=False)
    return {term.labels.name: own for term, own in each if own is not None}


def _outermost(named: dict[str, Array]) -> dict[str, Array]:
    """Errors that are robust to some clusters are so to any within them."""
    items = list(named.items())
    return dict(items[k] for k in outermost(list(named.values())))


def _given(design: Design, groups: Any) -> dict[str, Array]:
    """The codes of one column of groups, or of each in a list, a frame or a matrix."""
    if isinstance(groups, pd.DataFrame):
        columns = [column for _, column in groups.items()]
    elif isinstance(groups, list | tuple) and 0 < len(groups) < min(design.nobs, 4):
        columns = list(groups)
    else:
        columns = list(np.transpose(groups)) if np.ndim(groups) == 2 else [groups]
    named = {}
    for k, column in enumerate(columns):
        name = column if isinstance(column, str) else getattr(column, "name", None)
        if not isinstance(name, str) or name in named:
            name = "groups" + f" {k + 1}" * (len(columns) > 1)
        named[name] = pd.factorize(design.column(column, "groups"))[0]
    return named


def _cluster(kind: str, design: Design, noise: Noise, groups: Any = None) -> Cluster:
    named = _outermost(_stated(design) if groups is None else _given(design, groups))
    if not named:
        raise SemivaryError(
            "cov_type='cluster' needs the clusters. Pass cov_kwds={'groups': 'id'}, or add "
            "cluster(id, random=0) to the formula."
        )
    if len(named) > 2:
        raise SemivaryError(
            f"Cluster-robust errors allow for two crossed clusterings, not {listing(named)}. "
            "Keep two, or give each a random effect and leave out cov_type."
        )
    for name, groups in named.items():
        if not groups.any():
            raise SemivaryError(
                f"Cluster-robust errors need at least two clusters, but {name} has one."
            )
    for term in design.rows.mixed:
        if not any(lies_within(term.clusters, groups) for groups in named.values()):
            raise SemivaryError(
                f"With random effects, each cluster must lie within one value of "
                f"{' or '.join(named)}. Leave out groups, to use the formula's clusters."
            )
    sizes = " and ".join(
        f"{groups.max() + 1:,} clusters of {name}" for name, groups in named.items()
    )
    first, *second = named.values()
    return Cluster(kind, f"robust to {sizes}", groups=first, second=second[0] if second else None)


def _serial(
    kind: str,
    design: Design,
    noise: Noise,
    maxlags: Any = None,
    time: Any = None,
    prewhiten: Any = None,
) -> HAC:
    known = None if noise.times is None or time is not None else (noise.times, noise.time_name)
    times, name = known or find_time(design, time) or (np.arange(design.nobs), "row")
    series = design.rows.clusters
    periods = ranks(times)
    tied = has_ties(periods, series)
    length = int(periods.max()) + 1 if series is None else int(np.bincount(series).max())
    check_choice("prewhiten", prewhiten, (None, True, False))
    if prewhiten and tied:
        raise SemivaryError(
            f"Prewhitening needs one row per value of {name}. Set prewhiten to False."
        )
    learnt = None if noise.filtered else noise.correlation
    if learnt and prewhiten is None:
        prewhiten = maxlags is not None or length < _MANY_RUNS * learnt.run_length
        maxlags = maxlags if prewhiten else learnt.run_length - 1
    if prewhiten is None:  # without curves, a given maxlags is plain Newey-West, as in statsmodels
        prewhiten = (
            not tied and noise.bursts is None and (maxlags is None or bool(design.rows.indexes))
        )
    if maxlags is None:  # Newey and West's rule; prewhitening leaves little for the lags to do
        maxlags = int((1 if prewhiten else 4) * (length / 100) ** (2 / 9))
    check_count("maxlags", maxlags, 0)
    if maxlags >= length:
        raise SemivaryError(
            f"maxlags={maxlags} needs more than the {length:,} periods in the data."
        )
    label = f"HAC in {name} order{' within clusters' * (series is not None)}, maxlags {maxlags}"
    extra = 0.0
    if noise.correlation:  # the variance of the log of an estimated long-run variance, halved
        extra = 2 * len(noise.correlation.values) * max(noise.correlation.long_run, 1) / design.nobs
    if learnt:
        label += ", after prewhitening by the serial correlation" * prewhiten
    else:
        label += ", after the serial filter" if extra else ", after AR(1) prewhitening" * prewhiten
    lags = {"maxlags": int(maxlags), "prewhiten": prewhiten, "extra_inverse_dof": extra}
    return HAC(kind, label, groups=series, periods=periods, **lags)


#: What builds each ``cov_type``, and the ``cov_kwds`` that it takes.
_READERS: dict[str, tuple[Callable[..., Covariance], tuple[str, ...]]] = {
    "nonrobust": (lambda *_: ModelBased(), ()),
    **dict.fromkeys(White.kinds, (_white, ())),
    "cluster": (_cluster, ("groups",)),
    "HAC": (_serial, ("maxlags", "time", "prewhiten")),
}
