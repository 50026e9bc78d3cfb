"""Why a drift cannot be recorded, and at which line of the user's code."""

import linecache
import sys
import traceback
from collections.abc import Iterable
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

NESTED = (
    "a nonlinear value goes through a global operator or a wide stencil, and then into another "
    "nonlinear function. Write a short stencil by slices or a sparse matrix, not by a filter. If "
    "the inner value can be an unknown of its own, make it one"
)
MIXES_PARTICLES = (
    "it picks out or combines particles, or gives each another constant. Treat all columns of X "
    "alike, and give the `axis` of every sum or transform"
)
BRANCHES = (
    "Python branches on the state, or turns it into a number. Use np.where(condition, a, b), "
    "np.maximum or np.clip, and leave out any test of the values"
)
LEAVES_NUMPY = (
    "the state goes to code that cannot be followed, or an array that outlives the call is "
    "changed. If that code is linear, wrap it as dlra.linear(f). Make a new array in each call, as "
    "with np.zeros_like(X)"
)
LOOPS = "it treats entries one by one, or has very many terms. Replace the loop by slices"
INDEXES = "it indexes by the state. Use np.where(mask, a, b), or np.interp for a table"
OF_TIME = "it depends on the time"
# A drift without loops has some tens of operations, and each takes a pass over the unknowns.
_MOST_OPERATIONS = 500
OPERATIONS: ContextVar[int] = ContextVar("operations", default=0)  # of the current recording

Line = tuple[str, int]  # the name of a file, and the number of a line


class Obstacle(BaseException):
    """The drift cannot be recorded. It is no `Exception`, so that the drift does not catch it."""

    def __init__(self, why: str, line: Line | None = None) -> None:
        self.why, self.line = why, line


def count_operation() -> None:
    OPERATIONS.set(OPERATIONS.get() + 1)
    if OPERATIONS.get() > _MOST_OPERATIONS:
        raise Obstacle(LOOPS)


class NoTime:
    """Stands for the time. If a drift can be recorded with it, one recording serves all times."""

    def used(self, *_: Any, **__: Any) -> NoReturn:
        raise Obstacle(OF_TIME)

    # Arithmetic fails by itself, but these would not, or with errors that the drift might catch.
    __bool__ = __eq__ = __ne__ = __hash__ = __str__ = __format__ = __array__ = used
    __float__ = __int__ = __lt__ = __gt__ = __le__ = __ge__ = used


def users_line(frames: Iterable[tuple[FrameType, int]]) -> Line | None:
    """Return the first of these lines that is in the copy of the user's code (`scope.py`)."""
    own = (item for item in frames if item[0].f_builtins.get("isinstance") is not isinstance)
    return next(((frame.f_code.co_filename, number) for frame, number in own), None)


def current_line() -> Line | None:
    """Return the user's line that is being recorded."""
    return users_line(traceback.walk_stack(sys._getframe(1)))


def explained(why: str, line: Line | None) -> str:
    if line is None:
        return why
    linecache.checkcache(line[0])  # the file may have been edited since it was last quoted
    code = linecache.getline(*line).strip()
    return f"in line {line[1]} of {Path(line[0]).name}" + f", `{code}`" * bool(code) + f", {why}"
