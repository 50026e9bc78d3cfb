"""Read the option `observe`: the linear outputs C X that a run records at every step.

C is r×d, for r outputs of a state with d unknowns. Nothing here communicates between MPI processes.
"""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import checks
from ..base.arrays import Matrix, dense
from ..base.errors import InputError, bad
from .entries import entries_of, entry_names, selector

MAX_OUTPUTS = 10_000  # rows of C; limited because every output is recorded at every step
_HINT = "give a list of entries, or an r×d matrix"


@dataclass(frozen=True, eq=False)
class Outputs:
    names: list[str]
    C: Matrix  # r×d


def as_outputs(value: Any, dimension: int, components: dict[str, int]) -> Outputs | None:
    """Convert `observe` to `Outputs`, or to None if it is empty.

    It is a matrix, a selection of unknowns, or a dictionary that gives names to such values.
    """
    if value is None:
        return None
    if isinstance(value, Mapping):
        return _named(value, dimension, components)
    if callable(value):
        raise bad("observe", value, f"{_HINT}, dense or sparse; an operator has no entries")
    if _is_matrix(value):
        C = _matrix(value, dimension)
        _require_within_limit(C.shape[0])
        return Outputs([f"output {row}" for row in range(C.shape[0])], C)
    entries = entries_of("observe", value, dimension, components)
    _require_within_limit(len(entries))
    if len(np.unique(entries)) < len(entries):
        weights = "; write weights as a 1×d matrix" * (len(entries) == dimension)
        raise bad("observe", value, f"it names an entry twice: name each once{weights}")
    # d integers, some of them negative, could be weights as well as indices from the end.
    if len(entries) == dimension and any(
        isinstance(i, numbers.Real) and i < 0 for i in np.ravel(value)
    ):
        raise bad("observe", value, "write weights as a 1×d matrix, or entries without a sign")
    if not len(entries):
        return None
    return Outputs(entry_names(entries, components), selector(entries, dimension))


def _named(value: Mapping[Any, Any], dimension: int, components: dict[str, int]) -> Outputs | None:
    """Stack the outputs of a dictionary. An item of several rows gets the names "name[row]"."""
    names, blocks = [], []
    for name, item in value.items():
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise bad("observe", name, "name each output by a line of text")
        try:
            part = None if isinstance(item, Mapping) else as_outputs(item, dimension, components)
        except InputError as error:
            raise InputError(f"{error} (in the output {name!r})") from None
        if part is None:
            raise bad("observe", {name: item}, "give each name an entry, or a row of weights")
        rows = len(part.names)
        names += [name] if rows == 1 else [f"{name}[{row}]" for row in range(rows)]
        blocks.append(part.C)
    if len(set(names)) < len(names):
        raise bad("observe", list(value), "two outputs get the same name; rename one")
    _require_within_limit(len(names))
    if not names:
        return None
    is_dense = not any(map(sp.issparse, blocks))
    C = np.vstack(blocks) if is_dense else sp.vstack([*map(sp.csr_array, blocks)], format="csr")
    return Outputs(names, C)


def _is_matrix(value: Any) -> bool:
    """Return whether the value gives weights, rather than selecting unknowns by index or name."""
    if isinstance(value, list | tuple):
        named = any(isinstance(item, str) for item in value)
        return not named and any(np.iterable(item) or isinstance(item, float) for item in value)
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return len(getattr(value, "shape", ())) > 1 or (kind in ("f", "c") and np.ndim(value) == 1)


def _matrix(value: Any, dimension: int) -> Matrix:
    """Return the checked matrix C. A vector is one row, unless it could be a list of indices."""
    C = checks.floats("observe", value)
    if C.ndim == 1:
        weights = dense(C)
        like_entries = len(np.intersect1d(weights, np.arange(dimension))) == len(weights)
        if len(weights) != dimension or like_entries:
            raise bad("observe", value, "give entries as whole numbers, or weights as a 1×d matrix")
        C = weights[None]
    if C.ndim != 2 or C.shape[1] != dimension or not C.shape[0]:
        hint = "; pass its transpose" * (C.shape[0] == dimension)
        wanted = f"a matrix of {dimension} columns, with a row for each output{hint}"
        raise bad("observe", f"shape {C.shape}", f"give {wanted}")
    return checks.sparse_if_empty(C)


def _require_within_limit(count: int) -> None:
    if count > MAX_OUTPUTS:
        fix = f"the limit is {MAX_OUTPUTS:,}. Choose fewer, and take whole fields from snapshots"
        raise bad("observe", f"{count:,} outputs", fix)
