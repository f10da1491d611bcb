"""The saved forms of the families."""

from __future__ import annotations

from typing import Any

from statsmodels.genmod.families import links

from semivary.families import Family
from semivary.families.base import FAMILIES
from semivary.io.values import Unsavable

_LINKS = {
    name.lower(): getattr(links, name)
    for name in dir(links)
    if name[0].isupper() and hasattr(getattr(links, name), "inverse") and name != "CDFLink"
}


def write_family(family: Family) -> dict[str, Any]:
    link = family.base.link
    name = family.link_name.replace("_", "").replace("nbinom", "negativebinomial")
    if name not in _LINKS or type(link).__module__ != links.__name__:
        raise Unsavable(
            f"A model with the custom link {type(link).__name__} cannot be saved. Pickle it."
        )
    state = {key: value for key, value in vars(link).items() if key in ("power", "alpha")}
    alpha = {"alpha": family.alpha, "estimate_alpha": family.estimate_alpha}
    shape = {"shape": family.shape} if family.shape else {}
    return {"name": family.name, "link": name, "link_state": state, **alpha, **shape}


def read_family(saved: dict[str, Any]) -> Family:
    link = _LINKS[saved["link"].replace("_", "").replace("nbinom", "negativebinomial")]()
    vars(link).update(saved["link_state"])
    return FAMILIES[saved["name"]].restored(link, saved)
