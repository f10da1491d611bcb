"""The ``semivary`` command. The numerical stack is imported only once the arguments are read."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import semivary as sv


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="semivary", description="Semi-varying coefficient models."
    )
    parser.add_argument("--version", action="version", version=f"semivary {sv.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a model and print its summary")
    fit.add_argument("data", metavar="DATASET_OR_CSV", help="a bundled dataset or a CSV file")
    fit.add_argument("formula", metavar="FORMULA", help="for example 'y ~ vc(x, by=u) + z'")
    fit.add_argument("--plot", metavar="FILE", help="write the plot of the curves here")
    return parser


def _fit(arguments: argparse.Namespace) -> None:
    import pandas as pd

    path = Path(arguments.data)
    data = pd.read_csv(path) if path.is_file() or path.suffix else sv.datasets.load(arguments.data)
    results = sv.vcm(arguments.formula, data).fit()
    print(results.summary())
    if arguments.plot:
        results.plot().savefig(arguments.plot, dpi=120)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sv.SemivaryWarning)  # the summary repeats them
            _fit(arguments)
    except (ValueError, OSError) as error:
        print(f"semivary: error: {error}", file=sys.stderr)
        return 1
    return 0
