"""Take one measurement under mpiexec, and print it as JSON. Its argument is a JSON object."""

import json
import os
import sys
import time
from dataclasses import asdict
from typing import Any

import numpy as np
from common import model, peak_memory
from mpi4py import MPI

from dlra_mpi import SDE
from dlra_mpi.base.parallel.team import Team
from dlra_mpi.driver.resources import Network
from dlra_mpi.driver.trial import measure_step
from dlra_mpi.integrators.integrator import Integrator
from dlra_mpi.integrators.resolving import resolve_method
from dlra_mpi.models.model import Model

WORLD = MPI.COMM_WORLD
SEED = 1


def march(team: Team, sde: SDE, job: dict[str, Any], particles: int, **method: Any) -> Any:
    """The integrator, its last state, and the seconds of each step."""
    dt, held = job["dt"], Model.of(sde)
    resolved = resolve_method(held, particles, **{"shadows": 0} | method)
    integrator = Integrator(team, held, resolved, particles, SEED, job["end"])
    state, seconds = integrator.start(dt), []
    for step in range(job["steps"]):
        if step == job["steps"] - job["timed"]:
            team.clock.read()
            team.clock.seconds.clear()
        team.collect(None)
        started = time.perf_counter()
        state = integrator.advance(state, step, step * dt, dt, (step + 1) * dt)
        seconds.append(max(team.collect(time.perf_counter() - started)))
    return integrator, state, seconds


def product(job: dict[str, Any]) -> dict[str, Any]:
    team, sde, M = Team(WORLD), model(job["model"], **job["parameters"]), job["particles"]
    integrator, state, seconds = march(team, sde, job, M, **job["method"])
    parts = team.clock.read()
    found = {
        "seconds": float(np.mean(seconds[-job["timed"] :])),
        "memory": peak_memory(WORLD),
        "parts": {part: spent / sum(parts.values()) for part, spent in parts.items()},
        "events": dict(state.counts),
    }
    if job.get("compared"):
        # A particle's noise depends on its index alone, so a small full-order run follows the
        # first particles of the large one.
        count = job["compared"]
        X = state.ensemble.pick(team, M, np.arange(count))
        _, full, _ = march(team, sde, job, count, formulation="full-order")
        gap = X - full.ensemble.pick(team, count, np.arange(count))
        found["error"] = float(np.sqrt(np.sum(gap**2) / count / state.ensemble.moments.variance))
    if job.get("cost"):
        step = job["steps"]
        found["cost"] = asdict(measure_step(integrator, state, step, step * job["dt"], job["dt"]))
    return found


def diffrax_euler(job: dict[str, Any]) -> dict[str, Any]:
    """Allen-Cahn by diffrax's Euler, jitted and vmapped, at the best of several batch sizes."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import diffrax
    import jax.numpy as jnp

    sde, steps = model(job["model"], **job["parameters"]), 200
    d, B, start = sde.dimension, jnp.array(sde.noise.additive), jnp.array(sde.initial.mean)
    stiffness = float(sde.linear[0, 1])
    dt = 0.45 / stiffness  # explicit Euler is stable up to 0.5 / stiffness

    def drift(t: Any, u: Any, args: Any) -> Any:
        padded = jnp.pad(u, 1)
        return stiffness * (padded[:-2] - 2 * u + padded[2:]) + u - u * u * u

    def path(key: Any) -> Any:
        noise = diffrax.UnsafeBrownianPath((B.shape[1],), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(drift), diffrax.ControlTerm(lambda t, u, args: B, noise)
        )
        solution = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0.0, steps * dt, dt, start, adjoint=diffrax.ForwardMode()
        )
        return solution.ys[0], solution.stats["num_steps"]

    solve, best = jax.jit(jax.vmap(path)), (np.inf, 0)
    for batch in (1, 4, 16, 64):
        keys = jax.random.split(jax.random.key(WORLD.rank), batch)
        states, counts = jax.block_until_ready(solve(keys))
        assert states.dtype == jnp.float64
        assert bool(jnp.isfinite(states).all())
        seconds = timed(lambda keys=keys: jax.block_until_ready(solve(keys)), 3)
        best = min(best, (seconds / (int(counts[0]) * batch * d), batch))
    seconds = best[0] * d * job["particles"] / WORLD.size
    sizes = {"particles": best[1] * WORLD.size, "stands_for": job["particles"]}
    return {"seconds": seconds, "memory": peak_memory(WORLD), "dt": dt} | sizes


def machine(job: dict[str, Any]) -> dict[str, Any]:
    """The matrix-product rate of a process, and the cost of a message."""
    A, team = np.random.default_rng(SEED).standard_normal((2000, 2000)), Team(WORLD)
    seconds = timed(lambda: A @ A, 5)
    found: dict[str, Any] = {"seconds": seconds, "flops": 2 * 2000**3 / seconds}
    slab = np.ones((16, 2**15))
    small = timed(lambda: [team.sum(1.0) for _ in range(100)], 5) / 200
    large = timed(lambda: team.join(slab, 2**15 * team.size), 10)
    return found | asdict(Network(small, slab.nbytes * max(1, team.size - 1) / large))


def timed(task: Any, repeats: int) -> float:
    best = np.inf
    for _ in range(repeats):
        WORLD.Barrier()
        started = time.perf_counter()
        task()
        best = min(best, WORLD.allreduce(time.perf_counter() - started, MPI.MAX))
    return float(best)


if __name__ == "__main__":
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[WORLD.rank % len(cores)]})  # also holds XLA to one core
    request = json.loads(sys.argv[1])
    kinds = {"product": product, "diffrax": diffrax_euler, "machine": machine}
    result = kinds[request["kind"]](request)
    if WORLD.rank == 0:
        print(json.dumps(result))
