"""Case files for `dlra estimate`, and what the command stored."""

from pathlib import Path

import h5py
import numpy as np

# Each is a model, its end and step, the level that counts as hot, and an accuracy.
TINY = ('builtin = "allen-cahn"\nparameters.dimension = 8', 0.4, 0.1, 0.5, 0.01)
PILOTED = ('builtin = "allen-cahn"\nparameters.dimension = 1024', 2, 0.1, 0.9, 0.02)

# Once `hot` has seen AFTER particles, it executes the environment's ACTION, a single time. The
# file is the same with and without that, as a resume requires.
FUNCTIONS = """\
import os, signal, time
from mpi4py import MPI
print("loaded", file=open("loads", "a"))
seen = 0
def hot(X):
    global seen
    seen += X.shape[1]
    if seen > int(os.environ.get("AFTER", 0)):
        exec(os.environ.pop("ACTION", ""), globals() | {{"process": MPI.COMM_WORLD.rank}})
    return X.max(axis=0) > {level}
def peak(times, values):
    return values[:, 0].max(axis=0)
"""


def write_estimate(kind=TINY, more="", name="case.toml"):
    model, end, step, level, accuracy = kind
    Path("quantities.py").write_text(FUNCTIONS.format(level=level))
    Path(name).write_text(
        f"[model]\n{model}\n[time]\nend = {end}\nstep = {step}\n[ensemble]\nseed = 1\n{more}\n"
        f"[estimate]\naccuracy = {accuracy}\nrefine = false\n[estimate.quantities]\n"
        'field = "variance"\nhot = "quantities.py:hot"\n'
        'peak = { outputs = [3], function = "quantities.py:peak" }\n'
    )
    return name


def stored_answers(folder="out"):
    """The values, errors and biases by the names of their datasets, read with h5py alone."""
    with h5py.File(Path(folder, "estimate.h5")) as file:
        return {name: item[()] for name, item in file.items() if name not in ("sums", "unknown")}


def assert_same_answers(first, second):
    first, second = stored_answers(first), stored_answers(second)
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_allclose(first[name], second[name], 1e-7, 1e-12, err_msg=name)
