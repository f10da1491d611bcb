"""Varying-coefficient additive panels with latent groups of units."""

from __future__ import annotations

import numbers
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._progress import progress_bar
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_choice, check_count, listing, refuse_unused, warn
from semivary.formula.design import Design
from semivary.formula.units import has_fixed_levels, with_units
from semivary.models.base import Model
from semivary.models.panel import diagnostics, rounds
from semivary.models.panel import threshold as published
from semivary.models.panel.coding import Coding
from semivary.models.panel.estimates import TOO_SHORT
from semivary.models.panel.forecast.rows import time_axis
from semivary.models.panel.inputs import (
    SLOPES_ALONE,
    check_noise,
    check_rows,
    check_terms,
    is_unweighted,
    read_groups,
    vanished_units,
)
from semivary.models.panel.procedure import PanelSettings, fit_found, fit_given
from semivary.models.panel.results import PanelVCAMResults
from semivary.models.panel.search import stepwise as search
from semivary.models.panel.shrunk.fit import ShrunkFit
from semivary.models.panel.solve import final
from semivary.models.panel.solve.slots import term_of
from semivary.results.forecast.history import recent_rows
from semivary.terms.spline import ORDER

#: Warnings name this many units.
_MOST_NAMED = 20
#: With fewer residual degrees of freedom than this, the noise cannot be estimated.
_FEWEST_DOF = 2
#: What a step of the search did, by the number of curves that it touched.
_CHANGES = ("start", "regroup ", "merge ")
_STAGES = {False: "own trends", True: "common trend", None: "slopes"}


