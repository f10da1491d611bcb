"""Penalised least squares from a Gram matrix, with smoothing parameters chosen by REML.

With H = B'WB + S, S diagonal, and D = z'Wz - z'WB H^-1 B'Wz, the criterion is

    D / scale + log|H| - log|S|_+          if the scale is known,
    (n - m) log D + log|H| - log|S|_+      if not; m counts the unpenalised parameters.

Newton's method minimises it over the logs of the smoothing parameters.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semivary._arrays import Array, invert

#: The search ends when no log smoothing parameter moves the criterion by more than this.
_GRADIENT_TOLERANCE = 1e-5
_LONGEST_STEP = 4.0
_MOST_STEPS = 100
#: A curve with fewer wiggle degrees of freedom than this is close to a line. There the
#: criterion flattens exponentially, and Newton's steps are needlessly short.
_NEARLY_LINEAR = 0.05
#: A stray index value crowds the other rows together. Their wiggles then hold far less information
#: than the median one, beyond this on the log scale, and the search starts among them as well.
_CROWDED = 9.0
#: Information this far below the largest, on the log scale, is lost to rounding.
_DIGITS = 36.0
#: D is kept above this share of z'Wz, the rounding error of a fit with no noise.
_RSS_FLOOR = 1e-14


@dataclass(frozen=True, eq=False)
class Penalised:
    """The solution at one set of smoothing parameters.

    `penalty` is S, or its diagonal if that is all. `inverse` is H^-1, and `scale` is the given
    or REML scale.
    """

    params: Array
    inverse: Array
    penalty: Array
    log_smoothing: Array
    criterion: float
    scale: float
    converged: bool = True

    @property
    def edf(self) -> Array:
        """Each parameter's effective degrees of freedom: the diagonal of H^-1 B'WB."""
        if self.penalty.ndim == 2:
            return 1 - np.sum(self.penalty * self.inverse, axis=1)
        return 1 - self.penalty * self.inverse.diagonal()


def solve_penalised(
    gram: Array, penalty_of: Array, log_smoothing: Array, nobs: float, scale: float | None
) -> Penalised:
    """Solve at fixed smoothing. `gram` is [B, z]'W[B, z]; `penalty_of` is -1 where none acts."""
    penalised = penalty_of >= 0
    penalty = np.zeros(len(penalty_of))
    penalty[penalised] = np.exp(log_smoothing)[penalty_of[penalised]]
    hessian = gram[:-1, :-1].copy()
    hessian.flat[:: len(hessian) + 1] += penalty
    params, inverse, criterion, scale = solve_hessian(
        gram, hessian, nobs - (~penalised).sum(), scale
    )
    criterion -= log_smoothing[penalty_of[penalised]].sum()
    return Penalised(params, inverse, penalty, log_smoothing, criterion, scale)


def solve_hessian(
    gram: Array, hessian: Array, dof: float, scale: float | None
) -> tuple[Array, Array, float, float]:
    """Return the parameters, H^-1, the criterion without its log|S|, and the scale."""
    inverse, logdet = invert(hessian)
    params = inverse @ gram[:-1, -1]
    rss = gram[-1, -1] - params @ (2 * gram[:-1, -1] - hessian @ params)
    rss = max(rss, _RSS_FLOOR * gram[-1, -1], np.finfo(float).tiny)
    fit = dof * np.log(rss) if scale is None else rss / scale
    return params, inverse, fit + logdet, scale or rss / dof


def solve_reml(
    gram: Array, penalty_of: Array, nobs: float, scale: float | None, start: Array | None = None
) -> Penalised:
    """Choose the smoothing parameters by REML. `scale` is None if it is to be estimated."""
    member = (penalty_of == np.arange(penalty_of.max(initial=-1) + 1)[:, None]).astype(float)
    information = [gram.diagonal()[:-1][row > 0].clip(np.finfo(float).tiny) for row in member]
    middle = np.log([np.median(each) for each in information])
    top = np.log([each.max() for each in information])
    bottom = np.log([each.min() for each in information]).clip(top - _DIGITS)
    # Between these bounds a curve goes from unpenalised to a line, to working precision.
    lower, upper = np.minimum(middle - 14, bottom - 1), top + 14
    descend = partial(_descend, gram, penalty_of, nobs, scale, member, (lower, upper))
    if start is not None:  # a start on the flat stretch at either end could not leave it
        return descend(np.clip(start, lower + 4, top + 2))
    fit, crowded = descend(middle), middle - bottom > _CROWDED
    if crowded.any():
        with suppress(np.linalg.LinAlgError):
            rough = descend(np.where(crowded, bottom + 4, middle))
            fit = rough if rough.criterion < fit.criterion else fit
    return fit


def _descend(
    gram: Array,
    penalty_of: Array,
    nobs: float,
    scale: float | None,
    member: Array,
    bounds: tuple[Array, Array],
    position: Array,
) -> Penalised:
    """Newton's method, from the log smoothing parameters `position`."""
    lower, upper = bounds
    fit = solve_penalised(gram, penalty_of, position, nobs, scale)
    dof = None if scale else nobs - (penalty_of < 0).sum()
    for _ in range(_MOST_STEPS):
        gradient, hessian, wiggle = _derivatives(fit, member, dof)
        position = fit.log_smoothing
        free = ~(((position >= upper) & (gradient < 0)) | ((position <= lower) & (gradient > 0)))
        if np.abs(gradient[free]).max(initial=0) < _GRADIENT_TOLERANCE:
            return fit
        free &= np.abs(gradient) > _GRADIENT_TOLERANCE / 100
        values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        step = np.zeros(len(member))
        step[free] = -vectors @ (gradient[free] @ vectors / np.maximum(np.abs(values), 1e-9))
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        step[free & (wiggle < _NEARLY_LINEAR) & (gradient < 0) & (step > 0.8)] = _LONGEST_STEP
        rounding = 1e-13 * (abs(fit.criterion) + gram[-1, -1] / fit.scale)
        for length in 0.5 ** np.arange(12):
            moved = np.clip(position + length * step, lower, upper)
            trial = solve_penalised(gram, penalty_of, moved, nobs, scale)
            if trial.criterion <= fit.criterion + rounding:
                break
        else:
            return fit  # no descent is left at working precision
        fit, stalled = trial, fit.criterion - trial.criterion < rounding and length < 1
        if stalled:
            return fit
    return replace(fit, converged=False)


def _derivatives(fit: Penalised, member: Array, dof: float | None) -> tuple[Array, Array, Array]:
    """Return the gradient, the Hessian, and each penalty's effective degrees of freedom."""
    pulls = member * (fit.penalty * fit.params)
    roughness = pulls @ fit.params / fit.scale
    weighted = member * fit.penalty
    traces = weighted @ fit.inverse.diagonal()
    hessian = np.diag(roughness + traces) - 2 * pulls @ fit.inverse @ pulls.T / fit.scale
    hessian -= weighted @ fit.inverse**2 @ weighted.T
    if dof is not None:
        hessian -= np.outer(roughness, roughness) / dof
    wiggle = member.sum(axis=1) - traces
    return roughness - wiggle, hessian, wiggle
