"""Li, Ke and Zhang (2015): Tables 1 to 5, and daily counts in Hong Kong or Chicago."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from semivary import datasets
from semivary._arrays import Array
from semivary.datasets.identity import identify
from semivary.errors import SemivaryError, held_warnings, listing
from semivary.families import Family
from semivary.formula.candidates import to_candidates
from semivary.formula.design import Design
from semivary.models.selection.kinds import CONSTANT, KINDS, VARYING, ZERO
from semivary.models.sparse.model import sparse_vcm
from semivary.models.sparse.published.penalised import PenalisedFit, lowest_gic, paper_bandwidth
from semivary.models.sparse.results import SparseVCMResults
from semivary.models.vcm.model import vcm
from semivary.replication import metrics
from semivary.replication.designs import selection as designs
from semivary.replication.study import Cell, Experiment, Measurements, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = (
    "Li, Ke and Zhang (2015), Model selection and structure specification in ultra-high "
    "dimensional generalised semi-varying coefficient models"
)
_METHODS = {"SCAD": "scad", "LASSO": "adaptive_lasso"}
_OUTCOMES = ("correct", "under-selected", "under-specified", "over-selected", "over-specified")
_ERRORS = ("MISE a1", "MISE a2", "MISE a3", "MSE c1", "MSE c2")

#: Tables 1 and 2, by method and d: the outcomes, "other", then the errors.
_TABLES_1_2 = {
    ("SCAD", 50): (0.970, 0.001, 0.002, 0.003, 0.022, 0.002, 0.024, 0.033, 0.036, 0.014, 0.017),
    ("SCAD", 100): (0.948, 0.002, 0.004, 0.006, 0.038, 0.002, 0.035, 0.045, 0.048, 0.018, 0.021),
    ("SCAD", 200): (0.925, 0.005, 0.012, 0.010, 0.042, 0.006, 0.052, 0.063, 0.066, 0.025, 0.029),
    ("SCAD", 500): (0.878, 0.013, 0.020, 0.022, 0.051, 0.016, 0.084, 0.093, 0.091, 0.039, 0.042),
    ("LASSO", 50): (0.967, 0.001, 0.002, 0.005, 0.024, 0.001, 0.026, 0.037, 0.038, 0.015, 0.017),
    ("LASSO", 100): (0.944, 0.001, 0.005, 0.008, 0.039, 0.003, 0.038, 0.049, 0.050, 0.020, 0.022),
    ("LASSO", 200): (0.915, 0.006, 0.014, 0.012, 0.045, 0.008, 0.058, 0.069, 0.072, 0.030, 0.035),
    ("LASSO", 500): (0.863, 0.015, 0.023, 0.026, 0.057, 0.016, 0.090, 0.095, 0.098, 0.046, 0.050),
}
_ORACLE = (0.019, 0.023, 0.025, 0.006, 0.008)
#: Tables 3 and 4, by model, index and n: under, correct, over, and the median relative error.
_TABLES_3_4 = {
    ("I", "uniform", 100): (0.020, 0.910, 0.070, 109.35),
    ("I", "uniform", 200): (0.005, 0.985, 0.010, 101.78),
    ("I", "beta", 100): (0.020, 0.875, 0.105, 114.41),
    ("I", "beta", 200): (0.005, 0.950, 0.045, 103.49),
    ("II", "uniform", 100): (0.015, 0.915, 0.070, 107.81),
    ("II", "uniform", 200): (0.005, 0.990, 0.005, 101.51),
    ("II", "beta", 100): (0.015, 0.890, 0.095, 115.17),
    ("II", "beta", 200): (0.005, 0.970, 0.025, 103.73),
    ("III", "uniform", 100): (0.010, 0.935, 0.055, 106.71),
    ("III", "uniform", 200): (0.000, 0.995, 0.005, 101.21),
    ("III", "beta", 100): (0.015, 0.895, 0.090, 112.39),
    ("III", "beta", 200): (0.005, 0.975, 0.020, 104.06),
}
_TABLE_5 = {50: (3, 1.37), 200: (3, 2.18)}

_SOURCES = {
    "real": "the Hong Kong data",
    "simulated": "a simulated stand-in for the Hong Kong data",
    "other": "your data, which is not the paper's",
}
_FACTORS = ("so2", "no2", "dust", "temperature", "change", "humidity", "ozone")
#: Two years, as in the paper: the last in which Chicago's humidity was recorded.
_CHICAGO_YEARS = (1996, 1997)
#: The application predicts each of this many last days from the days before it.
_DAYS_AHEAD = 30

#: A method's kinds, as positions in `KINDS`, and its coefficients at given index values.
Estimate = tuple[Array, Callable[[Array], Array]]


def _codes(kinds: Mapping[str, str]) -> Array:
    return np.array([KINDS.index(kind) for kind in kinds.values()])


def _estimates(data: pd.DataFrame, family: str, method: str) -> dict[str, Estimate]:
    """The paper's penalised estimate itself, without a refit; and the default's."""
    problem = to_candidates(Design.from_formula(designs.FORMULA, data), Family.of(family))
    fit = PenalisedFit(problem, method)
    best = lowest_gic(fit.tuned())
    # With no intercept and no factors, standardising only divides each column by its size.
    table = best.curves * fit.y_scale / np.sqrt(np.mean(problem.x**2, axis=0))

    def penalised(at: Array) -> Array:
        return np.column_stack([np.interp(at, fit.low + fit.range * fit.nodes, c) for c in table.T])

    results = sparse_vcm(designs.FORMULA, data, family=family).fit()
    kinds = _codes(results.structure["kind"].to_dict())
    return {
        "paper": (best.kinds, penalised),
        "default": (kinds, lambda at: results.curves(at).to_numpy()),
    }


def _oracle(way: str, data: pd.DataFrame, truth: designs.SparseTruth, at: Array) -> Array:
    """A fit of the true structure: local linear at the paper's bandwidth, or by splines."""
    varying = " + ".join(truth.varying)
    if way == "paper":
        width = paper_bandwidth(len(data), truth.d) * np.ptp(data["u"])
        local = vcm(
            f"y ~ 0 + vc({' + '.join([varying, *truth.constant])}, by=u)", data, family=truth.family
        ).fit(smoother="kernel", bandwidth=width, noise="independent")
        table = local.curves(at).assign(**local.curves(data["u"])[list(truth.constant)].mean())
    else:
        formula = " + ".join([f"y ~ 0 + vc({varying}, by=u)", *truth.constant])
        spline = vcm(formula, data, family=truth.family).fit()
        table = spline.curves(at).assign(**spline.params)
    return table.reindex(columns=list(truth.structure), fill_value=0.0).to_numpy()


