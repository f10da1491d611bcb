"""Learning a design from the training data: which rows count, and how each term is coded."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, warn
from semivary.formula.absorb import Levels, clustering_only, singletons, without_absorbed_curves
from semivary.formula.axis import Axis
from semivary.formula.coding import TermColumns, choose_blocks
from semivary.formula.cycle import cyclic_axis, read_period
from semivary.formula.distributed import LAG, LagAxis, read_lags
from semivary.formula.encoder import Encoder, Labelled, evaluator_for, finite
from semivary.formula.evaluation import Evaluator
from semivary.formula.expression import Expression, compile_expression
from semivary.formula.factors import Factor, as_numbers, sorted_levels
from semivary.formula.instrument import code_instruments
from semivary.formula.pair_axis import PairAxis, pair_axis
from semivary.formula.pairs import codes_of, read_pair
from semivary.formula.random_curve import RandomCurve
from semivary.formula.response import read_response
from semivary.formula.surv import surv_of
from semivary.formula.survey import SurveyColumns
from semivary.formula.table import DataTable, is_missing
from semivary.formula.terms import Formula, Term

#: Rows are dropped in a pass or two. Only code that reads the rows left can go on losing more.
_MOST_PASSES = 6


@dataclass(frozen=True)
class DataSource:
    """What a design was built from. `arguments` is as in `Encoder`."""

    table: DataTable
    scope: Mapping[str, Any]
    arguments: dict[str, str]
    missing: str
    subset: Array | None = None


def build(formula: Formula, source: DataSource, only: Array | None = None) -> dict[str, Any]:
    """Return the fields of a `Design`, on the usable rows among any that `only` flags.

    Rows are dropped before any transform learns from them, so the fit is the one that the
    complete rows alone would give.
    """
    table = source.table
    if not table.length:
        raise SemivaryError("The data has no rows.")
    random = [term for cluster in formula.clusters for term in cluster.random]
    factor_codes = list(dict.fromkeys(c for t in (*formula.terms, *random) for c in t.factors))
    using = [code for term in formula.instruments for code in term if code not in factor_codes]
    indexes = list(dict.fromkeys(c for t in formula.terms for c in (t.by, t.argument) if c))
    curved = {term.name: term.argument for term in random if term.argument}
    named = [*indexes, *curved.values(), *filter(None, [formula.place])]
    index_codes = [code for name in named for code in codes_of(formula.code_of(name))]
    periods = {name: read_period(c.period, source.scope) for name, c in formula.cycles.items()}
    other_codes = [
        *formula.response,
        *(code for c in formula.clusters for code in (c.label, c.time) if code),
        *(code for term in formula.absorbed for code in term),
        *using,
        *(surv.further_codes if (surv := surv_of(formula.text)) else ()),
    ]
    keep = np.ones(table.length, dtype=bool) if only is None else only.copy()
    dropped: dict[str, int] = {}
    strict: list[str] = []
    if source.subset is not None:
        _drop(keep, ~source.subset, dropped, "outside the subset", ["subset"])
    survey = formula.survey and SurveyColumns(formula.survey, table, source.scope)
    if survey:
        _drop(keep, survey.weights == 0, dropped, "of zero weight", [survey.term.weights])

    for passes in itertools.count(1):  # another follows only if one finds more rows to drop
        codes = dict.fromkeys([*other_codes, *factor_codes, *index_codes])
        expressions = {code: compile_expression(code, table, source.scope) for code in codes}
        for code in strict:
            expressions[code].tolerated = ()
        for role, name in source.arguments.items():
            expressions[f"<{role}>"] = Expression.of_column(name)
        evaluator = evaluator_for(formula, expressions, table, None)
        _drop_incomplete(evaluator, expressions, keep, dropped, source.missing)
        positions = None if keep.all() else np.flatnonzero(keep)
        coded = {code: _attempt(evaluator, each, positions) for code, each in expressions.items()}
        if failed := [code for code, pair in coded.items() if not pair]:
            strict += failed
            continue
        values = {code: pair[0] for code, pair in coded.items()}
        undefined = {
            code: flags
            for code, expression in expressions.items()
            if not expression.is_input and (flags := is_missing(values[code])).any()
        }
        if undefined and passes > _MOST_PASSES:
            raise SemivaryError(
                f"{listing(undefined)} loses more rows each time that some are dropped. Compute "
                "it as a column first."
            )
        if undefined:
            _drop_undefined(undefined, evaluator, expressions, keep, dropped, source.missing)
            continue
        response = read_response(formula.response, [values[code] for code in formula.response])
        weights = _weights(values.get("<weights>"))
        if _drop_weightless(weights, response.trials, keep, dropped):
            continue
        fixed = [
            Levels.of([_labels(evaluator, expressions[c], positions, values[c]) for c in term])
            for term in formula.absorbed
        ]
        if not fixed or not (alone := singletons([own for _, own in fixed])).any():
            break
        bad = keep.copy()
        bad[keep] = alone
        _drop(keep, bad, dropped, "alone in a level", [levels.name for levels, _ in fixed])

    for code, expression in expressions.items():
        if table.unrepeated_length and expression.takes_steps:
            raise SemivaryError(
                f"{code} would read the copies that freq_weights makes of a row. Compute it as a "
                "column first."
            )
        evaluator.warn_of_hidden_gaps(expression, positions)
    responses = [given for code in formula.response for given in expressions[code].inputs]
    for code in (*factor_codes, *index_codes):
        if any(given in responses for given in expressions[code].inputs):
            expressions[code].fingerprint = ""  # or held-out rows would see their own response
    factors = {
        code: Factor.of(code, values[code], box, box and _integers(expressions[code], table))
        for code, box in ((code, coded[code][1]) for code in (*factor_codes, *using))
    }
    contrasts = {code: box.contrast for code, (_, box) in coded.items() if box is not None}
    labelled = {
        cluster: _labels(evaluator, expressions[cluster.label], positions, values[cluster.label])
        for cluster in formula.clusters
        if cluster.label
    }
    if fixed:
        clusters = {cluster: own for cluster, (_, own) in labelled.items()}
        plain = clustering_only(formula, clusters, [own for _, own in fixed])
        main, others = formula.cluster and plain[formula.cluster], map(plain.get, formula.others)
        formula = replace(formula, cluster=main, others=tuple(filter(None, others)))
        labelled, curved = {plain[cluster]: own for cluster, own in labelled.items()}, {}
    if formula.others:  # without a time=, the main term is the finest that has random effects
        ranks = {c: (bool(c.time), bool(c.random), len(own)) for c, (own, _) in labelled.items()}
        formula = formula.led_by(max(ranks, key=ranks.__getitem__))

    def axis_of(name: str) -> Axis:
        code = formula.code_of(name)
        if read_lags(code):
            return LagAxis(LAG, code=code)
        if pair := read_pair(code):
            return pair_axis(pair, values, periods.get(name), response.values)
        if name in periods:
            return cyclic_axis(values[code], code, periods[name])
        return Axis.of(values[code], code)

    def random_blocks(own: tuple[Term, ...]) -> tuple[TermColumns, ...]:
        blocks = choose_blocks(own, factors, contrasts, int(keep.sum()))
        return tuple(curves[b.term.name].block(b.term) if b.term.argument else b for b in blocks)

    axes = {name: axis_of(name) for name in indexes}
    sited = (axes.get(formula.map) or axis_of(formula.map)) if formula.map else None
    assert isinstance(sited, PairAxis | None)
    curves = {
        key: RandomCurve.of(axis_of(u), values[formula.code_of(u)]) for key, u in curved.items()
    }
    terms = [Labelled(labelled[c][0], random_blocks(c.random)) for c in formula.clusters if c.label]
    cluster, time = formula.cluster, None
    if cluster and cluster.time:
        time = np.array(Axis.of(values[cluster.time], cluster.time).numbers(values[cluster.time]))
    blocks = choose_blocks(formula.terms, factors, contrasts, int(keep.sum()))
    if fixed:
        along = {k: a.within(a.read(values)) for k, a in axes.items()}
        blocks = without_absorbed_curves(blocks, along, {term.name: own for term, own in fixed})
    encoder = Encoder(
        formula,
        expressions,
        {code: factors[code] for code in factor_codes},
        axes,
        blocks,
        terms[0].blocks if terms else (),
        source.arguments,
        terms[0].labels if terms else None,
        evaluator.clock,
        tuple(terms[1:]),
        curves,
        tuple(levels for levels, _ in fixed),
        sited,
    )
    rows = encoder.assemble(
        table, positions, values, [labelled[c][1] for c in formula.clusters if c.label]
    )
    unwrapped = {name: np.array(a.numbers(values[a.name])) for name, a in axes.items() if a.period}
    return dict(
        encoder=encoder,
        rows=replace(rows, levels=tuple(own for _, own in fixed)),
        instruments=code_instruments(encoder, factors, contrasts, values, len(rows)),
        response=response,
        weights=weights,
        time=time,
        dropped=dropped,
        unwrapped=unwrapped,
        sites=sited.read(values) if sited and formula.place else None,
        sample=survey and survey.sample(keep),
    )


def _labels(
    evaluator: Evaluator, expression: Expression, rows: Array | None, values: Any
) -> tuple[pd.Index, Array]:
    """The clusters' sorted labels, and each row's position among them."""
    column = pd.Series(evaluator.labels(expression, rows) if expression.is_input else values)
    labels = pd.Index(sorted_levels(column), name=expression.code)
    seen_codes, seen = pd.factorize(column)
    return labels, labels.get_indexer(pd.Index(seen.tolist()))[seen_codes]


def _attempt(evaluator: Evaluator, expression: Expression, rows: Array | None) -> tuple[Any, ...]:
    """`Evaluator.coded`; or nothing, if the user's function looks for gaps only to refuse them."""
    try:
        return evaluator.coded(expression, rows)
    except SemivaryError:
        if expression.tolerated and any(map(callable, expression.namespace.values())):
            return ()
        raise


