"""statsmodels' families, imported on first use: least squares needs none, and they load slowly."""

from __future__ import annotations

import importlib
from typing import Any


def library() -> Any:
    return importlib.import_module("statsmodels.genmod.families")
