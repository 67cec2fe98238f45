"""Raw captures of TI's DCA1000 card: little-endian int16, with the chirps in firing order."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._files import FilePath, atomic_write, check_size
from .._wording import either, warn
from ..io._errors import reading
from ..io._read import expand
from ._config import RadarConfig, check_config
from ._frames import check_frames

_WORD = np.dtype("<i2")


class Capture:
    """The frames of a capture, read from disk as they are asked for. `read_dca1000` makes one.

    It has a length, iterates and indexes like an array of shape (n_frames, n_loops, n_channels,
    n_samples), and `numpy.asarray` loads it all.

    Attributes
    ----------
    paths : list of Path
        The files, in the order in which they are joined.
    config : RadarConfig
        Their settings.
    """

    def __init__(self, paths: list[Path], config: RadarConfig) -> None:
        self.paths, self.config = paths, config
        self._sizes = [path.stat().st_size for path in paths]
        self._frame_bytes = frame_bytes(config)

    def __len__(self) -> int:
        return sum(self._sizes) // self._frame_bytes

    @property
    def shape(self) -> tuple[int, ...]:
        """Frames, loops, channels and samples."""
        return (len(self), *self.config.frame_shape)

    def __iter__(self) -> Iterator[NDArray]:
        return map(self._frame, range(len(self)))

    def __getitem__(self, index: int | slice) -> NDArray:
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return self._frame(chosen)
        check_size(2 * len(chosen) * self._frame_bytes, "These frames")
        frames = np.empty((len(chosen), *self.config.frame_shape), np.complex64)
        for frame, number in zip(frames, chosen, strict=True):
            frame[...] = self._frame(number)
        return frames

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<Capture of {len(self)} frames of shape {self.config.frame_shape}>"

    def _frame(self, number: int) -> NDArray:
        # The card splits its files by size, so a frame may lie across two.
        start, data = number * self._frame_bytes, b""
        for path, size in zip(self.paths, self._sizes, strict=True):
            if start < size and len(data) < self._frame_bytes:
                with open(path, "rb") as file:
                    file.seek(start)
                    data += file.read(min(size - start, self._frame_bytes - len(data)))
            start = max(start - size, 0)
        if len(data) < self._frame_bytes:
            raise ValueError(f"The capture has shrunk since it was opened, at frame {number}.")
        return _decode(np.frombuffer(data, _WORD), self.config)


def read_dca1000(paths: FilePath | Iterable[FilePath], config: RadarConfig) -> Capture:
    """Open a DCA1000 capture, to be streamed by frame.

    A size that the settings do not explain is reported with its likely causes: as an error, or as
    a warning where it may only be a cut last frame, which is left out.

    Parameters
    ----------
    paths : str, path, or a sequence of them
        The .bin files of one capture. Names that differ only in a last number, as the card writes
        them, are joined in that number's order.
    config : RadarConfig
        The settings. ``lanes``, ``q_first`` and ``adc_bits`` give the layout.

    Returns
    -------
    Capture
        Complex64 frames of shape (n_loops, n_channels, n_samples), in the converter's counts.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise ValueError("No file was named. Check the pattern that should have found them.")
    files = _in_order([Path(path) for name in given for path in expand(name)])
    for path in files:
        with reading(path, raw=True), open(path, "rb") as file:
            if file.read(6) == b"\x93NUMPY":
                raise ValueError("it is a NumPy file. Pass its array to PointCloudEstimator.")
    name = str(files[0]) if len(files) == 1 else f"The capture in {files[0]} to {files[-1].name}"
    _check_size(name, sum(path.stat().st_size for path in files), check_config(config))
    return Capture(files, config)


def write_dca1000(path: FilePath, frames: ArrayLike, config: RadarConfig) -> None:
    """Write frames as the card would, rounded and clipped to the converter's counts.

    Parameters
    ----------
    path : str or path
        The .bin file.
    frames : complex array-like of shape (n_frames, n_loops, n_channels, n_samples)
        As from `simulate_frames`.
    config : RadarConfig
        The settings, which give the layout.
    """
    frame_bytes(check_config(config))
    limit = 2 ** ((config.adc_bits or 16) - 1)
    with atomic_write(path) as file:
        for frame in check_frames(frames, config):
            chirps = frame.reshape(-1, config.n_receivers, config.n_samples)
            parts = np.stack([chirps.real, chirps.imag][:: -1 if config.q_first else 1])
            parts = parts.round().clip(-limit, limit - 1).astype(_WORD)
            if config.lanes == 2:
                words = parts.reshape(2, -1, 2).swapaxes(0, 1)
            else:
                words = np.zeros((len(chirps), config.n_samples, 2, 4), _WORD)
                words[..., _lanes(config)] = parts.transpose(1, 3, 0, 2)
            file.write(words.tobytes())


