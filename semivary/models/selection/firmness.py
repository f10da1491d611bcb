"""How firmly the data support each term's kind, and how much a selection may have left out.

Given the rest of the refit, let S be the information and s the score of a term's level and first
wiggles. Under prior variances v, twice the log of its Bayes factor against zero is

    s'(S + 1/v)^-1 s / scale - log|I + vS|.

Under a learnt covariance of the errors, s has a variance M that is not S. Then S M^-1 S and
S M^-1 s take their places, as in `solve.equations`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from semivary._arrays import Array, blocks, invert
from semivary.models.selection.chosen import RIDGE, Chosen
from semivary.solve.equations import Equations

#: An effect's variance, over that of one row's noise, is equally likely to be each of these.
_SIZES = np.array([0.03, 0.3, 3.0, 300.0])
#: A term that is not a curve of the refit is tried with this many wiggles.
_WIGGLES = 8
#: An effect that a search may miss has about this variance, in squared standard errors.
_MISSED = 6.0
#: The shares of the candidates that may have such an effect, all equally likely.
_SHARES = np.geomspace(1e-5, 1, 101)
_CELLS = 2**21


def _shares(size: int) -> Array:
    """Wiggle m's share of a curve's variance falls as 1 / m^2."""
    shares = np.arange(1, size + 1) ** -2.0
    return shares / shares.sum()


class Firmness:
    """Scores each term against the refit."""

    def __init__(self, chosen: Chosen) -> None:
        self.chosen, (self.base, self.owner, self.response) = chosen, chosen.base
        gram = self.base.T @ self.base
        self.gram = gram + np.diag(RIDGE * gram.diagonal() + 1e-300)
        left = self._without(np.zeros(0, int))[2]
        squares = float(left @ left + 1e-14 * self.response @ self.response + 1e-300)
        self.scale = squares / max(chosen.problem.free_rows - len(gram), 1)
        self.equations = None
        if (errors := chosen.working.errors) is not None:
            self.scale, self.equations = errors.scale, Equations(errors, chosen.working.weights)
        self.unit = 1 / chosen.working.weights.mean()

    def _without(self, own: Array) -> tuple[Array, Array, Array]:
        """The refit less its columns `own`: the stand-ins kept, their inverse Gram, residuals."""
        kept = ~np.isin(self.owner, own)
        if self.chosen.problem.columns.intercept is not None:
            kept[0] = True
        base, inverse = self.base[:, kept], invert(self.gram[np.ix_(kept, kept)])[0]
        return kept, inverse, self.response - base @ (inverse @ (self.response @ base))

    def _view(self, x: Array, basis: Array, rest: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """S, s in standard units, and the whole sums of squares. `x` is (rows, terms, width)."""
        (kept, inverse, residuals), (n, count, _) = rest, x.shape
        raw = (basis[:, None, :, None] * x[:, :, None]).reshape(n, -1)
        columns = self.chosen.whiten(raw)
        flat = columns.T @ self.base[:, kept]
        crossed = flat.reshape(count, columns.shape[1] // count, len(inverse))

        def by_term(values: Array) -> Array:
            return np.ascontiguousarray(values.T).reshape(count, -1, n)

        stacked = by_term(columns)
        whole = stacked @ stacked.mT
        information, sizes = whole - crossed @ inverse @ crossed.mT, whole.diagonal(0, 1, 2)
        score = stacked @ residuals / np.sqrt(self.scale)
        if self.equations is None:
            return information, score, sizes
        clear = self.equations.weigh(
            raw - self.chosen.stand_in[0][:, :-1][:, kept] @ inverse @ flat.T
        )
        variance = by_term(clear) @ by_term(self.equations.covary(clear)).mT
        ridge = (RIDGE * sizes + 1e-300)[:, None] * np.eye(sizes.shape[1])
        weighting = np.linalg.solve(variance + ridge, information).mT
        weighed = weighting @ information
        ratio = weighed.diagonal(0, 1, 2) / (information + ridge).diagonal(0, 1, 2)
        return weighed, (weighting @ score[..., None])[..., 0], sizes * ratio.clip(RIDGE)

    def _factors(self, information: Array, score: Array, width: int) -> Array:
        """The log Bayes factors of zero, constant and varying: one row for each term."""
        shares = np.repeat(_shares(score.shape[1] // width - 1), width)
        found = []
        for level in self.unit * _SIZES:
            values, vectors = np.linalg.eigh(information[:, :width, :width])
            along, values = np.einsum("ta,tab->tb", score[:, :width], vectors), values.clip(0)
            divisor = values + 1 / level
            constant = np.sum(along**2 / divisor - np.log1p(level * values), axis=1)
            cross = information[:, width:, :width] @ vectors
            rest = score[:, width:] - np.einsum("tab,tb->ta", cross, along / divisor)
            clear = information[:, width:, width:] - (cross / divisor[:, None]) @ cross.mT
            values, vectors = np.linalg.eigh(clear * np.sqrt(np.outer(shares, shares)))
            along, values = np.einsum("ta,tab->tb", rest * np.sqrt(shares), vectors), values.clip(0)
            prior_variances = self.unit * _SIZES[:, None, None]
            curved = np.sum(
                along**2 / (values + 1 / prior_variances) - np.log1p(prior_variances * values),
                axis=2,
            )
            found.append([constant / 2, constant / 2 + _log_mean(curved / 2)])
        return np.column_stack([np.zeros(len(score)), *_log_mean(np.array(found))])

    @cached_property
    def _departures(self) -> list[tuple[Array, Array, Array, Array]]:
        """For batches of terms without curves of their own: the columns, and their `_view`."""
        chosen, columns = self.chosen, self.chosen.problem.columns
        rest, found = self._without(np.zeros(0, int)), []
        for members in self._batches(chosen.open & ~(chosen.alone & chosen.varies)):
            basis = chosen.bases[columns.index[members[0, 0]]][:, : 1 + _WIGGLES]
            x = chosen.centred(chosen.problem.x[:, members.ravel()])
            x[:, members.ravel() == columns.intercept] = 1
            found.append((members, *self._view(x.reshape(len(x), *members.shape), basis, rest)))
        return found

    def _batches(self, wanted: Array) -> Iterator[Array]:
        """The columns of terms that have one index and one width, a row for each term."""
        columns, alike = self.chosen.problem.columns, defaultdict(list)
        starts = np.flatnonzero(np.diff(columns.term, prepend=-1))
        for members in np.split(np.arange(len(wanted)), starts[1:]):
            if wanted[members[0]]:
                alike[columns.index[members[0]], len(members)].append(members)
        for (_, width), terms in alike.items():
            for part in blocks(len(terms), max(_CELLS // (len(self.response) * width * 9), 1)):
                yield np.array(terms[part])

    @cached_property
    def of_columns(self) -> Array:
        """For each stated column, the probability of its kind; NaN outside ``vc()``.

        The prior odds are set against the decision. A kept term is charged for having been
        picked from many, and a dropped one gets no credit for it. A member of a group must also
        hold its own against leaving.
        """
        chosen, even = self.chosen, np.log([2, 1, 1])
        firmness = np.where(chosen.open, 1.0, np.nan)
        for members, information, score, _ in self._departures:
            stays = special.softmax(self._factors(information, score, members.shape[1]) + even, 1)
            firmness[members] = np.where(chosen.alone[members], 1, stays[:, :1])
        terms = chosen.fitted.problem.columns.term
        for term in np.unique(terms):
            own = np.flatnonzero(terms == term)
            members = np.array([j for k in own for j in chosen.sums[k]])
            if chosen.open[members[0]]:
                firmness[members] = np.minimum(firmness[members], self._kept(own, members[0]))
        return firmness

    def _kept(self, own: Array, first: int) -> float:
        """The probability of the kind of the refit's columns `own`. `first` is a stated one."""
        chosen, columns = self.chosen, self.chosen.problem.columns
        size = max(1 + _WIGGLES, int(np.sum(self.owner == own[0])))
        x = chosen.fitted.problem.x[:, own]
        is_intercept = first == columns.intercept
        basis = chosen.bases[columns.index[first]][:, :size]
        view = self._view(
            (x if is_intercept else chosen.centred(x))[:, None], basis, self._without(own)
        )
        prior = [-np.inf if is_intercept else np.log(2 * chosen.n_candidates), 0, 0]
        chances = special.softmax(self._factors(*view[:2], len(own))[0] + prior)
        return float(chances[1 + chosen.varies[first]])

    @cached_property
    def omitted(self) -> float:
        """The expected mean square of what the refit leaves out of the linear predictor.

        An unknown share of the terms have an effect, or a curve, too small to have been found.
        """
        factors, sizes = [], []
        for members, information, score, whole in self._departures:
            width, own = members.shape[1], information.diagonal(0, 1, 2)
            shown = own > 1e-6 * whole
            squares = shown * score**2 / np.where(shown, own, 1)
            prior = shown * _MISSED * np.repeat([1, *_shares(score.shape[1] // width - 1)], width)
            share = prior / (1 + prior)
            factors.append(np.sum(share * squares - np.log1p(prior), axis=1) / 2)
            sizes.append(np.sum(share * (share * squares + 1) / whole.clip(1e-300), axis=1))
        if not factors:
            return 0.0
        present = np.log(_SHARES)[:, None] + np.concatenate(factors)
        either = np.logaddexp(present, np.log((1 - _SHARES).clip(1e-300))[:, None])
        posterior = special.softmax(either.sum(axis=1) + np.log(_SHARES))
        return float(self.scale * posterior @ np.exp(present - either) @ np.concatenate(sizes))


def _log_mean(logs: Array) -> Array:
    return special.logsumexp(logs, axis=0) - np.log(len(logs))
