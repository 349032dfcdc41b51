"""Solves and products, by each of their routes."""

import numpy as np
import pytest
import scipy.linalg as sl

from oracles import distance
from pycontrol_leqg.numerics import dense
from pycontrol_leqg.numerics.matrices import is_positive_definite


@pytest.mark.parametrize("n", [1, 5, 24, 64, 65, 150])
@pytest.mark.parametrize("columns", [1, 80])
def test_each_route_of_the_dense_kernels(n, columns):
    rng = np.random.default_rng(0)
    M, B = rng.standard_normal((n, n)), rng.standard_normal((n, columns))
    kept = M.copy(), B.copy()
    assert distance(dense.solve(M, B), sl.solve(M, B)) < 1e-10
    assert distance(dense.inverse(M), sl.inv(M)) < 1e-10
    product = dense.congruence(B @ B.T, M)
    assert distance(product, M.T @ B @ B.T @ M) < 1e-13
    assert (product == product.T).all()
    assert (kept[0] == M).all() and (kept[1] == B).all()
    with pytest.raises(np.linalg.LinAlgError):
        dense.solve(0 * M, B)


@pytest.mark.parametrize("pivot", [0.0, 1e-11, 30.0])
def test_the_blocked_inverse_is_accurate_where_blocks_need_pivoting(pivot):
    rng = np.random.default_rng(0)
    M, B = rng.standard_normal((2, 100, 100))
    M[:50, :50] = pivot * np.eye(50)
    assert distance(dense.solve(M, B), np.linalg.solve(M, B)) < 1e-10


@pytest.mark.parametrize("n", [3, 70])
@pytest.mark.parametrize("entry", [np.nan, np.inf, 0.0])
def test_only_a_finite_matrix_is_definite(n, entry):
    X = np.eye(n)
    assert is_positive_definite(X)
    X[-1, -1] = entry
    assert not is_positive_definite(X)
