"""Seeded property tests of the QR, the moments, truncation and the noise."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st

from dlra_mpi.base.algebra.qr import parallel_qr
from dlra_mpi.base.algebra.wide import Stack
from dlra_mpi.base.arrays import share
from dlra_mpi.base.keyed import Normals, Purpose
from dlra_mpi.base.parallel.team import Team
from dlra_mpi.base.state.moments import measure
from dlra_mpi.integrators.spectrum import truncate

seeded = settings(derandomize=True, max_examples=150, deadline=None, database=None)


@st.composite
def matrices(draw, most_rows=12):
    """Of any shape, scale and condition, some with repeated or zero rows."""
    rows, width = draw(st.integers(1, most_rows)), draw(st.integers(1, 60))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    spreads = np.logspace(0, -draw(st.integers(0, 20)), rows)
    A = random.standard_normal((rows, rows)) @ (
        spreads[:, None] * random.standard_normal((rows, width))
    )
    A[-1] = draw(st.sampled_from([A[-1], A[0], 0 * A[0]]))
    return A * 10.0 ** draw(st.integers(-60, 60))


@seeded
@given(matrices())
def test_qr_makes_U_orthonormal_and_keeps_X(A):
    qr = parallel_qr(Team(), A.copy())
    U, Y = qr.rows(), np.random.default_rng(0).standard_normal((len(A), 9))
    assert np.abs(U @ U.T - np.eye(min(A.shape))).max() < 1e-13
    assert np.abs(U.T @ (qr.R @ Y) - A.T @ Y).max() <= 1e-13 * np.abs(A).max()
    assert not np.tril(qr.R, -1).any()
    assert (np.diag(qr.R) >= 0).all()


@seeded
@given(matrices(), st.floats(-14, 0))
def test_truncation_keeps_its_budget_and_wastes_no_rank(Y, exponent):
    M = Y.shape[1]
    moments, size = measure(Team(), Stack([Y]), M, Y.mean(axis=1)), np.sum(Y**2) / M
    budget = 10**exponent * size
    axes, dropped = truncate(moments, budget, len(Y), 0.0)
    lost = np.sum((Y - axes.T @ (axes @ Y)) ** 2) / M
    assert lost <= budget * (1 + 1e-6)
    assert dropped == pytest.approx(lost, rel=1e-4, abs=1e-20 * size)
    one_fewer = np.sum(np.linalg.svd(Y, compute_uv=False)[len(axes) - 1 :] ** 2) / M
    assert len(axes) == 1 or one_fewer > budget * (1 - 1e-6)


@seeded
@given(st.integers(0, 10**6), st.integers(1, 50))
def test_shares_cover_the_range_evenly(total, parts):
    spans = [share(total, parts, part) for part in range(parts)]
    assert [span.start for span in spans] + [total] == [0] + [span.stop for span in spans]
    assert np.ptp([span.stop - span.start for span in spans]) <= 1


@settings(seeded, max_examples=30)
@given(
    st.sampled_from([1, 7, 300, 40_000]), st.integers(0, 50), st.integers(1, 50), st.integers(0, 9)
)
def test_a_particles_noise_depends_on_its_index_alone(count, first, size, extra):
    first += 32768 // max(count, 4) - 1 if first % 2 else 0  # across the end of a block
    expected = ref.increments(5, 3, count, first + size, 1.0)[:, first:]
    normals = Normals(5, Purpose.NOISE, 3, count, first + size + extra)
    assert np.array_equal(normals.span(slice(first, first + size)), expected)
    assert np.array_equal(normals.at(first + np.arange(size)[::-1]), expected[:, ::-1])
