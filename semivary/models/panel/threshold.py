"""The three stages of Huang, Pei, You and Zhang: fit each unit, group the curves, and refit.

Splines have equally spaced knots and, but for a trace that keeps them defined, no penalty.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from semivary._arrays import Array, check_memory, group_sums
from semivary.errors import SemivaryError, listing
from semivary.models.panel.search import stepwise as search
from semivary.models.panel.solve import final
from semivary.models.panel.solve.data import Panel, Splines, by_slot, canonical, choose_bases
from semivary.models.panel.solve.final import PanelFit, variance_ratio
from semivary.models.panel.solve.slots import A_SLOTS, G_SLOTS, partner, term_of
from semivary.models.panel.solve.solver import RIDGE, RSS_FLOOR, State, minimise, start
from semivary.terms.spline import ORDER

#: The most a groups, and g groups, that cross-validation considers, over all terms together.
MOST_GROUPS = 8
FOLDS = 5
#: Cross-validation gives each g this many times the basis that BIC chose. Units cover different
#: ranges, so with a coarse basis a further group lowers the error of approximation.
_FINER = 2
#: The trace of smoothing that defines a curve where its units have no rows.
SMOOTHING = 1e-3
#: Sweeps over the single units end when the RSS falls by less than this share.
_SWEEP_TOLERANCE, _MOST_SWEEPS = 1e-3, 100
#: Curves are compared at this many points, and this many thresholds are tried.
_POINTS, _THRESHOLDS = 50, 60
#: g curves are compared where every unit has rows, less this share at each end.
_TAIL = 0.05
#: The variances have settled when the log of their ratio moves by less than this.
_VARIANCE_TOLERANCE = 0.01
_MOST_ROUNDS = 50


@dataclass(frozen=True)
class ValidationScore:
    """The cross-validated mean squared error of one pair of numbers of groups."""

    a_groups: int
    g_groups: int
    cv: float


def basis_sizes(rows: float) -> range:
    """Sizes with 0.5 rows^(1/5) to 2 rows^(1/5) interior knots."""
    return range(ORDER + max(int(0.5 * rows**0.2), 1), ORDER + int(2 * rows**0.2) + 1)


def unit_parameters(smooth: Array, size: int) -> int:
    """The free coefficients of one unit fitted alone, with bases of this size."""
    return int(size + np.where(smooth, 2 * size - 2, size).sum())


def _splines(panel: Panel, labels: Array, size: int) -> Splines:
    return Splines(panel, choose_bases(panel, labels, (size, size), equal_knots=True))


def fit_units(splines: Splines) -> tuple[Array, Array]:
    """Minimise (2.3) for each unit by alternating least squares; return `local` and each RSS.

    The unit's trend is refitted in both halves of a sweep. The constants stay at zero.
    """
    local, before = splines.flat(), np.inf
    for _ in range(_MOST_SWEEPS):
        for kind in (G_SLOTS, A_SLOTS):
            own = np.r_[tuple(splines.slots[kind])]
            grams = splines.remove(splines.grams(local), splines.own_trends)
            matrices, strength = grams[:, own[:, None], own], splines.strength(local)
            penalty = np.zeros((len(local), splines.width, splines.width))
            for s in range(len(splines.slots))[kind]:
                slot, rough = splines.slots[s], splines.penalties[s]
                light = SMOOTHING * rough + RIDGE * np.eye(len(rough))
                penalty[:, slot, slot] = strength[:, s, None, None] * light
            rights = grams[:, own, -1:] + matrices @ local[:, own, None]
            matrices = matrices + penalty[:, own[:, None], own]
            matrices += RSS_FLOOR * splines.panel.sizes.max() * np.eye(len(own))
            step = np.linalg.solve(matrices, rights)[..., 0] - local[:, own]
            local[:, own] += step
        curvature = np.einsum("na,nab,nb->n", step, grams[:, own[:, None], own], step)
        rss = grams[:, -1, -1] - 2 * np.sum(step * grams[:, own, -1], axis=1) + curvature
        rss = rss.clip(RSS_FLOOR * splines.panel.sizes)
        _tidy(splines, local)
        if np.all(before - rss < _SWEEP_TOLERANCE * rss):
            break
        before = rss
    return local, rss


def _tidy(splines: Splines, local: Array) -> None:
    """Give each a a norm of one and a positive sum, and centre each g, as own trends allow."""
    for s, _ in splines.panel.pairs:
        a, g = local[:, splines.slots[s]], local[:, splines.slots[partner(s)]]
        a[np.abs(a).max(axis=1) < RSS_FLOOR] = 1
        factor = np.copysign(np.sqrt(np.mean(a**2, axis=1)), a.sum(axis=1))[:, None]
        a /= factor
        g -= np.sum(splines.panel.means(splines.columns[partner(s)]) * g, axis=1, keepdims=True)
        g *= factor


def initial_fit(panel: Panel, size: int | None) -> tuple[Splines, Array]:
    """Stage one, with the number of knots that has the least BIC summed over the units."""
    pooled = by_slot(np.zeros(panel.n_units, dtype=int), panel.smooth)
    sizes = [size] if size else list(basis_sizes(panel.sizes.mean()))
    sizes = [k for k in sizes if unit_parameters(panel.smooth, k) < panel.sizes.min()] or sizes[:1]
    if panel.constants.size:  # common to all units, so they come from a joint fit
        splines = _splines(panel, pooled, sizes[-1])
        separate = by_slot(np.arange(panel.n_units), panel.smooth)
        joint = search.fit_roughly(splines, separate, splines.flat(), splines.own_trends)
        constants = joint.local[0, splines.trend.stop : splines.common.stop]
        panel = replace(panel, y=panel.y - panel.constants @ constants)
    fits = []
    for k in sizes:
        splines = _splines(panel, pooled, k)
        local, rss = fit_units(splines)
        charge = (panel.n_slots + 1) * (k - ORDER) * np.log(panel.sizes) / panel.sizes
        fits.append((np.sum(np.log(rss) + charge), splines, local))
    return min(fits, key=lambda fit: fit[0])[1:]


def _common_range(panel: Panel, values: Array) -> tuple[float, float]:
    """The range that all units cover; failing that a typical unit's, and failing that all of it."""
    ends = np.array(
        [np.quantile(v, [_TAIL, 1 - _TAIL]) for v in np.split(values, panel.starts[1:])]
    )
    options = [(ends[:, 0].max(), ends[:, 1].min()), tuple(np.median(ends, axis=0)), (0.0, 1.0)]
    return next((low, high) for low, high in options if low < high)


