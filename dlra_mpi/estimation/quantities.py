"""The quantities to estimate: what the user may give, and how its values are computed and checked.

The state has d unknowns, and X holds the final states of n particles as columns. Nothing here
communicates between MPI processes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.errors import InputError, bad, suggestion
from ..models.calls import read_only, require_callable
from ..models.descriptions import described
from ..models.model import Model
from ..models.outputs import Outputs, as_outputs

MOMENTS = ("mean", "variance")
_KINDS = "'mean', 'variance', a function of the final states, or a Path"
_NUDGE = 1e-9  # a relative change that is well above round-off, and too small to move a passage
_LARGEST_POWER = 1e240  # of a value, in the sums; it leaves room for many particles and their tails


class Path:
    """A quantity that depends on the whole path of a few linear outputs, for `estimate`.

    Parameters
    ----------
    outputs : list or matrix
        The r outputs, as for `observe` of `solve`: indices of unknowns, components or parts of
        them such as "v[3]", or an r×d matrix.
    function : callable
        `function(times, values)` gets the times of the start and of the end of every step, and the
        outputs of n particles at those times, as times×r×n. It returns n numbers, or a q×n array.
        It must treat each particle by itself, and work for any number of times, because
        `estimate` halves the step.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> passed = dlra.Path([0], lambda times, values: values[:, 0].max(axis=0) > 1)
    """

    def __init__(self, outputs: Any, function: Callable[[Array, Array], Any]) -> None:
        require_callable("the function of a Path", function, ("times", "values"))
        self.outputs, self.function = outputs, function

    def __repr__(self) -> str:
        return described(self, outputs=self.outputs, function=self.function)


@dataclass(frozen=True)
class Quantity:
    """A checked quantity, with the accuracy that is asked of it."""

    name: str
    kind: str  # "mean", "variance", "final" for a function of X, or "path"
    accuracy: float
    absolute: float
    function: Callable[..., Any] | None = None
    outputs: Outputs | None = None  # of a path
    shape: tuple[int, ...] | None = None  # of the answer; None until the function has been tried
    is_boolean: bool = False
    # For a time that a path quantity reads off the grid, the change that one step makes to it
    per_step: Array | float = 0.0

    @property
    def size(self) -> int:
        assert self.shape is not None
        return self.shape[0] if self.shape else 1

    @property
    def powers(self) -> int:
        """How many powers of its values are summed: x and x² for a variance, and otherwise x."""
        return 2 if self.kind == "variance" else 1

    def findings(self) -> dict[str, Any]:
        """Return the fields that `tried` sets, to send them without the user's function."""
        return {"shape": self.shape, "is_boolean": self.is_boolean, "per_step": self.per_step}

    def tolerance(self, norm: float) -> float:
        """Return the total error that is allowed if the answer has this norm."""
        return max(self.accuracy * norm, self.absolute)

    def values(self, times: Array, argument: Array) -> Array:
        """Return the function's values for X, or for the outputs of a path, as size×n."""
        count, found = argument.shape[-1], self._call(times, argument)[0]
        if self.shape is None or found.shape != (*self.shape, count):
            raise self._wrong_shape(found.shape, count)
        return found.reshape(-1, count)

    def _call(self, times: Array, argument: Array) -> tuple[Array, bool]:
        """Return the function's result as floats, and whether it was true or false."""
        assert self.function is not None
        arguments = (times, argument) if self.kind == "path" else (argument,)
        try:
            result = self.function(*map(read_only, arguments))
        except Exception as error:
            error.add_note(
                f"This was in the quantity '{self.name}', given the shape {argument.shape}, with "
                "the particles along the last axis."
            )
            raise
        try:
            shape = np.shape(result)
        except ValueError:  # a list of arrays of different lengths
            raise self._wrong_shape("that is ragged", argument.shape[-1]) from None
        values = checks.returned(f"the quantity '{self.name}'", result, shape)
        return values, np.asarray(result).dtype == bool

    def _wrong_shape(self, shape: Any, count: int) -> InputError:
        return InputError(
            f"the quantity '{self.name}' returned a shape {shape} for n = {count} particles: it "
            "must return n numbers or an r×n array, with the same r for every n and every step. "
            "Reduce over the unknowns or the times with axis=0, and leave the mean over the "
            "particles to `estimate`"
        )

    def tried(self, times: Array, argument: Array) -> "Quantity":
        """Return the quantity with its shape, after testing its function on a few particles."""
        count, (first, is_boolean) = argument.shape[-1], self._call(times, argument)
        if first.ndim not in (1, 2) or first.shape[-1] != count or not first.size:
            raise self._wrong_shape(first.shape, count)
        found = replace(self, shape=first.shape[:-1], is_boolean=is_boolean)
        values = np.array(found.values(times, argument))
        if not np.isfinite(values).all():
            raise InputError(found.not_finite())
        # Beside copies of itself, or beside fewer particles, a particle must keep its value.
        subsets = [*([j] * 3 for j in range(count)), [*range(1, count)], [*range(count)][::-1]]
        for subset in subsets:
            again = found.values(times, argument[..., subset])
            if not np.isfinite(again).all() or checks.differ(
                np.hstack([values, values[:, subset]]), np.hstack([values, again])
            ):
                raise InputError(
                    f"the quantity '{self.name}' of a particle depends on the other particles, or "
                    "is random. It gets a few particles at a time, so it must treat each by "
                    "itself: reduce with axis=0, and leave means and variances to `estimate`"
                )
        if self.kind == "path":
            return replace(found, per_step=found._per_step(times, argument, values))
        return found

    def _per_step(self, times: Array, paths: Array, values: Array) -> Array | float:
        """Return how much a path quantity that is a time of the grid changes with one step.

        Such a quantity, as the time of a first passage or of a peak, follows a small move of the
        times, and ignores a small change of the outputs. For any other quantity the result is 0.
        """
        duration = times[-1] - times[0]
        move = _NUDGE * (duration + times - times[0]) / 2
        try:
            is_flat = self.values(times, paths * (1 + _NUDGE)) == values
            # A comparison with a time of the grid flips for one of the two moves only.
            later, earlier = (np.abs(self.values(times + m, paths) - values) for m in (move, -move))
        except Exception:  # the function needs the times as they are
            return 0.0
        slopes = np.nan_to_num(np.minimum(later, earlier) * is_flat) / move.max()
        is_smooth = slopes * move.max() < _NUDGE**0.5 * np.abs(values).max()
        return np.mean(slopes * is_smooth, axis=1) * (times[1] - times[0])

    def require_moderate(self, values: Array) -> None:
        """Refuse values whose powers in the sums would overflow, or vanish with the error."""
        size, most = np.abs(values).max(), _LARGEST_POWER ** (0.5 / self.powers)
        if size and not 1 / most < size < most:
            raise InputError(
                f"the quantity '{self.name}' comes from numbers of about {size:.0e}, and its error "
                f"can be computed only between {1 / most:.0e} and {most:.0e}. Change its units; if "
                "the state should not be so large, the step is unstable: shorten it"
            )

    def not_finite(self) -> str:
        return (
            f"the quantity '{self.name}' is not finite for some particles, so it has no mean. "
            "Give them a finite value, such as the end time for a level that is never passed"
        )


