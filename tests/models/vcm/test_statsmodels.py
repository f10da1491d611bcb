"""With no curves, every member that statsmodels also has gives statsmodels' number."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close, simulate
from statsmodels.iolib.summary2 import summary_col

import semivary as sv

FORMULA = "y ~ g + x + z"
LOG = sm.families.links.Log
FAMILIES = {
    "poisson": sm.families.Poisson,
    "binomial": sm.families.Binomial,
    "gamma": lambda: sm.families.Gamma(LOG()),
    "negative_binomial": lambda: sm.families.NegativeBinomial(alpha=0.5),
}
#: Shared names that hold no number; and bic, which statsmodels' GLM bases on the deviance.
NOT_NUMBERS = {"model", "family", "cov_type", "bic"}
pytestmark = pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")


def both(family, weighted=False, **options):
    data = simulate(200, family)
    weights = data.w if weighted else np.ones(len(data))
    if family == "gaussian":
        theirs, family = smf.wls(FORMULA, data, weights=weights).fit(**options), "gaussian"
    else:
        family = FAMILIES[family]()
        theirs = smf.glm(FORMULA, data, family=family, var_weights=weights)
        theirs = theirs.fit(tol=1e-13, **options)
    ours = sv.vcm(FORMULA, data, family=family, weights="w" if weighted else None)
    return ours.fit(**options), theirs


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("family", ["gaussian", *FAMILIES])
def test_every_shared_attribute(family, weighted):
    ours, theirs = both(family, weighted)
    shared = {name for name in dir(theirs) if name in dir(ours) and name[0] != "_"} - NOT_NUMBERS
    numbers = [name for name in sorted(shared) if not callable(getattr(ours, name))]
    assert {"resid_pearson", "df_model", "llf", "use_t"} <= set(numbers)
    for name in numbers:
        expected = np.asarray(getattr(theirs, name), float)
        np.testing.assert_allclose(getattr(ours, name), expected, 1e-5, 1e-6, err_msg=name)
    close(ours.bic, getattr(theirs, "bic_llf", None) or theirs.bic, 1e-6)
    close(ours.model.exog, theirs.model.exog)
    close(ours.model.endog, theirs.model.endog)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_covariances_and_tests(family, cov_type):
    ours, theirs = both(family, cov_type=cov_type)
    close(ours.cov_params(), theirs.cov_params(), 1e-6)
    close(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-6)
    joint = "g[T.b] = 0, z = 0.5"
    for ask in (
        lambda r: r.f_test(joint),
        lambda r: r.wald_test(joint, scalar=True),
        lambda r: r.wald_test(joint, use_f=False, scalar=False),
        lambda r: r.t_test(joint, use_t=True),
        lambda r: r.t_test(joint, use_t=False),
    ):
        close(ask(ours).pvalue, ask(theirs).pvalue, 1e-5)
        close(ask(ours).statistic, ask(theirs).statistic, 1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_influence(family):
    ours, theirs = both(family)
    theirs = smf.ols(FORMULA, simulate(200)).fit() if family == "gaussian" else theirs
    ours, theirs = ours.get_influence(), theirs.get_influence()
    close(ours.hat_matrix_diag, theirs.hat_matrix_diag, 1e-5)
    close(ours.resid_studentized, theirs.resid_studentized, 1e-5)
    close(ours.cooks_distance, theirs.cooks_distance, 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"at": "median", "method": "eydx"},
        {"at": "zero"},
        {"method": "eyex"},
        {"at": "mean", "method": "dyex"},
        {"dummy": True, "count": True},
    ],
)
def test_marginal_effects(options):
    data = simulate(family="binomial").assign(g=lambda d: d.g == "a", d=lambda d: 1.0 * (d.v > 0.3))
    ours = sv.vcm("y ~ g + x + d + w", data, family="binomial").fit().get_margeff(**options)
    theirs = smf.logit("y ~ g + x + d + w", data).fit(disp=0).get_margeff(**options).summary_frame()
    assert list(ours.summary_frame().index) == list(theirs.index)
    assert list(ours.summary_frame()) == list(theirs)
    close(ours.summary_frame().iloc[:, :2], theirs.iloc[:, :2], 1e-5)


def test_summary_col_and_extra_text_without_constants():
    curves = sv.vcm("y ~ vc(x, by=u)", simulate()).fit()
    table = str(summary_col([curves, both("gaussian")[0]], stars=True))
    assert f"{curves.rsquared_adj:.4f}" in table and "g[T.b]" in table
    summary = curves.summary()
    summary.add_extra_txt(["Source: a & b"])
    assert "Source: a & b" in str(summary) and "a &amp; b" in summary.as_html()
