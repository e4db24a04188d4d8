import re

import numpy as np
import pytest

from hz_engine import InputError
from hz_engine.formats.matrices import load_matrix

M = [[1, -0.5], [1250, 0.002]]


@pytest.fixture
def load(tmp_path):
    def call(text, name=None, encoding="utf-8", **options):
        (tmp_path / "m.csv").write_bytes(text.encode(encoding))
        return load_matrix(tmp_path / "m.csv", name, **options).tolist()

    return call


@pytest.mark.parametrize(
    "text",
    [
        "1,-0.5\n1250,0.002",
        "1, -.5\r\n+1250.,\t2E-03\r\n\r\n",
        "1;-0,5\r1250;0,002\r",
        "1;-0.5\n1250;0.002\n",
        "sep=;\n1;\u22120,5\n1.250;2,00E-03\n",
        "1\t-0,5\n1\u00a0250\t0,002\n",
        '"1","-0.5"\n"1,250.00","0.002"\n',
        '1,"-0,5"\n1250,"0,002"\n',
        "# saved by numpy\n 1.0e+00  -5.0e-01\n 1.25e+03  2.0e-03\n",
        "Plant A; version 2,,\n,,\nx1,x2,\n1,-0.5,\n,,\n1250,0.002,\n,,\nsaved on 1 May,,\n",
        "a,name,b,remark\n[1/s],,%,\n1,x,-0.5,checked\n1250,v,0.002,\n",
        "\uff11,-0.5\n1250,0.002\n",
        ",,\n,1,-0.5\n,1250,0.002\n",
        ",x,v\nx,1,-0.5\nv,1250,0.002\n",
        ",0,1\n0,1.0,-0.5\n1,1250.0,0.002\n",
        '"","V1","V2"\n"1",1,-0.5\n"2",1250,0.002\n',
        '"","V1","V2"\n"7",1,-0.5\n"3",1250,0.002\n',
        '"","1","2"\n"1",1,-0.5\n"2",1250,0.002\n',
        '"V1" "V2"\n"1" 1 -0.5\n"2" 1250 0.002\n',
        ",0,1,\n0,1.0,-0.5,\n1,1250.0,0.002,\n",
        "index,x,v\n0,1,-0.5\n1,1250,0.002\n",
        "Unnamed: 0,x,v\n0,1,-0.5\n1,1250,0.002\n",
        "θ\u0307,θ\n1,-0.5\n1250,0.002\n",
    ],
)
def test_each_way_of_saving_gives_the_same_matrix(load, text):
    assert load(text) == M


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(load, encoding):
    assert load("Höhe;°C\n1;-0,5\n1250;0,002\n", encoding=encoding) == M


def test_every_digit_is_kept_also_through_gzip(tmp_path):
    rng = np.random.default_rng(0)
    exact = rng.normal(size=(9, 7)) * 10.0 ** rng.integers(-30, 30, (9, 7))
    np.savetxt(tmp_path / "m.csv.gz", exact, delimiter=",")
    assert load_matrix(tmp_path / "m.csv.gz").tolist() == exact.tolist()


def test_a_first_row_of_0_and_1_is_a_row(load):
    assert load("0,1\n-0.5,-0.1\n") == [[0, 1], [-0.5, -0.1]]
    assert load("0\n0.1\n") == [[0], [0.1]]


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n2.0,1e-05\n3.0,0.5\n",
        "0,1\n2,0\n3,1\n2,2\n",
        "0,1,2\n2.5,1,1\n",
        "0\n2.5\n3.5\n",
        "0;1\n2,5;1\n3;0,5\n",
        "0\t1\n2E+00\t1E-05\n",
        "1,2\n2.0,1.0\n3.0,0.5\n",
        '"1","2"\n2,1\n3,0\n',
        "corner,0,1\na,2,1\nb,3,0\n",
    ],
)
def test_numbered_columns_are_no_row_where_any_count_of_rows_would_fit(load, text):
    with pytest.raises(InputError, match="line 1 may be the numbers of the columns"):
        load(text, any_rows=True)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("x,y\n0,1\n2,3\n", [0, 1]),
        (",0,1\n0,0,1\n1,2,3\n", [0, 1]),
        ("0.0,1.0\n2,3\n", [0, 1]),
        ("1,2\n3,0\n", [1, 2]),
        ("0,0\n0.5,1.5\n", [0, 0]),
        ('Corners\n"0,5",1\n"1,5",2\n', [0.5, 1]),
    ],
)
def test_a_first_row_that_cannot_number_the_columns_is_kept(load, text, first):
    found = load(text, any_rows=True)
    assert (len(found), found[0]) == (2, first)


