"""The frame of ``test_constant(by=)``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivary._threads import one_thread
from semivary.errors import SemivaryError
from semivary.inference.margins import examine_margin
from semivary.models.vcm.curves import CurveTables
from semivary.results.curves import find_name


def margin_tests(tables: CurveTables, terms: Any, by: str) -> pd.DataFrame:
    """Test each term whose index is `by`, or is a pair that holds it, for no change along that."""
    axes = {index: tables.stated.encoder.axes[index] for index in tables.indexes}
    parts = {index: axis.codes for index, axis in axes.items() if axis.kind == "pair"}
    known = [*axes, *(code for codes in parts.values() for code in codes)]
    if by not in known and (maps := [axis for axis in axes.values() if by in axis.codes != (by,)]):
        raise SemivaryError(
            f"{maps[0].name} treats all directions alike, so {by} has no test of its own. Write "
            f"by=({', '.join(maps[0].codes)}) in the formula for that."
        )
    if by not in known:
        by = find_name(by, known) if parts else tables.pick_index(by)
    rows = {}
    for name, own in tables.by_term(terms).items():
        index = str(own[0].index)
        if by == index:
            test = tables._test(*own)[0]
        elif by in parts.get(index, ()):
            holder, widened = tables.for_tests(own)
            columns = np.array(sorted({j for c in widened for j in c.weights}), int)
            term = holder.fitted.problem.columns.term
            if len(widened) != len(columns) or np.sum(term == term[columns[0]]) != len(columns):
                raise SemivaryError(f"A test of one index takes whole terms, which {name} is not.")
            with one_thread():
                inference = holder.fitted._spline_inference
                test = examine_margin(inference, columns, parts[index].index(by))
        elif terms is None:
            continue
        else:
            raise SemivaryError(f"{name} varies with {index}, not with {by}.")
        rows[name] = test.statistic, test.pvalue
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue"], dtype=float)
