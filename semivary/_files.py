"""Writing a file so that a failure leaves the earlier one intact."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from semivary.errors import SemivaryError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which takes the place of `path` on success."""
    target = Path(path).expanduser().resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        if target.exists():  # never more readable than the file that it replaces
            scratch.touch(0o600)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            with suppress(AttributeError, OSError):  # a shared or mounted folder may refuse both
                os.chown(scratch, target.stat().st_uid, target.stat().st_gid)
            with suppress(OSError):
                shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise SemivaryError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if scratch.exists():
            scratch.unlink()
