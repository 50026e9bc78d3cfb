import os
import signal
from pathlib import Path

import pytest
from support import Done

from dlra_mpi.cli.main import main
from dlra_mpi.driver.signals import STOP_SIGNALS


@pytest.fixture
def data():
    """The folder of the public inputs."""
    if not os.environ.get("DLRA_TEST_DATA"):
        pytest.skip("DLRA_TEST_DATA does not name the folder of public inputs; see docs/testing.md")
    return Path(os.environ["DLRA_TEST_DATA"]).resolve()


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder, with a space in its name."""
    folder = tmp_path / "my work"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def cli(here, capsys):
    """`dlra` in this process, which is quicker than starting one."""

    def run(*arguments):
        handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
        try:
            return Done(main([str(argument) for argument in arguments]), *capsys.readouterr())
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    return run
