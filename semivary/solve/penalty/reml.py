"""Penalised least squares from a Gram matrix, with smoothing parameters chosen by REML.

With H = B'WB + S, S diagonal, and D = z'Wz - z'WB H^-1 B'Wz, the criterion is

    D / scale + log|H| - log|S|_+          if the scale is known,
    (n - m) log D + log|H| - log|S|_+      if not; m counts the unpenalised parameters.

Newton's method minimises it over the logs of the smoothing parameters.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg

from semivary._arrays import Array, cholesky
from semivary.solve.penalty.newton import LONGEST_STEP, Penalised, minimise

#: The search ends when no log smoothing parameter moves the criterion by more than this.
_GRADIENT_TOLERANCE = 1e-5
#: A stray index value crowds the other rows together. Their wiggles then hold far less information
#: than the median one, beyond this on the log scale, and the search starts among them as well.
_CROWDED = 9.0
#: The criterion is taken to fall exponentially where its slope and bend agree to this share.
_TAIL = 0.15
#: Information this far below the largest, on the log scale, is lost to rounding.
_DIGITS = 36.0
#: D is kept above this share of z'Wz, the rounding error of a fit with no noise.
_RSS_FLOOR = 1e-14


def solve_penalised(
    gram: Array, penalty_of: Array, log_smoothing: Array, nobs: float, scale: float | None
) -> Penalised:
    """Solve at fixed smoothing. `gram` is [B, z]'W[B, z]; `penalty_of` is -1 where none acts."""
    penalised = penalty_of >= 0
    penalty = np.zeros(len(penalty_of))
    penalty[penalised] = np.exp(log_smoothing)[penalty_of[penalised]]
    hessian = gram[:-1, :-1].copy()
    hessian.flat[:: len(hessian) + 1] += penalty
    params, factor, criterion, scale = solve_hessian(
        gram, hessian, nobs - (~penalised).sum(), scale
    )
    criterion -= log_smoothing[penalty_of[penalised]].sum()
    return Penalised(
        params, factor, penalty, position=log_smoothing, criterion=criterion, scale=scale
    )


def solve_hessian(
    gram: Array, hessian: Array, dof: float, scale: float | None
) -> tuple[Array, Array, float, float]:
    """Return the parameters, Cholesky's factor of H, the criterion less log|S|, and the scale."""
    factor, params = cholesky(hessian), gram[:-1, -1]
    if len(params):
        params = scipy.linalg.lapack.dpotrs(factor, params, lower=True)[0]
    rss = gram[-1, -1] - params @ (2 * gram[:-1, -1] - hessian @ params)
    rss = max(rss, _RSS_FLOOR * gram[-1, -1], np.finfo(float).tiny)
    fit = dof * np.log(rss) if scale is None else rss / scale
    return params, factor, fit + 2 * np.log(factor.diagonal()).sum(), scale or rss / dof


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
    solve = partial(solve_penalised, gram, penalty_of, nobs=nobs, scale=scale)
    dof = None if scale else nobs - (penalty_of < 0).sum()

    def slopes(fit: Penalised) -> tuple[Array, Array]:
        gradient, hessian = _derivatives(member, dof, fit)
        # Towards a line the criterion falls as exp(-position), where Newton's steps would be short.
        tail = (fit.position > top) & (np.abs(hessian.diagonal() + gradient) < -_TAIL * gradient)
        hessian[tail, tail] /= LONGEST_STEP
        return gradient, hessian

    def descend(position: Array) -> Penalised:
        return minimise(solve, slopes, position, (lower, upper), _GRADIENT_TOLERANCE, gram[-1, -1])

    if start is not None:  # a start on the flat stretch at either end could not leave it
        return descend(np.clip(start, lower + 4, top + 2))
    fit, crowded = descend(middle), middle - bottom > _CROWDED
    if crowded.any():
        with suppress(np.linalg.LinAlgError):
            rough = descend(np.where(crowded, bottom + 4, middle))
            fit = rough if rough.criterion < fit.criterion else fit
    return fit


def _derivatives(member: Array, dof: float | None, fit: Penalised) -> tuple[Array, Array]:
    """The gradient and the Hessian. `member` flags the parameters of each penalty."""
    pulls = member * (fit.penalty * fit.params)
    roughness = pulls @ fit.params / fit.scale
    weighted = member * fit.penalty
    traces = weighted @ fit.inverse.diagonal()
    hessian = np.diag(roughness + traces) - 2 * pulls @ fit.inverse @ pulls.T / fit.scale
    hessian -= weighted @ fit.inverse**2 @ weighted.T
    if dof is not None:
        hessian -= np.outer(roughness, roughness) / dof
    return roughness + traces - member.sum(axis=1), hessian
