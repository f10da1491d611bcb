"""The saved form of a design: its formula, what its coding learnt, and the rows used.

No code is saved apart from the formula. Each expression is compiled again from its text, which
must stand in the formula.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

from semivary.formula import text as scan
from semivary.formula.absorb import Levels
from semivary.formula.axis import Axis
from semivary.formula.coding import TermColumns
from semivary.formula.cycle import CyclicAxis
from semivary.formula.design import Design
from semivary.formula.distributed import LagAxis
from semivary.formula.encoder import Encoder, Labelled, Rows
from semivary.formula.expression import Expression, Lag, compile_expression, references
from semivary.formula.factors import Factor
from semivary.formula.lags import Clock
from semivary.formula.outside import Imported
from semivary.formula.pair_axis import PairAxis
from semivary.formula.random_curve import RandomCurve
from semivary.formula.response import Response
from semivary.formula.table import DataTable
from semivary.formula.terms import ClusterTerm, Cycle, Formula, SurveyTerm, Term
from semivary.io.terms import BASIS
from semivary.io.values import Keyed, Record, is_plain
from semivary.solve.clustering import Clustering
from semivary.solve.problem import Instruments
from semivary.solve.sampling import Sample
from semivary.terms.sites import Frame


def _axis(name: str, kind: str, origin: Any, **cycle: Any) -> Axis:
    return (
        CyclicAxis(name, kind, origin, **cycle) if cycle.get("period") else Axis(name, kind, origin)
    )


_INDEX = "name kind origin period start calendar"
_PAIR = Record(
    PairAxis, "name kind", parts=Record(_axis, _INDEX), frame=Record(Frame, "sphere centre axes")
)
_OTHER = {PairAxis: _PAIR, LagAxis: Record(LagAxis, "name code")}


class _Axes(Keyed):
    """Each index's axis. That of an index with several columns has keys of its own."""

    def write(self, value: Any) -> Any:
        return [
            [key, _OTHER[type(axis)].write(axis) if axis.shape else Record.write(self, axis)]
            for key, axis in value.items()
        ]

    def read(self, saved: Any, **more: Any) -> Any:
        def read(axis: dict[str, Any]) -> Axis:
            kind = PairAxis if "parts" in axis else LagAxis if "code" in axis else None
            return _OTHER[kind].read(axis) if kind else Record.read(self, axis)

        return {key: read(axis) for key, axis in dict(saved).items()}


_TERM = Record(Term, "factors by argument subgroup")
_CLUSTER = Record(ClusterTerm, "text label time place", random=_TERM)
_AXIS, _BLOCK = "name kind origin", Record(TermColumns, "names factors contrasts", term=_TERM)
_CODING = Record(
    Encoder,
    "arguments cluster_labels",
    formula=Record(
        Formula,
        "text response absorbed endogenous instruments sizes place",
        terms=_TERM,
        cluster=_CLUSTER,
        others=_CLUSTER,
        survey=Record(SurveyTerm, "text weights strata psu fpc"),
        cycles=Keyed(Cycle, "code period"),
    ),
    factors=Keyed(Factor, "code levels width", axis=Record(Axis, _AXIS)),
    axes=_Axes(_axis, _INDEX),
    map=_PAIR,
    curves=Keyed(RandomCurve, "shapes", axis=Record(_axis, _INDEX), basis=BASIS),
    blocks=_BLOCK,
    random_blocks=_BLOCK,
    others=Record(Labelled, "labels", blocks=_BLOCK),
    absorbed=Record(Levels, "labels cells"),
    clock=Record(Clock, "name unit step"),
)
_ROWS = Record(
    Design,
    "weights time dropped provenance unwrapped sites",
    rows=Record(
        Rows,
        "labels positions matrix indexes offset clusters random levels",
        others=Record(Clustering, "clusters random"),
    ),
    instruments=Record(Instruments, "endogenous values names"),
    sample=Record(Sample, "psus strata sampled fractions weights population"),
    response=Record(Response, "name values levels trials"),
)
#: What an expression learnt at the fit, each with what a file that lacks it meant.
_LEARNT: dict[str, Any] = dict(
    memory=None, rowwise=True, known={}, tolerated=(), local=False, fingerprint="", orders={}
)


def write_design(design: Design) -> dict[str, Any]:
    expressions = {code: _write(each) for code, each in design.encoder.expressions.items()}
    return {**_CODING.write(design.encoder), "expressions": expressions, **_ROWS.write(design)}


def _write(expression: Expression) -> dict[str, Any]:
    expression, namespace = expression.folded(is_plain), {}
    for name, value in expression.namespace.items():
        imported = value if isinstance(value, Imported) else Imported.of(value)
        held = {"data": value} if is_plain(value) else {}  # otherwise it is asked for at load
        namespace[name] = vars(imported) if imported else held
    inputs = [
        given
        if isinstance(given, str)
        else {"steps": given.steps, "expression": _write(given.expression)}
        for given in expression.inputs
    ]
    learnt = {key: getattr(expression, key) for key in _LEARNT}
    return {"inputs": inputs, "namespace": namespace, **learnt}


class DesignReader:
    """Rebuilds designs. `wanted` collects the user's objects that `namespace` did not supply."""

    def __init__(self, namespace: Mapping[str, Any]) -> None:
        self.namespace = namespace
        self.wanted: set[str] = set()

    def __call__(self, saved: dict[str, Any]) -> Design:
        shown, expressions = _words(scan.without_backticks(saved["formula"]["text"])), {}
        for code, each in saved["expressions"].items():
            if re.fullmatch(r"<\w+>", code):
                expressions[code] = Expression.of_column(each["inputs"][0])
                continue
            expressions[code] = expression = self._expression(code, each)
            is_column = expression.is_input and isinstance(expression.inputs[0], str)
            if not is_column and _words(code) not in shown:
                raise ValueError(f"{code} is not in its formula")
        return _ROWS.read(saved, encoder=_CODING.read(saved, expressions=expressions))

    def _expression(self, code: str, saved: dict[str, Any]) -> Expression:
        columns = [given for given in saved["inputs"] if isinstance(given, str)]
        if columns and code in (columns[0], scan.quote(columns[0])):
            return replace(Expression.of_column(columns[0]), code=code)
        lags, known = (g for g in saved["inputs"] if isinstance(g, dict)), saved.get("known", {})
        scope = {ref.name: ... for text in known for ref in references(text)}
        namespace = {name: self._value(name, entry) for name, entry in saved["namespace"].items()}

        def lag(inner: str) -> Lag:
            entry = next(lags)
            return Lag(self._expression(inner, entry["expression"]), int(entry["steps"]))

        built = compile_expression(
            code, DataTable(dict.fromkeys(columns, 0.0)), scope | namespace, lag
        )
        learnt = {key: saved.get(key, default) for key, default in _LEARNT.items()}
        return replace(built, namespace=namespace, **learnt)

    def _value(self, name: str, entry: dict[str, Any]) -> Any:
        if "data" in entry:
            return entry["data"]
        if name in self.namespace:
            given = self.namespace[name]
            return Imported(given.__name__) if isinstance(given, ModuleType) else given
        if not entry:
            self.wanted.add(name)
        return Imported(**entry) if entry else ...


def _words(code: str) -> str:
    """The tokens of some code, in a form in which a run of them is a substring."""
    return "".join(f"\n{' '.join(token[0].split())}\n" for token in scan.tokens(code))
