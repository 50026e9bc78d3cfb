"""A model's fingerprint, by which processes and resumes see that it is the same. All local."""

import ast
import hashlib
import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..base.keyed import Purpose, generator
from .initial import Initial
from .model import Model
from .operators import MatrixOperator, Operator, rows_divided, trial_columns
from .outputs import Outputs

# For each part its "text" and its "sums"; for code also the hash of its "source" as it is typed.
Fingerprint = dict[str, dict[str, Any]]
OBSERVED = "output.observe"
_HASH = 16  # digits
_SINGLE_ROUND_OFF = 1e-6
# Parts that not every stored run has, and not every term
_OPERATORS, _ENTRIES = _OPTIONAL = "'s operators or fields", "'s entries"


def fingerprint(model: Model, X: Array, times: tuple[float, ...]) -> Fingerprint:
    """A few numbers and hashes for each part of the model, to tell whether it has changed."""
    A, E = model.linear.A, model.linear.E
    arrays: dict[str, list[Matrix]] = {"initial state": _of_start(model.initial, X)}
    for name, matrix in (("linear part A", A and A.matrix), ("mass matrix E", E)):
        arrays[name] = [matrix, _unit_rows(matrix)]
        if matrix is not None:
            arrays[name + _ENTRIES] = [_without_huge_rows(matrix)]
    if A is not None and A.matrix is None:
        arrays["linear part A"] = [images := _images(A), _without_huge_rows(images)]
    texts = {"dimension": str(model.dimension), "calculus": model.calculus}
    if not model.noise_terms:
        texts["noise"] = "NoneType 0"
    if model.scale is not None:
        arrays["scale"] = [np.log(model.scale)]
    code = {}
    for term in model.terms:
        record = term.record()
        texts[term.name], code[term.name] = record.kind, _source(record.code)
        values = [] if term.affine else [_attempt(term.values, t, X) for t in times]
        arrays[term.name] = [*record.arrays, *values]
        if found := record.structure:  # where the function is flat, its values say nothing of these
            arrays[term.name + _OPERATORS] = [*map(_images, found.operators), *found.fields]
    return {
        name: part(texts.get(name, ""), code.get(name))
        | {"sums": [_sketch(a) for a in arrays.get(name, [])]}
        for name in sorted(arrays.keys() | texts.keys())
    }


def outputs_print(outputs: Outputs | None) -> Fingerprint:
    if outputs is None:
        return {}
    return {
        OBSERVED: {
            "text": str(len(outputs.names)),
            "sums": [_sketch(_unit_rows(outputs.C)), _sketch(outputs.C)],
        }
    }


def _images(operator: Operator) -> Array:
    return operator(trial_columns(operator.shape[1], 4))


def _of_start(initial: Initial, X: Array) -> list[Matrix]:
    if (parts := initial.gaussian()) is not None:
        return list(parts)
    if initial.earlier:
        mean, variance = initial.earlier.moments()
        return [np.column_stack([mean * np.abs(mean), variance])]  # either may be mere round-off
    if (count := initial.particles) is None:
        return [X]
    source, spread = initial.source(count, 0), np.unique(np.linspace(0, count - 1, 8).astype(int))
    return [X, *(source(slice(j, j + 1)) for j in spread)]


def part(text: str, code: str | bytes | None = None) -> dict[str, Any]:
    """A part that is known by a text, and by code without its comments."""
    if code is None:
        return {"text": text, "sums": []}
    plain, typed = ast.unparse(ast.parse(code)), code if isinstance(code, bytes) else code.encode()
    first, second = (hashlib.sha256(b).hexdigest()[:_HASH] for b in (plain.encode(), typed))
    return {"text": text + first, "source": text + second, "sums": []}


def late_fingerprint(model: Model, X: Array, start: float, time: float) -> Fingerprint:
    """The functions at two times before this one, for terms that set in after the start."""
    times = [start + share * (time - start) for share in (0.382, 0.786)]
    return {
        term.name: {"text": "", "sums": [_sketch(_attempt(term.values, t, X)) for t in times]}
        for term in model.nonlinear
    }


def _unit_rows(matrix: Matrix | None) -> Matrix | None:
    """Lest a few huge rows, such as penalties on a boundary, hide a change in the others."""
    if matrix is None:
        return None
    return rows_divided(matrix, MatrixOperator(matrix).row_sizes())


