"""Choosing a reader for a file or a pipe."""

from __future__ import annotations

import glob
import os
import re
import stat
import sys
import warnings
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from .._files import FilePath, check_writable
from .._validation import MAX_SENSORS, check_choice, check_number
from .._wording import either
from . import _kraken, _raw, _sigmf, _sigmf_files
from ._audio import read_audio
from ._errors import naming, reading
from ._joining import join_channels
from ._matrices import read_container, read_npy
from ._options import Hints, parse_axes
from ._pipe import Pipe
from ._recording import Recording
from ._samples import pair_iq
from ._sigmf_files import is_sigmf
from ._tables import read_csv

_READERS: dict[tuple[str, ...], Callable[[Path, Hints], Recording]] = {
    (".npy",): read_npy,
    (".npz", ".mat"): read_container,
    (".wav", ".flac", ".rf64", ".bw64", ".bwf"): read_audio,
    (".csv", ".tsv", ".txt"): read_csv,
    _sigmf_files.SUFFIXES: lambda path, _: _sigmf.read_sigmf([path]),
    _raw.SUFFIXES: _raw.read_raw,
}
_STANDARD_INPUT = "standard input"
_OPENINGS = dict.fromkeys([b"RIFF", b"RF64", b"BW64"], "WAV") | {
    b"fLaC": "FLAC",
    b"\x93NUM": "NumPy",
}
_ADVICE = {
    ".bin": "If it is a TI radar's DCA1000 capture, use `skdoa radar` or skdoa.radar.read_dca1000, "
    "since --dtype would give wrong angles. Otherwise rename",
    ".iq": f"Note that {_kraken.ONE_ANTENNA} If it is another receiver's, rename",
}


def read(
    path: FilePath | Sequence[FilePath] | IO[bytes],
    *,
    n_sensors: int | None = None,
    sensor_axis: int | None = None,
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
    dtype: str | None = None,
    iq: str | None = None,
    decimal: str | None = None,
    real: bool = False,
    save_frames: FilePath | None = None,
    timeout: float = 10.0,
) -> Recording:
    """Open a recording: NumPy, MATLAB, SigMF, KrakenSDR, raw, WAV, FLAC or CSV, by its extension.

    Error messages name the command line's flags, each of which has a parameter here.

    Parameters
    ----------
    path : str or path, a list of them, or a binary stream
        Several files are joined as channels, in the order given, unless that is a shell's order of
        numbered names (ch1, ch10, ch2). KrakenSDR files follow one another in time. "-" is
        standard input; like any other stream, it holds raw samples or KrakenSDR frames.
        "kraken://HOST[:PORT]" is a live KrakenSDR. ``*`` and ``?`` are expanded.
    n_sensors : int, optional
        The number of channels (``--sensors``). Raw samples need it, and it settles which axis of a
        2-D array is the sensors. Otherwise an axis of length 1, or one too long to be an array,
        is time; and failing that, rows are sensors.
    sensor_axis : {0, 1}, optional
        Says outright whether rows or columns are sensors. For raw samples, 0 means that one
        channel follows another.
    axes : str or sequence of str, optional
        Names each axis of an array: "scene", "sensor", "snapshot" or "iq", as in
        "snapshot,scene,sensor". Axes that share a name are merged, the last varying fastest.
    variable : str, optional
        Which array of an .npz or .mat file, where several fit: "x", "rx.data" or "runs{2}".
    dtype : str, optional
        Reads raw samples of this type: IQ as "cf32", "cf64", "ci16", "ci8", "cu8" or any other
        name that an extension has, and sound as "s16", "s24", "s32" or "f32". "_le" or "_be" after
        it fixes the byte order, which is otherwise little-endian unless that gives impossible
        numbers.
    iq : {"interleaved", "split"}, optional
        Joins real channels into complex ones: I, Q, I, Q; or all the I, then all the Q.
    decimal : {".", ","}, optional
        A text file's decimal mark, where it is ambiguous.
    real : bool, default=False
        Says that a text file's unnamed real columns are waveforms, not I and Q.
    save_frames : str or path, optional
        A new ``.iqf`` file, which takes each data frame of a live KrakenSDR as it is streamed.
    timeout : float, default=10
        Seconds of silence after which a live KrakenSDR is given up.

    Returns
    -------
    Recording
    """
    check_number(n_sensors, "The number of sensors", 1, MAX_SENSORS, whole=True, optional=True)
    check_choice(sensor_axis, "sensor_axis", (None, 0, 1))
    check_choice(iq, "iq", (None, "interleaved", "split"))
    check_choice(decimal, "decimal", (None, ".", ","))
    if axes is not None and sensor_axis is not None:
        raise ValueError("--axes already says which axis is the sensors. Leave out --sensor-axis.")
    check_number(timeout, "The time-out in seconds", 1e-3, 86400)
    names = parse_axes(axes)
    hints = Hints(n_sensors, sensor_axis, variable, dtype, iq, decimal, real, names, save_frames)
    given: list[Any] = [path] if isinstance(path, str | os.PathLike) or _is_open(path) else [*path]
    given = [found for one in given for found in expand(one)]
    if save_frames is not None and check_writable(save_frames).exists():
        raise FileExistsError(f"{save_frames} exists, and would be overwritten. Name a new file.")
    if not given:
        raise ValueError("The number of files must be at least 1.")
    if not any(map(_is_pipe, given)):
        _refuse_saving(hints)
        return _counted(_read_files(list(map(Path, given)), hints), given[0], n_sensors)
    if len(given) > 1:
        raise ValueError("A pipe cannot be joined with other files. Save it to a file first.")
    pipe = _open_pipe(given[0], timeout)
    try:
        return _counted(_read_pipe(pipe, hints), pipe.name, n_sensors)
    except BaseException:
        pipe.close()
        raise