def _integers(expression: Expression, table: DataTable) -> bool:
    return all(isinstance(name, str) and table.holds_integers(name) for name in expression.inputs)


def _drop(
    keep: Array, bad: Array, dropped: dict[str, int], reason: str, culprits: list[str]
) -> None:
    count = int((keep & bad).sum())
    if count:
        dropped[reason] = dropped.get(reason, 0) + count
        keep &= ~bad
    if not keep.any():
        raise SemivaryError(f"No rows are left to fit: all are {reason} ({listing(culprits)}).")


def _drop_incomplete(
    evaluator: Evaluator,
    expressions: Mapping[str, Expression],
    keep: Array,
    dropped: dict[str, int],
    policy: str,
) -> None:
    flags = {n: f for e in expressions.values() for n, f in evaluator.missing(e).items() if f.any()}
    columns = {n: f for n, f in flags.items() if n in evaluator.table and (f & keep).any()}
    lags = {n: f for n, f in flags.items() if n not in evaluator.table}
    if columns and policy == "raise":
        counts = (f"{name.strip('<>')} ({(flag & keep).sum():,})" for name, flag in columns.items())
        raise SemivaryError(
            f"Values are missing in {listing(counts)}. Pass missing='drop' to leave those rows out."
        )
    for reason, found in (("incomplete", columns), ("without a lag", lags)):
        if found:
            worst = sorted(found, key=lambda name: -found[name].sum())
            _drop(keep, np.any(list(found.values()), axis=0), dropped, reason, worst)


