"""Evaluating one Python expression of a formula, at the fit and again on new data.

Columns are swapped for placeholders before evaluation, so a column may be called ``C``, ``np``
or ``class``. What patsy's stateful transforms learn is kept as plain values, because patsy's
own objects can be neither pickled nor saved.
"""

from __future__ import annotations

import ast
import builtins
import keyword
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, suggestion
from semivary.formula import gaps
from semivary.formula import text as scan
from semivary.formula.distributed import read_lags
from semivary.formula.foreign import function_advice
from semivary.formula.outside import Imported, Substitute, names_in
from semivary.formula.scope import PROVIDED, is_built_in, is_callers
from semivary.formula.table import DataTable, Values
from semivary.formula.text import Reference, references
from semivary.formula.transforms import BareTensor, is_stateful, remembering

#: Marks a name of the formula's own, in code that also uses the caller's variable of that name.
_OWN = "_own_"
_READS_ORDER = re.compile(r"[<>]|\.\s*(cat|lt|le|gt|ge|between)\b")


@dataclass(frozen=True)
class Lag:
    """``lag(expression, steps)``."""

    expression: Expression
    steps: int


def input_name(given: str | Lag) -> str:
    if isinstance(given, str):
        return given
    return f"lag({given.expression.code}{f', {given.steps}' * (given.steps != 1)})"


