"""Short texts for the `repr` of a model and its parts, which never print a whole array."""

from typing import Any

import scipy.sparse as sp

_MAX_LISTED = 4  # items of a list that are described one by one
_MAX_TEXT = 60  # characters of any other value


def described(thing: object, **arguments: Any) -> str:
    """Describe an object by its class and by those of its arguments that were given."""
    given = {
        name: value
        for name, value in arguments.items()
        if value is not None and not (isinstance(value, list | tuple | dict) and not value)
    }
    listed = ", ".join(f"{name}={_brief(value)}" for name, value in given.items())
    return f"{type(thing).__name__}({listed})"


def _brief(value: Any) -> str:
    if isinstance(value, list | tuple):
        if len(value) > _MAX_LISTED:
            return f"<list of {len(value):,}>"
        return f"[{', '.join(map(_brief, value))}]"
    if hasattr(value, "shape"):
        if not value.shape:
            return str(value)
        kind = "sparse" if sp.issparse(value) else "operator" if callable(value) else "array"
        return f"<{'×'.join(map(str, value.shape))} {kind}>"
    if callable(value) and hasattr(value, "__name__"):
        return f"<function {value.__name__.strip('<>')}>"
    if type(value).__repr__ is object.__repr__:
        return f"<{type(value).__name__}>"
    text = repr(value)
    is_ours = type(value).__module__.startswith("dlra_mpi.")
    return text if is_ours or len(text) <= _MAX_TEXT else f"<{type(value).__name__}>"
