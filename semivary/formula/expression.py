"""Evaluating one Python expression of a formula, at the fit and again on new data.

Columns are swapped for placeholders before evaluation, so a column may be called ``C``, ``np``
or ``class``. What patsy's stateful transforms learn is kept as plain values, because patsy's
own objects can be neither pickled nor saved.
"""

from __future__ import annotations

import ast
import builtins
import keyword
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from semivary.errors import SemivaryError, suggestion
from semivary.formula import text as scan
from semivary.formula.outside import Imported, Substitute, names_in
from semivary.formula.table import Table, Values

_PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}


@dataclass(frozen=True)
class Reference:
    """A name that code looks up, where it stands, and the token after it."""

    name: str
    start: int
    stop: int
    following: str = ""
    quoted: bool = False

    @property
    def called(self) -> bool:
        return self.following == "("


def references(code: str) -> Iterator[Reference]:
    """Yield the names in `code`, leaving out attributes and keyword arguments."""
    found = scan.tokens(code)
    words = [token[0] for token in found] + [""] * 3
    for i, token in enumerate(found):
        if token.lastgroup != "name" or words[i - 1] == "." or words[i + 1] == "=":
            continue
        quoted = words[i : i + 2] == ["Q", "("] and words[i + 3] == ")"
        if quoted and found[i + 2].lastgroup in ("string", "number"):
            name = str(ast.literal_eval(words[i + 2]))
            yield Reference(name, token.start(), found[i + 3].end(), quoted=True)
        else:
            yield Reference(token[0], token.start(), token.end(), words[i + 1])


@dataclass(frozen=True)
class Lag:
    """``lag(expression, steps)``."""

    expression: Expression
    steps: int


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
    """

    code: str
    source: str
    inputs: list[str | Lag] = field(default_factory=list)
    namespace: dict[str, Any] = field(default_factory=dict)
    memory: list[dict[str, Any]] | None = None
    rowwise: bool = True
    known: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, "_input0", [name])

    @property
    def is_input(self) -> bool:
        """Whether the code is just a column or a lag."""
        return self.source == "_input0"

    def _scope(self) -> dict[str, Any]:
        scope = _PROVIDED | self.namespace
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
        stateful = {k for k, v in scope.items() if hasattr(v, "__patsy_stateful_transform__")}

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

    def evaluate(self, values: list[Values]) -> Any:
        """Run the code on its inputs' values. The first run teaches the stateful transforms."""
        if self.is_input:
            return values[0]
        learning = self.memory is None
        if self.memory is None:
            self.memory = []
        scope, calls = self._scope(), iter(self.memory)
        for name, value in scope.items():
            if hasattr(value, "__patsy_stateful_transform__"):
                scope[name] = _remembering(value, self.memory if learning else calls)
        for i, value in enumerate(values):
            boolean = isinstance(value.dtype, pd.BooleanDtype)
            scope[f"_input{i}"] = pd.Series(
                value, dtype=bool if boolean else value.dtype, copy=True
            )
        try:
            with np.errstate(all="ignore"):
                return eval(compile(self._tree(scope), "<formula>", "eval"), scope)
        except Exception as error:
            hint = " A power is written **, not ^." if "^" in self.code else ""
            reason = str(getattr(error, "message", error)).partition("\n")[0].rstrip(".")
            for i, given in reversed(list(enumerate(self.inputs))):
                reason = reason.replace(f"_input{i}", given if isinstance(given, str) else "lag")
            raise SemivaryError(f"Cannot evaluate {self.code}: {reason}.{hint}") from error


def _remembering(function: Any, memory: Any) -> Callable[..., Any]:
    """Wrap a stateful transform to append to a list of states, or to read from an iterator."""

    def call(*args: Any, **kwargs: Any) -> Any:
        transform = function.__patsy_stateful_transform__()
        if isinstance(memory, list):
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            memory.append(vars(transform))
        else:
            vars(transform).update(next(memory))
        return transform.transform(*args, **kwargs)

    return call


def compile_expression(
    code: str, table: Table, scope: Mapping[str, Any], lag: Callable[[str], Lag] | None = None
) -> Expression:
    """Resolve each name in `code` as a column, a lag, or an object from the user's `scope`.

    For a saved expression, `lag` rebuilds each lag from its argument's code.
    """
    if code in table and scan.NAME.fullmatch(code):
        return Expression.of_column(code)
    expression, parts, position = Expression(code, ""), [], 0
    unknown = ""
    for reference in references(code):
        name, stop = reference.name, reference.stop
        if reference.start < position:
            continue
        given: str | Lag = name
        if name == "lag" and reference.called:
            stop += list(_head(code[stop:]))[-1].end()
            given = _lag(code[reference.start : stop], table, scope, lag)
        elif not _is_column(reference, code, table, scope):
            if name in scope and scope[name] is not _PROVIDED.get(name):
                value = scope[name]
                module = isinstance(value, ModuleType)
                expression.namespace[name] = Imported(value.__name__) if module else value
            elif not (name in _PROVIDED or hasattr(builtins, name) or keyword.iskeyword(name)):
                raise _not_found(reference, code, table)
            unknown = unknown if reference.following in ("(", ".") else unknown or name
            continue
        parts += [code[position : reference.start], f"_input{len(expression.inputs)}"]
        expression.inputs.append(given)
        position = stop
    if not expression.inputs:
        if unknown:
            table.raw(unknown)
        raise SemivaryError(f"{code} uses no column of the data. Name the columns directly.")
    expression.source = "".join([*parts, code[position:]]).strip()
    return expression


def _head(text: str) -> Iterator[Any]:
    """Yield the opening bracket that starts `text`, and its partner."""
    for token in scan.outer_tokens(text):
        yield token
        if token[0] == ")":
            return


def _is_column(reference: Reference, code: str, table: Table, scope: Mapping[str, Any]) -> bool:
    name = reference.name
    if reference.quoted:
        table.raw(name)
        return True
    if reference.called:
        return False
    outside = scope.get(name, _PROVIDED.get(name))
    if name in table:
        attribute = scan.NAME.search(code, reference.stop)
        inside = isinstance(outside, ModuleType) and attribute and hasattr(outside, attribute[0])
        return not (reference.following == "." and (inside or isinstance(outside, Imported)))
    if isinstance(outside, np.ndarray | pd.Series) and outside.shape == (table.length,):
        table.add(name, outside)
        return True
    return False


def _not_found(reference: Reference, code: str, table: Table) -> SemivaryError:
    name = reference.name
    if reference.called and name == "offset":
        return SemivaryError(f"{code} is R's spelling. Pass offset= or exposure= to the model.")
    if reference.called:
        spellings = {"factor": "C", "as.factor": "C", "vcm": "vc", "poly": "bs"}
        better = f"np.{name}" if hasattr(np, name) and name != "poly" else spellings.get(name)
        advice = f"Write {better}(...)." if better else "Define it before the model is built."
        return SemivaryError(f"There is no function {name!r}, used in {code}. {advice}")
    if code in table:
        return SemivaryError(f"Write the column {code!r} between backticks: `{code}`.")
    return SemivaryError(f"The data has no column {name!r}. {suggestion(name, table.names)}")


def _lag(
    code: str, table: Table, scope: Mapping[str, Any], saved: Callable[[str], Lag] | None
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
