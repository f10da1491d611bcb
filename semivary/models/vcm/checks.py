"""The assumptions of a semi-varying model, each with its evidence and what to do."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary._threads import one_thread
from semivary.errors import listing
from semivary.formula.noise import read_request
from semivary.inference.covariance.model_based import ModelBased
from semivary.inference.influence import largest_shifts, missed_detail
from semivary.kernel.fit import KernelFit
from semivary.models.vcm.bends import bend_advice, find_doubts
from semivary.models.vcm.cautions.fit import basis_advice, basis_use, full_curves
from semivary.models.vcm.cautions.noise import ignored_noise_cautions, order_cautions
from semivary.models.vcm.estimates import VCMEstimates
from semivary.models.vcm.reweighted import Gap, gaps
from semivary.noise.dispersion import dispersion, is_overdispersed, is_throughout
from semivary.results.checks import Check
from semivary.results.summary import number, pvalue
from semivary.settings.inference import FOLLOWING_SHARE

#: Detail in the residuals, or a gap between two fits, counts at this p-value over all terms.
_CLEAR = 0.01
#: A row is influential if leaving it out can move an estimate by this many standard errors.
_LARGE_SHIFT = 3.0
#: Gaps are spelt out for this many terms.
_MOST_NAMED = 2


def model_checks(results: VCMEstimates) -> list[Check]:
    if results._fit.is_saturated:  # it leaves no residuals to check
        return []
    with one_thread():
        found = [check(results) for check in _CHECKS]
    found += [results._cycle_check, results._levels_check]
    found += results._instruments.checks() if results.design.instruments else []
    return [check for check in found if check]


def _noise(results: VCMEstimates) -> Check:
    fitted, design = results._fitted, results.design
    if design.sample:
        return Check("noise", True, f"covariance {fitted.spec.label}")
    request = read_request(design, fitted.fit.family, "auto", None, None)[0]
    if fitted.noise.times is not None:
        request = replace(request, times=fitted.noise.times, time_name=fitted.noise.time_name)
    missed = order_cautions(design, fitted.noisy, fitted.pilot, request, fitted.spec)
    white = fitted.spec.robust and not fitted.spec.allows_correlation
    if not fitted.noise.adopted:
        spec = ModelBased() if white else fitted.spec
        found = ignored_noise_cautions(design, fitted.problem, fitted.pilot, request, spec)
        missed += [text for text in found if not (white and "unequal variances" in text)]
    if missed:
        findings = "; ".join(text[0].lower() + text[1:].partition(", so ")[0] for text in missed)
        remedies = " ".join(text.partition(". ")[2] for text in missed)
        if fitted.indexes and fitted.noise.mode == "independent":
            remedies = "The default method, with noise='auto', looks for this and allows for it."
        return Check("noise", False, findings, f"Errors and tests may be too confident. {remedies}")
    tails = "; family='t' would give the far rows less weight" * bool(fitted.noise.tails)
    return Check("noise", True, f"{results.noise}; covariance: {fitted.spec.label}{tails}")


def _gap_words(results: VCMEstimates, gap: Gap) -> str:
    columns, name = results._fitted.problem.columns, results._fitted_names[gap.column]
    subject = f"{name} averages" if columns.varies[gap.column] else f"{name} is"
    if columns.centred[gap.column]:
        subject = f"the rise of {name} is"
    return (
        f"{subject} {number(gap.plain, 3)} unweighted, but {number(gap.reweighted, 3)} by "
        f"generalised least squares (p {pvalue(gap.pvalue)})"
    )


def _reweighting(results: VCMEstimates) -> Check | None:
    noise = results._noise
    if not (noise.variance or noise.correlation):
        return None
    if not (found := gaps(results._fitted, results.noise.variance.to_numpy())):
        return None
    clear = [gap for gap in found if gap.pvalue < _CLEAR]
    if not clear:
        return Check("reweighting", True, "generalised least squares moves no effect clearly")
    said = [_gap_words(results, gap) for gap in clear[:_MOST_NAMED]]
    if len(clear) > _MOST_NAMED:
        said.append(
            f"likewise {listing(results._fitted_names[g.column] for g in clear[_MOST_NAMED:])}"
        )
    causes = ["differs between quiet and noisy rows"] * bool(noise.variance)
    causes += ["lasts beyond its own row"] * bool(noise.correlation)
    sources = [name for name in results.noise.variance_terms if name != "the mean"]
    remedies = [f"let it interact with {listing(sources)}"] * bool(sources)
    remedies += ["add its lags"] * bool(noise.correlation)
    remedies = remedies or ["try a transform of the response, or a log link"]
    meaning = "The estimates here are the formula's summary over all rows"
    if noise.weights_rows or noise.filters_rows:
        meaning = (
            "The estimates here are the reweighted ones, not the formula's summary of all rows"
        )
    advice = (
        f"Such an effect {', or '.join(causes)}. {meaning}. To see more, {' or '.join(remedies)}."
    )
    return Check("reweighting", False, "; ".join(said), advice)


def _bends(results: VCMEstimates) -> Check | None:
    wider = find_doubts(results._tables, results._is_selected, others=True)
    doubts = list({doubt.name: doubt for doubt in (wider or []) + (results._doubts or [])}.values())
    if wider is None and not doubts:
        return None
    if not doubts:
        return Check("bends", True, "what varies still does so beside bends in the covariates")
    return Check("bends", False, "; ".join(map(str, doubts)), bend_advice(doubts))


def _basis(results: VCMEstimates) -> Check | None:
    fitted, fit = results._fitted, results._fitted.pilot
    columns, names = fitted.problem.columns, results._fitted_names
    if not len(curves := columns.curves):
        return None
    sizes = fit.layout.sizes[curves]
    # A basis with a function for every value of its index cannot be too small.
    room = np.array([len(np.unique(values, axis=0)) for values in fitted.problem.indexes])
    limited = room[columns.index[curves]] > sizes
    used = fit.column_edf[curves] + columns.centred[curves]
    k = int((used / sizes).argmax())
    evidence = f"{names[curves[k]]} uses the most, {basis_use(fit, curves[k])}"
    detail = np.where(limited, missed_detail(fitted._spline_inference), 1)
    chance = min(detail.min() * len(curves), 1)
    if chance < _CLEAR:
        k = int(detail.argmin())
        evidence += f"; the residuals hold finer detail for {names[curves[k]]} (p {pvalue(chance)})"
    elif not fitted.design.supports:
        evidence += "; no finer detail in the residuals"
    advice = basis_advice(fit, curves[k])
    if isinstance(fitted.fit, KernelFit):
        evidence = f"in the spline behind the tests, {evidence}"
        advice = f"Compare a fit with smoother='spline' and n_basis={3 * sizes[k]}."
    full = full_curves(fitted.problem, fit)
    return Check("basis size", chance >= _CLEAR and not full, evidence, advice)


def concurvity_check(results: VCMEstimates) -> Check | None:
    shares = results._concurvity
    if shares.empty:
        return None
    strong = shares[shares >= FOLLOWING_SHARE]
    shown = strong if len(strong) else shares.head(1)
    named = listing((f"{share:.0%} of {name}" for name, share in shown.items()), 4)
    evidence = f"the other terms' curves can reproduce {'at most ' * strong.empty}{named}"
    advice = (
        "An effect rests on the little that is left, so its interval is wide, and it changes if "
        "those curves are dropped. Keep any curve that may confound it. Predictions are unharmed."
    )
    return Check("concurvity", strong.empty, evidence, advice)


def _influence(results: VCMEstimates) -> Check:
    shifts = results._per_row(largest_shifts(results._fitted._spline_inference))
    shifts = shifts.sort_values(ascending=False, kind="stable")
    large = shifts.index[shifts > _LARGE_SHIFT]
    evidence = (
        f"leaving out row {shifts.index[0]} moves the estimates the most, by up to "
        f"{shifts.iloc[0]:.1f} standard errors"
    )
    advice = (
        f"Check row{'s' * (len(large) > 1)} {listing(large)} for mistakes, and compare a fit "
        f"without {'them' if len(large) > 1 else 'it'}. See get_influence()."
    )
    return Check("influence", not len(large), evidence, advice)


def _dispersion(results: VCMEstimates) -> Check | None:
    fit, problem = results._fit, results._fitted.problem
    ratio = dispersion(problem, fit)
    if ratio is None:
        return None
    evidence = f"the variance is {ratio:.3g} times the {fit.family.label} family's"
    if fit.free_scale or fit.scale != 1 or results._noise.variance or problem.sample:
        return Check("dispersion", True, f"{evidence}, which the errors allow for")
    wider = fit.family.overdispersed()
    advice = "Pass scale='X2'" + (f", or use family={wider.name!r}." if wider else ".")
    if fit.family.estimate_alpha or not is_throughout(ratio):
        advice = "Pass cov_type='HC1'."
    if (found := is_overdispersed(problem, fit)) and not is_throughout(ratio):
        evidence += ", and more in the larger counts"
    return Check("dispersion", not found, evidence, advice)


_CHECKS = _noise, _reweighting, _bends, _basis, concurvity_check, _influence, _dispersion
