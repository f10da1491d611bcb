"""What a saved hazard model holds, beside what its plain form does. Its pieces are cut anew."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from semivary.families.hazard import Hazard
from semivary.formula.design import Design
from semivary.io.design import DesignReader
from semivary.io.values import Record
from semivary.models.hazard.inputs import FollowUp

_FOLLOW_UP = Record(FollowUp, "start stop event subjects cuts")


class Stored:
    """`plain` is the `stored` module of the model that was fitted to the pieces."""

    def __init__(self, plain: Any) -> None:
        self.plain = plain

    def write(self, results: Any) -> dict[str, Any]:
        return self.plain.write(results) | {"follow_up": _FOLLOW_UP.write(results._follow_up)}

    def read(self, saved: dict[str, Any], design: Design, reader: DesignReader) -> dict[str, Any]:
        fields = self.plain.read(saved, design, reader)
        fit = replace(fields["_fit"], family=Hazard.default())
        return fields | {"_fit": fit, "_follow_up": _FOLLOW_UP.read(saved["follow_up"])}