def _errors(curves: Array, true: Array) -> dict[str, float]:
    return {name: metrics.mise(curves[:, j], true[:, j]) for j, name in enumerate(_ERRORS)}


def _grid(data: pd.DataFrame) -> Array:
    return np.linspace(data["u"].min(), data["u"].max(), 100)


def _outcome(kinds: Array, true: Array) -> dict[str, float]:
    """Table 1's classes. A model with faults of more than one sort is "other"."""
    faults = [
        np.any((kinds == ZERO) & (true != ZERO)),
        np.any((kinds == CONSTANT) & (true == VARYING)),
        np.any((kinds != ZERO) & (true == ZERO)),
        np.any((kinds == VARYING) & (true == CONSTANT)),
    ]
    count = sum(faults)
    flags = [count == 0, *(fault and count == 1 for fault in faults), count > 1]
    return dict(zip((*_OUTCOMES, "other"), map(float, flags), strict=True))


def _poisson(method: str, d: int, seed: int) -> Measurements:
    data, truth = designs.make_poisson(d=d, seed=seed)
    at, true = _grid(data), _codes(truth.structure)
    return {
        way: _outcome(kinds, true) | _errors(curves(at), truth.curves(at).to_numpy())
        for way, (kinds, curves) in _estimates(data, truth.family, method).items()
    }


def _poisson_oracle(seed: int) -> Measurements:
    data, truth = designs.make_poisson(seed=seed)
    at = _grid(data)
    true = truth.curves(at).to_numpy()
    return {way: _errors(_oracle(way, data, truth, at), true) for way in ("paper", "default")}


