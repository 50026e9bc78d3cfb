"""The compiled kernels against NumPy and SciPy, at sizes with ragged ends."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from cases import final
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import spsolve
from support import snapshots

from dlra_mpi.base import keyed
from dlra_mpi.base.algebra import wide
from dlra_mpi.base.compiled.access import kernels
from dlra_mpi.models.examples import EXAMPLES
from dlra_mpi.models.linear import direct
from dlra_mpi.models.operators import MatrixOperator

WIDTHS = [1024, 1031, 1279]


@pytest.fixture(autouse=True)
def also_for_few_rows(monkeypatch):
    monkeypatch.setattr(wide, "_LARGE", 0)


def test_the_kernels_are_there():
    """Else the tests below would compare NumPy with itself."""
    assert all(map(kernels, ["products", "normals", "tridiagonal", "sparse"]))
    assert keyed._compiled_agree()


@pytest.mark.parametrize(("count", "particles"), [(1, 8192), (3, 20_001), (8, 70_000), (37, 3000)])
def test_the_noise_is_numpys_to_the_last_bit(count, particles):
    found = keyed.Increments(5, 3, 1, count, particles, 1.0).span(slice(0, particles))
    assert np.array_equal(found, ref.increments(5, 3, count, particles, 1.0))
    assert np.abs(found).max() > 3.66  # beyond the last layer of the ziggurat


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("heights", [(1,), (5, 2), (3, 0, 7, 1, 2, 4)])
def test_products_with_a_stack(heights, width):
    random = np.random.default_rng(1)
    blocks = [random.standard_normal((height, width + 5))[:, 3:-2] + 1e4 for height in heights]
    shift = 1e4 + random.standard_normal(sum(heights))
    T = np.vstack(blocks) - shift[:, None]
    first, second = wide.Stack(blocks).sums(shift)
    assert ref.relative(first, T.sum(axis=1)) < 1e-13
    assert ref.relative(second, T @ T.T) < 1e-14
    assert np.array_equal(second, second.T)
    assert ref.relative(wide.inner(blocks[0], T), blocks[0] @ T.T) < 1e-13
    for rows in (9, 4, heights[0]):
        matrix = np.triu(random.standard_normal((len(T), rows)).T)
        found = wide.Stack(blocks).times(matrix, shift, overwrite=rows == heights[0] and rows != 4)
        assert ref.relative(found, matrix @ T) < 1e-14


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("rows", [1, 4, 11])
def test_a_triangular_solve_leaves_round_off_however_ill_conditioned(rows, overwrite):
    random = np.random.default_rng(5)
    lower = np.tril(random.standard_normal((rows, rows))) * 10.0 ** -np.arange(rows)
    B = lower @ random.standard_normal((rows, 1031))
    given = B.copy()
    assert ref.relative(lower @ wide.forward_solve(lower, given, overwrite), B) < 1e-15
    assert np.array_equal(given, B) != overwrite


@pytest.mark.parametrize("width", WIDTHS)
def test_extremes_gaps_and_powers(width):
    random = np.random.default_rng(2)
    Y, other = random.standard_normal((2, 17, width)) - 9  # far from the 0 that pads a tile
    Y[0, -1], Y[1, [40, 700]] = -1.0, -30.0
    directions = np.vstack([np.eye(17)[:2], random.standard_normal((5, 17))])
    values = np.vstack([directions @ Y, -directions @ Y])
    best, who = wide.farthest(directions, Y, np.zeros(0, int))
    assert np.array_equal(who, values.argmax(axis=1))
    assert best == pytest.approx(values.max(axis=1), rel=1e-13)
    skip = np.union1d(who[who != 3], [0, 1, 2])[::-1]
    Y[2, 3], values[:, skip] = 5.0, -np.inf  # the first column that is left has an extreme value
    values[:, 3] = np.append(directions @ Y[:, 3], -directions @ Y[:, 3])
    assert np.array_equal(wide.farthest(directions, Y, skip)[1], values.argmax(axis=1))
    assert wide.squared_gaps(Y, other) == pytest.approx(((Y - other) ** 2).sum(axis=1), rel=1e-13)
    sums = np.ones((2, width))
    wide.add_powers(Y, other[0], sums)
    assert sums == pytest.approx(1 + np.array([((Y - other[0]) ** p).sum(axis=0) for p in (1, 2)]))


def matrices():
    d, random = 1089, np.random.default_rng(3)
    a, b, c = random.uniform(0.5, 1, (3, d))
    line = sp.diags_array([-1.0, 2.2, -1.0], offsets=[-1, 0, 1], shape=(33, 33))
    mesh = sp.kronsum(line, line)

    def chain(*diagonals):
        return sp.diags_array(diagonals, offsets=[-1, 0, 1], shape=(d, d))

    return {
        "definite": (chain(a[1:], 2 + b, a[1:]), "_Chain"),
        "dominant": (chain(a[1:], -2 - b, -c[1:]), "_Chain"),
        "pivoted": (chain(a[1:], 0.2 * b, -c[1:]), "_Tridiagonal"),
        "symmetric": (mesh, "_Triangles"),
        "skew": (mesh + sp.diags_array(a[33:], offsets=33), "_Triangles"),
        "shuffled": (sp.csr_array(sp.diags_array(a) @ mesh)[random.permutation(d)], "_Triangles"),
    }


@pytest.mark.parametrize("count", [0, 1, 6, 11])
@pytest.mark.parametrize("name", matrices())
def test_solves_and_products_with_several_vectors(name, count):
    matrix, kind = matrices()[name]
    matrix = sp.csr_array(matrix)
    V, added = np.random.default_rng(4).standard_normal((2, count, matrix.shape[0]))

    def solved(L, rows):
        return np.array([spsolve(sp.csc_array(L), row) for row in rows]).reshape(rows.shape)

    solver = direct.factorise(matrix)
    assert type(solver).__name__ == kind
    assert solver.solve(np.asfortranarray(V)) == pytest.approx(solved(matrix, V), abs=1e-11)
    assert solver.solve(V, transposed=True) == pytest.approx(solved(matrix.T, V), abs=1e-11)
    assert wide.images(matrix, V) == pytest.approx((matrix @ V.T).T, abs=1e-13)
    for own, more, back in [(2.0, 1, True), (2.0, 0, True), (1.0, 0, False), (0.0, 1, False)]:
        expected = solved(matrix, own * V + more * added) - back * V
        for of_V, of_added in ("CC", "CF", "FC"):
            found = V.copy(of_V)
            solver.update(found, own, added.copy(of_added) if more else None, back)
            assert found == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("d", [1, 3, 8, 9, 16, 23])
@pytest.mark.parametrize("coupling", [1e-60, 0.4, 1.9])
def test_a_bidiagonal_recurrence_of_any_length_and_growth(d, coupling):
    random = np.random.default_rng(7)
    lower, upper, inverse = random.uniform(0.5, 1, (3, d)) * [[coupling], [-coupling], [1]]
    L, U = np.eye(d) + np.diag(lower[1:], -1), np.eye(d) + np.diag(upper[:-1], 1)
    V = random.standard_normal((5, d))
    found = V.copy()
    kernels("tridiagonal").solve(lower, inverse, upper, 1.0, 0.0, found, 0.0, found, found)
    expected = solve_triangular(U, inverse[:, None] * solve_triangular(L, V.T, lower=True)).T
    assert ref.relative(found, expected) < 1e-13


@pytest.mark.parametrize("height", [1, 48, 49])
@pytest.mark.parametrize("rows", [1, 4, 7])
@pytest.mark.parametrize("width", [5, 1031])
def test_a_product_with_a_tile(height, rows, width):
    random = np.random.default_rng(8)
    matrix, B = random.standard_normal((height, rows)).T, random.standard_normal((height, 1100))
    out = np.ones((rows, width + 2))
    wide.product(matrix, B[:, 3 : 3 + width], 1100, out=out[:, 1:-1])
    assert ref.relative(out[:, 1:-1], matrix @ B[:, 3 : 3 + width]) < 1e-14
    assert (out[:, [0, -1]] == 1).all()
    assert ref.relative(wide.product(matrix, np.asfortranarray(B)), matrix @ B) < 1e-14


@pytest.mark.parametrize("layout", ["C", "F"])
@pytest.mark.parametrize("count", [1, 2, 7, 15, 16])
@pytest.mark.parametrize("shape", [(40, 30), (1500, 1089), (700, 2100)])
def test_an_operator_maps_a_few_columns_as_the_dense_matrix_does(shape, count, layout):
    random = np.random.default_rng(6)
    dense = random.standard_normal(shape) * (random.uniform(size=shape) < 0.02)
    columns = np.asarray(random.standard_normal((shape[1], count)), order=layout)
    for matrix in (sp.csr_array(dense), dense):
        assert MatrixOperator(matrix)(columns) == pytest.approx(dense @ columns, abs=1e-12)


@pytest.mark.parametrize(
    "method", [{}, {"order": 2}, {"evaluation": "exact", "rank": 8}, {"formulation": "full-order"}]
)
def test_a_run_resumes_with_them_and_is_the_same_without(monkeypatch, tmp_path, method):
    sde, settings = EXAMPLES["allen-cahn"](dimension=1100), {"particles": 2100} | method
    compiled = final(sde, 0.1, 0.02, **settings, output=tmp_path, every=3)
    snapshots(tmp_path)[-1].unlink()
    assert np.array_equal(final(sde, 0.1, 0.02, **settings, output=tmp_path, resume=True), compiled)
    for module in (wide, direct):
        monkeypatch.setattr(module, "kernels", lambda name: None)
    assert 0 < ref.relative(final(sde, 0.1, 0.02, **settings), compiled) < 1e-9
