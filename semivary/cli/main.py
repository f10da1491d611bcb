"""The ``semivary`` command. The numerical stack is imported only once the arguments are read."""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from semivary.cli.arguments import BUILDING, FITTING, READING, parser
from semivary.errors import SemivaryError

_OPTION = re.compile(
    rf"\b({'|'.join([*READING, *BUILDING, *FITTING])})=(?:'([\w.-]+)'|(?=[\s.,]|$))"
)


def _in_flags(message: object) -> str:
    """Respell the Python options in a message: smoother='kernel' is --smoother kernel."""
    text = _OPTION.sub(lambda m: f"--{m[1].replace('_', '-')} {m[2] or ''}".rstrip(), str(message))
    text = re.sub(r"fit\((--[^)]*)\)", r"\1", text)
    return text.replace("random_effects=False", "--no-random-effects")


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"semivary: warning: {_in_flags(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return its exit status."""
    arguments = parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "Agg")
    if hasattr(sys.stdout, "reconfigure"):  # a label must not stop a console that cannot show it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from semivary.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as when piped into head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("semivary: interrupted", file=sys.stderr)
        return 130
    except (SemivaryError, OSError, MemoryError) as error:
        print(f"semivary: error: {_in_flags(error) or 'out of memory'}", file=sys.stderr)
        return 1
    return 0
