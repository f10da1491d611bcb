"""Every coefficient of a fit, constant or varying, as one row of one frame."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivary.errors import check_alpha, check_choice
from semivary.inference.bands import critical_value
from semivary.results.curves import each_curve, exponentiated

_NUMBERS = ["estimate", "se", "lower", "upper", "min", "max", "pvalue", "pvalue_constant"]
Row = dict[str, Any]


def tidy_frame(results: Any, alpha: float, exponentiate: bool) -> pd.DataFrame:
    check_alpha(alpha)
    check_choice("exponentiate", exponentiate, (False, True))
    if exponentiate:
        results._ratio_label()
    own = getattr(results, "_tidy_rows", None)
    rows = own(alpha) if own else _public_rows(results, alpha)
    frame = pd.DataFrame(rows)
    places = [name for name in frame if name not in ("term", "kind", "by", *_NUMBERS)]
    frame = frame.reindex(columns=["term", *places, "kind", "by", *_NUMBERS])
    frame = frame.astype(dict.fromkeys(_NUMBERS, float) | {"by": object})
    frame[places] = frame[places].convert_dtypes()
    return exponentiated(frame) if exponentiate else frame


def constant_row(term: str, estimate: float, se: float, dof: float, alpha: float) -> Row:
    half = float(critical_value(alpha, dof)) * se
    limits = {"lower": estimate - half, "upper": estimate + half}
    pvalue = 2 * special.stdtr(dof, -abs(estimate) / se) if se else np.nan
    return dict(term=term, kind="constant", estimate=estimate, se=se, pvalue=pvalue, **limits)


def constant_rows(results: Any, alpha: float) -> dict[str, Row]:
    """The rows of `params`, by name."""
    limits = results.conf_int(alpha)
    columns = {"estimate": results.params, "se": results.bse, "pvalue": results.pvalues}
    frame = pd.DataFrame({**columns, "lower": limits[0], "upper": limits[1]})
    return {name: {"term": name, "kind": "constant", **row} for name, row in frame.iterrows()}


def _public_rows(results: Any, alpha: float) -> list[Row]:
    """The rows of a model whose coefficients belong to groups, in formula order."""
    rows = [*constant_rows(results, alpha).values(), *_curve_rows(results)]
    if hasattr(results, "group_params"):
        errors = results.group_bse
        rows += [
            constant_row(term, value, errors.loc[term, group], results.df_resid, alpha)
            | {"group": group}
            for (term, group), value in results.group_params.stack().items()
        ]
    order = {name: j for j, name in enumerate(results.design.names)}
    return sorted(rows, key=lambda row: order.get(row["term"], len(order)))


def _curve_rows(results: Any) -> Iterator[Row]:
    for index in results.design.rows.indexes:
        keys, curves = each_curve(results.bands(by=index))
        for place, band in curves:
            span = {"min": band["estimate"].min(), "max": band["estimate"].max()}
            yield {**dict(zip(keys, place, strict=True)), "kind": "varying", "by": index, **span}