def as_quantities(given: Any, accuracy: Any, absolute: Any, model: Model) -> list[Quantity]:
    """Check the arguments of `estimate` that say what is to be estimated, and how accurately."""
    if not isinstance(given, Mapping) or not given:
        example = "as in {'field': 'mean'}"
        raise bad("quantities", given, f"give a dictionary of names, {example}, each for {_KINDS}")
    for name in given:
        if not isinstance(name, str) or not name:
            raise bad("quantities", name, "give each quantity a name, as text")
    relative = _by_name("accuracy", accuracy, given, 1e-2)
    least, found = _by_name("absolute", absolute, given, 0.0), []
    for name, item in given.items():
        if relative[name] >= 1:
            raise bad("accuracy", relative[name], "it is relative; give 0.01 for 1%")
        if not relative[name] and not least[name]:
            raise bad("accuracy", 0, f"`absolute` is 0 for '{name}' too; give one of them")
        found.append(_quantity(Quantity(name, "", relative[name], least[name]), item, model))
    return found


def _quantity(named: Quantity, item: Any, model: Model) -> Quantity:
    setting = f"the quantity '{named.name}'"
    if isinstance(item, str):
        if item not in MOMENTS:
            raise bad(setting, item, f"unknown; {suggestion(item, MOMENTS)}, or give a function")
        return replace(named, kind=item, shape=(model.dimension,))
    if isinstance(item, Path):
        with checks.naming(f"the outputs of the Path '{named.name}'"):
            outputs = as_outputs(item.outputs, model.dimension, model.components)
            if outputs is None:
                raise InputError("there are none: give at least one unknown")
        return replace(named, kind="path", function=item.function, outputs=outputs)
    if not callable(item):
        raise bad(setting, item, f"give {_KINDS}")
    require_callable(setting, item, ("X",))
    return replace(named, kind="final", function=item)


def _by_name(
    setting: str, value: Any, names: Mapping[str, Any], default: float
) -> dict[str, float]:
    """Return a number ≥ 0 for each name, given one for all, or a dictionary for some."""
    given = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
    for name, number in given.items():
        if name not in names:
            raise bad(setting, value, f"{name!r} is no quantity; {suggestion(str(name), names)}")
        if checks.real(setting, number) < 0:
            raise bad(setting, number, "give a number that is not negative")
    return {name: float(given.get(name, default)) for name in names}
