"""What pandas and R write is read right, or gets a message on its labels. Comments are left out."""

import csv
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import write_case

from dlra_mpi import InputError
from dlra_mpi.readers.table import Table

RANDOM = np.random.default_rng(0)
TABLES = {
    "decimals": RANDOM.standard_normal((5, 3)).round(3),
    "integers": np.array([[1, 0], [0, 0], [0, 0], [0, 1]]),
    "small": np.array([[0.5, -1.25], [2.0, 0.75]]),
}
ROWS = {
    "default": lambda n: pd.RangeIndex(n),
    "node": lambda n: pd.RangeIndex(n, name="node"),
    "from 1": lambda n: pd.RangeIndex(1, n + 1, name="k"),
    "ids": lambda n: pd.Index(10 + 7 * np.arange(n), name="member_id"),
    "text": lambda n: pd.Index([f"site {chr(97 + i)}" for i in range(n)]),
    "named text": lambda n: pd.Index([f"s{i}" for i in range(n)], name="site"),
    "dates": lambda n: pd.date_range("2020-01-01", periods=n, name="time"),
    "two levels": lambda n: pd.MultiIndex.from_arrays([np.arange(n) // 2, np.arange(n) % 2]),
}
COLUMNS = {
    "default": lambda n: pd.RangeIndex(n),
    "series": lambda n: [f"u{i + 1}" for i in range(n)],
    "words": lambda n: ["wind", "heat", "rain"][:n],
}
OPTIONS = [
    {},
    {"sep": "\t"},
    {"sep": " "},
    {"sep": ";", "decimal": ","},
    {"index_label": False},
    {"quoting": csv.QUOTE_ALL},
    {"quoting": csv.QUOTE_NONNUMERIC},
    {"float_format": "%.6e"},
]


def read_table(text, shape="any", size=None, warn=pytest.fail):
    return Table(text, shape, size, warn).numbers()


def outcome(text, X, shape="ensemble"):
    """A table that gets a warning is "doubted", however it is read."""
    said = []
    try:
        found = read_table(text, shape, warn=said.append)
    except InputError as error:
        if "'sep=,'" in str(error):  # two columns of integers may be one with decimal commas
            return outcome(f"sep=,\n{text}", X, shape)
        return "refused" if "label" in str(error) else str(error)
    if said and "'sep=,'" in said[0]:
        return outcome(f"sep=,\n{text}", X, shape)
    if said:
        return "doubted" if "label" in said[0] else said[0]
    return "right" if found.shape == X.shape and np.allclose(found, X) else "WRONG"


def marks_its_labels(table, rows, index, header):
    """Labels that are not named, do not count and look like the data cannot be told from them."""
    alike = table != "decimals" and rows in ("ids", "two levels")
    return not (index and alike and not header)


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("table", TABLES)
def test_pandas(table, rows):
    X, failures = TABLES[table], []
    for columns, options, index, header in itertools.product(
        COLUMNS, OPTIONS, *[(True, False)] * 2
    ):
        frame = pd.DataFrame(X, ROWS[rows](len(X)), COLUMNS[columns](X.shape[1]))
        text = frame.to_csv(index=index, header=header, **options)
        found = outcome(text, X)
        plain = not index and (not header or columns != "default")
        allowed = ["right"] if plain else ["right", "refused", "doubted"]
        if found not in allowed and marks_its_labels(table, rows, index, header):
            failures.append((found, text))
    assert not failures


@pytest.mark.parametrize("rows", ["default", "node", "ids", "text", "named text", "dates"])
@pytest.mark.parametrize("table", TABLES)
def test_the_defaults_of_pandas_are_read(table, rows):
    X = TABLES[table]
    for columns in ("series", "words"):
        frame = pd.DataFrame(X, ROWS[rows](len(X)), COLUMNS[columns](X.shape[1]))
        assert outcome(frame.to_csv(), X) == outcome(frame.reset_index().to_csv(), X) == "right"


@pytest.mark.parametrize(
    ("call", "text", "expected"),
    [
        ("write.csv", '"","V1","V2"\n"1",1,0.5\n"2",0,2\n', "right"),
        ("write.csv2", '"";"V1";"V2"\n"1";1;0,5\n"2";0;2\n', "right"),
        ("row.names=FALSE", '"V1","V2"\n1,0.5\n0,2\n', "right"),
        ("numbers as names", '"1","2"\n1,0.5\n0,2\n', "right"),
        ("quote=FALSE", ",V1,V2\n1,1,0.5\n2,0,2\n", "right"),
        ("write.table", '"V1" "V2"\n"1" 1 0.5\n"2" 0 2\n', "right"),
        ("write.table, named rows", '"a" "b"\n"row one" 1 0.5\n"row two" 0 2\n', "right"),
        ("write.table, a subset", '"a"\t"b"\n"7"\t1\t0.5\n"3"\t0\t2\n', "right"),
        ("write.table, quote=FALSE", "V1 V2\n1 1 0.5\n2 0 2\n", "right"),
        ("the same with words", "wind heat\n1 1 0.5\n2 0 2\n", "doubted"),
        ("col.names=FALSE", '"1" 1 0.5\n"2" 0 2\n', "right"),
        ("col.names=NA", '"" "V1" "V2"\n"1" 1 0.5\n"2" 0 2\n', "right"),
        ("read and written again", '"","X","V1","V2"\n"1",1,1,0.5\n"2",2,0,2\n', "right"),
        ("readr", "...1,V1,V2\n1,1,0.5\n2,0,2\n", "right"),
        ("nodes out of order", "node,u1,u2\n2,1,0.5\n1,0,2\n", "refused"),
    ],
)
def test_r(call, text, expected):
    assert outcome(text, np.array([[1, 0.5], [0, 2]]), "any") == expected


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2,3\n0.5,0.1,0.2,0\n0.3,0.4,0.9,0\n",
        "a,b\n1,0.5\n2,0.1\n3,0.2\n4,0.9\n",
        "u1,u2,node\n1,0,0\n0,0,1\n0,1,2\n",
        "u1 u2\n0.1 1 0\n0.5 0 0\n0.6 0 1\n",
    ],
)
def test_what_can_hardly_be_data_is_refused(text):
    with pytest.raises(InputError, match="may hold labels"):
        read_table(text, "ensemble")


