"""`model.coordinates` from tables, from a file's variables and from meshes."""

import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import scipy.io
import xarray
from support import write_case

from dlra_mpi import InputError
from dlra_mpi.cli.case import load_case

pytestmark = pytest.mark.usefixtures("here")
COLUMNS = np.random.default_rng(0).random((6, 5)).round(3)
X, Y = np.array([0.0, 1, 3]), np.array([10.0, 20])
BY_ROWS = [[x, y] for y in Y for x in X]


def loaded(spec, more="", d=6):
    model = f'builtin = "gbm"\nparameters.dimension = {d}\ncoordinates = "{spec}"\n{more}'
    said = []
    return load_case(Path(write_case(model)), [], said.append)[0], " ".join(said)


def points(spec, more=""):
    model, said = loaded(spec, more)
    return model.coordinates.tolist(), said


def table(heading, separator=","):
    width = len(heading.split("\n")[-1].split(",")) if separator == "," else 3
    np.savetxt("at.csv", COLUMNS[:, :width], "%g", separator, header=heading, comments="")
    return "at.csv"


@pytest.mark.parametrize(
    ("heading", "places"),
    [
        ("lat_deg,lon_deg", [1, 0]),
        ("station_lat,station_lon", [1, 0]),
        ("latdeg,londeg", [1, 0]),
        ("LAT_N,LON_W", [1, 0]),
        ("gpslatitude,gpslongitude", [1, 0]),
        ("ship_lat,ship_lon,lat,lon", [3, 2]),
        ("late,lone,y,x", [3, 2]),
        ("y,x", [1, 0]),
        ("x,z,y", [0, 2, 1]),
        ("x,y,temperature,rain", [0, 1]),
        ("x_rho,y_rho,z_w", [0, 1, 2]),
        ("x_utm,y_utm,elev_masl", [0, 1, 2]),
        ("lon_deg,lat_deg,depth_below_sea_m", [0, 1, 2]),
        ("z_agl_m,x_m,y_m", [1, 2, 0]),
        ("Latitude (°N),Longitude (°E),sst,wind", [1, 0]),
        ("depth,decimalLatitude,decimalLongitude", [2, 1, 0]),
        ("lon,lat,x,y", [2, 3]),
        ("northing,easting", [1, 0]),
        ("y_utm,x_utm,rain,wind", [1, 0]),
        ("z_m,x_m", [1, 0]),
        ('"T","Points:0","Points:1","Points:2"', [1, 2, 3]),
        ("x-velocity,y-velocity,x-coordinate,y-coordinate,z-velocity", [2, 3]),
        ("VelocityX,CoordinateY,CoordinateX,VelocityY", [2, 1]),
        ("ycoord,xcoord,u_z,u_x", [1, 0]),
        ("Stations\ny,x,T,p\nm,m,K,Pa", [1, 0]),
        ("# y,x", [1, 0]),
        ("x1,x2,x3", [0, 1, 2]),
    ],
)
def test_columns_are_found_by_their_names(heading, places):
    assert points(table(heading)) == (COLUMNS[:, places].tolist(), "")


def test_a_heading_in_a_comment_with_units_between_blanks():
    found, said = points(table("% Model: plate\n% Y   X   T (K)", " "))
    assert found == COLUMNS[:, [1, 0]].tolist()
    assert "without T (K)" in said


def commented(comment, width):
    np.savetxt("at.txt", COLUMNS[:, :width], "%g", header=comment)
    return "at.txt"


@pytest.mark.parametrize(
    ("comment", "width", "is_doubted"),
    [
        ("x/y coordinates", 2, False),
        ("lon/lat grid", 2, False),
        ("Long beam", 2, False),
        ("x,y,z in m", 3, False),
        ("lat/lon grid", 2, True),
        ("x temperature", 2, True),
        ("columns: x y", 3, True),
        ("coordinates x, y", 3, True),
        ("nodes x y", 3, True),
        ("x and y", 3, True),
    ],
)
def test_a_comment_in_words_picks_no_columns(comment, width, is_doubted):
    found, said = points(commented(comment, width))
    assert found == COLUMNS[:, :width].tolist()
    assert "comment in line 1" in said if is_doubted else not said


def test_nor_are_its_words_taken_for_the_columns_that_were_named():
    with pytest.raises(InputError, match="no heading"):
        points(commented("columns: x y", 3) + ":x,y")


