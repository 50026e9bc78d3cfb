"""Load functions from the user's Python files. Nothing here communicates between MPI processes."""

import importlib.util
import re
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from ..base.errors import InputError
from ..base.parallel.faults import describe
from ..readers.files import locate


class UserCode:
    """Executes each Python file once, however many of its functions are asked for.

    Paths are relative to `base`.
    """

    def __init__(self, base: Path) -> None:
        self._base = base
        self._modules: dict[Path, ModuleType] = {}

    def function(self, spec: str, default: str) -> tuple[Callable[..., Any], Path]:
        """Return the function and the path that `spec`, "FILE[:NAME]", names.

        NAME defaults to `default`.
        """
        path, name = locate(spec, self._base)
        name = name or default
        if not path.is_file():
            raise InputError(f"{path}: no such file; write FILE.py:FUNCTION")
        if path.resolve() not in self._modules:
            # The name has no dot, which would mean a package, and differs for each file.
            unique = re.sub(r"\W", "_", default) + "_" * len(self._modules)
            self._modules[path.resolve()] = _execute(path, f"_dlra_user_{unique}")
        module = self._modules[path.resolve()]
        function = getattr(module, name, None)
        if not callable(function):
            found = vars(module).items()
            own = ", ".join(n for n, f in found if getattr(f, "__module__", "") == module.__name__)
            raise InputError(f"{path} has no function '{name}'; it has {own or 'none'}")
        return function, path


def _execute(path: Path, module_name: str) -> ModuleType:
    """Run a Python file. Its folder is added to `sys.path`, so that it can import files there."""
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
    return module
