"""Named parts of the state, and their typical sizes."""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.errors import bad, suggestion
from .layouts import Grid, flattened

_WIDEST = 1e100  # squares of the scaled state must stay finite


def as_components(components: Any, dimension: int) -> dict[str, int]:
    if components is None or (isinstance(components, Mapping) and not components):
        return {}
    if not isinstance(components, Mapping) or not all(
        isinstance(name, str) and name and name.isprintable() for name in components
    ):
        raise bad("components", components, "give each part's name and its number of unknowns")
    sizes = {name: checks.integer(f"components.{name}", size) for name, size in components.items()}
    if sum(sizes.values()) != dimension:
        raise bad(
            "components",
            components,
            f"the sizes add up to {sum(sizes.values())}; they must add up to the dimension, "
            f"{dimension}",
        )
    return sizes


def as_scale(scale: Any, components: dict[str, int], dimension: int, grid: Grid) -> Array | None:
    """A positive d-vector, from a size for each component or for each unknown."""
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
    for place in np.flatnonzero((vector < 1 / _WIDEST) | (vector > _WIDEST))[:1]:
        raise bad(
            "scale",
            scale,
            f"entry {place} is {vector[place]:g}; give positive sizes, from 1e-100 to 1e100",
        )
    return vector


def component_span(setting: str, name: str, components: dict[str, int]) -> slice:
    """The unknowns of the component that this setting names."""
    if not components:
        raise bad(setting, name, "it names a component; give the SDE its `components`")
    if name not in components:
        raise bad(setting, name, f"it is no component; {suggestion(name, components)}")
    end = dict(zip(components, accumulate(components.values()), strict=True))[name]
    return slice(end - components[name], end)


def component_sums(values: Array, components: dict[str, int]) -> Array:
    """The sum of a d-vector over each component."""
    starts = list(accumulate(components.values(), initial=0))[:-1]
    return np.add.reduceat(values, starts) if starts else np.zeros(0)
