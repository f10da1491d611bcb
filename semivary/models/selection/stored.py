"""What a saved selecting model holds: the refit, the stated design, and how the two relate."""

from __future__ import annotations

from typing import Any

from semivary.formula.design import Design
from semivary.io.design import DesignReader, write_design
from semivary.io.values import Record
from semivary.models.vcm import stored
from semivary.models.vcm.curves import Coefficient

_COEFFICIENTS = Record(Coefficient, "name term kind index weights")


class Stored:
    """The saved form of a selecting model, whose own fields `own` describes."""

    def __init__(self, own: Record) -> None:
        self.own = own

    def write(self, results: Any) -> dict[str, Any]:
        coefficients = _COEFFICIENTS.write(results._coefficients)
        stated = {"stated": write_design(results._stated), "coefficients": coefficients}
        stated |= {"inference": results.inference, "centres": results._centres}
        return stored.write(results) | stated | self.own.write(results)

    def read(self, saved: dict[str, Any], design: Design, reader: DesignReader) -> dict[str, Any]:
        coefficients = _COEFFICIENTS.read(saved["coefficients"])
        stated = {"_stated": reader(saved["stated"]), "_coefficients": coefficients}
        stated["_inference"] = saved.get("inference", "conditional")
        stated["_centres"] = saved.get("centres", False)
        return stored.read(saved, design, reader) | stated | self.own.read(saved)
