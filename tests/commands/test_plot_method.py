"""`plot` on results, snapshots and runs, and the options of `dlra plot`."""

import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.image import imread
from scipy.stats import norm

import dlra_mpi as dlra
from dlra_mpi.analysis.figures.kinds import KINDS
from dlra_mpi.analysis.figures.spaces import Plane
from dlra_mpi.storage import layout

X = np.linspace(0.1, 1, 12)
POINTS = np.mgrid[0.1:1:3j, 0:1:4j].reshape(2, -1).T


@pytest.fixture(autouse=True)
def _closed(here):
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def solved(coordinates=X, particles=400, components=None, **settings):
    """Unknown i is normal at the end, with the mean 0 and the standard deviation X[i]."""
    sde = dlra.SDE(12, noise=dlra.AdditiveNoise(X), coordinates=coordinates, components=components)
    return dlra.solve(sde, end=1, step=0.125, particles=particles, seed=1, **settings)


def options(kind):
    return {"threshold": 0.5} if kind == "exceedance" else {}


def pixels(axes):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    return np.array(figure.canvas.buffer_rgba(), int)


def line(axes, label):
    return next(found for found in axes.lines if found.get_label() == label)


def test_overwriting_a_run_knows_every_kind():
    assert tuple(KINDS) == layout.FIGURES


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_is_drawn_into_given_axes_and_writes_no_file(kind, here):
    axes = pyplot.subplots()[1]
    result = solved(POINTS if kind in ("mean", "modes") else X, observe=[3])
    assert result.plot(kind, axes, **options(kind)) is axes
    assert axes.has_data()
    assert axes.get_xlabel()
    assert axes.get_ylabel()
    assert pyplot.get_fignums() == [1]
    assert not list(here.iterdir())


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "formulation"),
    [*((kind, "gramian") for kind in KINDS), ("modes", "full-order"), ("exceedance", "three-term")],
)
def test_a_result_and_its_stored_run_give_the_same_picture(kind, formulation):
    result = solved(observe=[3], output="out", every=2, formulation=formulation)
    run = dlra.open_run("out")
    first, *others = (pixels(s.plot(kind, **options(kind))) for s in (result, run, run[-1]))
    assert first.std() > 10
    assert all(np.abs(first - other).mean() < 0.01 for other in others)


def test_exceedance_is_that_of_the_normal_law_on_a_line_and_on_a_map():
    M, exact = 4000, norm.sf(0.5 / X)
    bound = 4 * np.sqrt(exact * (1 - exact) / M) + 1 / M
    curve = line(solved(X, M).plot("exceedance", threshold=[0.5, 2]), "P(X > 0.5)")
    assert curve.get_xdata() == pytest.approx(X)
    assert np.all(np.abs(curve.get_ydata() - exact) < bound)
    (cells,) = solved(POINTS, M).plot("exceedance", threshold=0.5).collections
    assert np.all(np.abs(cells.get_array().reshape(4, 3).T.ravel() - exact) < bound)
    assert (cells.colorbar.ax.get_ylabel(), cells.norm.vmin) == ("probability", 0)


def test_exceedance_of_a_component_in_a_slice_of_a_cube():
    cube = np.mgrid[:2, :3, :4].reshape(3, -1).T
    start = np.r_[np.zeros(24), cube @ [1, 0, 1]]
    noise = dlra.AdditiveNoise(1e-3 * np.r_[np.zeros(24), cube[:, 2] == 2])
    sde = dlra.SDE(48, noise=noise, initial=start, components={"u": 24, "v": 24}, coordinates=cube)
    result = dlra.solve(sde, end=1, step=1, particles=50, seed=1)
    axes = result.plot("exceedance", threshold=2.5, component="v")
    assert axes.get_title() == "P(v > 2.5), at z = 2"
    assert axes.collections[0].get_array().reshape(3, 2).tolist() == [[0, 1]] * 3


