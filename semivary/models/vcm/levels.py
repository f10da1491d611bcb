"""Curves at typical covariates: the baseline, each level of a factor, and their differences."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.formula.coding import fill
from semivary.formula.design import Design
from semivary.formula.pairs import unbracketed
from semivary.formula.table import DataTable
from semivary.formula.terms import Term
from semivary.inference.bands import CurveEstimate
from semivary.models.vcm.curves import Coefficient, CurveTables
from semivary.results import averages
from semivary.results.curves import band_frame, find_name, listed
from semivary.results.inputs import Inputs, without_lags

#: A sum of the stated coefficients: each one's factor, by its name.
Sum = dict[str, float]


def _categorical(design: Design, term: Term) -> list[str]:
    return [code for code in term.factors if design.encoder.factors[code].levels is not None]


def factor_terms(design: Design, terms: Any) -> list[Term]:
    """The terms inside ``vc()`` that have levels: all of them, or those named."""
    found = {t.name: t for t in dict.fromkeys(design.terms) if t.by and _categorical(design, t)}
    if not found:
        raise SemivaryError(
            "No term inside vc() is categorical, so there are no levels to compare. The curve of "
            "a 0/1 column is itself the difference between its two groups; or write C(column)."
        )
    problem = "No categorical term inside vc() is called"
    names = found if terms is None else [find_name(name, found, problem) for name in listed(terms)]
    return [found[name] for name in names]


def baseline(design: Design, counts: Array | None) -> Sum:
    """The linear predictor with every column at its mean over the cases."""
    return dict(
        zip(design.names, averages.mean(design.rows.matrix, counts)[0].tolist(), strict=True)
    )


def level_sums(design: Design, inputs: Inputs, term: Term) -> dict[str, Sum]:
    """Each level's curve, whatever the coding, with the other covariates at their means.

    For ``g`` it is the level's baseline, and for ``x:g`` its effect of x.
    """
    encoder, codes = without_lags(design.encoder), _categorical(design, term)
    evaluator, ones = encoder.evaluator(DataTable(inputs.frame)), np.ones(design.nobs, int)
    encoded = {
        code: factor.encode(evaluator.values(encoder.expressions[code], None))
        for code, factor in encoder.factors.items()
    }
    numeric = set(term.factors) - set(codes)
    if wide := [code for code in numeric if encoder.factors[code].width > 1]:
        raise SemivaryError(f"{listing(wide)} has several columns, so a level has no one curve.")
    encoded |= dict.fromkeys(numeric, ones[:, None])
    blocks = [block for block in encoder.blocks if numeric <= set(block.factors)]
    names, sums = [name for block in blocks for name in block.names], {}
    for cell in itertools.product(*(enumerate(encoder.factors[c].levels or ()) for c in codes)):
        encoded |= {code: k * ones for code, (k, _) in zip(codes, cell, strict=True)}
        means = averages.mean(fill(blocks, encoded, design.nobs), inputs.counts)[0].tolist()
        sums[":".join(str(level) for _, level in cell)] = dict(zip(names, means, strict=True))
    return sums


def _less(first: Sum, second: Sum) -> Sum:
    return {name: first[name] - second[name] for name in first}


def pairs(tables: CurveTables, inputs: Inputs, terms: Any) -> list[Coefficient]:
    """The difference between every two levels of each term."""
    return [
        tables.combine(f"{term.name}: {b} - {a}", _less(sums[b], sums[a]), term.by)
        for term in factor_terms(tables.stated, terms)
        for sums in [level_sums(tables.stated, inputs, term)]
        for a, b in itertools.combinations(sums, 2)
    ]


def coded_differences(tables: CurveTables, own: Sequence[Coefficient]) -> list[Coefficient]:
    """For a term with a column for every level, contrasts that are zero if the levels agree.

    Empty for any other term: its columns are differences already.
    """
    encoder, names = tables.stated.encoder, tuple(c.name for c in own)
    block = next((block for block in encoder.blocks if block.names == names), None)
    if block is None:
        return []
    common: Array = np.ones((1, 1))  # its columns are the coefficients of levels that agree
    for code, contrast in zip(block.factors, block.contrasts, strict=True):
        if contrast is None:
            common = np.kron(np.eye(encoder.factors[code].width), common)
        elif contrast.shape[0] == contrast.shape[1]:
            common = np.kron(np.linalg.solve(contrast, np.ones((len(contrast), 1))), common)
        else:
            return []
    rows = np.linalg.svd(common)[0][:, common.shape[1] :].T
    return [
        tables.combine(own[0].term, dict(zip(names, row, strict=True)), own[0].index)
        for row in rows.tolist()
    ]


def typical_band(
    tables: CurveTables,
    factors: Mapping[str, float],
    index: str,
    alpha: float,
    simultaneous: bool,
    derivative: int,
    reference: Any = None,
    at: Any = None,
) -> pd.DataFrame:
    """The band of a sum along `index`.

    Another index's ``s()`` is left out, since it averages zero. Its other curves are held at its
    median, and its surfaces at their means.
    """
    used = [c for c in tables.coefficients if factors.get(c.name)]
    along = {c.name: factors[c.name] for c in used if c.index in (None, index)}
    held = [
        c
        for c in used
        if c.name not in along
        and not c.name.endswith(f"s({unbracketed(str(c.index))})")
        and c.weights
    ]
    own = tables.combine("baseline", along, index)
    if derivative or reference is not None or not held:
        return tables.bands([own], at, alpha, simultaneous, derivative, reference)
    points, inference = tables.points(index, at), tables.fitted._spline_inference
    fit = inference.fit
    rows = fit.layout.reader(points, np.tile(tables._contrast(own), (len(points), 1)))
    counts = averages.case_counts(tables.stated, fit.family)
    for c in held:
        if support := tables.stated.supports.get(str(c.index)):
            nodes, shares = support.nodes(counts)
            contrast = np.tile(factors[c.name] * tables._contrast(c), (len(nodes), 1))
            rows += shares @ fit.layout.reader(nodes, contrast)
            continue
        median = averages.median(tables.stated.rows.indexes[str(c.index)], counts)
        rows += fit.layout.reader(median, factors[c.name] * tables._contrast(c)[None])
    dof = inference.dof(fit.inverse @ rows.T)
    curve_estimate = CurveEstimate.of(rows @ fit.params, rows, rows @ inference.covariance, dof)
    limits = curve_estimate.interval(alpha, curve_estimate.length * simultaneous)
    return band_frame(
        {"term": own.name},
        pd.Index(list(map(tuple, points)) if points.ndim == 2 else points),
        curve_estimate.centre,
        curve_estimate.se,
        limits,
    )
