"""The vectorised kernels against LAPACK and NumPy, at sizes on both sides of a whole vector."""

import numpy as np
import pytest

from streamqt.basis import basis_matrices, from_coordinates, to_coordinates
from streamqt.estimation.solvers import interior, projection
from streamqt.kernels import cholesky, dense, eigen, lanes, tiles
from streamqt.states import random_mixed_state
from tests.estimation import naive


def awkward_matrices(dim):
    """Generic, graded, degenerate, nearly diagonal, nearly split and sparse."""
    rng = np.random.default_rng(dim)
    yield from (np.eye(dim), np.ones((dim, dim)) / dim, np.zeros((dim, dim)))
    for matrix in naive.random_operators(rng, 10, dim) / dim:
        unitary = np.linalg.qr(matrix + 1j)[0]
        yield matrix
        yield unitary * 10 ** -rng.uniform(0, 18, dim) @ unitary.conj().T
        yield unitary * rng.integers(0, 3, dim) @ unitary.conj().T
        yield np.diag(rng.integers(0, 2, dim)) + matrix * 10 ** -rng.uniform(5, 17)
        beside = np.diag(10 ** -rng.uniform(0, 15, dim - 1), 1)
        yield beside + beside.T + np.diag(10 ** -rng.uniform(0, 15, dim))
        kept = rng.random((dim, dim)) < 0.1
        yield matrix * (kept | kept.T)


@pytest.mark.parametrize("dim", [2, 3, 8, 9, 16, 33, 64])
def test_eigenvalues_and_projection(dim):
    work, out = eigen.workspace(dim), np.empty(dim * dim)
    for matrix in awkward_matrices(dim):
        values, vectors = np.linalg.eigh(matrix)
        level = np.max((np.cumsum(values[::-1]) - 1) / np.arange(1, dim + 1))
        projection.project(to_coordinates(matrix), out, work)
        expected = vectors * (values - level).clip(0) @ vectors.conj().T
        np.testing.assert_allclose(from_coordinates(out), expected, atol=1e-13)
        for scale in (1e-100, 1, 1e100):
            lowest = eigen.lowest_eigenvalue(to_coordinates(matrix) * scale, work)
            assert lowest / scale == pytest.approx(values[0], abs=1e-13)
            np.testing.assert_allclose(np.sort(work[eigen.VALUES, :dim]) / scale, values, atol=1e-13)


@pytest.mark.parametrize(("dim", "rank"), [(2, 1), (3, 3), (7, 2), (16, 4), (16, 16), (33, 9)])
def test_the_nearby_projection_is_wrong_only_in_second_order(dim, rank):
    rng = np.random.default_rng(dim)
    vectors = np.linalg.qr(rng.normal(size=(dim, dim, 2)) @ [1, 1j])[0]
    values = np.append(rng.dirichlet(np.full(rank, 20)), -rng.uniform(0.05, 1, dim - rank))
    base, move = to_coordinates(vectors * values @ vectors.conj().T), rng.normal(size=dim * dim)
    work, near, exact = eigen.workspace(dim), np.empty(dim * dim), np.empty(dim * dim)
    for count in (rank, min(rank + 2, dim)):
        for size in (1e-4, 1e-6):
            assert projection.project(base, exact, work) == rank
            projection.project_nearby(base + size * move, near, work, count)
            projection.project(base + size * move, exact, work)
            np.testing.assert_allclose(near, exact, atol=100 * dim * size**2, rtol=0)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_never_passes_for_positive(bad):
    for index in range(25):
        coordinates = to_coordinates(np.eye(5))
        coordinates[index] = bad
        assert not eigen.lowest_eigenvalue(coordinates, eigen.workspace(5)) >= 0


@pytest.mark.parametrize("size", [4, 9, 16, 25, 49, 256])
def test_symmetric_products(size):
    numbers = np.random.default_rng(size).standard_normal((size + 1, size))
    matrix, out = numbers[1:] + numbers[1:].T, np.full(size + 1, 7.0)
    dense.multiply(matrix, numbers[0], out[:size])
    np.testing.assert_allclose(out, [*(matrix @ numbers[0]), 7], atol=1e-12)
    vector = np.pad(numbers[0], (0, -size % 16)).astype(np.float32)
    out = np.full(len(vector) + 1, 7, np.float32)
    tiles.multiply_tiles(tiles.to_tiles(matrix), vector, out[:-1])
    np.testing.assert_allclose(out, [*(matrix @ numbers[0]), *vector[size:], 7], atol=1e-4)


@pytest.mark.parametrize("size", [8, 56, 256, 520])
def test_cholesky_is_backward_stable_and_refuses_what_is_not_positive(size):
    rng = np.random.default_rng(size)
    rotation = np.linalg.qr(rng.standard_normal((size, size)))[0]
    matrix = rotation * np.geomspace(1e-13, 1, size) @ rotation.T
    work = np.tril(matrix)
    assert cholesky.factorise(work)
    np.testing.assert_allclose(np.tril(work) @ np.tril(work).T, matrix, atol=1e-15)
    right = matrix @ rng.standard_normal(size)
    x = right.copy()
    cholesky.solve(work, x, size)
    np.testing.assert_allclose(matrix @ x, right, atol=1e-13)
    assert not cholesky.factorise(matrix - 1e-9 * np.eye(size))


@pytest.mark.parametrize("dim", [2, 3, 5, 16, 23])
def test_the_inverse_root_inverts(dim):
    rows = np.random.default_rng(dim).standard_normal((dim * dim, dim * dim))
    matrix, size = rows.T @ rows, dim * dim - 1
    lower, positive = cholesky.traceless_factor(matrix, 3.0, 0.5)
    root = cholesky.inverse_root(lower, size)
    assert positive
    assert not np.triu(root, 1).any()
    expected = np.linalg.inv(3 * matrix[:size, :size] + 0.5 * np.eye(size))
    np.testing.assert_allclose((root.T @ root)[:size, :size], expected, atol=1e-12)


@pytest.mark.parametrize("dim", [2, 3, 4, 5, 8])
def test_the_newton_matrix_matches_its_definition(dim):
    a, z = (random_mixed_state(dim, seed) for seed in range(2))
    basis, size = basis_matrices(dim), dim * dim - 1
    gram = np.ones((size + 1, size + 1))
    out = np.zeros((lanes.padded(dim * dim + 8),) * 2)
    interior._newton_matrix(gram, 1.5, a, z, np.empty_like(a), out)
    expected = 3 * gram + np.einsum("aij,jk,bkl,li->ab", basis, a, basis, z).real
    np.testing.assert_allclose(np.tril(out[:size, :size]), np.tril(expected[:size, :size]), atol=1e-14)
