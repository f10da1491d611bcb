"""Warnings that the clusters cannot answer what the model asks of them."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.errors import listing
from semivary.formula.design import Design
from semivary.formula.encoder import Labelled
from semivary.inference.components import undetermined
from semivary.inference.covariance.base import Covariance
from semivary.settings.inference import LAPLACE_BIAS
from semivary.solve.clustering import Clustering
from semivary.solve.mixed.gls import cluster_products
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit

#: An effect rests on some clusters if less than this share of its information is left without them.
_LEFT = 0.02
#: That is looked into only where they hold at least this share of what is peculiar to its column.
_SUSPECT = 0.4


def cluster_cautions(
    design: Design, problem: Problem, fit: SplineFit, spec: Covariance
) -> list[str]:
    codes = spec.clusterings or [term.clusters for term in problem.clusterings]
    cautions = []
    if lonely := sorted({j for clusters in codes for j in _resting_on_few(problem, clusters)}):
        names, many = listing(design.names[j] for j in lonely), len(lonely) > 1
        cautions.append(
            f"The effect{'s' * many} of {names} rest{'s' * (not many)} on one or two clusters. The "
            "data cannot tell such an effect from whatever else sets those clusters apart, so do "
            "not rely on its standard error or test."
        )
    each = zip(
        problem.mixed, (term for term in design.encoder.labelled if term.blocks), strict=True
    )
    if lost := [name for own, term in each for name in _undetermined(own, term, problem, fit)]:
        cautions.append(
            f"The design cannot tell apart {listing(lost)}: other values fit just as well. The "
            "coefficients are not affected. A random slope needs a covariate that changes within "
            "clusters, and more rows per cluster than random effects."
        )
    if _laplace_bias(problem, fit) > LAPLACE_BIAS:
        cautions.append(
            "These clusters say too little of their random effects for Laplace's method, which "
            "then shrinks the coefficients and the variances towards zero. One random intercept "
            "is integrated exactly, for binomial and Poisson responses. Or pass random=0, for "
            "population-averaged effects."
        )
    return cautions


def _laplace_bias(problem: Problem, fit: SplineFit) -> float:
    """How far the mean over a row's unknown effects lies from that at their mode, in predictor."""
    if fit.random is None or fit.integrated or not fit.family.is_discrete:
        return 0.0
    variance = sum(
        np.einsum("ia,iab,ib->i", term.random, own.conditional[term.clusters], term.random)
        for own, term in zip(fit.random.terms, problem.mixed, strict=True)
    )
    drift = np.abs(fit.family.drift(fit.eta))
    return float(np.mean(drift * fit.scale * variance) / 2) * fit.family.is_unitless


def _resting_on_few(problem: Problem, clusters: Array) -> list[int]:
    """The columns that could hardly be estimated without their two most informative clusters."""
    columns, count = problem.columns, int(clusters.max()) + 1
    used = np.flatnonzero(~columns.centred)
    # A factor that gives each cluster an effect is there to absorb them, not to be read.
    absorbs = np.bincount(columns.term)[columns.term[used]] >= max(count - 1, 2)
    asked = np.flatnonzero(~absorbs & (used != columns.intercept))
    if count <= 2 or not len(asked):
        return []
    weights = problem.weights
    if problem.random is not None:  # random effects give clusters of any size a like say
        weights = weights / np.bincount(clusters, weights)[clusters]
    x = problem.x[:, used]
    if columns.intercept is not None:
        x[:, 1:] -= x[:, 1:].mean(axis=0)
    x *= np.sqrt(weights)[:, None]
    x /= np.linalg.norm(x, axis=0)
    gram = x.T @ x
    inverse, found = np.linalg.inv(gram), []
    for j in asked:
        shares = np.bincount(clusters, (x @ inverse[j]) ** 2) / inverse[j, j]
        leading = np.argsort(-shares)[: 2 if count > 4 else 1]
        if shares[leading].sum() > _SUSPECT:
            own = x[np.isin(clusters, leading)]
            rest = gram - own.T @ own + 1e-9 * np.eye(len(gram)) / inverse[j, j]
            if inverse[j, j] < _LEFT * np.linalg.inv(rest)[j, j]:
                found.append(int(used[j]))
    return found


def _undetermined(
    term: Clustering, coding: Labelled, problem: Problem, fit: SplineFit
) -> list[str]:
    random, clusters = term.without_bends().random, term.clusters
    if not (names := [coding.names[j] for j in coding.free]):
        return []
    within = cluster_products(random, problem.weights, random, clusters)
    free = fit.free_scale and fit.family.has_scale
    labels = [
        f"the variance of {names[a]}" if a == b else f"the covariance of {names[b]} and {names[a]}"
        for a, b in zip(*np.tril_indices(len(names)), strict=True)
    ] + ["the residual variance"] * free
    flags = undetermined(within, np.bincount(clusters) if free else None)
    return [label for label, flag in zip(labels, flags, strict=True) if flag]
