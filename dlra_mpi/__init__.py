"""Dynamical low-rank simulation of large ensembles of SDEs, sharded over MPI processes.

Describe the model with `SDE`. Then `estimate` computes expectations to a named accuracy, and
`solve` returns the whole ensemble as a `Result`. `open_run` reads a stored run, and `compare`
measures one run against another. Importing the package starts no MPI and installs no hook.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .version import VERSION as __version__

if TYPE_CHECKING:
    from .analysis.compare import compare
    from .analysis.estimates import Estimate
    from .analysis.run import Run, open_run
    from .analysis.snapshot import Snapshot
    from .base.errors import InputError, RunError
    from .driver.api import solve
    from .driver.estimating.api import estimate
    from .driver.result import Result, Stopped
    from .estimation.quantities import Path
    from .models.initial import Gaussian
    from .models.recording.black_boxes import linear
    from .models.sde import SDE
    from .models.terms.additive_noise import AdditiveNoise
    from .models.terms.diagonal_noise import DiagonalNoise
    from .models.terms.general_noise import GeneralNoise
    from .models.terms.linear_noise import LinearNoise
    from .models.terms.scaled_noise import ScaledNoise
    from .models.terms.structured import Pointwise, Stencil, Term

# Each public name is imported on first use, by `__getattr__`, so that the `dlra` command can
# install its signal handlers before NumPy has loaded.
_NAMES_BY_MODULE = {
    "analysis.compare": ["compare"],
    "analysis.estimates": ["Estimate"],
    "analysis.run": ["Run", "open_run"],
    "analysis.snapshot": ["Snapshot"],
    "base.errors": ["InputError", "RunError"],
    "driver.api": ["solve"],
    "driver.estimating.api": ["estimate"],
    "driver.result": ["Result", "Stopped"],
    "estimation.quantities": ["Path"],
    "models.initial": ["Gaussian"],
    "models.recording.black_boxes": ["linear"],
    "models.sde": ["SDE"],
    "models.terms.additive_noise": ["AdditiveNoise"],
    "models.terms.diagonal_noise": ["DiagonalNoise"],
    "models.terms.general_noise": ["GeneralNoise"],
    "models.terms.linear_noise": ["LinearNoise"],
    "models.terms.scaled_noise": ["ScaledNoise"],
    "models.terms.structured": ["Pointwise", "Stencil", "Term"],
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
    "Path",
    "Pointwise",
    "Result",
    "Run",
    "RunError",
    "ScaledNoise",
    "Snapshot",
    "Stencil",
    "Stopped",
    "Term",
    "__version__",
    "compare",
    "estimate",
    "linear",
    "open_run",
    "solve",
]


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
