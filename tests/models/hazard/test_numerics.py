"""Identities, invariances and plain transcriptions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import semivary as sv
from semivary.inference import smooth_test
from semivary.models.hazard import inputs
from semivary.models.hazard.pieces import Pieces, choose_cuts, untied_stops
from semivary.models.hazard.predictions import hazards_of

FORMULA = "Surv(days, recurred) ~ vc(many_nodes, by=time) + age"


def weibull(n, shape, seed=0, frailty=0.0):
    """Simulated subjects, whose cumulative hazard is t^shape exp(x / 2)."""
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), np.arange(n) % 60
    eta = x / 2 + frailty * rng.normal(size=60)[g]
    death = (rng.exponential(size=n) / np.exp(eta)) ** (1 / shape)
    return pd.DataFrame({"t": death.clip(max=1.5), "e": death < 1.5, "x": x, "g": g})


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 30), st.booleans()), min_size=1))
def test_pieces_keep_each_rows_time_and_event(rows):
    start, length, event = np.array([*rows, (0, 40, True)], float).T
    stop = untied_stops(start, start + length, event)
    assert ((stop > start) & (stop <= start + length)).all()
    pieces = Pieces.of(start, stop, event, choose_cuts(start, start + length, event, 6))
    assert (pieces.exposure > 0).all()
    close(np.bincount(pieces.row, pieces.exposure), stop - start)
    close(np.bincount(pieces.row, pieces.events), event)


@settings(max_examples=6)
@given(st.integers(-6, 6), st.integers(0, 99))
def test_the_unit_of_time_and_the_rows_order_do_not_matter(colon, power, seed):
    first = sv.vcm(FORMULA, colon[:300]).fit()
    moved = colon[:300].sample(frac=1, random_state=seed).eval(f"days = days * {10.0**power}")
    second, at = sv.vcm(FORMULA, moved).fit(), np.array([50.0, 900.0])
    close(second.params, first.params, 1e-4)
    close(second.test_constant(), first.test_constant(), 1e-3)
    close(
        second.survival(colon[:2], at * 10.0**power).lower,
        first.survival(colon[:2], at).lower,
        1e-4,
    )


def test_the_cuts_hardly_matter(colon, monkeypatch):
    usual, at = sv.vcm(FORMULA, colon).fit(), [30, 200, 700, 2000]
    monkeypatch.setattr(inputs, "N_INTERVALS", 160)
    finer, band = sv.vcm(FORMULA, colon).fit(), usual.bands(at, terms="many_nodes")
    assert len(finer._follow_up.cuts) > 3 * len(usual._follow_up.cuts)
    assert (np.abs(finer.curves(at).many_nodes.to_numpy() - band.estimate) < 0.15 * band.se).all()
    assert (np.abs(finer.params - usual.params) < 0.05 * usual.bse).all()


def test_cutting_a_subjects_row_in_two_changes_nothing(colon):
    whole = colon.assign(start=0.0, days=colon.days + colon.patient / 1000)
    middle = whole.days.sort_values().iloc[300]
    long = whole.days > middle
    early = whole.assign(days=whole.days.clip(upper=middle), recurred=whole.recurred * ~long)
    formula = FORMULA.replace("days,", "start, days,")
    one = sv.vcm(formula, whole).fit()
    two = sv.vcm(formula, pd.concat([early, whole[long].assign(start=middle)])).fit()
    close(two.curves(), one.curves(), 1e-5)
    close(two.resid.groupby(level=0).sum(), one.resid, 1e-5)
    assert two.n_subjects is None


def test_frequencies_repeat_subjects_and_an_offset_moves_a_ratio(colon):
    part = colon[:200]
    counted = sv.vcm(FORMULA, part, freq_weights=1 + part.male).fit()
    close(counted.bse, sv.vcm(FORMULA, part.loc[part.index.repeat(1 + part.male)]).fit().bse)
    plain, moved = (sv.vcm(FORMULA, part.eval("o = age / 50"), offset=o).fit() for o in (None, "o"))
    close(moved.params + 1 / 50, plain.params, 1e-2)
    close(moved.predict(part.eval("o = age / 50")), plain.predict(part), 1e-3)


@pytest.mark.parametrize("shape", [0.5, 2.5])
def test_a_steep_baseline_is_followed_from_the_start(shape):
    results = sv.vcm("Surv(t, e) ~ vc(x, by=t)", weibull(4000, shape)).fit()
    cumulative = np.array([0.03, 0.1, 0.5, 1.0])
    at = cumulative ** (1 / shape)
    band, ratio = results.survival({"x": [0]}, at, 0.002), results.bands(at, 0.002, terms="x")
    assert ((band.lower < np.exp(-cumulative)) & (np.exp(-cumulative) < band.upper)).all()
    assert ((ratio.lower < 0.5) & (ratio.upper > 0.5)).all()


def test_the_likelihood_and_the_residuals_follow_from_the_predictions():
    data = weibull(300, 1.3)
    results = sv.vcm("Surv(t, e) ~ vc(x, by=t)", data).fit()
    cumulative = results.predict(data, which="cumulative_hazard")
    close(results.resid, data.e - cumulative)
    close(results.predict(), np.exp(-cumulative))
    assert abs(results.resid.sum()) < 1e-3
    assert results.llf == pytest.approx(
        data.e @ results.predict(which="linear") - cumulative.sum(), abs=2
    )
    close(results.resid_deviance**2, -2 * (results.resid + special.xlogy(data.e, cumulative)))


def moved(results, step):
    return replace(results, _fit=replace(results._fit, params=results._fit.params + step))


def test_errors_are_the_delta_methods(fit, colon):
    """Gradients are taken numerically, along the axes of the parameters' covariance."""

    values, vectors = np.linalg.eigh(fit._fitted.inference.covariance)
    axes = (vectors * np.sqrt(values.clip(0))).T
    rows = colon[:3:2]

    def read(step):
        hazards = hazards_of(moved(fit, step), rows, False)
        total = hazards.at_own_times(np.zeros(2), np.full(2, 700.0))[0]
        return np.append(np.log(total[0]), hazards.restricted_means(0, 900, None)[0])

    slopes = np.array([read(1e-5 * axis) - read(0) for axis in axes]) / 1e-5
    band, means = fit.survival(rows, 700).iloc[0], fit.restricted_mean(rows, until=900)
    width = np.log(np.log(band.lower) / np.log(band.upper))
    close(width / (2 * special.ndtri(0.975)), np.linalg.norm(slopes[:, 0]), 1e-3)
    close(means.se, np.linalg.norm(slopes[:, 1:], axis=0), 1e-3)
    close(means.difference_se.iloc[1], np.linalg.norm(slopes[:, 2] - slopes[:, 1]), 1e-3)


