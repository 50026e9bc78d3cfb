"""Convert between indices of unknowns and the user's notation for them, such as "v[10:20]".

`components` maps the name of each part of the state, such as "v", to its size, in order. An
argument `setting` is the name of the user's option, for error messages.
"""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import checks
from ..base.arrays import Indices, Matrix, length
from ..base.errors import bad, suggestion
from .components import component_span

# Matches "name[i]" and "name[start:stop:stride]".
_INDEXED = re.compile(r"(.+)\[\s*(?:(-?\d+)|(-?\d+)?\s*:\s*(-?\d+)?(?:\s*:\s*([1-9]\d*))?)\s*\]")
_STATE_NAME = "X"  # the name of a state that has no components


def entries_of(setting: str, value: Any, dimension: int, components: dict[str, int]) -> Indices:
    """Return the indices of the unknowns that `value` selects.

    `value` is a number, a slice, a text such as "v" or "v[10:20]", or a list of those. None selects
    all unknowns.
    """
    items = [value] if isinstance(value, str) else value
    items = items.tolist() if isinstance(items, np.ndarray) and items.dtype.kind in "UO" else items
    if not isinstance(items, list | tuple) or not any(isinstance(item, str) for item in items):
        return checks.indices(setting, value, dimension)
    if isinstance(items, tuple) and len(items) == 2 and not isinstance(items[1], str):
        raise bad(setting, value, f"write a part of a component as text, like '{items[0]}[3:9]'")
    return np.concatenate(
        [
            _parse(setting, item, components or {_STATE_NAME: dimension}, bool(components))
            if isinstance(item, str)
            else checks.indices(setting, item, dimension)
            for item in items
        ]
    )


def _parse(setting: str, text: str, parts: dict[str, int], are_given: bool) -> Indices:
    """Return the indices in the state that a text such as "v", "v[3]" or "v[10:20]" selects.

    `parts` holds the components, and `are_given` is false if the model itself names none.
    """
    match = None if text in parts else _INDEXED.fullmatch(text.strip())
    name = match[1] if match else text
    if name not in parts and not are_given:
        raise bad(setting, text, "the model has no components: give numbers, or name its parts")
    if name not in parts:
        example = f"an entry of one is written as in '{next(iter(parts))}[3]'"
        raise bad(setting, text, f"it is no component; {suggestion(name, parts)}; {example}")
    span = component_span(setting, name, parts)
    size, chosen = length(span), np.arange(span.start, span.stop)
    if match is None:
        return chosen
    single, start, stop, stride = (int(part) if part else None for part in match.groups()[1:])
    fits = -size <= (single or start or 0) < size and -size <= (stop or 0) <= size
    if not fits or not len(chosen[start:stop:stride]):
        raise bad(setting, text, f"{name} has {size} entries; choose from 0 to {size - 1}")
    return chosen[start:stop:stride] if single is None else chosen[[single]]


def entry_names(entries: Indices, components: dict[str, int]) -> list[str]:
    """Return a label for each index, such as "v[3]", or "X[3]" if there are no components."""
    names, starts = list(components) or [_STATE_NAME], np.cumsum([0, *components.values()])
    places = np.searchsorted(starts, entries, side="right") - 1
    return [f"{names[p]}[{entry - starts[p]}]" for p, entry in zip(places, entries, strict=True)]


def selector(entries: Indices, dimension: int) -> Matrix:
    """Return the sparse matrix C with C x = x[entries]."""
    places = (np.arange(len(entries)), entries)
    return sp.csr_array((np.ones(len(entries)), places), shape=(len(entries), dimension))
