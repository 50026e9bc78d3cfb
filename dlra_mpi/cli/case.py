"""Read a case file, apply the `--set` overrides, and build the model and the settings.

A case file is the TOML file that describes a run, an estimate, or both. In the code a case is its
content, as a dictionary {section: {key: value}}. Nothing here communicates between MPI processes.
"""

import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..base.errors import InputError, bad, suggestion
from ..driver.settings import Output, Settings, resolve_output, resolve_settings
from ..models.model import Model
from ..readers.files import beside
from ..readers.text import decode
from .case_inputs import CaseInputs
from .case_model import MODEL_KEYS, build_sde
from .case_start import initial_for_resume

# The sections of a case file, and the keys that each section may hold.
KEYS = {
    "model": MODEL_KEYS,
    "initial": ("state", "covariance", "factor", "ensemble", "particles_in", "run", "at"),
    "time": ("start", "end", "step", "substeps"),
    "ensemble": ("particles", "seed"),
    "method": (
        "formulation",
        "tolerance",
        "rank",
        "max_rank",
        "scheme",
        "linear",
        "linear_solver",
        "evaluation",
        "shadows",
        "order",
    ),
    "output": ("directory", "every", "times", "observe", "interval", "keep_particles"),
    "estimate": ("quantities", "accuracy", "absolute", "refine"),
}
# A larger file is probably a data file that was given by mistake.
_MAX_CASE_BYTES = 2**20
# Setting one of these [method] keys with `--set` drops the listed keys that the case file gave.
_CONFLICTING_KEYS = {"rank": ("tolerance", "max_rank"), "tolerance": ("rank",)}
# Common TOML mistakes: a pattern for the offending line, and the advice. The first match is used.
_SYNTAX_HINTS = (
    (r"=\s*[+-]?\d*,\d", "write numbers with a decimal point and no thousands separator"),
    (r"=\s*[+-]?[\d.]+[dD][+-]?\d", "write the exponent with e"),
    (r"=\s*[+-]?(\.\d|\d+\.(\D|$))", "write a digit on both sides of the decimal point"),
    ("[\u201c\u201d\u201e\u2018\u2019]", 'use straight quotes, "like this"'),
    ("[\u2212\u2013]", "write the minus sign as a hyphen"),
    (r'"[^"]*\\', "write paths with forward slashes"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*([A-Za-z_./~]|\d+:\d)", 'put text in quotes, "like this"'),
    (r"^[^=\[#]*$", "write each setting as key = value, and start a comment with #"),
)


def read_case(path: Path, overrides: Sequence[str] = ()) -> dict[str, dict[str, Any]]:
    """Read a case file and apply `overrides`, each of the form "SECTION.KEY=VALUE".

    Unknown sections and keys are refused. The result has every section of `KEYS`, even if empty,
    except that it has [estimate] only if that was given.
    """
    try:
        if path.stat().st_size > _MAX_CASE_BYTES:
            raise InputError("it has over 1 MB, the limit for a case file. Is it a data file?")
        case = _parse(decode(path.read_bytes()))
    except OSError as error:
        raise InputError(
            f"the case file {path} cannot be read: {error.strerror}. `dlra init` writes one"
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    _check_keys(case)
    given: set[str] = set()
    for override in overrides:
        _override(case, override, given)
    _check_keys(case)
    return {section: {} for section in KEYS if section != "estimate"} | case


def _parse(text: str) -> dict[str, Any]:
    """Parse TOML. A syntax error is reported with the offending line and a hint for fixing it."""
    # Text pasted from a web page may hold no-break or zero-width spaces, which TOML refuses.
    # Replace them by ordinary spaces, except inside quoted strings.
    text = re.sub(
        "(\"[^\"\n]*\"|'[^'\n]*')|[\u00a0\u200b\ufeff]", lambda match: match[1] or " ", text
    )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip("\n").split("\n")
        found = re.search(r"line (\d+)", str(error))
        line = lines[min(int(found[1]), len(lines)) - 1 if found else -1].strip()
        hint = next((hint for sign, hint in _SYNTAX_HINTS if re.search(sign, line)), None)
        if hint is None or re.search("overwrite|twice", str(error)):
            hint = "correct it to valid TOML, with each key and section given once"
        raise InputError(f"{error}: {line[:80]!r}; {hint}") from None


def _check_keys(case: dict[str, Any]) -> None:
    for section, keys in case.items():
        if section not in KEYS or not isinstance(keys, dict):
            if home := _home(section):
                raise bad(section, keys, f"it belongs in the section [{home}]")
            if section in KEYS:
                raise bad(section, keys, f"it is a section; write [{section}] above its keys")
            raise InputError(f"[{section}] is no known section; {suggestion(section, KEYS)}")
        for key, value in keys.items():
            if key not in KEYS[section]:
                home = _home(key)
                fix = f"it belongs in [{home}]" if home else suggestion(key, KEYS[section])
                raise bad(f"{section}.{key}", value, f"unknown key; {fix}")


def _home(key: str) -> str | None:
    """Return the section in which this key belongs, or None if the key is unknown."""
    return next((section for section, keys in KEYS.items() if key in keys), None)


def _override(case: dict[str, Any], override: str, given: set[str]) -> None:
    """Apply one `--set SECTION.KEY=VALUE` to `case`, in place.

    `given` collects the [method] keys set on the command line, which are never dropped in favour of
    a conflicting key.
    """
    name, equals, text = (part.strip() for part in override.partition("="))
    *sections, key = name.split(".")
    if not equals or not sections:
        example = f"{_home(name)}.{name}={text or 'VALUE'}" if _home(name) else "time.end=2"
        raise bad("--set", override, f"write SECTION.KEY=VALUE, as in {example}")
    table = case
    for section in sections:
        table = table.setdefault(section, {})
        if not isinstance(table, dict):
            raise bad("--set", override, f"'{section}' is a value, not a section")
    if sections == ["method"]:
        given.add(key)
        for conflicting in set(_CONFLICTING_KEYS.get(key, ())) - given:
            table.pop(conflicting, None)
    table[key] = _value(text)


def _value(text: str) -> Any:
    """Parse the VALUE of a `--set`: as TOML, else as a number such as ".5", else as plain text.

    Text that looks like a time or a date, or holds "#" or a line break, stays plain text.
    """
    if "\n" not in text and "#" not in text and not re.fullmatch(r"\d+:[\d:]+|\d+-\d+-\d+", text):
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
                return int(text) if text.isdigit() else float(text)
    return text


@contextmanager
def case_names() -> Iterator[None]:
    """Reword an InputError so that it names the setting as a user of the command line writes it.

    For example, "step = ..." becomes "time.step = ...", and "wall_time" becomes "--wall-time".
    """
    try:
        yield
    except InputError as error:
        key = str(error).split(" = ")[0]
        if key == "wall_time":
            error.args = ("--wall-time" + str(error).removeprefix(key),)
        elif home := _home(key):
            error.args = (f"{home}.{error}",)
        raise


def output_folder(path: Path, case: dict[str, dict[str, Any]]) -> Path:
    """Return the folder that `output.directory` names, relative to the case file at `path`."""
    named = case["output"].get("directory", "out")
    if type(named) not in (str, int) or named == "":
        raise bad("output.directory", named, "give the path of a folder, in quotes")
    return beside(path.parent, str(named))


@dataclass(frozen=True)
class Loaded:
    """A case whose model has been built. A run and an estimate both start from this."""

    case: dict[str, dict[str, Any]]
    model: Model
    inputs: CaseInputs
    description: dict[str, Any]  # [model] and [initial], in the form that is stored

    def described(self, settings: Settings) -> Settings:
        """Return the settings with the description, and the hashes of the files read so far."""
        return replace(settings, description=self.description, inputs=dict(self.inputs.hashes))


def load_model(
    path: Path,
    case: dict[str, dict[str, Any]],
    warn: Callable[[str], None],
    initial: dict[str, Any] | None = None,
) -> Loaded:
    """Build the model of the case that was read from `path`. `initial` replaces that section."""
    for key in ("end", "step"):
        if key not in case["time"]:
            raise InputError(f"time.{key} is missing: add it under [time]")
    inputs = CaseInputs(path.parent, warn)
    sde, description = build_sde(inputs, case["model"], initial or case["initial"])
    return Loaded(case, Model.of(sde), inputs, {"model": description, "initial": case["initial"]})


def run_output(
    path: Path, case: dict[str, dict[str, Any]], directory: Path | None, **flags: Any
) -> Output:
    """Return where and when a run of the case is stored. The arguments are those of `load_case`."""
    output = {
        key: value for key, value in case["output"].items() if key not in ("directory", "observe")
    }
    if hasattr(output.get("interval"), "isoformat"):  # TOML reads 00:30:00 as a time of day
        output["interval"] = output["interval"].isoformat()
    with case_names():
        stored = resolve_output(directory or output_folder(path, case), **output, **flags)
    assert stored is not None
    return stored


def run_settings(loaded: Loaded, output: Output) -> Settings:
    """Return the settings for a run of the case."""
    case, ensemble = loaded.case, loaded.case["ensemble"]
    observe = loaded.inputs.observed("output.observe", case["output"].get("observe"), loaded.model)
    with case_names():
        settings = resolve_settings(
            loaded.model,
            **case["time"],
            particles=ensemble.get("particles"),
            seed=ensemble.get("seed"),
            method=case["method"],
            observe=observe,
        )
    # `returned=False`: no Python caller receives the result, so less has to be kept in memory.
    return replace(loaded.described(settings), output=output, returned=False)


def load_case(
    path: Path,
    overrides: Sequence[str],
    warn: Callable[[str], None],
    directory: Path | None = None,
    **flags: Any,
) -> tuple[Model, Settings]:
    """Build the model and the settings for a run of the case file at `path`.

    The other arguments come from the command line: `overrides` from `--set`, `directory` replaces
    `output.directory`, and `flags` are `resume`, `overwrite` and `wall_time`. Warnings about the
    input are passed to `warn`.
    """
    case = read_case(path, overrides)
    output, initial = run_output(path, case, directory, **flags), case["initial"]
    if output.resume:
        initial = initial_for_resume(initial, path.parent, output.directory)
    loaded = load_model(path, case, warn, initial)
    return loaded.model, run_settings(loaded, output)