def test_a_restricted_mean_is_the_area_under_survival(fit, colon):
    at = np.linspace(100, 1500, 701)
    curves = fit.survival(colon[:2], at, start=100).estimate.to_numpy().reshape(2, -1)
    areas = fit.restricted_mean(colon[:2], until=1500, start=100).estimate
    close(areas, integrate.trapezoid(curves, at), 1e-5)
    each = fit.restricted_mean(colon.assign(arm="levamisole"), until=1500).estimate
    close(fit.restricted_mean(until=1500, by="arm").estimate["levamisole"], each.mean())


def test_frailties_are_found_and_averaged_over():
    data = weibull(1200, 1, frailty=0.7)
    results = sv.vcm("Surv(t, e) ~ x + cluster(g)", data).fit()
    sd, row = np.sqrt(results.cov_re.iloc[0, 0]), data[:1]
    assert 0.5 < sd < 0.9 and abs(results.params.x - 0.5) < 3 * results.bse.x
    typical = results.predict(row, at=1, which="cumulative_hazard", random_effects=False).item()
    own = results.predict(row, at=1, which="cumulative_hazard").item()
    close(own, typical * np.exp(results.random_effects.iloc[0, 0]))
    z = np.linspace(-8, 8, 2001)
    mean = np.average(np.exp(-typical * np.exp(sd * z)), weights=np.exp(-(z**2) / 2))
    close(results.survival(row, 1, random_effects="average").estimate, [mean], 1e-5)
    known, new = (results.survival(row.assign(g=g), 1).iloc[0] for g in (0, 99))
    assert np.log(known.lower) / np.log(known.upper) > np.log(new.lower) / np.log(new.upper)


