import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def disk(tmp_path_factory):
    """The start of a command that runs on a file system with these faults."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    library = tmp_path_factory.mktemp("mock") / "mock_disk.so"
    source = Path(__file__).with_name("mock_disk.c")
    build = ["cc", "-shared", "-fPIC", source, "-o", library, "-lrt"]
    subprocess.run(build, check=True, timeout=60)
    return lambda **faults: [
        "env",
        f"LD_PRELOAD={library}",
        *map("{}={}".format, *zip(*faults.items(), strict=True)),
    ]
