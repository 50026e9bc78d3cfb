"""Every public name has a docstring in NumPy's format, whose example runs."""

import doctest
import inspect
import re

import matplotlib
import pytest
from matplotlib import pyplot

import dlra_mpi as dlra
from dlra_mpi.analysis.observed import Observed

RETURNED = (
    dlra.Result,
    dlra.Snapshot,
    dlra.Run,
    dlra.Estimate,
    Observed,
)  # users do not call these
PUBLIC = {name: getattr(dlra, name) for name in dlra.__all__ if name != "__version__"}
PUBLIC["Observed"] = Observed
for kind in (dlra.Run, dlra.Snapshot, dlra.Result):
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_") and method not in PUBLIC.values():
            PUBLIC[f"{kind.__name__}.{name}"] = method


def documented(thing, section):
    text = inspect.getdoc(thing).partition(f"\n{section}\n{'-' * len(section)}\n")[2]
    heads = re.findall(r"(?m)^(\w[\w, ]*) : ", re.split(r"\n\w+\n-{4,}", text)[0])
    return [name for head in heads for name in head.split(", ")]


@pytest.fixture
def examples_names(here):
    """`result` and `run`, as the examples of their methods take them."""
    sde = dlra.SDE(2, noise=dlra.AdditiveNoise([1.0, 2.0]), components={"u": 1, "v": 1})
    settings = {"end": 1, "step": 0.5, "particles": 1000, "seed": 1, "every": 1, "observe": [0]}
    return {"result": dlra.solve(sde, output="given", **settings), "run": dlra.open_run("given")}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_explained_and_the_example_runs(name, here, request):
    thing = PUBLIC[name]
    if thing not in RETURNED and not (inspect.isclass(thing) and issubclass(thing, BaseException)):
        arguments = set(inspect.signature(thing).parameters) - {"self"}
        assert set(documented(thing, "Parameters")) == arguments
        assert inspect.isclass(thing) or "\nReturns\n" in inspect.getdoc(thing)
    matplotlib.use("agg")
    names = request.getfixturevalue("examples_names") if "." in name else {}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), names, name, None, None)
    failed, tried = doctest.DocTestRunner(verbose=False).run(test)
    pyplot.close("all")
    assert (failed, tried > 0) == (0, True)


def test_every_attribute_is_explained(examples_names):
    result, run = examples_names.values()
    for thing in (result, run, run[-1], result.observed):
        public = (name for name in dir(thing) if not name.startswith("_"))
        attributes = {name for name in public if not callable(getattr(thing, name))}
        assert set(documented(type(thing), "Attributes")) == attributes
