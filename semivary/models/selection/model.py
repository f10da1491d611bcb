"""What the models that select a structure, and then refit it as a `VCM`, have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from semivary.errors import SemivaryError, check_choice, refuse_unused, warn
from semivary.formula.design import Design
from semivary.formula.problem import index_names, to_problem
from semivary.models.base import Model
from semivary.models.selection.chosen import column_kinds
from semivary.models.selection.results import INFERENCE
from semivary.models.vcm.absorbed import ready_to_absorb
from semivary.models.vcm.cov_options import read_covariance
from semivary.models.vcm.curves import Coefficient
from semivary.models.vcm.fitting import Asked, FitOptions, fit_design, fit_mean
from semivary.models.vcm.survey import check_survey
from semivary.noise.learning import learn_noise
from semivary.noise.model import Noise
from semivary.noise.searching import (
    first_search,
    has_influential_outlier,
    misleads_search,
    search_problem,
)
from semivary.solve.problem import Problem
from semivary.solve.spline import MAXITER, SplineFit, fit_spline

#: The selection is repeated under the noise of its last outcome at most this many times.
_MOST_ROUNDS = 3

Outcome = TypeVar("Outcome")
#: A selected design, with each stated coefficient in its terms; and a fit of one with its noise.
Built = tuple[Design, tuple[Coefficient, ...]]
Pilot = tuple[SplineFit, Noise]


class SelectingModel(Model):
    """Base of `SparseVCM` and `GroupedVCM`."""

    _allows_for_rates = True

    def _check(self) -> None:
        if self.design.instruments:
            raise SemivaryError(
                "A search cannot choose among terms under instrument(). State the terms, and use "
                "vcm."
            )
        self.design = ready_to_absorb(self.design, self._family)

    def _refit_options(self, kernel_method: bool, inference: str, **given: Any) -> FitOptions:
        """Check the refit's options before the selection, which may take long.

        Under a `kernel_method` of selection, a spline refit leaves the bandwidth to that.
        """
        check_choice("inference", inference, INFERENCE)
        if kernel_method and given["smoother"] == "spline":
            given["bandwidth"] = None
        options = FitOptions(**given)
        options.known_scale(self._family)
        read_covariance(self.design, options.cov_type, options.cov_kwds)
        return options

    def _width(self, bandwidth: Any) -> float | None:
        """The bandwidth in the index's numbers; None if it is to be chosen."""
        if bandwidth is None or (isinstance(bandwidth, str) and bandwidth == "cv"):
            return None
        index = next(term.by for term in self.design.terms if term.by)
        return self.design.encoder.axes[index].width(bandwidth, "bandwidth")

    def _ask(self, options: FitOptions, method: str) -> Asked:
        """The published methods take the noise to be independent, and only warn if it is not."""
        check_survey(self.design, {"method": None if method == "search" else method})
        mapped = [*self.design.supports, *filter(None, [self.design.encoder.formula.place])]
        if mapped and method != "search":
            raise SemivaryError(
                f"method={method!r} has windows along one index, so it cannot fit {mapped[0]}. Use "
                "method='search'."
            )
        if self.design.absorbed and method != "search":
            raise SemivaryError(f"method={method!r} cannot fit absorb(). Use method='search'.")
        if self.design.absorbed:
            refuse_unused("a search with absorb()", reweight=options.reweight or None)
        if method != "search" and self._family.is_shaped:
            raise SemivaryError(
                f"method={method!r} cannot fit a {self._family.label} model. Use method='search'."
            )
        if method != "search":
            stated = options.noise if options.noise == "ar1" else None
            refuse_unused(
                f"method={method!r}. Use 'search'",
                noise=stated,
                variance=options.variance,
                reweight=options.reweight or None,
            )
        return Asked.of(self.design, self._family, options, method == "search")

    def _select(
        self,
        problem: Problem,
        asked: Asked,
        select: Callable[[Problem], Outcome],
        build: Callable[[Outcome], Built],
        searched: bool,
    ) -> tuple[Outcome, Built, Pilot | None]:
        """Select, learn the noise of that model, and select again under it, until they agree.

        `build` gives an outcome's design. The last item is `fit_mean` of it, if that is at hand.
        A published method, which is not `searched`, selects once.
        """
        outcome = select(first_search(problem))
        built, family, request = build(outcome), self._family, asked.request
        plain = request.mode == "independent" and not request.stated
        known = Noise(filtered=False)
        if not searched or (plain and not misleads_search(known, problem)):
            return outcome, built, None
        pilots: dict[str, Pilot] = {}
        for _ in range(_MOST_ROUNDS):
            refitted = to_problem(built[0], family)
            if request.filters and (levelled := refitted.for_selection()) is not refitted:
                refitted = levelled  # else the clusters' levels would pass for uneven noise
                fit, noise = learn_noise(refitted, request, family.known_scale, False, _plain_fit)
            else:
                if built[0].formula not in pilots:  # the rounds may return to an earlier model
                    pilots[built[0].formula] = fit_mean(built[0], family, FitOptions(), asked)
                fit, noise = pilots[built[0].formula]
            again = misleads_search(noise, refitted) or request.uncounted
            if not (again or has_influential_outlier(problem, refitted, fit, noise)):
                break
            seen = search_problem(problem, refitted, fit, noise, request)
            outcome = select(replace(seen, held=column_kinds(built[1])))
            before, built = built, build(outcome)
            if built[0].formula == before[0].formula:
                break
        return outcome, built, pilots.get(built[0].formula)

    def _refit(
        self,
        built: Built,
        options: FitOptions,
        asked: Asked,
        pilot: Pilot | None,
        cautions: Sequence[str],
    ) -> dict[str, Any]:
        """Issue the selection's warnings, refit, and return the fields of a `SelectedResults`."""
        for caution in cautions:
            warn(caution)
        selected, coefficients = built
        if not index_names(selected):
            unset: dict[str, Any] = dict.fromkeys(options.for_kernel)
            options = replace(options, **unset)
        usual = options.n_basis is options.scale is None and options.maxiter == MAXITER
        usual &= options.style == FitOptions().style
        fields = fit_design(selected, self._family, options, asked, pilot if usual else None)
        fields["_cautions"] = (*cautions, *fields["_cautions"])
        return fields | {"_stated": self.design, "_coefficients": coefficients}


def _plain_fit(problem: Problem, scale: float | None, earlier: SplineFit | None) -> SplineFit:
    return fit_spline(problem, scale=scale, earlier=earlier)


def read_penalty(penalty: Any) -> tuple[float, float] | None:
    """Check a pair of penalties, on levels and on slopes."""
    if penalty is None:
        return None
    try:
        pair = np.array(penalty, dtype=float)
    except (TypeError, ValueError):
        pair = np.zeros(0)
    if pair.shape != (2,) or not np.all((pair >= 0) & (pair < np.inf)):
        raise SemivaryError(f"penalty must be two numbers, neither negative, not {penalty!r}.")
    return float(pair[0]), float(pair[1])
