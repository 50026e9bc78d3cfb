"""The built-in models. A function's keywords are its `[model.parameters]`."""

from collections.abc import Callable

from ..sde import SDE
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
    "gbm": gbm,
}
