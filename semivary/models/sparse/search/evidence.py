"""The criterion of the default search: -2 log of a model's posterior probability.

A term's coefficient is a level plus, if it varies, some orthonormal wiggles of its index. All
have normal priors. With Z the model's columns, P the priors' precisions, W the working weights
and D the least value of deviance + theta' P theta, Laplace's method gives

    C = misfit(D) + log|Z'WZ + P| - log|P| + 2 log(candidates) * selected + VARYING_COST * varying.

misfit(D) is D, or n log D if the scale is free. Random effects are integrated out in the same way.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from semivary._arrays import Array, are_ones, invert
from semivary.errors import SemivaryError
from semivary.families import Family, Working
from semivary.models.selection.kinds import CONSTANT, VARYING
from semivary.models.sparse.terms import Terms, anchored_offset, standardised
from semivary.settings.smoothing import DEFAULT_SIZE
from semivary.solve.clustering import RandomDesign
from semivary.solve.mixed.gls import Precision
from semivary.solve.mixed.precision import estimate_root, precision_of
from semivary.solve.problem import Problem
from semivary.solve.reweighting import Solved, reweight
from semivary.terms.base import Smooth

#: What a curve costs beyond its prior's own charge. About 1 true constant in 50 overcomes it.
VARYING_COST = 2.5
#: The prior variance of a level that is always kept: flat, for practical purposes.
FLAT = 1e8
#: With more rows than this, the shortlisted terms' columns are too large to keep.
_MOST_KEPT_ROWS = 10_000
#: Reweighting ends when the fit moves by less than this many standard errors.
_TOLERANCE = 0.01
_MOST_STEPS = 40
#: D is kept above this share of the null model's, so that rounding error is never fitted.
_FLOOR = 1e-12


class TermPrior(NamedTuple):
    """One term's prior. Variances are in units of one row's sampling variance.

    The level has variance `level`. The first `size` wiggles share the variance `wiggle_variance`.
    """

    level: float
    size: int = 0
    wiggle_variance: float = 0.0

    @property
    def kind(self) -> int:
        return VARYING if self.size else CONSTANT


@cache
def wiggle_shares(size: int) -> Array:
    """Wiggle m's share of a curve's variance falls as 1 / m^2, which favours smooth curves."""
    shares = np.arange(1, size + 1) ** -2.0
    shares /= shares.sum()
    shares.flags.writeable = False
    return shares


def _wiggles(index: Array, size: int, weights: Array, smooth: Smooth) -> Array:
    """Those that are tied, as a sine is to its cosine, are rescaled to have equal shares."""
    wiggles = smooth.orthonormal(index, size, weights)[:, 1:]
    shares, pair = wiggle_shares(wiggles.shape[1]), smooth.ties(wiggles.shape[1])
    factors = np.sqrt((np.bincount(pair, shares) / np.bincount(pair))[pair] / shares)
    return np.multiply(wiggles, factors, order="F")


@dataclass(frozen=True, eq=False)
class Variation:
    """The family, with its overdispersion; and a root of the random effects' covariance."""

    family: Family
    root: Array | None = None


class Mode(NamedTuple):
    """A penalised fit. `logdet` is log|Z'V^-1 Z + P| + log|V|; the rest is as in `Scored`."""

    deviance: float
    logdet: float
    eta: Array
    params: Array
    inverse: Array
    precision: Precision
    weights: Array
    pull: Array


@dataclass(frozen=True, eq=False)
class Scored:
    """A model at its posterior mode, with the working linear model there.

    `params` follows the order of `priors`. `pull` is V^-1 times the working residuals, and
    `unit` is one row's sampling variance over the scale.
    """

    priors: Mapping[int, TermPrior]
    kinds: Array
    noise: Variation
    criterion: float
    deviance: float
    eta: Array
    params: Array
    variances: Array
    inverse: Array
    precision: Precision
    weights: Array
    pull: Array
    unit: float


