"""Response distributions: one class, in one file, for each. Any file added here is a family."""

import importlib
import pkgutil

from semivary.families.base import FAMILIES, Family, Working
from semivary.families.beta import Beta
from semivary.families.quantile import Quantile
from semivary.families.tweedie import Tweedie

__all__ = ["FAMILIES", "Beta", "Family", "Quantile", "Tweedie", "Working"]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
