"""A resume adds to the stored sums, and only if they are sums of the same thing."""

import dataclasses
import shutil
import types
from functools import partial

import h5py
import numpy as np
import pytest
from known_answers import KNOWN
from levels_of import particles_of
from support import ROOT

import dlra_mpi as dlra

RUN = {"end": 1.0, "step": 0.25, "refine": False, "seed": 1, "accuracy": 0.1}
OU = dlra.SDE(1, linear=[-1.0], noise=dlra.AdditiveNoise([1.0]), initial=1.0)


@dataclasses.dataclass(slots=True)
class Above:
    _level: float

    def __call__(self, X):
        return X[0] > self._level


def above(X, level):
    return X[0] > level


def of_module(level):
    settings = types.ModuleType("settings")
    settings.LEVEL = level
    return lambda X: X[0] > settings.LEVEL


def hidden(level):
    """Its code shows nothing, as a library's object holds the level."""
    line = np.polynomial.Polynomial([-level, 1.0]).__call__
    held = iter([line] * 10**6)
    return lambda X: next(held)(X[0]) > 0


def applying(function):
    return lambda X: function(X[0])


TINY = 1e-6  # no value on a few states shows this change of a threshold
CHANGES = {
    "constant": (lambda X: X[0] > 0.5, lambda X: X[0] > 0.500001),
    "comparison": (lambda X: X[0] > 0.5, lambda X: X[0] >= 0.5),
    "partial": (partial(above, level=0.0), partial(above, level=TINY)),
    "object": (Above(0.0), Above(TINY)),
    "module": (of_module(0.0), of_module(TINY)),
    "hidden": (hidden(0.0), hidden(0.1)),
    "ufunc": (applying(np.cos), applying(np.exp)),
    "kind": ("mean", "variance"),
    "outputs": tuple(dlra.Path([[w]], lambda t, v: v[-1, 0]) for w in (1.0, 2.0)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_quantity_is_refused(tmp_path, name):
    old, new = CHANGES[name]
    first = dlra.estimate(OU, {"q": old}, output=tmp_path, **RUN)
    assert dlra.estimate(OU, {"q": old}, output=tmp_path, resume=True, **RUN)["q"] == first["q"]
    before = (tmp_path / "estimate.h5").read_bytes()
    with pytest.raises(dlra.InputError, match=r"cannot resume: .*q"):
        dlra.estimate(OU, {"q": new}, output=tmp_path, resume=True, **RUN)
    assert (tmp_path / "estimate.h5").read_bytes() == before


def test_a_counter_or_a_docstring_is_no_change(tmp_path):
    calls = {"count": 0}

    def first(X):
        calls["count"] += 1
        return X[0] > 0

    def second(X):
        """Whether the state is positive."""
        calls["count"] += 1
        return X[0] > 0

    found = [
        dlra.estimate(OU, {"q": f}, output=tmp_path, resume=True, **RUN) for f in (first, second)
    ]
    assert found[0]["q"] == found[1]["q"]


def test_a_drift_that_is_changed_far_from_the_start_is_refused(tmp_path):
    def run(wall):
        noise = dlra.AdditiveNoise([0.5])
        sde = dlra.SDE(1, drift=lambda t, X: 1 - np.maximum(X - wall, 0), noise=noise)
        dlra.estimate(sde, {"q": "mean"}, output=tmp_path, resume=True, **RUN | {"end": 10})

    run(5)
    with pytest.raises(dlra.InputError, match="drift at the end changed"):
        run(7)


@pytest.mark.parametrize(
    "change", [{"end": 2}, {"step": 0.5}, {"refine": True}, {"order": 1}, {"seed": 2}]
)
def test_changed_settings_are_refused(tmp_path, change):
    dlra.estimate(OU, {"q": "mean"}, output=tmp_path, **RUN)
    with pytest.raises(dlra.InputError, match=f"{next(iter(change))} was"):
        dlra.estimate(OU, {"q": "mean"}, output=tmp_path, resume=True, **RUN | change)


def test_a_damaged_file_is_refused(tmp_path):
    dlra.estimate(OU, {"q": "mean"}, output=tmp_path, **RUN)
    with h5py.File(tmp_path / "estimate.h5", "r+") as file:
        file["sums/numbers"][-3] += 1e-9
    with pytest.raises(dlra.InputError, match=r"is damaged.*--overwrite"):
        dlra.estimate(OU, {"q": "mean"}, output=tmp_path, resume=True, **RUN)


def test_a_pilot_that_comes_out_differently_is_not_pooled_with_the_old_one(tmp_path, monkeypatch):
    known = KNOWN["wells"]()
    first = known.estimate(1, output=tmp_path, accuracy=0.015)
    monkeypatch.setattr("dlra_mpi.estimation.pilot._TOLERANCE", 0.5)
    second = known.estimate(1, output=tmp_path, resume=True, accuracy=0.008)
    assert particles_of(second, "rank 10 at") == particles_of(first, "rank 10 at") > 0
    assert particles_of(second, "rank 10′") > 1000
    assert max(known.scores(second).values()) < 4


def test_an_estimate_of_this_format_resumes(tmp_path):
    """`stored_estimate` made the fixture, at an accuracy of 0.01."""
    shutil.copy(ROOT / "tests/fixtures/format-3/estimate.h5", tmp_path)
    with h5py.File(tmp_path / "estimate.h5") as file:
        stored = file["variance"][()]
    assert stored_estimate(tmp_path, 0.01)["variance"].value == pytest.approx(stored, rel=1e-9)
    value, error, _ = stored_estimate(tmp_path, 0.005)["variance"]
    assert np.linalg.norm(value - KNOWN["wells"]().truths["variance"][::8]) < 4 * np.linalg.norm(
        error
    )


def stored_estimate(folder, accuracy):
    noise = dlra.AdditiveNoise(np.linspace(0.2, 0.8, 64))
    sde = dlra.SDE(64, drift=dlra.Pointwise(lambda t, u: u - u * u * u), noise=noise, initial=0.5)
    quantities = {"variance": "variance", "peak": dlra.Path([9], lambda t, v: v[:, 0].max(axis=0))}
    keywords = RUN | {"step": 0.1, "order": 1, "accuracy": accuracy}
    return dlra.estimate(sde, quantities, output=folder, resume=True, **keywords)