def test_a_comment_that_numbers_the_nodes_and_names_the_axes_is_a_heading():
    np.savetxt("at.txt", np.c_[range(6), COLUMNS[:, :2]], header="node y x")
    assert points("at.txt") == (COLUMNS[:, [1, 0]].tolist(), "")


@pytest.mark.parametrize(
    ("heading", "places"),
    [("x,temperature", [0]), ("x_m,y_m,h_m", [0, 1, 2]), ("a,b,temperature", [0, 1, 2])],
)
def test_columns_that_may_be_coordinates_or_data_get_a_warning(heading, places):
    found, said = points(table(heading))
    assert found == COLUMNS[:, places].tolist()
    names = ",".join(heading.split(",")[: len(places)])
    assert f"'FILE:{names}'" in said
    assert "x or the longitude first" in said
    assert points(f"at.csv:{names}") == (found, "")


@pytest.mark.parametrize(
    ("heading", "places"),
    [
        ("x,y,temperature", [0, 1]),
        ("x,y,level", [0, 1]),
        ("x_m,y_m,h_km", [0, 1]),
        ("easting,northing,RL", [0, 1]),
        ("r_m,y_m,z_m", [1, 2]),
        ("samples,x,y", [1, 2]),
    ],
)
def test_a_third_column_is_not_left_out_in_silence(heading, places):
    found, said = points(table(heading))
    assert found == COLUMNS[:, places].tolist()
    names = ",".join(heading.split(",")[place] for place in places)
    assert f"'FILE:{names}'" in said
    assert points(f"at.csv:{names}") == (found, "")
    assert points(f"at.csv:{heading}") == (COLUMNS[:, :3].tolist(), "")


def test_row_numbers_and_text_are_no_third_coordinate():
    def saved(last):
        rows = "".join(f"{n},{x},{y},{last}\n" for n, (x, y) in enumerate(BY_ROWS))
        Path("at.csv").write_text(f"node,x,y,level\n{rows}")
        return "at.csv"

    assert points(saved("low")) == (BY_ROWS, "")
    assert "without level" in points(saved(0.5))[1]


def test_named_columns_are_taken_in_the_order_given():
    table("lat,lon,Points:0")
    assert points("at.csv:lat,Points:0") == (COLUMNS[:, [0, 2]].tolist(), "")


def test_rows_that_are_numbered_out_of_order_get_a_warning():
    found, said = points(table("node,x,y"))
    assert found == COLUMNS[:, 1:3].tolist()
    assert "'node' does not rise" in said


def test_two_names_for_one_axis_are_refused():
    with pytest.raises(InputError, match=r"'node_x' and 'cell_x'.*'FILE:node_x,y'"):
        points(table("node_x,cell_x,y"))


@pytest.mark.parametrize("save", [lambda f, d: np.savez(f, **d), scipy.io.savemat])
def test_a_variable_for_each_axis(save):
    def saved(**variables):
        with open("at", "wb") as file:
            save(file, variables)
        return "at"

    x, y, z, u, _ = COLUMNS.T
    assert points(saved(y=y, x=x, u=u)) == (COLUMNS[:, :2].tolist(), "")
    assert points(saved(X=x, Y=y, Z=z)) == (COLUMNS[:, :3].tolist(), "")
    assert points("at:z,x") == (COLUMNS[:, [2, 0]].tolist(), "")
    assert points(saved(**dict(zip("xy", np.meshgrid(X, Y), strict=True)))) == (BY_ROWS, "")
    assert points(saved(x=COLUMNS[:, :2], y=u)) == (COLUMNS[:, :2].tolist(), "")
    assert points(saved(points=COLUMNS[:, :2], x=u)) == (COLUMNS[:, :2].tolist(), "")
    assert points(saved(x=x, X=COLUMNS)) == (COLUMNS[:, :1].tolist(), "")
    found, said = points(saved(x=x, height=u))
    assert found == COLUMNS[:, :1].tolist()
    assert "height is taken for a field" in said
    found, said = points(saved(x=x, y=Y))
    assert found == COLUMNS[:, :1].tolist()
    assert "y does not fit" in said


