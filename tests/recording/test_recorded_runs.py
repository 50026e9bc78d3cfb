"""A run with a plain drift is sampled as one with terms is, and no trap changes its answer."""

import itertools
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import textbook_drifts as textbook
from cases import against_full_order, final
from levels_of import particles_of
from support import ROOT, snapshots

import dlra_mpi as dlra

D = 96
x = np.linspace(0, 1, D)[:, None]
RUN = {"end": 0.5, "step": 0.05, "particles": 200}
SAMPLED = RUN | {"evaluation": "sampled"}


def model(drift, d=D, **more):
    waves = np.cos(2 * np.pi * np.outer(np.arange(d) / d, [0, 1, 2]))
    return dlra.SDE(d, drift=drift, noise=dlra.AdditiveNoise(0.05 * waves), initial=1.0, **more)


def events(result):
    return result._index.summary["events"]


@pytest.mark.parametrize("order", [1, 2])
def test_a_plain_drift_takes_the_very_steps_of_its_terms(order):
    terms = dlra.Pointwise(lambda t, u, c: c * (u - u * u * u), fields=[1 + x])
    drifts = lambda t, X: (1 + x) * (X - X * X * X), terms
    plain, declared = (final(model(f), order=order, **SAMPLED) for f in drifts)
    assert ref.relative(plain, declared) < 1e-12


def test_by_default_a_large_run_is_sampled_and_a_small_one_is_not():
    for particles, sampled in ((4000, 3), (20, None)):
        sde = model(lambda t, X: X - X**3, 1000)
        result = dlra.solve(sde, end=0.15, step=0.05, particles=particles, seed=1)
        assert events(result).get("sampled") == sampled


@pytest.mark.parametrize(
    ("build", "step", "more"),
    [
        (textbook.brusselator, 0.004, {"start": 1.08, "order": 2}),
        (textbook.ginzburg_landau, 0.01, {"formulation": "three-term"}),
        (textbook.shallow_water, 0.001, {"order": 2}),
        (textbook.buckley_leverett, 0.004, {"rank": 20}),
        (textbook.amari_field, 0.02, {"linear": "explicit"}),
        (textbook.barotropic_vorticity, 0.02, {"substeps": 2}),
    ],
    ids=lambda item: getattr(item, "__name__", ""),
)
def test_textbook_drifts_meet_the_tolerance_when_sampled(build, step, more):
    d, drift = build()
    run = SAMPLED | {"step": step, "end": more.get("start", 0) + 8 * step} | more
    result, error = against_full_order(model(drift, d, scale=np.linspace(1, 2, d)), **run)
    assert events(result)["sampled"] >= 7
    assert error < 1e-2


def at_the_wall(t, X):
    out = np.zeros_like(X)
    out[0] = np.sin(3 * X[-1])
    return out


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, X: 0 * X,
        lambda t, X: np.sin(9 * x + t),
        lambda t, X: (t - x) * np.roll(X, 1, 0) + x,
        lambda t, X: 0 * X if t < 0.12 else -X if t < 0.22 else np.roll(X**2, 1, 0) - X,
        at_the_wall,
        [lambda t, X: -(X**3), dlra.Pointwise(lambda t, u: np.sin(u)), lambda t, X: t * x],
    ],
)
@pytest.mark.parametrize("order", [1, 2])
def test_affine_changing_and_mixed_drifts_are_sampled(drift, order):
    result, error = against_full_order(model(drift), order=order, tolerance=1e-4, **SAMPLED)
    assert events(result)["sampled"] == 10
    assert error < 1e-4


def remembers_the_time():
    clock = {"latest": 0.0}

    def drift(t, X):
        if type(t) is float:  # so the recorder's own call takes the time that was seen last
            clock["latest"] = t
        return -(1 + 9 * clock["latest"]) * X**3

    return drift


def branches_late():
    return lambda t, X: -(X**3) if t < 0.22 or (X > -9).all() else X


def counts_the_particles():
    return lambda t, X: -(X**3) * (1 + (t > 0.22 and X.shape[1] == 3 and type(X) is not np.ndarray))


def hides_an_alias():
    def drift(t, X):
        out = alias = np.broadcast_to(x, X.shape).astype(int).astype(float)
        out -= X**3
        return alias

    return drift


