"""The figures show the run's numbers, at the model's coordinates."""

import numpy as np
import pytest
from figures import figures_of
from matplotlib.collections import QuadMesh, TriMesh

import dlra_mpi as dlra
from dlra_mpi.analysis.figures.spaces import space_of

pytestmark = pytest.mark.usefixtures("here")
RANDOM = np.random.default_rng(0).uniform(-1, 1, (4000, 3))


def drawn(mean, observe=None, **labels):
    noise = dlra.AdditiveNoise(1 + np.cos(np.arange(len(mean)))[:, None] / 2)
    sde = dlra.SDE(len(mean), noise=noise, initial=mean, **labels)
    settings = {"end": 1e-4, "step": 5e-5, "particles": 200, "seed": 1, "tolerance": 1e-8}
    result = dlra.solve(sde, output="out", observe=observe, **settings)
    return result, figures_of(dlra.open_run("out"))


def test_each_component_has_a_panel_with_its_quantiles_in_the_order_of_x():
    x = RANDOM[:20, 0]
    labels = {"components": {"v": 20, r"$\w$": 20}, "coordinates": x}
    result, figures = drawn(np.r_[x, -x], observe=["v[3]", 21], **labels)
    X, order = result.particles(), np.argsort(x)
    for axes, part in zip(figures["mean"].axes, (X[:20], X[20:]), strict=True):
        mean = next(line for line in axes.lines if line.get_label() == "mean")
        assert mean.get_xydata() == pytest.approx(np.c_[x, part.mean(axis=1)][order])
        edge = axes.collections[0].get_paths()[0].vertices
        at_first = edge[edge[:, 0] == x[0], 1]
        assert [at_first.min(), at_first.max()] == pytest.approx(np.quantile(part[0], [0.05, 0.95]))
    for panel, values in (
        (figures["histogram"].axes[0], X[0]),
        (figures["observed"].axes[7], result.observed.average[1]),
    ):
        density, edges, _ = panel.patches[0].get_data()
        assert density == pytest.approx(np.histogram(values, len(density), density=True)[0])
        assert edges[[0, -1]] == pytest.approx([values.min(), values.max()])

    assert_legends_are_clear(figures)


def test_paths_that_never_pass_their_start_are_counted_and_not_drawn_as_a_density():
    result, figures = drawn(np.ones(3), observe=[0])
    for panel, name in zip(figures["observed"].axes[1:3], ("minimum", "maximum"), strict=True):
        values = getattr(result.observed, name)[0]
        stayed = np.mean(np.abs(values - 1) < 1e-13)
        assert stayed == pytest.approx(3 / 8, abs=4 * (3 / 8 * 5 / 8 / 200) ** 0.5)  # two steps
        assert panel.get_title().endswith(f"{100 * stayed:.1f}% at 1")
        density, edges, _ = panel.patches[0].get_data()
        assert density @ np.diff(edges) == pytest.approx(1 - stayed)


@pytest.mark.parametrize(
    "values", [[0.0], [-3.0], [2.0, 5.0], [1e3, *[1e3 + 1e-7] * 99]], ids=lambda v: str(v[0])
)
def test_laws_with_few_values_have_readable_axes(values):
    sde = dlra.SDE(1, initial=np.resize(values, (1, 100)))
    dlra.solve(sde, end=1, step=1, seed=1, output="out", observe=[0], formulation="full-order")
    run = dlra.open_run("out")
    figure = figures_of(run[0])["observed"]
    figure.draw_without_rendering()
    axes = figure.axes[1]
    labels = [float(label.get_text().replace("−", "-")) for label in axes.get_xticklabels()]
    assert labels == pytest.approx(np.unique(values), abs=1e-8)
    assert axes.get_xlim()[0] < min(values) <= max(values) < axes.get_xlim()[1]


def assert_legends_are_clear(figures):
    for figure in figures.values():
        figure.draw_without_rendering()  # which would fail on a name that is read as a formula
        assert not any(axes.get_legend() for axes in figure.axes)
        for legend in figure.legends:
            box = legend.get_window_extent()
            assert not any(box.overlaps(axes.get_tightbbox()) for axes in figure.axes)
            assert 0 <= box.x0 < box.x1 <= figure.bbox.x1


