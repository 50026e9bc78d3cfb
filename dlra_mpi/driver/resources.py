"""Estimate the memory, the disk space and the time that a run needs.

The ensemble is X = UᵀY, where U is k×d and Y is k×M, for the rank k, d unknowns and M particles. A
process holds n of the particles, and the model has m noises. A d-vector is an array of d numbers,
and a number takes 8 bytes. A shadow is a particle that is also integrated in full order, to measure
the error. Nothing here communicates between MPI processes.
"""

import math
from dataclasses import dataclass

from ..integrators.paths import FitSizes, can_sample
from ..integrators.steppers import STEPPERS
from ..models.model import Model
from .settings import Settings

_BASE_BYTES = 120e6  # the memory taken by Python, NumPy, SciPy, HDF5 and MPI
_NUMBA_BYTES = 100e6  # the memory taken by numba, which all but the smallest runs load
# The entries of a sparse factorisation per entry of the matrix; typical of 2-D meshes.
_FILL_IN = 6


def memory_per_process(model: Model, settings: Settings, rank: int, processes: int) -> float:
    """Estimate the peak memory of a process in bytes, from the arrays that a step holds at once."""
    d, m, n = model.dimension, model.noises, math.ceil(settings.particles / processes)
    entries = sum(getattr(A, "nnz", d * d) for A in model.linear.matrices)
    # A sparse entry takes 12 bytes with its index. Fill-in is counted only for matrices with more
    # than 6 entries per row in all, as narrow bands have hardly any.
    fixed = _BASE_BYTES + 12 * (1 + _FILL_IN * (entries > 6 * d)) * entries + 8 * d * min(m + 8, 64)
    # A process is taken to keep its Brownian increments of a step, unless the noises are many.
    method, kept_noise = settings.method, m if m <= 128 else 0
    fixed += _NUMBA_BYTES * (max(d, n) >= 1000)
    shadows = _copies(model, settings) * _shadow_vectors(math.ceil(method.shadows / processes))
    fixed += 8 * d * 2 * shadows  # writing a snapshot makes a second copy
    fixed += _observation_bytes(settings, n)
    fixed += 8 * model.parameter_count * (n + settings.particles * settings.returned)
    if method.full_order:
        return fixed + 8 * n * (_copies(model, settings) * d + kept_noise)
    # `long` counts the d-vectors that a process holds, and `wide` the numbers for each of its
    # particles. Both depend on how a step evaluates the increment: from a sample of the particles,
    # as low-rank factors if the model is affine, or else for all particles, a few at a time.
    may_sample = method.evaluation != "exact" and can_sample(model, method)
    sizes = FitSizes.of(model, settings.start, method.order) if may_sample else None
    if sizes and (method.evaluation == "sampled" or sizes.sampling_pays(settings.particles, rank)):
        model = model.for_fitting(settings.start, method.order)
        sample = 2 * rank + 4
        long, wide = (4 * sample + 6 * rank) / processes + 12, 2 * rank + sample
        structures = filter(None, (term.structure for term in model.terms))
        # The size, in d-vectors, of the linear maps of the state that the model's functions receive
        readings = sum(len(found.reads) * found.points for found in structures) / d
        long += (rank * (readings - 1) + 9 * sample * (model.depth - 1)) / processes
    elif not model.drifts and not model.multiplicative:
        long, wide = (6 * rank + 4 * kept_noise) / processes + 12, 2 * rank
    else:
        long, wide = 12 * (rank + 8) + 100, 4 * rank + 16
    drift_rows = _kept_drift_rows(model, settings, rank)
    long = max(long + 4 * drift_rows / processes, rank + 4)  # the result holds all of U
    return fixed + 8 * (d * long + n * (wide + drift_rows + kept_noise))


def _output_count(settings: Settings) -> int:
    return 0 if settings.outputs is None else len(settings.outputs.names)