def _gaussian(model: str, index: str, n: int, seed: int) -> Measurements:
    data, truth = designs.make_gaussian(model, n, index=index, seed=seed)
    at, wanted = data["u"].to_numpy(), _codes(truth.structure) > ZERO
    measured = {}
    for way, (kinds, curves) in _estimates(data, truth.family, "scad").items():
        under, over = np.any(wanted & (kinds == ZERO)), np.any(~wanted & (kinds > ZERO))
        try:
            error = metrics.relative_error(
                curves(at), truth.curves(at), _oracle(way, data, truth, at)
            )
        except SemivaryError:  # a window of the oracle's holds too few rows
            error = np.nan
        measured[way] = {
            "under": float(under),
            "correct": float(not under and not over),
            "over": float(over and not under),
            "REE": 100 * error,
            "no oracle": float(np.isnan(error)),
        }
    return measured


def _logistic(d: int, seed: int) -> Measurements:
    data, truth = designs.make_logistic(d=d, seed=seed)
    wanted = _codes(truth.structure) > ZERO
    return {
        way: {
            "true selected": float(np.sum(kinds[wanted] > ZERO)),
            "false selected": float(np.sum(kinds[~wanted] > ZERO)),
        }
        for way, (kinds, _) in _estimates(data, truth.family, "scad").items()
    }


@dataclass(frozen=True, eq=False)
class _Days:
    """Daily counts in order, with the change in temperature since the day before."""

    data: pd.DataFrame
    response: str
    factors: tuple[str, ...]
    source: str

    @classmethod
    def chicago(cls) -> _Days:
        data = datasets.load("chicago")
        data = data.assign(
            change=data["temperature"].diff(),
            cardiorespiratory=data["cardiovascular"] + data["respiratory"],
        )
        data = data[data["date"].dt.year.between(*_CHICAGO_YEARS)].dropna()
        source = "Chicago's deaths in {} and {}, which are not the paper's data"
        factors = ("pm10", "temperature", "change", "humidity", "ozone")
        return cls(data, "cardiorespiratory", factors, source.format(*_CHICAGO_YEARS))

    @classmethod
    def admissions(cls, data: pd.DataFrame) -> _Days:
        """A file with Hong Kong's columns. The first day's change is zero."""
        lacking = [c for c in ("day", "admissions", *_FACTORS) if c != "change" and c not in data]
        if lacking:
            raise SemivaryError(
                f"The data lacks {listing(lacking)}. Pass sv.datasets.fetch('hong_kong')."
            )
        data, kind = data.sort_values("day"), identify("hong_kong", data)
        if kind == "simulated":
            data.attrs["simulated"] = _SOURCES[kind]
        data = data.assign(change=data["temperature"].diff().fillna(0))
        return cls(data, "admissions", _FACTORS, _SOURCES[kind])

    @property
    def formula(self) -> str:
        return f"{self.response} ~ vc({' + '.join(self.factors)}, by=day)"

    @property
    def is_the_papers(self) -> bool:
        return self.source == _SOURCES["real"]


def _select(days: _Days, method: str) -> SparseVCMResults:
    with held_warnings():
        return sparse_vcm(days.formula, days.data, family="poisson").fit(method=method, scale="X2")


def _forecast_error(formula: str, days: _Days, kernel: bool) -> float:
    """The mean relative error, in percent, of forecasts one day ahead."""
    data, errors = days.data, []
    for day in range(len(data) - _DAYS_AHEAD, len(data)):
        model, today = vcm(formula, data[:day], family="poisson"), data[day : day + 1]
        if kernel and "vc(" in formula:
            width = paper_bandwidth(day, 1 + len(days.factors)) * np.ptp(data["day"][:day])
            results = model.fit(smoother="kernel", bandwidth=width, scale="X2", noise="independent")
        else:
            results = model.fit(scale="X2")
        errors.append(abs(results.predict(today).iloc[0] / today[days.response].iloc[0] - 1))
    return 100 * float(np.mean(errors))


def _forecasts(days: _Days, seed: int) -> Measurements:
    with held_warnings():
        return {
            way: {
                "selected": _forecast_error(_select(days, method).selected_formula, days, kernel),
                "full": _forecast_error(days.formula, days, kernel),
            }
            for way, method, kernel in (("paper", "scad", True), ("default", "search", False))
        }