class PanelVCAM(Model):
    """A panel model whose units fall into unknown groups that share curves.

    For unit i at time t,

        y = b(u) + sum_j a_ij(u) g_ij(x_j) + z'gamma + (effect of unit i) + noise.

    ``vc(s(x), by=u)`` gives a term a(u) g(x), and ``vc(x, by=u)`` one in which g is x itself.
    Build one with `semivary.panel_vcam`. The response is Gaussian, or a count whose log mean is
    that sum. The units' effects are random, or with ``absorb(unit)`` fixed.

    Examples
    --------
    >>> import semivary as sv
    >>> from semivary.replication.designs.panel import make_panel
    >>> data, truth = make_panel(8, 100)  # simulated
    >>> formula = "y ~ vc(s(lag(y)) + s(x), by=u) + cluster(unit, time=time)"
    >>> groups = sv.panel_vcam(formula, data).fit().groups
    >>> groups[groups["term"] == "s(x)"]["g_group"].tolist()
    [2, 2, 2, 2, 3, 3, 3, 3]
    """

    _takes_smooth_in_vc = True

    def __init__(self, design: Design, *, family: Any = "gaussian") -> None:
        if isinstance(design, Design) and any(term.subgroup for term in design.terms):
            raise SemivaryError(f"subgroup() belongs to subgroup_aplm. {SLOPES_ALONE}")
        super().__init__(with_units(design, "panel_vcam"), family=family)

    def _check(self) -> None:
        family = self._family
        counts = family.is_discrete and family.takes_exposure and not family.takes_trials
        if not (family.is_linear or counts):
            raise SemivaryError(
                "panel_vcam is for a Gaussian response with the identity link, or for Poisson or "
                "negative binomial counts with the log link. Transform the response, or use vcm."
            )
        check_terms(self.design)

    def fit(
        self,
        *,
        method: str = "search",
        noise: str | None = None,
        groups: Any = None,
        n_groups: tuple[int, int] | None = None,
        threshold: float | tuple[float, float] | None = None,
        max_groups: int | None = None,
        n_basis: int | None = None,
        folds: int | None = None,
        maxiter: int = final.MAXITER,
        progress: bool | None = None,
    ) -> PanelVCAMResults:
        """Find the groups, and fit their curves. Nothing in either method is random.

        Parameters
        ----------
        method : {"search", "threshold"}
            A search by BIC, checked on unseen periods, and then shrunken splines; or the three
            stages of Huang, Pei, You and Zhang. With `groups`, only the method's final fit is made.
        noise : {"auto", "independent", "ar1"}, optional
            The search's default, "auto", adopts the serial correlation, changing variance, period
            shocks, units' own trends and slopes, and overdispersion that the data give evidence
            for. "ar1" states AR(1) errors within units. "independent" states errors of one
            variance, as the threshold method does. For a Gaussian response without unequal weights,
            an offset or ``absorb()`` it also shrinks nothing, and splits by BIC alone.
        groups : "pooled", "separate", dict, Series or DataFrame, optional
            Fix the groups: one for all units; one for each unit; a label for each unit, which
            holds in every term; or a frame like `PanelVCAMResults.groups`, in which a label
            that appears in two terms is one shared curve.
        n_groups : (int, int), optional
            Threshold only. The numbers of a curves and of g curves, over all ``s()`` terms. By
            default they are cross-validated.
        threshold : float or (float, float), optional
            Threshold only, in place of `n_groups`. The paper's C, or one for the a curves and one
            for the g curves. A curve joins another's group if their squared distance is less than
            this share of that curve's squared norm.
        max_groups : int, optional
            The most groups: 6 for each term's a and g in the search, and 8 for all the a curves
            and all the g curves in the threshold method.
        n_basis : int, optional
            Basis functions for every curve, at every stage. The search has 8 for the index and
            16 for each g, and then 12 and 20, with more for g in series of over 200 rows. The
            threshold method chooses by BIC.
        folds : int, optional
            Threshold only. The folds of its cross-validation; 5 by default.
        maxiter : int
            The most rounds of the final fit.
        progress : bool, optional
            Show a count of the groupings tried; by default, at a terminal after two seconds.
        """
        settings = _settings(method, groups, n_groups, max_groups, n_basis, folds, maxiter, noise)
        if threshold is not None:
            if method != "threshold":
                refuse_unused("method='search'. Pass method='threshold'", threshold=threshold)
            unused = {"groups": groups, "n_groups": n_groups, "max_groups": max_groups}
            refuse_unused("a given threshold", **unused, folds=folds)
            settings = replace(settings, threshold=_read_threshold(threshold))
        design, family, cautions = self.design, self._family, []
        plain = family.is_linear and is_unweighted(design) and not has_fixed_levels(design)
        if method == "threshold" and not plain:
            raise SemivaryError(
                "method='threshold' is the published procedure, for a Gaussian response without "
                "weights, offsets or absorb(). Use the default method."
            )
        settings = replace(settings, shrunk=not plain or settings.noise != "independent")
        if gone := vanished_units(design):
            cautions.append(f"{_these(design, gone)} no usable rows, and so no part in the fit.")
        with one_thread(), progress_bar(progress, "groupings") as bar:
            coding = Coding(design, not family.is_linear)
            check_rows(coding)
            check_noise(coding, settings.noise)
            if isinstance(groups, str) and groups == "separate":
                coding = _without(coding, ~_long_units(coding, settings, True, cautions))
            rows = self.design.rows.labels
            labels = None if groups is None else read_groups(groups, coding, rows)
            run = self._fit_shrunk if settings.shrunk else _fit_plainly
            fit, path, detectable = run(coding, labels, settings, cautions, bar.update)
            if not fit.converged:
                cautions.append("The fit did not converge. Raise maxiter, or simplify the model.")
            if groups is None and method == "search":
                cautions += _search_cautions(coding, fit, settings.max_groups)
        results = PanelVCAMResults(
            coding.design,
            tuple(cautions),
            fit,
            method,
            _grouping(groups, settings, fit, path),
            _criterion(coding, path) if path else None,
            recent_rows(coding.design),
            time_axis(coding.design),
            settings,
            detectable,
        )
        if results.df_resid < _FEWEST_DOF:
            raise SemivaryError(
                f"The model has more parameters than {results.nobs:,} rows can carry: its curves "
                "pass through all of them. Use fewer terms or groups, or a smaller n_basis."
            )
        for caution in cautions:
            warn(caution)
        return results

    def _fit_shrunk(
        self,
        coding: Coding,
        labels: Array | None,
        settings: PanelSettings,
        cautions: list[str],
        tick: Any,
    ) -> tuple[ShrunkFit, list[Any], dict[str, float]]:
        panel, family, path, detectable = coding.panel, self._family, list[Any](), {}
        if labels is not None:
            fit = rounds.fit_stated(panel, labels, settings, family)
        else:
            long = settings.searched_units(panel)
            fitter, path = rounds.regroup(panel, long, settings, family, tick)
            fit = fitter.finish(settings.maxiter)
            for g, size in (
                rounds.detectable_slopes(fitter).items() if path and settings.max_groups > 1 else ()
            ):
                unit = coding.y.width / coding.scale(g).width
                detectable[coding.names[term_of(g)]] = float(size * unit)
            if np.ptp(fit.labels, axis=0).any():
                _long_units(coding, settings, False, cautions)
        if settings.noise == "independent" and diagnostics.overdispersed(panel, fit):
            cautions.append(
                "The counts are overdispersed, so bands are too narrow and groups may be noise. "
                "Leave out noise=, or use family='negative_binomial'."
            )
        return fit, path, detectable


