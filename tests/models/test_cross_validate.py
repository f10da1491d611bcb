import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import close, simulate

import semivary as sv


def test_leaving_out_each_row_gives_the_press_statistic():
    data = simulate(25)
    press = smf.ols("y ~ x", data).fit().get_influence().resid_press
    close(sv.cross_validate("y ~ center(x)", data, folds=25).deviance, [np.mean(press**2)])


def test_clusters_are_held_out_whole():
    data = simulate(60, n_clusters=4)
    errors = [
        rows.y - smf.ols("y ~ x", data[data.id != i]).fit().predict(rows)
        for i, rows in data.groupby("id")
    ]
    table = sv.cross_validate("y ~ x", data, split="clusters", by="id", folds=4)
    close(table.mae, [np.abs(np.concatenate(errors)).mean()])


def test_time_folds_train_on_the_past_and_keep_their_lags():
    data = simulate(61).assign(t=np.arange(61), before=lambda d: d.y.shift())
    errors = [
        data.y[stop : stop + 20]
        - smf.ols("y ~ before", data[:stop]).fit().predict(data[stop : stop + 20])
        for stop in (21, 41)
    ]
    shuffled = data.sample(frac=1, random_state=0)
    table = sv.cross_validate("y ~ lag(y) + cluster(time=t)", shuffled, split="time", folds=2)
    close(table.deviance, [np.mean(np.concatenate(errors) ** 2)])


def test_formulas_and_smoothers_are_compared_on_the_same_rows():
    data = simulate(family="poisson")
    data.loc[:9, "z"] = np.nan
    full = "y ~ vc(x, by=u) + z"
    candidates = {
        "small": ("y ~ vc(x, by=u)", {"noise": "independent"}),
        "spline": full,
        "kernel": (full, {"smoother": "kernel"}),
    }
    with pytest.warns(sv.SemivaryWarning, match="fold of 'small'.*overdispersed"):
        table = sv.cross_validate(candidates, data, family="poisson")
    assert list(table.nobs) == [290] * 3
    assert table.difference["small"] > 3 * table.difference_se["small"]


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (["y ~ x", "np.exp(y) ~ x"], {}, "same response"),
        ("y ~ x", {"split": "time"}, "needs by="),
        ("y ~ x", {"split": "clusters", "by": "g"}, "too few for 5 folds"),
        ("y ~ g", {"split": "clusters", "by": "g", "folds": 3}, "In fold 1.*did not see"),
    ],
)
def test_impossible_comparisons_are_refused(models, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.cross_validate(models, simulate(), **options)


def test_negative_binomial_models_are_scored_with_one_alpha():
    data = simulate(600, "negative_binomial")
    table = sv.cross_validate(["y ~ 1", "y ~ vc(x, by=u) + z"], data, family="negative_binomial")
    assert table.deviance.iloc[0] > 1.5 * table.deviance.iloc[1]


def test_models_with_different_weights_are_remarked_on():
    data = simulate().eval("w = 1 + u")
    models = {"plain": sv.vcm("y ~ x", data), "weighted": sv.vcm("y ~ x", data, weights="w")}
    with pytest.warns(sv.SemivaryWarning, match="scored with those of 'plain'"):
        sv.cross_validate(models, folds=2)
