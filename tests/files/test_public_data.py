"""Public models and files, against their published or independently computed values."""

import sys

import numpy as np
import pytest
import reference as ref
import scipy.io
import scipy.linalg as la
from support import DLRA, launch, snapshots, stored_X, write_case

import dlra_mpi as dlra
from dlra_mpi.base.arrays import dense
from dlra_mpi.readers.files import DataFile

# Runs a command, then prints its peak memory in kB.
MEASURED = [
    sys.executable,
    "-c",
    "import resource, sys; from dlra_mpi.cli.main import main; status = main(sys.argv[1:]);"
    "sys.stdout.write('peak=%d\\n' % resource.getrusage(0).ru_maxrss); sys.exit(status)",
]


def peak_bytes(*arguments, n):
    out = launch(*MEASURED, *arguments, n=n, timeout=230).ok().out
    peaks = [1024 * int(part.split()[0]) for part in out.split("peak=")[1:]]
    assert len(peaks) == n
    return max(peaks)


def covariance_of(cli, path, end, step):
    cli(
        "run", write_case(f'file = "{path}"', end=end, step=step, particles=10_000, every=10**6)
    ).ok()
    return ref.covariance(stored_X("out"))


@pytest.mark.long
def test_the_large_rail_in_under_1_GB(data, here):
    model = f'file = "{data}/rail_20209.mat"'
    case = write_case(model, end=4500, step=20, particles=100_000, every=1000)
    assert peak_bytes("run", case, n=2) < 1e9
    last = dlra.open_run("out")[-1]
    assert last.variance.sum() == pytest.approx(1.22939e-2, rel=0.02)
    assert last.modes(3)[0] == pytest.approx([3.6359e-3, 2.5603e-3, 1.6291e-3], rel=0.02)


@pytest.mark.long
def test_analysis_of_a_100_GB_ensemble_in_under_1_GB(here):
    model = 'builtin = "gbm"\nparameters.dimension = 50000'
    launch(*DLRA, "run", write_case(model, end=0.06, particles=250_000), n=2).ok()
    flags = ["--exceed", "101", "--covariance", "0:50", "--paths", "0,7"]
    assert max(peak_bytes("analyze", "out", *flags, n=n) for n in (1, 3)) < 1e9


@pytest.mark.parametrize(("name", "trace"), [("rail_371", 2.82505e-4), ("rail_1357", 9.27654e-4)])
def test_the_small_rails(cli, data, name, trace):
    P = covariance_of(cli, data / f"{name}.mat", 4500, 20)
    error = np.sqrt(2 / 10_000) * np.linalg.norm(P)  # of the trace, for a Gaussian
    assert abs(np.trace(P) - trace) < 4 * error


@pytest.mark.parametrize(
    ("name", "end", "step"), [("heat-cont", 60, 0.05), ("pde", 0.05, 1e-4), ("building", 30, 0.01)]
)
@pytest.mark.long
def test_published_gramians(cli, data, name, end, step):
    S = dense(scipy.io.loadmat(data / f"{name}.mat")["S"])
    assert ref.relative(covariance_of(cli, data / f"{name}.mat", end, step), S.T @ S) < 0.05


@pytest.mark.long
def test_the_space_station_against_a_lyapunov_solve(cli, data):
    A, B = (dense(scipy.io.loadmat(data / "iss1R.mat")[name]) for name in "AB")
    P, S = la.solve_continuous_lyapunov(A, -B @ B.T), la.expm(20 * A)
    P -= S @ P @ S.T
    error = np.sqrt((np.trace(P) ** 2 + np.sum(P**2)) / 10_000)  # in the Frobenius norm
    assert np.linalg.norm(covariance_of(cli, data / "iss1R.mat", 20, 0.02) - P) < 3 * error


@pytest.mark.parametrize(
    ("name", "end", "step"), [("building", 10, 0.01), ("iss1R", 10, 0.02), ("rail_371", 4500, 20)]
)
def test_the_tolerance_is_met(cli, data, name, end, step):
    case = write_case(f'file = "{data}/{name}.mat"', end=end, step=step, particles=400, every=10**6)
    assert "warning" not in cli("run", case).ok().err
    cli("run", case, "-o", "full", "--set", "method.formulation=full-order").ok()
    true = ref.pathwise(stored_X("out"), stored_X("full"))
    assert true < 1e-2
    assert 1 / 2.5 < dlra.open_run("out")[-1].error / true < 2.5


def test_the_building_never_spends_its_slack_on_a_direction_that_grows(cli, data):
    """At this tolerance it needs all 48 directions, and the error decays while it has them."""
    model, method = f'file = "{data}/building.mat"', "[method]\ntolerance = 1e-3"
    cli("run", write_case(model, method, end=10, step=0.01, particles=200, every=10**6)).ok()
    assert dlra.open_run("out").series["error"][200:].max() < 0.5e-3


def test_matrix_market_files_equal_the_mat_file(cli, data):
    parts = "\n".join(f'{name} = "{data}/rail_1357_c60.{name}"' for name in "ABE")
    for name, model in (("market", parts), ("mat", f'file = "{data}/rail_1357.mat"')):
        cli("run", write_case(model, end=100, step=20), "-o", name).ok()
    assert np.array_equal(stored_X("market"), stored_X("mat"))
    cli("analyze", "mat", "--outputs", data / "rail_1357_c60.C").ok()


def test_a_singular_mass_matrix_is_refused(cli, data):
    cli("run", write_case(f'file = "{data}/peec.mat"')).refused("mass matrix E is singular")


def test_a_solution_of_no_low_rank_says_so(data):
    K = DataFile(str(data / "1138_bus.mtx")).load("")
    sde = dlra.SDE(1138, linear=-K, noise=dlra.AdditiveNoise(np.eye(1138)))
    with pytest.warns(RuntimeWarning) as caught:
        dlra.solve(sde, end=0.02, step=0.01, particles=1200, seed=1)
    assert any("does not look low rank" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("name", "cause"), [("damaged", "size line"), ("is_tar", "tar archive")])
def test_damaged_files_are_named_with_their_cause(cli, data, name, cause):
    path = data / f"1138_bus_{name}.mtx"
    cli("run", write_case(f'A = "{path}"\nB = "{path}"')).refused(path.name, cause)


def test_matlab_7_3(data):
    assert DataFile(str(data / "v73_array.mat")).load("a2x2").tolist() == [[1, 3], [4, 2]]
    sparse = DataFile(str(data / "v73_sparse.mat")).load("sparse_random")
    assert sparse.toarray().tolist() == [[0, 6, 0], [8, 0, 1], [0, 0, 9]]


def test_winters_as_an_initial_ensemble(cli, data):
    start = f'[initial]\nensemble = "{data}/sst_ndjfm_anom_samples.csv"\n[method]\ntolerance = 1e-6'
    model = 'builtin = "allen-cahn"\nparameters.dimension = 450'
    cli("run", write_case(model, start, particles=50, end=0.02)).ok()
    P = np.cov(stored_X(snapshots("out")[0]))
    assert np.linalg.matrix_rank(P) == 49
    assert np.trace(P) == pytest.approx(131.3863, abs=1e-4)