def _fit_plainly(
    coding: Coding, labels: Array | None, settings: PanelSettings, cautions: list[str], tick: Any
) -> tuple[final.PanelFit, list[Any], dict[str, float]]:
    """Fit without shrinkage, under independent errors of one variance."""
    path: list[Any] = []
    if labels is None:
        long = _long_units(coding, settings, False, cautions)
        fit, path = fit_found(coding.panel, long, settings, tick)
    else:
        fit = fit_given(coding.panel, labels, settings)
    cautions += _residual_cautions(coding, fit, labels is None)
    return fit, path, {}


def _settings(
    method: str,
    groups: Any,
    n_groups: Any,
    max_groups: int | None,
    n_basis: int | None,
    folds: int | None,
    maxiter: int,
    noise: str | None,
) -> PanelSettings:
    check_choice("method", method, ("search", "threshold"))
    if noise is not None:
        check_choice("noise", noise, ("auto", "independent", "ar1"))
    if method == "threshold" and noise != "independent":
        refuse_unused("method='threshold', whose errors are independent", noise=noise)
    noise = noise or ("auto" if method == "search" else "independent")
    check_count("maxiter", maxiter)
    if groups is not None:
        refuse_unused("given groups", n_groups=n_groups, max_groups=max_groups, folds=folds)
    if method == "search":
        refuse_unused("method='search'. Pass method='threshold'", n_groups=n_groups, folds=folds)
    if n_groups is not None:
        refuse_unused("given numbers of groups", max_groups=max_groups, folds=folds)
        if not isinstance(n_groups, tuple | list) or len(n_groups) != 2:
            raise SemivaryError(
                f"n_groups is a pair, the numbers of a curves and of g curves, not {n_groups!r}."
            )
        for count in n_groups:
            check_count("n_groups", count)
        n_groups = int(n_groups[0]), int(n_groups[1])
    least = {"max_groups": (max_groups, 1), "n_basis": (n_basis, ORDER), "folds": (folds, 2)}
    for name, (value, bound) in least.items():
        if value is not None:
            check_count(name, value, bound)
    most = max_groups or (search if method == "search" else published).MOST_GROUPS
    return PanelSettings(method, n_basis, n_groups, most, folds or published.FOLDS, maxiter, noise)


def _read_threshold(threshold: Any) -> tuple[float, float]:
    pair = threshold if isinstance(threshold, tuple | list) else (threshold, threshold)
    if len(pair) != 2 or not all(
        isinstance(c, numbers.Real) and not isinstance(c, bool) and 0 < float(c) < np.inf
        for c in pair
    ):
        raise SemivaryError(
            "threshold is a positive number, or one for the a curves and one for the g curves, "
            f"not {threshold!r}."
        )
    return float(pair[0]), float(pair[1])


def _these(design: Design, units: Any) -> str:
    assert design.encoder.cluster_labels is not None
    name = design.encoder.cluster_labels.name
    return f"In {name}, {listing(units, _MOST_NAMED)} {'has' if len(units) == 1 else 'have'}"


