"""Subgroups that occupy different stretches of a curve's argument, as small and large species do.

With constant shares each curve must find rows all along the argument, so such subgroups are joined
end to end and counted too few. But shares that follow the argument can also imitate a jump in one
curve, or noise that changes its shape. So they earn a further subgroup only under the ICL, which
charges for overlap, and only if the response tells the subgroups apart where the argument cannot.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from semivary.models.subgroup.mixture.criterion import TOSS_UP, Candidate, better
from semivary.models.subgroup.mixture.search import MixtureSearch
from semivary.models.subgroup.mixture.starts import ROWS_PER_COEFFICIENT


@dataclass(eq=False)
class Choice:
    """A model and its search. `integrated` has the ICL of each count, if that raised the count."""

    search: MixtureSearch
    best: Candidate
    integrated: dict[int, float] = field(default_factory=dict)


def _told_by_response(candidate: Candidate, resolution: float) -> bool:
    """Whether subgroups have rows where another is likelier, and are more than rounded values."""
    fit, noise = candidate.fit, candidate.fit.mixture.noise
    if noise.has_scale and noise.scale * noise.factors.min() < resolution / 2:
        return False
    likeliest = fit.log_chances.argmax(axis=0) == np.arange(candidate.n_groups)[:, None]
    strays = np.sum(fit.posterior * ~likeliest)
    return bool(strays >= ROWS_PER_COEFFICIENT * fit.sample.n_own * (candidate.n_groups - 1))


def one_more(tilted: MixtureSearch, fewer: Candidate, bar: float) -> Candidate | None:
    """The best admissible model with changing shares and a further subgroup, if any nears `bar`."""
    problem = tilted.problem
    resolution = float(np.median(np.diff(np.unique(problem.y)))) / problem.unit
    found = [
        each
        for each in tilted.further(fewer, bar)
        if not any(each.rank[:2]) and not each.nested and _told_by_response(each, resolution)
    ]
    return better(*found) if found else None


def with_stretches(tilted: MixtureSearch, choice: Choice, found: list[Candidate]) -> Choice:
    """Let the shares of the chosen model change, and then add subgroups while the ICL falls."""
    best = choice.best
    rival = tilted.with_traits(found, best.criterion)
    if len(found) > 1 and rival.large_enough and rival.criterion < best.criterion - TOSS_UP:
        choice = Choice(tilted, tilted.settled(rival))
    scores = {best.n_groups: min(best.integrated, choice.best.integrated)}
    while tilted.plan.n_groups is None and rival.n_groups < tilted.most:
        more, bar = one_more(tilted, rival, choice.best.criterion), scores[rival.n_groups]
        if (
            more is None
            or max(more.integrated - bar, more.criterion - choice.best.criterion) > -TOSS_UP
        ):
            break
        scores[more.n_groups], rival = more.integrated, more
        choice = Choice(tilted, tilted.settled(more), scores)
    return choice
