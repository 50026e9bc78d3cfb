"""The schemes, which discretise a formulation's equations for U and Y in time.

`method.Scheme` explains the flags, and docs/mathematics.md gives the formulas.
"""

from .method import Scheme

FORWARD = Scheme("forward", advanced=False, samples_noise=False, inverts=True)
STAGGERED = Scheme("staggered", advanced=True, samples_noise=False)
SPLITTING = Scheme("splitting", advanced=True, samples_noise=True)
AUGMENTED = Scheme("augmented", advanced=True, samples_noise=True, adapts=True)
HEUN = Scheme("heun", advanced=False, samples_noise=True, as_full_order=False)

SCHEMES = {scheme.name: scheme for scheme in (STAGGERED, FORWARD, SPLITTING, AUGMENTED, HEUN)}
# The error message for a scheme that inverts the Gramian E[Y Yᵀ] and finds it singular
SINGULAR = (
    "it needs a regular Gramian, and this one has rank {found} of {rank}. Use 'staggered', which "
    "takes a pseudo-inverse, or a rank that the ensemble fills"
)
