"""Why a drift cannot be recorded, and at which line of the user's code."""

import linecache
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_STANDARD = sysconfig.get_paths()["stdlib"]
NUMERICAL = ("numpy", "scipy")  # the libraries whose functions may be tested for their kind

NESTED = (
    "a nonlinear value goes through a global operator or a wide stencil, and then into another "
    "nonlinear function. If the inner value can be an unknown of its own, make it one"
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
    "the state goes to code that cannot be followed, or into an array that outlives the call. If "
    "that code is linear, wrap it as dlra.linear(f). Make a new array with np.zeros_like(X)"
)
LOOPS = "it treats entries one by one, or has very many terms. Replace the loop by slices"

Line = tuple[str, int]  # the name of a file, and the number of a line


class Obstacle(BaseException):
    """The drift cannot be recorded. It is no `Exception`, so that the drift does not catch it."""

    def __init__(self, why: str, line: Line | None = None) -> None:
        self.why, self.line = why, line


def users_line(frames: Iterable[tuple[FrameType, int]]) -> Line | None:
    """Return the first of these lines that is not in a library, nor in the recorder."""
    for frame, number in frames:
        module, path = str(frame.f_globals.get("__name__")), frame.f_code.co_filename
        is_standard = path.startswith((_STANDARD, "<frozen")) and "-packages" not in path
        if not (module.startswith(__package__) or module.split(".")[0] in NUMERICAL or is_standard):
            return path, number
    return None


def current_line() -> Line | None:
    """Return the user's line that is being recorded."""

    def frames(frame: FrameType | None) -> Iterable[tuple[FrameType, int]]:
        while frame is not None:
            yield frame, frame.f_lineno
            frame = frame.f_back

    return users_line(frames(sys._getframe(1)))


def explained(why: str, line: Line | None) -> str:
    if line is None:
        return why
    code = linecache.getline(*line).strip()
    return f"in line {line[1]} of {Path(line[0]).name}" + f", `{code}`" * bool(code) + f", {why}"
