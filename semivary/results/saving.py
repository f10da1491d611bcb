"""The saved-model file: a zip of ``model.json`` and ``arrays/*.npy``, with no pickle inside."""

from __future__ import annotations

import io
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary._files import replacing
from semivary._version import __version__
from semivary.errors import SemivaryError, listing
from semivary.results.codec import Reader, Writer

#: ``MIGRATIONS[k]`` rewrites the JSON of format k + 1 into that of format k + 2. Add one
#: whenever a saved class or field is renamed, moved, added without a default, or changes meaning.
MIGRATIONS: tuple[Callable[[Any], Any], ...] = ()
FORMAT = 1 + len(MIGRATIONS)


def save(results: Any, path: str | os.PathLike[str]) -> None:
    """Write results to `path`, replacing any earlier file only once all is written."""
    writer = Writer()
    document = {"format": FORMAT, "semivary": __version__, "results": writer.encode(results)}
    with (
        replacing(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("model.json", json.dumps(document, allow_nan=False))
        for number, array in enumerate(writer.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str], *, namespace: Mapping[str, Any] | None = None) -> Any:
    """Open results that were written by their ``save`` method.

    A formula is Python code, which runs when the model predicts. Trust a saved model as you
    would a script.

    Parameters
    ----------
    path : str or path
    namespace : dict, optional
        Your own functions that the formula calls, by name: ``{"my_log": my_log}``.
    """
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
                return np.load(io.BytesIO(archive.read(f"arrays/{number}.npy")), allow_pickle=False)

            node = document["results"]
            for migrate in MIGRATIONS[document["format"] - 1 :]:
                node = migrate(node)
            reader = Reader(array, namespace or {})
            results = reader.decode(node)
    except SemivaryError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise SemivaryError(f"Cannot read {path}: {error.strerror}.") from None
    except Exception as error:
        raise SemivaryError(
            f"{path} is damaged, or is not a saved semivary model ({error})."
        ) from error
    if reader.wanted:
        example = ", ".join(f"{name!r}: {name}" for name in sorted(reader.wanted))
        raise SemivaryError(
            f"The formula uses your own {listing(sorted(reader.wanted))}, which a saved file does "
            f"not hold. Pass it in Python: sv.load(path, namespace={{{example}}})."
        )
    return results
