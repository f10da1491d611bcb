"""Huang, Pei, You and Zhang: Tables 1 and 2, and the COVID-19 analysis of section 5."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary import datasets
from semivary.errors import SemivaryError, held_warnings, listing
from semivary.models.panel.model import panel_vcam
from semivary.models.panel.results import PanelVCAMResults
from semivary.replication.designs.panel import FORMULA, curve_errors, group_scores, make_panel
from semivary.replication.figures.panel import memberships, simulation_figures
from semivary.replication.figures.shapes import describe_shape
from semivary.replication.study import Cell, Experiment, Measurements, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = {"paper": "threshold", "default": "search"}
_SIMULATED = "simulated from the design of the paper's section 4"
#: Table 1: the mean NMI of the a groups and of the g groups, by units and times.
_TABLE_1 = {
    (20, 100): (0.8807, 0.9669),
    (20, 200): (0.9672, 0.9920),
    (20, 400): (0.9953, 0.9987),
    (40, 100): (0.8755, 0.8824),
    (40, 200): (0.9720, 0.9954),
    (40, 400): (0.9948, 0.9961),
}
_CURVES = ("b", "a1", "a2", "g1", "g2")
_TABLE_2 = {
    ("correct", 100): (0.0458, 0.0796, 0.0493, 0.0422, 0.0934),
    ("correct", 200): (0.0341, 0.0389, 0.0106, 0.0159, 0.0387),
    ("correct", 400): (0.0273, 0.0304, 0.0063, 0.0167, 0.0405),
    ("over", 100): (0.1898, 0.2280, 0.1281, 0.1119, 0.2003),
    ("over", 200): (0.1372, 0.1011, 0.0415, 0.0643, 0.1426),
    ("over", 400): (0.1342, 0.0783, 0.0264, 0.0642, 0.0919),
    ("under", 100): (0.1258, 0.3915, 0.1885, 0.1584, 0.5974),
    ("under", 200): (0.1363, 0.3970, 0.0902, 0.2242, 0.6119),
    ("under", 400): (0.1521, 0.4027, 0.0713, 0.3124, 0.6163),
}
#: The paper's window, and the days at its end that are forecast.
_WINDOW, _DAYS = ("2020-01-23", "2020-04-08"), 14
_PAPER_GROUPS = (6, 5)
_COVARIATES = ("wuhan_share_lag14", "tmax_darksky")

_NOTE_1 = (
    "Rows marked 'known' give the paper's procedure the true numbers of groups, three of each. In "
    "the others it cross-validates them, with the units' effects and twice its basis for each g. "
    "Those two were added because it otherwise chose far too many, so the match is not independent "
    "evidence. It still chooses too many g at times. The default is never told the numbers."
)
_NOTE_2 = (
    "The paper's curves do not meet its conditions (1.4): the a curves average 0.79, 1 and 1.52, "
    "and centring g would leave each group a trend of its own, which the printed estimator lacks. "
    "Both columns therefore fit g uncentred, and normalise afterwards. The published figures are "
    "labelled MISE but appear to be its root, which is what is shown: the best single curve for "
    "the two a1 has an ISE of 0.17 and a root of 0.42, where 0.39 to 0.40 is printed. Correct "
    "fitting takes the true groups, as in the paper. The few equally spaced knots that BIC allows "
    "cannot follow g1: in one panel with T=200, 40 basis functions cut its error from 0.097 to "
    "0.010. Under-fitting is far "
    "worse here than published, above all in the lag term."
)
_NOTE_FORECAST = (
    "The paper reports 0.0053 with the lag and 0.0669 without, on its own data, which are not "
    "available; those figures are not comparable with these. Almost no cases were added on these "
    "days, so compare each model with the forecasts that need none."
)


def _quietly(formula: str, data: pd.DataFrame, **options: Any) -> PanelVCAMResults:
    """Fit without warnings, since some of these models are wrong on purpose."""
    with held_warnings():
        return panel_vcam(formula, data).fit(progress=False, **options)


def _grouping(n_units: int, n_times: int, known: bool, seed: int) -> Measurements:
    data, truth = make_panel(n_units, n_times, seed=seed)
    fits = {
        "paper": _quietly(FORMULA, data, method="threshold", n_groups=(3, 3) if known else None)
    }
    if not known:
        fits["default"] = _quietly(FORMULA, data)
    return {name: group_scores(results, truth) for name, results in fits.items()}


def _estimation(fitting: str, n_times: int, seed: int) -> Measurements:
    data, truth = make_panel(20, n_times, seed=seed)
    groups = {"correct": truth.groups, "over": "separate", "under": "pooled"}[fitting]
    return {
        name: curve_errors(_quietly(FORMULA, data, method=method, groups=groups), truth)
        for name, method in _METHODS.items()
    }


@dataclass(frozen=True, eq=False)
class Covid:
    """The provinces' daily growth in cases, `y`, and the terms that the data allow."""

    data: pd.DataFrame
    covariates: tuple[str, ...]
    source: str

    @classmethod
    def of(cls, given: pd.DataFrame | None) -> Covid:
        """Prepare the user's cumulative counts with both covariates, or the bundled counts."""
        if given is None:
            counts = datasets.load("covid").query("in_paper == 1")
            source = "the bundled counts, which lack the paper's two covariates"
        else:
            counts, source = given, "your counts and covariates, not the authors' file"
        covariates = () if given is None else _COVARIATES
        columns = ["province", "date", "confirmed", *covariates]
        if absent := [name for name in columns if name not in counts]:
            raise SemivaryError(f"The panel study's data lacks {listing(absent)}.")
        data = counts[columns].assign(date=pd.to_datetime(counts["date"]))
        data = data.sort_values(["province", "date"], ignore_index=True)
        logs = np.log(data["confirmed"].where(data["confirmed"] > 0))
        consecutive = data.groupby("province")["date"].diff() == pd.Timedelta(days=1)
        data["y"] = logs.diff().where(consecutive)
        return cls(data[data["date"].between(*_WINDOW)], covariates, source)

    def formula(self, lag: bool = True) -> str:
        terms = " + ".join(f"s({name})" for name in ("lag(y)",) * lag + self.covariates)
        return f"y ~ vc({terms}, by=date) + cluster(province, time=date)"

    @cached_property
    def results(self) -> PanelVCAMResults:
        return _quietly(self.formula(), self.data)

    @cached_property
    def published(self) -> PanelVCAMResults:
        """The paper's method, told the paper's numbers of groups."""
        return _quietly(self.formula(), self.data, method="threshold", n_groups=_PAPER_GROUPS)

    def _scored(self) -> pd.DataFrame:
        """The last days' rows that every model can forecast, with the day before's `last`."""
        data = self.data.assign(last=self.data.groupby("province")["y"].shift())
        return data[data["date"] > data["date"].max() - pd.Timedelta(days=_DAYS)].dropna()

    def forecast_error(self, lag: bool = True, **options: Any) -> float:
        """The paper's PE: the mean squared error of forecasts from a refit on all earlier days."""
        errors = []
        for day, rows in self._scored().groupby("date"):
            results = _quietly(self.formula(lag), self.data[self.data["date"] < day], **options)
            with held_warnings():  # a record temperature, say
                errors.append(rows["y"] - results.forecast(rows.drop(columns="y")))
        return float(np.mean(np.concatenate(errors) ** 2))

    def naive_errors(self) -> dict[str, float]:
        """The PE of repeating the last value, and of forecasting no new cases."""
        rows = self._scored()
        errors = {"last value": rows["y"] - rows["last"], "zero": rows["y"]}
        return {name: float(np.mean(error**2)) for name, error in errors.items()}

    def findings(self) -> str:
        first_week = self.data["date"] < self.data["date"].min() + pd.Timedelta(days=7)
        squares = (self.data["y"] - self.data["y"].mean()) ** 2
        return (
            f"Data: {self.source}. The response is zero on "
            f"{(self.data['y'].dropna() == 0).mean():.0%} of the days, and the first week holds "
            f"{squares[first_week].sum() / squares.sum():.0%} of its variance. The paper finds six "
            f"groups of a and five of g in its own data.\n\n{self.results.summary()}\n\n"
            "By the paper's method, told its numbers of groups (after Tables 3 to 5):\n"
            + "\n".join(self._described())
        )

    def _described(self) -> Iterator[str]:
        """Each curve's shape in words, with the provinces that share it."""
        fit = self.published
        for (term, kind, group), curve in fit.bands().groupby(["term", "curve", "group"]):
            shape = describe_shape(curve["estimate"].to_numpy())
            if kind == "trend":
                yield f"  The trend {shape}."
                continue
            own = fit.groups[(fit.groups["term"] == term) & (fit.groups[f"{kind}_group"] == group)]
            yield f"  {kind} {group} of {term} {shape}. {', '.join(own['unit'])}."

    def figures(self, samples: int) -> dict[str, Figure]:
        simulated = _quietly(FORMULA, make_panel(20, 200)[0])
        initial = _quietly(self.formula(), self.data, method="threshold", groups="separate")
        return simulation_figures(samples) | {
            "simulated_units": simulated.plot_units(),
            "simulated_groups": simulated.plot(),
            "covid_units": self.results.plot_units(),
            "covid_groups": self.results.plot(),
            "covid_members_a": memberships(initial, self.published, "a"),
            "covid_members_g": memberships(initial, self.published, "g"),
        }


