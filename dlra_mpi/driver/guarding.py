"""What surrounds the work of every job, a run or an estimate, so that it fails cleanly."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from ..base.parallel.faults import all_or_abort, exit_as_failure
from ..base.parallel.machine import capped_threads
from ..base.parallel.team import Team
from .signals import StopRequest


@contextmanager
def guarded(
    team: Team,
    request: StopRequest | None,
    record_failure: Callable[[BaseException], None],
    release: Callable[[], None],
) -> Iterator[None]:
    """Run the `with` block as a job. All MPI processes must enter it.

    The stop signals go to `request`, unless that is None. An error that only some processes meet
    aborts all of them. `record_failure` is called with an error before such an abort, and otherwise
    on the root process. `release` is called at the end in any case.
    """
    with ExitStack() as stack:
        stack.callback(release)
        if request is not None:
            stack.enter_context(request.listening())
        try:
            with (
                all_or_abort(team.comm, record_failure),
                exit_as_failure(),
                capped_threads(team),
                # NumPy's warnings are silenced, as a non-finite value is reported as an error.
                np.errstate(over="ignore", invalid="ignore"),
            ):
                yield
        except BaseException as error:
            if team.is_root:
                record_failure(error)
            raise
