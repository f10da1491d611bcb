"""The assumptions of a panel model, each with its evidence and what to do."""

from __future__ import annotations

import numpy as np

from semivary._threads import one_thread
from semivary.models.panel.estimates import TOO_SHORT, PanelEstimates
from semivary.models.panel.inference.shrunk import ShrunkInference
from semivary.models.panel.shrunk.priors import DEPARTURE, PARENT
from semivary.results.checks import Check
from semivary.results.levels import unit_levels_check

#: Correlation that the noise leaves counts from this size, and this many standard errors.
_NOTABLE, _SIGNIFICANT = 0.15, 3.1
#: A curve that uses this share of its basis may be held back by it.
_MOST_USED = 0.9


def model_checks(results: PanelEstimates) -> list[Check]:
    with one_thread():
        found = [check(results) for check in (_noise, _groups, _basis, _dispersion)]
    found.append(unit_levels_check(results, results._family))
    return [check for check in found if check]


def _noise(results: PanelEstimates) -> Check:
    noise, panel = results.noise, results._coding.panel
    if panel.time is None:
        advice = "If the rows follow one another in time, write cluster(id, time=t)."
        return Check("noise", False, f"{noise}; the rows have no known order", advice)
    (left,), (pairs,) = panel.times.autocorrelation(noise._innovations, 1)
    ok = left < _NOTABLE or left * np.sqrt(pairs) < _SIGNIFICANT
    advice = "Bands are too narrow, and groups may be noise. " + (
        "Try a lag of the response, or a missing covariate."
        if noise._noise.mode == "auto"
        else "The default method, with noise='auto', looks for this and allows for it."
    )
    return Check("noise", ok, f"{noise}; what is left correlates {left:.2f} at lag 1", advice)


def _groups(results: PanelEstimates) -> Check | None:
    if not results._searched:
        return None
    long = results._options.searched_units(results._coding.panel)
    evidence = f"{long.sum():,} of {len(long):,} units are long enough to help find them"
    advice = "The others' memberships are uncertain."
    if results._grouping == TOO_SHORT:
        advice = "The units were pooled. Groups that you know can be passed as groups=."
    return Check("groups", bool(long.all()), evidence, advice)


def _basis(results: PanelEstimates) -> Check | None:
    """Every curve's degrees of freedom against its basis, where more distinct values leave room."""
    estimates, coding = results._estimates, results._coding
    if not isinstance(estimates, ShrunkInference):
        return None
    layout, found = estimates.layout, []
    for k, prior in enumerate(estimates.fitter.priors):
        size, edf = len(prior.reader), estimates.curves.curve_edf[k].sum(axis=1)
        slot = layout.slot_of[layout.starts == prior.columns[0, 0]][0] if k else 0
        if 2 < size < len(np.unique(coding.values(slot))):
            used = min(edf[PARENT] + edf[DEPARTURE] / len(prior.places), size)
            found.append((used / size, used, size, coding.describe(slot) if k else "the trend"))
    if not found:
        return None
    share, used, size, name = max(found)
    evidence = f"{name} uses the most, {used:.1f} of {size} functions"
    return Check("basis size", share < _MOST_USED, evidence, f"Compare n_basis={2 * size}.")


def _dispersion(results: PanelEstimates) -> Check | None:
    estimates, family = results._estimates, results._family
    if family.is_linear or not isinstance(estimates, ShrunkInference):
        return None
    words = f"times the {family.label} family's"
    if estimates.noise.changes_fit:
        evidence = f"the variance is {results.scale:.3g} {words}, which the errors allow for"
        return Check("dispersion", True, evidence)
    residuals = estimates.fitter.residuals()
    evidence = f"the variance is {residuals.dispersion:.3g} {words}"
    advice = "Leave out noise=, or use family='negative_binomial'."
    return Check("dispersion", not residuals.overdispersed, evidence, advice)
