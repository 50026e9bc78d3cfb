"""MATLAB files of every kind of number, with structs and with objects."""

import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import stored_X, write_case

from dlra_mpi import InputError
from dlra_mpi.base.arrays import dense
from dlra_mpi.readers.files import DataFile

pytestmark = pytest.mark.usefixtures("here")
A = np.array([[1.0, 0, 3], [4, 200, 0]])
SYSTEM = {"A": -np.eye(3) - 0.1, "B": np.eye(3, 2), "E": np.diag([1.0, 2, 3])}


def read(spec):
    file = DataFile(spec)
    return dense(file.load(file.choose()))


@pytest.mark.parametrize(("machine", "order"), [(0, "<"), (1, ">")])
@pytest.mark.parametrize(
    ("precision", "kind"), list(enumerate(["f8", "f4", "i4", "i2", "u2", "u1"]))
)
def test_version_4(machine, order, precision, kind):
    header = struct.pack(f"{order}5i", 1000 * machine + 10 * precision, 2, 3, 0, 2)
    Path("a.mat").write_bytes(header + b"A\0" + A.astype(order + kind).tobytes("F"))
    assert np.array_equal(read("a.mat"), A)


def test_a_version_4_file_that_lost_its_mass_matrix_is_refused():
    scipy.io.savemat("a.mat", {"title": "text", "S": sp.csc_array(A)} | SYSTEM, format="4")
    assert np.array_equal(read("a.mat:S"), A)
    Path("a.mat").write_bytes(Path("a.mat").read_bytes()[:-80])
    with pytest.raises(InputError, match="cut off"):
        read("a.mat:A")


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def an_object(name, compressed):
    """As MATLAB stores one of a class such as ss: it points into a nameless variable."""
    flags = [element(6, struct.pack("<II", array_class, 0)) for array_class in (17, 13)]
    pointer = element(5, struct.pack("<ii", 6, 1)) + element(1, b"") + element(6, bytes(24))
    texts = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"ss"))
    whole = element(14, flags[0] + texts + element(14, flags[1] + pointer))
    packed = zlib.compress(whole)
    return struct.pack("<II", 15, len(packed)) + packed if compressed else whole


@pytest.mark.parametrize("compressed", [False, True])
def test_arrays_beside_objects(compressed):
    scipy.io.savemat("a.mat", {"A": A}, do_compression=compressed)
    plain = Path("a.mat").read_bytes()
    objects = [an_object(name, compressed) for name in ("sys", "another_system")]
    Path("a.mat").write_bytes(plain[:128] + objects[0] + plain[128:] + objects[1])
    assert np.array_equal(read("a.mat:A"), A)
    for spec in ("a.mat:sys", "a.mat:another_system.A"):
        with pytest.raises(InputError, match=r"MATLAB object.*A = sys\.A"):
            read(spec)


def test_fields_of_a_struct():
    fields = {"A": A, "S": sp.csc_array(A), "inner": {"A": 2 * A}, "name": "text"}
    scipy.io.savemat("a.mat", {"sys": fields, "many": np.array([(1,), (2,)], [("A", "f8")])})
    assert np.array_equal(read("a.mat:sys.A"), A)
    assert np.array_equal(read("a.mat:sys.s"), A)
    assert np.array_equal(read("a.mat:sys.inner.A"), 2 * A)
    causes = {
        "sys": "name a field",
        "sys.B": r"sys\.A, sys\.S",
        "sys.name": "char",
        "many.A": "2 structs",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read(f"a.mat:{name}")


def test_a_system_in_a_struct(cli):
    scipy.io.savemat("plain.mat", SYSTEM)
    scipy.io.savemat("struct.mat", {"sys": SYSTEM})
    with h5py.File("new.mat", "w") as file:
        for name, matrix in SYSTEM.items():
            file.create_dataset(f"sys/{name}", data=matrix.T).attrs["MATLAB_class"] = b"double"
    models = ['file = "plain.mat"', 'file = "struct.mat:sys"', 'file = "new.mat:sys"']
    models.append("\n".join(f'{name} = "new.mat:sys.{name}"' for name in SYSTEM))
    for place, model in enumerate(models):
        cli("run", write_case(model, end=0.04), "-o", place).ok()
        assert np.array_equal(stored_X(str(place)), stored_X("0"))
    scipy.io.savemat("mass.mat", {"sys": {"A": SYSTEM["A"], "B": SYSTEM["B"], "M": SYSTEM["E"]}})
    cli("run", write_case('file = "mass.mat:sys"')).refused("E = 'mass.mat:sys.M'")


@pytest.mark.parametrize("size", ["i", "q"])
@pytest.mark.parametrize("mark", [1211216, 1211214], ids=["matrix", "vector"])
def test_petsc_is_named(size, mark):
    Path("a.dat").write_bytes(struct.pack(f">6{size}d", mark, 1, 1, 1, 1, 0, 2.5))
    with pytest.raises(InputError, match="PETSc"):
        read("a.dat")