def test_a_stretched_mesh_has_no_holes():
    points = np.stack(np.meshgrid(np.linspace(0, 1, 12), np.linspace(0, 1, 200) ** 2), -1).reshape(
        -1, 2
    )
    plane = space_of(np.delete(points, 999, 0), None, slice(0, 2399), through=0)
    corners = plane.places[plane.triangles]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(1)


def test_unordered_nodes_are_not_joined():
    figures = drawn(RANDOM[:30, 0])[1]
    for axes in (*figures["mean"].axes, *figures["modes"].axes):
        assert {line.get_linestyle() for line in axes.lines} == {"None"}
        assert not axes.collections


def test_a_mesh_is_mapped_without_its_hole():
    radius = np.hypot(*RANDOM[:, :2].T)
    points = RANDOM[(radius > 0.4) & (radius < 1), :2]
    result, figures = drawn(points[:, 0], coordinates=points.T)
    (mesh,) = (item for item in figures["mean"].axes[0].collections if isinstance(item, TriMesh))
    assert mesh.get_array().data == pytest.approx(result.mean)
    corners = np.array([path.vertices[:3] for path in mesh.get_paths()])
    area = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    rim = 2 * np.pi * 1.4 * (4 / 4000) ** 0.5  # as wide as the points are apart
    assert 0 < np.pi * (1 - 0.4**2) - area < rim


def test_a_cube_is_sliced_in_any_order_of_its_points():
    cube = np.random.default_rng(1).permutation(np.mgrid[:4, :5, :6].reshape(3, -1).T)
    result, figures = drawn(cube @ [1.0, 10, 100], coordinates=cube)
    z, axes = cube[result.variance.argmax(), 2], figures["mean"].axes[0]
    (cells,) = (item for item in axes.collections if isinstance(item, QuadMesh))
    expected = np.arange(4) + 10 * np.arange(5)[:, None] + 100 * z
    assert cells.get_array().data.reshape(5, 4) == pytest.approx(expected, abs=0.01)
    assert axes.get_title() == f"mean, at z = {z}"


def test_a_slice_of_scattered_points_is_interpolated():
    plane = space_of(RANDOM, None, slice(0, 4000), through=0)
    gaps = plane.values(RANDOM @ [1, 2, 30]) - (plane.places @ [1, 2] + 30 * RANDOM[0, 2])
    assert np.quantile(np.abs(gaps), 0.9) < 1e-9  # all but those at the rim


@pytest.mark.parametrize(
    "labels",
    [
        {"coordinates": np.c_[np.arange(6), np.arange(6)]},
        {"coordinates": np.ones((6, 3))},
        {"coordinates": RANDOM[:6]},
        {"coordinates": RANDOM[:5, :2], "components": {"u": 5, "c": 1}},
        {"coordinates": range(5), "components": {"u": 5, "c": 1}},
        {"grid": (3, 2), "components": {"u": 4, "c": 2}},
    ],
    ids=["collinear", "one place", "few", "mixed", "mixed on a line", "grid"],
)
def test_odd_coordinates_are_drawn(labels):
    figures = drawn(np.arange(6.0), **labels)[1]
    for name in ("mean", "modes"):
        assert_legends_are_clear({name: figures[name]})
        assert all(axes.has_data() for axes in figures[name].axes)


@pytest.mark.parametrize("formulation", ["gramian", "full-order"])
def test_a_snapshot_without_particles_is_drawn_and_leaves_no_stale_figure(cli, here, formulation):
    sde = dlra.SDE(6, noise=dlra.AdditiveNoise(np.ones(6)), coordinates=range(6))
    settings = {"particles": 9, "every": 1, "keep_particles": 1, "observe": range(6)}
    dlra.solve(sde, end=2, step=1, seed=1, output="out", formulation=formulation, **settings)
    assert "no quantiles" in cli("analyze", "out", "--time", "1").ok().err
    (here / "out/plots").mkdir()
    (here / "out/plots/histogram.png").touch()
    done = cli("plot", "out", "--time", "1").ok()
    assert "first 4 of the 6 observed outputs" in done.err
    assert sorted(map(str, here.glob("out/plots/*"))) == sorted(
        str(here / n) for n in done.out.split()
    )
    assert "histogram" not in done.out