def frame_bytes(config: RadarConfig) -> int:
    """Return a frame's size on disk, or refuse settings that the card cannot record."""
    if config.n_receivers > 4:
        raise ValueError(f"A DCA1000 records up to 4 receivers, not {config.n_receivers}.")
    if config.lanes == 2 and config.n_samples % 2:
        raise ValueError(
            f"Two lanes carry samples in pairs, so {config.n_samples} a chirp is not supported. "
            "Record an even number."
        )
    n_streams = 4 if config.lanes == 4 else config.n_receivers
    return 4 * config.n_loops * config.n_transmitters * n_streams * config.n_samples


def _lanes(config: RadarConfig) -> list[int]:
    return list(config.receiver_lanes or range(config.n_receivers))


def _decode(words: NDArray, config: RadarConfig) -> NDArray:
    if spare_bits := 16 - (config.adc_bits or 16):
        words = (words << spare_bits) >> spare_bits
    i, q = (1, 0) if config.q_first else (0, 1)
    frame = np.empty(config.frame_shape, np.complex64)
    if config.lanes == 2:
        fours, pairs = words.reshape(-1, 2, 2), frame.reshape(-1, 2)
        # Column by column, NumPy's inner loop is long.
        for sample in range(2):
            pairs[:, sample].real, pairs[:, sample].imag = fours[:, i, sample], fours[:, q, sample]
    else:
        eights = words.reshape(-1, config.n_samples, 2, 4)
        chirps = frame.reshape(-1, config.n_receivers, config.n_samples)
        for receiver, lane in enumerate(_lanes(config)):
            chirps[:, receiver].real = eights[..., i, lane]
            chirps[:, receiver].imag = eights[..., q, lane]
    return frame


def _in_order(paths: list[Path]) -> list[Path]:
    """Sort numbered parts, which a shell lists as 0, 1, 10, 2."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("A file is named twice. Name each part of the capture once.")
    matches = [re.fullmatch(r"(.*?)(\d+)(\.\w+)", str(path)) for path in paths]
    parts = sorted((int(m[2]), path) for m, path in zip(matches, paths, strict=True) if m)
    if len(parts) < len(paths) or len({(m[1], m[3]) for m in matches if m}) > 1:
        return paths
    for (before, path), (after, _) in itertools.pairwise(parts):
        if after != before + 1:
            raise ValueError(
                f"The part after {path} is missing, and every later frame would be out of step. "
                "Name all the parts of one capture."
            )
    return [path for _, path in parts]


def _check_size(name: str, size: int, config: RadarConfig) -> None:
    each = frame_bytes(config)
    n_whole, left_over = divmod(size, each)
    if not left_over and config.n_frames in (None, n_whole):
        return
    facts = (
        f"{name} has {size} bytes, which is {size / each:.6g} frames of {config.n_loops} loops x "
        f"{config.n_transmitters} transmitters x {config.n_receivers} receivers x "
        f"{config.n_samples} samples"
    )
    if config.n_frames:
        facts += f", and the settings ask for {config.n_frames}"
    rivals = _other_settings(size, config)
    other = "the settings are not the capture's"
    other += f" (its size fits {', or '.join(rivals)})" if rivals else ""
    if not n_whole:
        raise ValueError(f"{facts}. Either it was cut short, or {other}.")
    if config.n_frames and size > config.n_frames * each:
        cause = f"Either {other}, or it still has the card's packet headers, or joins several runs"
        if left_over:
            raise ValueError(f"{facts}. {cause}.")
        warn(f"{facts}. {cause}. All its frames are read.")
    elif left_over:
        warn(
            f"{facts}. The last frame is cut, and is left out: the recording was stopped, or a "
            f"part is missing. Otherwise packets were lost or {other}, and the points are wrong."
        )
    else:
        warn(f"{facts}. It was stopped early, or a part is missing, or {other}.")


def _other_settings(size: int, config: RadarConfig) -> list[str]:
    """Name the single changes of setting under which the size would be whole frames."""
    each, n_receivers = frame_bytes(config), config.n_receivers
    ratios = {f"{n} transmitter{'s' * (n > 1)}": (n, config.n_transmitters) for n in (3, 2, 1)}
    if config.lanes == 2:
        ratios[either("lanes=4", "--lanes 4")] = (4, n_receivers)
    else:
        ratios[either("lanes=2", "--lanes 2")] = (n_receivers, 4)
    ratios["half the samples, loops or receivers, as real samples would"] = (1, 2)
    ratios["twice the samples, loops or receivers"] = (2, 1)
    fitting = []
    for setting, (more, fewer) in ratios.items():
        n_frames, left_over = divmod(size * fewer, each * more)
        if more != fewer and not left_over and config.n_frames in (None, n_frames):
            fitting.append(setting)
    return fitting
