"""Nested and crossed random effects, and two-way cluster-robust errors."""

import numpy as np
import pandas as pd
import pytest
import real_terms
import scipy.linalg
import statsmodels.formula.api as smf
from helpers import assert_draws, close, same_fit, simulate
from real_terms import from_r
from scipy import stats

import semivary as sv
from semivary.cli.main import main
from semivary.formula.problem import to_problem
from semivary.solve.clustering import RandomDesign
from semivary.solve.mixed.conditional import Within
from semivary.solve.mixed.precision import precision_of


def layered(n=360, seed=0):
    """`id` lies within `school`, and `rater` crosses both."""
    data, rng = simulate(n, seed=seed, cluster_sd=0.6, n_clusters=36), np.random.default_rng(seed)
    data["school"], data["rater"] = data.id // 3, rng.integers(0, 14, n)
    data["t"] = data.groupby("id").cumcount()
    data["y"] += rng.normal(size=12)[data.school] + 0.7 * rng.normal(size=14)[data.rater]
    return data


DATA = layered()
CROSSED = "y ~ vc(x, by=u) + z + cluster(rater) + cluster(id)"


@pytest.fixture(scope="module")
def crossed():
    return sv.vcm(CROSSED, DATA).fit()


def dense_covariance(fit, data):
    """The rows' covariance, from the results' own figures for random intercepts."""
    variances = {label: fit.cov_re.loc[label, label].iloc[0, 0] for label, _ in fit.cov_re.index}
    same = (v * np.equal.outer(*[data[label].to_numpy()] * 2) for label, v in variances.items())
    return fit.scale * np.eye(len(data)) + sum(same)


@pytest.mark.parametrize(
    "terms",
    [
        "cluster(school) + cluster(id)",
        "cluster(rater, random=x) + cluster(id)",
        "cluster(school, random=x) + cluster(rater) + cluster(id, random=x + z)",
    ],
)
@pytest.mark.parametrize("few", [0, 10**6], ids=["sparse", "dense"])
def test_the_effects_covariance_agrees_with_plain_algebra(terms, few, monkeypatch):
    monkeypatch.setattr("semivary.solve.mixed.conditional._FEW_EFFECTS", few)
    model, rng = sv.vcm(f"y ~ x + {terms}", DATA[:150]), np.random.default_rng(0)
    problem, weights = to_problem(model.design, model._family), DATA.w[:150].to_numpy()
    z = RandomDesign.of(problem.mixed)
    roots, columns = [rng.normal(size=(q, q)) for _, q in z.shapes], z.matrix.toarray()
    each = zip(z.shapes, roots, strict=True)
    psi = scipy.linalg.block_diag(*(np.kron(np.eye(m), root @ root.T) for (m, _), root in each))
    covariance = np.diag(1 / weights) + columns @ psi @ columns.T
    inverse = np.linalg.inv(covariance)
    expected = psi - psi @ columns.T @ inverse @ columns @ psi

    conditional = Within(z, weights).given(roots)
    close(conditional @ np.eye(len(psi)), expected)
    close(conditional.variance(z.matrix), np.diag(columns @ expected @ columns.T))
    close(conditional.logdet, np.linalg.slogdet(covariance)[1] + np.log(weights).sum())
    for span, (m, q), own in zip(z.spans, z.shapes, conditional.information(), strict=True):
        whole = (columns.T @ inverse @ columns)[span, span]
        close(own, np.einsum("iaib->ab", whole.reshape(m, q, m, q)))
    precision = precision_of(problem, weights, scipy.linalg.block_diag(*roots))
    white = precision.whiten(np.eye(150))
    close(precision(np.eye(150)), inverse)
    close(white.T @ white, inverse)


@pytest.mark.parametrize(
    ("name", "formula", "data"),
    [
        ("crossed", "invest ~ value + capital + cluster(firm) + cluster(year)", "firms"),
        (
            "slopes",
            "invest ~ value + capital + cluster(firm, random=capital) + cluster(year)",
            "firms",
        ),
        ("spells", "invest ~ value + capital + cluster(firm) + cluster(spell)", "firms"),
        ("nested", "medv ~ rm + lstat + cluster(rad) + cluster(district)", "tracts"),
    ],
)
@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_real_data_agree_with_lme4(name, formula, data):
    fit = sv.vcm(formula, getattr(real_terms, data)()).fit(noise="independent")
    close(fit.params, from_r(f"{name} params"), 1e-4)
    close(fit.bse, from_r(f"{name} bse"), 1e-4)
    close(fit.scale, from_r(f"{name} scale")[0], 1e-4)
    for label in fit.cov_re.index.unique("cluster"):
        found = fit.cov_re.loc[label, label].to_numpy().ravel()
        assert found == pytest.approx(from_r(f"{name} {label} cov"), rel=1e-3, abs=1e-6)
        effects = from_r(f"{name} {label} effects")[:8]  # beyond these, R sorts otherwise
        found = fit.random_effects.loc[label, "Intercept"].to_numpy()[: len(effects)]
        assert found == pytest.approx(effects, abs=1e-3)


