"""The frames of ``average()`` and ``cov_curves()``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, check_memory
from semivary.formula.distributed import read_lags
from semivary.inference.functionals import Functional
from semivary.models.vcm.curves import Coefficient, CurveTables
from semivary.results.functionals import (
    AVERAGE_COLUMNS,
    average_row,
    covariance_frame,
    read_mean,
    read_reference,
)


def averages(
    tables: CurveTables,
    chosen: Sequence[Coefficient],
    between: Any,
    area: bool,
    reference: Any,
    counts: Array | None,
    alpha: float,
) -> pd.DataFrame:
    design, means, rows = tables.stated, {}, []
    for index in tables.indexes_of(chosen, between=between, reference=reference):
        own = None if read_lags(index) else counts
        mean = read_mean(design, index, between, area, design.places(index), own)
        means[index] = mean.less(read_reference(design, index, reference))
    for coefficient in chosen:
        mean = means[str(coefficient.index)]
        estimate = mean(tables.values([coefficient], mean.at, quiet=True)).item()
        row = average_row(estimate, tables.joint([coefficient], mean), alpha)
        rows.append([coefficient.name, *row])
    return pd.DataFrame(rows, columns=["term", *AVERAGE_COLUMNS])


def covariance(tables: CurveTables, chosen: Sequence[Coefficient], at: Any) -> pd.DataFrame:
    (index,) = tables.indexes_of(chosen, at=True)
    points = tables.points(index, at)
    size = len(chosen) * len(points)
    check_memory(6 * size**2, "This covariance", "Ask for fewer points or terms.")
    joint = tables.joint(chosen, Functional.values(points))
    values = np.full((size, size), np.nan) if joint is None else joint.covariance
    labels = tables.stated.encoder.axes[index].labels(points)
    return covariance_frame(values, [c.name for c in chosen], labels)
