"""Telling the real data and its simulated stand-in from other data, by content alone."""

from __future__ import annotations

import hashlib

import numpy as np
import pandas as pd

#: The columns that identify each dataset. The real files and the stand-ins both have them.
KEYS = {
    "hong_kong": ["day", "admissions", "so2", "no2", "dust", "ozone", "temperature", "humidity"],
    "car_sales": ["american", "age", "male", "married"],
}
_KNOWN = {
    "917fb40929c1c9e1": "real",  # hong_kong
    "9e91c258dbaa891f": "simulated",
    "73266468ec90809e": "real",  # car_sales
    "3ee7a49f392278e9": "simulated",
}


def fingerprint(name: str, data: pd.DataFrame) -> str:
    """A hash of the key columns to two decimals, whatever their types and the order of the rows."""
    if not set(KEYS[name]) <= set(data.columns):
        return ""
    values = data[KEYS[name]].apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    rows = np.nan_to_num(100 * values, posinf=0, neginf=0).round().astype("<i8")
    return hashlib.sha256(rows[np.lexsort(rows.T)].tobytes()).hexdigest()[:16]


def identify(name: str, data: pd.DataFrame) -> str:
    """Return "real", "simulated" or "other"."""
    marked = "simulated" if data.attrs.get("simulated") else "other"
    return _KNOWN.get(fingerprint(name, data), marked)