def test_a_binary_response_is_near_glmer():
    """glmer maximises the likelihood, so its variances are a little smaller than REML's."""
    formula = "use ~ age + urban + cluster(district) + cluster(area)"
    fit = sv.vcm(formula, real_terms.women(), family="binomial").fit()
    assert np.abs((fit.params - from_r("binary params")) / fit.bse).max() < 0.25
    close(fit.bse, from_r("binary bse"), 0.03)
    close(np.diag(fit.cov_re), [*from_r("binary district cov"), *from_r("binary area cov")], 0.1)


def test_a_balanced_design_has_the_textbook_degrees_of_freedom():
    data = DATA.assign(treated=DATA.school % 2, girl=DATA.id % 3 == 0, late=DATA.t >= 5)
    formula = "y ~ treated + girl + late + cluster(school) + cluster(id)"
    fit = sv.vcm(formula, data).fit(noise="independent")
    half = np.diff(fit.conf_int(), axis=1)[1:, 0] / 2
    close(half / fit.bse[1:], stats.t.isf(0.025, [12 - 2, 36 - 12 - 1, 360 - 36 - 1]), 1e-4)


def test_likelihood_and_predictions_follow_the_dense_formulas():
    fit = sv.vcm("y ~ z + cluster(rater) + cluster(id)", DATA).fit(noise="independent")
    covariance, x = dense_covariance(fit, DATA), np.column_stack([np.ones(len(DATA)), DATA.z])
    close(fit.llf, stats.multivariate_normal(x @ fit.params, covariance).logpdf(DATA.y))
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * 4)

    new = pd.DataFrame({"z": 1.0, "rater": [0, 0, 99, 99], "id": [5, 99, 5, 99]})
    whole = dense_covariance(fit, pd.concat([DATA, new]))
    across, inverse = whole[-4:, :-4], np.linalg.inv(covariance)
    reader = np.ones((4, 2)) - across @ inverse @ x
    variance = np.diag(
        whole[-4:, -4:]
        - across @ inverse @ across.T
        + reader @ fit.cov_params().to_numpy() @ reader.T
    )
    prediction = fit.get_prediction(new)
    close(
        prediction.predicted_mean, fit.params.sum() + across @ inverse @ (DATA.y - x @ fit.params)
    )
    close(prediction.se_mean**2 + prediction._unseen_variance + fit.scale, variance)
    close(fit.predict(new[["z"]], random_effects=False), [fit.params.sum()] * 4)
    hat = np.eye(len(DATA)) - fit.scale * (
        inverse - inverse @ x @ fit.cov_params().to_numpy() @ x.T @ inverse
    )
    close(fit.get_influence().hat_matrix_diag, np.diag(hat))


def test_the_order_of_terms_and_rows_does_not_matter(crossed):
    other = sv.vcm("y ~ cluster(id) + vc(x, by=u) + z + cluster(rater)", DATA[::-1]).fit()
    same_fit(other, crossed, 1e-4)
    assert list(other.cov_re.index) == [("id", "Intercept"), ("rater", "Intercept")]
    assert list(crossed.random_effects.index.unique("cluster")) == ["rater", "id"]


def test_results_show_and_save_every_term(crossed, tmp_path):
    text = " ".join(str(crossed.summary()).split())
    assert "36 of id, with 10 rows each, crossed with rater" in text and "rater: Intercept" in text
    for panel, label in zip(crossed.plot_random_effects().axes, ("rater", "id"), strict=True):
        assert_draws(panel, np.sort(crossed.random_effects.loc[label, "Intercept"]))
    grid = crossed.grid("u")
    close(crossed.predict(grid), crossed.predict(grid, random_effects=False))
    close(crossed.predict(DATA), crossed.fittedvalues)
    close(crossed.get_margeff().margeff["z"], crossed.params["z"])
    crossed.save(tmp_path / "fit.zip")
    loaded = sv.load(tmp_path / "fit.zip")
    same_fit(loaded, crossed)
    close(loaded.get_prediction(DATA).summary_frame(), crossed.get_prediction(DATA).summary_frame())


def test_the_command_fits_several_terms(tmp_path, capsys):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "data.csv"), "y ~ z + cluster(school) + cluster(id)"]) == 0
    assert "nested in school" in " ".join(capsys.readouterr().out.split())


def test_serial_errors_are_found_within_the_timed_term():
    errors = (
        np.random.default_rng(1).normal(size=(36, 10))
        @ np.linalg.cholesky(scipy.linalg.toeplitz(0.7 ** np.arange(10))).T
    )
    data = DATA.assign(y=DATA.y + 2 * errors[DATA.id, DATA.t])
    formula = "y ~ z + x + cluster(rater) + cluster(id, time=t)"
    fit = sv.vcm(formula, data).fit(noise="ar1")
    rho, same = fit._noise.correlation.values[0], np.equal.outer(*[data.id.to_numpy()] * 2)
    serial = same * rho ** np.abs(np.subtract.outer(*[data.t.to_numpy()] * 2))
    inverse = np.linalg.inv(dense_covariance(fit, data) + fit.scale * (serial - np.eye(360)))
    x = np.column_stack([np.ones(360), data.z, data.x])
    assert 0.4 < rho < 0.8
    close(fit.params, np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ data.y), 1e-5)


