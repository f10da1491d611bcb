"""The two real files that are not bundled: where they are, and how to tidy them."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from semivary.errors import SemivaryError, listing, require

_HOST = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30


def _cache() -> Path:
    return Path(os.environ.get("SEMIVARY_DATA") or require("pooch", "fetch").os_cache("semivary"))


def _hong_kong(path: Path) -> pd.DataFrame:
    if path.suffix.lower() == ".csv":
        return pd.read_csv(path, parse_dates=["date"])
    raw = require("rdata", "fetch").read_rda(path)["hk_data"].reset_index(drop=True)
    counts = {"num_circu": "circulatory", "num_respir": "respiratory", "num": "admissions"}
    data = raw.astype(dict.fromkeys(counts, "int64")).rename(
        columns=lambda c: counts.get(c, str(c).lower())
    )
    dates = pd.date_range("1994-01-01", periods=len(data)).strftime("%Y-%m-%d")
    return data.assign(date=pd.to_datetime(dates), day=range(1, len(data) + 1))


def _car_sales(path: Path) -> pd.DataFrame:
    if path.suffix.lower() == ".csv":
        return pd.read_csv(path)
    raw = pd.read_csv(path, sep=r"\s+")
    return pd.DataFrame(
        {
            "american": raw["pref"],
            "age": raw["idade"],
            "male": 1 - raw["sexo"],
            "married": 1 - raw["est"],
        }
    )


@dataclass(frozen=True)
class Remote:
    """A file at a fixed commit. `lacks` names the stand-in's columns that it does not have."""

    url: str
    sha256: str
    read: Callable[[Path], pd.DataFrame]
    lacks: tuple[str, ...] = ()

    def kept(self) -> Path | None:
        """The file, if it has been downloaded. A damaged one is refused."""
        if not (os.environ.get("SEMIVARY_DATA") or find_spec("pooch")):
            return None
        file = _cache() / self.url.rpartition("/")[2]
        if not file.is_file():
            return None
        if hashlib.sha256(file.read_bytes()).hexdigest() != self.sha256:
            raise SemivaryError(
                f"{file} does not match its SHA-256, so it is damaged or has been edited. "
                "Remove it, or call sv.datasets.fetch to download it again."
            )
        return file

    def download(self, name: str) -> Path:
        """Return the cached file, fetching and verifying it first if need be."""
        pooch, cache = require("pooch", "fetch"), _cache()
        by_hand = f"Get {self.url} some other way, and call fetch({name!r}, path=THE_FILE)."
        try:
            downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
            file = self.url.rpartition("/")[2]
            return Path(
                pooch.retrieve(
                    self.url, f"sha256:{self.sha256}", file, cache, downloader=downloader
                )
            )
        except ValueError:
            raise SemivaryError(
                f"The download of {name!r} does not match its SHA-256, so it was "
                f"discarded. {by_hand}"
            ) from None
        except OSError as error:
            raise SemivaryError(
                f"Cannot download {name!r} into {cache}: you may be offline "
                f"({type(error).__name__}). "
                f"{by_hand} load({name!r}) gives a simulated stand-in and needs no network."
            ) from error

    def tidy(self, name: str, path: Path, columns: list[str]) -> pd.DataFrame:
        """Read the original file, or a CSV that already has the tidy names."""
        if not path.is_file():
            raise SemivaryError(f"There is no file {path}.")
        wanted = [column for column in columns if column not in self.lacks]
        try:
            return self.read(path)[wanted]
        except SemivaryError:
            raise
        except Exception as error:
            raise SemivaryError(
                f"{path} is not the {name!r} data. Pass a copy of {self.url}, or a .csv file "
                f"with the columns {listing(wanted, 12)}."
            ) from error


REMOTES = {
    "hong_kong": Remote(
        f"{_HOST}/cran/mlrv/b1d285309f49d5fe064ee67a3fdb90a718df64c3/data/hk_data.RData",
        "efc89b3f36f4801638e21806b7230daf2e5ea12662125540ed60b84c067bfc37",
        _hong_kong,
    ),
    "car_sales": Remote(
        f"{_HOST}/pet-estatistica/labestData/2d0869bc4fd3ee7a3179a22623dd2fb2def43fbe"
        "/data-raw/PaulaEg3.6.9c",
        "abd76e8077b1af7b8dc92a4f27e7b6a7471e906698496ee1dcd21d86850b4e6d",
        _car_sales,
        lacks=("size", "type"),
    ),
}
