"""What ``survey()`` refuses, and what the summary says of it and of weights that may need it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from semivary.errors import SemivaryError
from semivary.formula.design import Design
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit

#: Weights are doubted if equal variances are this much likelier, in twice the log-likelihood.
_CLEAR = 14.0
#: Whole weights on single events are doubted from this typical size.
_HUGE = 50


def check_survey(design: Design, given: dict[str, object]) -> None:
    """Refuse random effects, and the options in `given` that are not None."""
    if design.sample is None:
        return
    if design.rows.mixed:
        raise SemivaryError(
            "survey() estimates the population's effects, and fits no random ones. Name the "
            "clusters as its psu=, and leave out cluster(); or give that random=0."
        )
    for option, value in given.items():
        if value is not None:
            raise SemivaryError(
                f"{option}={value!r} does not apply under survey(), which fits splines and takes "
                "its errors from the design. Leave it out."
            )


def survey_facts(design: Design) -> list[tuple[str, str]]:
    if (sample := design.sample) is None:
        return []
    strata = np.unique(sample.strata)
    words = [f"{len(sample.strata):,} PSUs"] * sample.is_clustered
    words += [f"{len(strata):,} strata"] * (len(strata) > 1)
    line = " in ".join(words) or "independent rows"
    line += ", drawn without replacement" * bool(sample.fractions.any())
    effective = sample.weights.sum() ** 2 / (sample.weights @ sample.weights)
    line += f"; the weights add up to {sample.population:,.0f}, and leave {effective:,.0f} rows"
    line += " in effect"
    if lone := int(np.sum((sample.sampled[strata] == 1) & (sample.fractions[strata] < 1))):
        line += f"; {lone:,} lone PSU{'s' * (lone > 1)} compared with the overall mean"
    return [("Survey", line)]


def weight_cautions(design: Design, problem: Problem, fit: SplineFit) -> list[str]:
    """Warn where ``weights=`` cannot be the precisions or the trials that it is taken for."""
    weights = design.weights
    if weights is None or design.sample is not None:
        return []
    advice = "For sampling weights, add survey(w) to the formula in place of weights=."
    if fit.family.is_binary(problem.y) and design.response.trials is None:
        if (weights % 1).any():
            found = "are not whole"
        elif np.median(weights) >= _HUGE and not _are_cells(problem):
            found = f"are typically {np.median(weights):,.0f}"
        else:
            return []
        return [f"weights= counts the trials of a 0/1 response, but these {found}. {advice}"]
    working = fit.family.working(problem.y, fit.eta, problem.weights / weights)
    sizes = np.abs(working.residual) * np.sqrt(working.weights)
    if not sizes.any() or (not fit.family.has_scale and (problem.y % 1).any()):
        return []
    # Laplace's likelihood, which no outlier can sway, under equal variances and under the weights.
    gain = np.log(np.mean(np.sqrt(weights) * sizes) / sizes.mean()) - np.log(weights).mean() / 2
    if 2 * fit.residual_dof * gain < _CLEAR:
        return []
    return [
        "weights= says that rows of more weight vary less, but these residuals do not shrink with "
        f"it, so the standard errors may be wrong. {advice} For counts of identical rows, pass "
        "freq_weights=."
    ]


def _are_cells(problem: Problem) -> bool:
    """Whether most rows pair off, as the successes and the failures of one cell of a table."""
    columns = np.column_stack([problem.x, *problem.indexes, problem.offset])
    cells = pd.DataFrame(columns).assign(
        cluster=0 if problem.clusters is None else problem.clusters
    )
    paired = cells.duplicated(keep=False).to_numpy()
    return bool(paired.mean() > 0.5 and cells.assign(y=problem.y).duplicated().mean() < 0.9)
