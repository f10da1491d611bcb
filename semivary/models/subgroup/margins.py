"""Marginal effects: differences of predictions, averaged over the rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_choice
from semivary.models.subgroup.prediction import Predictor
from semivary.results.inputs import Inputs
from semivary.results.margins import MarginalEffects

#: A derivative's step, as a share of the typical gap between the column's values.
_STEP = 1e-3


def marginal_effects(
    inputs: Inputs, predictor: Callable[[pd.DataFrame], Predictor], at: Any, group: int | None
) -> MarginalEffects:
    frame, facts = inputs.frame.copy(), [("Formula", inputs.design.formula)]
    facts.append(("Effects", "averaged over the rows" + f", in subgroup {group}" * bool(group)))
    if not isinstance(at, Mapping):
        check_choice("at", at, ("overall",))
    for given, value in at.items() if isinstance(at, Mapping) else ():
        name = inputs.column_for(given)
        if name not in frame or len(values := inputs.values(name, value)) > 1:
            raise SemivaryError(f"at holds covariates at one value each, and cannot set {name} so.")
        frame[name] = values[0]
        facts.append(("Holding", f"{name} = {values[0]}"))
    effects, gradients = {}, []
    for label, name, ends, width in _steps(inputs, frame, with_shares=group is None):
        low, high = (predictor(frame.assign(**{name: end})) for end in ends)
        effects[label] = np.mean((high.mean - low.mean) / width)
        gradients.append(np.mean((high.gradient - low.gradient) / width, axis=1))
    if not effects:
        raise SemivaryError("The model has no covariates, so it has no marginal effects.")
    if inputs.design.provenance:
        facts.append(("Data", inputs.design.provenance))
    covariance = np.array(gradients) @ low.fitted.fit.covariance @ np.array(gradients).T
    notes = ("A level's effect is the step to it from the first.",) * bool(inputs.labelled)
    timed = any(dtype.kind in "Mm" for dtype in frame.dtypes)
    notes += ("The effect of a date or a time span is per day.",) * timed
    dof = np.asarray(low.fitted.dof, dtype=float)
    return MarginalEffects(pd.Series(effects), covariance, dof, "dydx", tuple(facts), notes)


def _steps(
    inputs: Inputs, frame: pd.DataFrame, with_shares: bool
) -> Iterator[tuple[str, str, tuple[Any, Any], Array | float]]:
    """Each effect's label and column, the column's values at two ends, and their distance."""
    names = {}
    for encoder in inputs.encoders[: 1 + with_shares]:
        for code in (*encoder.factors, *encoder.axes):
            for name in map(str, encoder.expressions[code].inputs):
                cut = code in encoder.factors and encoder.factors[code].levels
                if cut and name not in inputs.labelled:
                    raise SemivaryError(
                        f"{code} jumps, so {name} has no slope. Make it a column of the data."
                    )
                names[name] = inputs.labelled.get(name)
    for name, labelled in names.items():
        if labelled is None:
            yield name, name, *_around(frame[name], inputs.frame[name])
        else:
            (_, first), *others = labelled[1].items()
            yield from ((f"{labelled[0]}[T.{k}]", name, (first, v), 1.0) for k, v in others)


def _around(column: pd.Series, data: pd.Series) -> tuple[tuple[pd.Series, pd.Series], Array]:
    """Values just either side, but not beyond the data, where the formula may be undefined."""
    step = _STEP * data.drop_duplicates().sort_values().diff().median()
    low = (column - step).where(column != data.min(), column)
    high = (column + step).where(column != data.max(), column)
    unit = pd.Timedelta(days=1) if data.dtype.kind in "Mm" else 1
    return (low, high), ((high - low) / unit).to_numpy(dtype=float)
