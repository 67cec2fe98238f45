"""Tables of sensor positions."""

from __future__ import annotations

import itertools
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._files import FilePath
from .._validation import MAX_SENSORS
from ._cells import find_decimal, is_missing, is_number, parse
from ._errors import reading
from ._lines import Row
from ._text import Sheet, open_sheet, words
from ._units import METRE, Unit, only_unit, split_unit, unit_in, units_in_title

_MAX_BYTES, _MAX_COLUMNS = 2**20, 64
_AXES = {
    **dict.fromkeys(("east", "easting"), ("x", 1)),
    **dict.fromkeys(("north", "northing"), ("y", 1)),
    **dict.fromkeys(("up", "height", "altitude", "alt"), ("z", 1)),
    **dict.fromkeys(("down", "depth"), ("z", -1)),
    "west": ("x", -1),
    "south": ("y", -1),
}
_LETTERS = {"e": ("x", 1), "n": ("y", 1), "u": ("z", 1), "d": ("z", -1), "h": ("z", 1)}
_GEOGRAPHIC = {"lon", "lng", "long", "longitude", "lat", "latitude"}
_ANGULAR = {"deg", "degree", "degrees", "rad", "radians", "angle", "azimuth", "az", "theta", "phi"}
_INDICES = {"id", "no", "nr", "number", "index", "idx", "ch", "channel", "unnamed"}
_INDICES |= {"mic", "microphone", "hydrophone", "sensor", "element", "ant", "antenna"}
_NOT_LENGTHS = _ANGULAR | _INDICES | {"gain", "phase", "delay", "weight", "serial", "db", "r"}
_USE_METRES = "Give x (east), y (north) and z in metres from any point near the array"


class Geometry(NamedTuple):
    """Sensor positions, in metres unless ``in_wavelengths``."""

    positions: NDArray
    in_wavelengths: bool


class _Column(NamedTuple):
    place: int
    name: str
    unit: str
    cells: list[str]

    @property
    def label(self) -> str:
        return f"column {self.name[:40]!r}" if self.name else f"column {self.place + 1}"

    @property
    def words(self) -> set[str]:
        return set(words(f"{self.name} {self.unit}".replace("°", " deg ")))

    @property
    def is_numeric(self) -> bool:
        present = [cell for cell in self.cells if not is_missing(cell)]
        return bool(present) and 2 * sum(map(_is_length, present)) >= len(present)

    def rough_values(self) -> NDArray:
        """Return the numbers with either decimal mark, and NaN for any other cell."""
        found = (parse(split_unit(cell)[0].replace(",", "."), ".") for cell in self.cells)
        values = np.array([value if isinstance(value, float) else np.nan for value in found])
        return np.where(np.isinf(values), np.nan, values)


def read_positions(path: FilePath, *, decimal: str | None = None) -> NDArray:
    """Read a text table of sensor positions, as `read_geometry` does, and return metres.

    Parameters
    ----------
    path : str or path
        One row for each sensor: x, y and optionally z. A table in wavelengths is refused.
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves it ambiguous.

    Returns
    -------
    ndarray of shape (n_sensors, 2) or (n_sensors, 3)
    """
    positions, in_wavelengths = read_geometry(path, decimal=decimal)
    if in_wavelengths:
        raise ValueError(f"{path} is in wavelengths, not metres. Read it with read_geometry.")
    return positions


