"""What a user writes and reads: formulas, refusals, tables, plots, files and the command."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

import semivary as sv
from semivary.cli.main import main
from semivary.formula.parse import parse
from semivary.models.sparse.search.evidence import Evidence, TermPrior, Variation

S = "Surv(days, recurred) ~ "
PIECES = ["z", "s(v)", "vc(a, by=time)", "vc(0 + b, by=stop)", "vc(c, by=u)", "cluster(g)"]


@given(st.lists(st.sampled_from(PIECES), min_size=1, unique=True), st.sampled_from(["", "t0, "]))
def test_every_formula_begins_with_a_baseline_and_keeps_its_terms(pieces, start):
    formula = parse(f"Surv({start}stop, e == 2) ~ {' + '.join(pieces)}")
    assert formula.response == ("e == 2",)
    assert formula.terms[0].is_intercept and formula.terms[0].by == "stop"
    plain = parse(f"e ~ vc(1, by=stop) + {' + '.join(pieces).replace('time', 'stop')}")
    assert set(formula.terms) == set(plain.terms)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(days, recurred + 1) ~ age", "coded 1 and 2.*== 2"),
        ("Surv(days, recurred + 2 * died) ~ age", "must be 1 for an event and 0.*0, 1, 2 and 3"),
        ("Surv(days, recurred.map({0: 'well', 1: 'ill'})) ~ age", "Say which is the event"),
        ("Surv(days, days < 0) ~ age", "no events"),
        ("Surv(days_alive, days, died) ~ age", "days is before days_alive in rows 0, 2"),
        ("Surv(days, days_alive, died) ~ age", "no time at risk"),
        ("Surv(days - 20, recurred) ~ age", "is negative in rows"),
        ("Surv(pd.to_datetime(days, unit='D'), recurred) ~ age", "holds dates"),
        ("Surv(male, recurred) ~ age", "at least 3 different values"),
        ("Surv(days) ~ age", r"Write Surv\(time, event\)"),
        ("Surv(days, recurred, type='left') ~ age", "Only right censoring"),
        ("Surv(age, age + years, died) ~ male", r"write I\(age \+ years\)"),
        ("Surv(days, recurred, id=site) ~ age", "periods that overlap"),
        (S + "0 + arm", "leave out the 0"),
        (S + "male:days", "depends on when follow-up stopped"),
        (S + "vc(male, by=np.log(days))", "depends on when follow-up stopped"),
        (S + "vc(male, by=time, period=365)", "no period="),
        (S + "I(age * recurred)", "depends on the event"),
        (S + "strata(arm)", r"write vc\(C\(arm\), by=time\)"),
        (S + "age + absorb(site)", r"takes no absorb\(\)"),
    ],
)
def test_a_formula_that_cannot_be_meant_is_refused(colon, formula, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(formula, colon)


@pytest.mark.parametrize(
    ("built", "options", "message"),
    [
        ({"family": "poisson"}, {}, "has no family"),
        ({"weights": "w"}, {}, r"survey\(w\)"),
        ({"exposure": "w"}, {}, "gives the time at risk"),
        ({}, {"smoother": "kernel"}, "smoother does not apply"),
        ({}, {"noise": "ar1"}, "noise does not apply"),
        ({}, {"cov_type": "HC1"}, "cov_type='cluster'"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(colon, built, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(S + "age", colon, **built).fit(**options)


@pytest.mark.parametrize("model", [sv.grouped_vcm, sv.panel_vcam, sv.subgroup_aplm])
def test_other_models_name_the_alternative(colon, model):
    with pytest.raises(sv.SemivaryError, match=r"cannot fit a Surv\(\) response. Use vcm"):
        model(S + "vc(age, by=time)", colon)


def test_a_question_that_has_no_answer_is_refused(fit, colon):
    asked = {
        r"write vc\(age, by=time\)": lambda: fit.test_constant("age"),
        "Pass at=": lambda: fit.predict(colon.drop(columns="days")),
        "no value at -1": lambda: fit.survival(colon[:1], -1),
        "until must lie within": lambda: fit.restricted_mean(until=9999),
        "covariate of labels": lambda: fit.restricted_mean(until=99, by="age"),
        "no get_margeff": fit.get_margeff,
        "martingale": lambda: fit.resid_pearson,
        "same times": lambda: sv.compare(fit, sv.vcm("Surv(years, recurred) ~ age", colon).fit()),
        "same Surv": lambda: sv.cross_validate([S + "age", "Surv(years, recurred) ~ age"], colon),
    }
    for message, ask in asked.items():
        with pytest.raises(sv.SemivaryError, match=message):
            ask()
    with pytest.warns(sv.SemivaryWarning, match="beyond the end of follow-up"):
        late = fit.survival(colon[:1], [3329, 9000])
    assert late.lower[1] < 0.5 * late.lower[0]


def test_events_and_times_may_be_spelt_in_other_ways(colon):
    d = colon[:200].assign(
        span=lambda d: pd.to_timedelta(d.days, "D"), code=lambda d: d.recurred + 1
    )
    first = sv.vcm(S + "vc(male, by=days)", d).fit()
    for left in ("span, code == 2", "time=days, event=recurred > 0"):
        other = sv.vcm(f"Surv({left}) ~ vc(male, by=time)", d).fit()
        close(other.curves(by="time"), first.curves())
    zero = sv.vcm(S + "male", d.assign(days=d.days.mask(d.patient == 1, 0))).fit()
    assert zero.n_events == first.n_events and zero.resid[0] > 0.9


def test_the_summary_counts_subjects_and_gives_ratios(fit):
    text = " ".join(str(fit.summary()).split())
    assert "Rows: 929 used, 0 dropped Subjects: 929, with 468 events" in text
    assert f"age {np.exp(fit.params.age):.4f}" in text
    ratios = np.exp(fit.curves().many_nodes)
    assert f"many_nodes varies with days {ratios.min():.3f} {ratios.max():.3f}" in text
    assert list(fit.test_constant().index) == ["arm", "many_nodes"]
    assert len(fit.resid) == len(fit.fittedvalues) == 929
    assert fit.check().ok.all()


def test_survival_has_a_row_for_each_row_and_time(fit):
    rows = pd.DataFrame({"arm": "control", "many_nodes": [0, None, 1], "age": 60}, list("abc"))
    frame = fit.survival(rows, [0, 365])
    assert list(frame) == ["row", "at", "estimate", "lower", "upper"]
    assert frame.row.tolist() == list("aabbcc") and frame["at"].tolist() == [0, 365] * 3
    assert frame.estimate[0] == 1 and frame.estimate[2:4].isna().all()
    close(frame.iloc[1::2, 2:], fit.get_prediction(rows, at=365).summary_frame())
    close(frame.estimate[1::2], fit.predict(rows, at=365))
    assert fit.survival(rows[1:2], 365).estimate.isna().all()


def test_repeated_events_are_pointed_out(colon):
    twice = pd.concat([colon.assign(t0=0), colon.assign(t0=colon.days, days=2 * colon.days)])
    model = sv.vcm("Surv(t0, days, recurred, id=patient) ~ age", twice)
    assert not model.fit().check().ok["repeated events"]
    robust = model.fit(cov_type="cluster")
    assert robust.check().ok["repeated events"] and "929 clusters" in str(robust.summary())
    with pytest.raises(sv.SemivaryError, match="add psu=patient"):
        sv.vcm(f"{model.design.formula} + survey(w)", twice)


def test_the_fitted_survival_of_each_arm_runs_along_its_steps(fit, colon):
    lines = fit.plot_survival().axes[0].lines
    for curve, steps in zip(lines[0:6:2], lines[1:6:2], strict=True):
        assert (
            np.abs(np.interp(steps.get_xdata(), *curve.get_data()) - steps.get_ydata()).max() < 0.04
        )
    assert len(fit.plot_survival(colon[:2]).axes[0].collections) == 2
    assert fit.plot("many_nodes").axes[0].get_ylabel() == "hazard ratio"
    assert fit.plot_diagnostics().axes[1].get_xlabel() == "age"


@pytest.mark.parametrize("extra", ["", " + cluster(site)", " + survey(w)"])
def test_the_search_finds_zero_proportional_and_changing_effects(extra):
    rng, n = np.random.default_rng(0), 700
    d = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "c", "idle"])
    first = rng.exponential(size=n) / np.exp(0.5 * d.a + 0.7 * d.b)
    second = 0.5 + rng.exponential(size=n) / np.exp(0.5 * d.a - 0.7 * d.b)
    d = d.assign(t=first.where(first < 0.5, second), site=np.arange(n) % 20, w=rng.uniform(1, 2, n))
    formula = f"Surv(t, e) ~ vc(a + b + c + idle, by=time){extra}"
    results = sv.sparse_vcm(formula, d.assign(e=d.t < 2, t=d.t.clip(upper=2))).fit()
    assert results.structure.kind.tolist() == ["varying", "constant", "varying", "zero", "zero"]
    assert results.selected_formula == f"Surv(t, e) ~ vc(b, by=t) + a{extra}"
    assert results.structure.firmness[["a", "b"]].min() > 0.8


@pytest.mark.parametrize(
    ("model", "extra"),
    [(sv.vcm, " + cluster(site)"), (sv.vcm, " + survey(w, psu=site)"), (sv.sparse_vcm, "")],
)
def test_a_saved_model_gives_the_same_answers(colon, tmp_path, model, extra):
    formula = f"Surv(age, left, died) ~ vc(many_nodes + male, by=time) + arm{extra}"
    results = model(formula, colon[:250]).fit()
    results.save(tmp_path / "m.zip")
    for again in (sv.load(tmp_path / "m.zip"), pickle.loads(pickle.dumps(results))):
        assert str(again.summary()) == str(results.summary())
        for ask in (
            lambda r: r.survival(colon[:2], [60, 65], start=55),
            lambda r: r.restricted_mean(until=65, by="arm", start=55),
        ):
            pd.testing.assert_frame_equal(ask(again), ask(results))


def test_cross_validation_holds_out_subjects(colon):
    scores = sv.cross_validate({"none": S + "age", "nodes": S + "age + many_nodes"}, colon, folds=2)
    assert scores.difference["none"] > 2 * scores.difference_se["none"] > 0
    fitted = sv.vcm(S + "age + many_nodes", colon).fit()
    assert 0 < scores.deviance["nodes"] + 2 * fitted.llf / 929 < 0.08
    early = colon.assign(t0=0, days=4.0, recurred=0)
    halves = pd.concat([early, colon.assign(t0=4.0)], ignore_index=True)
    formula = "Surv(t0, days, recurred, id=patient) ~ age + many_nodes"
    split = sv.cross_validate(formula, halves, folds=2)
    close(2 * split[["deviance", "se"]], scores.loc[["nodes"], ["deviance", "se"]], 2e-3)


def test_compare_makes_the_test_of_proportional_hazards(colon):
    fits = [sv.vcm(S + right, colon).fit() for right in ("many_nodes", "vc(many_nodes, by=time)")]
    close(sv.compare(fits).pvalue.iloc[1], fits[1].test_constant().pvalue.item(), 0.02)
    events = sv.vcm("recurred ~ many_nodes", colon, family="binomial").fit()
    assert sv.compare(fits[0], events).aic.isna().all()


def test_the_command_fits_reports_and_predicts(tmp_path, monkeypatch, capsys, colon):
    monkeypatch.chdir(tmp_path)
    formula = S + "vc(many_nodes, by=time)"
    assert main(["fit", "colon", formula, "--save", "m.zip", "--report", "r.html"]) == 0
    assert "929, with 468 events" in capsys.readouterr().out
    assert "<h2>Survival</h2>" in (tmp_path / "r.html").read_text()
    results = sv.vcm(formula, colon).fit()
    assert main(["predict", "m.zip", "colon", "--at", "365", "730"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    close(printed.lower, results.survival(colon, [365, 730]).lower)
    assert printed.row[:3].tolist() == [1, 1, 2]
    assert main(["predict", "m.zip", "colon"]) == 0
    close(pd.read_csv(io.StringIO(capsys.readouterr().out)).survival, results.predict(colon))


def test_a_search_sets_aside_a_fit_that_ran_off(colon):
    """A first step can overshoot so far that no later one recovers. The search then never ended."""
    stated = sv.sparse_vcm(S + "vc(age, by=time)", colon[:100]).fit()._wider.chosen.problem
    evidence, priors = Evidence(stated), {0: TermPrior(1e8, 4, 1.0)}
    assert evidence.score(priors, Variation(stated.family), np.zeros(len(stated))) is not None
    assert evidence.score(priors, Variation(stated.family), np.full(len(stated), 90.0)) is None


def test_a_journal_table_knows_follow_up_as_time(fit):
    tables = [str(sv.side_by_side(fit, at={name: [100, 900]})) for name in ("time", "days")]
    assert tables[0] == tables[1] and "at days = 900" in tables[0]