@pytest.mark.parametrize(
    "text",
    [
        "depth,wind,heat\n0.5,1,0\n1.0,0,0\n1.5,0,1\n2.0,1,1\n",
        "node,x,y,u1,u2\n0,0.5,1.5,1,0\n1,0.5,2.5,0,0\n2,1.5,1.5,0,1\n",
    ],
)
def test_coordinates_beside_data_get_a_warning_and_are_refused_if_they_do_not_fit(text):
    with pytest.warns(UserWarning, match="may hold labels or coordinates"):
        read_table(text, "ensemble", warn=warnings.warn)
    with pytest.raises(InputError, match="may hold labels or coordinates"):
        read_table(text, "ensemble", 2)


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("0,1,0\n1,0,1\n2,-3,0.5\n", "square"),
        ("1,2,3\n4,5,6\n", "any"),
        ("0,0.5\n0,0.25\n1,0.5\n1,0.75\n", "any"),
        ("100,250,30\n0.5,0.1,0.2\n", "ensemble"),
        ("0,0\n1,0.5\n0,0\n", "any"),
        ("0.0,1,2\n0.5,0.1,0.2\n", "ensemble"),
        ("0.0,0.5\n1,0.1\n2,0.2\n", "any"),
    ],
)
def test_data_that_happen_to_count_are_kept(text, shape):
    expected = np.loadtxt(text.splitlines(), delimiter=",")
    assert np.array_equal(read_table(text, shape), expected)


@pytest.mark.parametrize(
    "heading", ["S,I,R", "cells,virus,NO", "x,v,a", "u1,u2,u3\n,m/s,K", ",A title,", "# x,v,a"]
)
def test_columns_that_are_just_the_unknowns_are_no_labels(heading):
    X = np.array([[1, 20, 0.5], [3, 30, 0.25], [7, 40, 0.5], [9, 50, 0.75]])
    text = "\n".join([heading, *(",".join(f"{x:g}" for x in row) for row in X)])
    assert np.array_equal(read_table(text, "ensemble", 3), X)


@pytest.mark.parametrize(
    "text",
    [
        "# node,u1,u2\n0.0e+00,1.0e+00,5.0e-01\n1.0e+00,0.0e+00,2.0e+00\n",
        '"",0.5,1.5\n"a",1,0.5\n"b",0,2\n',
        "u1,u2\n1,0.5,# note\n0,2.# note\n",
    ],
)
def test_other_headings_and_comments(text):
    assert read_table(text).tolist() == [[1, 0.5], [0, 2]]


def test_numbered_unknowns_that_were_sorted_as_text_are_refused():
    frame = pd.DataFrame(np.full((3, 11), 0.5), columns=[f"u{i}" for i in range(11)])
    with pytest.raises(InputError, match="'u10' comes before 'u2'"):
        read_table(frame.sort_index(axis=1).to_csv(), "ensemble", 11)


def test_a_header_of_numbers_does_not_become_one_more_output_in_silence(cli):
    cli("run", write_case(end=0.02)).ok()
    pd.DataFrame(np.eye(2, 32) / 2).to_csv("C.csv", index=False)
    cli("analyze", "out", "--outputs", "C.csv").refused("first row", "labels")
    pd.DataFrame(np.eye(2, 32, dtype=int)).to_csv("C.csv", index=False)  # 0, 1, 2 may be weights
    assert "C.csv: its first row" in cli("analyze", "out", "--outputs", "C.csv").ok().err


def test_the_summary_gives_the_number_of_noises(cli):
    Path("B.csv").write_text("node,u1,u2\n0,1,0\n1,0,0\n2,0,0\n3,0,1\n")
    np.save("A.npy", -np.eye(4))
    case = write_case('A = "A.npy"\nB = "B.csv"', end=0.02)
    for command in (["check", case], ["run", case], ["info", "out"]):
        assert "4 unknowns, 2 noises" in cli(*command).ok().out


@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("separator", [",", " ", "\t", ";"])
@pytest.mark.parametrize("comment", [" # the control run", "#1; or, 2", " % as in MATLAB"])
def test_a_comment_behind_a_row(row, separator, comment):
    lines = ["1.5,2.5", "3.5,4.5", "5.5,0.5"]
    lines = [line.replace(",", separator) + comment * (i == row) for i, line in enumerate(lines)]
    assert read_table("\n".join(lines)).tolist() == [[1.5, 2.5], [3.5, 4.5], [5.5, 0.5]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2.5 the control run\n3.5 4.5\n",
        "control run 1.5 2.5\n3.5 4.5\n",
        "0.5 control\n1.5\n",
        "5 %\n6 %\n",
        "1.5 #N/A\n2.5 #N/A\n",
        "1.5,1.#INF\n2.5,1.#INF\n",
    ],
)
def test_other_text_in_a_row_of_data_is_refused(text):
    with pytest.raises(InputError, match="line 1"):
        read_table(text)