def read_geometry(path: FilePath, *, decimal: str | None = None) -> Geometry:
    """Read a text table of sensor positions, in any unit of length or in wavelengths.

    Parameters
    ----------
    path : str or path
        One row for each sensor: x, y and optionally z, or east, north and up. A bare single column
        is y. The unit is the metre unless a heading, a row, a column or a title names another.
        An index and remarks are passed over. Blanks, angles, longitude and latitude are refused.
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves it ambiguous.

    Returns
    -------
    Geometry
        ``positions``, of shape (n_sensors, 2) or (n_sensors, 3), and ``in_wavelengths``.
    """
    path = Path(path)
    with reading(path):
        if path.stat().st_size > _MAX_BYTES:
            raise ValueError(
                f"it is larger than the limit for positions, {_MAX_BYTES // 2**20} MiB. Check that "
                "it is the table of x, y and z, and not the recording."
            )
        sheet = open_sheet(path, decimal, _is_length)
        lines, columns = _columns(sheet)
        axes = _named_axes(columns) or _bare_axes(columns)
        numbers = [split_unit(cell)[0] for column, _ in axes.values() for cell in column.cells]
        decimal = decimal or find_decimal(filter(is_number, numbers), sheet.delimiter) or "."
        units = _units([column for column, _ in axes.values()], columns, sheet.titles)
        positions = np.zeros((len(lines), 3 if "z" in axes else 2))
        for (axis, (column, sign)), own in zip(axes.items(), units, strict=True):
            sizes = [(unit or METRE).size for unit in own]
            positions[:, "xyz".index(axis)] = sign * _values(column, lines, decimal) * sizes
        stated = {unit and unit.in_wavelengths for unit in itertools.chain(*units)}
        if True in stated and len(stated) > 1:
            raise ValueError("it mixes wavelengths with lengths. Give every position in one unit.")
        if stated == {None}:
            _check_not_geographic(positions)
    _warn_of_doubts(path, axes, columns)
    return Geometry(positions, True in stated)


def _is_length(cell: str) -> bool:
    return is_number(split_unit(cell)[0])


def _columns(sheet: Sheet) -> tuple[list[int], list[_Column]]:
    """Return each sensor's line in the file, and the table's columns."""
    rows, names = sheet.rows(itertools.chain.from_iterable(sheet.pieces)), sheet.names
    if [_axis_of(cells[0]) for _, cells in rows] in (["x", "y"], ["x", "y", "z"]):
        turned = list(itertools.zip_longest(*(cells for _, cells in rows), fillvalue=""))
        names, rows = list(turned[0]), [(rows[0][0], list(c)) for c in turned[1:] if any(c)]
    elif not names and _is_numbered_heading(rows):
        rows = rows[1:]
    if len(rows) > MAX_SENSORS:
        raise ValueError(
            f"it has {len(rows)} rows; the limit is {MAX_SENSORS} sensors. Check that it is the "
            "table of x, y and z, and not the recording."
        )
    width = min(_MAX_COLUMNS, max(len(names), *(len(cells) for _, cells in rows)))
    if sheet.delimiter == " " and len(names) + 1 == min(len(cells) for _, cells in rows):
        # R and pandas print no name over their index.
        index = _Column(0, "", "", [cells[0] for _, cells in rows])
        names = ["", *names] if names and (_counts(index) or not index.is_numeric) else names

    def cell(cells: list[str], place: int) -> str:
        return cells[place].strip() if place < len(cells) else ""

    columns = [
        _Column(i, cell(names, i), cell(sheet.units, i), [cell(cells, i) for _, cells in rows])
        for i in range(width)
    ]
    return [number for number, _ in rows], columns


def _is_numbered_heading(rows: list[Row]) -> bool:
    """Whether the first row is pandas's 0, 1, 2, and not a sensor that happens to be there."""
    first = ",".join(cell.strip() for cell in rows[0][1])
    if len(rows) < 3 or not re.fullmatch(r",?0,1(,2)?", first):
        return False
    if first[0] == ",":
        return _counts(_Column(0, "", "", [cells[0] for _, cells in rows[1:]]))
    others = _Column(0, "", "", [cell for _, cells in rows[1:] for cell in cells])
    if not all(re.search(r"[.,e]", cell) for cell in others.cells):
        return False
    if np.abs(others.rough_values()).max() < 0.5:
        return True
    raise ValueError(
        f"its first row, {first}, could be a heading or a sensor. Head the columns x, y and z."
    )


def _axis_of(name: str) -> str | None:
    for word in words(name):
        if match := re.fullmatch(r"(?:pos|coord|d)?([xyz])(?:pos|coord|[cm]?m)?", word):
            return match[1]
    return None