def unit_shapes(splines: Splines, local: Array) -> tuple[Array, Array]:
    """The units' a and g on grids, scaled and centred as in (1.4): (units, terms, points)."""
    panel, a, g = splines.panel, [], []
    for s, _ in panel.pairs:
        curve = local[:, splines.slots[s]] @ splines.bases[s](np.linspace(0, 1, _POINTS)).T
        grid = np.linspace(*_common_range(panel, panel.values(partner(s))), _POINTS)
        g_values = local[:, splines.slots[partner(s)]] @ splines.bases[partner(s)](grid).T
        if panel.smooth[term_of(s)]:
            factor = curve.mean(axis=1, keepdims=True)
            factor = np.copysign(np.abs(factor).clip(RIDGE), factor)
            a.append(curve / factor)
        else:  # the slope belongs to a, and g is the same line for every unit
            factor = np.ones((len(local), 1))
            a.append(curve * np.diff(local[:, splines.slots[partner(s)]]))
        g.append(factor * (g_values - g_values.mean(axis=1, keepdims=True)))
    return np.stack(a, axis=1), np.stack(g, axis=1)


def threshold_groups(distances: Array, threshold: float, most: int) -> Array | None:
    """Section 2.1.2: take a curve and all within the threshold of it, until none is left.

    Each time the curve taken has the most neighbours, so the units' order does not matter.
    Returns None once there are more than `most` groups.
    """
    groups, near = np.full(len(distances), -1), distances < threshold
    for group in range(most):
        left = np.flatnonzero(groups < 0)
        close = near[np.ix_(left, left)]
        distance = np.sum(distances[np.ix_(left, left)] * close, axis=1)
        groups[left[close[np.lexsort((distance, -close.sum(axis=1)))[0]]]] = group
        if groups.min() >= 0:
            return groups
    return None


def refine(curves: Array, groups: Array) -> tuple[Array, float]:
    """Remark 1: move each curve to the nearest group mean until none moves. Also the scatter."""
    for _ in range(_MOST_ROUNDS):
        groups = np.unique(groups, return_inverse=True)[1]
        means = group_sums(curves, groups, groups.max() + 1) / np.bincount(groups)[:, None]
        distances = cdist(curves, means, "sqeuclidean")
        groups, before = distances.argmin(axis=1), groups
        if np.array_equal(groups, before):
            break
    return np.unique(groups, return_inverse=True)[1], float(distances.min(axis=1).sum())


def _merge_nearest(curves: Array, groups: Array) -> Array:
    """Join the two groups whose union adds least to the scatter."""
    sizes = np.bincount(groups)
    means = group_sums(curves, groups, len(sizes)) / sizes[:, None]
    costs = cdist(means, means, "sqeuclidean") / np.add.outer(1 / sizes, 1 / sizes)
    np.fill_diagonal(costs, np.inf)
    kept, gone = divmod(int(costs.argmin()), len(sizes))
    return np.unique(np.where(groups == gone, kept, groups), return_inverse=True)[1]


