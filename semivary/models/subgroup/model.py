"""The additive partially linear model with latent subgroups."""

from __future__ import annotations

import numbers
from dataclasses import replace

import numpy as np

from semivary._arrays import one_thread
from semivary._progress import progress_bar
from semivary.errors import SemivaryError, check_choice, check_count, refuse_unused, warn
from semivary.formula.problem import to_problem
from semivary.models.base import Model, check_random_design
from semivary.models.subgroup import fusion, mixture
from semivary.models.subgroup.cautions import subgroup_cautions
from semivary.models.subgroup.fitted import subgroup_problem
from semivary.models.subgroup.results import SubgroupAPLMResults
from semivary.smoothing.basis import ORDER


class SubgroupAPLM(Model):
    """Subgroups of subjects that share linear effects but have their own additive curves.

    For a subject in subgroup k, which is not observed,

        y = x'beta + a_k + f_k1(z_1) + ... + f_kp(z_p) + (subject's intercept) + offset + noise.

    The intercept and the terms inside ``subgroup()`` differ by subgroup. Each row is a subject,
    unless ``cluster(id)`` joins rows. Build one with `semivary.subgroup_aplm`.

    Examples
    --------
    >>> import semivary as sv
    >>> from semivary.replication.designs.subgroups import make_subgroups
    >>> simulated, _ = make_subgroups()
    >>> results = sv.subgroup_aplm("y ~ x1 + x2 + subgroup(s(z1))", simulated).fit()
    >>> results.n_groups, list(results.params.index)
    (2, ['x1', 'x2'])
    """

    _takes_subgroup = True

    def _check(self) -> None:
        design, cluster = self.design, self.design.encoder.formula.cluster
        if any(term.by for term in design.terms):
            raise SemivaryError(
                "subgroup_aplm does not take vc(). Write a curve as s(z), inside subgroup() if "
                "it differs by subgroup."
            )
        if not any(term.subgroup for term in design.terms):
            raise SemivaryError(
                "The formula does not say what differs by subgroup. Put those terms inside "
                "subgroup(), as in 'y ~ x + subgroup(s(z))'; subgroup(1) is the intercept alone."
            )
        if not self._family.is_linear:
            raise SemivaryError(
                "subgroup_aplm is for a continuous response, with the Gaussian family and the "
                "identity link. Leave out family, and transform the response if need be."
            )
        if design.weights is not None:
            raise SemivaryError(
                "subgroup_aplm does not take weights. Leave them out: its default method "
                "estimates how the noise changes with the covariates."
            )
        if cluster and cluster.label and design.random_names != ["Intercept"]:
            raise SemivaryError(
                "subgroup_aplm gives each subject a random intercept and no other random "
                f"effect. Write cluster({cluster.label}), without random=."
            )

    def fit(
        self,
        *,
        method: str = "mixture",
        n_groups: int | None = None,
        max_groups: int | None = None,
        n_basis: int | None = None,
        concave: str | None = None,
        bic_constant: float | None = None,
        allow_binary: bool = False,
        maxiter: int = mixture.MAXITER,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> SubgroupAPLMResults:
        """Find the subgroups and fit their curves.

        Parameters
        ----------
        method : {"mixture", "fusion"}
            A mixture likelihood, with the subgroups, the basis and the errors' law chosen by
            BIC; or Liu and Lin's (2019) pairwise fusion, for at most 2,000 rows.
        n_groups : int, optional
            Fix the number of subgroups.
        max_groups : int, optional
            The most subgroups to consider: 5, or 10 for fusion.
        n_basis : int, optional
            Basis functions per curve. The mixture chooses up to 24; fusion uses 5.
        concave : {"scad", "mcp"}, optional
            Fusion only. The kind of penalty; SCAD by default.
        bic_constant : float, optional
            Fusion only. The c of the modified BIC, 10 by default. Larger gives fewer subgroups.
        allow_binary : bool
            Fit a two-valued response, although its subgroups are just its two values. This is
            for demonstrating that artefact.
        maxiter : int
            The most steps in one climb of the likelihood, or at one penalty of the path.
        seed : int, optional
            For the mixture's random starts. Fusion has nothing random.
        progress : bool, optional
            Show a bar; by default, at a terminal after two seconds.
        """
        check_choice("method", method, ("mixture", "fusion"))
        check_choice("allow_binary", allow_binary, (False, True))
        self._check_counts(n_groups, max_groups, n_basis, maxiter, seed)
        self._check_response(allow_binary)
        problem = subgroup_problem(self.design)
        if method == "mixture":
            context = "the mixture. Pass method='fusion'"
            refuse_unused(context, concave=concave, bic_constant=bic_constant)
            most = n_groups or max_groups or mixture.MAX_GROUPS
            with one_thread(), progress_bar(progress, "subgroups", total=most) as bar:
                check_random_design(self.design, to_problem(self.design, self._family))
                fit = mixture.fit_mixture(
                    problem, n_groups, most, n_basis, maxiter, seed, tick=bar.update
                )
        else:
            options = self._fusion_options(concave, bic_constant, n_basis, maxiter)
            most = n_groups or max_groups or fusion.MAX_GROUPS
            steps = len(fusion.PATH)
            with one_thread(), progress_bar(progress, "penalties", total=steps) as bar:
                fit = fusion.fit_fusion(problem, n_groups, most, options, tick=bar.update)
            concave = options.concave
        results = SubgroupAPLMResults(self.design, (), fit, concave, n_groups is not None)
        cautions = subgroup_cautions(results, most)
        for caution in cautions:
            warn(caution)
        return replace(results, _cautions=tuple(cautions))

    def _check_counts(
        self,
        n_groups: int | None,
        max_groups: int | None,
        n_basis: int | None,
        maxiter: int,
        seed: int | None,
    ) -> None:
        check_count("maxiter", maxiter)
        optional = {
            "n_groups": (n_groups, 1),
            "max_groups": (max_groups, 1),
            "n_basis": (n_basis, ORDER),
            "seed": (seed, 0),
        }
        for name, (value, least) in optional.items():
            if value is not None:
                check_count(name, value, least)
        if n_groups is not None:
            refuse_unused("a fixed n_groups", max_groups=max_groups)
        if not self.design.rows.indexes:
            refuse_unused("a model with no s() term", n_basis=n_basis)

    def _check_response(self, allow_binary: bool) -> None:
        response = self.design.response
        if len(np.unique(response.values)) == 2 and not allow_binary:
            raise SemivaryError(
                f"{response.name} has only two values, so the subgroups would just be the "
                "response: one for each value fits perfectly, even for coin flips. Use vcm with "
                "family='binomial'. To see the artefact, pass allow_binary=True."
            )

    def _fusion_options(
        self, concave: str | None, bic_constant: float | None, n_basis: int | None, maxiter: int
    ) -> fusion.FusionOptions:
        if self.design.rows.clusters is not None:
            raise SemivaryError(
                "method='fusion' takes one row per subject, so it cannot honour cluster(). Use "
                "the default, method='mixture'."
            )
        if concave is not None:
            check_choice("concave", concave, ("scad", "mcp"))
        if bic_constant is not None and (
            bic_constant is True
            or not isinstance(bic_constant, numbers.Real)
            or not 0 < float(bic_constant) < np.inf
        ):
            raise SemivaryError(f"bic_constant must be a positive number, not {bic_constant!r}.")
        usual = fusion.FusionOptions(maxiter)
        return fusion.FusionOptions(
            maxiter,
            concave or usual.concave,
            bic_constant or usual.bic_constant,
            n_basis or usual.n_basis,
        )


subgroup_aplm = SubgroupAPLM.from_formula
