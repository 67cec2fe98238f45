import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skdoa.io import read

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
        PLAIN.replace("q1\n", "q1\n-,-,-,-\n"),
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


X = np.random.default_rng(0).normal(size=(40, 6)).round(3).view(complex)
COUNT = np.arange(len(X))
CLOCKS = {
    "seconds": COUNT / 1e3,
    "jittered": 1.7e9 + COUNT + np.random.default_rng(0).random(len(X)) / 2,
    "rounded": COUNT // 3,
    "wrapped": COUNT % 16,
    "newest first": COUNT[::-1],
}


def text_of(values, heading=None):
    rows = [",".join(str(value).strip("()") for value in row) for row in values.tolist()]
    return "\n".join([heading, *rows] if heading else rows)


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
@pytest.mark.parametrize(
    ("samples", "heading", "options"),
    [
        (X, "Zeit,a,b,c", {}),
        (X, None, {"n_sensors": 3}),
        (X.view(float), "Zeit,i0,q0,i1,q1,i2,q2", {}),
        (X.view(float), None, {"iq": "interleaved"}),
        (X.real, "Zeit,a,b,c", {"real": True}),
    ],
)
def test_a_time_is_known_by_its_values(file, clock, samples, heading, options):
    recording = read(file(text_of(np.c_[clock, samples], heading)), **options)
    assert_array_equal(recording.to_array()[0].T, X.real if "real" in options else X)
    assert "without column" in recording.description


def test_times_in_other_places(file):
    for text in (
        text_of(np.c_[X, COUNT], "a,b,c,stamp"),
        text_of(np.c_[COUNT, X.view(float)], "i,re0,im0,re1,im1,re2,im2"),
        text_of(np.c_[COUNT, X], "time,1,2,3"),
        text_of(np.c_[COUNT, X].T),
    ):
        assert_array_equal(read(file(text), n_sensors=3).to_array()[0].T, X)


def test_a_slow_tone_is_not_a_time(file):
    tone = np.exp(1j * (COUNT[:, None] / 30 + [0.1, 1, 2]))
    for heading, options in ("i0,q0,i1,q1,i2,q2", {}), (None, {"iq": "interleaved"}):
        assert_array_equal(
            read(file(text_of(tone.view(float), heading)), **options).to_array()[0].T, tone
        )


def test_no_snapshot_of_a_wide_table_is_a_time(file):
    waves = np.sin(np.arange(20)[:, None] / 40 + np.arange(100) / 5 + 1.4)
    assert_array_equal(read(file(text_of(waves)), real=True).to_array()[0], waves)


def test_text_under_another_extension(tmp_path):
    (tmp_path / "a.dat").write_text(PLAIN)
    with pytest.raises(ValueError, match="it is text.*Rename it to .csv"):
        read(tmp_path / "a.dat")


def test_a_real_column_among_complex_ones(file):
    with pytest.warns(UserWarning, match="'rssi' is real.*--channels"):
        read(file(text_of(np.c_[X, X.real[:, 0] - 70], "a,b,c,rssi")))
    referred = np.c_[np.ones(len(X)), X]
    assert_array_equal(read(file(text_of(referred, "a,b,c,d"))).to_array()[0].T, referred)


def test_sorted_names_go_by_their_numbers(file):
    assert_array_equal(read(file(text_of(X[:, [0, 2, 1]], "ch1,ch10,ch2"))).to_array()[0].T, X)
    assert_array_equal(read(file(text_of(X[:, ::-1], "ch2,ch1,ch0"))).to_array()[0].T, X)


def test_an_empty_last_channel_is_named(file):
    with pytest.warns(UserWarning, match="'ch3' has no numbers"):
        read(file(text_of(X, "ch0,ch1,ch2,ch3")))
    assert read(file(text_of(X, "ch0,ch1,ch2,notes"))).n_sensors == 3


@given(piece=st.integers(30, 400), mark=st.sampled_from(".,"), blank=st.integers(0, 39))
def test_pieces_of_any_size_give_one_table(file, monkeypatch, piece, mark, blank):
    monkeypatch.setattr("skdoa.io._lines._PIECE", piece)
    expected = X.copy()
    expected[blank, 1] = np.nan
    text = text_of(expected, "a,b,c").replace("nan+0j", "").replace(",", ";").replace(".", mark)
    assert_array_equal(read(file(text), decimal=mark).to_array()[0].T, expected)
    with pytest.raises(ValueError, match="line 42 holds 'oops'"):
        read(file(text + "\n1;oops;2"), decimal=mark)


def test_late_slips_among_plain_numbers(file, monkeypatch):
    monkeypatch.setattr("skdoa.io._lines._PIECE", 200)
    text = "# note\n" * 100 + text_of(X.view(float), "i0,q0,i1,q1,i2,q2")
    assert_array_equal(read(file(text)).to_array()[0].T, X)
    with pytest.raises(ValueError, match="line 142 has 7 values"):
        read(file(text + "\n1,2,3,4,5,6,7" * 50))


def test_memory_is_a_small_multiple_of_the_text(file, monkeypatch):
    monkeypatch.setattr("skdoa.io._lines._PIECE", 2**13)
    path = file("i0,q0,i1,q1\n" + "0.123456,-0.654321,1.123456,-1.654321\n" * 20_000)
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * path.stat().st_size


@pytest.mark.parametrize(
    ("limit", "size", "message"),
    [
        ("_columns.MAX_TEXT_BYTES", 0, "limit for text"),
        ("_columns.MAX_TEXT_LINES", 30, "limit for text, 30 lines"),
        ("_columns.MAX_TEXT_VALUES", 100, "limit for text, 100 values"),
        ("_lines._MAX_LINE_CELLS", 1, "a line has more than the limit"),
    ],
)
def test_limits(file, monkeypatch, limit, size, message):
    monkeypatch.setattr(f"skdoa.io.{limit}", size)
    with pytest.raises(ValueError, match=message):
        read(file(text_of(X, "a,b,c")))