def _distances(curves: Array) -> Array:
    """The paper's delta: each squared distance, over the squared norm of its row's curve."""
    check_memory(4 * len(curves) ** 2, f"Comparing {len(curves):,} curves", "Use method='search'.")
    norms = np.sum(curves**2, axis=1, keepdims=True).clip(RSS_FLOOR)
    return cdist(curves, curves, "sqeuclidean") / norms


def partitions_by_count(curves: Array, most: int) -> dict[int, Array]:
    """For each number of groups, the tightest refined partition that a threshold gives.

    A number that the thresholds skip comes from the next larger one, by a merge.
    """
    distances = _distances(curves)
    levels = np.quantile(distances, np.linspace(0, 1, _THRESHOLDS))
    best = {1: (np.zeros(len(curves), dtype=int), 0.0)}
    for threshold in np.unique(levels[levels > 0]) * (1 - 1e-6):  # never exactly on a distance
        groups = threshold_groups(distances, threshold, 2 * most)
        if groups is not None:
            groups, scatter = refine(curves, groups)
            count = int(groups.max()) + 1
            if count not in best or scatter < best[count][1]:
                best[count] = groups, scatter
    found = {count: groups for count, (groups, _) in best.items()}
    for count in range(max(found) - 1, 1, -1):
        if count not in found:
            found[count] = _merge_nearest(curves, found[count + 1])
    return {count: found[count] for count in sorted(found) if count <= most}


def _families(smooth: Array, kind: int) -> list[Array]:
    """The sets of terms whose curves are grouped together."""
    families = [np.flatnonzero(smooth)] * bool(smooth.any())
    return families + [np.array([j]) for j in np.flatnonzero(~smooth) if kind == 0]


def labels_at(shapes: Array, smooth: Array, kind: int, threshold: float) -> Array:
    """Stage two at one threshold, with labels like those of `candidate_labels`."""
    n, terms, points = shapes.shape
    labels = np.tile(np.arange(terms) * n * terms, (n, 1))
    for family in _families(smooth, kind):
        curves = shapes[:, family].reshape(-1, points)
        groups = threshold_groups(_distances(curves), threshold, len(curves))
        assert groups is not None
        labels[:, family] = family[0] * n * terms + refine(curves, groups)[0].reshape(n, -1)
    return labels


def candidate_labels(shapes: Array, smooth: Array, kind: int, most: int) -> dict[int, Array]:
    """Stage two: labels of shape (units, terms) for the a curves (kind 0) or the g curves.

    The curves of s() terms are grouped together, and their number of groups is the key. A
    plain term has its own units, so its a curves are grouped apart, into as many groups.
    """
    n, terms, points = shapes.shape
    families = _families(smooth, kind)
    found = [partitions_by_count(shapes[:, f].reshape(-1, points), most) for f in families]
    candidates = {}
    for count in found[0] if found else [1]:
        labels = np.tile(np.arange(terms) * most, (n, 1))
        for family, options in zip(families, found, strict=True):
            groups = options[max(k for k in options if k <= count)]
            labels[:, family] = family[0] * most + groups.reshape(n, -1)
        candidates[count] = labels
    return candidates


def interleave(a: Array, g: Array) -> Array:
    """Labels by slot, from those of the a curves and of the g curves."""
    return canonical(np.stack([2 * a, 2 * g + 1], axis=2).reshape(len(a), -1))


def _independent(splines: Splines, labels: Array, guess: Array) -> State:
    """Least squares under working independence."""
    state = start(splines, labels, guess, splines.unit_effects(np.inf), SMOOTHING)
    return minimise(state, search.TOLERANCE, search.MOST_STEPS)


def choose_knots(
    source: Splines, guess: Array, panel: Panel, labels: Array, size: int | None
) -> State:
    """The working-independence fit whose number of knots has the least BIC."""
    nobs, best, least = len(panel), None, np.inf
    for k in [size] if size else basis_sizes(nobs):
        splines = _splines(panel, labels, k)
        state = _independent(splines, labels, splines.carry(source, guess))
        if best is not None and 2 * state.layout.size > nobs:
            break
        score = np.log(state.rss) + state.layout.size * np.log(nobs) / nobs
        if score < least:
            best, least = state, score
        source, guess = splines, state.local
    assert best is not None
    return best


