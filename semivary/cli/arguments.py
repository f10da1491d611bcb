"""The command's arguments. Nothing heavy is imported here, so that --help is instant."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from semivary._version import __version__

MODELS = ("vcm", "sparse_vcm", "grouped_vcm", "panel_vcam", "subgroup_aplm")
STUDIES = ("homogeneity", "selection", "clustered", "panel", "subgroups")
READING = ("sheet", "encoding", "sep", "decimal", "dayfirst")
BUILDING = ("family", "weights", "freq_weights", "subset", "offset", "exposure", "missing")
COV_KWDS = ("groups", "time", "maxlags")


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _counts(text: str) -> int | tuple[int, ...]:
    if not all(part.strip().isdigit() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return tuple(map(int, text.split(","))) if "," in text else int(text)


def _model(text: str) -> str:
    """Accept "sparse" for "sparse_vcm", and so on."""
    return next((name for name in MODELS if text == name.partition("_")[0]), text)


#: The options of the models' ``fit`` methods.
FITTING: dict[str, dict[str, Any]] = {
    "method": {"help": "the default search, or a paper's procedure such as scad or fusion"},
    "smoother": {"choices": ("spline", "kernel")},
    "n_basis": {"type": int, "metavar": "N", "help": "basis functions per curve"},
    "bandwidth": {"type": _number_or_word, "metavar": "H", "help": "in the index's units, or cv"},
    "degree": {"type": int, "choices": (0, 1), "help": "local constant or local linear"},
    "kernel": {"help": "epanechnikov, biweight or triweight"},
    "spline": {"choices": ("shrinkage", "curvature"), "help": "the kind of spline"},
    "extrapolate": {"choices": ("flat", "linear"), "help": "how curves go on beyond the data"},
    "estimator": {"choices": ("adaptive", "plain"), "help": "of the kernel smoother"},
    "noise": {"help": "auto (the default) learns it; or independent, ar1, equal or unequal"},
    "inference": {"choices": ("selective", "conditional"), "help": "after a selection"},
    "variance": {"metavar": "FORMULA", "help": "a formula for the log variance, as 's(u) + x'"},
    "reweight": {
        "action": "store_const",
        "const": True,
        "help": "generalised least squares under the learnt noise",
    },
    "cov_type": {"metavar": "TYPE", "help": "nonrobust, HC0 to HC3, cluster, HAC or spatial"},
    "scale": {"type": _number_or_word, "help": "X2 estimates the scale of overdispersed counts"},
    "n_groups": {
        "type": _counts,
        "metavar": "K",
        "help": "fix the number of groups; H,M for a panel",
    },
    "max_groups": {"type": int, "metavar": "K", "help": "the most groups to try"},
    "membership": {"metavar": "FORMULA", "help": "for the subgroups' shares, as 'age + sex'"},
    "search": {"choices": ("thorough", "quick"), "help": "how hard to look for subgroups"},
    "standardize": {
        "action": "store_const",
        "const": True,
        "help": "group standardised covariates",
    },
    "penalty": {
        "type": float,
        "nargs": 2,
        "metavar": ("LEVELS", "SLOPES"),
        "help": "fix the two penalties",
    },
    "rho": {"type": float, "help": "the exponent in the criterion of --method hierarchical"},
    "kappa": {"type": int, "choices": (1, 2), "help": "the exponent of --method adaptive_lasso"},
    "threshold": {"type": float, "metavar": "C", "help": "of --method threshold"},
    "concave": {"choices": ("scad", "mcp"), "help": "the penalty of --method fusion"},
    "allow_binary": {
        "action": "store_const",
        "const": True,
        "help": "fit subgroups to a two-valued response",
    },
    "maxiter": {"type": int, "metavar": "N"},
    "seed": {"type": int},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"semivary: error: {message}. See '{self.prog} --help'.\n")


def _add_data(parser: argparse.ArgumentParser, nargs: Any = None) -> None:
    parser.add_argument(
        "data",
        nargs=nargs,
        metavar="DATA",
        help="a dataset's name, or a CSV, TSV, xlsx, Stata or Parquet file",
    )
    group = parser.add_argument_group("reading the file (needed only where it is ambiguous)")
    group.add_argument("--sheet")
    group.add_argument("--encoding")
    group.add_argument("--sep", metavar="CHAR")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction)


def _add_fit(fit: argparse.ArgumentParser) -> None:
    _add_data(fit)
    fit.add_argument("formula", metavar="FORMULA", help="for example 'y ~ vc(x, by=u) + z'")
    group = fit.add_argument_group("the model")
    group.add_argument(
        "--model",
        type=_model,
        choices=MODELS,
        metavar="NAME",
        help=f"{', '.join(MODELS)}; by default vcm, unless the formula calls for another",
    )
    group.add_argument(
        "--family",
        help="gaussian, t, poisson, negative_binomial, binomial, beta, gamma, tweedie, "
        "or a quantile, as in 'quantile(0.9)'",
    )
    for name in ("weights", "freq-weights", "offset", "exposure"):
        group.add_argument(f"--{name}", metavar="COLUMN")
    group.add_argument("--subset", metavar="COLUMN", help="fit the rows where this is true, or 1")
    group.add_argument(
        "--imputations", metavar="COLUMN", help="fit each imputation that this numbers, and pool"
    )
    group.add_argument("--missing", choices=("drop", "raise"))
    group = fit.add_argument_group("the fit")
    for name, settings in FITTING.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)
    group.add_argument(
        "--groups",
        metavar="COLUMN",
        help="the clusters, for --cov-type cluster; or pooled or separate, for a panel",
    )
    group.add_argument("--time", metavar="COLUMN", help="the order of the rows, for serial errors")
    group.add_argument("--maxlags", type=int, metavar="N", help="for --cov-type HAC")
    group = fit.add_argument_group("output, besides the printed summary")
    group.add_argument("--plot", metavar="FILE", help="the plot, as .png, .pdf or .svg")
    group.add_argument("--curves", metavar="FILE", help="the curves and bands, as a table")
    group.add_argument("--save", metavar="FILE", help="the fitted model, for 'semivary predict'")
    group.add_argument("--report", metavar="FILE", help="a self-contained HTML report")
    group.add_argument("--alpha", type=float, default=0.05, help="one minus the coverage (0.05)")
    group.add_argument("--simultaneous", action="store_true", help="bands that cover whole curves")
    group.add_argument("--check", action="store_true", help="print the checks of the assumptions")


def parser() -> argparse.ArgumentParser:
    """Build the parser of all the subcommands."""
    top = _Parser(
        prog="semivary",
        description="Fit semi-varying coefficient models.",
        epilog='example: semivary fit boston "medv ~ vc(rm, by=lstat) + ptratio" --plot boston.png',
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"semivary {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, usage: str) -> argparse.ArgumentParser:
        usage = f"semivary {name} {usage} [options]"
        return commands.add_parser(
            name, help=purpose, description=purpose, usage=usage, allow_abbrev=False
        )

    _add_fit(command("fit", "fit a model and print its summary", "DATA FORMULA"))

    predict = command("predict", "predict from a saved model, as CSV", "MODEL DATA")
    predict.add_argument(
        "saved", metavar="MODEL", help="a file from 'semivary fit --save' that you trust"
    )
    _add_data(predict)
    predict.add_argument(
        "--output", "-o", metavar="FILE", help="write .csv, .tsv, .xlsx or .parquet"
    )
    predict.add_argument(
        "--intervals", action="store_true", help="add standard errors and intervals"
    )
    predict.add_argument(
        "--at", type=float, nargs="+", metavar="TIME", help="a Surv() model's survival at these"
    )
    predict.add_argument("--alpha", type=float, help="one minus the intervals' coverage (0.05)")
    predict.add_argument(
        "--no-random-effects", action="store_true", help="predict for the population"
    )

    forecast = command("forecast", "forecast from a saved model, with intervals", "MODEL [DATA]")
    forecast.add_argument("saved", metavar="MODEL", help="as for 'semivary predict'")
    _add_data(forecast, "?")
    forecast.add_argument("--steps", type=int, metavar="N", help="periods ahead, in place of DATA")
    forecast.add_argument("--output", "-o", metavar="FILE", help="as for 'semivary predict'")
    forecast.add_argument("--alpha", type=float, default=0.05, help="one minus the coverage (0.05)")

    datasets = command("datasets", "list the datasets, or describe or export one", "[NAME]")
    datasets.add_argument("name", nargs="?", metavar="NAME")
    datasets.add_argument("--output", "-o", metavar="FILE", help="write the dataset as CSV")
    datasets.add_argument(
        "--fetch", action="store_true", help="download the real hong_kong or car_sales"
    )

    replicate = command("replicate", "rerun a paper's tables beside its published figures", "STUDY")
    replicate.add_argument("study", choices=STUDIES, metavar="STUDY", help=", ".join(STUDIES))
    replicate.add_argument(
        "--quick", action="store_true", help="a few settings, in a minute or two"
    )
    replicate.add_argument("--reps", type=int, metavar="N", help="replications per setting")
    replicate.add_argument("--jobs", type=int, metavar="N", help="workers; -1 for every core")
    replicate.add_argument("--seed", type=int, default=0)
    replicate.add_argument(
        "--only", metavar="TEXT", help="only parts with this in the title, as 'Data analysis'"
    )
    replicate.add_argument(
        "--data", metavar="FILE", help="your copy of the application's real data"
    )
    replicate.add_argument("--figures", metavar="FOLDER", help="write the figures here")
    replicate.add_argument("--output", "-o", metavar="FILE", help="write the table as CSV")
    replicate.add_argument("--checkpoint", metavar="FOLDER", help="keep finished replications here")

    lessons = command("lessons", "write eight lessons for a class, as Jupyter notebooks", "FOLDER")
    lessons.add_argument("folder", metavar="FOLDER", help="made if need be")
    return top
