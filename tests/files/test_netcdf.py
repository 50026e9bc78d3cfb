"""NetCDF's conventions, in files and in arrays from Python, against the netCDF4 library."""

from contextlib import ExitStack
from pathlib import Path

import h5netcdf
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray
from support import snapshots, stored_X, write_case

import dlra_mpi as dlra
from dlra_mpi.readers.files import DataFile

pytestmark = pytest.mark.usefixtures("here")
FORMATS = ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"]
PACKED = {"scale_factor": 0.001, "add_offset": 288.0}
WHOLE = {
    "packed": (np.int16([100, 200]), PACKED, [288.1, 288.2]),
    "scale alone": (np.int32([3, -4]), {"scale_factor": np.float32(0.5)}, [1.5, -2]),
    "offset alone": (np.float32([1, 2]), {"add_offset": 10.0}, [11, 12]),
    "unsigned": (np.int8([-56, 1]), {"_Unsigned": "true", "scale_factor": 2.0}, [400, 2]),
    "unused fill": (np.int16([-32767, 2]), {"_FillValue": np.int16(-9)}, [-32767, 2]),
    "in range": (np.int16([0, 9]), PACKED | {"valid_range": np.int16([0, 9])}, [288, 288.009]),
}
GAPS = {
    "_FillValue": (np.int16([1, -999]), PACKED | {"_FillValue": np.int16(-999)}),
    "missing_value": (np.float32([1, 1e20]), {"missing_value": np.float32([-1, 1e20])}),
    "default fill": (np.float32([1, netCDF4.default_fillvals["f4"]]), {}),
    "default fill, packed": (np.int16([1, -32767]), PACKED),
    "valid_range": (np.int16([1, 10]), PACKED | {"valid_range": np.int16([0, 9])}),
    "valid_min": (np.float64([1, -1]), {"valid_min": 0.0}),
    "valid_max": (np.float32([0.1, 0.2]), {"valid_max": np.float32(0.1)}),
    "unsigned": (np.int8([1, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
}


def write(raw, attributes, format="NETCDF4", axes=("state",)):
    attributes = dict(attributes)
    with netCDF4.Dataset("u.nc", "w", format=format) as file:
        for name, size in zip(axes, raw.shape, strict=True):
            file.createDimension(name, size)
        fill = attributes.pop("_FillValue", None)
        variable = file.createVariable("u0", raw.dtype, axes, fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = raw


def read(spec="u.nc", *usual):
    file = DataFile(spec)
    return file.load(file.choose(*usual))


def start(initial, dimension=2, **more):
    sde = dlra.SDE(dimension, initial=initial, **more)
    count = None if hasattr(sde.initial, "particles") else 1
    return dlra.solve(sde, end=1, step=1, particles=count, formulation="full-order").particles()


def from_python(stack, format):
    """The variable, from each library that opens this format."""
    files = [netCDF4.Dataset("u.nc"), xarray.load_dataset("u.nc")]
    files.append(xarray.load_dataset("u.nc", mask_and_scale=False))
    if format == "NETCDF4":
        files += [h5py.File("u.nc"), h5netcdf.File("u.nc")]
    else:
        files.append(scipy.io.netcdf_file("u.nc", mmap=False))
    opened = [stack.enter_context(file) for file in files]
    return [getattr(file, "variables", file)["u0"] for file in opened] + [files[0]["u0"][:]]


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("name", WHOLE)
def test_packed_numbers_are_unpacked(name, format):
    raw, attributes, expected = WHOLE[name]
    write(raw, attributes, format)
    assert read() == pytest.approx(expected, rel=1e-14)
    with ExitStack() as stack:
        for variable in from_python(stack, format) if format in FORMATS[::2] else ():
            assert start(variable)[:, 0] == pytest.approx(expected, rel=1e-14), type(variable)


@pytest.mark.filterwarnings("ignore:.*multiple fill values")
@pytest.mark.parametrize("format", FORMATS[::2])
@pytest.mark.parametrize("name", GAPS)
def test_a_gap_is_refused_with_its_place(name, format):
    write(*GAPS[name], format)
    with pytest.raises(dlra.InputError, match=r"u.nc, variable u0: it has gaps.*index \(1,\)"):
        read()
    with ExitStack() as stack:
        variables = from_python(stack, format)
        assert variables[-1].mask.tolist() == [False, True]
        for variable in variables:
            with pytest.raises(dlra.InputError, match=r"gaps|masked|non-finite"):
                start(variable)


def test_a_valid_range_in_the_units_of_the_unpacked_numbers():
    write(np.int16([100, 200]), PACKED | {"valid_range": np.float32([150, 350])})
    assert read() == pytest.approx([288.1, 288.2])
    assert start(xarray.load_dataarray("u.nc"))[:, 0] == pytest.approx([288.1, 288.2])


def test_an_array_that_was_computed_from_a_file_has_left_its_range_behind():
    write(np.float64([280, 290]), {"valid_range": [200.0, 300.0]})
    with xarray.set_options(keep_attrs=True):
        assert start(xarray.load_dataarray("u.nc") - 273)[:, 0].tolist() == [7, 17]


def test_an_array_that_was_unpacked_by_hand_is_not_unpacked_again():
    write(np.int16([100, 200]), PACKED)
    raw = xarray.load_dataarray("u.nc", mask_and_scale=False)
    for unpacked in (raw * 0.001 + 288, raw.copy(data=[288.1, 288.2])):
        unpacked.attrs = raw.attrs
        with pytest.warns(RuntimeWarning, match="taken as unpacked"):
            assert start(unpacked)[:, 0] == pytest.approx([288.1, 288.2], rel=1e-14)


def joined(*files, axis="member", **options):
    """`xarray.concat` of files that are given by their stored numbers and attributes."""
    parts = []
    for number, (raw, attributes) in enumerate(files):
        write(raw, attributes, axes=("x", "member"))
        parts.append(xarray.load_dataarray(Path("u.nc").rename(f"{number}.nc"), **options))
    return xarray.concat(parts, axis)


RAW = np.int16([[100, 200, 300], [400, 500, 600]])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("marks", "factor", "offset"),
    [
        ({"_FillValue": np.int16(1000)}, 0.01, 0),  # 1.0 would be the first file's fill value
        ({"missing_value": np.int16(1000)}, 0.01, 0),
        ({"valid_range": np.int16([0, 999])}, 0.5, 0),  # beyond 16 bits in the first packing
        ({"valid_max": np.int16(999)}, 0.0123457, 0),  # between the first file's numbers
        ({}, 0.1, 22.769),  # 32.769 would wrap round to the default fill value
    ],
)
def test_joined_files_may_each_have_their_own_packing(marks, factor, offset):
    second = {"scale_factor": factor, "add_offset": float(offset)}
    both = joined((RAW, marks | {"scale_factor": 0.001}), (RAW, marks | second))
    expected = np.c_[0.001 * RAW, factor * RAW + offset]
    assert start(both) == pytest.approx(expected, rel=1e-14)
    assert start(both.T) == pytest.approx(expected, rel=1e-14)
    assert start(both[:, 3])[:, 0] == pytest.approx(expected[:, 3], rel=1e-14)


@pytest.mark.parametrize("kind", [np.int16, np.float64])
def test_the_valid_range_of_the_first_of_joined_files_only_warns(kind):
    packing = {"scale_factor": 0.5} if kind is np.int16 else {}
    files = [(kind(n * RAW), packing | {"valid_max": kind(n * 600)}) for n in (1, 2)]
    with pytest.warns(RuntimeWarning, match="several files.*valid_max"):
        found = start(joined(*files))
    assert found == pytest.approx(packing.get("scale_factor", 1) * np.c_[RAW, 2 * RAW])


def test_gaps_in_joined_files_are_still_found():
    def gap(mark):
        return np.where(RAW == 500, np.int16(mark), RAW)

    other = {"scale_factor": 0.0123457, "_FillValue": np.int16(-1)}
    with pytest.raises(dlra.InputError, match="non-finite"):
        start(joined((RAW, PACKED), (gap(-1), other)))
    with pytest.raises(dlra.InputError, match=r"default fill.*\(1, 4\)"):
        start(joined((RAW, PACKED), (gap(-32767), PACKED)))
    mixed = joined((gap(-32767), PACKED), (RAW, other))
    with pytest.warns(RuntimeWarning, match="several files.*default fill"):
        dlra.Gaussian(factor=mixed)


@pytest.mark.parametrize("factor", [0.01, 0.000123457])
def test_a_member_that_was_never_written_in_a_later_file_of_another_packing(factor):
    raw = RAW.copy()
    raw[:, -1] = -32767
    both = joined((RAW, {"scale_factor": 0.001}), (raw, {"scale_factor": factor}))
    for array in (both, both.T):
        with pytest.warns(RuntimeWarning, match="several files.*never written"):
            start(array)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("where", ["a boundary", "each member", "a member in the middle"])
def test_other_constant_slices_of_joined_files_are_no_gaps(where):
    raw = RAW.copy()
    if where == "a boundary":
        raw[0] = -900
    elif where == "each member":
        raw[:] = raw[-1]
    else:
        raw[:, -1] = raw.max() - 1
    start(joined((raw, {"scale_factor": 0.001}), (raw, {"scale_factor": 0.0123457})))


def test_files_that_were_joined_while_packed_get_a_warning():
    with pytest.warns(RuntimeWarning, match="several files.*mask_and_scale"):
        start(joined((RAW, PACKED), (RAW, {"scale_factor": 2.0}), mask_and_scale=False))


def test_a_missing_value_in_a_shorter_type_than_its_variable():
    with h5py.File("u.nc", "w") as file:
        file.create_dataset("u", data=[1, 1e20]).attrs["missing_value"] = np.float32(1e20)
    with pytest.raises(dlra.InputError, match="gaps"):
        read()


def test_a_converted_view_of_an_h5py_ensemble():
    write(np.int16([[100, 0, 0], [200, 0, 0]]), PACKED, axes=("x", "member"))
    with h5py.File("u.nc") as file:
        assert start(file["u0"].astype("f8"))[:, 0] == pytest.approx([288.1, 288.2], rel=1e-14)


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4", "scipy"])
@pytest.mark.parametrize("coordinates", [{}, {"state": [5, 6]}, {"x0": ("state", [5, 6])}], ids=str)
def test_no_dimension_or_coordinate_is_taken_for_the_variable(engine, coordinates):
    xarray.DataArray([1.5, 2.5], coordinates, "state", "u0").to_netcdf("u.nc", engine=engine)
    assert read("u.nc", "x0", "state").tolist() == [1.5, 2.5]
    for name in coordinates:
        assert read(f"u.nc:{name}").tolist() == [5, 6]


def test_a_packed_state_on_the_grid_starts_a_run(cli):
    raw = np.arange(32, dtype=np.int16).reshape(1, 4, 8)
    write(raw, PACKED, axes=("time", "lat", "lon"))
    model = 'builtin = "gbm"\nparameters.dimension = 32\ngrid = [4, 8]\nscale = "u.nc"'
    cli("run", write_case(model, '[initial]\nstate = "u.nc"', end=0.02)).ok()
    assert dlra.open_run("out")[0].mean == pytest.approx(288 + 0.001 * np.arange(32), rel=1e-13)


@pytest.mark.parametrize("format", FORMATS[::2])
@pytest.mark.parametrize("axes", ["member lat lon", "lat lon member", "time lat member lon"])
@pytest.mark.parametrize("grid", [(3, 4), (5, 5)])
def test_an_ensemble_on_the_grid(cli, format, axes, grid):
    raw = np.random.default_rng(0).integers(0, 999, (1, 5, *grid)).astype(np.int16)
    stored = xarray.DataArray(raw, dims=["time", "member", "lat", "lon"])
    stored = stored if "time" in axes else stored[0]
    write(stored.transpose(*axes.split()).values, PACKED, format, axes.split())
    X = 288 + 0.001 * raw.reshape(5, -1).T
    model = f'builtin = "gbm"\nparameters.dimension = {len(X)}\ngrid = {list(grid)}'
    more = '[initial]\nensemble = "u.nc"\n[method]\nrank = 5'
    cli("run", write_case(model, more, end=0.02, particles=5)).ok()
    assert np.abs(stored_X(snapshots("out")[0]) - X).max() < 1e-11
    with ExitStack() as stack:
        for variable in from_python(stack, format)[:-1]:
            assert np.abs(start(variable, len(X), grid=grid) - X).max() < 1e-12


def test_an_ensemble_whose_axes_are_in_doubt_or_do_not_fit_is_refused(cli):
    X = np.random.default_rng(0).random((4, 4, 4))
    np.save("x.npy", X)
    model = 'builtin = "gbm"\nparameters.dimension = 16'
    case = write_case(model, '[initial]\nensemble = "x.npy"', end=0.02, particles=4)
    cli("run", case).refused("give the model that grid")
    cli("run", case, "--set", "model.grid=[2,8]").refused("M×2×8")
    flags = ["--set", "model.grid=[4,4]", "--set", "method.rank=4"]
    cli("run", case, *flags).refused("particles_in")
    cli("run", case, *flags, "--set", "initial.particles_in=rows").ok()
    assert np.abs(stored_X(snapshots("out")[0]) - X.reshape(4, 16).T).max() < 1e-12


def test_named_axes_settle_a_square_ensemble():
    X = np.arange(9.0).reshape(3, 3)
    assert np.array_equal(start(xarray.DataArray(X, dims=("member", "x")), 3), X.T)
    assert np.array_equal(start(xarray.DataArray(X, dims=("x", "member")), 3), X)
    for name in ("dimension", "node_number", "sample_point"):
        assert np.array_equal(start(xarray.DataArray(X, dims=(name, "n")), 3), X)


def test_a_gap_in_a_late_particle_is_found_before_any_output(cli):
    raw = np.ones((101, 32), np.int16)
    raw[77, 5] = -1
    write(raw, {"_FillValue": np.int16(-1)}, axes=("member", "x"))
    cli("run", write_case(more='[initial]\nensemble = "u.nc"')).refused("gaps", "(77, 5)")
    assert not Path("out").exists()


@pytest.mark.parametrize("format", [*FORMATS, "NETCDF3_64BIT_DATA"])
def test_a_cut_off_file_is_refused(format):
    write(np.arange(500.0), {}, format)
    whole = Path("u.nc").read_bytes()
    for size in np.linspace(4, len(whole) - 8, 25).astype(int):
        Path("u.nc").write_bytes(whole[:size])
        with pytest.raises(dlra.InputError, match="nccopy" if "DATA" in format else "u.nc"):
            read()


def virtual(rows=(0, 1)):
    layout = h5py.VirtualLayout((2, 3), "f8")
    for row in rows:
        with h5py.File(f"part{row}.h5", "w") as file:
            file["x"] = [row + 1.0] * 3
        layout[row] = h5py.VirtualSource(f"part{row}.h5", "x", shape=(3,))
    with h5py.File("all.h5", "w") as file:
        file.create_virtual_dataset("X", layout)


def rewrite(**arrays):
    with h5py.File("part1.h5", "w") as file:
        file.update(arrays)


def nested():
    layout = h5py.VirtualLayout((3,), "f8")
    layout[:] = h5py.VirtualSource("gone.h5", "x", shape=(3,))
    with h5py.File("part1.h5", "w") as file:
        file.create_virtual_dataset("x", layout)


LOSSES = {
    "no file": lambda: Path("part1.h5").unlink(),
    "no dataset": lambda: rewrite(y=np.ones(3)),
    "too short": lambda: rewrite(x=np.ones(2)),
    "damaged": lambda: Path("part1.h5").write_bytes(b"garbage"),
    "not mapped": lambda: virtual(rows=[0]),
    "nested": nested,
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_virtual_dataset_with_a_missing_source_is_refused(loss):
    virtual()
    with h5py.File("all.h5") as file:
        assert read("all.h5").tolist() == start(file["X"]).tolist() == [[1, 1, 1], [2, 2, 2]]
    LOSSES[loss]()
    with pytest.raises(dlra.InputError, match="fill values"):
        read("all.h5")
    with h5py.File("all.h5") as file, pytest.raises(dlra.InputError, match="fill values"):
        start(file["X"])


def test_a_virtual_dataset_whose_sources_interleave():
    layout = h5py.VirtualLayout((2, 6), "f8")
    with h5py.File("all.h5", "w") as file:
        for name, columns in (("a", [0, 1, 4]), ("b", [2, 3, 5])):
            file[name] = np.array([columns, columns], float)
            layout[:, columns] = h5py.VirtualSource(".", name, shape=(2, 3))
        file.create_virtual_dataset("X", layout)
    with h5py.File("all.h5") as file:
        assert read("all.h5:X").tolist() == start(file["X"]).tolist() == [list(range(6))] * 2


def test_a_mass_matrix_behind_a_broken_link_is_not_left_out(cli):
    with h5py.File("system.h5", "w") as file:
        file.update(A=-np.eye(2), B=np.eye(2), E=h5py.ExternalLink("gone.h5", "E"))
    cli("run", write_case('file = "system.h5"')).refused("variable E", "leads nowhere")