@pytest.mark.parametrize(
    ("x", "others"),
    [
        (COLUMNS[:, :1], dict.fromkeys(["depth", "elevation"], COLUMNS[:, 1])),
        (COLUMNS[:, :2], dict.fromkeys(["Y", "y_grid"], COLUMNS[:, 2])),
        (COLUMNS[:, :1], {"lon": COLUMNS[:, 1], "lat": COLUMNS[:, 2]}),
        (COLUMNS[:3, :2], {"y": COLUMNS[3:, :2]}),
        (COLUMNS[:3, :1], {"z": Y}),
    ],
)
def test_a_variable_x_that_gives_the_points_by_itself_is_never_set_aside(x, others):
    np.savez("at.npz", x=x.squeeze(), **others)
    components = "components = { u = 3, v = 3 }"
    found, said = points("at.npz", components)
    assert found == x.tolist()
    assert "'FILE:x'" in said
    assert points("at.npz:x", components) == (found, "")


def test_two_variables_for_one_axis_are_refused_without_such_an_x():
    np.savez("at.npz", **dict.fromkeys(["lon", "longitude", "lat"], COLUMNS[:, 0]))
    with pytest.raises(InputError, match="may be the same coordinate"):
        points("at.npz")


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
@pytest.mark.parametrize("spec", ["at.nc", "at.nc:lon,lat"])
def test_the_axes_of_a_grid_are_ordered_as_the_fields_in_their_file(engine, spec):
    field = xarray.DataArray(np.ones((2, 3)), {"lat": Y, "lon": X}, name="sst")
    field.to_dataset().assign_coords(depth=[0.0, 5.0]).to_netcdf("at.nc", engine=engine)
    assert points(spec) == (BY_ROWS, "")
    field.T.to_netcdf("at.nc", engine=engine)
    assert points(spec) == ([[x, y] for x in X for y in Y], "")


def test_the_axes_of_a_grid_without_fields_follow_the_model_or_get_a_warning():
    np.savez("at.npz", x=X, y=Y)
    assert points("at.npz", "grid = [3, 2]") == ([[x, y] for x in X for y in Y], "")
    found, said = points("at.npz")
    assert found == BY_ROWS
    assert "varies fastest" in said


NODES = np.c_[BY_ROWS, np.zeros(6)]
CELLS = [("triangle", [[1, 2, 5], [1, 5, 4]])]
FORMATS = ["gmsh22", "gmsh", "vtk", "vtk42", "vtu"]


def mesh(format="vtu", nodes=NODES, cells=CELLS, binary=False):
    meshio.write_points_cells("mesh", nodes, cells, file_format=format, binary=binary)
    return "mesh"


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("format", FORMATS)
def test_a_mesh_is_known_by_its_content(format, binary, capsys):
    model, said = loaded(mesh(format, binary=binary))
    assert (model.coordinates.tolist(), said) == (BY_ROWS, "")
    assert model.cells.tolist() == CELLS[0][1]
    assert not capsys.readouterr().out


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("format", FORMATS)
def test_a_cut_off_mesh_is_refused(format, binary):
    whole = Path(mesh(format, binary=binary)).read_bytes()
    assert len(loaded("mesh")[0].cells) == 2
    for size in np.linspace(30, len(whole) - 8, 25).astype(int):
        Path("mesh").write_bytes(whole[:size])
        with pytest.raises(InputError, match="mesh: "):
            loaded("mesh")


def test_the_nodes_of_a_mesh_must_match_the_unknowns():
    model, _ = loaded(mesh(), d=4)  # two nodes are in no cell
    assert model.coordinates[model.cells].tolist() == NODES[CELLS[0][1], :2].tolist()
    with pytest.raises(InputError, match=r"mesh of 6 nodes.*12 unknowns.*components"):
        loaded("mesh", d=12)
    with pytest.raises(InputError, match="cells use the nodes 1 to 6"):
        loaded(mesh(cells=[("triangle", [[1, 2, 6]])]))


def test_cells_that_meshio_would_lose_are_not_drawn_in_part():
    head, rest = Path(mesh()).read_text().split("<Piece ")
    piece, tail = rest.split("</Piece>")
    Path("mesh").write_text(head + f"<Piece {piece}</Piece>" * 2 + tail)
    model, said = loaded("mesh", d=12)
    assert model.cells is None
    assert "only some of its cells" in said


def test_a_mesh_needs_meshio_and_gives_only_coordinates(cli, monkeypatch):
    cli("run", write_case(more=f'[initial]\nstate = "{mesh()}"')).refused("only model.coordinates")
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(InputError, match="pip install meshio"):
        loaded("mesh")
