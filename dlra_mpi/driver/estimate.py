"""Estimates of a run's memory, disk and time. All local."""

import math
from dataclasses import dataclass

from ..integrators.paths import can_sample, sampling_pays
from ..integrators.steppers import STEPPERS
from ..models.model import Model
from .settings import Settings

_INTERPRETER = 120e6  # bytes: Python, NumPy, SciPy, HDF5 and MPI
_KERNELS = 100e6  # numba, in all but the smallest runs
_FILL = 6  # entries of the sparse factors for each one of the matrix, typical of 2-D meshes


def memory_per_process(model: Model, settings: Settings, rank: int, processes: int) -> float:
    """The peak in bytes, counted from the arrays that a step holds at once."""
    d, m, n = model.dimension, model.noises, math.ceil(settings.particles / processes)
    entries = sum(getattr(A, "nnz", d * d) for A in model.linear.matrices)
    fixed = _INTERPRETER + 12 * (1 + _FILL * (entries > 6 * d)) * entries + 8 * d * min(m + 8, 64)
    method, kept_noise = settings.method, m if m <= 128 else 0
    fixed += _KERNELS * (max(d, n) >= 1000)
    shadows = _copies(model, settings) * _shadow_vectors(math.ceil(method.shadows / processes))
    fixed += 8 * d * 2 * shadows  # twice in a write
    fixed += _observing(settings, n)
    if method.full_order:
        return fixed + 8 * n * (_copies(model, settings) * d + kept_noise)
    if method.evaluation == "sampled" or (
        method.evaluation == "auto"
        and can_sample(model, method)
        and sampling_pays(model, settings.particles, rank)
    ):
        sample = 2 * rank + 4
        long, wide = (4 * sample + 6 * rank) / processes + 12, 2 * rank + sample
        structures = filter(None, (term.structure for term in model.terms))
        readings = sum(len(found.reads) * found.points for found in structures) / d
        long += (rank * (readings - 1) + 9 * sample * (model.depth - 1)) / processes
    elif not model.drifts and not model.multiplicative:
        long, wide = (6 * rank + 4 * kept_noise) / processes + 12, 2 * rank
    else:
        long, wide = 12 * (rank + 8) + 100, 4 * rank + 16
    past = _past_rows(model, settings, rank)
    long = max(long + 4 * past / processes, rank + 4)  # the result has all of U
    return fixed + 8 * (d * long + n * (wide + past + kept_noise))


def _observed(settings: Settings) -> int:
    return 0 if settings.outputs is None else len(settings.outputs.names)


def _observing(settings: Settings, n: int) -> float:
    """The bytes of the observer, of the series while it is stored, and of a script's result."""
    steps = (settings.end - settings.start) / settings.step
    whole = 3 * settings.particles * settings.returned
    return 8 * _observed(settings) * (6 * n + 9 * steps + whole)


def _copies(model: Model, settings: Settings) -> int:
    """The d-vectors for a particle in full order: its state, and the drifts that are kept."""
    explicit = settings.method.linear == "explicit" and model.linear.A is not None
    return 1 + STEPPERS[settings.method.order].depth * bool(model.drifts or explicit)


def _past_rows(model: Model, settings: Settings, rank: int) -> int:
    """Of that drift's factors, or of the drift itself in full order."""
    return (_copies(model, settings) - 1) * (rank if settings.method.full_order else 2 * rank + 4)


def _shadow_vectors(count: int) -> int:
    return count + (count + 1) // 2


def particles_size(model: Model, settings: Settings, rank: int) -> int:
    """The bytes of a snapshot that `keep_particles` removes. In full order `rank` is d."""
    past = _past_rows(model, settings, rank)
    vectors = _copies(model, settings) * _shadow_vectors(settings.method.shadows)
    vectors += 0 if settings.method.full_order else past
    return 8 * (
        (rank + past + 3 * _observed(settings)) * settings.particles + vectors * model.dimension
    )


def snapshot_size(model: Model, settings: Settings, rank: int) -> int:
    vectors = 2 if settings.method.full_order else rank + 3
    vectors += 0 if model.coordinates is None else model.coordinates.shape[1]
    if model.scale is not None:
        vectors += 1 if settings.method.full_order else rank + 2
    cells = 0 if model.cells is None else model.cells.nbytes
    return particles_size(model, settings, rank) + 8 * vectors * model.dimension + cells


@dataclass(frozen=True)
class Network:
    """The cost of a message. The defaults are those of a good cluster interconnect."""

    latency: float = 10e-6  # seconds for each doubling of the processes, with Python's overhead
    bandwidth: float = 5e9  # bytes a second

    def seconds(self, kind: str, size: int, processes: int) -> float:
        """A collective over an array of `size` bytes in all."""
        if processes == 1:
            return 0.0
        hops, others = math.ceil(math.log2(processes)), (processes - 1) / processes
        if kind == "alltoall":  # each process moves its share, in a message to each partner
            return self.latency * (processes - 1) / 4 + others * size / processes / self.bandwidth
        if kind == "reduce":  # up a tree, whole at each level
            return hops * (self.latency + size / self.bandwidth)
        passes = 2 if kind == "allreduce" else 1
        return passes * (self.latency * hops + others * size / self.bandwidth)


@dataclass(frozen=True)
class StepCost:
    """A step as measured on one process: its seconds by how they divide, and its messages."""

    divided: float  # work on particles and slabs
    solves: float  # divides only as far as there are vectors
    vectors: int
    repeated: float  # the leader's small factorisations, and the packing of messages
    messages: list[tuple[str, int]]

    def seconds(self, processes: int, network: Network = Network()) -> float:
        talking = sum(network.seconds(kind, size, processes) for kind, size in self.messages)
        solving = self.solves * math.ceil(self.vectors / processes) / self.vectors
        return self.divided / processes + solving + self.repeated + talking
