"""The settings and the antennas of an FMCW radar."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._files import FilePath
from .._validation import MAX_SENSORS, check_choice, check_number
from .._wording import either, warn
from ..arrays import SensorArray
from ..io._errors import reading
from ._antennas import BOARDS, board_antennas, read_antennas
from ._ti_cfg import read_settings

SPEED_OF_LIGHT = 299_792_458.0
# A Hann window's main lobe is four bins wide, and a target needs noise beside it.
_FEWEST_LOOPS, _FEWEST_SAMPLES = 8, 16
_MAX_FRAME_VALUES, _MAX_CHIRPS_A_LOOP = 2**26, 32
# In wavelengths. The largest imaging radars span about 50.
_MAX_APERTURE = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class RadarConfig:
    """An FMCW radar whose transmitters take turns, in hertz and seconds.

    A loop is one chirp from each of ``transmitters``, and a frame is ``n_loops`` loops. Channel
    ``t * n_receivers + r`` of the virtual array is receiver ``r`` during chirp ``t`` of a loop.

    Parameters
    ----------
    start_frequency : float
        Where the ramp starts.
    slope : float
        In hertz a second; negative for a falling ramp.
    sample_rate : float
        Of the beat signal.
    n_samples : int
        In a chirp; 16 or more.
    n_loops : int
        In a frame; 8 or more.
    chirp_period : float
        From the start of one chirp to that of the next, whichever transmitter fires it.
    receivers : array-like of shape (n_receivers,) or (n_receivers, 3)
        In wavelengths of `carrier`: x along boresight, y to its left and z up, or y alone.
    transmitters : array-like of shape (n_transmitters,) or (n_transmitters, 3), default=(0,)
        Likewise, in firing order.
    adc_start : float, default=0
        From the start of the ramp to the first sample.
    frame_period : float, optional
        By default, frames follow each other without a pause.
    n_frames : int, optional
        How many the radar was told to record.
    receiver_signs : array-like of shape (n_receivers,), optional
        -1 for an antenna that is fed in reverse.
    image_band : bool, default=False
        Whether negative beat frequencies hold only noise, which halves the range. Set it for real
        samples too.
    adc_bits : {12, 14, 16}, optional
        The converter's size, where the samples are its counts. It lets clipping be found.
    lanes : {2, 4}, default=2
        Of a DCA1000 capture: 4 for the xWR12xx and xWR14xx.
    q_first : bool, default=False
        Whether Q comes before I in that capture.
    receiver_lanes : sequence of int, optional
        The lane of each receiver, from 0, in a capture on four lanes. By default the first ones.

    Examples
    --------
    >>> from skdoa.radar import RadarConfig
    >>> config = RadarConfig(
    ...     start_frequency=77e9, slope=30e12, sample_rate=5e6, n_samples=128, n_loops=32,
    ...     chirp_period=60e-6, transmitters=[0, 2], receivers=[0, 0.5, 1, 1.5],
    ... )
    >>> config.frame_shape, round(config.range_resolution, 3), round(config.max_speed, 1)
    ((32, 8, 128), 0.195, 16.1)
    """

    start_frequency: float
    slope: float
    sample_rate: float
    n_samples: int
    n_loops: int
    chirp_period: float
    receivers: Any
    transmitters: Any = (0.0,)
    adc_start: float = 0.0
    frame_period: float | None = None
    n_frames: int | None = None
    receiver_signs: Any = None
    image_band: bool = False
    adc_bits: int | None = None
    lanes: int = 2
    q_first: bool = False
    receiver_lanes: Any = None

    def __post_init__(self) -> None:
        # Tuples keep the settings comparable and hashable.
        for name in ("transmitters", "receivers"):
            object.__setattr__(self, name, _as_positions(getattr(self, name), name))
        for name, allowed in (("receiver_signs", (1, -1)), ("receiver_lanes", (0, 1, 2, 3))):
            if (values := getattr(self, name)) is not None:
                if np.shape(values) != (self.n_receivers,) or not np.isin(values, allowed).all():
                    raise ValueError(f"{name} needs one of {allowed} for each receiver.")
                object.__setattr__(self, name, tuple(map(int, values)))
        self._check_numbers()
        self._check_antennas()

    def _check_numbers(self) -> None:
        # These limits also catch gigahertz and microseconds, which data sheets use.
        check_number(self.start_frequency, "start_frequency, in hertz,", 1e6)
        check_number(self.slope, "slope")
        check_number(abs(self.slope), "The size of slope, in hertz a second,", 1e4)
        check_number(self.sample_rate, "sample_rate, in hertz,", 0, above=True)
        check_number(self.chirp_period, "chirp_period, in seconds,", 0, 1, above=True)
        check_number(self.adc_start, "adc_start, in seconds,", 0, self.chirp_period)
        check_number(self.n_samples, "The number of samples", _FEWEST_SAMPLES, whole=True)
        check_number(self.n_loops, "The number of loops", _FEWEST_LOOPS, whole=True)
        check_number(self.frame_period, "frame_period", 0, above=True, optional=True)
        check_number(self.n_frames, "n_frames", 1, whole=True, optional=True)
        check_number(self.n_transmitters, "The number of chirps a loop", 1, _MAX_CHIRPS_A_LOOP)
        check_number(self.n_channels, "Transmitters times receivers", 2, MAX_SENSORS)
        size = self.n_loops * self.n_channels * self.n_samples
        check_number(size, "The number of samples in a frame", 1, _MAX_FRAME_VALUES)
        check_choice(self.adc_bits, "adc_bits", (None, 12, 14, 16))
        check_choice(self.lanes, "lanes", (2, 4))
        if not self.bandwidth < self.start_frequency:
            raise ValueError(
                f"The sampled ramp would span {self.bandwidth:.3g} Hz. Check that sample_rate is "
                "in hertz, and slope in hertz a second."
            )

    def _check_antennas(self) -> None:
        depth, width, height = np.ptp(self.array.xyz, axis=0)
        if depth >= width:
            raise ValueError(
                "The antennas must spread along y to measure azimuth. x is the boresight, y points "
                "to its left and z up; TI's drawings have y as the boresight."
            )
        if max(width, height) > _MAX_APERTURE:
            raise ValueError(
                f"The antennas span {max(width, height):.0f} wavelengths; the limit is "
                f"{_MAX_APERTURE}. Check their unit: a table is in metres unless its heading names "
                "another, as in y (mm) or y (wavelengths)."
            )

    @classmethod
    def from_cfg(
        cls,
        path: FilePath,
        board: str | None = None,
        *,
        antennas: FilePath | None = None,
        **changes: Any,
    ) -> Self:
        """Read a .cfg of TI's mmWave SDK. A setting that is not supported is refused by name.

        Parameters
        ----------
        path : str or path
            The commands that were sent to the board.
        board : {"awr1642", "awr1843", "iwr6843isk", "iwr6843ods", "iwr6843aop"}, optional
            Whose antennas to take.
        antennas : str or path, optional
            In place of ``board``, a table as `skdoa.io.read_geometry` takes, whose rows are named
            TX1, TX2, ... and RX1, RX2, ...
        **changes
            Parameters that replace the file's, such as ``lanes`` and ``q_first``.
        """
        if (board is None) == (antennas is None):
            raise ValueError(
                f"A .cfg does not say where the antennas are. Give {either('board', '--board')} "
                f"({', '.join(BOARDS)}) or else {either('antennas', '--antennas')}, a table."
            )
        with reading(Path(path)):
            settings = read_settings(Path(path), changes.get("lanes", 2))
            # A table in metres needs the carrier, which does not depend on the antennas.
            stand_in: dict[str, Any] = {"receivers": (0, 0.5), "transmitters": (0,)}
            stand_in |= {"receiver_signs": None, "receiver_lanes": None}
            bare = cls(**settings.fields | changes | stand_in)
        if antennas is None:
            known = board_antennas(str(board))
        else:
            known = read_antennas(antennas, bare.wavelength)
        for kind, used, present in (
            ("TX", settings.transmitters, known.transmitters),
            ("RX", settings.receivers, known.receivers),
        ):
            if max(used) >= len(present):
                raise ValueError(
                    f"{path} uses {kind}{max(used) + 1}, but {board or antennas} has only "
                    f"{len(present)}. Check the board."
                )
        if (end := bare.adc_start + bare.n_samples / bare.sample_rate) > 1.01 * settings.ramp_end:
            warn(
                f"In {path}, profileCfg samples until {end * 1e6:.1f} µs, but its ramp ends at "
                f"{settings.ramp_end * 1e6:.1f}. Check that it is the file that the board ran."
            )
        placed = {
            "transmitters": known.transmitters[settings.transmitters],
            "receivers": known.receivers[settings.receivers],
            "receiver_signs": known.signs[settings.receivers],
            "receiver_lanes": settings.receivers,
        }
        return bare.replace(**placed | changes)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other parameters."""
        return dataclasses.replace(self, **changes)

    @property
    def n_transmitters(self) -> int:
        """Chirps in a loop."""
        return len(self.transmitters)

    @property
    def n_receivers(self) -> int:
        """Receivers in use."""
        return len(self.receivers)

    @property
    def n_channels(self) -> int:
        """Elements of the virtual array."""
        return self.n_transmitters * self.n_receivers

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        """Loops, channels and samples."""
        return self.n_loops, self.n_channels, self.n_samples

    @property
    def array(self) -> SensorArray:
        """The virtual array: each transmitter's position plus each receiver's."""
        return SensorArray((np.array(self.transmitters)[:, None] + self.receivers).reshape(-1, 3))

    @property
    def channel_signs(self) -> NDArray:
        """The sign of each channel's receiver."""
        return np.tile(self.receiver_signs or np.ones(self.n_receivers), self.n_transmitters)

    @property
    def bandwidth(self) -> float:
        """Hertz swept while a chirp is sampled."""
        return abs(self.slope) * self.n_samples / self.sample_rate

    @property
    def carrier(self) -> float:
        """Hertz at the middle of the sampled ramp, to which every phase in a range bin refers."""
        middle = self.adc_start + (self.n_samples - 1) / 2 / self.sample_rate
        return self.start_frequency + self.slope * middle

    @property
    def wavelength(self) -> float:
        """Metres, at `carrier`."""
        return SPEED_OF_LIGHT / self.carrier

    @property
    def frame_duration(self) -> float:
        """Seconds that a frame's chirps take."""
        return self.n_loops * self.n_transmitters * self.chirp_period

    @property
    def range_resolution(self) -> float:
        """Metres between range bins."""
        return SPEED_OF_LIGHT / (2 * self.bandwidth)

    @property
    def n_range_bins(self) -> int:
        """Range bins that can hold a target."""
        return self.n_samples // 2 if self.image_band else self.n_samples

    @property
    def max_range(self) -> float:
        """Metres at the end of the last range bin."""
        return self.n_range_bins * self.range_resolution

    @property
    def velocity_resolution(self) -> float:
        """Metres a second between Doppler bins."""
        return self.wavelength / (2 * self.frame_duration)

    @property
    def unambiguous_speed(self) -> float:
        """Metres a second beyond which one transmitter's Doppler spectrum aliases."""
        return self.n_loops * self.velocity_resolution / 2

    @property
    def max_speed(self) -> float:
        """Metres a second up to which the phase between transmitters resolves that aliasing."""
        return self.n_transmitters * self.unambiguous_speed


def check_config(config: Any) -> RadarConfig:
    """Refuse what is no RadarConfig."""
    if not isinstance(config, RadarConfig):
        raise ValueError(
            f"config must be a RadarConfig, got {config!r:.80}. For a TI board, use "
            "RadarConfig.from_cfg(path, board)."
        )
    return config


def _as_positions(given: Any, name: str) -> tuple[tuple[float, ...], ...]:
    xyz = np.array(given, dtype=float)
    if xyz.ndim == 1:
        xyz = xyz[:, None] * [0, 1, 0]
    if xyz.ndim != 2 or xyz.shape[1] != 3 or not len(xyz) or not np.isfinite(xyz).all():
        raise ValueError(
            f"{name} must be finite, with y alone or x, y and z for each antenna; got shape "
            f"{np.shape(given)}."
        )
    return tuple(map(tuple, (xyz + 0).tolist()))
