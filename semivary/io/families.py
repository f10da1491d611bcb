"""The saved forms of the families."""

from __future__ import annotations

from typing import Any

from semivary.families import Family
from semivary.families.base import FAMILIES
from semivary.families.library import library
from semivary.io.values import Unsavable


def _link_class(name: str) -> Any:
    """statsmodels' link of this name, in lower case; or None."""
    found = {own.lower(): kind for own, kind in vars(library().links).items() if own[0].isupper()}
    kind = found.get(name.replace("_", "").replace("nbinom", "negativebinomial"))
    return kind if hasattr(kind, "inverse") and name != "cdflink" else None


def write_family(family: Family) -> dict[str, Any]:
    link = family.base.link
    kind = _link_class(family.link_name)
    if kind is None or type(link).__module__ != kind.__module__:
        raise Unsavable(
            f"A model with the custom link {type(link).__name__} cannot be saved. Pickle it."
        )
    state = {key: value for key, value in vars(link).items() if key in ("power", "alpha")}
    alpha = {"alpha": family.alpha, "estimate_alpha": family.estimate_alpha}
    shape = {"shape": family.shape} if family.shape else {}
    name = kind.__name__.lower()
    return {"name": family.name, "link": name, "link_state": state, **alpha, **shape}


def read_family(saved: dict[str, Any]) -> Family:
    link = _link_class(saved["link"])()
    vars(link).update(saved["link_state"])
    return FAMILIES[saved["name"]].restored(link, saved)
