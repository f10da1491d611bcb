"""Mundlak's test, in every model that has random levels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import semivary as sv
from semivary.inference.mundlak import mundlak


def simulate(follow):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(40), 10)
    level = rng.normal(size=40)[unit]
    x = follow * level + 0.3 * rng.normal(size=400)
    y = level + x + rng.normal(size=400)
    return pd.DataFrame(dict(id=unit, t=np.tile(np.arange(10), 40), x=x, y=y))


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (sv.vcm, "y ~ vc(x, by=t) + cluster(id, time=t)", {}),
        (sv.sparse_vcm, "y ~ vc(x, by=t) + cluster(id)", {}),
        (sv.panel_vcam, "y ~ vc(x, by=t) + cluster(id, time=t)", {"groups": "pooled"}),
        (sv.subgroup_aplm, "y ~ subgroup(x) + cluster(id)", {"n_groups": 1}),
    ],
)
@pytest.mark.parametrize("follow", [0, 1])
def test_absorb_is_named_only_where_levels_follow_a_covariate(model, formula, options, follow):
    results = model(formula, simulate(follow)).fit(**options)
    assert ("absorb(id)" in str(results.summary())) == bool(follow)
    assert results.check().loc["random levels", "ok"] != bool(follow)


def test_it_is_the_jackknifed_regression_on_cluster_means():
    data = simulate(0.2)
    data["mean"] = data.groupby("id")["x"].transform("mean")

    def fit(rows, formula="y ~ x + mean"):
        return smf.ols(formula, rows).fit().params

    whole = fit(data)
    error = np.linalg.norm([fit(data[data["id"] != k])["mean"] - whole["mean"] for k in range(40)])
    arrays = data[["x"]].to_numpy(), data["y"].to_numpy(), np.ones(400), data["id"].to_numpy()
    (found,) = mundlak(*arrays, 0.0)
    assert_allclose(found.shift, whole["x"] - fit(data, "y ~ x")["x"])
    assert_allclose(found.pvalue, 2 * stats.t.sf(abs(whole["mean"]) / error, 38), 1e-5)
