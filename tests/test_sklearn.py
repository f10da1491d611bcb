"""The estimators give the models' own numbers, and work in scikit-learn's tools."""

import pickle

import numpy as np
import pytest
from helpers import close, simulate

import semivary as sv

pytest.importorskip("sklearn", "1.6")

from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from semivary.sklearn import VCMClassifier, VCMRegressor, expected_failed_checks

DATA = simulate()
X = DATA[["x", "z", "u"]]


def test_the_regressor_is_the_model_on_frames_and_arrays():
    expected = sv.vcm("y ~ vc(x, by=u) + z", DATA, weights="w").fit().fittedvalues
    model = VCMRegressor("vc(x, by=u) + z").fit(X, DATA.y, DATA.w)
    close(pickle.loads(pickle.dumps(model)).predict(DATA), expected)
    bare = clone(model).set_params(formula="vc(x0, by=x2) + x1").fit(X.to_numpy(), DATA.y, DATA.w)
    close(bare.predict(X.to_numpy()), expected)
    assert list(X) == list(model.feature_names_in_) == ["x", "z", "u"]


def test_a_column_named_y_is_a_covariate():
    model = VCMRegressor().fit(X.rename(columns={"x": "y"}), DATA.y)
    assert list(model.results_.params.index) == ["Intercept", "y", "z", "u"]


def test_a_grid_search_over_a_pipeline_picks_the_curves():
    steps = make_pipeline(
        StandardScaler().set_output(transform="pandas"), VCMRegressor(noise="independent")
    )
    choices = {"vcmregressor__formula": ["x + z", "vc(x, by=u) + z"]}
    search = GridSearchCV(steps, choices, cv=2, error_score="raise")
    assert search.fit(X, DATA.y).best_index_ == 1


def test_selection():
    model = VCMRegressor("vc(., by=u)", select=True).fit(DATA[["x", "z", "x2", "u"]], DATA.y)
    assert model.results_.structure["kind"][["z", "x2"]].tolist() == ["constant", "zero"]


def test_the_classifier_keeps_its_labels():
    data = simulate(family="binomial")
    labels, model = np.where(data.y, "yes", "no"), VCMClassifier("vc(x, by=u) + z")
    assert cross_val_score(model, data, labels, cv=2, scoring="roc_auc").mean() > 0.6
    expected = sv.vcm("y ~ vc(x, by=u) + z", data, family="binomial").fit().fittedvalues
    close(model.fit(data, labels).predict_proba(data)[:, 1], expected)
    assert (model.predict(data) == np.where(expected > 0.5, "yes", "no")).all()
    with pytest.raises(sv.SemivaryError, match="missing in 300"):
        model.predict(data.assign(x=np.nan))


def test_mistakes_are_named():
    with pytest.raises(NotFittedError):
        VCMRegressor().predict(X)
    with pytest.raises(sv.SemivaryError, match="right side alone"):
        VCMRegressor("y ~ x").fit(X, DATA.y)
    with pytest.raises(sv.SemivaryError, match="OneVsRestClassifier"):
        VCMClassifier().fit(X, DATA.g)


def test_a_missing_cluster_column_loses_only_its_own_effects():
    data = simulate(cluster_sd=1).assign(year=np.arange(300) % 10)
    data["y"] += np.sin(data.year)
    model = VCMRegressor("x + cluster(id) + cluster(year) + cluster(g)").fit(data, data.y)
    for name, new in {"year": -1, "id": -1, "g": "new"}.items():
        with pytest.warns(sv.SemivaryWarning, match=f"no column for {name},"):
            close(model.predict(data.drop(columns=name)), model.predict(data.assign(**{name: new})))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [VCMRegressor(), VCMClassifier()], ids=str)
def test_scikit_learns_checks_pass_or_are_declared(estimator):
    declared = expected_failed_checks(estimator)
    found = check_estimator(estimator, on_fail=None)
    assert {each["check_name"] for each in found if each["status"] == "failed"} <= set(declared)