def test_a_label_never_picks_the_column_beside_its_own(load):
    for first, second in (("1", "2"), ("x", "v")):
        text = f'"lower" "upper"\n"{first}" -3 5\n"{second}" -4 6\n'
        assert (load(text, "lower"), load(text, "upper")) == ([[-3], [-4]], [[5], [6]])
        with pytest.raises(InputError, match="line 1 has 2 headings for 3 columns"):
            load(text.replace('"', ""), "upper")
    with pytest.raises(InputError, match="line 1 has 4 headings for 3 columns"):
        load("a [m] b c\n1 2 3\n", "b")


@pytest.mark.parametrize(
    "text", ["# v,x\n1,2\n", "# v x\n1 2\n", "v x\na 1 2\n", '"v" "x"\n"1" 1 2\n']
)
def test_the_headers_of_numpy_and_r_count_for_the_order(load, text):
    assert load(text, orders=[["v", "x"]]) == [[1, 2]]
    with pytest.raises(InputError, match="count in that order"):
        load(text, orders=[["x", "v"]])


def test_a_label_picks_a_column_or_a_row(load):
    text = "state,lower,upper\nx,-inf,1\nv,2,Inf\n"
    assert load(text, "lower") == [[-np.inf], [2]]
    assert load(text, "v") == [[2, np.inf]]
    with pytest.raises(InputError, match="'low', among 'lower', 'upper', 'x', 'v'"):
        load(text, "low")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,\n", "line 2, column 2 is empty"),
        ("1,,2\n3,,4\n", "line 1, column 2 is empty"),
        ("0,5\n1\n", "decimal commas"),
        ("0,05\n1,25\n", "decimal commas"),
        ("1;1,234\n2;3\n", "may be 1234 or 1.234"),
        ("1;1.234\n2;3\n", "may be 1.234 or 1234"),
        ("0.5;0,5\n", "another decimal mark"),
        ("#REF!\n1\n", "line 1, column 1 is '#REF!'"),
        ("NaN,NaN\n1,2\n", "'NaN'"),
        ("1\nl\n", "line 2, column 1 is 'l'"),
        ("1,2\nx,y\n3,4\n", "line 2, column 1 is 'x'"),
        ("50%\n1\n", "'50%'"),
        ("01-Feb,1/2\n1,2\n", "'01-Feb'"),
        ("1e999\n", "'1e999'"),
        ("x,1\nv,2\nTotal,3\n", "'Total'"),
        ("0,1\n0.5,1.0\n2.0,3.0\n", "numbers of the columns"),
        ('1,2\n\n"note\n3,4\n', "never closed"),
        ("x,y\n", "no numbers"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_what_is_in_doubt_is_named(load, text, message):
    with pytest.raises(InputError, match=f"m.csv: .*{re.escape(message)}"):
        load(text)


def test_any_text_gives_a_matrix_or_an_input_error(load):
    pieces = [*',;\t \n\n"#.-e', "0", "1", "12", "x", "inf", "sep="]
    rng, read = np.random.default_rng(0), 0
    for _ in range(500):
        try:
            found = load("".join(rng.choice(pieces, rng.integers(1, 9))))
        except InputError:
            continue
        read += 1
        assert np.ndim(found) == 2
        assert np.size(found)
    assert read
