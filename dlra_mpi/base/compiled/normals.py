"""A faster kernel for NumPy's standard normal numbers, which reproduces them to the last bit.

It implements NumPy's SFC64 bit generator and ziggurat sampler, but takes the sign of a number from
a table, to avoid an unpredictable branch. The ziggurat's tables come from numba. The caller,
`base/keyed.py`, checks the numbers against NumPy's before it uses the kernel.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.np.random._constants import fi_double as _HEIGHTS
from numba.np.random._constants import ki_double as _INNER
from numba.np.random._constants import wi_double, ziggurat_nor_inv_r, ziggurat_nor_r

from .building import OUT, inline, kernel

# The signed scale of each layer of the ziggurat. Bits 0 to 7 of the index are the layer, and bit 8
# is the sign.
_WIDTHS = np.concatenate([wi_double, -wi_double])
_BITS = np.uint64


@inline
def _word(state: Any) -> Any:
    """Take one step of SFC64, and return 64 random bits and the new state."""
    a, b, c, count = state
    word = a + b + count
    turned = (c << _BITS(24)) | (c >> _BITS(40))
    return word, (b ^ (b >> _BITS(11)), c + (c << _BITS(3)), turned + word, count + _BITS(1))


@inline
def _uniform(state: Any) -> Any:
    """Return a uniform number in [0, 1) and the new state."""
    word, state = _word(state)
    return np.int64(word >> _BITS(11)) * 2.0**-53, state


@kernel(types.uint64[::1], OUT)
def draw(words: Any, out: Any) -> None:
    """Fill `out` row by row with standard normals, from the SFC64 state `words`.

    `words` is not updated.
    """
    state = (words[0], words[1], words[2], words[3])
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            while True:
                word, state = _word(state)
                layer, size = word & _BITS(255), (word >> _BITS(9)) & _BITS(2**52 - 1)
                x = np.int64(size) * _WIDTHS[word & _BITS(511)]
                if size < _INNER[layer]:  # in the part of the layer that lies under the density
                    break
                u, state = _uniform(state)
                if layer:
                    low, high = _HEIGHTS[layer], _HEIGHTS[layer - _BITS(1)]
                    if (high - low) * u + low < math.exp(-0.5 * x * x):
                        break
                    continue
                while True:  # layer 0: sample the tail beyond the ziggurat, by rejection
                    v, state = _uniform(state)
                    beyond = -ziggurat_nor_inv_r * math.log1p(-u)
                    if -2 * math.log1p(-v) > beyond * beyond:
                        break
                    u, state = _uniform(state)
                # In the tail NumPy takes the sign from bit 8 of `size`, not of `word`.
                x = (-1.0 if size & _BITS(256) else 1.0) * (ziggurat_nor_r + beyond)
                break
            out[row, column] = x