def test_the_first_component_is_grambsch_and_therneaus_test(monkeypatch):
    """Against a transcription of Cox's score test for a slope in the events' ranks."""
    data = weibull(600, 1, seed=3).sort_values("t")
    data["x"] += 0.8 * np.tanh(data.t - 0.5) * data.x.abs()
    x, event, beta = data.x.to_numpy(), data.e.to_numpy(), 0.0
    for _ in range(8):
        s0, s1, s2 = (np.cumsum((np.exp(beta * x) * x**k)[::-1])[::-1][event] for k in range(3))
        residual, variance = x[event] - s1 / s0, s2 / s0 - (s1 / s0) ** 2
        beta += residual.sum() / variance.sum()
    ranks = np.arange(event.sum()) - np.average(np.arange(event.sum()), weights=variance)
    monkeypatch.setattr(smooth_test, "WEIGHTS", np.ones(2))
    ours = sv.vcm("Surv(t, e) ~ vc(x, by=t)", data).fit().test_constant().statistic.item()
    assert ours == pytest.approx((ranks @ residual) ** 2 / (ranks**2 @ variance), rel=0.1)
    assert ours > 4


def test_the_test_sees_a_ratio_that_runs_off_and_ignores_a_thin_tail(colon):
    stopped = colon.assign(recurred=colon.recurred * (colon.male | (colon.days < 200)))
    formula = "Surv(days, recurred) ~ vc(male, by=time)"
    assert sv.vcm(formula, stopped).fit().test_constant().pvalue.item() < 1e-10
    data = weibull(150, 1).assign(male=np.arange(150) % 2)
    data.loc[:1, ["t", "e"]] = [[20.0, True], [20.1, True]]
    assert sv.vcm("Surv(t, e) ~ vc(male, by=t)", data).fit().test_constant().pvalue.item() > 0.05


def test_a_factors_test_does_not_depend_on_its_coding(colon, fit):
    formula = "Surv(days, recurred) ~ vc(C(arm, Sum) + many_nodes, by=time) + age"
    close(sv.vcm(formula, colon).fit().test_constant().pvalue, fit.test_constant().pvalue, 0.01)
    assert fit.test_zero("arm", pairs=True).pvalue.lt(0.01).tolist() == [False, True, True]


def test_survival_from_a_later_start_is_among_those_who_reach_it():
    results = sv.vcm("Surv(t, e) ~ x + cluster(g)", weibull(500, 1, frailty=1.0)).fit()
    row, average = {"x": [0.0]}, {"random_effects": "average"}
    early, late = results.survival(row, at=[0.5, 1.2], **average).estimate
    close(results.survival(row, at=[1.2], start=0.5, **average).estimate, [late / early])
    areas = [results.restricted_mean(row, until=end).estimate[0] for end in (0.5, 1.2)]
    close(results.restricted_mean(row, until=1.2, start=0.5).estimate, np.diff(areas) / early)

    data = weibull(2000, 1).eval("t = t / 2 ** (2 * x)")
    data = data.assign(e=data.t < 1.2, t=data.t.clip(upper=1.2))
    found = sv.vcm("Surv(t, e) ~ x", data).fit().restricted_mean(until=1.2, start=0.5)
    assert abs(found.estimate.iloc[0] - (data.t[data.t > 0.5] - 0.5).mean()) < 0.02


@pytest.mark.parametrize("build", [sv.vcm, sv.sparse_vcm])
def test_a_clusters_own_log_ratio_is_that_of_its_predictions(build):
    formula = "Surv(t, e) ~ vc(x, by=time) + cluster(g, random=center(x))"
    results = build(formula, weibull(400, 1, frailty=0.5)).fit()
    own = results.cluster_effects(3, at=[0.5]).set_index("term").estimate
    logs = results.predict({"g": [3, 3], "x": [0.0, 1.0]}, at=0.5, which="linear")
    close([own["center(x)"]], np.diff(logs))
