"""Each format, as people save it, gives the clean array or a message with the cause."""

import gzip
import pickle
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import snapshots, stored_X, write_case

from dlra_mpi import InputError
from dlra_mpi.base.arrays import dense
from dlra_mpi.readers.files import DataFile

pytestmark = pytest.mark.usefixtures("here")
A = np.array([[1.5e-3, 0, -2.25], [4, 5.5, 0]])
CSV = "0.0015,0,-2.25\n4,5.5,0\n"
MARKET = (
    "%%MatrixMarket matrix coordinate real general\n2 3 4\n1 1 0.0015\n1 3 -2.25\n2 1 4\n2 2 5.5\n"
)


def read(content=None, spec="file", shape="any"):
    if content is not None:
        Path("file").write_bytes(content if isinstance(content, bytes) else content.encode())
    file = DataFile(spec, shape=shape)
    return dense(file.load(file.choose()))


def hdf5(stream, **arrays):
    with h5py.File(stream, "w") as file:
        file.update(arrays)


WRITERS = {
    "npy": lambda f: np.save(f, A),
    "npy, Fortran order, big-endian": lambda f: np.save(f, np.asfortranarray(A, ">f8")),
    "npz": lambda f: np.savez_compressed(f, A=A),
    "sparse npz": lambda f: sp.save_npz(f, sp.coo_array(A)),
    "mat": lambda f: scipy.io.savemat(f, {"A": A}),
    "mat 4": lambda f: scipy.io.savemat(f, {"A": A}, format="4"),
    "sparse mat": lambda f: scipy.io.savemat(f, {"A": sp.csc_array(A)}, do_compression=True),
    "hdf5": lambda f: hdf5(f, **{"group/A": A}),
    "market array": lambda f: scipy.io.mmwrite(f, A),
    "market gzip": lambda f: f.write(gzip.compress(MARKET.encode())),
}


def written(kind):
    with open("file", "w+b") as stream:
        WRITERS[kind](stream)
    return Path("file").read_bytes()


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_known_by_its_content(kind):
    assert np.array_equal(read(written(kind)), A)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_cut_off_file_is_refused(kind):
    whole = written(kind)
    for size in np.linspace(1, len(whole) - 8, 25).astype(int):
        with pytest.raises(InputError, match="file"):
            read(whole[:size])


