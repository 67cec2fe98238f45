import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skdoa import ULA
from skdoa.io import array_from_metres, read_geometry, read_positions

FLAT = np.array([[0, 0.1], [0.25, 0], [-0.05, -0.2]])
SOLID = np.c_[FLAT, [0.03, 0, -0.5]]


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        return tmp_path / "p.csv"

    return write


def table(heading, row, positions=SOLID):
    """Spell each sensor by a template with {n}, {x}, {y} and {z}."""
    rows = [
        row.format(n=n, **dict(zip("xyz", point.tolist(), strict=False)))
        for n, point in enumerate(positions, 1)
    ]
    return "\n".join([heading, *rows])


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("", "{x} {y} {z}"),
        ("", "{n},{x},{y},{z}"),
        ("", "mic {n} {x} {y} {z}"),
        ("", "M{n},{x},{y},{z},by the door, spare"),
        ("", "{x} {y} {z} mic {n} on the left"),
        ("", "{x},{y},{z}  # mic {n}"),
        ("", "{x},{y},{z},left; spare"),
        ("", '{x},{y},{z},"12 inch mast'),
        ("3 mics on a 42 mm ring", "{x},{y},{z}"),
        ("# mic positions x y z", "{x} {y} {z}"),
        ("# x y z", "{x} {y} {z}"),
        ("# the x axis points east", "{x} {y} {z}"),
        ("x y z", "{n} {x} {y} {z}"),
        ("z,y,x,notes", "{z},{y},{x}"),
        ("#,x,y,z", "{n},{x},{y},{z}"),
        ("a,b,c,d", "{n},{x},{y},{z}"),
        ("mic,north,east,up", "{n},{y},{x},{z}"),
        ("N,E,U", "{y},{x},{z}"),
        ("x,y,height,remark", '{x},{y},{z},"cable 2.5 m,\nred"'),
        ("lat,lon,x,y,z", "52.1,6.{n},{x},{y},{z}"),
        ("xpos,ypos,zpos,gain", "{x},{y},{z},0.9{n}"),
    ],
)
def test_layouts_keep_all_three_coordinates(file, heading, row):
    assert_allclose(read_positions(file(table(heading, row))), SOLID)


@pytest.mark.parametrize(
    "text",
    [
        table("", "{n},{x},{y}"),
        table("", "{x},{y},{n}"),
        table("", "A{n},{x},{y}"),
        table("mic,east,north", "{n},{x},{y}"),
        table("x,y,z", "{x},{y},"),
        table("x;y", "{x};{y}").replace(".", ","),
        table("0,1", "{x},{y}"),
        table(",0,1", "{n},{x},{y}"),
        "x,0,0.25,-0.05\ny,0.1,0,-0.2",
    ],
)
def test_flat_layouts(file, text):
    assert_allclose(read_positions(file(text)), FLAT)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,0,0\n1,0,0\n2,0,0", [[0, 0, 0], [1, 0, 0], [2, 0, 0]]),
        ("0,1\n1,0\n0,-1", [[0, 1], [1, 0], [0, -1]]),
        ("0\n0.05\n0.1", [[0, 0], [0, 0.05], [0, 0.1]]),
        ("0,00\n0,05\n0,10", [[0, 0], [0, 0.05], [0, 0.1]]),
        ("mic,place\n1,0\n2,0.05\n3,0.1", [[0, 0], [0, 0.05], [0, 0.1]]),
        ("x,y,depth\n0,0,5\n0,1,6", [[0, 0, -5], [0, 1, -6]]),
        ("x (m),y (m)\n6.86,52.91\n6.87,52.91", [[6.86, 52.91], [6.87, 52.91]]),
        ("x,y\nmm,cm\n1,1\n5,0", [[0.001, 0.01], [0.005, 0]]),
    ],
)
def test_whole_numbers_and_lines(file, text, expected):
    assert_allclose(read_positions(file(text)), expected)


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("x (U),y (U),z (U)", "{x},{y},{z}"),
        ("x [U] y [U] z [U]", "{x} {y} {z}"),
        ("x_U,y_U,z_U", "{x},{y},{z}"),
        ("x in U,y in U,z in U", "{x},{y},{z}"),
        ("x,y,z (U)", "{x},{y},{z}"),
        ("id,x,y,z\n,U,U,U", "{n},{x},{y},{z}"),
        ("U,U,U", "{x},{y},{z}"),
        ("# units: U\nx,y,z", "{x},{y},{z}"),
        ("x,y,z\n# all in U", "{x},{y},{z}"),
        ("# coordinates in U", "{x} {y} {z}"),
        ("# x y z in U", "{x} {y} {z}"),
        ("Positions (U)", "{x},{y},{z}"),
        ("x,y,z,unit", "{x},{y},{z},U"),
        ("x,y,z", "{x} U,{y}U,{z} U"),
        ("", "{x} U {y} U {z} U"),
    ],
)
def test_units(file, heading, row):
    sizes = {"mm": 1e-3, "cm": 1e-2, "in": 0.0254, "ft": 0.3048, "metres": 1, "wavelengths": 1}
    for unit, size in sizes.items():
        found = read_geometry(file(table(heading, row, SOLID / size).replace("U", unit)))
        assert_allclose(found.positions, SOLID, err_msg=unit)
        assert found.in_wavelengths == (unit == "wavelengths")