def _named_axes(columns: list[_Column]) -> dict[str, tuple[_Column, int]]:
    """Return the column and the sign of each axis that the heading names."""
    axes: dict[str, tuple[_Column, int]] = {}
    # A z that is blank throughout is a flat array; a blank x or y is a slip.
    named = [c for c in columns if words(c.name) and (any(c.cells) or c.name.lower() in ("x", "y"))]
    for column in named:
        if axis := _axis_of(column.name):
            axes.setdefault(axis, (column, 1))
    has_letters = {"e", "n"} <= {words(column.name)[0] for column in named}
    for column in named:
        parts = words(column.name)
        found = next((_AXES[word] for word in parts if word in _AXES), None)
        found = found or (_LETTERS.get(parts[0]) if has_letters else None)
        if found and not _axis_of(column.name) and column.is_numeric:
            axes.setdefault(found[0], (column, found[1]))
    used = [column for column, _ in axes.values()]
    others = [] if {"x", "y"} <= set(axes) else [c for c in columns if c not in used]
    for column in used + others:
        if column.words & _GEOGRAPHIC or (column in used and column.words & _ANGULAR):
            raise ValueError(
                f"{column.label} is a longitude, a latitude or an angle, not a length. "
                f"{_USE_METRES}."
            )
    unknown = [c for c in others if c.is_numeric and not _counts(c) and not c.words & _NOT_LENGTHS]
    if axes and unknown and np.ptp(unknown[0].rough_values()):
        raise ValueError(
            f"{unknown[0].label} is not named as an axis, though {used[0].label} is. Head the "
            "columns x, y and z."
        )
    return axes


def _counts(column: _Column) -> bool:
    """Whether a column numbers the sensors one by one, in any order."""
    values = np.sort(column.rough_values())
    return bool(values[0] >= 0 and values[0] % 1 == 0 and (np.diff(values) == 1).all())


def _is_index(column: _Column, others: list[_Column]) -> bool:
    """Whether a column numbers the sensors, and is not a coordinate in whole metres."""
    values = column.rough_values()
    if not others or (values % 1).any() or values.min() < 0 or len(set(values)) < len(values):
        return False
    if column.words & _INDICES or (not column.name and others[0].name):
        return True
    if unit_in(column.name) or unit_in(column.unit):
        return False
    points = np.column_stack([other.rough_values() for other in others])
    if len(others) > 2:
        return _counts(column) or len(values) > 3
    if len(np.unique(points, axis=0)) < len(points):
        return False
    is_small = not np.ptp(points, axis=0).max() >= 1
    if len(others) == 2 and (is_small or (_counts(column) and (points % 1).any())):
        return True
    if _counts(column) and len(values) > 2:
        raise ValueError(
            f"{column.label} could number the sensors, or be x in metres. Head the columns, as in "
            "id,x,y or x,y,z."
        )
    return False


def _bare_axes(columns: list[_Column]) -> dict[str, tuple[_Column, int]]:
    """Take the first run of numeric columns, less an index, as x, y and z."""
    rest = itertools.dropwhile(lambda column: not column.is_numeric, columns)
    run = list(
        itertools.takewhile(
            lambda column: column.is_numeric or not any(column.cells),
            (column for column in rest if not all(map(only_unit, column.cells))),
        )
    )
    while run and not any(run[-1].cells):
        run.pop()
    if angular := [column for column in run if column.words & _ANGULAR]:
        raise ValueError(
            f"{angular[0].label} is an angle. Give x and y: the radius times its cosine and its "
            "sine. For an even ring, --circle needs no table."
        )
    if len(run) > 1 and _is_index(run[0], run[1:]):
        run = run[1:]
    elif len(run) > 2 and _counts(run[-1]) and _is_index(run[-1], run[:-1]):
        run = run[:-1]
    run = [column for column in run if not column.words & (_NOT_LENGTHS - _INDICES)]
    if not 1 <= len(run) <= 3:
        raise ValueError(
            f"it has {len(run)} columns of numbers, none named x, y or z. Give a row of x, y and "
            "optionally z for each sensor, or name those columns."
        )
    before = columns[run[0].place - 1] if run[0].place else None
    if before and any(re.match(r"[+-]?\d*[.,]\d", cell) for cell in before.cells):
        run = [before, *run][:3]
    return {axis: (c, 1) for axis, c in zip("xyz" if len(run) > 1 else "y", run, strict=False)}


