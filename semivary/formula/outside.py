"""The caller's own modules and values in a formula: what a saved file keeps, and may import."""

from __future__ import annotations

import ast
import importlib
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from semivary.errors import SemivaryError

#: A file may name a module or function of these packages under any alias.
_LIBRARIES = ("numpy", "scipy", "pandas", "math", "patsy", "statsmodels", "statistics")


def in_library(module: str) -> bool:
    first, *rest = module.split(".")
    return first in _LIBRARIES and not {"__main__", "tests", "conftest", "f2py"} & set(rest)


@dataclass(frozen=True)
class Imported:
    """A module that a formula uses, or a `member` of one, held by name until it is needed."""

    module: str
    member: str = ""

    @classmethod
    def of(cls, function: Any) -> Imported | None:
        """A library's function by its name; None for anything else."""
        title = getattr(function, "__name__", "")
        for home in (getattr(function, "__module__", None) or "", "numpy", "scipy.special"):
            if in_library(home) and getattr(sys.modules.get(home), title, None) is function:
                return cls(home, title)
        return None

    def __str__(self) -> str:
        return ".".join(filter(None, [self.module, self.member]))

    def load(self, alias: str) -> Any:
        """Import a library, or what the formula names outright; otherwise use what is loaded."""
        own = not self.member and (alias == self.module or self.module in sys.modules)
        if not (own or in_library(self.module)):
            raise SemivaryError(
                f"The formula's {alias} stands for {self}, which a saved file may not import. If "
                f"you trust it, pass it: sv.load(path, namespace={{{alias!r}: {self}}})."
            )
        module = importlib.import_module(self.module)
        return getattr(module, self.member) if self.member else module


def names_in(node: ast.AST) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


class Substitute(ast.NodeTransformer):
    """Replaces parts of an expression by their values, which it puts in `scope`.

    `value_of` raises `LookupError` for a part that is to stay.
    """

    def __init__(self, value_of: Callable[[ast.expr], Any], scope: dict[str, Any]) -> None:
        self.value_of, self.scope = value_of, scope

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.expr) and not isinstance(node, ast.Name):
            with suppress(LookupError):
                value, name = self.value_of(node), f"_value{len(self.scope)}"
                self.scope[name] = value
                return ast.copy_location(ast.Name(name, ast.Load()), node)
        return self.generic_visit(node)
