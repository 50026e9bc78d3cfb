"""Build the settings of an estimate from a case file, chiefly from its `[estimate]` section.

The keys that only a run has are ignored, such as the number of particles, the rank and the
snapshots. Nothing here communicates between MPI processes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..base import checks
from ..base.errors import InputError, bad, suggestion
from ..driver.estimating.settings import Question, resolve_question
from ..driver.settings import Output, resolve_output
from ..estimation.quantities import MOMENTS
from ..estimation.quantities import Path as PathQuantity
from ..models.calls import require_callable
from ..models.model import Model
from ..models.outputs import as_outputs
from ..storage.estimate_file import check_names
from .case import KEYS, Loaded, case_names, load_model, output_folder, read_case
from .case_start import initial_for_estimate

_METHOD_KEYS = ("order", "linear", "linear_solver")  # the keys of [method] that an estimate uses
_PATH_KEYS = ("outputs", "function")
_PATH_EXAMPLE = '{ outputs = [0], function = "FILE.py:FUNCTION" }'


def load_question(
    path: Path,
    overrides: Sequence[str],
    warn: Callable[[str], None],
    directory: Path | None = None,
    **flags: Any,
) -> tuple[Model, Question]:
    """Build the model and the settings for an estimate. The arguments are those of `load_case`."""
    case = read_case(path, overrides)
    output, initial = estimate_output(path, case, directory, **flags), case["initial"]
    if output.resume:
        initial = initial_for_estimate(initial, path.parent, output.directory)
    loaded = load_model(path, case, warn, initial)
    return loaded.model, question_of(loaded, output)


def estimate_output(
    path: Path, case: dict[str, dict[str, Any]], directory: Path | None, **flags: Any
) -> Output:
    """Return where an estimate of the case is stored. The arguments are those of `load_case`."""
    with case_names():
        output = resolve_output(directory or output_folder(path, case), **flags)
    assert output is not None
    return output


def question_of(loaded: Loaded, output: Output) -> Question:
    """Return the settings for an estimate of the case."""
    case = loaded.case
    keywords = case["time"] | case.get("estimate", {}) | {"seed": case["ensemble"].get("seed")}
    keywords |= {key: case["method"][key] for key in _METHOD_KEYS if key in case["method"]}
    substeps = checks.integer("time.substeps", keywords.pop("substeps", 1))
    quantities = _quantities(loaded, keywords.pop("quantities", {kind: kind for kind in MOMENTS}))
    with case_names():
        question = resolve_question(loaded.model, quantities, output, **keywords)
    if substeps != 1:
        # Ignoring it would lengthen the step. Nor is a shorter step quite the same: the last step
        # of a run may be short, and its outputs are observed only after whole steps.
        flags = f"--set time.substeps=1 --set time.step={question.run.step / substeps:.15g}"
        fix = f"an estimate has no substeps. Shorten the step instead, as with {flags}"
        raise bad("time.substeps", substeps, fix)
    return replace(question, run=loaded.described(question.run))


def _quantities(loaded: Loaded, given: Any) -> dict[str, Any]:
    """Return `[estimate.quantities]` as `dlra.estimate` takes it, with the functions loaded."""
    if not isinstance(given, dict) or not given:
        fix = 'write [estimate.quantities], and below it lines such as field = "mean"'
        raise bad("estimate.quantities", given, fix)
    with checks.naming("estimate.quantities"):
        check_names(list(given))
    return {name: _quantity(loaded, name, item) for name, item in given.items()}


def _quantity(loaded: Loaded, name: str, item: Any) -> Any:
    setting = f"estimate.quantities.{name}"

    def function(key: str, spec: Any, *arguments: str) -> Callable[..., Any]:
        found = loaded.inputs.function(key, spec, name, f"the file of the quantity {name!r}")
        require_callable(key, found, arguments)
        return found

    if item in MOMENTS:
        return item
    if isinstance(item, str) and (":" in item or item.endswith(".py")):
        return function(setting, item, "X")
    if isinstance(item, dict) and (item.keys() & set(_PATH_KEYS) or name not in KEYS["estimate"]):
        for key in sorted(item.keys() - set(_PATH_KEYS)):
            raise bad(f"{setting}.{key}", item[key], f"unknown key; {suggestion(key, _PATH_KEYS)}")
        for key in sorted(set(_PATH_KEYS) - item.keys()):
            raise InputError(f"{setting}.{key} is missing: write {_PATH_EXAMPLE}")
        outputs = _outputs(loaded, f"{setting}.outputs", item["outputs"])
        of_path = function(f"{setting}.function", item["function"], "times", "values")
        return PathQuantity(outputs, of_path)
    if name in KEYS["estimate"]:
        raise bad(setting, item, "it belongs in [estimate]; move it above [estimate.quantities]")
    kinds = f'"mean", "variance", "FILE.py:FUNCTION", or for a whole path {_PATH_EXAMPLE}'
    raise bad(setting, item, f"give {kinds}")


def _outputs(loaded: Loaded, setting: str, value: Any) -> Any:
    """Return the checked outputs of a path, which are written as for `output.observe`."""
    model = loaded.model
    outputs = loaded.inputs.observed(setting, value, model)
    try:
        is_empty = as_outputs(outputs, model.dimension, model.components) is None
    except InputError as error:
        text = str(error)
        rest = text.removeprefix("observe") if text.startswith("observe") else f": {text}"
        raise InputError(setting + rest) from None
    if is_empty:
        raise bad(setting, value, "give at least one unknown, as in [0]")
    return outputs
