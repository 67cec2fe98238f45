"""Where a radar's antennas are: on TI's boards, or in a table."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._files import FilePath
from ..io import read_geometry
from ..io._errors import reading
from ..io._positions import _columns, _is_length
from ..io._text import open_sheet

_LINE = ((0, 0), (1, 0), (2, 0), (3, 0))
_RAISED_MIDDLE = ((0, 1), (2, 0), (4, 1))
# Transmitters and receivers as the mmWave SDK lists them, in half wavelengths to the right and
# down for one who faces the board; and the receivers' signs.
_BOARDS = {
    "awr1642": (((0, 0), (4, 0)), _LINE, (1, 1, 1, 1)),
    "awr1843": (_RAISED_MIDDLE, _LINE, (1, 1, 1, 1)),
    "iwr6843isk": (_RAISED_MIDDLE, _LINE, (1, 1, 1, 1)),
    "iwr6843ods": (((0, 0), (2, 0), (2, 2)), ((0, 0), (0, 1), (1, 1), (1, 0)), (1, -1, -1, 1)),
    "iwr6843aop": (((0, 0), (2, 2), (0, 2)), ((1, 1), (1, 0), (0, 1), (0, 0)), (1, -1, 1, -1)),
}
BOARDS = tuple(_BOARDS)
"""The boards whose antennas are known. The AWR and IWR forms of a name mean the same."""

_NAME = re.compile(r"(?<![a-z])(tx|rx|transmitter|receiver)(?:[ _-]?(\d+))?(?![a-z])")


class Antennas(NamedTuple):
    """A board's antennas by their numbers, as rows of x, y and z in wavelengths."""

    transmitters: NDArray
    receivers: NDArray
    signs: NDArray


def board_antennas(name: str) -> Antennas:
    """Return the antennas of a board, however its name is spelt."""
    plain = re.sub(r"^[aix]wr|boost|evm", "", re.sub(r"[\W_]", "", str(name).lower()))
    plain = plain.replace("iskods", "ods")
    for known, (transmitters, receivers, signs) in _BOARDS.items():
        if plain == known[3:]:
            # The viewer's right is the radar's left, which is +y.
            to_xyz = np.array([[0, 0.5, 0], [0, 0, -0.5]])
            return Antennas(transmitters @ to_xyz, receivers @ to_xyz, np.array(signs))
    raise ValueError(
        f"The board {name!r} is not one of {', '.join(BOARDS)}. Name one, or give a table of "
        "antennas."
    )


def read_antennas(path: FilePath, wavelength: float) -> Antennas:
    """Read a table of positions whose rows are named TX1, TX2, ... and RX1, RX2, ..."""
    positions, in_wavelengths = read_geometry(path)
    xyz = np.zeros((len(positions), 3))
    xyz[:, : positions.shape[1]] = positions / (1 if in_wavelengths else wavelength)
    with reading(Path(path)):
        columns = _columns(open_sheet(Path(path), None, _is_length))[1]
        rows = [";".join(cells).lower() for cells in zip(*(c.cells for c in columns), strict=True)]
        names = [found[0] for row in rows if (found := _NAME.findall(row))]
        if len(names) != len(xyz):
            raise ValueError(
                f"it has {len(xyz)} positions, and names {len(names)} of them. Start each row with "
                "TX1, TX2, ... or RX1, RX2, ..."
            )
        transmitters, receivers = (xyz[_in_order(names, kind)] for kind in "tr")
    return Antennas(transmitters, receivers, np.ones(len(receivers), int))


def _in_order(names: list[tuple[str, str]], kind: str) -> list[int]:
    """Return the rows of one kind of antenna, by their numbers if they have any."""
    rows = [row for row, (word, _) in enumerate(names) if word[0] == kind]
    label, numbers = f"{kind.upper()}X", [names[row][1] for row in rows]
    if not rows:
        raise ValueError(f"it has no {label} row. List the transmitters and the receivers.")
    if not any(numbers):
        return rows
    ranked = sorted((int(number or -1), row) for number, row in zip(numbers, rows, strict=True))
    first = ranked[0][0]
    if first not in (0, 1) or [n for n, _ in ranked] != list(range(first, first + len(rows))):
        raise ValueError(
            f"its {label} rows are numbered {', '.join(numbers)}. List each of the board's "
            f"antennas once, from {label}1, even those that are not used."
        )
    return [row for _, row in ranked]