@dataclass
class Expression:
    """Code with its inputs resolved.

    Attributes
    ----------
    source : str
        The code, with input i replaced by ``_input{i}``.
    inputs : list
        Column names and lags.
    namespace : dict
        The user's own functions and values that the code names.
    memory : list of dict or None
        What each call of a stateful transform learnt; None before the first evaluation.
    rowwise : bool
        False if a row's value depends on other rows, as in ``x - x.mean()``.
    known : dict
        The values of parts of the code, such as ``raw.x.mean()``, that stand in for those parts.
    tolerated : tuple of int
        The inputs that may be missing in a row that still has a value, as in ``z.fillna(0)``.
    local : bool
        True if, though not `rowwise`, it gives a run of rows their values or none, as ``z.diff()``
        does. It then means the same on new rows.
    fingerprint : str
        Identifies the fitted columns, the only ones on which any other such code means the same.
    orders : dict of list
        The fitted order of the labels of each categorical input, if the code may read it.
    met_invalid : bool
        Whether it took the log of a negative number, or the like.
    """

    code: str
    source: str
    inputs: list[str | Lag] = field(default_factory=list)
    namespace: dict[str, Any] = field(default_factory=dict)
    memory: list[dict[str, Any]] | None = None
    rowwise: bool = True
    known: dict[str, Any] = field(default_factory=dict)
    tolerated: tuple[int, ...] = ()
    local: bool = False
    fingerprint: str = ""
    orders: dict[int, list[str]] = field(default_factory=dict)
    met_invalid: bool = False

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, "_input0", [name])

    @property
    def is_input(self) -> bool:
        """Whether the code is just a column or a lag."""
        return self.source == "_input0"

    @cached_property
    def takes_steps(self) -> bool:
        return gaps.takes_steps(self.source, self.namespace)

    @cached_property
    def reads_labels(self) -> bool:
        return gaps.reads_labels(self.source, self.namespace)

    def _scope(self) -> dict[str, Any]:
        scope = PROVIDED | self.namespace
        for name in re.findall(rf"\b{_OWN}(\w+)", self.source):
            scope[_OWN + name] = PROVIDED.get(name, getattr(builtins, name, None))
        return {k: v.load(k) if isinstance(v, Imported) else v for k, v in scope.items()}

    def _tree(self, scope: dict[str, Any]) -> ast.Expression:
        known = {ast.dump(ast.parse(text, mode="eval").body): v for text, v in self.known.items()}
        tree = ast.parse(self.source, mode="eval")
        return Substitute(lambda node: known[ast.dump(node)], scope).visit(tree) if known else tree

    def folded(self, is_plain: Callable[[Any], bool]) -> Expression:
        """The same expression, holding what it computes from the caller's objects, not those."""
        held = {
            k for k, v in self.namespace.items() if not (isinstance(v, Imported) or callable(v))
        }
        if not held:
            return self
        scope, known = self._scope(), dict(self.known)
        stateful = {k for k, v in scope.items() if is_stateful(v)}

        def value_of(node: ast.expr) -> Any:
            text, names = ast.unparse(node), names_in(node)
            if text not in known and names & held and not names & stateful:
                with suppress(Exception):  # it reads a column, or means nothing by itself
                    if is_plain(value := eval(text, dict(scope))):
                        known[text] = value
            return known[text]

        left = names_in(Substitute(value_of, {}).visit(ast.parse(self.source, mode="eval")))
        return replace(
            self, namespace={k: v for k, v in self.namespace.items() if k in left}, known=known
        )

    def evaluate(
        self, values: list[Values], labels: pd.Index | None = None, fitted: Array | None = None
    ) -> Any:
        """Run the code on its inputs' values, as Series with these row `labels`.

        The first run teaches the stateful transforms, from the rows that `fitted` flags.
        """
        if self.is_input:
            return values[0]
        learning, memory = self.memory is None, self.memory or []
        scope, calls = self._scope(), iter(memory)
        fitted = np.ones(len(values[0]), dtype=bool) if fitted is None else fitted
        for name, value in scope.items():
            if is_stateful(value):
                scope[name] = remembering(value, memory if learning else calls, fitted)
        relabel = labels is not None and self.reads_labels
        for i, value in enumerate(self._in_fitted_orders(values, learning)):
            boolean = isinstance(value.dtype, pd.BooleanDtype) and not value.hasnans
            column = pd.Series(value, dtype=bool if boolean else value.dtype, copy=True)
            scope[f"_input{i}"] = column.set_axis(labels) if relabel else column
        try:
            with np.errstate(all="ignore", invalid="call", call=self._note_invalid):
                result = eval(compile(self._tree(scope), "<formula>", "eval"), scope)
        except Exception as error:
            raise self._failure(error) from error
        self.memory = memory
        return result

    def _in_fitted_orders(self, values: list[Values], learning: bool) -> list[Values]:
        """New rows may bring ordered labels as text, which would be compared by the alphabet."""
        if learning and _READS_ORDER.search(self.source):
            self.orders = {
                i: kind.categories.tolist()
                for i, kind in enumerate(value.dtype for value in values)
                if isinstance(kind, pd.CategoricalDtype)
                and kind.categories.inferred_type == "string"
                and (kind.ordered or f"_input{i}.cat." in self.source)
            }
        values = list(values)
        for i, labels in self.orders.items() if not learning else ():
            given = pd.Series(values[i]).astype(object)
            if len(unknown := given[given.notna() & ~given.isin(labels)].unique()):
                raise SemivaryError(
                    f"{self.code} reads the order of the labels {listing(map(repr, labels))}, "
                    f"which has no place for {listing(map(repr, unknown))}."
                )
            values[i] = given.astype(pd.CategoricalDtype(labels, ordered=True))
        return values

    def _note_invalid(self, *_: Any) -> None:
        self.met_invalid = True

    def _failure(self, error: Exception) -> SemivaryError:
        code = scan.shorten(self.code, 200)
        if isinstance(error, BareTensor):
            call = next(each for each in references(self.code) if each.called)
            call = next((each for each in references(self.code) if each.name == "te"), call)
            advice = function_advice("te", scan.bracketed(self.code[call.stop :]).strip()[1:-1])
            return SemivaryError(f"{code} is mgcv's spelling. {advice}")
        if isinstance(error, RecursionError):
            return SemivaryError(f"{code} is too long for Python. Compute it as a column first.")
        if isinstance(error, NotImplementedError) and "knots" in str(error):
            return SemivaryError(
                f"{code} has no value beyond the range that it was fitted on. Give it a wider "
                "lower_bound= and upper_bound=, or use cr() or s()."
            )
        hint = " A power is written **, not ^." if "^" in self.code else ""
        reason = str(getattr(error, "message", error)).partition("\n")[0].rstrip(".")
        for i, given in reversed(list(enumerate(self.inputs))):
            reason = reason.replace(f"_input{i}", given if isinstance(given, str) else "lag")
        return SemivaryError(f"Cannot evaluate {code}: {reason or type(error).__name__}.{hint}")