@pytest.mark.parametrize("random", ["", ", random=0"])
def test_the_searches_allow_for_both_terms(random):
    rng, terms = np.random.default_rng(2), f"cluster(rater{random}) + cluster(id{random})"
    traits = pd.DataFrame(rng.normal(size=(14, 3))[DATA.rater], columns=["a", "b", "c"])
    data, formula = DATA.join(traits), "y ~ vc(z + a + b + c, by=u) + x + "
    careless = sv.sparse_vcm(formula + "cluster(id)", data).fit()
    assert (careless.structure.loc[list(traits), "kind"] != "zero").any()
    formula += terms
    fit = sv.sparse_vcm(formula, data).fit()
    assert fit.selected_formula == f"y ~ vc(1, by=u) + z + x + {terms}"
    assert fit.bse["z"] < 0.1
    assert sv.grouped_vcm(formula, data).fit().structure.loc["z", "kind"] == "constant"


def test_two_way_errors_are_those_of_statsmodels():
    data = real_terms.firms()
    groups = np.column_stack([pd.factorize(data[name])[0] for name in ("firm", "year")])
    formula = "invest ~ value + capital"
    theirs = smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": groups})
    stated = sv.vcm(formula + " + cluster(firm, random=0) + cluster(year, random=0)", data).fit()
    close(stated.cov_params(), theirs.cov_params())
    assert "robust to 20 clusters of year and 11 clusters of firm" in str(stated.summary())
    for given in (["firm", "year"], groups, data[["firm", "year"]]):
        fit = sv.vcm(formula, data).fit(cov_type="cluster", cov_kwds={"groups": given})
        close(fit.cov_params(), theirs.cov_params())


def test_two_way_errors_with_random_effects_are_a_sandwich_around_gls():
    fit = sv.vcm("y ~ z + cluster(rater) + cluster(id)", DATA).fit(cov_type="cluster")
    x = np.column_stack([np.ones(360), DATA.z])
    weighted = np.linalg.solve(dense_covariance(fit, DATA), x)
    scores = (
        weighted @ np.linalg.inv(x.T @ weighted) * (DATA.y - x @ fit.params).to_numpy()[:, None]
    )
    expected = 0
    for sign, keys in ((1, [DATA.rater]), (1, [DATA.id]), (-1, [DATA.rater, DATA.id])):
        sums = pd.DataFrame(scores).groupby(keys).sum().to_numpy()
        expected += sign * len(sums) / (len(sums) - 1) * 359 / 358 * sums.T @ sums
    close(fit.cov_params(), expected, 1e-5)


def test_robust_errors_for_nested_clusters_are_those_of_the_outer_ones():
    formula = "y ~ vc(x, by=u) + z + cluster(id, random=0)"
    both = sv.vcm(formula + " + cluster(school, random=0)", DATA).fit()
    same_fit(both, sv.vcm(formula, DATA).fit(cov_kwds={"groups": "school"}))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("cluster(id) + cluster(id, random=0 + x)", {}, "more than one cluster"),
        ("cluster(id) + cluster(I(id + 1))", {}, "label the same clusters"),
        ("cluster(id, time=t) + cluster(rater, time=t)", {}, "time= to one"),
        ("cluster(id, random=0, time=t) + cluster(rater)", {}, "needs some too"),
        ("cluster(id) + cluster(I(0 * id))", {}, "1 cluster, too few"),
        ("cluster(school / id)", {}, r"cluster\(a\) \+ cluster\(b\)"),
        ("cluster(id) + cluster(rater)", {"smoother": "kernel"}, "smoother='spline'"),
        (
            "z",
            {"smoother": "kernel", "cov_type": "cluster", "cov_kwds": {"groups": ["id", "rater"]}},
            "two ways",
        ),
        ("cluster(id) + cluster(rater) + cluster(g)", {"cov_type": "cluster"}, "two crossed"),
        (
            "cluster(id) + cluster(rater)",
            {"cov_type": "cluster", "cov_kwds": {"groups": "id"}},
            "lie within",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(terms, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(f"y ~ vc(x, by=u) + {terms}", DATA).fit(**options)


def test_other_procedures_refuse_several_terms(crossed):
    terms = "cluster(id) + cluster(rater)"
    for call, message in [
        (lambda: sv.sparse_vcm(CROSSED, DATA).fit(method="cv"), "one cluster"),
        (lambda: sv.panel_vcam(f"y ~ vc(s(x), by=u) + {terms}", DATA), "one cluster"),
        (lambda: sv.subgroup_aplm(f"y ~ subgroup(s(x)) + {terms}", DATA), "one cluster"),
        (
            lambda: crossed.predict(DATA.drop(columns="rater")),
            "no column for the clusters, 'rater'",
        ),
    ]:
        with pytest.raises(sv.SemivaryError, match=message):
            call()