def test_wavelengths_are_not_given_as_metres(file):
    path = file("y (λ/2)\n0\n1\n2")
    assert_allclose(read_geometry(path).positions[:, 1], [0, 0.5, 1])
    with pytest.raises(ValueError, match="read_geometry"):
        read_positions(path)


@given(
    row=st.integers(0, 2),
    column=st.integers(0, 2),
    blank=st.sampled_from(["", "n/a", "?"]),
    heading=st.sampled_from(["x,y,z", "# survey"]),
)
def test_no_row_is_dropped_for_a_blank(file, row, column, blank, heading):
    cells = SOLID.astype(str)
    cells[row, column] = blank
    with pytest.raises(ValueError, match=f"line {row + 2} "):
        read_positions(file("\n".join([heading, *map(",".join, cells)])))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x,y\nA,,\nB,0,1\nC,1,0", "line 2 is blank"),
        ("name,x,y\nA,?,?\nB,0,1\nC,1,0", "line 2 holds"),
        ("about 0.1,0.2\n0.3,0.1\n0.2,0.4", "line 1 holds"),
        ("inf,0.2\n0.3,0.1\n0.2,0.4", "line 1 holds"),
        ("x,y\n0.1,\n0.2,", "line 2 is blank"),
        ("A,,0.1\nB,0,1\nC,1,0", "line 1 is blank"),
        ("lon,lat\n6.8,52.9\n6.9,52.8", "'lon' is a longitude"),
        ("Latitude,Longitude,Height\n6.8,52.9,1\n6.9,52.8,2", "longitude"),
        ("x (deg),y (deg)\n6.8,52.9\n6.9,52.8", "longitude"),
        ("6.86983,52.91511\n6.86991,52.91502\n6.8697,52.915", "look like longitude"),
        ("X,Y\n-122.41,37.77\n-122.4101,37.7702", "look like longitude"),
        ("radius,angle\n0.1,0\n0.1,120\n0.1,240", "'angle' is an angle"),
        ("x (mm),y (wavelengths)\n0,0\n1,1", "mixes wavelengths"),
        ("x,y\npx,px\n0,0\n10,10", "unknown unit"),
        ("1,0.0\n2,0.05\n3,0.1", "could number the sensors"),
        ("0,1\n0.866,-0.5\n-0.866,-0.5", "heading or a sensor"),
        ("0.1,0.2,0.3,0.4\n0.5,0.1,0.2,0.3", "4 columns"),
        ("0.1,0.2\n" * 2049, "limit is 2048"),
        ("0.1,0.2\n" * 2**18, "limit for positions"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_positions(file(text))


def test_doubts_are_said(file):
    with pytest.warns(UserWarning, match="'hauteur' was passed over"):
        read_positions(file(table("x,y,hauteur", "{x},{y},{z}")))
    with pytest.warns(UserWarning, match="'mic' is out of order"):
        read_positions(file("mic,x,y\n2,0,0.1\n1,0.1,0\n3,0,0"))


def test_an_absurd_aperture_is_named_with_its_cause():
    line = np.c_[np.zeros(4), np.arange(4) * 0.15]
    assert array_from_metres(line, 299792458 / 0.3) == ULA(4)
    with pytest.raises(ValueError, match="740 MHz give --frequency 740e6"):
        array_from_metres(line, 740)
    with pytest.raises(ValueError, match="--speed"):
        array_from_metres(line, 1000)
    with pytest.raises(ValueError, match="millimetres"):
        array_from_metres(1000 * line, 1e9)
    with pytest.warns(UserWarning, match="centimetres"):
        array_from_metres(100 * line, 1e9)
