"""Predictions for rows that are unlike the fitted ones at their value of the index."""

import pandas as pd
import pytest
from helpers import simulate

import semivary as sv


@pytest.mark.parametrize("model", [sv.vcm, sv.sparse_vcm])
def test_a_row_inside_every_range_can_be_far(model):
    data, fresh = (simulate(seed=seed).eval("x = 10 * u + 0.5 * x") for seed in (0, 1))
    results = model("y ~ vc(x, by=u) + z", data).fit()
    new = pd.DataFrame({"u": [0.1, 0.1], "x": [1, 9], "z": 0}, ["usual", "odd"])
    for predict in (results.predict, results.get_prediction):
        with pytest.warns(sv.SemivaryWarning, match="Row odd lies far from the data.*similar u"):
            predict(new)
    assert results.predict(fresh[fresh.u.between(data.u.min(), data.u.max())]).notna().all()


@pytest.mark.parametrize("start", [6, 18], ids=["over midnight", "over noon"])
def test_a_gap_in_a_cycle_is_warned_of_wherever_the_cycle_starts(start):
    data = simulate().assign(hour=lambda d: (start + 12 * d.u) % 24)
    results = sv.vcm("y ~ vc(x, by=hour, period=24)", data).fit(noise="independent")
    with pytest.warns(sv.SemivaryWarning, match="far from the data"):
        results.predict({"hour": [(start + 18) % 24], "x": [3]})