class Evidence:
    """Scores models. Unless `centre`, curves multiply the covariates at the user's origin.

    A given `precision` serves every model, in place of one from the weights and random effects.
    """

    def __init__(
        self,
        problem: Problem,
        n_basis: int | None = None,
        centre: bool = True,
        precision: Precision | None = None,
    ) -> None:
        self.problem, self.terms, self.given = problem, Terms(problem.columns), precision
        terms, family = self.terms, problem.family
        self.n, self.y = len(problem), problem.y
        self.weights = problem.weights
        if family.has_scale and not are_ones(self.weights):
            self.weights = self.weights / self.weights.mean()
        if precision is None and problem.absorbed:
            self.given = precision_of(problem, self.weights, None)
        self.bases = [
            _wiggles(
                u,
                problem.columns.size_along(i, n_basis or DEFAULT_SIZE),
                self.weights,
                problem.smooth(i),
            )
            for i, u in enumerate(problem.indexes)
        ]
        every = np.full(len(terms), terms.intercept is not None)
        self.levels = self.carriers = standardised(problem, terms, every)
        absorbing = terms.index[terms.smooth].tolist()
        if centre and terms.intercept_is_open:
            absorbing.append(terms.index[terms.intercept])
        absorbed = every & (np.isin(terms.index, absorbing) | (terms.index < 0))
        if not np.array_equal(absorbed, every):
            self.carriers = standardised(problem, terms, absorbed)
        kept = ((terms.lowest > 0) & ~terms.smooth)[problem.columns.term]
        self.dof = problem.free_rows - int(kept.sum())
        self.offset = anchored_offset(problem, self.levels[:, kept])
        self.typical = family.start(self.y, self.weights).mean(keepdims=True)
        null = family.deviance(self.y, family.mean(self.offset), self.weights)
        self.floor = max(_FLOOR * null if np.isfinite(null) else 0, np.finfo(float).tiny)
        self.entry_cost = 2 * np.log(max(terms.n_candidates, 1))
        self._overdispersed = family.overdispersed() if family.can_overdisperse(self.y) else None
        rigid = self._overdispersed is None and family.alpha is None
        self._quasi = rigid and family.can_overdisperse(self.y)
        self.z = RandomDesign.of(problem.mixed).matrix if problem.mixed else None
        self._last: tuple[Array, Precision] | None = None
        #: The `levels` in the space that `columns` are given in.
        self.seen_levels = self.levels
        #: Where all models have one V, each term's products in it are kept for the next step.
        fixed = self.given is not None or (family.is_linear and not problem.mixed)
        self.known_products: dict[int, tuple[Array, Array, dict[int, Array]]] | None
        self.known_products = {} if fixed and self.n <= _MOST_KEPT_ROWS else None

    def size_limit(self, term: int) -> int:
        index = self.terms.index[term]
        return 0 if index < 0 else self.bases[index].shape[1]

    def columns(self, term: int, size: int) -> Array:
        """A term's level columns, then its columns times each of `size` wiggles."""
        members = self.terms.members[term]
        found = np.empty((1 + size, len(members), self.n))  # each column lies together in memory
        np.multiply(self.levels.T[members], not self.terms.smooth[term], out=found[0])
        if size:
            basis = self.bases[self.terms.index[term]].T[:size, None]
            np.multiply(basis, self.carriers.T[members], out=found[1:])
        return found.reshape(-1, self.n).T

    def matrix(self, priors: Mapping[int, TermPrior]) -> Array:
        parts = [self.columns(term, prior.size).T for term, prior in priors.items()]
        return np.concatenate([self.seen_levels.T[:0], *parts]).T

    def by_row(self, pull: Array) -> Array:
        """A `Scored.pull`, with an entry for each row."""
        return pull

    def mode(self, noise: Variation, matrix: Array, variances: Array, start: Array) -> Mode:
        return _Reweighting(self, noise, matrix).mode(variances, start)

    def precision(self, weights: Array, root: Array | None) -> Precision:
        """A Gaussian search asks for the same one many times, so the last is kept."""
        if self.given is not None:
            return self.given
        last = self._last
        if last is None or last[1].root is not root or not np.array_equal(last[0], weights):
            last = self._last = weights, precision_of(self.problem, weights, root)
        return last[1]

    def misfit(self, deviance: Array | float) -> Array:
        """Turn a penalised deviance into -2 log likelihood, up to a constant."""
        deviance = np.maximum(deviance, self.floor)
        if self.problem.family.has_scale:
            return self.dof * np.log(deviance / self.dof)
        if not self._quasi:
            return deviance
        # Extended quasi-likelihood, where a scale above one is charged as one parameter.
        scale = np.maximum(deviance / self.dof, 1)
        return np.minimum(deviance, deviance / scale + self.dof * np.log(scale) + np.log(self.n))

    def scale(self, deviance: float) -> float:
        """The scale that `misfit` takes the noise to have."""
        free = self.problem.family.has_scale or self.misfit(deviance) < deviance
        return max(deviance, self.floor) / self.dof if free else 1.0

    def is_overdispersed(self, fit: Scored) -> bool:
        widened = self._quasi and self.scale(fit.deviance) > 1
        return widened or type(fit.noise.family) is not type(self.problem.family)

    def kinds(self, priors: Mapping[int, TermPrior]) -> Array:
        kinds = np.zeros(len(self.terms), np.int8)
        kinds[list(priors)] = [prior.kind for prior in priors.values()]
        return kinds

    def cost(self, kinds: Array) -> float:
        """-2 log of a structure's prior probability."""
        lowest = self.terms.lowest
        entered, varying = (kinds > 0) & (lowest == 0), (kinds == VARYING) & (lowest < VARYING)
        return float(self.entry_cost * entered.sum() + VARYING_COST * varying.sum())

    def _dispersion_cost(self, family: Family) -> float:
        """What an estimated alpha adds: the deviance leaves out the saturated likelihood."""
        if not family.estimate_alpha:
            return 0.0
        added = type(family) is not type(self.problem.family)
        return float(np.log(self.n) * added) + family.saturated_gain(self.y, self.weights)

    def score(
        self, priors: Mapping[int, TermPrior], noise: Variation, start: Array
    ) -> Scored | None:
        """Fit by reweighted least squares from the predictor `start`; None if that fails."""
        family, matrix = noise.family, self.matrix(priors)
        unit = 1 / float(family.working(self.y[:1], self.typical, np.ones(1)).weights[0])
        unit *= (family.has_scale and self.problem.events_per_row) or 1
        parts = [
            np.repeat(
                [p.level, *p.wiggle_variance * wiggle_shares(p.size)], self.terms.widths[term]
            )
            for term, p in priors.items()
        ]
        variances = unit * np.concatenate([np.zeros(0), *parts])
        try:
            with np.errstate(all="ignore"):
                mode = self.mode(noise, matrix, variances, start)
        except (np.linalg.LinAlgError, SemivaryError):
            return None
        kinds = self.kinds(priors)
        criterion = float(self.misfit(mode.deviance)) + mode.logdet + np.log(variances).sum()
        criterion += self.cost(kinds) + self._dispersion_cost(family)
        if not np.isfinite(criterion):
            return None
        working = (
            mode.params,
            variances,
            mode.inverse,
            mode.precision,
            mode.weights,
            mode.pull,
            unit,
        )
        return Scored(priors, kinds, noise, float(criterion), mode.deviance, mode.eta, *working)

    def with_best_noise(self, fit: Scored) -> Scored:
        """Re-estimate overdispersion and random effects, where that lowers the criterion."""

        def better(fit: Scored, noise: Variation) -> Scored:
            trial = self.score(fit.priors, noise, fit.eta)
            return trial if trial and trial.criterion < fit.criterion else fit

        if self.problem.random is not None:
            fit = better(fit, Variation(fit.noise.family, self._random_root(fit)))
        if self._overdispersed is not None:
            edf = float(np.sum(1 - fit.inverse.diagonal() / fit.variances))
            mean = self._overdispersed.inside(self._overdispersed.mean(fit.eta))
            family = self._overdispersed.refit_alpha(self.y, mean, self.weights, edf)
            fit = better(fit, Variation(family, fit.noise.root))
            if self.is_overdispersed(fit):
                fit = better(fit, Variation(self.problem.family, fit.noise.root))
        return fit

    def _random_root(self, fit: Scored) -> Array:
        """REML for the random effects' covariance, on the working linear model."""
        working = fit.noise.family.working(self.y, fit.eta, self.weights)
        both = np.column_stack([self.matrix(fit.priors), fit.eta - self.offset + working.residual])
        ridge, nobs = np.append(1 / fit.variances, 0), self.dof + len(fit.params)
        scale = None if self.problem.family.has_scale else self.scale(fit.deviance)
        return estimate_root(self.problem, working.weights, both, lambda _: ridge, nobs, scale)