def test_a_list_of_axes_chooses_the_panels():
    result, (left, right) = solved(POINTS), pyplot.subplots(1, 2)[1]
    result.plot("mean", [None, right])
    assert (left.has_data(), right.get_title()) == (False, "standard deviation")
    drawn = right.collections[0].get_array().reshape(4, 3).T.ravel()
    assert drawn.data == pytest.approx(np.sqrt(result.variance))
    assert [type(axes) for axes in result.plot("mean")] == [Axes, Axes]


def test_labels_reach_the_axes_and_the_colour_bars():
    result = solved(POINTS[:6], components={"u": 6, "v": 6}, observe={"probe": "v[1]"})
    labels = {"x": "x (m)", "y": "$y$ (m)", "v": "speed (m/s)", "t": "t (s)", "probe": "v (m/s)"}
    mean, _ = result.plot("mean", component="v", labels=labels | {"title": ""}, size=(3.4, 2))
    assert (mean.get_xlabel(), mean.get_ylabel()) == ("x (m)", "$y$ (m)")
    assert mean.collections[0].colorbar.ax.get_ylabel() == "speed (m/s)"
    assert (mean.figure.get_suptitle(), *mean.figure.get_size_inches()) == ("", 3.4, 2)
    course, *laws = result.plot("observed", labels=labels)
    assert (course.get_xlabel(), course.get_ylabel()) == ("t (s)", "v (m/s)")
    assert {axes.get_xlabel() for axes in laws} == {"v (m/s)"}
    assert result.plot("histogram", entries="v[2]", labels=labels).get_xlabel() == "speed (m/s)"


@pytest.mark.parametrize(
    ("label", "event"),
    [
        ("$T$ (K)", "P($T$ > 2 K)"),
        ("depth", "P(depth > 2)"),
        ("$a$ ($b (c)$)", "P($a$ ($b (c)$) > 2)"),
    ],
)
def test_a_narrow_peak_of_exceedance_is_drawn_under_the_users_label(label, event):
    d = 3000  # more points than the quantile bands take
    sde = dlra.SDE(d, initial=3.0 * (np.arange(d) == 1), coordinates=np.arange(d))
    result = dlra.solve(sde, end=1, step=1, particles=2, formulation="full-order")
    axes = result.plot("exceedance", threshold=2, labels={"X": label})
    assert np.flatnonzero(line(axes, event).get_ydata()).tolist() == [1]


def test_a_figure_for_one_column_stacks_its_panels_and_can_drop_its_titles():
    result, small = solved(POINTS), {"size": (3.4, 4), "labels": {"title": ""}}
    upper, lower = result.plot(**small)
    assert upper.get_position().y0 > lower.get_position().y1
    assert (upper.get_title(), result.plot("histogram", **small).get_title()) == ("mean", "")


def test_a_size_that_is_too_small_for_the_panels_is_reported(caplog):
    result = solved(observe={"u": 3})
    axes = result.plot("observed", size=(3.4, 8), labels={"u": "u (m)"})
    assert (caplog.text, axes[1].get_ylabel()) == ("", "density (per m)")
    result.plot("observed", size=(3.4, 3.6))
    assert "the 4 panels of 'observed' do not fit" in caplog.text


def test_no_label_of_a_map_is_cut_off():
    figure = solved(POINTS * [0.5, 1]).plot("mean", size=(8.8, 7))[0].figure
    figure.draw_without_rendering()
    for axes in figure.axes:
        assert 0 <= axes.get_tightbbox().x0 < axes.get_tightbbox().x1 <= figure.bbox.x1
        assert axes.get_tightbbox().y0 >= 0


