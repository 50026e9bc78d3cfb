"""A fit is sized for the mean error that the budget allows, and unusual particles get own rows."""

from types import SimpleNamespace

import numpy as np
import pytest
from cases import against_full_order
from hard_models import bumps
from scipy.stats import zscore
from support import snapshots

import dlra_mpi as dlra
from dlra_mpi.evaluation.sampled import pool, sizing
from dlra_mpi.evaluation.sampled.fit import Fitter
from dlra_mpi.models.terms.protocol import evaluate

RUN = {"end": 0.4, "step": 0.02, "particles": 3000, "seed": 1, "evaluation": "sampled"}
KINDS = ["pointwise", "then", "noise"]


def fits_of(sde, **settings):
    """Each fit of a run, with every particle's squared error from a dense evaluation."""
    tested, found = Fitter.tested, []

    def watched(self, drawn, known, budget, diffusion):
        fitted, step, state = tested(self, drawn, known, budget, diffusion), self._step, self._state
        batch = step.batch(state.U.T @ state.Y)
        gaps = evaluate(step.terms, step.stage(), batch).increment(step.dt)
        errors = []
        for factor in fitted.factors:
            gaps = gaps - factor.slab.T @ factor.Z
            errors.append((gaps**2).sum(axis=0))
        allowed = budget.truncation(state.moments.variance)
        rows = len(fitted.factors[0].Z)
        found.append(SimpleNamespace(fitted=fitted, errors=errors, allowed=allowed, rows=rows))
        found[-1].far = np.argsort(-(zscore(state.Y[:-1], axis=1) ** 2).sum(axis=0))[:10]
        found[-1].replayed = [factor.source(step.batch(state.Y)) for factor in fitted.factors]
        return fitted

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Fitter, "tested", watched)
        dlra.solve(sde, **RUN | settings)
    return found


@pytest.fixture(scope="module", params=KINDS)
def fits(request):
    return fits_of(bumps(request.param))


def test_the_mean_error_is_near_the_aim(fits):
    loads = np.array([fit.errors[-1].mean() / (0.5 * fit.allowed) for fit in fits[5:]])
    assert 0.2 < np.median(loads) < 2
    assert loads.max() < 10


def test_the_error_that_a_fit_reports_is_the_true_one_within_its_scatter(fits):
    ratios = [fit.fitted.factors[0].misfit / fit.errors[0].mean() for fit in fits[5:]]
    assert 0.5 < np.median(ratios) < 2


def test_most_steps_need_one_fit(fits):
    assert sum(fit.fitted.repeated for fit in fits[5:]) <= 3


def test_a_row_of_its_own_makes_a_particle_exact_and_leaves_the_others_alone(fits):
    with_rows = [fit for fit in fits if len(fit.errors) == 2]
    assert with_rows
    for fit in with_rows:
        (before, after), Z = fit.errors, fit.fitted.factors[1].Z
        own = Z.any(axis=0)
        assert own.sum() == len(Z) <= 8
        assert before[own].min() > 20 * fit.allowed
        assert after[own].max() < 1e-12 * fit.allowed
        assert np.array_equal(before[~own], after[~own])
        assert np.array_equal(fit.replayed[1], Z)


def test_the_rows_follow_the_tolerance():
    rows = [fits_of(bumps(), tolerance=tolerance)[-1].rows for tolerance in (1e-1, 1e-2, 1e-3)]
    assert 1.3 * rows[0] < rows[1] < rows[2] / 1.3


def test_the_farthest_particles_are_fitted_better_for_being_in_the_sample(monkeypatch):
    def tail():
        return np.median([fit.errors[0][fit.far].mean() / fit.allowed for fit in fits_of(bumps())])

    with_them = tail()
    monkeypatch.setattr(pool, "score_sums", lambda step, _: step.tie_breakers)
    assert tail() > 5 * with_them


def test_a_fit_counts_as_discarded(monkeypatch):
    """With no truncation, all that one step loses is the error of its fit."""
    monkeypatch.setattr("dlra_mpi.evaluation.budget.StepBudget.truncation", lambda *_: 0.0)
    result, error = against_full_order(bumps(), **RUN | {"end": 0.02, "tolerance": 1e-3})
    assert error > 1e-5
    assert 1 / 4 < result.discarded / error**2 < 4


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_the_run_meets_the_tolerance_and_a_resume_repeats_it(tmp_path, kind, order):
    settings = RUN | {"order": order, "particles": 1500}
    whole, error = against_full_order(bumps(kind), **settings)
    assert 1e-2 / 50 < error < 1e-2 / 2
    dlra.solve(bumps(kind), **settings, output=tmp_path, every=10)
    snapshots(tmp_path)[-1].unlink()
    resumed = dlra.solve(bumps(kind), **settings, output=tmp_path, every=10, resume=True)
    assert np.array_equal(resumed.particles(), whole.particles())


BOUNDS = sizing.Bounds(aim=1.0, harmless=2.0, round_off=0.0)


@pytest.mark.parametrize(
    ("random", "worst", "share", "passed", "failed"),
    [
        (1.0, [40.0, 10], 1e-3, True, []),
        (1.0, [60.0, 900], 1e-3, True, [9, 8]),  # the worst first
        (1.0, [100.0] * 12, 1e-3, True, range(8, 16)),  # only eight get rows
        (1.0, [100.0] * 12, 1e-2, False, range(8, 20)),  # the tail outweighs the aim
        (1.0, [9000.0] * 6, 0.0, False, range(8, 14)),  # the points show nothing of these
        (6.0, [0.5], 1e-3, False, range(8)),
        (0.0, [1.5], 1e-3, True, []),
        (0.0, [3.0, 1], 1e-3, False, [8]),  # an event that ordinary particles have nothing of
    ],
)
def test_the_verdict(random, worst, share, passed, failed):
    test = sizing.Test(np.r_[[random] * 8, worst], 8, 8 + np.arange(len(worst)), share, 10_000)
    verdict = sizing.Verdict.of(test, BOUNDS)
    assert (verdict.passed, list(verdict.failed)) == (passed, list(failed))


def test_without_shadows_the_fit_and_the_truncation_share_the_budget():
    """The losses of a noise add up exactly, and nothing measures them."""
    result, error = against_full_order(bumps("noise"), **RUN, shadows=0, tolerance=1e-3)
    assert max(error, result.discarded**0.5) < 1e-3
