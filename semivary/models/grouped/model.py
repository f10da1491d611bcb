"""The varying coefficient model in which groups of covariates share one curve."""

from __future__ import annotations

import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from semivary._progress import progress_bar
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_choice, check_count, listing, refuse_unused
from semivary.formula.problem import to_problem
from semivary.models.base import check_random_design
from semivary.models.grouped.procedure import MOST_COVARIATES, Plan, column_sds, find_groups
from semivary.models.grouped.results import GroupedVCMResults
from semivary.models.grouped.terms import inside_columns, member_columns, selected_design
from semivary.models.selection.model import SelectingModel, read_penalty
from semivary.solve.spline import MAXITER

#: Standard deviations further apart than this factor suggest different units.
_WIDELY = 10


class GroupedVCM(SelectingModel):
    """A varying coefficient model whose covariates fall into unknown groups.

        g(E y) = sum_k alpha_k(u) (sum of the x_j in group k) + z'gamma,

    where each alpha_k is zero, constant or varying. The numeric terms inside ``vc()`` are
    grouped. The intercept and categorical terms keep curves of their own, and terms outside
    ``vc()`` are kept as they are. Build one with `semivary.grouped_vcm`.

    Examples
    --------
    >>> import semivary as sv
    >>> from semivary.replication.designs.homogeneity import make_groups
    >>> data, _ = make_groups([lambda u: 2 * u, 1.0, 0.0], sizes=[2, 2, 1])
    >>> sv.grouped_vcm("y ~ 0 + vc(., by=u)", data).fit().selected_formula
    'y ~ 0 + vc(I(x1 + x2), by=u) + I(x3 + x4)'
    """

    def _check(self) -> None:
        formula = self.design.encoder.formula
        if len({formula.sizes.get(term.name) for term in formula.terms if term.by}) > 1:
            raise SemivaryError(
                "Curves that may be shared need one basis, so every vc() takes the same n_basis=. "
                "For a trend with a basis of its own, use sparse_vcm or vcm."
            )
        design = self.design
        indexes = list(dict.fromkeys(term.by for term in design.terms if term.by))
        if len(indexes) > 1:
            raise SemivaryError(
                f"Curves in {listing(indexes)} cannot be shared, since their indexes differ. "
                "Give grouped_vcm one vc()."
            )
        count = len(member_columns(design))
        if count < 2:
            raise SemivaryError(
                "grouped_vcm needs at least two numeric covariates inside vc(), as in "
                "'y ~ vc(x1 + x2 + x3, by=u)'. The intercept and categorical terms are never "
                "grouped; to let levels share a curve, code them as 0/1 columns."
            )
        if count > MOST_COVARIATES:
            raise SemivaryError(
                f"grouped_vcm groups at most {MOST_COVARIATES} covariates, not {count:,}. "
                "Screen them first with sparse_vcm."
            )
        super()._check()

    def fit(
        self,
        *,
        method: str = "search",
        standardize: bool = False,
        n_groups: int | None = None,
        max_groups: int | None = None,
        penalty: tuple[float, float] | None = None,
        rho: float | None = None,
        refine: bool = True,
        inference: str = "selective",
        noise: str = "auto",
        variance: str | None = None,
        reweight: bool = False,
        time: Any = None,
        smoother: str = "spline",
        spline: str | None = None,
        extrapolate: str | None = None,
        n_basis: int | None = None,
        bandwidth: Any = None,
        degree: int | None = None,
        kernel: str | None = None,
        estimator: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        scale: str | float | None = None,
        maxiter: int = MAXITER,
        progress: bool | None = None,
    ) -> GroupedVCMResults:
        """Find the groups and their kinds, then refit that model as `vcm` would.

        Parameters
        ----------
        method : {"search", "hierarchical"}
            A joint search over partitions and kinds; or the kernel clustering and penalised
            fit of Chen, Li, Wei and Zhang (2019), for independent Gaussian rows.
        standardize : bool
            Group effects per standard deviation of each covariate, rather than per unit.
            `curves` and `bands` stay in the covariates' own units.
        n_groups, max_groups : int, optional
            Fix or limit the number of groups. The zero group counts, and so does the group
            that a varying intercept forms by itself.
        penalty : pair of float, optional
            Hierarchical only. The paper's lambda_1, which makes groups zero, and lambda_2,
            which makes them constant. By default they minimise the GIC.
        rho : float, optional
            Hierarchical only. The exponent, between 0 and 1, in the criterion that chooses the
            number of groups; 0.9 by default. A smaller one charges more for each group.
        refine : bool
            Search only. Whether it favours leaving covariates out, and splits a group whose curves
            differ only in size or level.
        bandwidth : float, time span or "cv", optional
            The window's half-width in the index's units, for the hierarchical method and for
            a kernel refit. By default each stage is cross-validated.
        inference : {"selective", "conditional"}
            Whether errors, bands, tests and prediction intervals allow for the selection, or take
            the selected model as given. The estimates are the same.
        noise, variance, reweight, time
            As in `VCM.fit`, for the search and the refit. The published methods take the noise to
            be independent, and under "auto" warn if it is not.
        smoother, spline, extrapolate, n_basis, degree, kernel, estimator, cov_type, cov_kwds,
        scale, maxiter
            For the refit, as in `VCM.fit`. They do not affect the groups.
        progress : bool, optional
            Show a bar; by default, at a terminal after two seconds.
        """
        design = self.design
        check_choice("method", method, ("search", "hierarchical"))
        check_choice("standardize", standardize, (False, True))
        check_choice("refine", refine, (False, True))
        hierarchical = method == "hierarchical"
        options = self._refit_options(
            hierarchical,
            inference,
            smoother=smoother,
            n_basis=n_basis,
            bandwidth=bandwidth,
            degree=degree,
            kernel=kernel,
            estimator=estimator,
            spline=spline,
            extrapolate=extrapolate,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            scale=scale,
            maxiter=maxiter,
            progress=progress,
            noise=noise,
            variance=variance,
            time=time,
            reweight=reweight,
        )
        asked = self._ask(options, method)
        plan = self._plan(method, standardize, n_groups, max_groups)
        width = self._width(bandwidth)
        if hierarchical:
            refuse_unused("method='hierarchical'", refine=None if refine else refine)
            self._check_hierarchical()
            plan = replace(plan, bandwidth=width, penalty=read_penalty(penalty))
            if rho is not None:
                refuse_unused("a fixed n_groups", rho=rho if n_groups else None)
                plan = replace(plan, rho=_read_rho(rho))
        else:
            refuse_unused("method='search'. Pass method='hierarchical'", penalty=penalty, rho=rho)
            plan = replace(plan, refine=bool(refine))

        problem = to_problem(design, self._family)
        with one_thread(), progress_bar(progress, "grouping") as bar:
            check_random_design(design, problem)
            select = partial(find_groups, plan=plan, tick=bar.update)
            grouping, built, pilot = self._select(
                problem, asked, select, partial(selected_design, design, plan), not hierarchical
            )
        cautions = self._unit_cautions(plan)
        if not grouping.converged:
            cautions.append("The penalised step did not converge. Try method='search'.")
        fields = self._refit(built, options, asked, pilot, cautions)
        return GroupedVCMResults(**fields, _inference=inference, _plan=plan, _grouping=grouping)

    def _plan(
        self, method: str, standardize: bool, n_groups: int | None, max_groups: int | None
    ) -> Plan:
        members, inside = member_columns(self.design), inside_columns(self.design)
        fewest, most = len(inside) - len(members) + 1, len(inside)
        if n_groups is not None:
            refuse_unused("a fixed n_groups", max_groups=max_groups)
        for option, value in (("n_groups", n_groups), ("max_groups", max_groups)):
            if value is None:
                continue
            check_count(option, value)
            if value < fewest or (n_groups is not None and value > most):
                apart = listing(self.design.names[j] for j in np.setdiff1d(inside, members))
                raise SemivaryError(
                    f"{option} must lie between {fewest} and {most}, not {value}."
                    + (f" The count includes a group for each of: {apart}." if apart else "")
                )
            most = min(int(value), most)
        return Plan(method, members, inside, standardize, most if n_groups else fewest, most)

    def _check_hierarchical(self) -> None:
        reasons = {
            "is least squares, so it needs a Gaussian response": not self._family.is_linear,
            "takes rows to be independent, so it cannot fit cluster()": (
                self.design.rows.clusters is not None
            ),
            "has windows that do not wrap, so it cannot fit period=": bool(
                self.design.encoder.formula.cycles
            ),
            "smooths within windows of one index, so it cannot fit s()": any(
                term.argument for term in self.design.terms
            ),
        }
        for reason, applies in reasons.items():
            if applies:
                raise SemivaryError(f"The hierarchical method {reason}. Use method='search'.")

    def _unit_cautions(self, plan: Plan) -> list[str]:
        sizes = column_sds(self.design.rows.matrix[:, plan.members])
        if plan.standardize or sizes.max() <= _WIDELY * sizes.min():
            return []
        wide, narrow = (
            self.design.names[plan.members[j]] for j in (sizes.argmax(), sizes.argmin())
        )
        return [
            f"The standard deviation of {wide} is {sizes.max() / sizes.min():,.0f} times that of "
            f"{narrow}. Sharing a curve means equal effects per unit, so the groups depend on the "
            "units. Put the covariates in common units, or pass standardize=True."
        ]


def _read_rho(rho: Any) -> float:
    if not isinstance(rho, numbers.Real) or not 0 < float(rho) < 1:
        raise SemivaryError(f"rho must be a number between 0 and 1, not {rho!r}.")
    return float(rho)


grouped_vcm = GroupedVCM.from_formula