def _observation_bytes(settings: Settings, n: int) -> float:
    """Estimate the bytes needed for the observed outputs, on a process with n particles.

    They are the observer's working arrays, the time series while it is being written, and the
    minimum, maximum and average of all M particles if the result goes to a Python caller.
    """
    steps = (settings.end - settings.start) / settings.step
    whole = 3 * settings.particles * settings.returned
    return 8 * _output_count(settings) * (6 * n + 9 * steps + whole)


def _copies(model: Model, settings: Settings) -> int:
    """Count the d-vectors of a full-order particle: its state, and any earlier drifts it keeps."""
    explicit = settings.method.linear == "explicit" and model.linear.A is not None
    return 1 + STEPPERS[settings.method.order].depth * bool(model.drifts or explicit)


def _kept_drift_rows(model: Model, settings: Settings, rank: int) -> int:
    """Count the numbers per particle that a multistep method keeps of earlier drifts.

    In low rank these are the rows of the drift's factors. In full order, where `rank` is d, they
    are the rows of the drift itself.
    """
    return (_copies(model, settings) - 1) * (
        rank if settings.method.full_order else int(1.5 * rank)
    )


def _shadow_vectors(count: int) -> int:
    """Count the states of `count` shadows; every second one is also integrated in half steps."""
    return count + (count + 1) // 2


def particles_size(model: Model, settings: Settings, rank: int) -> int:
    """Estimate the bytes of the particles and shadows, which an old snapshot may lose.

    The setting `keep_particles` says how many snapshots keep them. In full order, `rank` must be d.
    """
    kept = _kept_drift_rows(model, settings, rank)
    vectors = _copies(model, settings) * _shadow_vectors(settings.method.shadows)
    vectors += 0 if settings.method.full_order else kept
    each = rank + kept + 3 * _output_count(settings) + model.parameter_count
    return 8 * (each * settings.particles + vectors * model.dimension)


def snapshot_size(model: Model, settings: Settings, rank: int) -> int:
    """Estimate the bytes of a whole snapshot. In full order, `rank` must be d."""
    vectors = 2 if settings.method.full_order else rank + 3
    vectors += 0 if model.coordinates is None else model.coordinates.shape[1]
    if model.scale is not None:
        vectors += 1 if settings.method.full_order else rank + 2
    cells = 0 if model.cells is None else model.cells.nbytes
    return particles_size(model, settings, rank) + 8 * vectors * model.dimension + cells


@dataclass(frozen=True)
class Network:
    """A model of the time of MPI messages. The defaults describe a good cluster interconnect."""

    latency: float = 10e-6  # seconds for each doubling of the processes, with Python's overhead
    bandwidth: float = 5e9  # bytes a second

    def seconds(self, kind: str, size: int, processes: int) -> float:
        """Estimate the time of a collective operation on an array of `size` bytes in total."""
        if processes == 1:
            return 0.0
        hops, others = math.ceil(math.log2(processes)), (processes - 1) / processes
        if kind == "alltoall":  # each process moves its share, in a message to each partner
            return self.latency * (processes - 1) / 4 + others * size / processes / self.bandwidth
        if kind == "reduce":  # the whole array is sent at each level of a binary tree
            return hops * (self.latency + size / self.bandwidth)
        passes = 2 if kind == "allreduce" else 1
        return passes * (self.latency * hops + others * size / self.bandwidth)


@dataclass(frozen=True)
class StepCost:
    """The seconds of a step measured on one process, split by how the work parallelises."""

    divided: float  # work on the columns of Y and U, which divides evenly among the processes
    solves: float  # linear solves and shadows, which divide among at most `vectors` processes
    vectors: int  # the number of right-hand sides of the solves
    # Work that does not divide: the root process's small factorisations, and packing messages
    repeated: float
    messages: list[tuple[str, int]]  # the kind and the bytes of each collective operation

    def seconds(self, processes: int, network: Network = Network()) -> float:
        """Predict the time of the step on this number of processes."""
        talking = sum(network.seconds(kind, size, processes) for kind, size in self.messages)
        solving = self.solves * math.ceil(self.vectors / processes) / self.vectors
        return self.divided / processes + solving + self.repeated + talking
