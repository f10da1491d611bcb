"""The criterion of the default search: -2 log of a model's posterior probability.

A term's coefficient is a level plus, if it varies, some orthonormal wiggles of its index. All
have normal priors. With Z the model's columns, P the priors' precisions, W the working weights
and D the least value of deviance + theta' P theta, Laplace's method gives

    C = misfit(D) + log|Z'WZ + P| - log|P| + 2 log(candidates) * selected + VARYING_COST * varying.

misfit(D) is D, or n log D if the scale is free. Random effects are integrated out in the same way.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod import families

from semivary._arrays import Array, invert
from semivary.smoothing.basis import DEFAULT_SIZE, SplineBasis
from semivary.smoothing.clustered import Precision, Variances
from semivary.smoothing.families import Family
from semivary.smoothing.mixed import cluster_products, predict_effects, solve_mixed
from semivary.smoothing.problem import Problem
from semivary.structure.kinds import CONSTANT, VARYING
from semivary.structure.sparse.terms import Terms, anchored_offset, standardised

#: What a curve costs beyond its prior's own charge. About 1 true constant in 50 overcomes it.
VARYING_COST = 2.5
#: The prior variance of a level that is always kept: flat, for practical purposes.
FLAT = 1e8
#: Reweighting ends when a step would lower the deviance by less than this many scales.
_TOLERANCE = 1e-4
_MOST_STEPS = 40
#: D is kept above this share of the null model's, so that rounding error is never fitted.
_FLOOR = 1e-12


class Prior(NamedTuple):
    """One term's prior. Variances are in units of one row's sampling variance.

    The level has variance `level`. The first `size` wiggles share the variance `spread`.
    """

    level: float
    size: int = 0
    spread: float = 0.0

    @property
    def kind(self) -> int:
        return VARYING if self.size else CONSTANT


def wiggle_shares(size: int) -> Array:
    """Wiggle m's share of a curve's variance falls as 1 / m^2, which favours smooth curves."""
    shares = np.arange(1, size + 1) ** -2.0
    return shares / shares.sum()


def wiggles(index: Array, weights: Array, n_basis: int) -> Array:
    """The spline basis less its constant, orthonormal over the rows, from smooth to rough."""
    basis, root = SplineBasis.spanning(index, n_basis), np.sqrt(weights / weights.sum())[:, None]
    size = min(basis.size, len(np.unique(index)))
    return np.linalg.qr(root * (basis(index) @ basis.natural[:, :size]))[0][:, 1:] / root


@dataclass(frozen=True, eq=False)
class Noise:
    """The family, with its overdispersion; and a root of the random effects' covariance."""

    family: Family
    root: Array | None = None


@dataclass(frozen=True, eq=False)
class Scored:
    """A model at its posterior mode, with the working linear model there.

    `params` follows the order of `priors`. `pull` is V^-1 times the working residuals, and
    `unit` is one row's sampling variance over the scale.
    """

    priors: Mapping[int, Prior]
    kinds: Array
    noise: Noise
    criterion: float
    deviance: float
    eta: Array
    params: Array
    variances: Array
    inverse: Array
    precision: Precision
    pull: Array
    unit: float


