"""Attributes that are set on an SDE after its construction are read as its arguments are."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import write_case

import dlra_mpi as dlra
from dlra_mpi.models.model import Model
from dlra_mpi.models.sde import checked
from dlra_mpi.storage.index import read_index, write_index

NOISE = dlra.LinearNoise([0.5 * np.eye(4)])
BASE = {"linear": -np.eye(4), "noise": NOISE, "initial": 1.0, "components": {"v": 2, "w": 2}}


def solved(sde):
    return dlra.solve(sde, end=0.2, step=0.1, particles=20, seed=1)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("calculus", "Stratonovitch"),
        ("calculus", None),
        ("dimension", 4.5),
        ("linear", np.full((4, 4), np.nan)),
        ("linear", 1j * np.eye(4)),
        ("mass", np.eye(3)),
        ("mass", lambda X: X),
        ("grid", (3, 2)),
        ("components", {"v": 2, "w": 1}),
        ("scale", np.array([1.0, -1, 1, 1])),
        ("initial", dlra.Gaussian([1.0, 2.0])),
    ],
)
def test_a_bad_attribute_gets_the_error_of_the_constructor(name, value):
    with pytest.raises(dlra.InputError) as expected:
        dlra.SDE(**{"dimension": 4, **BASE, name: value})
    sde = dlra.SDE(4, **BASE)
    setattr(sde, name, value)
    with pytest.raises(dlra.InputError) as found:
        solved(sde)
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("calculus", "stratonovich"),
        ("linear", [-1, -2, -3, -4]),
        ("linear", sp.coo_matrix(np.diag(np.int8([-100, -2, -3, -4])))),
        ("mass", np.array([1, 2, 3, 4])),
        ("scale", {"v": 10, "w": 1}),
        ("components", None),
        ("initial", [1, 2, 3, 4]),
    ],
)
def test_an_attribute_may_have_any_form_that_the_constructor_takes(name, value):
    sde = dlra.SDE(4, **BASE)
    setattr(sde, name, value)
    expected = solved(dlra.SDE(4, **BASE | {name: value}))
    assert np.array_equal(solved(sde).particles(), expected.particles())
    assert getattr(sde, name) is value


@pytest.mark.parametrize(
    ("typed", "meant"),
    [(typed, "ito") for typed in ("Ito", "itô", "ITÔ", "Ito\u0302", "Itō")]
    + [("Stratonovich", "stratonovich")],
)
def test_the_calculus_may_have_capitals_and_an_accent(typed, meant):
    expected = solved(dlra.SDE(4, **BASE, calculus=meant)).particles()
    sde = dlra.SDE(4, **BASE)
    sde.calculus = typed
    assert np.array_equal(solved(sde).particles(), expected)
    assert dlra.SDE(4, **BASE, calculus=typed).calculus == meant


def stored(sde, end):
    return dlra.solve(sde, end=end, step=0.1, particles=20, seed=1, output="out", resume=True)


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize("typed", ["Ito", "Stratonovich"])
def test_a_run_that_recorded_its_calculus_as_typed_goes_on_in_that_of_ito(typed):
    stored(dlra.SDE(4, **BASE), 0.1)
    index = read_index(Path("out"))
    index.fingerprint["calculus"]["text"] = typed
    write_index(Path("out"), index)
    with pytest.raises(dlra.InputError, match="calculus changed: the run took it as 'ito'"):
        stored(dlra.SDE(4, **BASE, calculus="Stratonovich"), 0.2)
    resumed = stored(dlra.SDE(4, **BASE, calculus="Ito"), 0.2)
    assert np.array_equal(resumed.particles(), solved(dlra.SDE(4, **BASE)).particles())


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize("name", ["linear", "mass", "scale"])
def test_a_run_that_was_stored_with_sums_in_single_precision_resumes(name, monkeypatch):
    """As when an attribute reached the run in float32."""
    value = np.float32(np.eye(4) + np.random.default_rng(0).random((4, 4)) / 7)
    value = value[0] if name == "scale" else value

    def sde(value):
        return dlra.SDE(4, **BASE | {name: value})

    def unchecked(given):
        found = checked(given)
        setattr(found, name, value)
        return found

    with monkeypatch.context() as patch:
        patch.setattr("dlra_mpi.models.model.checked", unchecked)
        stored(sde(value), 0.1)
    others = [value * np.float32(1.001), np.float64(value) * (1 + 1e-9)]
    for other in others + [np.nextafter(value, 9)] * (name != "scale"):
        with pytest.raises(dlra.InputError, match=f"{name}.* changed"):
            stored(sde(other), 0.2)
    assert stored(sde(value), 0.2).mean == pytest.approx(solved(sde(value)).mean, rel=1e-5)


def test_attributes_need_agree_only_when_the_run_starts():
    sde = dlra.SDE(2)
    sde.coordinates = [7, 8]
    sde.scale = {"v": 10, "w": 1}
    sde.initial = dlra.Gaussian([[1, 2], [3, 4]])
    sde.components = {"v": 2, "w": 2}
    sde.grid = [2, 2]
    sde.dimension = 4
    sde.remark = "an attribute of the user's own"
    result = solved(sde)
    assert result.mean == pytest.approx([1, 2, 3, 4])
    assert result.coordinates.tolist() == [7, 8, 7, 8]


def test_changes_in_place_are_used_and_checked():
    sde = dlra.SDE(4, linear=-np.eye(4))
    sde.initial.mean = [1, 2, 3, 4]
    sde.linear.data[:] = 0
    assert solved(sde).mean == pytest.approx([1, 2, 3, 4])
    sde.linear.data[2] = np.inf
    with pytest.raises(dlra.InputError, match=r"linear.*non-finite.*\(2, 2\)"):
        solved(sde)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_run_holds_no_second_copy_of_a_matrix(form):
    matrix = np.ones((500, 500))
    sde = dlra.SDE(500, linear=form(matrix), mass=form(matrix))
    tracemalloc.start()
    model = Model.of(sde)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert model.linear.A.matrix.sum() == model.linear.E.sum() == matrix.size
    assert held < matrix.nbytes / 10


def test_a_case_file_builds_on_attributes_that_its_model_has_set(cli):
    Path("model.py").write_text(
        "import dlra_mpi as dlra\n"
        "def build():\n"
        "    sde = dlra.SDE(4)\n"
        "    sde.initial, sde.scale, sde.coordinates = [1, 2, 3, 4], {'v': 9, 'w': 1}, [7, 8]\n"
        "    return sde\n"
    )
    model = 'python = "model.py:build"\ncomponents = { v = 2, w = 2 }'
    cli("run", write_case(model, "[initial]\ncovariance = 1e-12", end=0.02)).ok()
    assert dlra.open_run("out")[-1].mean == pytest.approx([1, 2, 3, 4], abs=1e-5)
