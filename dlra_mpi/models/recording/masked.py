"""The elements that a condition on the state picks, as in `out[X > 0] = X[X > 0] ** 2`.

How many they are depends on the particle. So the whole array is kept, with its mask, and allows
only entrywise functions. An assignment under the same mask is then an `np.where`.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .arrays import Recorded
from .formulas import expression_key, expression_of
from .obstacle import INDEXES, Obstacle


def _key(mask: Recorded) -> Hashable:
    return mask.shape, expression_key(expression_of(mask.value()[0]))


class Masked(NDArrayOperatorsMixin):
    def __init__(self, whole: Any, key: Hashable) -> None:
        self._whole, self._key = whole, key

    @classmethod
    def of(cls, array: Any, mask: Recorded) -> "Masked":
        return cls(array.copy(), _key(mask))

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
        (out,) = keywords.pop("out", [None])
        if method != "__call__" or ufunc.signature or keywords:
            raise Obstacle(INDEXES)
        found = ufunc(*(_whole(argument, self._key) for argument in arguments))
        if out is None:
            return Masked(found, self._key)
        _whole(out, self._key)[...] = found
        return out

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise Obstacle(INDEXES)

    __bool__ = __len__ = __getitem__ = __array__


def _whole(item: Any, key: Hashable) -> Any:
    if isinstance(item, Masked) and item._key == key:
        return item._whole
    if not np.isscalar(item):
        raise Obstacle(INDEXES)
    return item


def put(array: Any, mask: Recorded, given: Any) -> Any:
    """Return `array` as it is after `array[mask] = given`."""
    return np.where(mask, _whole(given, _key(mask)), array)  # type: ignore[call-overload]
