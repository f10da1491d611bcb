"""The saved form of a kind of curve, which the term itself describes."""

from __future__ import annotations

from typing import Any

from semivary.io.values import Record
from semivary.terms.base import Smooth


class _Smooths(Record):
    def write(self, value: Any) -> Any:
        return [each.saved() for each in value] if isinstance(value, tuple) else value.saved()

    def read(self, saved: Any, **more: Any) -> Any:
        if isinstance(saved, dict):
            return Smooth.restored(saved)
        return tuple(map(Smooth.restored, saved))


BASIS = _Smooths(Smooth)