@pytest.mark.parametrize(
    ("trap", "sampled", "advice"),
    [
        (remembers_the_time, 10, ""),
        (branches_late, 5, "at t = 0.25, in line"),
        (counts_the_particles, 5, "gives other values than the function"),
    ],
)
def test_a_recording_that_fails_later_gives_way_to_the_function(trap, sampled, advice):
    result, error = against_full_order(model(trap()), tolerance=1e-4, **SAMPLED)
    assert error < 1e-4
    assert events(result)["sampled"] == sampled
    assert advice in str(result)
    assert ("cannot be found" in str(result)) == bool(advice)


@pytest.mark.parametrize("drift", [hides_an_alias(), lambda t, X: -X * (X.max() < 9)])
def test_what_cannot_be_recorded_runs_exactly_and_says_why(drift):
    sde, run = model(drift, D), RUN | {"seed": 1, "particles": 3000, "end": 0.1}
    result = dlra.solve(sde, **run)
    assert np.array_equal(result.Y, dlra.solve(sde, evaluation="exact", **run).Y)
    assert "the terms of the drift cannot be found" in str(result)
    with pytest.raises(dlra.InputError, match=r"cannot be found.*or use evaluation = 'exact'"):
        dlra.solve(sde, **SAMPLED)


@pytest.mark.parametrize("since", [0.0, 0.22])
@pytest.mark.parametrize("kind", ["random", "counter", "branch"])
def test_a_drift_that_is_no_function_of_a_particle_is_refused(kind, since):
    rng, calls = np.random.default_rng(0), itertools.count()
    factor = {
        "random": lambda X: rng.random(),
        "counter": lambda X: next(calls) % 3,
        "branch": lambda X: 2.0 if X.max() > 1.22 else 1.0,
    }[kind]
    sde = model(lambda t, X: -0.1 * X**3 * (factor(X) if t >= since else 1))
    with pytest.raises((dlra.InputError, dlra.RunError), match="other columns of X, or is random"):
        dlra.solve(sde, seed=1, **RUN)


def test_a_resume_repeats_a_run_whose_recording_changes(tmp_path):
    sde, run = model(branches_late()), SAMPLED | {"seed": 1, "order": 2}
    whole = dlra.solve(sde, output=tmp_path, every=3, **run)
    for kept in (4, 2):
        for late in snapshots(tmp_path)[kept:]:
            late.unlink()
        parts = dlra.solve(sde, output=tmp_path, resume=True, **run)
        assert np.array_equal(parts.Y, whole.Y)
        assert "at t = 0.25, in line" in str(parts)
    assert np.array_equal(pickle.loads(pickle.dumps(parts)).Y, whole.Y)


def test_a_run_that_an_earlier_release_stored_with_a_plain_drift_resumes(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/plain-drift", tmp_path / "out")
    sde = model(lambda t, X: (1 + x) * (X - X**3))
    run = {"end": 0.4, "step": 0.1, "particles": 20, "seed": 1, "shadows": 2}
    resumed = dlra.solve(sde, output=tmp_path / "out", resume=True, **run)
    full = dlra.solve(sde, formulation="full-order", **run)
    assert ref.pathwise(resumed.particles(), full.particles()) < 1e-2
    assert len(dlra.open_run(tmp_path / "out")) == 3


def test_an_estimate_replays_a_plain_drift_that_depends_on_the_time():
    """u' = −t u³ has the solution (u₀⁻² + t²)^(−1/2), and the drift also moves it round a ring."""

    def drift(t, X):
        return -t * np.roll(X, 1, axis=0) ** 3

    sde = dlra.SDE(400, drift=drift, initial=lambda rng, n: np.tile(rng.uniform(1, 2, n), (400, 1)))
    answers = dlra.estimate(sde, {"m": "mean"}, end=1, step=0.02, accuracy=3e-4, seed=1)
    found = answers["m"]
    assert abs(found.value[0] - (5**0.5 - 2**0.5)) < 3 * np.hypot(found.error[0], found.bias[0])
    assert particles_of(answers, "rank") > 5 * particles_of(answers, "full order")


@pytest.mark.parametrize(
    "section", ["[ensemble]\nparticles = 9", '[estimate.quantities]\nfield = "mean"']
)
def test_dlra_check_names_the_line(cli, section):
    Path("model.py").write_text(
        "import dlra_mpi as dlra\n"
        "def drift(t, X):\n"
        "    return -X.max(axis=0) * X\n"
        "def build():\n"
        "    return dlra.SDE(40, drift=drift, initial=1.0)\n"
    )
    head = '[model]\npython = "model.py:build"\n[time]\nend = 0.2\nstep = 0.1\n'
    Path("case.toml").write_text(head + section)
    assert "line 3 of model.py, `return -X.max(axis=0) * X`" in cli("check", "case.toml").ok().out