def _forecasts(covid: Covid, lag: bool, groups: str | None, seed: int) -> Measurements:
    return {
        name: {"1000 PE": 1000 * covid.forecast_error(lag, method=method, groups=groups)}
        for name, method in _METHODS.items()
    }


def _naive(covid: Covid, name: str, seed: int) -> Measurements:
    return {column: {"1000 PE": 1000 * covid.naive_errors()[name]} for column in _METHODS}


def _forecast_cells(covid: Covid) -> list[Cell]:
    cells = [Cell("groups", partial(_forecasts, covid, True, None))]
    if covid.covariates:
        cells.append(Cell("groups, no lag", partial(_forecasts, covid, False, None)))
    cells.append(
        Cell("pooled", partial(_forecasts, covid, True, "pooled"), quick=not covid.covariates)
    )
    return cells + [Cell(n, partial(_naive, covid, n), quick=True) for n in ("last value", "zero")]


def build(data: pd.DataFrame | None = None) -> Study:
    """Describe the study.

    Parameters
    ----------
    data : DataFrame, optional
        One row per province and date, with the columns province, date, confirmed (cumulative),
        wuhan_share_lag14 (the share of Wuhan's travellers who went there 14 days before) and
        tmax_darksky (the day's highest temperature). Without it the analysis uses the bundled
        counts and the lag term alone.
    """
    covid = Covid.of(data)
    grouping = [
        Cell(
            f"n={n} T={t}" + " known" * known,
            partial(_grouping, n, t, known),
            dict(zip(("NMI a", "NMI g"), published, strict=True)),
            quick=(n, t) == (20, 100),
        )
        for known in (False, True)
        for (n, t), published in _TABLE_1.items()
    ]
    estimation = [
        Cell(
            f"{fitting} T={t}",
            partial(_estimation, fitting, t),
            dict(zip(_CURVES, published, strict=True)),
            quick=t == 100,
        )
        for (fitting, t), published in _TABLE_2.items()
    ]
    title = f"Section 5: one-step forecasts of the last {_DAYS} days"
    experiments = [
        Experiment("Table 1: recovery of the groups", _SIMULATED, grouping, 100, 2, note=_NOTE_1),
        Experiment("Table 2: errors of the curves", _SIMULATED, estimation, 100, 2, note=_NOTE_2),
        Experiment(title, covid.source, _forecast_cells(covid), 1, 1, note=_NOTE_FORECAST),
    ]
    citation = (
        "Huang, Pei, You and Zhang, A Flexible and Parsimonious Modelling Strategy for Clustered "
        "Data Analysis"
    )
    return Study(citation, experiments, covid.findings, covid.figures)