def _counted(recording: Recording, origin: FilePath, n_sensors: int | None) -> Recording:
    if n_sensors not in (None, recording.n_sensors):
        raise ValueError(
            f"{n_sensors} sensors were stated, but {origin} has {recording.n_sensors} "
            f"({recording.description}). Correct --sensors or --positions, or leave out --sensors "
            "and pick some with --channels."
        )
    return recording


def expand(name: Any) -> list[Any]:
    """Expand * and ? in a path where no shell has: in Python, or on Windows."""
    if _is_pipe(name) or os.path.exists(name) or not set(str(name)) & set("*?"):
        return [name]
    # Brackets are more often part of a name than a pattern.
    return sorted(glob.glob(str(name).replace("[", "[[]"))) or [name]


def _refuse_saving(hints: Hints) -> None:
    if hints.save_frames is not None:
        name = either("save_frames", "--save-frames")
        raise ValueError(f"{name} is for a live KrakenSDR. Leave it out.")


def _is_address(given: Any) -> bool:
    return isinstance(given, str) and given.lower().startswith("kraken://")


def _is_open(given: Any) -> bool:
    return hasattr(given, "read")


def _is_pipe(given: Any) -> bool:
    if _is_open(given) or given == "-" or _is_address(given):
        return True
    return os.path.exists(given) and stat.S_ISFIFO(os.stat(given).st_mode)


def _open_pipe(given: Any, timeout: float) -> Pipe:
    if _is_address(given):
        from ._kraken_link import Link

        return Link(given, timeout)
    if _is_open(given):
        return Pipe(given, "the stream")
    if given == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("Nothing is piped to standard input. Pipe samples in, or name a file.")
        return Pipe(sys.stdin.buffer, _STANDARD_INPUT)
    file = open(given, "rb")  # noqa: SIM115
    pipe = Pipe(file, str(given))
    weakref.finalize(pipe, file.close)
    return pipe


def _read_pipe(pipe: Pipe, hints: Hints) -> Recording:
    with naming(pipe.name):
        if not (opening := pipe.peek(4)):
            raise ValueError("it is empty. Check the command that feeds it.")
        if opening == _kraken.SYNC_WORD:
            return _paired(_kraken.stream_frames(pipe, hints.save_frames), hints)
        _kraken.refuse_other_kinds(opening)
        if _is_address(pipe.name):
            raise ValueError("it does not send Heimdall frames. Give its data port, usually 5000.")
        _refuse_saving(hints)
        if kind := _OPENINGS.get(opening):
            raise ValueError(
                f"it starts with a {kind} header, and a pipe takes raw samples. Send them raw "
                "(-t raw for arecord and sox), or name a file."
            )
        if hints.dtype is None and pipe.name.lower().endswith(_raw.SUFFIXES):
            hints = replace(hints, dtype=pipe.name.rpartition(".")[2])
        return _paired(_raw.stream_raw(pipe, hints), hints)