@pytest.mark.parametrize("text", [CSV, MARKET], ids=["table", "market"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", "\n\n"),
        lambda text: text.replace("0.0015", "1.5D-03"),
        lambda text: text.replace("-2", "\u22122"),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").replace(" ", "\t"),
    ],
)
def test_text_as_people_save_it(text, save):
    assert np.array_equal(read(save(text)), A)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n" + CSV,
        "Results of run 3\n\nx1,x2,x3\n" + CSV + ",,\n",
        "# a remark\n" + CSV.replace(",", "  "),
        ",0,1,2\n0,0.0015,0,-2.25\n1,4,5.5,0\n",
        'sep=,\n"0.0015","0","-2.25"\n"4","5.5","0"',
        CSV.replace("\n", ",\n"),
    ],
)
def test_titles_headers_and_labels(text):
    assert np.array_equal(read(text), A)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,5\n2,5\n3,5\n", "two columns or one number"),
        ("1,250\t2\n3\t4,000\n", "decimals or thousands"),
        ("1.5;2,5\n3;4\n", "one decimal mark"),
        ("1,2,3\n4,,6\n", "line 2.*empty cell"),
        ("1 2 3\n4 5\n", "line 2 has 2 numbers"),
        ("1 nan\n3 4\n", "non-finite"),
        ("1 1e999\n3 4\n", "non-finite"),
        ("1 2+3j\n3 4\n", "complex"),
        ("1.5x 2\n3 4\n", "line 1 has '1.5x'"),
        ("0,1,2,3\n.5,.5,.5,.5\n.1,.1,.1,.1\n", "may hold labels"),
        ("", "empty"),
        ("1,2.5\n#DIV/0!,4\n5,6\n", "line 2 has '#DIV/0!'"),
        ("#N/A\n2\n3\n", "line 1 has '#N/A'"),
        ("###;2\n3;4\n", "line 1 has '###'"),
        ("x,y,z\n1.5,2,\n3,4,\n", "line 2.*empty cell"),
        (MARKET.replace("real", "complex"), "complex"),
        (MARKET.replace("5.5", "5.5abc"), "line 6 has '5.5abc'"),
        (MARKET.replace("2 2 5.5", "2 4 5.5"), "indices run from 1"),
        (MARKET.replace("2 3 4", "2 3 3"), "promises 3 entries and it has 4"),
        (MARKET.replace("2 3 4", "9999999999 3 4"), "the limit is"),
        (MARKET.replace("2 3 4", "2 3 9999999999999"), "memory"),
        (
            "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n",
            "both triangles",
        ),
        (pickle.dumps(A), "pickle"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_column_with_decimal_commas_is_a_vector_where_one_is_expected():
    with pytest.warns(UserWarning, match="an index and a value"):
        assert read("1,5\n0,5\n3,5\n", shape="vector").ravel().tolist() == [1.5, 0.5, 3.5]


def test_an_integer_field_does_not_cut_decimals():
    assert np.array_equal(read(MARKET.replace("real", "integer")), A)


def test_archives_objects_and_huge_headers_are_refused():
    np.save("objects.npy", np.array([{}]), allow_pickle=True)
    np.savez("objects.npz", A=np.array([{}]))
    with tarfile.open("archive", "w") as archive:
        archive.add("objects.npy")
    with h5py.File("huge", "w") as file:
        file.create_dataset("A", (10**7, 10**7), "f8", chunks=(8, 8))
    np.save("complex.npy", 1j * A)
    causes = {
        "objects.npy": "pickled",
        "objects.npz": "pickled",
        "archive": "tar",
        "huge": "memory",
    }
    for name, cause in (causes | {"complex.npy": "complex"}).items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            read(spec=name)


def test_a_missing_variable_lists_those_present():
    scipy.io.savemat("file.mat", {"stiffness": A, "load": A})
    for spec in ("file.mat", "file.mat:A"):
        with pytest.raises(InputError, match="it holds stiffness, load"):
            read(spec=spec)


def test_integer_types_lower_case_names_and_a_row_for_B(cli):
    A, B = np.array([[-200, 100, 0], [0, -200, 100], [0, 0, -200]]), np.array([[200], [0], [255]])
    scipy.io.savemat("clean.mat", {"A": 1.0 * A, "B": 1.0 * B})
    scipy.io.savemat("real.mat", {"a": A.astype(np.int16), "b": B.T.astype(np.uint8)})
    for name in ("clean", "real"):
        cli("run", write_case(f'file = "{name}.mat"'), "-o", name).ok()
    assert np.array_equal(stored_X("real"), stored_X("clean"))


def test_a_mass_matrix_under_another_name_is_not_ignored(cli):
    scipy.io.savemat("system.mat", {"A": -np.eye(3), "B": np.ones((3, 1)), "M": 2 * np.eye(3)})
    cli("run", write_case('file = "system.mat"')).refused("E = 'system.mat:M'")


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("save", [np.save, np.savetxt, lambda f, X: hdf5(f, X=X)])
def test_an_ensemble_either_way_round(cli, save, flipped):
    X = np.random.default_rng(0).standard_normal((32, 101))
    with open("x0", "w+b") as stream:
        save(stream, X.T if flipped else X)
    cli("run", write_case(more='[initial]\nensemble = "x0"', end=0.02)).ok()
    assert np.abs(stored_X(snapshots("out")[0]) - X).max() < 1e-12


def test_a_row_of_coordinates_above_an_ensemble_is_pointed_out(cli):
    rows = np.vstack([np.linspace(0, 1, 32), np.random.default_rng(0).random((40, 32))])
    np.savetxt("x0.csv", rows, delimiter=",", fmt="%.4f")
    case = write_case(more='[initial]\nensemble = "x0.csv"', end=0.02, particles=41)
    assert "evenly spaced" in cli("run", case).ok().err


def test_a_square_ensemble_says_that_it_is_ambiguous(cli):
    X = np.random.default_rng(0).standard_normal((32, 32))
    np.save("x0.npy", X)
    case = write_case(more='[initial]\nensemble = "x0.npy"', end=0.02, particles=32)
    assert "particles_in" in cli("run", case).ok().err
    cli(
        "run", case, "--overwrite", "--set", "initial.particles_in=rows", "--set=method.rank=32"
    ).ok()
    assert np.abs(stored_X(snapshots("out")[0]) - X.T).max() < 1e-12


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_file_from_windows(cli, encoding):
    cli("run", write_case(), "-o", "clean").ok()
    text = "# Itô\n" + Path("case.toml").read_text().replace(" = ", "\u00a0=\t")
    Path("case.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    cli("run", "case.toml").ok()
    assert np.array_equal(stored_X("out"), stored_X("clean"))


@pytest.mark.parametrize(
    ("step", "hint"),
    [
        ("0,02", "decimal point"),
        ("2D-2", "with e"),
        (".02", "both sides"),
        ("“1”", "straight quotes"),
    ],
)
def test_a_slip_in_a_case_file_gets_its_line_and_a_hint(cli, step, hint):
    cli("run", write_case(step=step)).refused("line 6", hint)
