"""Compute and compare fingerprints, which show whether two models are the same.

Fingerprints are compared between MPI processes, and between a stored run and the model that resumes
it. They are stored, so the way they are computed must not change. A fingerprint has an entry for
each part of the model E dX = (A X + f) dt + b dW, such as A, E, the initial state and each term (a
summand of f dt + b dW). An entry holds a text, which is compared exactly, and checksums of arrays,
which are compared up to round-off.

Nothing here communicates between MPI processes.
"""

import ast
import hashlib
import inspect
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..base.keyed import Purpose, generator
from .initial import Initial
from .model import Model
from .operators import MatrixOperator, Operator, rows_divided, trial_columns
from .outputs import Outputs
from .terms.protocol import ModelTerm

# Maps the name of each part to its "text" and its "sums" (checksums). For a part with code, "text"
# ends in a hash of the code without comments, and "source" in a hash of the code as typed.
Fingerprint = dict[str, dict[str, Any]]
OBSERVED = "output.observe"  # the name of the part for the observed outputs
_HASH_DIGITS = 16  # hexadecimal digits that are kept of a SHA-256 hash
_FLOAT32_RTOL = 1e-6  # relative tolerance for a checksum that was computed in single precision
# Suffixes of the names of optional parts, which some stored runs and some terms lack. Such a part
# is compared only if both fingerprints have it.
_OPERATORS, _ENTRIES, _COURSE = _OPTIONAL = "'s operators or fields", "'s entries", " over time"
_MOST_COURSE_TIMES = 64


def fingerprint(model: Model, X: Array, times: tuple[float, ...]) -> Fingerprint:
    """Return the model's fingerprint. Its functions are evaluated at the states X at `times`."""
    A, E = model.linear.A, model.linear.E
    arrays: dict[str, list[Matrix]] = {"initial state": _initial_arrays(model.initial, X)}
    for name, matrix in (("linear part A", A and A.matrix), ("mass matrix E", E)):
        arrays[name] = [matrix, _unit_rows(matrix)]
        if matrix is not None:
            arrays[name + _ENTRIES] = [_huge_rows_capped(matrix)]
    if A is not None and A.matrix is None:
        arrays["linear part A"] = [images := _images(A), _huge_rows_capped(images)]
    texts = {"dimension": str(model.dimension), "calculus": model.calculus}
    if not model.noise_terms:
        texts["noise"] = "NoneType 0"  # "<kind> <Brownian motions>", as stored runs have it
    if model.scale is not None:
        arrays["scale"] = [np.log(model.scale)]
    if law := model.initial.parameters:
        texts["parameters"], arrays["parameters"] = str(law.count), [law.checked()]
    code = {}
    for term in model.terms:
        record = term.record()
        texts[term.name], code[term.name] = record.kind, _source(record.code)
        arrays[term.name] = [*record.arrays, *_values(model, term, X, times)]
        # A term may declare linear operators around its function, and fields (coefficient vectors).
        # They are recorded separately: where the function is flat, its values hide their changes.
        if found := record.structure:
            arrays[term.name + _OPERATORS] = [*map(_images, found.operators), *found.fields]
    return {
        name: part(texts.get(name, ""), code.get(name), arrays.get(name, []))
        for name in sorted(arrays.keys() | texts.keys())
    }


def outputs_print(outputs: Outputs | None) -> Fingerprint:
    """Return the fingerprint of the outputs C X that a run records; empty if there are none."""
    if outputs is None:
        return {}
    return {OBSERVED: part(str(len(outputs.names)), arrays=[_unit_rows(outputs.C), outputs.C])}


def _images(operator: Operator) -> Array:
    """Return the operator applied to four fixed random vectors."""
    return operator(trial_columns(operator.shape[1], 4))


