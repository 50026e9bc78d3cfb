"""A table that can be read in two ways runs with a warning, whose advice settles it."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import write_case

from dlra_mpi import InputError
from dlra_mpi.base.arrays import dense
from dlra_mpi.cli.case import load_case

pytestmark = pytest.mark.usefixtures("here")


def loaded(d, model, more=""):
    np.save("A.npy", -np.eye(d))
    np.save("ones.npy", np.ones(d))
    said = []
    case = write_case(f'A = "A.npy"\n{model}', more)
    return load_case(Path(case), [], said.append)[0], " ".join(said)


def noise(text, d, spec="t.csv"):
    """B as a run has it, and the warnings."""
    Path("t.csv").write_text(text)
    model, said = loaded(d, f'B = "{spec}"')
    return dense(model.noise_terms[0].record().arrays[0]).tolist(), said


def state(text, d, spec="t.csv"):
    Path("t.csv").write_text(text)
    model, said = loaded(d, 'B = "ones.npy"', f'[initial]\nstate = "{spec}"')
    return model.initial.gaussian()[0].tolist(), said


@pytest.mark.parametrize(
    "title",
    ["Noise shape, run 3", "Amplitude, m", "Noise shape,final", "Temperatur,°C", "wind,heat"],
)
def test_a_title_with_a_comma_above_decimal_commas(title):
    text = f"{title}\n1,51\n2,43\n1,38\n"
    B, said = noise(text, 3)
    assert B == [[1, 51], [2, 43], [1, 38]]
    assert all(word in said for word in ("t.csv: line 2", "two columns", "decimal comma", "sep=;"))
    assert noise("sep=;\n" + text, 3) == ([[1.51], [2.43], [1.38]], "")
    assert noise("sep=,\n" + text, 3) == (B, "")


@pytest.mark.parametrize("heading", ["u1,u2", "run 1, run 2", '"wind speed","heat flux"'])
def test_two_names_above_two_integers_leave_no_doubt(heading):
    assert noise(f"{heading}\n1,51\n2,43\n1,38\n", 3) == ([[1, 51], [2, 43], [1, 38]], "")
    assert "decimal comma" in noise(f"{heading}\n1,05\n2,43\n1,38\n", 3)[1]


def test_naming_both_columns_settles_what_a_comma_is():
    text = "wind,heat\n1,51\n2,43\n1,38\n"
    assert noise(text, 3, "t.csv:wind,heat") == ([[1, 51], [2, 43], [1, 38]], "")
    assert "decimal comma" in noise(text, 3, "t.csv:wind")[1]


def test_two_columns_leave_no_doubt_where_one_would_not_fit():
    Path("t.csv").write_text("prey,predators\n" + "40,9\n" * 101)
    model, said = loaded(2, 'B = "ones.npy"', '[initial]\nensemble = "t.csv"')
    assert (model.initial.example.ravel().tolist(), said) == ([40, 9], "")


@pytest.mark.parametrize(
    "index", [(2023, 2022, 2021, 2020), (7, 2, 5, 0), (0, 1, 0, 1), (3, -1, 7, 9)]
)
def test_the_index_of_a_series_may_be_any_integers(index):
    text = "".join(f"{i},25\n" for i in index)
    x, said = state(text, 4)
    assert x == [float(f"{i}.25") for i in index]
    assert "an index and a value" in said
    assert state("sep=;\n" + text, 4) == (x, "")
    assert state("index,value\n" + text, 4, "t.csv:value") == ([25] * 4, "")


@pytest.mark.parametrize("index", [(0, 1, 2, 3), (1, 2, 3, 4), (10, 17, 24, 30)])
def test_a_series_of_integers_with_its_index(index):
    text = "".join(f"{i},{20 + 5 * n}\n" for n, i in enumerate(index))
    x, said = state(text, 4)
    assert x == pytest.approx(np.add(index, [0.2, 0.25, 0.3, 0.35]))
    assert all(word in said for word in ("line 1", "decimal comma", "'index,value'", "sep=;"))
    assert state("sep=;\n" + text, 4) == (x, "")
    assert state("index,value\n" + text, 4) == ([20, 25, 30, 35], "")


def test_a_sorted_series_is_not_taken_in_the_wrong_order():
    assert "index" in state("2,20\n0,25\n1,30\n", 3)[1]
    with pytest.raises(InputError, match="put the rows in order"):
        state("index,value\n2,20\n0,25\n1,30\n", 3)


@pytest.mark.parametrize("text", ["0,05\n1,25\n2,5\n", "-0,2\n0,4\n1,3\n", "3,5\n-1\n7,25\n"])
def test_decimal_commas_that_are_no_index(text):
    assert state(text, 3) == ([float(x) for x in text.replace(",", ".").split()], "")


@pytest.mark.parametrize("text", ["1,250.5\n7,300.25\n2,100.0\n", "1.250,5\n7.300,25\n2.100,0\n"])
def test_a_thousands_separator_may_pass_for_two_columns(text):
    assert "thousands separator" in noise(text, 3)[1]


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("ramp,bump", "0.1,0.3 0.2,0.9 0.3,0.8 0.4,0.2"),
        ("depth,wind", "0.1,0.3 0.2,0.9 0.3,0.8 0.4,0.2"),
        ("height,u1,u2", "0.9,0.3,1 0.5,0.9,2 0.45,0.8,1 0.1,0.2,0"),
        ("x,u1,u2", "0.0,1,0 0.1,0,0 0.4,0,1 0.5,0,1"),
        ("i,j,u1", "0,0,0.5 0,1,0.2 1,0,0.7 1,1,0.1"),
        ("lat,lon,u1,u2", "0.5,1.5,1,0 0.5,2.5,0,0 1.5,1.5,0,1"),
        ("level,slope", "1,0.3 1,0.9 1,0.8 1,0.2"),
        ("height,width", "1.5,0.3 2.5,0.9 3.5,0.8 4.5,0.2"),
        ("y1,y2,z", "0.5,0.3,1.5 0.1,0.9,2.5"),
        ("price_index,rate", "38,0.5 50,0.2 46,0.1"),
        ("x,v", "0.5,0.3 0.1,0.9 0.7,0.8 0.4,0.2"),
        ("t,t2,t3", "0.5,0.25,0.125 1.5,2.25,3.375"),
        ("cells,virus", "1,0.5 3,0.2 7,0.1"),
        ("a,b,c", "0,1,0 1,0,0 2,0,1 3,1,1"),
        ("mean,u1,u2", "0.1,1,0 0.3,0,0 0.9,0,1"),
        ("", "10,0.5 17,0.2 12,0.1"),
        ("", "1,0.5 2,0.2 3,0.1"),
        ("", "0,1,0 1,0,0 2,0,1 3,1,1"),
        ("Noise shapes, final", "0.1,1,0 0.3,0,0 0.9,0,1"),
    ],
)
def test_data_that_look_like_labels_run_with_a_warning(heading, rows):
    expected = np.loadtxt(rows.split(), delimiter=",").tolist()
    text = "\n".join([heading, *rows.split()])
    B, said = noise(text, len(expected))
    assert B == expected
    assert all(word in said for word in ("line", "read as data", "labels", "If so", "if not"))
    if heading and " " not in heading:
        assert f"'FILE:{heading}'" in said
        assert noise(text, len(expected), f"t.csv:{heading}") == (expected, "")


def test_what_fits_only_without_its_labels_is_refused():
    with pytest.raises(InputError, match=r"may hold labels.*'FILE:bump'"):
        state("ramp,bump\n0.1,0.3\n0.2,0.9\n0.3,0.8\n0.4,0.2\n", 4)
    with pytest.raises(InputError, match=r"first row.*may hold labels"):
        noise("0,1,2\n0.5,0.1,0.2\n0.3,0.4,0.9\n", 2)


@pytest.mark.parametrize("name", ["price_index", "cells"])
def test_a_quantity_that_is_named_like_an_index_is_not_dropped_in_silence(name):
    first = (100, 102, 105) if "index" in name else (1, 2, 3)
    text = f"{name},rate\n" + "".join(f"{n},0.5\n" for n in first)
    assert "left out as labels" in noise(text, 3)[1]
    assert noise(text, 3, f"t.csv:{name},rate") == ([[n, 0.5] for n in first], "")


def test_a_title_that_starts_with_a_number():
    assert state("2024 survey\n0.5\n1.5\n", 2) == ([0.5, 1.5], "")
    with pytest.raises(InputError, match="line 1"):
        state("2024 survey\n0.5\n1.5\n", 3)
    assert state("2024 survey\nheat\n0.5\n1.5\n", 2) == ([0.5, 1.5], "")


def test_a_title_with_a_comma_above_the_heading_of_pandas():
    assert state("Heat, run 3\n,u\n0,0.5\n1,1.5\n2,2.5\n", 3) == ([0.5, 1.5, 2.5], "")


def test_a_decimal_comma_in_the_only_unknown():
    assert state('"u"\n0,05\n', 1) == ([0.05], "")
    assert state('"u"\n0,25\n', 1)[0] == [0.25]


def test_a_row_of_totals_does_not_become_a_particle_in_silence():
    rows = "".join(f"m{i},0.5,1.5\n" for i in range(100))
    Path("t.csv").write_text(f"member,u1,u2\n{rows}Total,50,150\n")
    said = loaded(2, 'B = "ones.npy"', '[initial]\nensemble = "t.csv"')[1]
    assert "line 102 is labelled 'Total'" in said


def test_unknowns_that_are_numbered_backwards_run_with_a_warning():
    Path("t.csv").write_text("u2,u1\n" + "0.5,1.5\n" * 101)
    model, said = loaded(2, 'B = "ones.npy"', '[initial]\nensemble = "t.csv"')
    assert model.initial.example.ravel().tolist() == [0.5, 1.5]
    assert "'u2' comes before 'u1'" in said


@pytest.mark.parametrize(
    "text",
    [
        "site,kind,wind,heat,note\nnorth,a,1,0.5,\nsouth,b,2,0.25,windy\n",
        "Survey\nWind;id;Heat\nm/s;;K\n1;7;0,5\n2;3;0,25\n",
        "# wind x heat\n1 nan 0.5\n2 nan 0.25\n",
        '"wind" "heat"\n"a" 1 0.5\n"b" 2 0.25\n',
        "wind,heat,note\n1,0.5,\n2,0.25,\n",
    ],
)
def test_columns_are_chosen_by_name(text):
    assert noise(text, 2, "t.csv:heat, wind") == ([[0.5, 1], [0.25, 2]], "")
    assert state(text, 2, "t.csv:heat") == ([0.5, 0.25], "")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("wind,hot\n1,0.5\n2,0.25\n", "no column 'heat'; line 1 names wind, hot"),
        ("1,0.5\n2,0.25\n", "no heading"),
        ("wind,heat,heat\n1,0.5,1\n2,0.25,1\n", "2 columns 'heat'"),
        ("site,wind,heat\na,7,1,0.5\nb,2,0.25\n", "line 2 has 4 fields"),
        ("wind,heat\n1,\n2,0.25\n", "line 2.*empty cell"),
    ],
)
def test_columns_that_cannot_be_chosen(text, cause):
    with pytest.raises(InputError, match=cause):
        noise(text, 2, "t.csv:wind,heat")


def test_variables_stand_side_by_side():
    scipy.io.savemat(
        "B.mat", {"row": [1, 2, 3], "two": sp.eye_array(3, 2).tocsc(), "short": [1, 2]}
    )
    assert noise("", 3, "B.mat:two,row") == ([[1, 0, 1], [0, 1, 2], [0, 0, 3]], "")
    with pytest.raises(InputError, match=r"short has shape \(1, 2\).*same number of rows"):
        noise("", 3, "B.mat:row,short")
