"""Response distributions: one class, in one file, for each. Any file added here is a family."""

import importlib
import pkgutil

from semivary.families.base import FAMILIES, Family, Working
from semivary.families.quantile import Quantile

__all__ = ["FAMILIES", "Family", "Quantile", "Working"]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