def _initial_arrays(initial: Initial, X: Array) -> list[Matrix]:
    """Return arrays that identify the initial distribution. X holds trial states drawn near it."""
    if (parts := initial.gaussian()) is not None:
        return list(parts)
    if initial.earlier:
        mean, variance = initial.earlier.moments()
        # The mean or the variance may be pure round-off, so they share one checksum, in the same
        # units.
        return [np.column_stack([mean * np.abs(mean), variance])]
    if (count := initial.particles) is None:
        return [X]
    source, picked = initial.source(count, 0), np.unique(np.linspace(0, count - 1, 8).astype(int))
    return [X, *(source(slice(j, j + 1)) for j in picked)]


def part(
    text: str, code: str | bytes | None = None, arrays: Sequence[Matrix] = ()
) -> dict[str, Any]:
    """Return a fingerprint entry for a text, and optionally for source code and for arrays."""
    sums = [_checksum(array) for array in arrays]
    if code is None:
        return {"text": text, "sums": sums}
    plain, typed = ast.unparse(ast.parse(code)), code if isinstance(code, bytes) else code.encode()
    first, second = (hashlib.sha256(b).hexdigest()[:_HASH_DIGITS] for b in (plain.encode(), typed))
    return {"text": text + first, "source": text + second, "sums": sums}


def late_fingerprint(model: Model, X: Array, start: float, time: float) -> Fingerprint:
    """Return checksums of the user's functions at two times between `start` and `time`.

    They reveal a change in a term that only becomes active after the start of the run.
    """
    times = [start + share * (time - start) for share in (0.382, 0.786)]
    found = {term.name: _values(model, term, X, times) for term in model.terms}
    return {name: part("", arrays=values) for name, values in found.items() if values}


def course_fingerprint(
    model: Model, X: Array, start: float, time: float, step: float
) -> Fingerprint:
    """Return a checksum of each of the user's functions in the steps from `start` to `time`.

    It reveals a change that is confined to a short time. Of many steps it takes an even selection,
    with the first and the last. It uses only the first of the states X, to be quick.
    """
    half = min(step, time - start) / 2
    count = min(_MOST_COURSE_TIMES, max(1, round((time - start) / step)))
    found = {}
    for term in model.terms:
        total = None
        for place, t in enumerate(np.linspace(time - half, start + half, count).tolist()):
            for values in _values(model, term, X[:, :1], [t]):
                # Unequal weights tell the times apart, so that a pulse that has moved shows too.
                weighted = (place + 1) ** 0.5 * np.nan_to_num(values, posinf=0.0, neginf=0.0)
                total = weighted if total is None else total + weighted
        if total is not None:
            found[term.name + _COURSE] = part("", arrays=[total])
    return found


def _values(model: Model, term: ModelTerm, X: Array, times: Sequence[float]) -> list[Array]:
    """Return the values of the user's function in the term at these times, if it has one."""
    if (of_time := term.record().of_time) is not None:
        return [_or_nan(lambda t, X: of_time(t), t, np.zeros(1)) for t in times]
    values = partial(term.values, p=model.example_parameters(X.shape[1]))
    return [] if term.affine else [_or_nan(values, t, X) for t in times]


def _unit_rows(matrix: Matrix | None) -> Matrix | None:
    """Return the matrix with each nonzero row scaled to a 1-norm of 1.

    Otherwise a few huge rows, such as boundary penalties, would hide a change in the other rows.
    """
    if matrix is None:
        return None
    return rows_divided(matrix, MatrixOperator(matrix).row_sizes())


