"""The elimination tree and the fill, against a dense symbolic elimination."""

import numpy as np
import pytest
import scipy.sparse as sp

from fastserd.kernels.paths.tree import count_fill, elimination_tree, postorder


@pytest.mark.parametrize("density", [0.0, 0.02, 0.1])
def test_the_tree_and_the_fill_are_those_of_a_dense_elimination(density):
    n = 40
    filled = np.random.default_rng(0).random((n, n)) < density
    filled |= filled.T.copy()
    graph = sp.csr_array(filled)
    for k in range(n):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k, k + 1 :])
    lower = np.tril(filled, -1)

    columns = np.empty(lower.sum(), np.uint32)
    tree = elimination_tree(graph.indptr, graph.indices, columns=columns)
    np.testing.assert_array_equal(tree.parent, np.where(lower.any(0), lower.argmax(0), -1))
    np.testing.assert_array_equal(tree.column_counts, lower.sum(0))
    for row, listed in zip(lower, np.split(columns, tree.row_starts[1:-1]), strict=True):
        np.testing.assert_array_equal(np.sort(listed), np.flatnonzero(row))

    fill = 2 * (n + int(lower.sum()))
    assert count_fill(graph.indptr, graph.indices, fill) == fill
    for limit in 0, fill // 2, fill - 1:
        assert count_fill(graph.indptr, graph.indices, limit) > limit


def test_a_postorder_keeps_each_subtree_together():
    assert postorder(np.array([3, 4, 5, 5, -1, -1], np.int32)).tolist() == [1, 4, 2, 0, 3, 5]
