"""Products and inverses that find a matrix's blocks equal the plain ones."""

import numpy as np
import pytest
import scipy.linalg
from helpers import close

from semivary import _blocks

rng = np.random.default_rng(0)


def shuffled(shapes, same_order=False):
    matrix = scipy.linalg.block_diag(*(rng.normal(size=shape) for shape in shapes))
    rows, columns = map(rng.permutation, matrix.shape)
    return matrix[rows][:, rows if same_order else columns]


def test_products_with_blocks_of_any_shape_and_with_empty_rows():
    matrix = shuffled([(1, 1), (20, 19), (3, 1), (2, 0), (0, 2), (5, 7)] * 12)
    middle = rng.normal(size=(matrix.shape[1],) * 2)
    assert _blocks._find(matrix)
    close(_blocks.product(matrix, middle), matrix @ middle, 1e-12)
    close(_blocks.congruent(matrix, middle), matrix @ middle @ matrix.T, 1e-12)


def test_the_inverse():
    matrix = shuffled([(1, 1), (9, 9), (4, 4)] * 25, same_order=True)
    close(_blocks.inverted(matrix, pytest.fail), np.linalg.inv(matrix), 1e-9)


@pytest.mark.parametrize("order", "CF")
def test_columns_with_few_rows(order):
    symmetric, columns = np.cov(rng.normal(size=(320, 9))), np.zeros((320, 3))
    columns[[4, 300]] = rng.normal(size=(2, 3))
    found = _blocks.few_rows_product(np.asarray(symmetric, order=order), columns)
    close(found, symmetric @ columns, 1e-12)
