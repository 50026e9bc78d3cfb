"""Dynamical low-rank simulation of large ensembles of SDEs, sharded over MPI processes.

Importing the package starts no MPI and installs no hook.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .version import VERSION as __version__

if TYPE_CHECKING:
    from .analysis.compare import compare
    from .analysis.run import Run, open_run
    from .analysis.snapshot import Estimate, Snapshot
    from .base.errors import InputError, RunError
    from .driver.api import solve
    from .driver.result import Result, Stopped
    from .models.drift import Pointwise, Stencil
    from .models.initial import Gaussian
    from .models.noise import AdditiveNoise, DiagonalNoise, GeneralNoise, LinearNoise, ScaledNoise
    from .models.sde import SDE

# Names load on first use, so that the command can listen for signals before NumPy has loaded.
_HOMES = {
    "analysis.compare": ["compare"],
    "analysis.run": ["Run", "open_run"],
    "analysis.snapshot": ["Estimate", "Snapshot"],
    "base.errors": ["InputError", "RunError"],
    "driver.api": ["solve"],
    "driver.result": ["Result", "Stopped"],
    "models.drift": ["Pointwise", "Stencil"],
    "models.initial": ["Gaussian"],
    "models.noise": [
        "AdditiveNoise",
        "DiagonalNoise",
        "GeneralNoise",
        "LinearNoise",
        "ScaledNoise",
    ],
    "models.sde": ["SDE"],
}
__all__ = [
    "SDE",
    "AdditiveNoise",
    "DiagonalNoise",
    "Estimate",
    "Gaussian",
    "GeneralNoise",
    "InputError",
    "LinearNoise",
    "Pointwise",
    "Result",
    "Run",
    "RunError",
    "ScaledNoise",
    "Snapshot",
    "Stencil",
    "Stopped",
    "__version__",
    "compare",
    "open_run",
    "solve",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
