"""The array with a learned response."""

from __future__ import annotations

import copy
import json
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._files import FilePath, atomic_write
from ..._parallel import one_blas_thread
from ..._validation import check_number
from ..._wording import either, option, warn
from .._descriptions import geometry_from_json, geometry_to_json
from .._geometries import ULA, SensorArray
from .._operations import stated_sensors
from . import format as formats
from .captures import Captures, as_captures, measure, single_directions, sound_frequencies
from .coverage import outside
from .learning import learn
from .line import Decoupling, decouple
from .review import SweepErrors, SweepWarning, review
from .table import Table

MAX_MEASURED_SENSORS = 256


class MeasuredArray(SensorArray):
    """An array whose response was learned from one source at known directions.

    Make one with `from_sweep` or `load`, and give it to any method that takes any geometry. The
    response holds the channels' gains, so the data need no `~skdoa.Calibrator`. It has an RMS of 1
    over the sensors in every direction, since a sweep does not say how loud its source was.

    Attributes
    ----------
    nominal : SensorArray
        The array as drawn.
    response_error : float
        The relative RMS error expected of the response between the sweep's directions. Margins
        allow for it.
    echo_level : float
        The power that echoes of the sweep's source reached, over its own. Estimators do not count
        a source below this that the response's error could explain. Set it to 0 to count all.
    errors : SweepErrors
        Each capture's bearing error, before and after.
    speed : float or None
        For sound, in metres a second. The positions are then in metres, and ``frequency`` in
        `response` is hertz over this speed.
    notes : dict
        Anything that JSON can hold, kept by `save`.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa import UCA, MeasuredArray, MUSICEstimator
    >>> ring = UCA(5, 0.35)
    >>> coupling = np.eye(5) + 0.3j * np.eye(5, k=1)
    >>> waveform = np.exp(1j * np.arange(20))
    >>> capture = lambda azimuth: coupling @ ring.steering([azimuth]) * waveform
    >>> sweep = np.arange(0, 360, 15)
    >>> measured = MeasuredArray.from_sweep([capture(a) for a in sweep], sweep, array=ring)
    >>> for array in (ring, measured):
    ...     music = MUSICEstimator(array=array, n_sources=1).fit(capture(50))
    ...     print(music.predict(capture(50))[0, 0].round())
    47.0
    50.0
    """

    # Spares the methods that scale each steering vector the work.
    _has_unit_gain = True

    def __init__(
        self,
        nominal: SensorArray,
        table: Table,
        holes: NDArray,
        errors: SweepErrors,
        response_error: float,
        echo_level: float,
        speed: float | None,
    ) -> None:
        super().__init__(nominal.positions)
        self.nominal, self._table, self._holes, self.errors = nominal, table, holes, errors
        self.response_error, self.echo_level, self.speed = response_error, echo_level, speed
        self.notes: dict[str, Any] = {}

    @classmethod
    def from_sweep(
        cls,
        X: Any,
        y: Any,
        array: SensorArray | None = None,
        *,
        elevation: float | None = None,
        sample_rate: float | None = None,
        speed: float = 343.0,
        band: tuple[float, float] | None = None,
    ) -> Self:
        """Learn the response from captures of one source.

        The directions may be uneven, repeated, and over part of the circle or sphere. With fewer
        of them the model falls back to coupling, and then to gains. A `SweepWarning` says when the
        sweep is too coarse or runs the wrong way, and names captures that were left out.

        Parameters
        ----------
        X : array-like of shape (n_captures, n_sensors, n_samples), or a list of 2-D arrays
            Complex snapshots; or for sound, real recordings or impulse responses. They may differ
            in level and length. Complex (n_captures, n_sensors) is one vector a capture.
        y : array-like of shape (n_captures,) or (n_captures, 2)
            The source's azimuth in degrees, or its azimuth and elevation. Labels padded with NaN
            will do, of which those with exactly one source are used.
        array : SensorArray, optional
            As drawn, with up to 256 sensors: in wavelengths, or for sound in metres. Only its
            positions are used. By default a half-wavelength ULA.
        elevation : float, optional
            The source's, unless ``y`` gives it.
        sample_rate : float, optional
            In hertz, for sound. A response is then learned at each of 64 frequencies.
        speed : float, default=343.0
            Of sound, in metres a second.
        band : (float, float), optional
            The hertz at which to learn sound. By default all that the source fills and the array
            can use.
        """
        check_number(elevation, "elevation", -90, 90, optional=True)
        check_number(sample_rate, "sample_rate", 0, above=True, optional=True)
        check_number(speed, "speed", 0, above=True)
        scenes = as_captures(X, y, stated_sensors(array), real=sample_rate is not None)
        nominal = _nominal(array, len(scenes[0]), is_sound=sample_rate is not None)
        angles = single_directions(y, len(scenes), elevation)
        if sample_rate is not None:
            frequencies = sound_frequencies(nominal, sample_rate, speed, band) / speed
            captures = measure(scenes, angles, nominal, frequencies, sample_rate / speed)
        elif band is None:
            captures = measure(scenes, angles, nominal, np.ones(1))
        else:
            raise ValueError("band is for sound. Cut a band out of IQ with BandSelector.")
        measured, messages = cls._learned(captures, nominal, sample_rate and float(speed))
        for message in messages:
            warn(message, SweepWarning)
        return measured

    @classmethod
    def _learned(
        cls, captures: Captures, nominal: SensorArray, speed: float | None
    ) -> tuple[Self, list[str]]:
        """Return the array, and what to say of its sweep."""
        with one_blas_thread():
            learned = learn(captures, nominal.xyz)
            errors, messages = review(captures, learned, nominal)
        error = float(np.median(learned.errors))
        # Three times what nine captures in ten keep below, as echoes fade and swell.
        echoes = (
            0.0 if speed else min(3 * float(np.percentile(captures.echoes[learned.used], 90)), 1.0)
        )
        return cls(
            nominal, learned.table, learned.gaps.holes, errors, error, echoes, speed
        ), messages

    @property
    def _drawn(self) -> SensorArray:
        return self.nominal

    @property
    def left_out_error(self) -> float:
        """The RMS bearing error in degrees, over the sweep's directions, each left out in turn.

        That doubles the gap around each, so on a coarse sweep the error in use is smaller.
        """
        return float(np.sqrt(np.mean(self.errors.after[self.errors.used] ** 2)))

    @property
    def frequencies(self) -> NDArray | None:
        """For sound, the hertz at which the response was learned; beyond them it holds the last."""
        return None if self.speed is None else self._table.frequencies * self.speed

    @property
    def field_of_view(self) -> tuple[float, float]:
        """That of the nominal array."""
        return self.nominal.field_of_view

    def response(self, vectors: ArrayLike, frequency: ArrayLike = 1.0) -> NDArray:
        """Return the learned steering vectors, shaped as `SensorArray.response` gives them."""
        return self._table.response(np.asarray(vectors, dtype=float), frequency)

    def response_slopes(
        self, vectors: ArrayLike, tangents: ArrayLike, frequency: ArrayLike = 1.0
    ) -> NDArray:
        """Return the exact derivatives of `response`, as `SensorArray.response_slopes` does."""
        vectors, tangents = np.asarray(vectors, dtype=float), np.asarray(tangents, dtype=float)
        return self._table.slopes(vectors, tangents, frequency)

    def covers(self, vectors: ArrayLike) -> NDArray:
        """Mark the unit vectors (..., 3) that lie among the sweep's directions, or within 5°."""
        return outside(self._holes, np.asarray(vectors, dtype=float))

    def select(self, channels: ArrayLike) -> Self:
        """Return the array of some channels, given as indices in their new order or as a mask."""
        kept = np.arange(self.n_sensors)[np.asarray(channels)]
        nominal, steps = SensorArray(self.positions[kept]), np.unique(np.diff(kept))
        if isinstance(self.nominal, ULA) and len(steps) == 1 and steps[0] > 0:
            nominal = ULA(len(kept), self.nominal.spacing * int(steps[0]))
        part = copy.copy(self)
        SensorArray.__init__(part, nominal.positions)
        part.nominal, part._table, part.notes = nominal, self._table.select(kept), dict(self.notes)
        return part

    @cached_property
    def _decoupling(self) -> Decoupling | None:
        """What turns this array's snapshots into an ideal line's, if it was drawn as one."""
        if not isinstance(self.nominal, ULA) or self.speed:
            return None
        with one_blas_thread():
            return decouple(self, self.nominal)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_decoupling"}

    def _subset(self, kept: NDArray) -> SensorArray:
        return self.select(kept)

    def _to_json(self) -> dict[str, Any]:
        return {
            "format": formats.FORMAT,
            "format_version": formats.VERSION,
            "nominal": geometry_to_json(self.nominal),
            "speed": self.speed,
            "response_error": self.response_error,
            "echo_level": self.echo_level,
            "notes": self.notes,
            "holes": self._holes.tolist(),
            "errors": formats.errors_to_json(self.errors),
            "table": formats.table_to_json(self._table),
        }

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Self:
        formats.check_version(content)
        check_number(content["speed"], "its speed", 0, above=True, optional=True)
        check_number(content["response_error"], "its error", 0, 1)
        check_number(content["echo_level"], "its echo level", 0, 1)
        nominal = geometry_from_json(content["nominal"])
        measured = cls(
            nominal,
            formats.table_from_json(content["table"], nominal.n_sensors),
            formats.holes_from_json(content["holes"]),
            formats.errors_from_json(content["errors"]),
            content["response_error"],
            content["echo_level"],
            content["speed"],
        )
        measured.notes = dict(content["notes"])
        return measured

    def save(self, path: FilePath) -> None:
        """Write the array as JSON, with no code, replacing ``path`` only once it is whole."""
        text = json.dumps(self._to_json())
        with atomic_write(path) as file:
            file.write(text.encode())

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `save` or ``skdoa calibrate --sweep`` wrote."""
        text = Path(path).read_bytes()
        try:
            return cls._from_json(json.loads(text))
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise ValueError(
                f"Cannot read {path} as a measured array ({str(error)[:200]}). It must come whole "
                f"from {either('MeasuredArray.save', '`skdoa calibrate --sweep`')}."
            ) from error

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, MeasuredArray):
            return self is other
        ours, theirs = ([*array._table.__getstate__().values()] for array in (self, other))
        return (
            (self.nominal, self.speed, self.response_error, self.echo_level)
            == (other.nominal, other.speed, other.response_error, other.echo_level)
            and np.array_equal(self._holes, other._holes)
            and all(map(np.array_equal, ours, theirs))
        )

    __hash__ = SensorArray.__hash__

    def __repr__(self) -> str:
        n_captures = int(self.errors.used.sum())
        return f"MeasuredArray({self.nominal!r}, from {n_captures} captures)"


def _nominal(array: SensorArray | None, n_sensors: int, is_sound: bool) -> SensorArray:
    """Return the ideal array with these positions."""
    if n_sensors > MAX_MEASURED_SENSORS:
        raise ValueError(
            f"A response is learned for at most {MAX_MEASURED_SENSORS} sensors, and this array has "
            f"{n_sensors}. Calibrate its gains, or use fewer channels."
        )
    if array is None and is_sound:
        raise ValueError(
            f"With {option('sample_rate')} the captures are sound, which needs the positions: give "
            "array=SensorArray(metres)."
        )
    if array is None:
        return ULA(n_sensors)
    array = array.nominal if isinstance(array, MeasuredArray) else array
    # A line is known for one however it was stated, since it can use the beamspace network.
    spacing = float(array.xyz[1, 1] - array.xyz[0, 1])
    if not is_sound and spacing > 0 and np.allclose(np.diff(array.xyz, axis=0), [0, spacing, 0]):
        return ULA(n_sensors, spacing)
    if array.is_ideal:
        return geometry_from_json(geometry_to_json(array))
    return SensorArray(array.positions)
