"""The arguments of `dlra`. This module loads nothing slow, so that --help is quick."""

import argparse
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

from ..base.errors import InputError
from ..base.parallel import launch
from ..version import VERSION

_EPILOG = """\
first steps:
  dlra init allen-cahn
  mpiexec -n 2 dlra run allen-cahn.toml
  dlra plot out

exit status: 0 finished, 1 the run failed, 2 bad input, 75 stopped early and can be resumed"""
# A range such as 10:20 is expanded into a list, so a mistyped bound could exhaust the memory.
_MAX_RANGE = 10**7


class _Parser(argparse.ArgumentParser):
    """A parser that raises InputError for bad arguments, and prints from one MPI process only."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -1,1 is a value, not a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")

    def _print_message(self, message: str, file: Any = None) -> None:
        if launch.speaks():
            super()._print_message(message, file)


class _StoreLastAndWarn(argparse.Action):
    """Keep the last value of a repeated flag, and warn that the earlier value is dropped.

    It is for flags that take one value, but whose repetitions a user might expect to accumulate.
    """

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        if (before := getattr(options, self.dest)) not in (None, value) and launch.speaks():
            print(f"dlra: warning: {flag} is repeated, so {before} is left out", file=sys.stderr)
        setattr(options, self.dest, value)


def _indices(text: str) -> list[int]:
    """Parse a list such as "0,5,10:20:2". A range is start:stop[:stride], and excludes stop."""
    found: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(?:(-?\d+)|(\d*):(\d+)(?::([1-9]\d*))?)\s*", part)
        if not match:
            raise argparse.ArgumentTypeError(f"{text!r} is no list of indices like 0,5,10:20")
        single, start, stop, stride = match.groups()
        more = [int(single)] if single else range(int(start or 0), int(stop), int(stride or 1))
        if not 0 < len(more) <= _MAX_RANGE:
            raise argparse.ArgumentTypeError(f"{part!r} must hold 1 to {_MAX_RANGE} indices")
        found += more
    return found


def _entries(text: str) -> list[int | str]:
    """Parse a list of unknowns such as "0,10:20,v,w[3:9]".

    Indices and ranges become integers. Items that start with a component's name stay text.
    """
    parts = [part.strip() for part in text.split(",")]
    return [
        item
        for part in parts
        for item in ([part] if re.match(r"[^\W\d]", part) else _indices(part))
    ]


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no list of numbers like 0.1,0.9") from None


def _names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _label(text: str) -> tuple[str, str]:
    name, equals, label = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is no NAME=TEXT like 'x=depth (m)'")
    return name.strip(), label.strip()


def _size(text: str) -> tuple[float, float]:
    try:
        width, height = map(float, re.split("[x×,]", text.lower()))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no size in inches like 3.4x2.6") from None
    return width, height


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dlra",
        description="Low-rank simulation of large SDE ensembles. It runs alone, or under "
        "mpiexec or srun.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"dlra {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, handler: str, text: str) -> Any:
        """Add a subcommand, and return a function that adds arguments to it.

        `handler` is "module.function" in this package. It is imported only when the command runs.
        """
        sub = commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")
        sub.set_defaults(handler=handler)

        def add(*names: str, **options: Any) -> None:
            if options.get("metavar") == "LIST":  # a flag that is repeated adds to its list
                options["action"] = "extend"
            sub.add_argument(*names, **options)

        return add

    def case_arguments(add: Any) -> None:
        add("case", type=Path, metavar="CASE.toml", help="the case file")
        add(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="change a key of the case, as in time.end=2; may be repeated",
        )
        add("-o", "--output", type=Path, metavar="DIR", help="in place of output.directory")

    def run_arguments(add: Any) -> None:
        add("directory", type=Path, metavar="DIR", help="the folder of a run")
        add("--time", type=float, help="the time of the snapshot (default: the last)")

    def job_arguments(add: Any, what: str, resume: str) -> None:
        case_arguments(add)
        add("--resume", action="store_true", help=f"{resume}, if there is one")
        add("--overwrite", action="store_true", help=f"replace the {what} in the output folder")
        add("--wall-time", metavar="H:MM:SS", help="save and stop before this much time is up")
        add("-q", "--quiet", action="store_true", help="show no progress bar")
        add("--print-output", action="store_true", help="only print the output folder, for scripts")

    add = command("run", "running.run", "run a case")
    job_arguments(add, "run", "go on from the newest snapshot")

    add = command("estimate", "running.estimate", "compute a case's expectations to an accuracy")
    job_arguments(add, "estimate", "add to the stored estimate")

    add = command("init", "starting.init", "list the examples, or write one's case file")
    add("example", nargs="?", metavar="EXAMPLE", help="an example, or 'slurm' for job templates")
    add("-o", "--output", type=Path, metavar="PATH", help="default: EXAMPLE.toml, or slurm/")
    add("--overwrite", action="store_true", help="replace a file of that name")

    add = command("check", "checking.check", "validate a case; estimate memory, disk and time")
    case_arguments(add)
    add("-n", "--processes", type=int, metavar="N", help="estimate for so many processes")

    add = command("info", "reading.info", "show the status and summary of a run or estimate")
    add("directory", type=Path, metavar="DIR", help="an output folder, or its estimate.h5")
    add("--json", action="store_true", help="print JSON")

    add = command("analyze", "reading.analyze", "write statistics of a snapshot as HDF5 and CSV")
    run_arguments(add)
    add("-o", "--output", type=Path, metavar="DIR", help="default: DIR/analysis")
    add("--entries", type=_entries, metavar="LIST", help="unknowns to report, as in 0,10:20,v,w[3]")
    add("--modes", type=int, default=10, metavar="N", help="principal modes to keep (default 10)")
    add("--quantiles", type=_numbers, metavar="LIST", help="levels (default 0.05,0.5,0.95)")
    add("--exceed", type=_numbers, default=[], metavar="LIST", help="thresholds c for P(X > c)")
    add("--covariance", type=_entries, default=[], metavar="LIST", help="between these unknowns")
    add(
        "--outputs",
        action=_StoreLastAndWarn,
        metavar="FILE[:VARIABLE]",
        help="an r×d matrix C, for the outputs C X",
    )
    add(
        "--function",
        action=_StoreLastAndWarn,
        metavar="FILE.py:NAME",
        help="a function of d×n blocks, for its mean",
    )
    add("--paths", type=_indices, default=[], metavar="LIST", help="particles to follow in time")

    add = command("compare", "reading.compare", "measure the errors of a run against a reference")
    run_arguments(add)
    add("reference", type=Path, metavar="REFERENCE", help="the folder of the reference run")
    add("--json", action="store_true", help="print JSON")

    add = command("plot", "reading.plot", "draw the standard figures of a run")
    run_arguments(add)
    add("-o", "--output", type=Path, metavar="DIR", help="default: DIR/plots")
    add(
        "--entries",
        type=_entries,
        metavar="LIST",
        help="up to four unknowns for paths and histograms",
    )
    add("--kind", type=_names, default=[], metavar="LIST", help="only these figures, as mean,rank")
    add("--exceed", type=_numbers, metavar="LIST", help="thresholds c, for a figure of P(X > c)")
    add("--component", action="append", metavar="NAME", help="draw only this; may be repeated")
    add("--observed", action="append", metavar="NAME", help="likewise, an output or its number")
    add(
        "--label",
        type=_label,
        action="append",
        default=[],
        metavar="NAME=TEXT",
        help="the text for x, y, z, t, title, a component (X if there are none) or an output, as "
        "in 'x=depth (m)'; may be repeated",
    )
    add("--size", type=_size, metavar="WxH", help="of each figure in inches, as in 3.4x2.6")
    add("--format", choices=("png", "pdf", "svg"), help="of the files (default png)")
    add("--pdf", action="store_true", help="short for --format pdf")
    add("--dpi", type=float, help="dots per inch (default 130 for png, else 300)")

    command("doctor", "doctor.doctor", "report the set-up; try an Allreduce, a write and a lock")(
        "directory", nargs="?", type=Path, default=Path(), metavar="DIR", help="where to write"
    )
    return parser
