"""The bundled datasets: one for each paper, and real companions for three of those.

They are "boston"; "hong_kong" and "chicago"; "bangladesh" and "schools"; "covid"; and "car_sales"
and "car_prices". "school_survey" is a stratified sample, and "colon" a randomised trial.
"""

from __future__ import annotations

import os
from importlib import resources
from pathlib import Path

import pandas as pd

from semivary.datasets.catalogue import describe
from semivary.datasets.identity import identify
from semivary.datasets.remote import REMOTES
from semivary.errors import SemivaryError, warn

__all__ = ["describe", "fetch", "load"]


def load(name: str, *, prefer_real: bool = False) -> pd.DataFrame:
    """Return a bundled dataset. "hong_kong" and "car_sales" are simulated; see `fetch`.

    Parameters
    ----------
    name : str
    prefer_real : bool
        Give the real data in place of a simulated stand-in, if `fetch` has downloaded it before.
        This never uses the network.

    Examples
    --------
    >>> load("boston").shape
    (506, 19)
    """
    about = describe(name)
    if prefer_real and name in REMOTES and (kept := REMOTES[name].kept()):
        return fetch(name, path=kept)
    file = resources.files(__name__) / "data" / f"{name}{'_simulated' * about.simulated}.csv"
    with file.open(encoding="utf-8") as text:
        data = pd.read_csv(text, parse_dates=["date"] if "date" in about.columns else None)
    return _marked(name, data, f"The bundled {name!r} data") if about.simulated else data


def _marked(name: str, data: pd.DataFrame, what: str) -> pd.DataFrame:
    data.attrs["simulated"] = f"simulated stand-in for {name}, not the real data"
    warn(f"{what} is simulated. For the real data use sv.datasets.fetch({name!r}).")
    return data


def fetch(name: str, *, path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Return the real "hong_kong" or "car_sales" data, under the stand-in's column names.

    The file is downloaded once, checked against its SHA-256, and kept in the user's cache
    folder, or in ``$SEMIVARY_DATA``. This needs the "fetch" extra. The real car file lacks
    `size` and `type`.

    Parameters
    ----------
    name : {"hong_kong", "car_sales"}
    path : str or path, optional
        Read this copy instead: the original file, or a CSV with the tidy column names.
    """
    about = describe(name)
    if name not in REMOTES:
        raise SemivaryError(f"The real {name!r} data is bundled. Use load({name!r}).")
    remote = REMOTES[name]
    file = remote.download(name) if path is None else Path(path).expanduser()
    data = remote.tidy(name, file, list(about.columns))
    return _marked(name, data, file.name) if identify(name, data) == "simulated" else data
