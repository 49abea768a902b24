import numpy as np
import pytest

from indexctl.review.optimiser.sparse import Sparse


def dense(compressed):
    matrix = np.zeros(compressed.shape)
    for column in range(compressed.shape[1]):
        entries = slice(compressed.indptr[column], compressed.indptr[column + 1])
        rows = compressed.indices[entries]
        assert rows == sorted(set(rows))
        matrix[rows, column] = compressed.data[entries]
    return matrix


@pytest.mark.parametrize("seed", range(5))
def test_it_agrees_with_dense_arithmetic(seed):
    random = np.random.default_rng(seed)
    left, diagonal, vector = (random.integers(-1, 3, shape).astype(float) for shape in ((3, 4), 6, 6))
    picked, rows, columns = np.array([5, 4, 5]), random.permutation(11)[:8], np.array([0, 2, 3, 5])

    top = Sparse.of(left).scaled(2).plus(-Sparse.picking(picked))
    ours = Sparse.stacked([top, Sparse.zeros(2), Sparse.diagonal(diagonal)]).take_rows(rows)

    dense_top = 2 * np.pad(left, ((0, 0), (0, 2))) - np.eye(6)[picked]
    expected = np.vstack([dense_top, np.zeros((2, 6)), np.diag(diagonal)])[rows]
    assert ours.times(vector).tolist() == (expected @ vector).tolist()
    assert dense(ours.compressed(columns, 6)).tolist() == expected[:, columns].tolist()
