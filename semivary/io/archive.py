"""The saved-model file: a zip of ``model.json`` and ``arrays/*.npy``, with no pickle inside."""

from __future__ import annotations

import io
import json
import os
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary._files import replacing
from semivary._version import __version__
from semivary.errors import SemivaryError
from semivary.io import format1
from semivary.io.values import decode, encode

#: Raise this, and migrate, when a key changes its meaning. A new key with a default needs neither.
FORMAT = 3


def write_archive(
    path: str | os.PathLike[str], document: dict[str, Any], read: Callable[[Any], object]
) -> None:
    """Write a document that `read` accepts, replacing any earlier file only once all is written."""
    arrays: list[Array] = []
    whole = {"format": FORMAT, "semivary": __version__, **encode(document, arrays)}
    text = json.dumps(whole, allow_nan=False)
    arrays = [a.astype(float) if a.dtype == np.longdouble else a for a in arrays]
    try:
        read(decode(json.loads(text), arrays.__getitem__))
    except Exception as error:
        raise SemivaryError(
            f"The model would not load again, so it was not saved ({error})."
        ) from error
    with (
        replacing(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("model.json", text)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: str | os.PathLike[str], read: Callable[[Any], Any]) -> Any:
    """Return what `read` makes of a file's document, in today's format."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            document = json.loads(archive.read("model.json"))
            if document["format"] > FORMAT:
                raise SemivaryError(
                    f"{path} was saved by semivary {document['semivary']} in format "
                    f"{document['format']}, but this release reads up to {FORMAT}. "
                    "Upgrade semivary."
                )

            @cache
            def array(number: int) -> Array:
                content = format1.without_long_doubles(archive.read(f"arrays/{number}.npy"))
                return np.load(io.BytesIO(content), allow_pickle=False)

            if document["format"] == 1:
                document = format1.migrate(document["results"])
            return read(decode(document, array))
    except SemivaryError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise SemivaryError(f"Cannot read {path}: {error.strerror}.") from None
    except Exception as error:
        raise SemivaryError(
            f"{path} is damaged, or is not a saved semivary model ({error})."
        ) from error
