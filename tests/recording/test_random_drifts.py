"""Random expressions: the recorded terms equal the function at several times."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
from recorded_drifts import drift_of, gap, states

D = 36
RNG = np.random.default_rng(0)
c, DENSE, ORDER = RNG.standard_normal((D, 1)), RNG.standard_normal((D, D)) / 6, RNG.permutation(D)
A = sp.diags_array([0.5, -1.0], offsets=[-2, 1], shape=(D, D), format="csr")
MODES = RNG.standard_normal((D, 2))


def assigned(a, b):
    out = np.zeros(a.shape)
    out[:20] = a[16:]
    out[10:] += b[:26]
    out[::5] = 0.5
    return out


def on_grid(a):
    grid = a.reshape(6, 6, -1)
    return (np.roll(grid, 1, axis=1) - grid.swapaxes(0, 1)).reshape(D, -1)


# Each is an operation on the arrays a and b at the time t.
LOCAL = [
    "{a} + {b}", "{a} - 0.5 * {b}", "c * {a}", "{a} + np.cos(t * c)", "t * {a}", "{a}[ORDER]",
    "np.roll({a}, 2, axis=0)", "A @ {a}", "np.r_[{a}[9:], {b}[:9]]", "assigned({a}, {b})",
    "on_grid({a})", "np.diff({a}, axis=0, prepend=t)", "np.where(c > t, {a}, {b})",
    "np.pad({a}, ((1, 1), (0, 0)), mode='wrap')[2:]", "({a} if t < 0.5 else {b})",
    "np.array([{a}[:18], {b}[18:]]).reshape(D, -1)", "(({a} + 1j * {b}) * (c - 2j)).imag",
]  # fmt: skip
GLOBAL = [
    "DENSE @ {a}", "np.cumsum({a}, axis=0) / 6", "np.gradient({a}, axis=0)",
    "{a} - {b}.mean(axis=0)", "np.einsum('ji,jn->in', DENSE, {a})",
    "np.fft.irfft(np.exp(1j * t * c[:19]) * np.fft.rfft({a}, axis=0), axis=0)",
    "scipy.fft.ifft(c * scipy.fft.fft({a} + 1j * {b}, axis=0), axis=0).real",
]  # fmt: skip
NONLINEAR = [
    "{a} * {b}", "np.sin({a})", "np.tanh({a}) ** 3", "np.maximum({a}, {b})", "abs({a} + 1j * {b})",
    "np.where({a} > 0.123, {b}, t)", "{a} / (1 + {b} ** 2)", "np.exp(1j * np.sin({a})).imag",
]  # fmt: skip
LEAVES = ["X", "X", "X", "(MODES @ p)", "(p[0] * c)"]
# From the result inwards, the operations that each layer may use. One nonlinear layer is followed
# by another only through local operations, so every such expression can be recorded.
LAYERS = [LOCAL + GLOBAL, LOCAL + GLOBAL, NONLINEAR, LOCAL, NONLINEAR, LOCAL + GLOBAL]


def expression(rng, layer=0):
    if layer == len(LAYERS) or (layer and rng.random() < 0.15):
        return rng.choice(LEAVES)
    if rng.random() < 0.2:
        return expression(rng, layer + 1)
    a, b = (f"({expression(rng, layer + 1)})" for _ in range(2))
    return rng.choice(LAYERS[layer]).format(a=a, b=b)


@pytest.mark.parametrize("seed", range(60))
def test_the_terms_equal_the_function(seed):
    rng = np.random.default_rng(seed)
    function = eval("lambda t, X, p: " + expression(rng), globals() | {"scipy": scipy})
    scale = rng.uniform(0.5, 2, D) if seed % 2 else None
    drift = drift_of(function, D, parameters=lambda rng, n: rng.random((2, n)), scale=scale)
    for t in (0.0, 0.3, 0.9):
        assert gap(drift, t, states(D, seed=seed) - 1, rng.standard_normal((2, 5))) < 1e-11
