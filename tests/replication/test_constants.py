"""The constants that the papers leave to their readers, and how their criteria are scored."""

import numpy as np
import pandas as pd
import pytest

import semivary as sv
from semivary.families import Family
from semivary.formula.candidates import to_candidates
from semivary.formula.design import Design
from semivary.models.sparse.published import elimination
from semivary.models.sparse.published.penalised import PenalisedFit
from semivary.replication.designs import clustered, homogeneity, panel, selection

pytestmark = pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")


def grouped():
    return sv.grouped_vcm(homogeneity.FORMULA, homogeneity.make_example("5.1", 200, seed=0)[0])


def sparse():
    return sv.sparse_vcm(selection.FORMULA, selection.make_gaussian("III", 200, seed=0)[0])


def panels():
    return sv.panel_vcam(panel.FORMULA, panel.make_panel(6, 100, seed=0)[0])


def reopened(results, folder):
    results.save(folder / "fit.svm")
    return sv.load(folder / "fit.svm")


def test_rho_is_the_exponent_of_the_charge_for_a_group(tmp_path):
    model, options = grouped(), {"method": "hierarchical", "bandwidth": 0.2, "penalty": (0, 0)}
    usual, dear = model.fit(**options), model.fit(rho=0.3, **options)
    effective = 200 * 0.2 / np.ptp(homogeneity.make_example("5.1", 200, seed=0)[0]["u"])
    ratio = np.log(effective) / effective
    extra = np.diff(dear._grouping.criterion - usual._grouping.criterion)
    np.testing.assert_allclose(extra, ratio**0.3 - ratio**0.9)
    assert dear.n_groups < usual.n_groups and reopened(dear, tmp_path)._plan.rho == 0.3


def test_kappa_is_the_power_of_the_size_in_the_weights(tmp_path):
    data, truth = selection.make_gaussian("III", 200, seed=0)
    problem = to_candidates(Design.from_formula(selection.FORMULA, data), Family.of("gaussian"))
    fit = PenalisedFit(problem, "adaptive_lasso", kappa=2)
    np.testing.assert_allclose(fit.weights(np.full((2, 7), 0.5), (3, 1))[0], 3 / 0.5**2)
    results = sparse().fit(method="adaptive_lasso", kappa=2)
    assert (results.structure["kind"][list(truth.varying)] != "zero").all()
    assert reopened(results, tmp_path)._settings.kappa == 2


def test_the_threshold_runs_from_each_curve_alone_to_all_together(tmp_path):
    model = panels()
    assert model.fit(method="threshold", threshold=1e9).n_groups == (1, 1)
    results = reopened(model.fit(method="threshold", threshold=(1e-9, 1e9)), tmp_path)
    assert results.n_groups == (12, 1) and results._settings.threshold == (1e-9, 1e9)
    assert "thresholds of 1e-09 for a" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (grouped, {"rho": 0.5}, "rho does not apply"),
        (grouped, {"method": "hierarchical", "rho": 1}, "between 0 and 1"),
        (grouped, {"method": "hierarchical", "rho": 0.5, "n_groups": 3}, "rho does not apply"),
        (sparse, {"method": "scad", "kappa": 1}, "kappa does not apply"),
        (sparse, {"method": "adaptive_lasso", "kappa": 0}, "Use one of: 1, 2"),
        (panels, {"threshold": 0.1}, "threshold does not apply"),
        (panels, {"method": "threshold", "threshold": 0}, "positive number"),
        (panels, {"method": "threshold", "threshold": (1, 2, 3)}, "positive number"),
        (panels, {"method": "threshold", "threshold": 1, "n_groups": (2, 2)}, "n_groups does not"),
    ],
)
def test_a_constant_that_is_wrong_or_does_not_apply_is_refused(model, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        model().fit(**options)


def test_clusters_are_scored_at_the_bandwidth_of_the_final_curves(monkeypatch):
    widths, score = set(), elimination.cv_score
    monkeypatch.setattr(elimination, "cv_score", lambda p, h, v: widths.add(h) or score(p, h, v))
    data = clustered.make_clustered(seed=0)[0]
    model = sv.sparse_vcm("y ~ vc(x1, by=u) + cluster(cluster, random=0 + x1)", data)
    model.fit(method="cv", bandwidth=0.4, noise="independent")
    assert widths == {0.5}


def test_the_panels_cross_validation_does_not_charge_for_unit_effects():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(6), 60)
    u, x = rng.uniform(size=(2, 360))
    y = (1 + u) * x + rng.normal(size=6)[unit] + rng.normal(scale=0.1, size=360)
    data = pd.DataFrame({"unit": unit, "u": u, "x": x, "y": y})
    model = sv.panel_vcam("y ~ vc(s(x), by=u) + cluster(unit)", data)
    scores = model.fit(method="threshold", max_groups=1).criterion["cv"]
    assert scores.item() == pytest.approx(0.1**2, rel=0.3)
