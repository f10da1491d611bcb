"""Reading format 1, which held each object as ``{"kind": "module:Class", "value": its fields}``.

Those names are only labels here. Format 2 keeps most of the fields' names as its keys.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

_MODELS = {
    "VCMResults": "vcm",
    "SparseVCMResults": "sparse",
    "GroupedVCMResults": "grouped",
    "PanelVCAMResults": "panel",
    "SubgroupAPLMResults": "subgroup",
}
_RENAMED = {"cautions": "warnings", "spec": "covariance", "params": "coefficients"}


def migrate(results: dict[str, Any]) -> dict[str, Any]:
    """Rewrite the JSON of format 1 as that of format 2."""
    return {"model": _MODELS[results["kind"].partition(":")[2]], **_plain(results)}


def _plain(node: Any) -> Any:
    if isinstance(node, list):
        return [_plain(item) for item in node]
    if not isinstance(node, dict):
        return node
    kind, value = node["kind"].rpartition(":")[2], node["value"]
    if kind == "wanted":
        return {"module": value[1], "member": value[2]} if value[1] else {}
    if kind == "family":
        return {"link": value[1].lower(), "link_state": _plain(value[2]), "alpha": value[3]}
    if ":" not in node["kind"]:
        return {"kind": kind, "value": _plain(value)}
    names = (name.lstrip("_") for name in value)
    fields = dict(zip((_RENAMED.get(n, n) for n in names), _plain([*value.values()]), strict=True))
    if kind == "Module":
        return {"module": fields["name"]}
    if kind == "Expression":  # its hidden source is left behind
        pairs = zip(fields["namespace"]["value"], value["namespace"]["value"], strict=True)
        fields["namespace"] = {
            name: new if _is_reference(old) else {"data": new} for (name, new), (_, old) in pairs
        }
    if kind == "Design":
        fields |= fields.pop("encoder")
    merged = {"Family": "base", "SplineFit": "layout"}.get(kind)
    return fields | fields.pop(merged) if merged else fields


def _is_reference(node: Any) -> bool:
    return isinstance(node, dict) and node["kind"] in ("wanted", "formula.expression:Module")


def without_long_doubles(content: bytes) -> bytes:
    """Rewrite an array of long doubles as float64. Their layout depended on the processor."""
    found = re.search(rb"'descr': '<f(12|16)'.*?\n", content[:256])
    if not found:
        return content
    data, size = content[found.end() :], int(found[1])
    numbers = [int.from_bytes(data[i : i + size], "little") for i in range(0, len(data), size)]
    # x86 has 64 bits that start with a one, then the exponent and sign, then arbitrary padding.
    looks_x86 = [
        n >> 63 & 1 and abs((n >> 64 & 0x7FFF) - 16383) < 300 for n in numbers if n % 2**80
    ]
    x86 = all(looks_x86) if looks_x86 else np.finfo(np.longdouble).nmant != 112
    values = []
    for n in numbers:
        digits, top = (n % 2**64 / 2**63, n >> 64) if x86 else (1 + n % 2**112 / 2**112, n >> 112)
        values.append(np.ldexp(-digits if top & 0x8000 else digits, (top & 0x7FFF) - 16383))
    header = content[: found.end()].replace(b"'<f" + found[1] + b"'", b"'<f8' ")
    return header + np.array(values, "<f8").tobytes()