class _Reweighting:
    """Finds the coefficients and random effects that minimise the penalised deviance."""

    def __init__(self, evidence: Evidence, noise: Variation, matrix: Array) -> None:
        self.evidence, self.noise, self.matrix = evidence, noise, matrix

    def mode(self, variances: Array, start: Array) -> Mode:
        evidence, noise, self.ridge = self.evidence, self.noise, 1 / variances
        random = None if noise.root is None else evidence.problem.random
        problem = replace(
            evidence.problem, family=noise.family, weights=evidence.weights, random=random
        )
        end = reweight(problem, start, self._solve, _TOLERANCE, _MOST_STEPS)
        if not end.converged and self.deviance > evidence.floor / _FLOOR:
            raise SemivaryError("The fit ran off, and is worse than one with no terms.")
        return Mode(*(getattr(self, name) for name in Mode._fields))

    def _solve(self, working: Working, eta: Array) -> Solved:
        evidence, family, matrix = self.evidence, self.noise.family, self.matrix
        response = eta - evidence.offset + working.residual
        self.weights, self.precision = (
            working.weights,
            evidence.precision(working.weights, self.noise.root),
        )
        weighted = self.precision(matrix)
        self.inverse, logdet = invert(weighted.T @ matrix + np.diag(self.ridge))
        self.logdet = logdet + self.precision.logdet
        self.params = self.inverse @ (response @ weighted)
        fitted = matrix @ self.params
        self.pull = self.precision((response - fitted)[:, None])[:, 0]
        shared = np.zeros(1)  # the random effects' part of the predictor
        if self.noise.root is not None and evidence.z is not None:
            shared = evidence.z @ self.precision.predicted(response - fitted)
        self.eta = evidence.offset + fitted + shared
        self.deviance = family.deviance(evidence.y, family.mean(self.eta), evidence.weights)
        if evidence.problem.filter is not None or evidence.given is not None:
            self.deviance = float(self.pull @ (response - fitted - shared)) + self.precision.rest
        self.deviance += float(self.ridge @ self.params**2 + np.sum(shared * self.pull))
        scale = evidence.scale(self.deviance) if np.isfinite(self.deviance) else 1.0
        return Solved(self.eta, self.params, self.ridge, scale)
