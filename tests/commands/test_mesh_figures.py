"""The figures of a model on a mesh cover its cells, and nothing else."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import support
import xarray
from figures import figures_of
from matplotlib.collections import TriMesh

import dlra_mpi as dlra

pytestmark = pytest.mark.usefixtures("here")
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
MIDDLES = (SQUARE + np.roll(SQUARE, -1, axis=0)) / 2
CUBE = np.r_[np.c_[SQUARE, np.zeros(4)], np.c_[SQUARE, np.ones(4)]]
# The nodes of the cells that fill one unit square or cube
FILLINGS = {
    "triangle": SQUARE[[[0, 1, 2], [0, 2, 3]]],
    "triangle6": np.r_[SQUARE, MIDDLES, [[0.5, 0.5]]][[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]]],
    "quad": SQUARE[None],
    "polygon": np.r_[SQUARE, MIDDLES[3:]][None],
    "quad8": np.r_[SQUARE, MIDDLES][None],
    "quad9": np.r_[SQUARE, MIDDLES, [[0.5, 0.5]]][None],
    "hexahedron": CUBE[None],
    "wedge": CUBE[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]],
    "pyramid": CUBE[[[0, 1, 2, 3, 6], [0, 1, 5, 4, 6], [0, 3, 7, 4, 6]]],
    "tetra": CUBE[[[0, 1, 3, 4], [1, 2, 3, 6], [1, 4, 5, 6], [3, 4, 6, 7], [1, 3, 4, 6]]],
}
RING = [(i, j, 0) for i in range(3) for j in range(3) if (i, j) != (1, 1)]
L_SHAPE = [(0, 0, 0), (1, 0, 0), (0, 1, 0)]


def mesh_of(kind, corners):
    """Unit squares or cubes at these corners, filled with cells of this kind."""
    filling = FILLINGS[kind]
    nodes = np.concatenate([filling + corner[: filling.shape[2]] for corner in corners])
    points, cells = np.unique(nodes.reshape(-1, nodes.shape[2]), axis=0, return_inverse=True)
    return meshio.Mesh(points, [(kind, cells.reshape(nodes.shape[:2]))])


def maps(folder="out", snapshot=0):
    """The panels of the mean, each with the corners of its triangles and the values there."""
    run = dlra.open_run(folder)
    figure = figures_of(run[snapshot], "mean")["mean"]
    found = []
    for axes in (axes for axes in figure.axes if axes.get_title().startswith("mean")):
        (drawn,) = axes.collections
        assert isinstance(drawn, TriMesh)
        triangles = drawn._triangulation.triangles
        places = np.c_[drawn._triangulation.x, drawn._triangulation.y]
        found.append((axes.get_title(), places[triangles], drawn.get_array().data[triangles]))
    return found


def solved(mean, mesh, widest=0, snapshot=0, **labels):
    B = np.full(len(mean), 1e-9)
    B[widest] *= 2
    sde = dlra.SDE(len(mean), noise=dlra.AdditiveNoise(B), initial=mean, coordinates=mesh, **labels)
    dlra.solve(sde, end=1, step=1, particles=9, seed=1, output="out")
    return maps(snapshot=snapshot)


def area(corners):
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


@pytest.mark.parametrize("corners", [RING, L_SHAPE], ids=["ring", "L"])
@pytest.mark.parametrize("kind", FILLINGS)
def test_a_hole_or_a_bay_of_one_cell_stays_empty(kind, corners):
    mesh = mesh_of(kind, corners)
    ((_, places, values),) = solved(mesh.points[:, :2] @ [1, 10], mesh)
    assert area(places) == pytest.approx(len(corners))
    assert not (np.abs(places.mean(axis=1) - 1.5).max(axis=1) < 0.5).any()
    assert values == pytest.approx(places @ [1, 10], abs=1e-6)


@pytest.mark.parametrize("kind", ["hexahedron", "wedge", "pyramid", "tetra"])
@pytest.mark.parametrize("node", [(1, 1, 0), (1, 1, 1)])
def test_a_body_is_cut_between_its_nodes(kind, node):
    mesh = mesh_of(kind, [(i, j, k) for i, j, _ in RING for k in (-1, 0, 1)])
    widest = int((mesh.points == node).all(axis=1).argmax())
    mesh.points[:, 2] += 0.13 * mesh.points[:, 0] + 0.07 * mesh.points[:, 1]
    ((title, places, values),) = solved(mesh.points @ [1, 10, 100], mesh, widest, snapshot=-1)
    z = node[2] + 0.2
    assert title == f"mean, at z = {z:g}"
    assert area(places) == pytest.approx(8)
    assert values == pytest.approx(places @ [1, 10] + 100 * z, abs=1e-6)


def test_a_body_is_not_cut_at_its_tip():
    mesh = meshio.Mesh(np.r_[[[0, 0, 1.0]], CUBE[[0, 1, 3]]], [("tetra", [[0, 1, 2, 3]])])
    ((title, places, _),) = solved(np.zeros(4), mesh, snapshot=-1)
    assert (title, area(places)) == ("mean, at z = 0.25", pytest.approx(0.75**2 / 2))


def test_a_surface_in_space_is_seen_from_the_side_that_shows_most():
    mesh = mesh_of("quad", RING)
    mesh.points = np.c_[0.1 * mesh.points[:, 0] ** 2, mesh.points]
    ((title, places, values),) = solved(mesh.points[:, 2], mesh)
    assert (title, area(places)) == ("mean, seen from large x", pytest.approx(8))
    assert values == pytest.approx(places[..., 1], abs=1e-6)


def test_every_component_on_the_mesh_has_its_cells():
    mesh = mesh_of("triangle", L_SHAPE)
    x, y = mesh.points.T
    panels = solved(np.r_[5, x, y], mesh, components={"c": 1, "u": 8, "v": 8})
    assert [title for title, *_ in panels] == ["mean of u", "mean of v"]
    for axis, (_, places, values) in enumerate(panels):
        assert area(places) == pytest.approx(3)
        assert values == pytest.approx(places[..., axis], abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("processes", [0, 2])
def test_the_cells_are_stored_with_the_run(cli, processes):
    mesh = mesh_of("triangle", RING)
    meshio.write_points_cells("ring.vtu", np.c_[mesh.points, np.zeros(16)], mesh.cells)
    model = 'builtin = "gbm"\nparameters.dimension = 16\ncoordinates = "ring.vtu"'
    case = support.write_case(model, "keep_particles = 1", end=0.04)
    support.dlra("run", case, n=processes, timeout=60).ok()
    cli("run", case, "--resume", "--set", "time.end=0.08").ok()
    Path("ring.vtu").unlink()
    for snapshot in (0, -1):  # the first has lost its particles
        assert area(maps(snapshot=snapshot)[0][1]) == pytest.approx(8)
        for engine in ("h5netcdf", "netcdf4"):
            stored = xarray.load_dataset(dlra.open_run("out")[snapshot].path, engine=engine)
            assert stored["cells"].dims == ("cell", "corner")
            assert np.array_equal(stored["cells"], mesh.cells[0].data)
