"""The built-in example models, each a function that returns an `SDE`.

A function's keyword arguments are the keys of `[model.parameters]` in a case file. Its docstring is
shown to users as the title of the model, so it must stay one short line.
"""

from collections.abc import Callable

from ..sde import SDE
from .diffusion import random_diffusion
from .finance import gbm
from .flows import advection_diffusion, burgers, navier_stokes
from .reactions import allen_cahn, allen_cahn_2d, allen_cahn_3d, fitzhugh_nagumo

EXAMPLES: dict[str, Callable[..., SDE]] = {
    "allen-cahn": allen_cahn,
    "allen-cahn-2d": allen_cahn_2d,
    "allen-cahn-3d": allen_cahn_3d,
    "fitzhugh-nagumo": fitzhugh_nagumo,
    "burgers": burgers,
    "navier-stokes": navier_stokes,
    "advection-diffusion": advection_diffusion,
    "random-diffusion": random_diffusion,
    "gbm": gbm,
}
