"""NumPy's normal numbers from an SFC64, to the last bit, with no jump on their sign.

The tables of its ziggurat are numba's. `keyed.py` checks the numbers against NumPy's.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.np.random._constants import fi_double as _HEIGHTS
from numba.np.random._constants import ki_double as _INNER
from numba.np.random._constants import wi_double, ziggurat_nor_inv_r, ziggurat_nor_r

from .building import OUT, inline, kernel

_WIDTHS = np.concatenate([wi_double, -wi_double])  # by the layer and the sign
_BITS = np.uint64


@inline
def _word(state: Any) -> Any:
    a, b, c, count = state
    word = a + b + count
    turned = (c << _BITS(24)) | (c >> _BITS(40))
    return word, (b ^ (b >> _BITS(11)), c + (c << _BITS(3)), turned + word, count + _BITS(1))


@inline
def _uniform(state: Any) -> Any:
    word, state = _word(state)
    return np.int64(word >> _BITS(11)) * 2.0**-53, state


@kernel(types.uint64[::1], OUT)
def draw(words: Any, out: Any) -> None:
    """Fill the rows in turn, from a generator in this state."""
    state = (words[0], words[1], words[2], words[3])
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            while True:
                word, state = _word(state)
                layer, size = word & _BITS(255), (word >> _BITS(9)) & _BITS(2**52 - 1)
                x = np.int64(size) * _WIDTHS[word & _BITS(511)]
                if size < _INNER[layer]:
                    break
                u, state = _uniform(state)
                if layer:
                    low, high = _HEIGHTS[layer], _HEIGHTS[layer - _BITS(1)]
                    if (high - low) * u + low < math.exp(-0.5 * x * x):
                        break
                    continue
                while True:  # the tail
                    v, state = _uniform(state)
                    beyond = -ziggurat_nor_inv_r * math.log1p(-u)
                    if -2 * math.log1p(-v) > beyond * beyond:
                        break
                    u, state = _uniform(state)
                x = (-1.0 if size & _BITS(256) else 1.0) * (ziggurat_nor_r + beyond)
                break
            out[row, column] = x
