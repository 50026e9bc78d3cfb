"""Print results to standard output and warnings to standard error.

Only the root process (process 0) prints, so that each line appears once under MPI.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..base.errors import InputError
from ..base.parallel.team import Team


def say(team: Team, text: str) -> None:
    if team.is_root:
        print(text, flush=True)


def warn(team: Team, message: str) -> None:
    if team.is_root:
        print(f"dlra: warning: {message}", file=sys.stderr, flush=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError while writing to `path` into an InputError that suggests the flag -o."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {path}: {error.strerror}. Choose another place with -o"
        ) from None