def _units(used: list[_Column], columns: list[_Column], titles: list[str]) -> list[list]:
    """Return the unit of each cell: its own, its column's, its row's, or else the table's."""
    headed = [unit_in(column.unit) or unit_in(column.name) for column in used]
    for column, unit in zip(used, headed, strict=True):
        if not unit and any(map(str.isalpha, column.unit)):
            raise ValueError(
                f"{column.label} is in {column.unit[:40]!r}, an unknown unit. Use m, cm, mm, in, "
                "ft or wavelengths."
            )
    own = [[split_unit(cell)[1] for cell in column.cells] for column in used]
    beside = [c for c in columns if c not in used and all(map(only_unit, c.cells))]
    # In "x y z in mm", the unit is a heading's last word.
    remarks = [" ".join(c.name for c in columns if not any(c.cells)), *titles]
    stated = {*headed, *itertools.chain(*own)} - {None}
    stated = stated or set().union(*map(units_in_title, remarks))
    units = []
    for column, heading, cells in zip(used, headed, own, strict=True):
        following = next((c for c in beside if c.place > column.place), beside and beside[-1])
        rows = list(map(only_unit, following.cells)) if following else [None] * len(cells)
        units.append([cell or heading or row for cell, row in zip(cells, rows, strict=True)])
    if len(stated) > 1 and None in itertools.chain(*units):
        raise ValueError("it names several units. Give each column's in its heading: x (mm).")
    common: Unit | None = next(iter(stated), None)
    return [[unit or common for unit in column] for column in units]


def _values(column: _Column, lines: list[int], decimal: str) -> NDArray:
    values = [parse(split_unit(cell)[0], decimal) for cell in column.cells]
    for line, cell, value in zip(lines, column.cells, values, strict=True):
        if not isinstance(value, float) or not np.isfinite(value):
            held = f"holds {cell[:40]!r}, not a length," if cell else "is blank"
            raise ValueError(
                f"line {line} {held} in {column.label}. Give every sensor's position, with 0 for "
                "zero, and start any other line with #."
            )
    return np.array(values)


def _check_not_geographic(positions: NDArray) -> None:
    """Degrees put an array thousands of times its own size from the origin."""
    flat = positions[:, :2]
    small, large = np.sort(np.abs(flat).max(axis=0))
    if small <= 90 and 1 < large <= 360 and 0 < np.ptp(flat, axis=0).max() < large / 500:
        raise ValueError(
            f"its positions, all near {flat[0, 0]:.4g}, {flat[0, 1]:.4g}, look like longitude and "
            f"latitude. {_USE_METRES}; if they are metres, say so in the heading: x (m)."
        )


def _warn_of_doubts(
    path: Path, axes: dict[str, tuple[_Column, int]], columns: list[_Column]
) -> None:
    used = [column for column, _ in axes.values()]
    for column in columns:
        if column in used or not column.is_numeric:
            continue
        values = column.rough_values()
        doubt = None
        if _counts(column) and (np.diff(values) < 0).any() and not any(map(_rises, columns)):
            doubt = "is out of order. Row order is channel order: if not so, sort the rows"
        elif "z" not in axes and column.place == used[-1].place + 1 and np.ptp(values) > 0:
            is_known = _counts(column) or column.words & (_NOT_LENGTHS | _GEOGRAPHIC)
            doubt = None if is_known else "was passed over. If it is the height, name it z"
        if doubt:
            warnings.warn(f"In {path}, {column.label} {doubt}.", stacklevel=3)


def _rises(column: _Column) -> bool:
    return _counts(column) and bool((np.diff(column.rough_values()) > 0).all())