def test_a_few_snapshots_are_not_joined_into_paths():
    def styles(source):
        return {found.get_linestyle() for found in source.plot("paths").lines}

    assert styles(solved(output="two")) == styles(solved()) == {"None"}
    result = solved(output="nine", every=1)
    axes = result.plot("paths", entries=5)
    times, paths = dlra.open_run("nine").paths([0], [5])
    assert line(axes, "particles").get_xydata() == pytest.approx(np.c_[times, paths[:, 0, 0]])
    assert line(axes, "particles").get_linestyle() == "-"
    solved(output="nine", every=1, overwrite=True, particles=7)
    assert styles(result) == {"None"}  # the folder now holds another run


def test_a_result_finds_its_snapshots_from_another_folder(monkeypatch, here):
    result = solved(output="out", every=1)
    monkeypatch.chdir(here.parent)
    assert len(line(result.plot("paths"), "particles").get_xdata()) == 9


def test_changing_a_results_arrays_changes_no_figure_or_comparison():
    result, same = solved(POINTS), solved(POINTS)
    result.mean[:] += 273
    result.variance[:] *= 9
    assert np.array_equal(pixels(result.plot("mean")), pixels(same.plot("mean")))
    assert dlra.compare(same, result) == dlra.compare(same, same)


def test_axes_that_count_points_take_labels():
    sde, labels = dlra.SDE(6, initial=np.arange(6.0), grid=(2, 3)), {"x": "east", "y": "north"}
    axes = dlra.solve(sde, end=1, step=1, particles=2).plot("mean", labels=labels)[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("east", "north")


def test_outputs_are_chosen_by_name_before_number():
    result = solved(observe={"2": 0, "1": 1, "c": 2, "d": 3})
    for output, names in (("2", ["2"]), ("3", ["d"]), (slice(1, 3), ["1", "c"])):
        panels = result.plot("observed", output=output)[::4]
        assert [axes.get_ylabel() for axes in panels] == names


def test_the_command_deletes_no_figure_that_was_asked_for(cli):
    solved(output="out", particles=9, every=4, keep_particles=1)
    kept = [Path("plots/observed.svg"), Path("out/plots/exceedance.svg")]
    for path in kept:
        path.parent.mkdir()
        path.touch()
    cli("plot", "out", "--format", "svg", "-o", "plots").ok()
    done = cli("plot", "out", "--format", "svg", "--time", 0.5, "--exceed", 1).ok()
    assert "has no exceedance" in done.err
    assert all(path.exists() for path in kept)


def test_a_lone_particle_is_not_drawn_as_a_density():
    start = np.r_[np.full(1999, 0.4), 0.4 - 1e-6][None]
    result = dlra.solve(dlra.SDE(1, initial=start), end=1, step=1, formulation="full-order")
    axes = result.plot("histogram")
    assert not axes.patches
    assert line(axes, "single particles").get_xydata().tolist() == [[pytest.approx(0.399999), 1]]
    assert axes.get_title().endswith("99.950% at 0.4")


@pytest.mark.parametrize("shape", ["even", "random", "square", "arc"])
def test_points_on_a_curve_are_not_filled_in(shape):
    angles = np.random.default_rng(0).uniform(0, 1, 60) if shape == "random" else np.arange(60) / 60
    z = np.exp((3j if shape == "arc" else 2j * np.pi) * angles)
    z /= np.maximum(abs(z.real), abs(z.imag)) if shape == "square" else 1
    sde = dlra.SDE(60, initial=z.real, coordinates=np.c_[z.real, z.imag])
    (dots,) = dlra.solve(sde, end=1, step=1, particles=1).plot("mean")[0].collections
    assert dots.get_offsets().data == pytest.approx(np.c_[z.real, z.imag])
    assert dots.get_array().data == pytest.approx(z.real)


def test_a_pdf_has_no_type_3_font(cli):
    solved(output="out").plot("mean", labels={"X": r"$\omega$"}).figure.savefig("own.pdf")
    cli("plot", "out", "--pdf", "--kind", "rank").ok()
    for name in ("own.pdf", "out/plots/rank.pdf"):
        content = Path(name).read_bytes()
        assert (b"/Type3" in content, b"/FontFile2" in content) == (False, True)
    assert matplotlib.rcParams["pdf.fonttype"] == 3


@pytest.mark.long
def test_the_flags_of_the_command(cli):
    solved(POINTS, output="out", observe={"a": 1, "b": 2})
    assert "exceedance" not in cli("plot", "out").ok().out
    flags = ["--exceed", "0.5", "--size", "3.4x2.5", "--label", "x=x = r (m)", "--label", "title="]
    assert (
        cli("plot", "out", "--kind", "exceedance", "--dpi", 100, *flags).ok().out.count("\n") == 1
    )
    assert imread("out/plots/exceedance.png").shape[:2] == (250, 340)
    assert Path("out/plots/mean.png").exists()
    more = ["--kind", "exceedance,observed", "--observed", "b", "--label", "b=probe B"]
    cli("plot", "out", "--format", "svg", *more, *flags).ok()
    assert "x = r (m)" in Path("out/plots/exceedance.svg").read_text()
    texts = re.findall("<!-- (.*) -->", Path("out/plots/observed.svg").read_text())
    assert ("probe B" in texts, "a" in texts) == (True, False)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--kind means", "did you mean 'mean'"),
        ("--kind exceedance", "--exceed c"),
        ("--kind observed", "`observe`"),
        ("--size 3", "like 3.4x2.6"),
        ("--size 800x600", "in inches"),
        ("--dpi 0", "300 to 600"),
        ("--pdf --format svg", "contradicts"),
        ("--label depth", "NAME=TEXT"),
        ("--label u=speed", "nothing has this name"),
        (r"--label X=$\nothing$", "cannot typeset"),
        ("--component u --entries 1 --kind paths", "choose from X"),
        ("--kind mean,rank --exceed 1", "it is for exceedance"),
    ],
)
def test_wrong_flags_are_refused_before_anything_is_written(cli, flags, words):
    solved(output="out", particles=9)
    cli("plot", "out", *flags.split()).refused(words)
    assert not Path("out/plots").exists()


