"""What every ``cov_type`` gives, and what the robust ones share.

Every estimate is, to first order, L'e: e holds the Pearson errors sqrt(w)(z - eta), and the columns
of L are the estimates' loadings. Its covariance is L' Omega L. An `Omega` multiplies loadings
without being formed, and gives Satterthwaite's degrees of freedom for the resulting variances,
which are low where few rows or clusters carry an estimate.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from semivary._arrays import (
    Array,
    blocks,
)
from semivary.inference.working import BLOCK_CELLS, WorkingModel
from semivary.solve.filtering import Filter
from semivary.solve.fit import Fit
from semivary.solve.problem import Problem

#: The class of each ``cov_type``.
KINDS: dict[str, type[Covariance]] = {}


class Omega(ABC):
    """An estimate of the covariance of the Pearson errors."""

    @abstractmethod
    def apply(self, loadings: Array) -> Array:
        """Omega times them."""

    @abstractmethod
    def dof(self, loadings: Array) -> Array: ...

    def meat(self, model: WorkingModel) -> Array:
        """B'W^1/2 Omega W^1/2 B."""
        size, root = model.fit.layout.size, model.root[:, None]
        meat = np.empty((size, size))
        for part in blocks(size, BLOCK_CELLS // len(root)):
            applied = self.apply(root * model.matrix.dot(np.eye(size)[:, part]))
            meat[:, part] = model.matrix.transpose_dot(root * applied)
        return (meat + meat.T) / 2

    def score_dof(self, model: WorkingModel, loadings: Array) -> Array:
        """`dof`, for loadings on the score."""
        root = np.sqrt(model.linear.weights)[:, None]
        parts = blocks(loadings.shape[1], BLOCK_CELLS // len(root))
        return np.concatenate([self.dof(root * model.matrix.dot(loadings[:, p])) for p in parts])


def satterthwaite(shares: Array) -> Array:
    shares = shares / np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
    return 1 / np.maximum(np.sum(shares**2, axis=0), 1e-12)


class Coloured(Omega):
    """Omega = T^-1 Omega_v T^-T, for an estimate that ignores the variances and the filter.

    T whitens the errors, and Omega_v is the covariance of what that leaves.
    """

    def __init__(
        self, white: Omega, relative_variance: Array | None, filter: Filter | None
    ) -> None:
        self.white, self.root = (
            white,
            1.0 if relative_variance is None else np.sqrt(relative_variance)[:, None],
        )
        self.filter = filter

    def _whitened(self, loadings: Array) -> Array:
        loadings = self.root * loadings
        return self.filter.solve(loadings, transposed=True) if self.filter else loadings

    def apply(self, loadings: Array) -> Array:
        applied = self.white.apply(self._whitened(loadings))
        return self.root * (self.filter.solve(applied) if self.filter else applied)

    def dof(self, loadings: Array) -> Array:
        return self.white.dof(self._whitened(loadings))


@dataclass(frozen=True, eq=False)
class Covariance(ABC):
    """A ``cov_type`` with its ``cov_kwds``, resolved against the rows. Its fields are saved.

    Attributes
    ----------
    kind, label : str
        One of the class's `kinds`; and the summary's words for it.
    learnt : bool
        Whether the fit adopted a noise model. Residuals are then always corrected for leverage.
    """

    kinds: ClassVar[tuple[str, ...]] = ()
    robust: ClassVar[bool] = False
    #: Whether it allows for any correlation that the model lacks; and for one along time.
    allows_correlation: ClassVar[bool] = False
    is_serial: ClassVar[bool] = False

    kind: str
    label: str
    learnt: bool = False

    def __init_subclass__(cls) -> None:
        KINDS.update(dict.fromkeys(cls.kinds, cls))

    @staticmethod
    def restored(**saved: Any) -> Covariance:
        """Formats 1 and 2 hold the fields of every kind, and one under another name."""
        saved.setdefault("extra_inverse_dof", saved.get("doubt", 0.0))
        own = KINDS[saved["kind"]]
        return own(**{f.name: saved[f.name] for f in fields(own) if f.name in saved})

    @property
    def clusterings(self) -> tuple[Array, ...]:
        """The codes of the clusters that it is robust to."""
        return ()

    @property
    def n_clusters(self) -> float:
        """Of two clusterings, the fewer; infinite if it rests on none."""
        return min((int(codes.max()) + 1 for codes in self.clusterings), default=np.inf)

    def revisits_rows(self, model: WorkingModel) -> bool:
        return self.robust and not model.is_long

    @abstractmethod
    def omega(self, model: WorkingModel) -> Omega: ...

    @abstractmethod
    def meat(self, model: WorkingModel, omega: Omega) -> Array:
        """The covariance of the score."""

    @abstractmethod
    def dof(self, model: WorkingModel, omega: Omega, loadings: Array) -> Array:
        """The degrees of freedom of the variances of ``loadings' @ score``, before any weighing."""

    @abstractmethod
    def for_kernel(self, pilot: WorkingModel, omega: Omega, fit: Fit, pearson: Array) -> Omega:
        """Omega for a kernel `fit`, given its residuals from the mean and its pilot's `omega`."""


def coloured(omega: Omega, problem: Problem) -> Omega:
    """For a kernel fit, which ignores any weights and filter that its pilot took from the noise."""
    problem = problem.for_kernel()
    white = problem.relative_variance is None and problem.filter is None
    return omega if white else Coloured(omega, problem.relative_variance, problem.filter)


@dataclass(frozen=True, eq=False)
class Sandwich(Covariance):
    """A covariance that is estimated from the residuals."""

    robust = True

    @abstractmethod
    def of_residuals(self, residuals: Array, edf: float | None) -> Omega:
        """Given `edf`, statsmodels' correction applies. Otherwise they are already corrected."""

    def holds_whole_series(self, model: WorkingModel) -> bool:
        """Whether it allows for serial errors by itself."""
        return False

    def omega(self, model: WorkingModel) -> Omega:
        learnt = model.problem.errors
        if learnt is None or learnt.filter is None or self.holds_whole_series(model):
            return self.corrected(model, model.pearson)
        return Coloured(
            self.corrected(model, model.innovations), learnt.relative_variance, learnt.filter()
        )

    def corrected(self, model: WorkingModel, residuals: Array) -> Omega:
        """Curves shrink the residuals most where data are thin, so one factor is not enough."""
        if not self.learnt and (not model.has_curves or model.fit.random is not None):
            return self.of_residuals(residuals, self.spent(model))
        return self.of_residuals(self.without_leverage(model, residuals), None)

    def spent(self, model: WorkingModel) -> float:
        """The degrees of freedom that shrink its sums of residuals, fixed effects' included."""
        absorbed = model.problem.absorbed
        return model.fit.edf + (absorbed.dof_across(self.clusterings) if absorbed else 0)

    def without_leverage(self, model: WorkingModel, residuals: Array) -> Array:
        """For fixed effects that is HC2, since HC3 would double the variance of pairs of rows."""
        return model.deleted(residuals) / np.sqrt(np.clip(1 - model.absorbed_leverage, 1e-8, 1))

    def meat(self, model: WorkingModel, omega: Omega) -> Array:
        return model.weighed(model.weighed(omega.meat(model)).T)

    def dof(self, model: WorkingModel, omega: Omega, loadings: Array) -> Array:
        return omega.score_dof(model, loadings)

    def for_kernel(self, pilot: WorkingModel, omega: Omega, fit: Fit, pearson: Array) -> Omega:
        if fit.random is not None:
            return self.of_residuals(pearson, fit.edf)
        return coloured(omega, pilot.problem)  # the pilot's residuals come with their leverages
