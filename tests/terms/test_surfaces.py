"""The bases of surfaces, and the geometry of a map."""

import numpy as np
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

from semivary.terms.place import Place
from semivary.terms.sites import Frame, k_means
from semivary.terms.tensor import Tensor

SITES = np.random.default_rng(0).random((60, 2))


def test_a_knot_at_each_site_gives_the_centred_matern_correlation():
    basis = Place.over(Frame.of(SITES)).place(SITES, 60)
    shapes, centring = basis(SITES)[:, 1:], np.eye(60) - 1 / 60
    scaled = 3 * cdist(SITES, SITES) / np.median(pdist(SITES))
    wanted = centring @ ((1 + scaled) * np.exp(-scaled)) @ centring
    found = shapes * basis.eigenvalues ** (5 / 3) @ shapes.T
    close(found / np.trace(found), wanted / np.trace(wanted), 1e-5)
    close(basis(SITES).T @ basis(SITES) / 60, np.eye(60), 1e-3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0, 6.3), st.floats(-6, 6), st.sampled_from([1, -1]), st.integers(0, 99))
def test_knots_ignore_the_bearing_units_and_order_of_the_sites(angle, power, sign, seed):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [1, sign]
    moved = np.random.default_rng(seed).permutation((SITES @ turn + 40) * 10**power)
    close(k_means(Frame.of(moved)(moved), 12), k_means(Frame.of(SITES)(SITES), 12), 1e-6)


def test_degrees_give_the_chords_of_the_haversine_formula():
    degrees = np.array([[179.0, 10.0], [-178.0, 12.0], [0.0, 90.0], [60.0, -30.0]])
    frame, (lon, lat) = Frame.of(degrees, True), np.radians(degrees).T
    haversine = np.sin((lat - lat[:, None]) / 2) ** 2
    haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    close(cdist(frame(degrees), frame(degrees)) * frame.unit, 2 * np.sqrt(haversine))


@pytest.mark.parametrize("smooth", [Place.over(Frame.of(SITES)), Tensor(), Tensor((0.0, 1.0))])
def test_each_part_of_the_prior_has_a_mean_square_of_one(smooth):
    basis = smooth.place(SITES, 30)
    totals = basis.spectra(30)[:, 1:] @ basis.variances
    close(totals[totals > 0], np.ones(np.sum(totals > 0)))
    table = np.random.default_rng(1).normal(size=(30, 2))
    close(basis.combine(SITES, table), basis(SITES) @ table)


def test_a_tensor_holds_the_product_of_two_lines_and_knows_what_each_index_moves():
    basis = Tensor().place(SITES * [80, 3000], 25)
    functions, product = basis(SITES * [80, 3000]), SITES.prod(axis=1)
    close(functions @ np.linalg.lstsq(functions, product)[0], product, 1e-6)
    moved = basis(SITES * [80, 1500] + [0, 700])
    assert np.array_equal(np.abs(moved - functions).max(axis=0) > 1e-9, basis.involves(1))