def _without_huge_rows(matrix: Matrix) -> Matrix:
    """As `_unit_rows`, but a factor on all the ordinary rows shows."""
    sizes = np.asarray(abs(matrix).sum(axis=1))
    most = 1e3 * (np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    return sp.diags_array(most / np.maximum(sizes, most)) @ matrix


def _attempt(function: Callable[[float, Array], Array], t: float, X: Array) -> Array:
    try:
        return np.array(function(t, X)).reshape(len(X), -1)
    except (Exception, SystemExit):  # the run meets it too, and reports it with its step
        return np.full((1, 1), np.nan)


def _sketch(matrix: Matrix | None) -> list[float] | None:
    """A random projection, and the scale of its round-off. None if an entry is not finite.

    Unlike a hash it lets the last bits differ, as they do between processors.
    """
    if matrix is None:
        return [0.0, 0.0]
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    random = generator(0, Purpose.MODEL_CHECK, 1)
    left, right = (random.standard_normal(size) for size in matrix.shape)
    entries = matrix.data if sp.issparse(matrix) else matrix
    sums = [float(np.sum(left * (matrix @ right))), float(np.linalg.norm(entries))]
    return sums if np.isfinite(sums).all() else None


def _source(function: Any) -> str | None:
    """The code of a named function, where Python can find it."""
    if getattr(function, "__name__", "") == "<lambda>" or _is_built_in(function):
        return None
    try:
        code = textwrap.dedent(inspect.getsource(function))
        ast.parse(code)
    except (OSError, TypeError, SyntaxError):
        return None
    return code


def _is_built_in(function: Any) -> bool:
    """A later release may rewrite its own examples; their values are still compared."""
    return str(getattr(function, "__module__", "")).startswith(f"{__package__}.")


def drawn_parts(model: Model) -> set[str]:
    """The parts whose sums are taken of random states."""
    names, A = [term.name for term in model.nonlinear], model.linear.A
    names += [name + _OPERATORS for name in names]
    names += ["linear part A"] * (A is not None and A.matrix is None)
    return {*names, *["initial state"] * (model.initial.gaussian() is None)}


def single_sums(model: Model) -> frozenset[tuple[str, int]]:
    """The sums, by part and place, that an older run may have taken in single precision.

    That needs an array of float32. Even then the first sum of a matrix is in double precision.
    """

    def is_single(array: Matrix | None) -> bool:
        if array is None:
            return False
        entries = array.data if sp.issparse(array) else array
        with np.errstate(over="ignore"):
            return bool((entries.astype(np.float32) == entries).all())

    A, found = model.linear.A, [("scale", 0)] * is_single(model.scale)
    for name, matrix in (("linear part A", A and A.matrix), ("mass matrix E", model.linear.E)):
        found += [(name, 1), (name + _ENTRIES, 0)] * is_single(matrix)
    return frozenset(found)


@dataclass(frozen=True)
class Leeway:
    """What may differ between two prints of one model, as other libraries took them."""

    round_off: float = 1e-11
    other_python: bool = False  # which prints code in another way
    redrawn: set[str] | None = None  # if random numbers differ: the parts that rest on them
    single: frozenset[tuple[str, int]] = frozenset()  # from `single_sums`

    def of(self, name: str, place: int, norm: float) -> float:
        """For one sum. If it was taken in single precision, its stored norm is such a number."""
        is_single = (name, place) in self.single and norm < 1e38 and np.float32(norm).item() == norm
        return max(self.round_off, _SINGLE_ROUND_OFF) if is_single else self.round_off


def changed_parts(old: Fingerprint, new: Fingerprint, leeway: Leeway = Leeway()) -> list[str]:
    def same_text(a: dict[str, Any], b: dict[str, Any]) -> bool:
        if a["text"] == b["text"] or "source" not in b:
            return bool(a["text"] == b["text"])
        if "source" in a:
            return bool(a["source"] == b["source"])
        return leeway.other_python and a["text"][:-_HASH] == b["text"][:-_HASH]

    def same(name: str, a: dict[str, Any], b: dict[str, Any]) -> bool:
        if not same_text(a, b) or len(a["sums"]) != len(b["sums"]):
            return False
        if name in (leeway.redrawn or ()):
            return True
        at = 0 if leeway.redrawn is None else 1  # the projection, or the norm
        return all(
            abs(x[at] - y[at]) <= leeway.of(name, place, x[1]) * max(x[1], y[1])
            for place, (x, y) in enumerate(zip(a["sums"], b["sums"], strict=True))
            if None not in (x, y)
        )

    names = sorted(n for n in old | new if not n.endswith(_OPTIONAL) or (n in old and n in new))
    changed = [n for n in names if n not in old or n not in new or not same(n, old[n], new[n])]
    return list(dict.fromkeys(name.removesuffix(_ENTRIES) for name in changed))
