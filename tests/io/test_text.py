import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdoa.io import read, read_positions

EXPECTED = [[1.5 - 2j, 0.25 + 1000.5j], [-3 + 0.5j, 4 - 0.125j]]
PLAIN = "i0,q0,i1,q1\n1.5,-2,-3,0.5\n0.25,1000.5,4,-0.125\n"


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(file, encoding):
    assert_allclose(read(file("Mesure à 20°\n" + PLAIN, encoding)).to_array()[0], EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", "\n\n,,,\n"),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "  "),
        PLAIN.replace(",", " , "),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", ";").replace(".", ",").replace("1000", "1.000"),
        PLAIN.replace("1000.5", '"1,000.5"').replace("-", "\u2212"),
        PLAIN.replace("1000.5", "+1.0005E+03").replace("0.25", ".25"),
        "Capture 7,,,\nrate,1000,,\n\n" + PLAIN,
        PLAIN.replace("q1\n", "q1\nV,V,V,V\n"),
        "t,i0,q0,i1,q1\n,1.5,-2,-3,0.5\n1,0.25,1000.5,4,-0.125\n",
        "# made by numpy\n# " + PLAIN,
        "Time (s),Ch1 Q,Ch1 I,Ch2 Q,Ch2 I\n0,-2,1.5,0.5,-3\n1,1000.5,0.25,-0.125,4\n",
        ",re10,re9,im10,im9\n0,-3,1.5,0.5,-2\n1,4,0.25,-0.125,1000.5\n",
        "when,I,Q,I,Q\n2026-01-01 10:00,1.5,-2,-3,0.5\n2026-01-01 10:01,0.25,1000.5,4,-0.125\n",
        "1.5-2i,0.25+1000.5i\n-3+0.5i,4-0.125i\n",
        "1.5 - 2i   0.25 + 1000.5i\n-3 + 0.5i   4 - 0.125i\n",
        "(1.5+-2j) (0.25+1000.5j)\n(-3+0.5j) (4+-0.125j)\n",
        "1,5-j2;0,25+j1000,5\n-3+j0,5;4-j0,125\n",
        "left,right\n1.5-2J,-3+0.5J\n0.25+1000.5J,4-0.125J\n",
        ",0,1\n0,(1.5-2j),(0.25+1000.5j)\n1,(-3+0.5j),(4-0.125j)\n",
    ],
)
def test_spellings(file, text):
    assert_allclose(read(file(text)).to_array()[0], EXPECTED)


def test_unnamed_columns_need_a_word(file):
    path = file(PLAIN.partition("\n")[2])
    with pytest.raises(ValueError, match="--iq interleaved"):
        read(path)
    assert_allclose(read(path, iq="interleaved").to_array()[0], EXPECTED)
    assert read(path, iq="split").to_array()[0, 0, 0] == 1.5 - 3j


def test_ambiguous_mark_needs_a_word(file):
    path = file("i0;q0;i1;q1\n1,234;5;6;7\n")
    with pytest.raises(ValueError, match="1,234.*--decimal"):
        read(path)
    assert [read(path, decimal=mark).to_array()[0, 0, 0].real for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize("blank", ["", "NaN", "#N/A", "#DIV/0!"])
def test_missing_value_keeps_its_row(file, blank):
    values = read(file(PLAIN.replace("1.5", blank))).to_array()[0]
    assert np.isnan(values).tolist() == [[True, False], [False, False]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "1,2\n", "line 4 has 2 values"),
        (PLAIN + "1,oops,3,4\n", "line 4 holds 'oops'"),
        (PLAIN.replace("1.5", "oops"), "line 2 holds 'oops'"),
        (PLAIN.replace("q1", "gain"), "'gain' is neither"),
        ("i0,q0\n", "no rows"),
    ],
)
def test_refusals(file, text, message):
    with pytest.raises(ValueError, match=message):
        read(file(text))


@pytest.mark.parametrize(
    "text",
    [
        "0 0.1\n0.25 0\n",
        "x;y\n0;0,1\n0,25;0\n",
        "mic,y (mm),x (mm)\n1,100,0\n2,0,250\n",
        "A,0,0.1\nB,0.25,0\n",
    ],
)
def test_positions(file, text):
    assert_allclose(read_positions(file(text)), [[0, 0.1], [0.25, 0]])
