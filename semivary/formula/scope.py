"""The caller's variables that a formula may use, and the names that are the formula's own."""

from __future__ import annotations

import builtins
import itertools
import numbers
import sysconfig
import weakref
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from inspect import CO_VARARGS, CO_VARKEYWORDS
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import patsy.builtins

from semivary.errors import SemivaryError, caller
from semivary.formula import text as scan
from semivary.formula.outside import Imported

PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
#: Called in a formula, these are its syntax, whatever the caller has under the same name.
_SYNTAX = ("C", "I")
_CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
_LATER_TERMS = ("absorb", "instrument", "lags", "place", "survey")
_INSTALLED = (*(sysconfig.get_path(part) for part in ("stdlib", "purelib", "platlib")), "<frozen")


def is_built_in(name: str) -> bool:
    return name in PROVIDED or hasattr(builtins, name)


def is_callers(reference: scan.Reference, code: str, scope: Mapping[str, Any]) -> bool:
    """Whether a name means the caller's variable: not if it merely hides one of the formula's."""
    name = reference.name
    if name not in scope or scope[name] is PROVIDED.get(name, scope):
        return False
    value = scope[name]
    if not is_built_in(name) or value is ... or isinstance(value, Imported):
        return True
    if reference.called:
        return callable(value) and name not in _SYNTAX
    if name == "np" and reference.following == ".":
        return isinstance(value, ModuleType)
    if name in _CONTRASTS and code[: reference.start].rstrip().endswith((",", "=")):
        coded = any(each.called and each.name == "C" for each in scan.references(code))
        return not coded or hasattr(value, "code_with_intercept") or np.ndim(value) == 2
    return True


def callers_scope(formula: str, eval_env: Any) -> Mapping[str, Any]:
    """The variables where the model was built and, behind them, where its formula was written."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return dict(eval_env)
    frames = list(_outwards(caller()[0]))
    if eval_env is None:
        return ChainMap(_kept(frames[0], formula), _from_afar(formula, frames)) if frames else {}
    if not isinstance(eval_env, numbers.Integral) or not -1 <= int(eval_env) <= len(frames):
        raise SemivaryError(
            "eval_env must be a dict of names, a patsy.EvalEnvironment, the number of calls to "
            f"look back (at most {len(frames)} here), or -1 for no variables; not {eval_env!r}."
        )
    # statsmodels documents 0 as the caller, but counts the caller as 1. Both are served.
    return ChainMap(*(_kept(frame, formula) for frame in reversed(frames[: int(eval_env) + 1])))


def with_own_functions(formula: str, scope: Mapping[str, Any]) -> str:
    """Respell calls of the user's functions that share a name with a term added in release 0.3."""
    tokens = scan.tokens(formula)
    words = ["", *(token[0] for token in tokens), ""]
    for k, token in reversed(list(enumerate(tokens))):
        called = words[k] != "." and words[k + 2] == "("
        if called and token[0] in _LATER_TERMS and callable(scope.get(token[0])):
            formula = f"{formula[: token.end()]}.__call__{formula[token.end() :]}"
    return formula


def _outwards(frame: FrameType | None) -> Iterator[FrameType]:
    while frame:
        yield frame
        frame = frame.f_back


def _variables(frame: FrameType) -> ChainMap[str, Any]:
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _kept(frame: FrameType, formula: str) -> ChainMap[str, Any]:
    """Earlier fits are held weakly, or each one made in a loop would keep all those before it."""
    variables, named = _variables(frame), {token[0] for token in scan.tokens(formula)}
    for name, value in variables.maps[0].items():
        if name not in named and type(value).__module__.startswith("semivary."):
            with suppress(TypeError):
                variables[name] = weakref.proxy(value)
    return variables


def _from_afar(formula: str, frames: list[FrameType]) -> dict[str, Any]:
    """Look behind wrappers for the names that the nearest frame lacks.

    A value is taken only from a frame that handed the formula on, since anywhere else it could
    be a chance match for a misspelt column. A function may come from any of the user's frames.
    """
    found: dict[str, Any] = {}
    nearest, handed = _variables(frames[0]), True
    wanted = [
        each
        for each in scan.references(scan.without_backticks(formula))
        if each.name not in nearest and not is_built_in(each.name)
    ]
    for inner, frame in itertools.pairwise(frames):
        handed = handed and _was_given(inner, formula)
        if frame.f_code.co_filename.startswith(_INSTALLED):
            continue
        variables = _variables(frame)
        for each in (each for each in wanted if each.name in variables):
            value = variables[each.name]
            if handed or (each.called and callable(value)) or isinstance(value, ModuleType):
                found.setdefault(each.name, value)
    return found


def _was_given(frame: FrameType, formula: str) -> bool:
    """Whether a function got the formula, or a part of it, among its arguments."""
    code = frame.f_code
    starred = bool(code.co_flags & CO_VARARGS) + bool(code.co_flags & CO_VARKEYWORDS)
    for name in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + starred]:
        value = frame.f_locals.get(name)
        value = tuple(value.values()) if type(value) is dict else value
        for text in value if type(value) is tuple else [value]:
            if isinstance(text, str) and text and text in formula:
                return True
    return False
