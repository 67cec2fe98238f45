"""A board's channel gains, from a corner reflector."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation import check_number
from ..likelihood import power
from ..preprocessing import Calibrator, describe_faults
from ._cells import extract_cells
from ._channels import find_faults
from ._config import RadarConfig, check_config
from ._detection import find_peaks, range_doppler, summed_power
from ._frames import check_frames

_MAX_FRAMES = 32
# The reflector is sought this many metres, or two range bins if that is more, from where it is
# said to be. A board's own delay adds some centimetres.
_RANGE_TOLERANCE = 0.25
# 30 dB over the noise, in all the frames together, fixes a phase to 1.3°.
_LEAST_SNR = 1000.0


def calibrate(
    frames: Any, config: RadarConfig, distance: float, azimuth: float = 0.0, elevation: float = 0.0
) -> Calibrator:
    """Learn each channel's gain and phase from a still corner reflector.

    Parameters
    ----------
    frames : Capture or complex array-like of shape (n_frames, n_loops, n_channels, n_samples)
        The first 32 are used. Nothing else that is still should share the reflector's range.
    config : RadarConfig
        The radar.
    distance : float
        Metres to the reflector, to within 0.25.
    azimuth, elevation : float, default=0
        Its direction in degrees. An error here shifts every later point.

    Returns
    -------
    Calibrator
        For ``PointCloudEstimator(calibrator=...)``, with any order or subset of these antennas.
        It has ``save`` and ``load``.
    """
    check_config(config)
    check_number(distance, "The reflector's range", 0, config.max_range, above=True)
    check_number(azimuth, "The reflector's azimuth", -90, 90)
    check_number(elevation, "The reflector's elevation", -90, 90)
    echoes = [
        _reflection(frame, config, distance)
        for frame in itertools.islice(check_frames(frames, config), _MAX_FRAMES)
    ]
    if not echoes:
        raise ValueError("There are no frames. Pass at least one.")
    snapshots = np.array(echoes).T * config.channel_signs[:, None]
    vectors, sizes, _ = np.linalg.svd(snapshots, full_matrices=False)
    snr = power(vectors[:, 0]) * sizes[0] ** 2
    if snr.min() < _LEAST_SNR:
        raise ValueError(
            f"The reflector is only {10 * np.log10(snr.min() + 1e-9):.0f} dB over the noise on "
            f"channel {snr.argmin()}, and calibration needs {10 * np.log10(_LEAST_SNR):.0f}. Bring "
            "it nearer, record more frames, or check that channel."
        )
    gains = vectors[:, 0] / config.array.steering([azimuth], elevation)[:, 0]
    calibrator = Calibrator(angle=azimuth, elevation=elevation, array=config.array, delays=False)
    calibrator.gains_ = gains / np.exp(np.log(abs(gains)).mean() + 1j * np.angle(gains[0]))
    calibrator.delays_, calibrator.n_features_in_ = np.zeros(len(gains)), len(gains)
    calibrator.fit_error_ = float(1 - sizes[0] ** 2 / np.sum(sizes**2))
    calibrator.notes_ = {"radar_antennas": _antenna_pairs(config).tolist()}
    calibrator._assumed = None
    calibrator._mark_fitted()
    return calibrator


def _reflection(frame: NDArray, config: RadarConfig, distance: float) -> NDArray:
    """Return the strongest still echo near a range, over its noise's RMS."""
    spectrum = range_doppler(frame, config, remove_clutter=False)
    if named := describe_faults(find_faults(frame, config, spectrum)):
        raise ValueError(f"In the reflector's capture, {named}. Put that right, and record again.")
    peaks = find_peaks(summed_power(spectrum), config.n_channels, 1e-6, remove_clutter=False)
    cells = extract_cells(spectrum, peaks, config, 0)
    tolerance = max(_RANGE_TOLERANCE, 2 * config.range_resolution)
    metres = cells.range * config.range_resolution
    still = (abs(cells.doppler) < 0.5) & (peaks.range_bin > 0)
    near = still & (abs(metres - distance) <= tolerance)
    if not near.any():
        hint = "Check that it stands still and faces the board."
        if still.any():
            hint = f"The strongest is at {metres[(peaks.power * still).argmax()]:.2f} m."
        raise ValueError(f"No still echo lies within {tolerance:.2f} m of {distance:g} m. {hint}")
    best = (peaks.power * near).argmax()
    return cells.snapshots[best] / np.sqrt(cells.noise[best])


def _antenna_pairs(config: RadarConfig) -> NDArray:
    return np.array([t + r for t in config.transmitters for r in config.receivers])


def channel_gains(calibrator: Calibrator | None, config: RadarConfig) -> NDArray:
    """Return each channel's response, matched to a calibration's by the antennas' positions."""
    if calibrator is None:
        return config.channel_signs.astype(complex)
    known = getattr(calibrator, "notes_", {}).get("radar_antennas")
    if known is None or np.shape(known) != (len(calibrator.gains_), 6):
        raise ValueError(
            "This calibration is not a radar's. Make one from a corner reflector, with "
            "skdoa.radar.calibrate or `skdoa radar --reflector`."
        )
    # Positions in wavelengths move a little with the carrier.
    apart = abs(_antenna_pairs(config)[:, None] - known).max(axis=2)
    if len(lacking := np.flatnonzero(apart.min(axis=1) > 0.2)):
        raise ValueError(
            f"The calibration lacks the antennas of channel {lacking[0]}. Calibrate this board "
            "with all its transmitters and receivers on."
        )
    return calibrator.gains_[apart.argmin(axis=1)] * config.channel_signs