def test_wrong_keywords_are_refused_and_open_no_figure():
    result, axes = solved(particles=9, output="out", observe=[1]), pyplot.subplots(2)[1]
    for kind, keywords, words in [
        ("mean", {"threshold": 1}, "it is for exceedance"),
        ("mean", {"time": 0.5}, "at t = 1 alone"),
        ("mean", {"ax": axes}, "has 1 panel;"),
        ("mean", {"ax": axes[0].figure}, "give matplotlib axes"),
        ("mean", {"ax": axes[0], "size": (3, 3)}, "for a new figure"),
        ("mean", {"labels": "x"}, "dictionary"),
        ("exceedance", {"threshold": np.nan}, "threshold"),
        ("observed", {"output": slice(0, 0)}, "output"),
        ("paths", {"entries": []}, "at least one"),
    ]:
        with pytest.raises(dlra.InputError, match=words):
            result.plot(kind, **keywords)
    assert pyplot.get_fignums() == [1]
    snapshot = dlra.open_run("out")[-1]
    solved(particles=9, output="out", overwrite=True)
    with pytest.raises(dlra.InputError, match="replaced"):
        snapshot.plot("rank")


def test_the_figures_of_one_call_share_the_modes_and_the_map(cli, monkeypatch):
    """In full order the modes take several passes over the particles, and a map a triangulation."""
    solved(POINTS, formulation="full-order", output="out")
    calls, modes, plane = [], dlra.Snapshot.modes, Plane.__init__
    monkeypatch.setattr(dlra.Snapshot, "modes", lambda *all: calls.append("modes") or modes(*all))
    monkeypatch.setattr(Plane, "__init__", lambda *all: calls.append("map") or plane(*all))
    cli("plot", "out", "--kind", "mean,modes,spectrum").ok()
    assert calls == ["map", "modes"]
