"""Results go to standard output and warnings to standard error, from the leader only."""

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
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {path}: {error.strerror}. Choose another place with -o"
        ) from None
