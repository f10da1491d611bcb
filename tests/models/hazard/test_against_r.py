"""Hazard models beside R's survival package. tests/reference/survival.R made the numbers."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, close

import semivary as sv
from semivary.models.hazard.pieces import kaplan_meier

R = pd.read_csv(REFERENCE / "survival_fits.csv").set_index(["case", "term"]).sort_index()
TERMS = "male + age + many_nodes"
PLAIN = f"Surv(days, recurred) ~ {TERMS}"


def assert_as_cox(results, case):
    cox = R.loc[case].loc[results.params.index]
    assert len(cox) == len(R.loc[case])
    assert (np.abs(results.params - cox.estimate) < 0.15 * cox.se).all()
    np.testing.assert_allclose(results.bse, cox.se, rtol=0.04)


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("plain", PLAIN, {}),
        ("tied", f"Surv(years, recurred) ~ {TERMS}", {}),
        ("entry", "Surv(age, left, died) ~ male + many_nodes", {}),
        ("strata", f"{PLAIN} + vc(arm, by=time)", {}),
        ("robust", PLAIN, {"cov_type": "cluster"}),
        ("clusters", f"{PLAIN} + cluster(site, random=0)", {}),
        ("clusters", PLAIN, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}),
        ("survey", f"{PLAIN} + survey(w, psu=site)", {}),
    ],
)
def test_constant_ratios_are_coxs(colon, case, formula, options):
    assert_as_cox(sv.vcm(formula, colon).fit(**options), case)


def test_a_covariate_that_changes_has_coxs_ratio(colon):
    again = (colon.recurred == 1) & (colon.days < colon.days_alive)
    stop = colon.days.where(again, colon.days_alive)
    before = colon.assign(start=0, stop=stop, died=colon.died * ~again, after=0)
    periods = pd.concat([before, colon.assign(start=stop, stop=colon.days_alive, after=1)[again]])
    results = sv.vcm("Surv(start, stop, died, id=patient) ~ after + age", periods).fit()
    assert_as_cox(results, "periods")
    assert (results.nobs, results.n_subjects, results.n_events) == (len(periods), 929, 452)


def test_survival_and_martingale_residuals_are_near_coxs(colon):
    results, theirs = sv.vcm(PLAIN, colon).fit(), R.loc["survival"].loc[["365", "1825"]]
    ours = results.survival({"male": [1], "age": [60], "many_nodes": [1]}, [365, 1825])
    assert (np.abs(ours.estimate - theirs.estimate.to_numpy()) < 0.3 * theirs.se.to_numpy()).all()
    np.testing.assert_allclose((ours.upper - ours.lower) / 3.92, theirs.se, rtol=0.08)
    residuals = R.loc["martingale"].estimate.rename(int).sort_index()
    np.testing.assert_allclose(results.resid_martingale[:20], residuals, atol=0.03)


def test_each_arms_restricted_mean_is_near_kaplan_meiers(colon):
    results = sv.vcm("Surv(days, recurred) ~ vc(arm, by=time)", colon).fit()
    ours, theirs = results.restricted_mean(until=1825, by="arm"), R.loc["restricted"]
    assert (np.abs(ours.estimate - theirs.estimate.to_numpy()) < 0.2 * ours.se).all()
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.06)
    close(ours.difference_se.iloc[2], np.hypot(*theirs.se.iloc[[0, 2]]), 0.06)


def test_kaplan_meier_allows_for_late_entry(colon):
    late = colon[colon.left > 50]
    arrays = late.age.clip(50), late.left, late.died, np.ones(len(late))
    times, steps = kaplan_meier(*(np.asarray(each, float) for each in arrays))
    close(steps[times.searchsorted([55, 60], "right") - 1], R.loc["late"].estimate, 1e-9)
