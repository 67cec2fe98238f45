"""A recording that stays on disk, and its framing into scenes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._files import check_size
from .._validation import check_number, chunks

_BATCH_VALUES = 2**20


class SceneBatch(NamedTuple):
    """Consecutive scenes of a recording.

    ``X`` holds the finite ones, and ``numbers`` their places in the recording. ``skipped`` holds
    the places of those with NaN or infinity.
    """

    numbers: NDArray
    X: NDArray
    skipped: NDArray


@dataclass(frozen=True)
class Recording:
    """Multi-channel samples, fetched only when asked for. `read` makes one.

    Attributes
    ----------
    shape : (n_segments, n_sensors, n_samples)
        A continuous recording is one segment, and a 3-D array has one for each of its scenes.
    is_complex : bool
        Whether the samples are I and Q.
    description : str
        How the file was read.
    sample_rate, frequency : float or None
        The sample rate and the carrier in hertz, where the file states them.
    spacing : float or None
        In wavelengths, where the file states it.
    """

    fetch: Callable[[slice, slice], NDArray]
    shape: tuple[int, int, int]
    is_complex: bool
    description: str
    sample_rate: float | None = None
    frequency: float | None = None
    spacing: float | None = None

    @property
    def n_sensors(self) -> int:
        """Number of channels."""
        return self.shape[1]

    @property
    def n_samples(self) -> int:
        """Samples in each channel of a segment."""
        return self.shape[2]

    def map(self, function: Callable[[NDArray], NDArray]) -> Recording:
        """Return the recording with ``function`` applied to each 3-D block as it is fetched."""
        first = function(self.fetch(slice(0, 1), slice(0, 1)))
        return replace(
            self,
            fetch=lambda segments, samples: function(self.fetch(segments, samples)),
            shape=(self.shape[0], first.shape[1], self.n_samples),
            is_complex=first.dtype.kind == "c",
        )

    def select(self, channels: slice | Sequence[int]) -> Recording:
        """Return the recording with only these channels, in this order."""
        n_channels = self.n_sensors
        ends = (channels.start, channels.stop) if isinstance(channels, slice) else channels
        last = n_channels - (not isinstance(channels, slice))
        if any(end is not None and not -n_channels <= end <= last for end in ends):
            raise ValueError(
                f"The recording has only {n_channels} channels, numbered 0 to {n_channels - 1}. "
                "Choose --channels among those."
            )
        chosen = np.arange(n_channels)[channels if isinstance(channels, slice) else list(channels)]
        if len(set(chosen)) != len(chosen) or not len(chosen):
            raise ValueError("--channels must name at least one channel, and none twice.")
        return self.map(lambda block: block[:, chosen])

    def to_array(self) -> NDArray:
        """Read everything, as (n_segments, n_sensors, n_samples), which is the layout of ``X``."""
        check_size(8 * self.shape[0] * self.n_sensors * self.n_samples, "The recording")
        return self.fetch(slice(0, self.shape[0]), slice(0, self.n_samples))

    def n_scenes(self, n_snapshots: int | None = None, hop: int | None = None) -> int:
        """Return how many scenes `scenes` gives, skipped ones included."""
        length, hop = _check_framing(self.n_samples, n_snapshots, hop)
        return self.shape[0] * ((self.n_samples - length) // hop + 1)

    def batches(
        self, n_snapshots: int | None = None, hop: int | None = None
    ) -> Iterator[SceneBatch]:
        """Stream the scenes in batches of a few megabytes.

        Parameters
        ----------
        n_snapshots : int, optional
            Samples in a scene. By default each segment is one scene. Samples that do not fill a
            last scene are left out.
        hop : int, optional
            Samples from one scene's start to the next. By default ``n_snapshots``.
        """
        length, hop = _check_framing(self.n_samples, n_snapshots, hop)
        check_size(16 * self.n_sensors * length, "One scene")
        per_segment, done = (self.n_samples - length) // hop + 1, 0
        cost = self.n_sensors * max(length, hop)
        for segments in chunks(self.shape[0], cost * per_segment, _BATCH_VALUES):
            for part in chunks(per_segment, cost, _BATCH_VALUES):
                block = self.fetch(
                    segments, slice(part.start * hop, (part.stop - 1) * hop + length)
                )
                scenes = frame(block, length, hop)
                numbers, done = done + np.arange(len(scenes)), done + len(scenes)
                finite = np.isfinite(scenes).all(axis=(1, 2))
                yield SceneBatch(numbers[finite], scenes[finite], numbers[~finite])

    def scenes(self, n_snapshots: int | None = None, hop: int | None = None) -> SceneBatch:
        """Return all of `batches` at once, with a warning if any scene was skipped."""
        size = self.n_scenes(n_snapshots, hop) * self.n_sensors * (n_snapshots or self.n_samples)
        check_size(8 * size, "These scenes")
        whole = SceneBatch(*map(np.concatenate, zip(*self.batches(n_snapshots, hop), strict=True)))
        if len(whole.skipped):
            warnings.warn(
                f"Skipped {len(whole.skipped)} scenes with NaN or infinity, first scene "
                f"{whole.skipped[0]}.",
                stacklevel=2,
            )
        return whole


def _check_framing(n_samples: int, n_snapshots: int | None, hop: int | None) -> tuple[int, int]:
    check_number(n_snapshots, "The number of snapshots", 1, whole=True, optional=True)
    check_number(hop, "hop", 1, whole=True, optional=True)
    if n_snapshots is None:
        if hop is not None:
            raise ValueError("A hop needs a scene length. Give the number of snapshots too.")
        return n_samples, n_samples
    if n_snapshots > n_samples:
        raise ValueError(
            f"The recording has {n_samples} samples a channel, too few for a scene of "
            f"{n_snapshots}. Ask for fewer snapshots."
        )
    return n_snapshots, hop or n_snapshots


def frame(samples: ArrayLike, n_snapshots: int, hop: int | None = None) -> NDArray:
    """Cut a record in memory into scenes.

    Parameters
    ----------
    samples : array-like of shape (n_sensors, n_samples) or (n_segments, n_sensors, n_samples)
        The record. A 2-D one is not copied, and its scenes are a read-only view.
    n_snapshots : int
        Samples in a scene. Those that do not fill a last scene are left out.
    hop : int, optional
        Samples from one scene's start to the next. By default ``n_snapshots``.

    Returns
    -------
    ndarray of shape (n_scenes, n_sensors, n_snapshots)

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa.io import frame
    >>> frame(np.zeros((4, 100), complex), 20, hop=10).shape
    (9, 4, 20)
    """
    record = np.asarray(samples)
    if record.ndim not in (2, 3):
        raise ValueError(f"A record is (n_sensors, n_samples), but got shape {record.shape}.")
    length, hop = _check_framing(record.shape[-1], n_snapshots, hop)
    windows = np.lib.stride_tricks.sliding_window_view(record, length, axis=-1)[..., ::hop, :]
    return windows.swapaxes(-2, -3).reshape(-1, record.shape[-2], length)


def pair_iq(block: NDArray, order: str) -> NDArray:
    """Join real channels into complex ones: I, Q, I, Q if "interleaved", or else all I first."""
    if block.dtype.kind == "c" or block.shape[1] % 2:
        raise ValueError("--iq needs an even number of real channels. Leave it out for this file.")
    i, q = (block[:, ::2], block[:, 1::2]) if order == "interleaved" else np.split(block, 2, axis=1)
    return join_parts(i, q)


def join_parts(real: NDArray, imaginary: NDArray) -> NDArray:
    """Return complex values, without the arithmetic that would warn of NaN or infinity."""
    joined = real.astype(np.result_type(real, np.complex64))
    joined.imag = imaginary
    return joined


def join_channels(parts: Sequence[Recording]) -> Recording:
    """Put simultaneous recordings side by side, as the channels of one."""
    properties: dict[str, list] = {
        "length": [(part.shape[0], part.n_samples) for part in parts],
        "sample rate": [part.sample_rate for part in parts],
        "kind, real or complex": [part.is_complex for part in parts],
    }
    for what, values in properties.items():
        if len(set(values)) != 1:
            raise ValueError(
                f"The channels' files differ in {what} ({', '.join(map(str, values))}), so one is "
                "truncated or from another capture. Give files that were recorded together."
            )
    return replace(
        parts[0],
        fetch=lambda *where: np.concatenate([part.fetch(*where) for part in parts], axis=1),
        shape=(parts[0].shape[0], sum(part.n_sensors for part in parts), parts[0].n_samples),
        description=f"{len(parts)} files of {parts[0].description}",
    )
