"""Slow, plain transcriptions of the panel model's equations, and simulated panels for them."""

import numpy as np
import pandas as pd

TWO_TERMS = "y ~ vc(s(x) + s(w), by=u) + cluster(id, time=t)"


def simulate(mean=None, n=6, times=70, seed=0, sigma=0.15):
    """A simulated panel. By default the odd units have another g of x, and z has 0.5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), times), "t": np.tile(np.arange(times), n)})
    data["u"], data["x"], data["w"], data["z"] = rng.uniform(size=(4, len(data)))
    data["odd"] = data.id % 2
    signal = (mean or two_groups)(data) + np.cos(3 * data.u) + 0.3 * rng.normal(size=n)[data.id]
    return data.assign(y=signal + sigma * rng.normal(size=len(data)))


def two_groups(d):
    first = (1 + d.u**2) * np.where(d.odd, np.sin(5 * d.x), 2 * d.x**2)
    return first + (2 - 1.5 * np.sin(3 * d.u)) * np.cos(4 * d.w)


def mean(panel, bases, layout, params):
    """b(u) + z'gamma + sum of a(u) g(x), from the distinct coefficients."""
    index, size = bases[0](panel.index), bases[0].size
    total = index @ params[:size] + panel.constants @ params[size : layout.n_common]
    for unit, labels in enumerate(layout.labels):
        rows = panel.unit == unit
        for j in range(len(labels) // 2):
            a = index[rows] @ params[layout.span(labels[2 * j])]
            g = bases[2 * j + 1](panel.arguments[rows, j]) @ params[layout.span(labels[2 * j + 1])]
            total[rows] += a * g
    return total


def jacobian(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.column_stack([function(point + s) - function(point - s) for s in shifts]) / (2 * step)


def penalty_matrix(layout, penalty):
    splines, matrix = layout.splines, np.zeros((layout.size, layout.size))
    matrix[splines.trend, splines.trend] = penalty.smoothing[-1] * splines.penalties[0]
    for k, slot in enumerate(layout.slot_of):
        rough = splines.penalties[slot]
        own = penalty.smoothing[k] * rough + penalty.ridge * np.eye(len(rough))
        matrix[layout.span(k), layout.span(k)] = penalty.strength[k] * own
    return matrix


def frobenius_variances(residuals, unit):
    """Minimise (2.4) as a regression of the products of residuals on I and 11'."""
    products, columns = [], []
    for i in np.unique(unit):
        own = residuals[unit == i]
        products.append(np.outer(own, own).ravel())
        columns.append(np.column_stack([np.eye(len(own)).ravel(), np.ones(len(own) ** 2)]))
    return np.linalg.lstsq(np.vstack(columns), np.concatenate(products))[0]


def agglomerate(matrices, rights, penalty, count):
    """Merge the two groups whose union loses least, until `count` are left."""

    def gain(group):
        right = rights[group].sum(axis=0)
        return right @ np.linalg.solve(matrices[group].sum(axis=0) + penalty, right)

    groups = [[i] for i in range(len(rights))]
    while len(groups) > count:
        pairs = [(p, q) for k, p in enumerate(groups) for q in groups[:k]]
        p, q = min(pairs, key=lambda pair: sum(map(gain, pair)) - gain(pair[0] + pair[1]))
        groups = [g for g in groups if g not in (p, q)] + [p + q]
    return [next(k for k, g in enumerate(groups) if i in g) for i in range(len(rights))]
