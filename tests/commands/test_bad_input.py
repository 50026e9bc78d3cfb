"""Bad input exits 2 with one message that gives the setting, its value and the fix."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import write_case

import dlra_mpi as dlra
from dlra_mpi.base import checks

SETTINGS = {
    "time.step=0": ["time.step = 0", "positive"],
    "time.step=-0.1": ["time.step = -0.1", "positive"],
    "time.end=nan": ["time.end = nan", "finite"],
    "time.step=1e-12": ["time.step = 1e-12", "longer"],
    "time.start=0.2": ["time.end = 0.2", "starts at t = 0.2", "later"],
    "time.start=nan": ["time.start = nan", "finite"],
    "time.start=1e15 time.end=1.00000000001e15": ["time.start", "round-off"],
    "output.times=[0.05]": ["output.times = 0.05", "0.04 and 0.06"],
    "output.times=[0.3]": ["output.times = 0.3", "from 0 to 0.2"],
    "output.times=-1e300": ["output.times", "from 0 to 0.2"],
    "output.times=0.1,0.2": ["output.times = '0.1,0.2'", "[0.5, 1.0]"],
    "output.observe=[32]": ["output.observe = [32]", "0 to 31"],
    "output.observe=[1.5]": ["output.observe = [1.5]", "whole numbers"],
    "output.observe=[true]": ["output.observe = [True]", "whole numbers"],
    "output.observe=[1,1]": ["output.observe", "twice"],
    'output.observe=["v"]': ["output.observe = 'v'", "no components"],
    "output.observe=[[1,2]]": ["output.observe", "(1, 2)", "32 columns"],
    "output.observe=[[1,2],[3]]": ["output.observe", "rectangular"],
    "output.observe=C.npy": ["output.observe = 'C.npy'", "no such file"],
    "model.coordinates=[1,2]": ["model.coordinates", "(2,)", "n = 32", "components"],
    "model.coordinates=x.csv": ["model.coordinates = 'x.csv'", "no such file"],
    "initial.at=1": ["initial.at = 1", "needs initial.run"],
    "time.ned=1": ["time.ned = 1", "did you mean 'end'"],
    "tiem.end=1": ["[tiem]", "did you mean 'time'"],
    "time.seed=1": ["time.seed", "[ensemble]"],
    "end=1": ["time.end=1"],
    "ensemble.particles=0": ["ensemble.particles = 0", "at least 1"],
    "ensemble.particles=2.5": ["ensemble.particles = 2.5", "whole"],
    "ensemble.particles=1e12": ["ensemble.particles", "memory", "fewer particles"],
    "ensemble.seed=-1": ["ensemble.seed = -1", "at least 0"],
    "ensemble.seed=true": ["ensemble.seed = True", "whole"],
    "method.rank=33": ["method.rank = 33", "at most 32"],
    "method.rank=9 ensemble.particles=8": ["method.rank = 9", "at most 8"],
    "method.rank=4 method.tolerance=0.1": ["method.tolerance = 0.1", "remove it or rank"],
    "method.shadows=-1": ["method.shadows = -1", "at least 0"],
    "method.evaluation=atuo": ["did you mean 'auto'"],
    "time.substeps=0": ["time.substeps = 0", "at least 1"],
    "time.substeps=1e9": ["time.substeps = 1000000000", "shorten the step"],
    "model.components=3": ["model.components = 3", "name"],
    "model.components={v=30,w=1}": ["model.components", "add up to 31", "32"],
    "model.components={v=33,w=-1}": ["model.components.w = -1", "at least 1"],
    "model.scale={v=1}": ["model.scale", "give `components`"],
    "model.components={v=30,w=2} model.scale={v=1}": ["model.scale", "for w too"],
    "model.components={volt=32} model.scale={vlot=1}": ["did you mean 'volt'"],
    "model.components={v=32} model.scale={v=0}": ["model.scale.v = 0", "positive"],
    "model.scale=-1": ["model.scale = -1", "positive"],
    "model.scale=[1,2]": ["model.scale", "32 entries"],
    "method.tolerance=2": ["method.tolerance = 2", "below 1"],
    "method.formulation=gramain": ["did you mean 'gramian'"],
    "method.formulation=do": ["method.formulation = 'do'", "Give a rank"],
    "method.formulation=do method.rank=3 method.scheme=splitting": [
        "staggered or forward",
        "gramian, three-term",
    ],
    "method.scheme=forward method.rank=3": ["regular Gramian", "'staggered'"],
    "method.linear=exponential model.parameters.dimension=5000": ["2000", "'trapezoidal'"],
    "model.builtin=alen-cahn": ["did you mean 'allen-cahn'"],
    "model.parameters.dimensoin=3": ["did you mean 'dimension'"],
    "model.parameters.dimension=-3": ["model.parameters.dimension = -3"],
    "model.parameters.dimension=1e13": ["memory"],
    "model.file=a.mat": ["builtin and file", "exactly one"],
    "initial.state=missing.csv": ["initial.state = 'missing.csv'", "no such file"],
    "initial.state=[1,2]": ["initial.state", "(2,)", "32 entries"],
    "initial.covariance=-1": ["initial.covariance = -1", "negative"],
    "output.every=0": ["output.every = 0"],
    "output.interval=soon": ["output.interval = 'soon'", "1:30:00"],
    "output.directory=case.toml/out": ["is a file"],
}


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_bad_setting(cli, settings):
    flags = [word for setting in settings.split() for word in ("--set", setting)]
    done = cli("run", write_case(), *flags).refused(*SETTINGS[settings])
    assert (done.out, "Traceback" in done.err) == ("", False)
    assert [path.name for path in Path().iterdir()] == ["case.toml"]


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ("", "COMMAND"),
        ("run missing.toml", "dlra init"),
        ("run case.toml --resume --overwrite", "only one"),
        ("run case.toml --wall-time later", "--wall-time = 'later'"),
        ("check case.toml --set method.rank=99", "method.rank = 99"),
        ("init alen-cahn", "did you mean 'allen-cahn'"),
        ("init gbm -o case.toml", "--overwrite"),
        ("info .", "holds no run"),
        ("analyze out --entries 1-3", "0,5,10:20"),
    ],
)
def test_a_bad_command(cli, arguments, word):
    write_case()
    cli(*arguments.split()).refused(word)


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("def build(:\n", "line 1: SyntaxError"),
        ("def make(): pass", "it has make"),
        ("def build(): return 3", "must return an SDE"),
        ("def build(size): pass", "model.parameters.size is missing"),
        ("import nothing_of_this_name", 'model.py", line 1'),
    ],
)
def test_a_bad_python_model(cli, text, word):
    Path("model.py").write_text(text)
    cli("run", write_case('python = "model.py:build"')).refused(word)


B = np.ones((3, 2))
OWN_GENERATOR = np.random.default_rng(0)
MODELS = {
    r"linear \(A\) has shape \(3, 2\)": lambda: {"linear": B},
    "complex": lambda: {"linear": 1j * np.eye(3)},
    r"non-finite entry, nan at index \(0, 0\)": lambda: {"mass": np.diag([np.nan, 1, 1])},
    "mass matrix E is singular": lambda: {"mass": np.arange(9.0).reshape(3, 3)},
    "declare its kind": lambda: {"noise": B},
    "pass its transpose": lambda: {"noise": dlra.AdditiveNoise(B.T)},
    r"LinearNoise\(\[N\]\)": lambda: {"noise": dlra.LinearNoise(np.eye(3))},
    "b returned shape": lambda: {"noise": dlra.GeneralNoise(lambda t, X: X, 2)},
    "returned None": lambda: {"drift": lambda t, X: None},
    r"v\[:, None\]": lambda: {"drift": lambda t, X: np.ones(3)},
    "depends on the other columns": lambda: {"drift": lambda t, X: X - X.mean()},
    "declared entrywise": lambda: {"drift": dlra.Pointwise(lambda t, x: x[::-1] + x[1])},
    "did you mean 'ito'": lambda: {"calculus": "itto"},
    "negative eigenvalue": lambda: {"initial": dlra.Gaussian(0, 2 - 1.5 * np.eye(3))},
    "the initial ensemble has 2": lambda: {"initial": B},
    r"takes the arguments \(x\): give a function f\(t, x\)": lambda: {"drift": lambda x: -x},
    r"f\(t, x, field\)": lambda: {"drift": dlra.Pointwise(lambda t, x: x, fields=[B[:, 0]])},
    "must use `rng` alone": lambda: {
        "initial": lambda _, n: np.random.default_rng(0).random((3, n))
    },
    "does not draw from": lambda: {"initial": lambda _, n: OWN_GENERATOR.random((3, n))},
    "sampler's result has shape": lambda: {"initial": lambda rng, n: rng.random((n, 3))},
}


@pytest.mark.parametrize("message", MODELS)
def test_a_bad_model(message):
    with pytest.raises(dlra.InputError, match=message):
        dlra.solve(dlra.SDE(3, **MODELS[message]()), end=1, step=1, particles=5)


def test_an_unstable_step_is_an_error_not_a_number(cli):
    settings = ["--set", "method.linear=explicit", "--set", "model.parameters.diffusion=100"]
    np.savez("stiff.npz", A=-200 * np.eye(2), B=np.ones((2, 1)))
    case = write_case('file = "stiff.npz"', end=0.4)
    assert "step is unstable" in cli("run", case, *settings[:2], "-o", "short").ok().err
    cli("run", write_case(end=4), *settings).refused("non-finite", "shorten the step", status=1)


def spoilt(kind, part, place, value):
    """A 4×4 matrix of this format with one wrong number, which SciPy does not notice."""
    matrix = sp.csr_array(np.eye(4) + np.eye(4, k=2)).asformat(kind)
    numbers = getattr(matrix, part)
    (numbers[-1] if kind == "lil" else numbers)[place] = value
    return matrix


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (("csr", "indices", -1, 4), "column index 4, outside 0 to 3"),
        (("csr", "indices", 0, -1), "column index -1"),
        (("csr", "indptr", 2, 1), "`indptr` must be 5 numbers that rise"),
        (("csr", "indptr", -1, 9), "to at most 6"),
        (("csc", "indices", -1, 4), "row index 4"),
        (("bsr", "indices", -1, 4), "column index 4"),
        (("coo", "col", -1, 4), "column index 4"),
        (("lil", "rows", 0, 4), "column index 4"),
    ],
    ids=str,
)
def test_a_sparse_matrix_with_a_wrong_index_is_refused(fault, words):
    with pytest.raises(dlra.InputError, match=rf"linear \(A\) is not a valid.*{words}.*from 0"):
        dlra.SDE(4, linear=spoilt(*fault))


@pytest.mark.parametrize(
    "use",
    [
        lambda M: dlra.SDE(4, mass=M),
        dlra.AdditiveNoise,
        lambda M: dlra.LinearNoise([M]),
        lambda M: dlra.Term(lambda t, u: u, reads=[M]),
        lambda M: dlra.Gaussian(0.0, factor=M),
        lambda M: dlra.solve(dlra.SDE(4), end=1, step=1, particles=2, seed=1, observe=M),
        lambda M: dlra.SDE(4, initial=M),
    ],
    ids=["mass", "B", "matrices", "reads", "factor", "observe", "initial"],
)
def test_wherever_it_is_given(use):
    with pytest.raises(dlra.InputError, match="column index 4"):
        use(spoilt("csr", "indices", -1, 4))


@pytest.mark.parametrize("kind", ["csr", "csc", "bsr", "coo", "lil", "dok", "dia"])
def test_a_valid_sparse_matrix_of_any_format_passes(kind):
    B = np.kron([[1.0, 0, 2], [0, 0, 3]], np.ones((2, 2)))
    assert np.array_equal(checks.floats("B", sp.csr_array(B).asformat(kind)).toarray(), B)


@pytest.mark.parametrize("d", [3, 5])  # the trial has three columns, so 3×3 fits by chance
@pytest.mark.parametrize(
    "linear",
    [
        lambda d: lambda t: -(1 + t) * np.ones((d, d)),
        lambda d: lambda t: -np.cos(t) * sp.eye_array(d),
        lambda d: lambda time: -np.cos(time),
        lambda d: lambda t, X: -t * X,
        lambda d: lambda s: -(1 + s) * np.ones((d, d)),
        lambda d: lambda s: np.full(d, -float(s)),
    ],
    ids=["dense", "sparse", "number", "like a drift", "another name", "diagonal"],
)
def test_a_linear_part_that_depends_on_the_time_is_sent_to_the_drift(linear, d):
    with pytest.raises(dlra.InputError, match=r"function of the time.*drift=lambda t, X"):
        dlra.SDE(d, linear=linear(d))


def test_a_function_of_t_that_passes_for_an_operator_runs_with_a_warning():
    with pytest.warns(RuntimeWarning, match="names its argument like the time"):
        dlra.SDE(3, linear=lambda t: -t)


def test_a_wrong_operator_is_not_taken_for_a_function_of_the_time():
    with pytest.raises(dlra.InputError, match="returned shape") as caught:
        dlra.SDE(3, linear=lambda X: X[1:])
    assert "time" not in str(caught.value)