def _long_units(coding: Coding, settings: PanelSettings, alone: bool, cautions: list[str]) -> Array:
    """Flag the units with enough rows, and add a caution that names the others."""
    fewest = settings.fewest_rows(coding.smooth, alone)
    long = coding.panel.sizes >= fewest
    if long.sum() < 2:
        raise SemivaryError(
            f"Telling units apart takes at least two with {fewest} usable rows or more, but "
            f"{long.sum()} of {len(long):,} have that many. Pass groups='pooled', or your groups."
        )
    if not long.all():
        outcome = (
            "too few for curves of its own. Each such unit was left out of the fit."
            if alone
            else "too few to help find the groups. Each such unit then joined the groups that "
            "fit it best, and is in the final fit; its membership is uncertain."
        )
        short = _these(coding.design, coding.units[~long])
        cautions.append(f"{short} fewer than {fewest} usable rows, {outcome}")
    return long


def _without(coding: Coding, short: Array) -> Coding:
    """Drop the rows of the flagged units."""
    if not short.any():
        return coding
    design = coding.design
    kept = design.rebuild(only=design.rows.scatter(short[design.rows.clusters] * 1.0) == 0)
    kept = with_units(kept, "panel_vcam")
    kept.dropped.update(design.dropped | {"of short units": design.nobs - kept.nobs})
    coding = Coding(kept, coding.counts)
    check_rows(coding)
    return coding


def _search_cautions(coding: Coding, fit: final.PanelFit | ShrunkFit, most: int) -> list[str]:
    counts = np.array([len(np.unique(column)) for column in fit.labels.T])
    full = np.flatnonzero((counts >= max(most, 2)) & (counts < len(fit.labels))).tolist()
    if not full:
        return []
    return [
        f"The search stopped at max_groups={most} for {listing(map(coding.describe, full))}. There "
        "may be more groups, or the units may differ by degree, or in their noise."
    ]


def _residual_cautions(coding: Coding, fit: final.PanelFit, found: bool) -> list[str]:
    """Say where the residuals contradict the model."""
    cautions, residuals = [], diagnostics.within_residuals(coding.panel, fit)
    if found and diagnostics.unit_trends_matter(coding.panel, fit, residuals):
        cautions.append(
            f"The units' residuals follow different trends in {coding.index}, but the model has "
            "one trend for all. The curves may be distorted to make up for that."
        )
    if uneven := diagnostics.uneven_noise(coding.panel, residuals):
        low, high = map(
            coding.axis(0).show, coding.u.origin + coding.u.width * np.array(uneven[1:])
        )
        cautions.append(
            f"The noise is far from constant: {uneven[0]:.0%} of the residual sum of squares lies "
            f"in the tenth of the rows with {coding.index} from {low} to {high}. "
            + "The groups mostly reflect those rows, and may be noise. " * found
            + "Bands are too narrow there and too wide elsewhere. Try transforming the response."
        )
    return cautions


def _grouping(groups: Any, settings: PanelSettings, fit: object, path: list[Any]) -> str:
    """How the groups came about, in words."""
    if groups is not None:
        named = {"pooled": "with all units pooled", "separate": "with every unit on its own"}
        return named[groups] if isinstance(groups, str) else "as given"
    if settings.method == "search" and not path:
        return TOO_SHORT
    if settings.method == "search":
        if any(step.common_trend is None for step in path):
            return "found by a search on BIC, of curves and of the units' slopes"
        return "found by a search on BIC" + " and on unseen periods" * isinstance(fit, ShrunkFit)
    if settings.threshold:
        return "found by thresholds of {:g} for a and {:g} for g".format(*settings.threshold)
    counts = "as given" if settings.n_groups else f"by {settings.folds}-fold cross-validation"
    return f"found by thresholds; their numbers {counts}"


def _criterion(coding: Coding, path: list[Any]) -> pd.DataFrame:
    table = pd.DataFrame(map(asdict, path))
    if "cv" in table:
        return table.assign(cv=table["cv"] * coding.y.width**2)
    changes = [
        _CHANGES[min(len(step.slots), 1 + (step.common_trend is not None))]
        + listing(map(coding.describe, step.slots))
        for step in path
    ]
    stages = [_STAGES[step.common_trend] for step in path]
    labelled = pd.DataFrame({"stage": stages, "change": changes})
    return labelled.join(table.drop(columns=["slots", "common_trend"])).rename_axis("step")


panel_vcam = PanelVCAM.from_formula
