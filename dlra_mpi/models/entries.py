"""Unknowns as users name them: by number, by component, or as in "v[10:20]"."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import checks
from ..base.arrays import Indices, Matrix, length
from ..base.errors import bad, suggestion
from .components import component_span

_INDEXED = re.compile(r"(.+)\[\s*(?:(-?\d+)|(-?\d+)?\s*:\s*(-?\d+)?(?:\s*:\s*([1-9]\d*))?)\s*\]")
_WHOLE = "X"  # the name of a state that has no components


def entries_of(setting: str, value: Any, dimension: int, components: dict[str, int]) -> Indices:
    """Indices of unknowns, from numbers, a slice, a name or a list of those. None means all."""
    items = [value] if isinstance(value, str) else value
    items = items.tolist() if isinstance(items, np.ndarray) and items.dtype.kind in "UO" else items
    if not isinstance(items, list | tuple) or not any(isinstance(item, str) for item in items):
        return checks.indices(setting, value, dimension)
    if isinstance(items, tuple) and len(items) == 2 and not isinstance(items[1], str):
        raise bad(setting, value, f"write a part of a component as text, like '{items[0]}[3:9]'")
    return np.concatenate(
        [
            _named(setting, item, components or {_WHOLE: dimension}, bool(components))
            if isinstance(item, str)
            else checks.indices(setting, item, dimension)
            for item in items
        ]
    )


def _named(setting: str, text: str, parts: dict[str, int], are_given: bool) -> Indices:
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
    """As "v[3]", or as "X[3]" without components."""
    names, starts = list(components) or [_WHOLE], np.cumsum([0, *components.values()])
    places = np.searchsorted(starts, entries, side="right") - 1
    return [f"{names[p]}[{entry - starts[p]}]" for p, entry in zip(places, entries, strict=True)]


def selector(entries: Indices, dimension: int) -> Matrix:
    """C with C x = x[entries]."""
    places = (np.arange(len(entries)), entries)
    return sp.csr_array((np.ones(len(entries)), places), shape=(len(entries), dimension))