class Evidence:
    """Scores models. Unless `centre`, curves multiply the covariates at the user's origin."""

    def __init__(self, problem: Problem, n_basis: int | None = None, centre: bool = True) -> None:
        self.problem, self.terms = problem, Terms(problem.columns)
        terms, family = self.terms, problem.family
        self.n, self.y = len(problem), problem.y
        self.weights = problem.weights / (problem.weights.mean() if family.has_scale else 1)
        self.bases = [wiggles(u, self.weights, n_basis or DEFAULT_SIZE) for u in problem.indexes]
        every = np.full(len(terms), terms.intercept is not None)
        self.levels = self.carriers = standardised(problem, terms, every)
        absorbing = terms.index[terms.smooth].tolist()
        if centre and terms.intercept_is_open:
            absorbing.append(terms.index[terms.intercept])
        absorbed = every & (np.isin(terms.index, absorbing) | (terms.index < 0))
        if not np.array_equal(absorbed, every):
            self.carriers = standardised(problem, terms, absorbed)
        kept = ((terms.lowest > 0) & ~terms.smooth)[problem.columns.term]
        self.dof = self.n - int(kept.sum())
        self.offset = anchored_offset(problem, self.levels[:, kept])
        self.typical = family.start(self.y, self.weights).mean(keepdims=True)
        null = family.deviance(self.y, family.mean(self.offset), self.weights)
        self.floor = max(_FLOOR * null if np.isfinite(null) else 0, np.finfo(float).tiny)
        self.entry_cost = 2 * np.log(max(terms.n_candidates, 1))
        self._spread_family = None
        if family.estimate_alpha or (family.name, family.link_name) == ("poisson", "log"):
            base = families.NegativeBinomial(family.base.link, alpha=1.0)
            self._spread_family = Family("negative_binomial", base, estimate_alpha=True)
        shares = family.name == "binomial" and bool(np.any((self.y > 0) & (self.y < 1)))
        self._quasi = shares or (family.name == "poisson" and self._spread_family is None)

    def size_limit(self, term: int) -> int:
        index = self.terms.index[term]
        return 0 if index < 0 else self.bases[index].shape[1]

    def columns(self, term: int, size: int) -> Array:
        """A term's level columns, then its columns times each of `size` wiggles."""
        members = self.terms.members[term]
        level = self.levels[:, members] * (not self.terms.smooth[term])
        if not size:
            return level
        basis = self.bases[self.terms.index[term]][:, :size, None]
        return np.hstack([level, (basis * self.carriers[:, None, members]).reshape(self.n, -1)])

    def matrix(self, priors: Mapping[int, Prior]) -> Array:
        parts = [self.columns(term, prior.size) for term, prior in priors.items()]
        return np.hstack([np.zeros((self.n, 0)), *parts])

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
        return widened or fit.noise.family.name != self.problem.family.name

    def kinds(self, priors: Mapping[int, Prior]) -> Array:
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
        y, size = self.y, 1 / family.base.alpha
        gain = special.gammaln(y + size) - special.gammaln(size) - special.xlogy(y, y + size)
        gain += y - size * np.log1p(y / size)
        return float(np.log(self.n) * (family.name != self.problem.family.name)) - 2 * float(
            self.weights @ gain
        )

    def score(self, priors: Mapping[int, Prior], noise: Noise, start: Array) -> Scored | None:
        """Fit by reweighted least squares from the predictor `start`; None if that fails."""
        family, matrix = noise.family, self.matrix(priors)
        unit = 1 / float(family.working(self.y[:1], self.typical, np.ones(1)).weights[0])
        parts = [
            np.repeat([p.level, *p.spread * wiggle_shares(p.size)], self.terms.widths[term])
            for term, p in priors.items()
        ]
        variances = unit * np.concatenate([np.zeros(0), *parts])
        try:
            with np.errstate(all="ignore"):
                mode = _Mode(self, noise, matrix, variances, start)
        except np.linalg.LinAlgError:
            return None
        kinds = self.kinds(priors)
        criterion = float(self.misfit(mode.deviance)) + mode.logdet + np.log(variances).sum()
        criterion += self.cost(kinds) + self._dispersion_cost(family)
        if not np.isfinite(criterion):
            return None
        working = mode.params, variances, mode.inverse, mode.precision, mode.pull, unit
        return Scored(priors, kinds, noise, float(criterion), mode.deviance, mode.eta, *working)

    def with_best_noise(self, fit: Scored) -> Scored:
        """Re-estimate overdispersion and random effects, where that lowers the criterion."""

        def better(fit: Scored, noise: Noise) -> Scored:
            trial = self.score(fit.priors, noise, fit.eta)
            return trial if trial and trial.criterion < fit.criterion else fit

        if self.problem.random is not None:
            fit = better(fit, Noise(fit.noise.family, self._random_root(fit)))
        if self._spread_family is not None:
            edf = float(np.sum(1 - fit.inverse.diagonal() / fit.variances))
            mean = self._spread_family.inside(self._spread_family.mean(fit.eta))
            family = self._spread_family.refit_alpha(self.y, mean, self.weights, edf)
            fit = better(fit, Noise(family, fit.noise.root))
            if self.is_overdispersed(fit):
                fit = better(fit, Noise(self.problem.family, fit.noise.root))
        return fit

    def _random_root(self, fit: Scored) -> Array:
        """REML for the random effects' covariance, on the working linear model."""
        random, clusters = self.problem.random, self.problem.clusters
        assert random is not None and clusters is not None
        working = fit.noise.family.working(self.y, fit.eta, self.weights)
        both = np.column_stack([self.matrix(fit.priors), fit.eta - self.offset + working.residual])
        gram = (both.T * working.weights) @ both + np.diag(np.append(1 / fit.variances, 0))
        crossed = cluster_products(random, working.weights, both, clusters)
        within = cluster_products(random, working.weights, random, clusters)
        count, free = len(fit.params), self.problem.family.has_scale
        scale = None if free else self.scale(fit.deviance)
        mixed = solve_mixed(gram, crossed, within, np.full(count, -1), self.dof + count, scale)
        values, vectors = np.linalg.eigh(mixed.random.covariance / mixed.fixed.scale)
        return vectors * np.sqrt(values.clip(0))