def _huge_rows_capped(matrix: Matrix) -> Matrix:
    """Return the matrix with rows above 1000 times the median 1-norm scaled down to that bound.

    Huge rows then hide no change in the others. Unlike `_unit_rows`, this also reveals a common
    factor on all ordinary rows.
    """
    sizes = np.asarray(abs(matrix).sum(axis=1))
    most = 1e3 * (np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    return sp.diags_array(most / np.maximum(sizes, most)) @ matrix


def _or_nan(function: Callable[[float, Array], Array], t: float, X: Array) -> Array:
    """Return function(t, X) as a matrix, or a single NaN if the call raises."""
    try:
        return np.array(function(t, X)).reshape(len(X), -1)
    except (Exception, SystemExit):  # the run will hit the same error, and report it with its step
        return np.full((1, 1), np.nan)


def _checksum(matrix: Matrix | None) -> list[float] | None:
    """Return a random projection of the matrix and its Frobenius norm, or None if not finite.

    The norm gives the scale of the projection's round-off. Unlike a hash, this pair can be compared
    with a tolerance, as the last bits differ between processors.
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
    """Return a function's source code, or None for a lambda, a built-in example or no source."""
    if getattr(function, "__name__", "") == "<lambda>" or _is_built_in(function):
        return None
    try:
        code = textwrap.dedent(inspect.getsource(function))
        ast.parse(code)
    except (OSError, TypeError, SyntaxError):
        return None
    return code


def _is_built_in(function: Any) -> bool:
    """Return whether the function belongs to this package, as those of the example models do.

    Their source is not hashed, as a later release may rewrite it. Their values are still compared.
    """
    return str(getattr(function, "__module__", "")).startswith(f"{__package__}.")


def drawn_parts(model: Model) -> set[str]:
    """Return the names of the parts whose arrays are computed from random states or vectors."""
    names, A = [term.name for term in model.nonlinear], model.linear.A
    names += [*(name + end for name in names for end in (_OPERATORS, _COURSE)), "parameters"]
    names += ["linear part A"] * (A is not None and A.matrix is None)
    return {*names, *["initial state"] * (model.initial.gaussian() is None)}


def single_sums(model: Model) -> frozenset[tuple[str, int]]:
    """Return the checksums, as (part, index), that an older run may have computed in float32.

    This can only have happened to an array whose entries are all float32 numbers. Even then, the
    first checksum of A or E was computed in double precision.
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
    """The differences allowed between fingerprints of one model under other library versions."""

    round_off: float = 1e-11  # relative tolerance of a checksum
    other_python: bool = False  # the Python version differs, so `ast.unparse` may differ too
    # If NumPy's random numbers differ between the two, the result of `drawn_parts`; otherwise None.
    redrawn: set[str] | None = None
    single: frozenset[tuple[str, int]] = frozenset()  # from `single_sums`

    def of(self, name: str, place: int, norm: float) -> float:
        """Return the relative tolerance for checksum number `place` of the part `name`.

        `norm` is the stored norm, which is a float32 number if the checksum was computed in single
        precision.
        """
        is_single = (name, place) in self.single and norm < 1e38 and np.float32(norm).item() == norm
        return max(self.round_off, _FLOAT32_RTOL) if is_single else self.round_off


def changed_parts(old: Fingerprint, new: Fingerprint, leeway: Leeway = Leeway()) -> list[str]:
    """Return the names of the parts that differ between two fingerprints by more than `leeway`."""

    def same_text(a: dict[str, Any], b: dict[str, Any]) -> bool:
        # Code is the same if either of its hashes agrees. If the old entry has no "source", a hash
        # from another Python version cannot be compared, so only the text before it is.
        if a["text"] == b["text"] or "source" not in b:
            return bool(a["text"] == b["text"])
        if "source" in a:
            return bool(a["source"] == b["source"])
        return leeway.other_python and a["text"][:-_HASH_DIGITS] == b["text"][:-_HASH_DIGITS]

    def same(name: str, a: dict[str, Any], b: dict[str, Any]) -> bool:
        if not same_text(a, b) or len(a["sums"]) != len(b["sums"]):
            return False
        if name in (leeway.redrawn or ()):
            return True
        # Compare the random projections, or only the norms if the random numbers differ.
        # Checksums of arrays that were not finite are None, and are skipped.
        at = 0 if leeway.redrawn is None else 1
        return all(
            abs(x[at] - y[at]) <= leeway.of(name, place, x[1]) * max(x[1], y[1])
            for place, (x, y) in enumerate(zip(a["sums"], b["sums"], strict=True))
            if None not in (x, y)
        )

    names = sorted(n for n in old | new if not n.endswith(_OPTIONAL) or (n in old and n in new))
    changed = [n for n in names if n not in old or n not in new or not same(n, old[n], new[n])]
    return list(dict.fromkeys(n.removesuffix(_ENTRIES).removesuffix(_COURSE) for n in changed))