def cross_validated(state: State, folds: int) -> float:
    """The mean squared error on every `folds`-th time point of each unit, each fold in turn.

    The fitted values include the units' predicted effects, for which groups would else stand in.
    """
    splines, panel = state.splines, state.splines.panel
    ratio = variance_ratio(*moment_variances(panel, panel.y - splines.mean(state.local)))
    fold_of = (np.arange(len(panel)) - panel.starts[panel.unit]) % folds
    errors = np.empty(len(panel))
    for fold in range(folds):
        train = Splines(panel.take(fold_of != fold), splines.bases)
        first = start(train, state.labels, state.local, train.unit_effects(ratio), SMOOTHING)
        left = panel.y - splines.mean(minimise(first, search.TOLERANCE, search.MOST_STEPS).local)
        sizes = train.panel.sizes
        effects = train.panel.means(left[fold_of != fold]) * sizes / (sizes + ratio)
        errors[fold_of == fold] = (left - effects[panel.unit])[fold_of == fold]
    return float(np.mean(errors**2))


def identify(
    panel: Panel,
    size: int | None,
    counts: tuple[int, int] | None,
    most: int,
    folds: int,
    tick: Callable[[], object],
) -> tuple[State, list[ValidationScore]]:
    """Stages one and two. Unless `counts` fixes them, cross-validation picks the numbers of groups.

    It minimises over each number in turn, from the largest pair, until neither changes.
    """
    source, local = initial_fit(panel, size)
    options = [
        candidate_labels(shapes, panel.smooth, kind, max(most, *counts or [0]))
        for kind, shapes in enumerate(unit_shapes(source, local))
    ]
    for name, count, found in zip("ag", counts or (), options, strict=False):
        if count not in found:
            raise SemivaryError(
                f"No threshold gives {count} groups of {name} curves, only {listing(found, 12)}. "
                "Change n_groups, or leave it to cross-validation."
            )
    pair = counts or (max(options[0]), max(options[1]))

    def labels(pair: tuple[int, int]) -> Array:
        return interleave(options[0][pair[0]], options[1][pair[1]])

    finest = choose_knots(source, local, panel, labels(pair), size)
    if counts:
        return finest, []
    chosen = max(basis.size for basis in finest.splines.bases)
    scores: dict[tuple[int, int], float] = {}

    def fit(pair: tuple[int, int], sizes: tuple[int, int]) -> State:
        splines = Splines(panel, choose_bases(panel, labels(pair), sizes, equal_knots=True))
        return _independent(splines, labels(pair), splines.carry(source, local))

    def score(pair: tuple[int, int]) -> float:
        if pair not in scores:
            scores[pair] = cross_validated(fit(pair, (chosen, size or _FINER * chosen)), folds)
            tick()
        return scores[pair]

    before = None
    while pair != before:
        before = pair
        pair = min(((pair[0], m) for m in options[1]), key=score)
        pair = min(((h, pair[1]) for h in options[0]), key=score)
    return fit(pair, (chosen, chosen)), [
        ValidationScore(*key, scores[key]) for key in sorted(scores)
    ]


def identify_at(panel: Panel, size: int | None, thresholds: tuple[float, float]) -> State:
    """Stages one and two, at given thresholds for the a curves and for the g curves."""
    source, local = initial_fit(panel, size)
    a, g = (
        labels_at(shapes, panel.smooth, kind, thresholds[kind])
        for kind, shapes in enumerate(unit_shapes(source, local))
    )
    return choose_knots(source, local, panel, interleave(a, g), size)


def moment_variances(panel: Panel, residuals: Array) -> tuple[float, float]:
    """The variances of the noise and of the unit effects that minimise (2.4)."""
    sizes, squares = panel.sizes, residuals @ residuals
    totals = panel.means(residuals) * sizes
    effect = max((totals @ totals - squares) / (sizes @ (sizes - 1)), 0.0)
    # In an unbalanced panel the difference can fall below anything that the residuals allow.
    within = squares - np.sum(totals**2 / sizes)
    return max(squares / len(panel) - effect, within / len(panel), RSS_FLOOR), effect


def fit_weighted(state: State, maxiter: int) -> PanelFit:
    """Stage three: minimise (2.5), updating the variances as in Remark 2."""
    splines, panel, ratio = state.splines, state.splines.panel, np.inf
    for _ in range(maxiter):
        scale, effect = moment_variances(panel, panel.y - splines.mean(state.local))
        ratio, before = variance_ratio(scale, effect), ratio
        state = minimise(replace(state, nuisance=splines.unit_effects(ratio)), final.TOLERANCE, 2)
        if state.converged and abs(np.log(ratio) - np.log(before)) < _VARIANCE_TOLERANCE:
            return PanelFit.of(state, scale, effect, True)
    return PanelFit.of(state, scale, effect, False)
