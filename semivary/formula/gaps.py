"""What an expression does about missing values, read from the operations that it names.

A row that lacks a column is dropped unless the expression deals with the gap: by filling it, by
testing for it, or by taking the value from other rows. The result alone cannot tell, because
``z > 0`` turns a missing z into False just as ``z.fillna(0) > 0`` does, but only by accident.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from types import CodeType
from typing import Any

#: After one of these, the expression knows about that column's gaps wherever it uses it.
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
_FILLS = {"fillna", "nan_to_num", "combine_first", "fill_value", "fmax", "fmin", "na", "dummy_na"}
#: These fill only if they are told of a missing value, as in ``z.replace(np.nan, 0)``.
_SWAPS, _GAPS = {"replace", "map", "apply", "isin"}, {"nan", "NA", "NaT", "None"}
#: These take a row's value from other rows.
_BORROWS = {"shift", "roll", "rolling", "expanding", "ewm", "ffill", "bfill", "interpolate"}
#: These read a column as a whole, or by groups.
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "count", "mode"}
_SUMMARIES |= {"groupby", "nanmean", "nanmedian", "nanstd", "nanmin", "nanmax"}
#: These are undefined in the first rows, which is no cause for a warning.
_STEPS = _BORROWS | {"diff", "pct_change"}
#: These may read the row labels.
_LABELLED = _STEPS | {"index", "groupby"}


def _own_words(function: Any, depth: int = 3) -> set[str]:
    """The names in the body of the user's function, and in those of theirs that it calls."""
    function = getattr(function, "func", function)  # a partial
    if not isinstance(code := getattr(function, "__code__", None), CodeType) or not depth:
        return set()
    words, waiting = set(), [code]
    while waiting:
        code = waiting.pop()
        words |= set(code.co_names)
        waiting += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    for called in [function.__globals__.get(word) for word in words]:
        if getattr(called, "__globals__", None) is function.__globals__:
            words |= _own_words(called, depth - 1)
    return words


def _words(node: ast.AST, namespace: Mapping[str, Any]) -> set[str]:
    """The operations that one node names."""
    if isinstance(node, ast.Name):
        value = namespace.get(node.id, len)
        if not callable(value):  # a number called shift moves nothing
            return set()
        library = str(getattr(value, "__module__", "")).startswith(("numpy", "scipy", "pandas"))
        return {node.id} | (set() if library else _own_words(value) - _SUMMARIES)
    if isinstance(node, ast.Attribute):
        return {node.attr}
    if isinstance(node, ast.keyword):
        return {node.arg or ""} & _FILLS
    return {"None"} if isinstance(node, ast.Constant) and node.value is None else set()


def _words_of_call(call: ast.Call, namespace: Mapping[str, Any]) -> set[str]:
    """What a call does: its function, its options, and any function that it is handed."""
    handed = [given for given in call.args if isinstance(given, ast.Name)]
    handed += [n for given in call.args if isinstance(given, ast.Lambda) for n in ast.walk(given)]  # type: ignore[misc]
    words = set().union(*(_words(n, namespace) for n in (call.func, *call.keywords, *handed)))
    words |= {given.attr for given in call.args if isinstance(given, ast.Attribute)}
    if words & _SWAPS and any(
        _words(node, {}) & _GAPS for given in call.args for node in ast.walk(given)
    ):
        words.add("fillna")
    return words


def _tree(source: str) -> ast.AST:
    try:
        return ast.parse(source, mode="eval")
    except (SyntaxError, RecursionError, MemoryError):  # its evaluation will say so
        return ast.Constant(0)


def tolerated(source: str, inputs: Sequence[Any], namespace: Mapping[str, Any]) -> tuple[int, ...]:
    """The positions of the inputs that may be missing in a row that still has a value.

    Examples
    --------
    >>> tolerated("_input0.fillna(0) * (_input1 > 0)", ["z", "x"], {})
    (0,)
    """
    handled, tested = set(), []
    waiting: list[tuple[ast.AST, set[str]]] = [(_tree(source), set())]
    while waiting:
        node, around = waiting.pop()
        if isinstance(node, ast.Call):
            around = around | _words_of_call(node, namespace)
        elif isinstance(node, ast.Name) and (found := re.fullmatch(r"_input(\d+)", node.id)):
            if around & (_FILLS | _BORROWS | _SUMMARIES):
                handled.add(int(found[1]))
            if around & _TESTS:
                tested.append(inputs[int(found[1])])
        waiting += [(child, around) for child in ast.iter_child_nodes(node)]
    return tuple(i for i, given in enumerate(inputs) if i in handled or given in tested)


def _all_words(source: str, namespace: Mapping[str, Any]) -> set[str]:
    return set().union(*(_words(node, namespace) for node in ast.walk(_tree(source))))


def takes_steps(source: str, namespace: Mapping[str, Any]) -> bool:
    """Whether the code moves along the rows, so that their order and their gaps matter."""
    return bool(_all_words(source, namespace) & _STEPS)


def compared_steps(source: str, namespace: Mapping[str, Any]) -> list[str]:
    """The operands that take steps and are then compared, unless the code minds their gaps."""
    if _all_words(source, namespace) & (_TESTS | _FILLS):
        return []
    compared = (node for node in ast.walk(_tree(source)) if isinstance(node, ast.Compare))
    operands = (ast.unparse(side) for node in compared for side in (node.left, *node.comparators))
    return [operand for operand in operands if takes_steps(operand, namespace)]


def reads_labels(source: str, namespace: Mapping[str, Any]) -> bool:
    """Whether the code may read the frame's row labels, or align on them."""
    aligns = any(hasattr(value, "reindex") for value in namespace.values())
    return aligns or bool(_all_words(source, namespace) & _LABELLED)
