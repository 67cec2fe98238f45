"""Learning and removing each channel's unknown gain, phase and delay."""

from __future__ import annotations

import copy
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._files import FilePath, atomic_write
from .._validation import (
    check_choice,
    check_number,
    check_scenes,
    chunks,
)
from .._wording import warn
from ..arrays import ULA, MeasuredArray, SensorArray, array_from_json, array_to_json, stated_sensors
from ..arrays._measured import error_of_gains, single_directions
from ..covariance import unit_covariance
from ..diagnostics._allowances import CALIBRATED
from ..io._errors import reading
from ._base import LineCalibratedScenes, SceneTransformer, steering_to
from ._delays import MAX_VALUES, Delays, find_delays, remove_delays, samples_lost
from ._gains import choose_beacon, find_miswiring, fit_gains

_FORMAT_VERSION = 2
_MAX_DELAY = 2**24
# A relative RMS error that gains may leave: that of 1 dB and 5 degrees, as estimators allow for.
_TOLERATED = CALIBRATED**0.5
_MOST_CHECKED = 128
# In a shorter scene the mean is largely signal.
_MIN_CENTRED = 256


class Calibrator(SceneTransformer):
    """Remove each channel's gain, phase and delay, learned from one source at a known angle.

    Channel ``n`` is taken to give ``g_n a_n s(t - d_n)`` and noise of its own, where ``a`` is the
    steering vector. The delays ``d`` come from correlation and the slope of phase against
    frequency, and the gains ``g`` from the covariance off its diagonal. In a pipeline, put this
    step before a `BandSelector`.

    `fit` refuses a channel that shares no signal with the others. It warns if one source does not
    explain the data, if gains do not explain a sweep (which `~skdoa.MeasuredArray` can learn),
    if the source is too narrow in frequency to show delays, and if channels
    look swapped, which shows only where they are nearly in phase by themselves.

    Parameters
    ----------
    angle : float, optional
        Degrees to the one source in all the scenes given to `fit`. By default the angles come
        from ``y``, and only scenes with exactly one source are used. A ``y`` of shape (n_scenes, 2)
        without padding is azimuth and elevation.
    array : SensorArray, optional
        By default a half-wavelength ULA with as many sensors as the data. An estimator that takes
        the result directly then corrects it for its own array, or says why it cannot. For a source
        that equal cables bring to every channel in phase, give a ULA and ``angle=0``.
    elevation : float, optional
        The source's, in degrees, unless ``y`` gives it.
    delays : bool, default=True
        Whether to look for delays, of up to half a scene. That takes scenes of 64 snapshots or
        more, and 512 in all.
    sample_rate : float, optional
        In hertz, so that `adapted` can carry the delays to another rate.

    Attributes
    ----------
    gains_ : complex ndarray of shape (n_sensors,)
        What `transform` divides by. Their geometric mean size is 1, and channel 0 has phase 0.
    delays_ : ndarray of shape (n_sensors,)
        How many samples each channel lags behind channel 0. All are zero unless one is beyond
        doubt.
    fit_error_ : float
        Share of the cross-channel covariance that one source and the gains do not explain.
    notes_ : dict
        Anything that JSON can hold, kept by `save`.

    See Also
    --------
    check_channels : Names the faults that no calibration mends.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa import Calibrator
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(50, n_sensors=3, doas=[20], clean_share=1, snr_db=30, random_state=0)
    >>> faults = np.exp(1j * np.array([[0], [1], [-2]]))
    >>> np.angle(Calibrator(angle=20).fit(X * faults).gains_[1:]).round(1)
    array([ 1., -2.])

    Channels that start apart:

    >>> beacon = np.random.default_rng(0).normal(size=8000).view(complex)
    >>> Calibrator(angle=0).fit([np.roll(beacon, lag) for lag in (0, 37, -112)]).delays_
    array([   0.,   37., -112.])
    """

    _needs_refit = frozenset({"angle", "array", "elevation", "delays"})

    def __init__(
        self,
        *,
        angle: float | None = None,
        array: SensorArray | None = None,
        elevation: float | None = None,
        delays: bool = True,
        sample_rate: float | None = None,
    ) -> None:
        self.angle = angle
        self.array = array
        self.elevation = elevation
        self.delays = delays
        self.sample_rate = sample_rate

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Learn from scenes ``X``, and from their angles ``y`` if ``angle`` is None."""
        check_choice(self.delays, "delays", (True, False))
        check_number(self.sample_rate, "sample_rate", 0, above=True, optional=True)
        scenes = check_scenes(X, n_sensors=stated_sensors(self.array))
        array = self.array or ULA(scenes.shape[1])
        directions = self._directions(y, len(scenes))
        usable = np.flatnonzero(~np.isnan(directions[:, 0]))
        steering = steering_to(array, directions[usable]).T[..., None]

        delays = Delays(np.zeros(array.n_sensors))
        if self.delays:
            few = slice(max(1, MAX_VALUES // scenes[0].size))
            turn = steering[few].conj().astype(scenes.dtype)
            delays = find_delays(scenes[usable[few], :, : MAX_VALUES // array.n_sensors] * turn)
        total, n_snapshots = np.zeros((2, array.n_sensors, array.n_sensors), complex), 0
        for rows in chunks(len(usable), scenes.shape[1] * max(scenes.shape[1:])):
            in_step = remove_delays(scenes[usable[rows]], delays.samples)
            covariance, power = unit_covariance(in_step, "sample")
            mean = in_step.mean(axis=2, keepdims=True, dtype=complex)
            mean /= np.sqrt(np.where(power > 0, power, 1))[:, None, None]
            constant = mean * mean.conj().swapaxes(1, 2) * (in_step.shape[2] >= _MIN_CENTRED)
            turn = steering[rows].conj() * steering[rows].swapaxes(1, 2)
            total += (np.stack([covariance - constant, constant]) * turn).sum(axis=1)
            n_snapshots += len(in_step) * in_step.shape[2]
        beacon = choose_beacon(total[0], total[1], n_snapshots)
        self.gains_, self.fit_error_ = fit_gains(beacon, n_snapshots)
        self.delays_, self.n_features_in_ = delays.samples, array.n_sensors
        self.notes_: dict[str, Any] = {}
        beacons = np.unique(directions[usable], axis=0)
        self._assumed = None if self.array else beacons[:: max(1, len(beacons) // 3)]
        if len(beacons) > 1:
            some = usable[:: -(-len(usable) // _MOST_CHECKED)]
            in_step = remove_delays(scenes[some, :, : MAX_VALUES // array.n_sensors], self.delays_)
            error = error_of_gains(array, self.gains_, in_step, directions[some])
            self.fit_error_ = max(self.fit_error_, error**2)
            if error > _TOLERATED:
                warn(
                    f"Gains do not explain this sweep: they leave the response {error:.0%} off in "
                    "a typical direction. Coupling, nearby metal or echoes change with the angle. "
                    "Learn the whole response, with MeasuredArray.from_sweep."
                )
        self._mark_fitted()

        if delays.too_narrow:
            warn(
                "The beacon is too narrow in frequency, or too weak, to show the channels' delays "
                "finely, so this calibration may hold only near its frequency. If the channels can "
                "be out of step, calibrate on a loud, wide signal, such as a noise source."
            )
        if len(beacons) == 1 and (mistake := find_miswiring(self.gains_, steering[0, :, 0])):
            warn(
                f"{mistake}. Gains cannot mend that at any other angle. Put it right, and "
                "calibrate again."
            )
        return self

    def _reconfigure(self, changed: frozenset[str]) -> None:
        check_number(self.sample_rate, "sample_rate", 0, above=True, optional=True)

    def _directions(self, y: Any, n_scenes: int) -> NDArray:
        """Return each scene's azimuth and elevation, or NaN where it has not just one source."""
        check_number(self.elevation, "elevation", -90, 90, optional=True)
        if self.angle is None:
            return single_directions(y, n_scenes, self.elevation)
        check_number(self.angle, "angle", -360, 360)
        return np.full((n_scenes, 2), [self.angle, self.elevation or 0], float)

    def transform(self, X: ArrayLike) -> NDArray:
        """Return corrected scenes, of shape (n_scenes, n_sensors, n_snapshots).

        With delays, each scene is cut to the stretch that all its channels hold: see
        `samples_lost`. Scenes do not affect each other, so a stream may come in any batches.
        Fractional delays also fade out the last few percent at each edge of the spectrum.
        """
        scenes = remove_delays(self._check_fitted_scenes(X), self.delays_)
        corrected = scenes * (1 / self.gains_[:, None]).astype(scenes.dtype)
        if self._assumed is not None:
            corrected = corrected.view(LineCalibratedScenes)
            corrected.beacons = self._assumed
        return corrected

    def samples_lost(self, n_snapshots: int) -> int:
        """Return by how many samples `transform` shortens a scene of this length.

        That is the spread of the delays and, if any is fractional, 64 to 1,024 more.
        """
        self._check_fitted()
        return samples_lost(self.delays_, n_snapshots)

    def adapted(
        self, *, channels: Sequence[int] | None = None, sample_rate: float | None = None
    ) -> Self:
        """Return a copy for some of the channels, or for a capture at another sample rate.

        Parameters
        ----------
        channels : sequence of int, optional
            The ones to keep, in their new order.
        sample_rate : float, optional
            In hertz. The delays keep their length in time. If the calibration's own rate is not
            known, it is taken to be this one.
        """
        self._check_fitted()
        check_number(sample_rate, "sample_rate", 0, above=True, optional=True)
        other = copy.deepcopy(self)
        if sample_rate:
            other.delays_ = self.delays_ * (sample_rate / (self.sample_rate or sample_rate))
            other.sample_rate = sample_rate
        if channels is not None and list(channels) != list(range(self.n_features_in_)):
            chosen = list(channels)
            other.gains_, other.n_features_in_ = self.gains_[chosen], len(chosen)
            other.delays_ = other.delays_[chosen] - other.delays_[chosen[0]]
            other.array = SensorArray((self.array or ULA(len(self.gains_))).positions[chosen])
            other._assumed = None
        other._mark_fitted()
        return other

    def save(self, path: FilePath) -> None:
        """Write the calibration as JSON, replacing ``path`` only once it is whole."""
        self._check_fitted()
        numbers = {
            "angle": self.angle,
            "elevation": self.elevation,
            "sample_rate": self.sample_rate,
        }
        content = {
            "format": "skdoa calibration",
            "format_version": _FORMAT_VERSION,
            **{name: None if value is None else float(value) for name, value in numbers.items()},
            "array": array_to_json(self.array) if self.array else None,
            "gains": np.column_stack([self.gains_.real, self.gains_.imag]).tolist(),
            "delays": self.delays_.tolist() if self.delays or self.delays_.any() else None,
            "fit_error": self.fit_error_,
            "notes": self.notes_,
        }
        with atomic_write(path) as file:
            file.write(json.dumps(content, indent=1).encode())

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `save` or ``skdoa calibrate`` wrote."""
        with reading(Path(path)):
            content = json.loads(Path(path).read_bytes())
            if content["format_version"] > _FORMAT_VERSION:
                raise ValueError("a newer skdoa wrote this calibration. Upgrade skdoa.")
            if content["format_version"] == 1:
                unknown = {"elevation": None, "sample_rate": None}
                content |= unknown | {"delays": [0.0] * len(content["gains"])}
            check_number(content["sample_rate"], "its sample rate", 0, above=True, optional=True)
            loaded = cls(
                array=content["array"] and array_from_json(content["array"]),
                delays=content["delays"] is not None,
                **{name: content[name] for name in ("angle", "elevation", "sample_rate")},
            )
            loaded.gains_ = gains = np.array([complex(*pair) for pair in content["gains"]])
            if not (np.isfinite(gains).all() and gains.all()):
                raise ValueError("it holds a zero or non-finite gain. Calibrate again.")
            loaded.delays_ = delays = np.array(content["delays"] or [0] * len(gains), float)
            if delays.shape != gains.shape or not (np.abs(delays) <= _MAX_DELAY).all():
                raise ValueError("it lacks a usable delay for some channel. Calibrate again.")
            loaded.fit_error_, loaded.notes_ = content["fit_error"], dict(content["notes"])
            # Where the angles came from y, any oblique ones tell two arrays apart.
            angles = [-20, 30] if loaded.angle is None else [loaded.angle]
            beacon = np.array([[angle, loaded.elevation or 0] for angle in angles], float)
        loaded._assumed, loaded.n_features_in_ = None if loaded.array else beacon, len(gains)
        loaded._mark_fitted()
        return loaded


def load_calibration(path: FilePath) -> Calibrator | MeasuredArray:
    """Read either kind of file that ``skdoa calibrate`` writes.

    A `Calibrator` corrects the data, and a `~skdoa.MeasuredArray` takes the array's place.
    """
    with reading(Path(path)):
        is_array = "table" in json.loads(Path(path).read_bytes())
    return MeasuredArray.load(path) if is_array else Calibrator.load(path)