def _holds_frames(path: Path, hints: Hints) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        opening = file.read(4)
    with naming(path):
        _kraken.refuse_other_kinds(opening, path.name if hints.n_sensors != 1 else "")
    is_named = path.suffix.lower() == _kraken.SUFFIX and not hints.dtype
    return is_named or opening == _kraken.SYNC_WORD


def _read_files(paths: list[Path], hints: Hints) -> Recording:
    ordered = _in_numeric_order(paths)
    if _holds_frames(paths[0], hints):
        return _paired(_kraken.read_frames(ordered), hints)
    if len(paths) == 1 and not paths[0].is_dir():
        return _read_one(paths[0], hints)
    check_number(len(paths), "The number of files", 1, MAX_SENSORS, whole=True)
    # A recording's data and its metadata are two names for it.
    names = [re.sub(r"(?i)\.sigmf-(meta|data)$", "", str(path.resolve())) for path in ordered]
    if len(set(names)) < len(names):
        raise ValueError("A recording is named twice, so two channels would be one. Name it once.")
    if all(map(is_sigmf, paths)) and not (hints.dtype or hints.axes):
        recording = _paired(_sigmf.read_sigmf(ordered), hints)
    else:
        each = replace(hints, n_sensors=max(1, (hints.n_sensors or 0) // len(paths)))
        recording = join_channels([_read_one(one, each) for one in ordered])
    if ordered != paths:
        recording.notes.append(
            f"took the files in the order of their numbers, {ordered[0].name} to "
            f"{ordered[-1].name}, not in the shell's order"
        )
    return recording


def _in_numeric_order(paths: list[Path]) -> list[Path]:
    """Undo a shell's sorting of names that differ only in their numbers."""
    names = list(map(str, paths))
    if len({re.sub(r"\d+", "0", name) for name in names}) > 1:
        return paths
    # Most locales pass over punctuation, and so put ch10.cf32 before ch1.cf32.
    shells = (sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name)))
    if names not in shells:
        return paths
    return sorted(paths, key=lambda path: list(map(int, re.findall(r"\d+", str(path)))))


def _is_text(path: Path) -> bool:
    with open(path, "rb") as file:
        opening = file.read(4096)
    return b"\n" in opening and re.fullmatch(rb"[\s -~]+", opening) is not None


def _read_one(path: Path, hints: Hints) -> Recording:
    name = path.name.lower()
    named = next((reader for ends, reader in _READERS.items() if name.endswith(ends)), None)
    if hints.dtype and named not in (None, _raw.read_raw):
        raise ValueError(f"{path} states its own sample type. Leave out --dtype.")
    reader = _raw.read_raw if hints.dtype else named
    with reading(path, raw=reader is _raw.read_raw or name.endswith(_sigmf_files.DATA)):
        if reader is None and _is_text(path):
            raise ValueError("it is text, under another extension. Rename it to .csv or .txt.")
        if reader is None:
            advice = _ADVICE.get(path.suffix.lower(), "Rename")
            raise ValueError(
                "its extension is not one of .npy, .npz, .mat, .sigmf-meta, .iqf, .wav, .flac, "
                f".csv, .cf32, .ci16 or .cu8. {advice} it, or for raw IQ or PCM give --dtype."
            )
        if hints.axes and (reader is read_audio or is_sigmf(path)):
            raise ValueError("it states its own layout. Leave out --axes.")
        if hints.variable and reader is not read_container:
            warnings.warn(f"{path} has no variables, so --variable does nothing.", stacklevel=2)
        recording = reader(path, hints)
        if not recording.n_samples:
            raise ValueError("it is empty: a header without samples. Record it again.")
        if recording.n_sensors > MAX_SENSORS:
            raise ValueError(f"it has {recording.n_sensors} channels; the limit is {MAX_SENSORS}.")
        return _paired(recording, hints)


def _paired(recording: Recording, hints: Hints) -> Recording:
    if not hints.iq or "iq" in (hints.axes or ()):
        return recording
    paired = recording.map(partial(pair_iq, order=hints.iq))
    return replace(
        paired,
        description=f"{recording.description}, paired as I and Q",
        positions=None,
        cuts=tuple(replace(cut, positions=None) for cut in paired.cuts),
    )
