"""A Result that one job has pickled, and another loads."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from support import script

import dlra_mpi as dlra

pytestmark = pytest.mark.usefixtures("here")
START = """
import pickle, sys, numpy as np, dlra_mpi as dlra
from mpi4py import MPI
process = MPI.COMM_WORLD.rank
"""
SAVE = f"""{START}
sde = dlra.SDE(2, noise=dlra.AdditiveNoise(np.diag([1, 2])))
result = dlra.solve(sde, end=1, step=0.5, particles=1000, seed=1)
np.save(f"X{{process}}", result.particles())
with open(f"{{process}}.pickle", "wb") as file:
    pickle.dump(result, file)
"""


@pytest.mark.long
def test_a_pickle_of_two_processes_in_later_jobs():
    script(SAVE, n=2).ok()
    X = np.load("X0.npy")
    for name in ("0.pickle", "1.pickle"):
        result = pickle.loads(Path(name).read_bytes())
        with pytest.raises(dlra.InputError, match="500 of the 1,000 particles"):
            result.variances()
        assert result.variance == pytest.approx(X.var(axis=1))
        assert result.modes()[0] == pytest.approx(np.linalg.eigvalsh(np.cov(X, bias=True))[::-1])
        with pytest.raises(dlra.InputError, match="shared out among other processes"):
            dlra.solve(dlra.SDE(2, initial=result), end=2, step=0.5, seed=1)

    load = START + "np.save(f'v{{process}}', pickle.load(open({}, 'rb')).variances().value)"
    script(load.format("f'{process}.pickle'"), n=2).ok()
    assert np.load("v1.npy") == pytest.approx(X.var(axis=1))
    done = script(load.format("'0.pickle'"), n=2, timeout=60)
    assert (bool(done.status), "its own pickle" in done.err) == (True, True)
