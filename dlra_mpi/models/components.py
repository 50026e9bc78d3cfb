"""Check the `components` and the `scale` of an SDE, and locate a component in the state.

A component is a named run of consecutive unknowns; `components` maps each name to its size, in
order, as in {"v": n, "w": n}. The scale holds a typical size for each of the d unknowns. An
argument `setting` is the name of the user's option, for error messages.
"""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.errors import bad, suggestion
from .layouts import Grid, flattened

# A scale must lie between this factor and its inverse, so that squares of X / scale stay finite.
_MAX_SCALE = 1e100


def as_components(components: Any, dimension: int) -> dict[str, int]:
    """Return the user's `components` as a checked dict, which is empty if there are none."""
    if components is None or (isinstance(components, Mapping) and not components):
        return {}
    if not isinstance(components, Mapping) or not all(
        isinstance(name, str) and name and name.isprintable() for name in components
    ):
        raise bad("components", components, "give each part's name and its number of unknowns")
    sizes = {name: checks.integer(f"components.{name}", size) for name, size in components.items()}
    if (total := sum(sizes.values())) != dimension:
        fix = f"the sizes add up to {total}; they must add up to the dimension, {dimension}"
        raise bad("components", components, fix)
    return sizes


def as_scale(scale: Any, components: dict[str, int], dimension: int, grid: Grid) -> Array | None:
    """Return the scale as a positive d-vector, given a size for each component or each unknown."""
    if scale is None:
        return None
    if isinstance(scale, Mapping):
        if not components:
            raise bad("scale", scale, "it names components; give `components` too, or a d-vector")
        for name in (name for name in scale if name not in components):
            raise bad(
                "scale", scale, f"{name!r} is no component; {suggestion(str(name), components)}"
            )
        if missing := [name for name in components if name not in scale]:
            raise bad("scale", scale, f"give a typical size for {', '.join(missing)} too")
        sizes = [checks.positive(f"scale.{name}", scale[name]) for name in components]
        vector = np.repeat(sizes, list(components.values()))
    else:
        vector = checks.vector(
            "scale", flattened(checks.floats("scale", scale), dimension, grid), dimension
        )
    for place in np.flatnonzero((vector < 1 / _MAX_SCALE) | (vector > _MAX_SCALE))[:1]:
        raise bad(
            "scale",
            scale,
            f"entry {place} is {vector[place]:g}; give positive sizes, from 1e-100 to 1e100",
        )
    return vector


def component_span(setting: str, name: str, components: dict[str, int]) -> slice:
    """Return the slice of the unknowns that belong to the component `name`."""
    if not components:
        raise bad(setting, name, "it names a component; give the SDE its `components`")
    if name not in components:
        raise bad(setting, name, f"it is no component; {suggestion(name, components)}")
    end = dict(zip(components, accumulate(components.values()), strict=True))[name]
    return slice(end - components[name], end)


def component_sums(values: Array, components: dict[str, int]) -> Array:
    """Return the sum of the entries of a d-vector within each component."""
    starts = list(accumulate(components.values(), initial=0))[:-1]
    return np.add.reduceat(values, starts) if starts else np.zeros(0)
