"""Load a function from the user's Python file. Nothing here communicates between MPI processes."""

import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from ..base.parallel.faults import describe
from ..readers.files import locate


def load_function(spec: str, base: Path, default: str) -> tuple[Callable[..., Any], Path]:
    """Execute the file of `spec`, "FILE[:NAME]", and return its function NAME and its path.

    FILE is relative to `base`, and NAME defaults to `default`. The file's folder is added to
    `sys.path`, so that the file can import the modules beside it.
    """
    path, name = locate(spec, base)
    name = name or default
    if not path.is_file():
        raise InputError(f"{path}: no such file; write FILE.py:FUNCTION")
    module_name = f"_dlra_user_{default}"
    found = importlib.util.spec_from_file_location(module_name, path)
    if found is None:
        raise InputError(f"{path} is no Python file; write FILE.py:FUNCTION")
    module = sys.modules[module_name] = importlib.util.module_from_spec(found)
    if str(path.resolve().parent) not in sys.path:
        sys.path.insert(0, str(path.resolve().parent))
    try:
        # Compile the source, because cached bytecode can miss an edit made within the same second.
        exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: SyntaxError: {error.msg}") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} could not be loaded: {describe(error)}") from error
    function = getattr(module, name, None)
    if not callable(function):
        own = [n for n, f in vars(module).items() if getattr(f, "__module__", "") == module_name]
        raise InputError(f"{path} has no function '{name}'; it has {', '.join(own) or 'none'}")
    return function, path