def _findings(days: _Days) -> str:
    lines = [f"Selected from {days.source}:"]
    for method in ("scad", "adaptive_lasso", "search"):
        results = _select(days, method)
        lines.append(f"{method}: {results.selected_formula}.")
    change, gap = results.runners_up.iloc[0]
    lines.append(
        f"The search's runner-up ({change}) is {gap:.1f} behind. The counts vary "
        f"{results.scale:.1f} times as much as Poisson counts; only the search allows for any "
        "excess."
    )
    if days.is_the_papers:
        lines.append(
            "The paper selects curves for the intercept, no2, temperature, change and humidity. "
            "It does not define the change of temperature, which is taken here from the day before."
        )
    return "\n".join(lines)


def _figures(days: _Days, samples: int) -> dict[str, Figure]:
    scad, search = _select(days, "scad"), _select(days, "search")
    return {
        f"{days.response}_scad": scad.plot(),
        f"{days.response}_default": search.plot(),
        f"{days.response}_criterion": search.plot_criterion(),
    }


def _simulations() -> list[Experiment]:
    measures = (*_OUTCOMES, "other", *_ERRORS)
    poisson = [
        Cell(
            f"d={d}, {method}",
            partial(_poisson, _METHODS[method], d),
            dict(zip(measures, figures, strict=True)),
            quick=d == 50,
        )
        for (method, d), figures in _TABLES_1_2.items()
    ]
    oracle = Cell("d=50, oracle", _poisson_oracle, dict(zip(_ERRORS, _ORACLE, strict=True)), True)
    gaussian = [
        Cell(
            f"{model}, {index}, n={n}",
            partial(_gaussian, model, index, n),
            dict(zip(("under", "correct", "over", "REE"), figures, strict=True)),
            quick=(model, index, n) == ("III", "uniform", 200),
        )
        for (model, index, n), figures in _TABLES_3_4.items()
    ]
    logistic = [
        Cell(
            f"d={d}",
            partial(_logistic, d),
            dict(zip(("true selected", "false selected"), figures, strict=True)),
            quick=d == 50,
        )
        for d, figures in _TABLE_5.items()
    ]
    return [
        Experiment(
            "Tables 1 and 2: Poisson, n=200",
            "simulated from Example 5.1",
            [*poisson, oracle],
            reps=1000,
            quick_reps=4,
            note="The published rates do not reproduce here: SCAD and the adaptive LASSO find the "
            "exact structure in well under half of the samples. GIC often prefers a constant to "
            "a weak curve. The paper does not state its grid of penalties or its pilot's BIC, so "
            "its procedure may differ from this one. At the printed bandwidth even the oracle's "
            "MISE for a2 is over twice the published one.",
        ),
        Experiment(
            "Tables 3 and 4: Gaussian, d=7",
            "simulated from Example 5.2",
            gaussian,
            reps=200,
            quick_reps=5,
            note="Correct means the right covariates, whatever their kinds. REE is a median, "
            "and each method is set against the oracle of its own smoother. Where the oracle's "
            "windows hold too few rows there is no REE, but the sample still counts in the rates; "
            "'no oracle' is the share of those.",
            median=["REE"],
        ),
        Experiment(
            "Table 5: logistic, n=150",
            "simulated from Example 5.3",
            logistic,
            reps=100,
            quick_reps=5,
            note="GIC charges so much for a curve at this sample size that SCAD kept about one of "
            "the three true covariates in 30 runs at d=50. The default's usual miss is the "
            "column of ones, which a formula with an intercept always keeps.",
        ),
    ]


def build(data: pd.DataFrame | None = None) -> Study:
    """Describe the study. `data` is the real Hong Kong data; without it Chicago's is used."""
    days = _Days.chicago() if data is None else _Days.admissions(data)
    published = {"selected": 18.7, "full": 41.6} if days.is_the_papers else {}
    application = Experiment(
        "Section 6: relative error of forecasts, in percent",
        days.source,
        [Cell("last 30 days", partial(_forecasts, days), published)],
        reps=1,
        quick_reps=1,
        note="Each model is selected once from all days, as in the paper, and refitted before "
        "each forecast: by local linear fits for the paper's method, and by splines for the "
        "default. On the Hong Kong data the published gain from selection does not reproduce, "
        "because the full model's error there is under 15%.",
    )
    return Study(
        CITATION,
        [*_simulations(), application],
        partial(_findings, days),
        partial(_figures, days),
    )
