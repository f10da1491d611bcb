"""Sun, Li and Zhang (2012): Table 1, the selection of constants, and section 6."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary import datasets
from semivary.models.sparse.model import sparse_vcm
from semivary.models.vcm.model import vcm
from semivary.replication.applications.survey import PAPER, Survey
from semivary.replication.designs.clustered import (
    ALL_VARYING,
    PAPER_NAMES,
    TRUE_FORMULA,
    ClusteredTruth,
    make_clustered,
)
from semivary.replication.metrics import mise
from semivary.replication.study import Cell, Experiment, Measurements, Study
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPTIONS: dict[str, dict[str, Any]] = {"paper": PAPER, "default": {}}
_TABLE_1 = {
    "MSE A1": 1.6e-4,
    "MSE beta1": 1.0e-5,
    "MSE sigma^2": 1.14e-5,
    "MSE sigma11": 6.96e-4,
    "MSE sigma22": 5.67e-4,
    "MSE sigma12": 2.59e-4,
    "MISE A2": 0.45,
    "MISE A3": 0.45,
    "MISE A4": 0.46,
    "MISE beta2": 0.35,
}
_SURVEY = "use ~ vc(urban, by=age) + livch + cluster(district)"


def _oracle_error(data: pd.DataFrame, truth: ClusteredTruth) -> float:
    """The squared error of A1 under GLS that is told every curve and both variances."""
    terms = {name: data[name.split(":")].prod(axis=1).to_numpy() for name in truth.coefficients}
    noise = data["y"].to_numpy() - sum(
        f(data["u"].to_numpy()) * terms[n] for n, f in truth.coefficients.items()
    )
    constants, slopes = (
        np.column_stack([terms[n] for n in truth.constant]),
        data[["x1", "x2"]].to_numpy(),
    )
    normal = np.zeros((2, 3))
    for rows in data.groupby("cluster").indices.values():
        covariance = slopes[rows] @ truth.cov_re @ slopes[rows].T + truth.scale * np.eye(len(rows))
        normal += constants[rows].T @ np.linalg.solve(
            covariance, np.column_stack([constants[rows], noise[rows]])
        )
    return float(np.linalg.solve(normal[:, :2], normal[:, 2])[0] ** 2)


def errors(seed: int) -> Measurements:
    """One replication of Table 1, with the true structure given."""
    data, truth = make_clustered(seed=seed)
    model, measured = vcm(TRUE_FORMULA, data), {}
    for way, options in _OPTIONS.items():
        results = model.fit(**options)
        curves, missed = results.curves(), (results.cov_re.to_numpy() - truth.cov_re) ** 2
        row = {
            f"MSE {PAPER_NAMES[name]}": (
                results.params[name] - truth.coefficients[name](np.zeros(1))[0]
            )
            ** 2
            for name in truth.constant
        }
        row["MSE sigma^2"] = (results.scale - truth.scale) ** 2
        row |= {f"MSE sigma{i + 1}{j + 1}": missed[i, j] for i, j in ((0, 0), (1, 1), (0, 1))}
        for name in (name for name in PAPER_NAMES if name in curves):
            true = truth.coefficients[name](curves.index.to_numpy())
            row[f"MISE {PAPER_NAMES[name]}"] = mise(curves[name], true)
        measured[way] = row
    measured["paper"]["MSE A1, all else known"] = _oracle_error(data, truth)
    return measured


def _selection(seed: int) -> Measurements:
    data, truth = make_clustered(seed=seed)
    model = sparse_vcm(ALL_VARYING, data)
    fits = {"paper": model.fit(method="cv", noise="independent"), "default": model.fit()}
    return {
        way: {"correct model, %": 100.0 * (fit.structure["kind"].to_dict() == truth.structure)}
        for way, fit in fits.items()
    }


def _survey_fits(data: pd.DataFrame) -> dict[str, Any]:
    """The paper's estimator is Gaussian, so it fits the probability itself."""
    return {
        "paper": vcm(_SURVEY, data).fit(**_OPTIONS["paper"]),
        "default": vcm(_SURVEY, data, family="binomial").fit(),
    }


def _prediction(seed: int) -> Measurements:
    data = datasets.load("bangladesh")
    held = np.random.default_rng(seed).permutation(len(data)) < len(data) // 5
    observed = data["use"][held] == "Y"
    return {
        way: {"Brier score": float(((fit.predict(data[held]) - observed) ** 2).mean())}
        for way, fit in _survey_fits(data[~held]).items()
    }


def _figures(survey: Survey, samples: int) -> dict[str, Figure]:
    data, truth = make_clustered(seed=0)
    curves = {
        way: vcm(TRUE_FORMULA, data).fit(**options).curves() for way, options in _OPTIONS.items()
    }
    figure, panels = plots.panels(4, "Estimated curves in one simulated sample")
    u = curves["paper"].index.to_numpy()
    for panel, name in zip(panels, curves["paper"], strict=True):
        panel.plot(u, truth.coefficients[name](u), color="0.2", linestyle="--", label="truth")
        panel.plot(u, curves["paper"][name], color=plots.colour(1), label="paper's method")
        panel.plot(u, curves["default"][name], color=plots.colour(0), label="default")
        plots.label(panel, f"{PAPER_NAMES[name]} ({name})", "u")
    panels[0].legend(fontsize=8, frameon=False)
    contraception = _survey_fits(datasets.load("bangladesh"))
    return {
        "clustered_simulation": figure,
        "clustered_bangladesh_paper": contraception["paper"].plot(),
        "clustered_bangladesh": contraception["default"].plot(),
        "clustered_section_6": survey.figure(),
    }


def build(data: pd.DataFrame | None = None) -> Study:
    """Describe the study.

    Parameters
    ----------
    data : DataFrame, optional
        One row per woman, with the columns cluster, interval (months from marriage to first
        birth), year (of marriage), educated, muslim, urban (each 0 or 1) and division (its name).
        Without it, section 6's model is fitted to the bundled schools.
    """
    survey = Survey.schools() if data is None else Survey.births(data)
    simulated = "simulated from the design of section 5"
    experiments = [
        Experiment(
            "Table 1: errors with the true structure given",
            simulated,
            [Cell("120 clusters", errors, _TABLE_1, quick=True)],
            reps=100,
            quick_reps=20,
            note="The MISEs reproduce roughly, but the published MSEs do not. The last row is "
            "generalised least squares told every curve and variance, which no unbiased estimator "
            "can beat, and it is hundreds of times the published figure. The MSEs of A1 and beta1 "
            "agree with the paper's once divided by the number of rows, about 660.",
        ),
        Experiment(
            "Section 5: choosing the constant coefficients",
            simulated,
            [Cell("120 clusters", _selection, {"correct model, %": 92}, quick=True)],
            reps=100,
            quick_reps=12,
            note="The published rate is higher than the paper's method reaches here. Models are "
            "scored at 1.25 times the bandwidth, as the paper's final curves are.",
        ),
        Experiment(
            "Section 6: predicting a held-out fifth of a survey",
            "the bundled 1988/89 Bangladesh survey, which is not the paper's",
            [Cell("contraceptive use", _prediction, quick=True)],
            reps=50,
            quick_reps=3,
            note="The paper has no prediction exercise. Its method is Gaussian, so it fits the "
            "probability of use directly; the default is logistic.",
        ),
    ]
    return Study(
        "Sun, Li and Zhang (2012)", experiments, survey.findings, partial(_figures, survey)
    )