class _Mode:
    """The coefficients and random effects that minimise the penalised deviance."""

    def __init__(
        self, evidence: Evidence, noise: Noise, matrix: Array, variances: Array, start: Array
    ) -> None:
        self.evidence, self.noise, self.matrix, self.ridge = evidence, noise, matrix, 1 / variances
        # The penalty is quadratic in the coefficients and in the effects, so a shortened step
        # needs only these four vectors: the effects' part of it is `effects @ forces`.
        position = [evidence.offset, np.zeros(len(variances)), np.zeros(1), np.zeros(1)]
        self.deviance, self.eta = self._objective(*position), start
        for step in range(_MOST_STEPS):
            target, before = self._step(), self.deviance
            for length in 0.5 ** np.arange(12):
                trial = [
                    old + length * (new - old) for old, new in zip(position, target, strict=True)
                ]
                value = self._objective(*trial)
                if value <= before + _TOLERANCE * evidence.scale(before):
                    position, self.deviance = trial, value
                    break
            moved = float(self.precision.weights @ (position[0] - self.eta) ** 2)
            self.eta, self.params = position[:2]
            if noise.family.is_linear or (step and moved < _TOLERANCE * evidence.scale(value)):
                break

    def _objective(self, eta: Array, params: Array, effects: Array, forces: Array) -> float:
        family, evidence = self.noise.family, self.evidence
        deviance = family.deviance(evidence.y, family.mean(eta), evidence.weights)
        return deviance + float(self.ridge @ params**2 + np.sum(effects * forces))

    def _step(self) -> list[Array]:
        """Solve the working linear model at the current predictor."""
        evidence, root, matrix = self.evidence, self.noise.root, self.matrix
        random, clusters = evidence.problem.random, evidence.problem.clusters
        working = self.noise.family.working(evidence.y, self.eta, evidence.weights)
        response = self.eta - evidence.offset + working.residual
        variances = None if root is None else Variances(1.0, root)
        codes = np.zeros(0) if clusters is None else clusters
        self.precision = Precision(working.weights, codes, random, variances)
        weighted = self.precision(matrix)
        self.inverse, self.logdet = invert(weighted.T @ matrix + np.diag(self.ridge))
        params = self.inverse @ (response @ weighted)
        fitted = matrix @ params
        left = (response - fitted)[:, None]
        self.pull = self.precision(left)[:, 0]
        if root is None or random is None:
            return [evidence.offset + fitted, params, np.zeros(1), np.zeros(1)]
        within, totals = (
            self.precision.within,
            cluster_products(random, working.weights, left, codes),
        )
        # With an infinite scale, the gap is the log-determinant alone.
        with np.errstate(invalid="ignore"):
            found = predict_effects(root, within, totals[:, :, 0], np.inf)
        self.logdet += found.marginal_gap
        forces = (totals - within @ found.effects[:, :, None])[:, :, 0]
        eta = evidence.offset + fitted + found.predictor(random, codes)
        return [eta, params, found.effects, forces]
