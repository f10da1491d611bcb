"""``survey()``, ``subset=`` and ``freq_weights=``: against R's survey, and against identities."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import semivary as sv

FOLDER = Path(__file__).parents[2] / "reference"
SVYGLM = pd.read_csv(FOLDER / "survey_fits.csv")
API, HEALTH = (pd.read_csv(FOLDER / name) for name in ("survey_api.csv", "survey_health.csv.gz"))
STRAT, CLUS = API[API["set"] == "strat"], API[API["set"] == "clus"]
STRATA, NESTED = (
    "survey(pw, strata=stype, fpc=fpc)",
    "survey(WTMEC2YR, strata=SDMVSTRA, psu=SDMVPSU)",
)
EVENTS = {"family": "binomial"}
CASES = {
    "stratified": (f"api00 ~ ell + meals + {STRATA}", STRAT, {}),
    "clustered": ("api00 ~ ell + meals + survey(pw, psu=dnum, fpc=fpc)", CLUS, {}),
    "weights": ("api00 ~ ell + meals + survey(pw)", STRAT, {}),
    "counts": (f"enroll ~ ell + meals + {STRATA}", STRAT, {"family": "poisson"}),
    "stratified domain": (f"api00 ~ ell + {STRATA}", STRAT, {"subset": STRAT["meals"] > 60}),
    "nested": (f"HI_CHOL ~ C(race) + RIAGENDR + {NESTED}", HEALTH, EVENTS),
    "nested domain": (
        f"HI_CHOL ~ RIAGENDR + {NESTED}",
        HEALTH,
        EVENTS | {"subset": HEALTH.eval("race == 3 and agecat == '(39,59]'")},
    ),
    "lonely": (
        f"HI_CHOL ~ RIAGENDR + {NESTED}",
        HEALTH.query("SDMVSTRA != 83 or SDMVPSU != 2"),
        EVENTS,
    ),
}
DESIGN = "survey(w, strata=h, psu=p)"


@cache
def simulated():
    """Rows with a large effect of x are sampled four times as often."""
    rng, n = np.random.default_rng(0), 1500
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "z", "a", "b"])
    data["u"], data["h"], data["p"] = rng.uniform(size=n), np.arange(n) % 15, np.arange(n) // 750
    large = rng.uniform(size=n) < 0.8
    data["w"] = np.where(large, 100.0, 400.0)
    mean = (2 * large + np.sin(3 * data["u"])) * data["x"] + data["z"]
    data["y"] = mean + rng.normal(size=30)[2 * data["h"] + data["p"]] / 3 + rng.normal(size=n)
    return data.assign(event=1 * (data["y"] > 0), times=rng.integers(4, size=n))


@pytest.mark.filterwarnings("ignore:Errors on a design's")
@pytest.mark.parametrize("case", CASES)
def test_equals_svyglm(case):
    formula, data, options = CASES[case]
    fit, theirs = sv.vcm(formula, data, **options).fit(), SVYGLM[SVYGLM["case"] == case]
    assert fit.params.to_numpy() == pytest.approx(theirs["estimate"].to_numpy(), rel=1e-5)
    assert fit.bse.to_numpy() == pytest.approx(theirs["se"].to_numpy(), rel=1e-5)
    assert f"design's {theirs['dof'].iloc[0]} degrees" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("model", [sv.vcm, sv.sparse_vcm, sv.grouped_vcm])
def test_estimates_are_the_population_s_whatever_the_weights_unit(model, tmp_path):
    formula, data = f"y ~ vc(x + z + a + b, by=u) + {DESIGN}", simulated()
    fit, scaled = (model(formula, each).fit() for each in (data, data.assign(w=data["w"] / 7e5)))
    plain = sv.vcm(f"y ~ x + z + {DESIGN}", data).fit().params["x"]
    assert fit.average("x")["estimate"].item() == pytest.approx(plain, abs=0.03)
    assert plain < 2  # unweighted, it is about 2.3
    pd.testing.assert_frame_equal(fit.bands([0.3]), scaled.bands([0.3]), rtol=1e-5)
    if model is sv.sparse_vcm:
        assert list(fit.structure["kind"][["z", "a", "b"]]) == ["constant", "zero", "zero"]
    fit.save(tmp_path / "fit.zip")
    opened = sv.load(tmp_path / "fit.zip")
    assert opened.bands([0.3]).equals(fit.bands([0.3])) and np.isnan(fit.aic)
    assert str(opened.summary()) == str(fit.summary())


def test_averages_are_weighted():
    data = simulated()
    fit = sv.vcm(f"event ~ vc(x, by=u) + z + {DESIGN}", data, family="binomial").fit()
    slopes = fit.fittedvalues * (1 - fit.fittedvalues) * fit.params["z"]
    effect = fit.get_margeff().summary_frame().loc["z"].iloc[0]
    assert effect == pytest.approx(np.average(slopes, weights=data["w"]), rel=1e-6)
    assert set(fit.get_prediction().conf_int(obs=True).to_numpy().ravel()) == {0, 1}


@pytest.mark.parametrize("family", ["quantile(0.8)", "t"])
def test_a_weight_counts_a_row_and_does_not_narrow_it(family):
    data = simulated()
    weighted = sv.vcm("y ~ x + survey(w)", data, family=family).fit()
    with warnings.catch_warnings(action="ignore"):
        repeated = sv.vcm("y ~ x", data, family=family, freq_weights=data["w"] / 100).fit()
    assert weighted.params.to_numpy() == pytest.approx(repeated.params.to_numpy(), abs=0.02)


@pytest.mark.parametrize("family", ["gaussian", "quantile(0.3)"])
def test_frequencies_equal_repeated_rows(family):
    data = simulated()[:300]
    counted = sv.vcm("y ~ vc(x, by=u) + z", data, family=family, freq_weights="times")
    repeated = sv.vcm(
        "y ~ vc(x, by=u) + z", data.loc[data.index.repeat(data["times"])], family=family
    )
    with warnings.catch_warnings(action="ignore"):
        assert counted.fit().bands().equals(repeated.fit().bands())


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 99))
def test_a_subset_may_be_flags_a_column_or_labels(seed):
    data = simulated()[:80].assign(keep=np.random.default_rng(seed).uniform(size=80) < 0.6)
    data.index = data.index[::-1] + 5
    plain = sv.vcm("y ~ x", data[data["keep"]]).fit().params
    for subset in ("keep", data["keep"], data["keep"].to_numpy(), data.index[data["keep"]]):
        assert sv.vcm("y ~ x", data, subset=subset).fit().params.equals(plain)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", -1, "w is negative or infinite in row 7"),
        ("w", np.nan, "w is missing in row 7"),
        ("h", np.nan, "stratum h is missing in row 7"),
        ("p", np.nan, "PSU p is missing in row 7"),
        ("n", 9, "changes within a stratum"),
    ],
)
def test_a_bad_design_names_its_rows(column, value, message):
    data = simulated().assign(n=50).astype(float)
    data.loc[7, column] = value
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm("y ~ x + survey(w, strata=h, psu=p, fpc=n)", data)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (f"{DESIGN} + cluster(h)", {}, "fits no random"),
        ("survey(w, strata=h:p, psu=p)", {}, "No stratum has two"),
        ("survey(w, psu=h + p)", {}, "first stage"),
        (DESIGN, {"cov_type": "HC1"}, "does not apply under survey"),
        (DESIGN, {"smoother": "kernel"}, "does not apply under survey"),
    ],
)
def test_what_does_not_apply_is_refused(terms, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(f"y ~ vc(x, by=u) + {terms}", simulated()).fit(**options)


def test_sampling_weights_given_as_weights_bring_a_warning():
    data = simulated()
    size = np.exp(data["a"])
    for formula, options in (
        ("event ~ z", {"family": "binomial", "weights": size}),
        ("event ~ z", {"family": "binomial", "weights": "w"}),
        ("y ~ x + z", {"weights": size}),
    ):
        with pytest.warns(sv.SemivaryWarning, match=r"survey\(w\)"):
            sv.vcm(formula, data, **options).fit(cov_type="HC1")
    # Precisions, and the cells of a table, bring none; warnings are errors here.
    sv.vcm("y ~ x", data.assign(y=data["b"] / size**0.5), weights=size).fit()
    cells = data.groupby(["p", "h", "event"], as_index=False)["w"].sum()
    with warnings.catch_warnings(record=True, action="always") as said:
        sv.vcm("event ~ p + h", cells, family="binomial", weights="w").fit()
    assert not any("survey" in str(each.message) for each in said)


def test_cross_validation_holds_out_psus():
    with pytest.raises(sv.SemivaryError, match="30 distinct clusters are too few"):
        sv.cross_validate(f"y ~ x + {DESIGN}", simulated(), folds=31)