def _drop_undefined(
    undefined: Mapping[str, Array],
    evaluator: Evaluator,
    expressions: Mapping[str, Expression],
    keep: Array,
    dropped: dict[str, int],
    policy: str,
) -> None:
    """Drop the kept rows where an expression has no value. Warn unless a gap explains it."""
    found: dict[str, dict[str, Array]] = {"incomplete": {}, "without a lag": {}, "undefined": {}}
    for code, flags in undefined.items():
        expression, bad = expressions[code], keep.copy()
        bad[keep] = flags
        gap = evaluator.incomplete(expression, every=True)
        stepped = expression.takes_steps and not expression.met_invalid
        found["incomplete"][code] = bad & gap
        found["without a lag" if stepped else "undefined"][code] = bad & ~gap
    for reason, flagged in found.items():
        culprits = {code: rows & keep for code, rows in flagged.items() if (rows & keep).any()}
        if not culprits:
            continue
        bad = np.any(list(culprits.values()), axis=0)
        message = f"{listing(culprits)} is undefined (NaN) in {bad.sum():,} of the rows"
        if policy == "raise":
            raise SemivaryError(f"{message}. Pass missing='drop' to leave them out.")
        _drop(keep, bad, dropped, reason, list(culprits))
        if reason == "undefined":
            warn(f"{message}, which were dropped.")


def _weights(values: Any) -> Array | None:
    if values is None:
        return None
    weights = finite(as_numbers(values, "weights"), "weights").copy()
    if weights.min() < 0:
        raise SemivaryError(f"weights cannot be negative, but the smallest is {weights.min():g}.")
    return weights


def _drop_weightless(
    weights: Array | None, trials: Array | None, keep: Array, dropped: dict[str, int]
) -> bool:
    zero = [given == 0 for given in (weights, trials) if given is not None]
    if not np.any(zero):
        return False
    bad = keep.copy()
    bad[keep] = np.any(zero, axis=0)
    _drop(keep, bad, dropped, "of zero weight", ["weights" if trials is None else "no trials"])
    return True
