"""Choosing a reader for a file."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from .._files import FilePath
from .._validation import MAX_SENSORS, check_choice, check_number
from . import _raw, _sigmf
from ._audio import read_audio
from ._errors import reading
from ._matrices import read_container, read_npy
from ._options import Hints
from ._recording import Recording, join_channels, pair_iq
from ._tables import read_csv

_READERS: dict[tuple[str, ...], Callable[[Path, Hints], Recording]] = {
    (".npy",): read_npy,
    (".npz", ".mat"): read_container,
    (".wav", ".flac"): read_audio,
    (".csv", ".tsv", ".txt"): read_csv,
    _sigmf.SUFFIXES: _sigmf.read_sigmf,
    tuple(_raw.SUFFIXES): _raw.read_raw,
}


def read(
    path: FilePath | Sequence[FilePath],
    *,
    n_sensors: int | None = None,
    sensor_axis: int | None = None,
    variable: str | None = None,
    dtype: str | None = None,
    iq: str | None = None,
    decimal: str | None = None,
    real: bool = False,
) -> Recording:
    """Open a recording: NumPy, MATLAB, SigMF, raw IQ, WAV, FLAC or CSV, by its extension.

    Error messages name the command line's flags, each of which has a parameter here.

    Parameters
    ----------
    path : str or path, or a list of them
        Several files are joined as channels, in the order given.
    n_sensors : int, optional
        The number of channels (``--sensors``). Raw IQ needs it, and it settles which axis of a
        2-D array is the sensors. Otherwise an axis of length 1, or one too long to be an array,
        is time; and failing that, rows are sensors.
    sensor_axis : {0, 1}, optional
        Says outright whether rows or columns are sensors.
    variable : str, optional
        Which array of an .npz or .mat file, where several fit.
    dtype : {"cf32", "cf64", "ci16", "ci8", "cu8"}, optional
        Reads the file as raw IQ of this type. "_le" or "_be" after it fixes the byte order, which
        is otherwise little-endian unless only big-endian gives plausible numbers.
    iq : {"interleaved", "split"}, optional
        Joins real channels into complex ones: I, Q, I, Q; or all the I, then all the Q.
    decimal : {".", ","}, optional
        A text file's decimal mark, where it is ambiguous.
    real : bool, default=False
        Says that a text file's unnamed real columns are waveforms, not I and Q.

    Returns
    -------
    Recording
    """
    check_number(n_sensors, "The number of sensors", 1, MAX_SENSORS, whole=True, optional=True)
    check_choice(sensor_axis, "sensor_axis", (None, 0, 1))
    check_choice(iq, "iq", (None, "interleaved", "split"))
    check_choice(decimal, "decimal", (None, ".", ","))
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    check_number(len(paths), "The number of files", 1, MAX_SENSORS, whole=True)
    hints = Hints(n_sensors, sensor_axis, variable, dtype, iq, decimal, real)
    if len(paths) == 1:
        recording = _read_one(paths[0], hints)
    else:
        each = replace(hints, n_sensors=max(1, (n_sensors or 0) // len(paths)))
        recording = join_channels([_read_one(one, each) for one in paths])
    if n_sensors not in (None, recording.n_sensors):
        raise ValueError(
            f"{n_sensors} sensors were stated, but {paths[0]} has {recording.n_sensors} "
            f"({recording.description}). Correct --sensors, or pick some with --channels."
        )
    return recording


def _read_one(path: Path, hints: Hints) -> Recording:
    name = path.name.lower()
    named = next((reader for ends, reader in _READERS.items() if name.endswith(ends)), None)
    if hints.dtype and named not in (None, _raw.read_raw):
        raise ValueError(f"{path} states its own sample type. Leave out --dtype.")
    reader = _raw.read_raw if hints.dtype else named
    with reading(path, raw=reader is _raw.read_raw):
        if reader is None:
            raise ValueError(
                "its extension is not one of .npy, .npz, .mat, .sigmf-meta, .wav, .flac, .csv, "
                ".cf32, .ci16 or .cu8. Rename it, or for raw IQ give --dtype."
            )
        doubled = hints.iq and hints.n_sensors and reader is not _raw.read_raw
        recording = reader(
            path, replace(hints, n_sensors=2 * (hints.n_sensors or 0)) if doubled else hints
        )
        if not recording.n_samples:
            raise ValueError("it is empty: a header without samples. Record it again.")
        if recording.n_sensors > MAX_SENSORS:
            raise ValueError(f"it has {recording.n_sensors} channels; the limit is {MAX_SENSORS}.")
        if hints.iq:
            paired = recording.map(partial(pair_iq, order=hints.iq))
            return replace(paired, description=f"{recording.description}, paired as I and Q")
        return recording
