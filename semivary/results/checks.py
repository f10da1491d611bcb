"""A fit's assumptions as a frame that prints in full."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from semivary.results.summary import ModelSummary, Table

_COLUMNS = ["ok", "evidence", "advice"]


@dataclass(frozen=True)
class Check:
    """One assumption. The `advice` is shown only if it is not `ok`."""

    name: str
    ok: bool
    evidence: str
    advice: str = ""


def fit_check(converged: bool, cautions: Sequence[str], others: Sequence[Check]) -> Check:
    """Convergence, and the fit's warnings apart from those that the `others` repeat."""
    told = " ".join(check.evidence for check in others)
    cautions = [text for text in cautions if text[1:].partition(", so ")[0] not in told]
    if converged and not cautions:
        return Check("fit", True, "converged")
    count = f"{len(cautions)} warning{'s' * (len(cautions) != 1)}"
    evidence = f"{'converged' if converged else 'did not converge'}, with {count}"
    return Check("fit", False, evidence, " ".join(cautions) or "Simplify the model.")


class Checks(pd.DataFrame):
    """A frame indexed by assumption, whose sentences are wrapped rather than cut short."""

    @classmethod
    def of(cls, checks: Sequence[Check]) -> Checks:
        rows = [(bool(c.ok), c.evidence, "" if c.ok else c.advice) for c in checks]
        return cls(rows, pd.Index([c.name for c in checks], name="check"), _COLUMNS)

    def _summary(self) -> ModelSummary:
        rows = [
            [name, "ok" if ok else "LOOK", f"{evidence}. {advice}" if advice else evidence]
            for name, ok, evidence, advice in self.itertuples()
        ]
        table = Table("Checks", ["", "", "evidence, and what to do"], rows, (0, 1, 2))
        return ModelSummary("", [], [], [table], [])

    def __repr__(self) -> str:
        return self._summary().as_text() if list(self) == _COLUMNS else super().__repr__()

    def _repr_html_(self) -> str:
        return self._summary().as_html() if list(self) == _COLUMNS else super()._repr_html_()


def failure_notes(check: Check | None) -> list[str]:
    """The summary's note, for a check that it must not be silent about."""
    if check is None or check.ok:
        return []
    return [f"{check.evidence[0].upper()}{check.evidence[1:]}. {check.advice}"]
