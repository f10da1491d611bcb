"""The bundled datasets."""

from __future__ import annotations

from importlib import resources

import pandas as pd

from semivary.errors import SemivaryError, suggestion

__all__ = ["load"]

_DATES = {"boston": [], "bangladesh": [], "covid": ["date"]}


def load(name: str) -> pd.DataFrame:
    """Return a bundled dataset: "boston", "bangladesh" or "covid".

    Examples
    --------
    >>> load("boston").shape
    (506, 19)
    """
    if name not in _DATES:
        raise SemivaryError(f"There is no dataset {name!r}. {suggestion(name, _DATES)}")
    with (resources.files(__name__) / "data" / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, parse_dates=_DATES[name])