def compile_expression(
    code: str, table: DataTable, scope: Mapping[str, Any], lag: Callable[[str], Lag] | None = None
) -> Expression:
    """Resolve each name in `code` as a column, a lag, or an object from the user's `scope`.

    For a saved expression, `lag` rebuilds each lag from its argument's code.
    """
    if code in table and scan.NAME.fullmatch(code):
        return Expression.of_column(code)
    if call := read_lags(code):
        inner = None if lag else compile_expression(call.covariate, table, scope)
        steps = range(call.longest + 1)
        inputs = [lag(call.covariate) if lag else Lag(inner, k) for k in steps]  # type: ignore[arg-type]
        source = f"{_OWN}np.column_stack([{', '.join(f'_input{k}' for k in steps)}])"
        return Expression(code, source, [*inputs])
    if len(crossed := scan.split(code, ":")) > 1:  # the labels of cluster(a:b)
        own = [compile_expression(part, table, scope, lag) for _, part in crossed]
        if not all(each.is_input and isinstance(each.inputs[0], str) for each in own):
            raise SemivaryError(f"{code} can cross only columns. Compute the others as columns.")
        return Expression(code, "_input0", [each.inputs[0] for each in own])
    expression, parts, position = Expression(code, ""), [], 0
    unknown, found = "", list(references(code))
    callers = [is_callers(reference, code, scope) for reference in found]
    hidden = {reference.name for reference, theirs in zip(found, callers, strict=True) if theirs}
    for reference, theirs in zip(found, callers, strict=True):
        name, stop = reference.name, reference.stop
        if reference.start < position:
            continue
        given: str | Lag = name
        if name == "lags" and reference.called and not theirs:
            raise SemivaryError(f"lags() must stand as a term of its own, not inside {code}.")
        if name == "lag" and reference.called:
            stop += len(scan.bracketed(code[stop:]))
            given = _lag(code[reference.start : stop], table, scope, lag)
        elif not _is_column(reference, code, table, scope if theirs else {}):
            if theirs:
                value = scope[name]
                module = isinstance(value, ModuleType)
                expression.namespace[name] = Imported(value.__name__) if module else value
            elif name in hidden:
                parts += [code[position : reference.start], _OWN]
                position = reference.start
            elif not (is_built_in(name) or keyword.iskeyword(name)) or _is_r_call(reference, code):
                raise _not_found(reference, code, table)
            unknown = unknown if reference.following in ("(", ".") else unknown or name
            continue
        parts += [code[position : reference.start], f"_input{len(expression.inputs)}"]
        expression.inputs.append(given)
        position = stop
    if not expression.inputs:
        if unknown in expression.namespace:
            raise SemivaryError(
                f"The data has no column {unknown!r}, and your variable of that name is not an "
                f"array or Series with one value a row. {suggestion(unknown, table.names)}"
            )
        if unknown:
            table.raw(unknown)
        raise SemivaryError(f"{code} uses no column of the data. Name the columns directly.")
    expression.source = "".join([*parts, code[position:]]).strip()
    if not expression.is_input:
        expression.tolerated = gaps.tolerated(
            expression.source, expression.inputs, expression.namespace
        )
    return expression


def _is_r_call(reference: Reference, code: str) -> bool:
    """Whether a Python keyword starts the name of an R function, such as ``as.factor``."""
    return bool(re.match(r"(as|is)\s*\.\s*\w+\s*\(", code[reference.start :]))


def _is_column(reference: Reference, code: str, table: DataTable, scope: Mapping[str, Any]) -> bool:
    name = reference.name
    if reference.quoted:
        table.raw(name)
        return True
    if reference.called:
        return False
    outside = scope.get(name, PROVIDED.get(name))
    if name in table:
        attribute = scan.NAME.search(code, reference.stop)
        inside = isinstance(outside, ModuleType) and attribute and hasattr(outside, attribute[0])
        return not (reference.following == "." and (inside or isinstance(outside, Imported)))
    if isinstance(outside, np.ndarray | pd.Series) and outside.shape == (table.length,):
        table.refuse_unrepeated(name, outside)
        table.add(name, outside)
        return True
    return False


def _not_found(reference: Reference, code: str, table: DataTable) -> SemivaryError:
    name = reference.name
    if reference.called or _is_r_call(reference, code):
        opening = code.index("(", reference.start)
        name = code[reference.start : opening].replace(" ", "")
        advice = function_advice(name, scan.bracketed(code[opening:])[1:-1])
        return SemivaryError(f"There is no function {name!r}, used in {code}. {advice}")
    if name == "pd" and reference.following == ".":
        return SemivaryError(f"{code} uses pd, which is not defined. Run import pandas as pd.")
    if code in table:
        return SemivaryError(f"Write the column {code!r} between backticks: `{code}`.")
    return SemivaryError(f"The data has no column {name!r}. {suggestion(name, table.names)}")


def _lag(
    code: str, table: DataTable, scope: Mapping[str, Any], saved: Callable[[str], Lag] | None
) -> Lag:
    positional, named = scan.arguments(code[code.index("(") + 1 : -1])
    if saved is not None:
        return saved(positional[0])
    given = [*positional[1:], *named.values()] or ["1"]
    steps = int(given[0]) if given[0].isdigit() else scope.get(given[0])
    valid = positional and len(given) == 1 and set(named) <= {"k"}
    if not valid or not isinstance(steps, int | np.integer) or steps < 1:
        raise SemivaryError(f"Cannot read {code}. Write lag(y) or lag(y, k), with k = 1, 2, ...")
    return Lag(compile_expression(positional[0], table, scope), int(steps))
