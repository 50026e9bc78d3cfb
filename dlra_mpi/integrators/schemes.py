"""The ways to take a step of a formulation in time."""

from .method import Scheme

FORWARD = Scheme("forward", advanced=False, samples_noise=False, inverts=True)
STAGGERED = Scheme("staggered", advanced=True, samples_noise=False)
SPLITTING = Scheme("splitting", advanced=True, samples_noise=True)
AUGMENTED = Scheme("augmented", advanced=True, samples_noise=True, adapts=True)
HEUN = Scheme("heun", advanced=False, samples_noise=True, as_full_order=False)

SCHEMES = {scheme.name: scheme for scheme in (STAGGERED, FORWARD, SPLITTING, AUGMENTED, HEUN)}
SINGULAR = (
    "it needs a regular Gramian, and this one has rank {found} of {rank}. Use 'staggered', which "
    "takes a pseudo-inverse, or a rank that the ensemble fills"
)
