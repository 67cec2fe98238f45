"""From recordings of a beacon to a calibration, and from those of a sweep to a measured array."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._wording import option, warn
from ..arrays import ULA, MeasuredArray, SensorArray
from ..diagnostics import check_channels, describe_faults
from ..io import Recording, Segment, frame
from ..preprocessing import Calibrator
from ._cleaning import Cleaner
from ._geometry import Geometry

# Millions of samples fix a gain far more finely than it holds still.
_MAX_VALUES = 2**23
# Of a sweep: what is kept of all its captures, and what is read of a stream to find their ends.
_MAX_SWEEP_VALUES, _MAX_STREAM_VALUES = 2**25, 2**27


def calibrate_on_beacon(
    source: Geometry,
    cleaner: Cleaner,
    angle: float | None,
    *,
    elevation: float | None,
    n_snapshots: int | None,
    delays: bool,
) -> tuple[Calibrator, int]:
    """Return the calibration and the samples used. With no angle, the source is in phase."""
    recorded, segment = _first_scenes(source.recording, n_snapshots, _MAX_VALUES)
    array = ULA(source.recording.n_sensors) if angle is None else source.at(segment)
    if isinstance(array, ULA) and not abs(angle or 0) <= 90:
        raise ValueError("--angle is measured from broadside, so it lies between -90 and 90.")
    calibrator = Calibrator(
        angle=angle or 0.0,
        array=array,
        elevation=elevation,
        delays=delays and not cleaner.selects,
        sample_rate=segment.sample_rate,
    ).fit(_cleaned(recorded, segment, cleaner))
    calibrator.notes_ = _notes(source, cleaner, segment) | {"in_phase": angle is None}
    _warn_of_clipping(recorded[0], source, "the beacon")
    return calibrator, len(recorded) * recorded.shape[2]


def learn_from_sweep(
    sources: Iterable[Geometry],
    angles: NDArray,
    cleaner: Cleaner,
    *,
    one_file: bool,
    elevation: float | None,
    n_snapshots: int | None,
) -> MeasuredArray:
    """Learn from a recording for each angle, or from one that holds them all in turn."""
    room = min(_MAX_VALUES, _MAX_SWEEP_VALUES // len(angles))
    captures: list[NDArray] = []
    for source in sources:
        recording = source.recording
        if one_file:
            parts = _split(recording, len(angles), n_snapshots, room // recording.n_sensors)
        else:
            parts = iter([_first_scenes(recording, n_snapshots, room)])
        for scenes, segment in parts:
            if not captures:
                first, tuning = source, segment
            if (
                not segment.is_tuned_like(tuning)
                or source.channels != first.channels
                or recording.is_complex != first.recording.is_complex
            ):
                raise ValueError(
                    f"Capture {len(captures)} differs from the first in its channels, carrier or "
                    "sample rate. A sweep needs one tuning."
                )
            if recording.is_complex and scenes.size:
                _warn_of_clipping(scenes[0], source, "the sweep")
                scenes = _cleaned(scenes, segment, cleaner)
            captures.append(
                np.hstack([*scenes]) if scenes.size else scenes.sum(2, keepdims=True)[0]
            )
    if first.recording.is_complex:
        measured = MeasuredArray.from_sweep(captures, angles, first.at(tuning), elevation=elevation)
    else:
        if first.metres is None or not tuning.sample_rate:
            missing = option("positions" if first.metres is None else "sample_rate")
            raise ValueError(
                f"The channels are real-valued. Give {missing} for sound, or --iq if they are I "
                "and Q."
            )
        measured = MeasuredArray.from_sweep(
            captures,
            angles,
            SensorArray(first.metres),
            elevation=elevation,
            sample_rate=tuning.sample_rate,
            speed=first.speed or 343.0,
            band=cleaner.band and tuple(cleaner.band),
        )
    measured.notes = _notes(first, cleaner, tuning)
    return measured


def _notes(source: Geometry, cleaner: Cleaner, segment: Segment) -> dict[str, Any]:
    """Return what a later estimate must agree with."""
    tuning = {"conjugate": cleaner.conjugate, "frequency": segment.frequency}
    return tuning | {"channels": source.channels}


def _cleaned(scenes: NDArray, segment: Segment, cleaner: Cleaner) -> NDArray:
    scenes = cleaner.correct(scenes, segment)
    return cleaner.select(scenes, cleaner.bands(segment), segment)[0] if cleaner.selects else scenes


def _warn_of_clipping(scene: NDArray, source: Geometry, what: str) -> None:
    faults = check_channels(scene)[0] if scene.imag.any() else np.array([""])
    if named := describe_faults(np.where(faults == "clipped", faults, ""), source.channels):
        warn(f"In {what}, {named}, so the gains may be wrong.")


def _segments(recording: Recording, n_values: int) -> Iterator[tuple[NDArray, Segment]]:
    """Yield each segment's samples, until there have been this many values."""
    room = n_values // recording.n_sensors
    for segment in recording.segments():
        blocks = []
        for block in segment.blocks:
            blocks.append(block[:, :room])
            if not (room := room - blocks[-1].shape[1]):
                break
        if blocks:
            yield np.concatenate(blocks, axis=1), segment
        if not room:
            return


def _first_scenes(
    recording: Recording, n_snapshots: int | None, n_values: int
) -> tuple[NDArray, Segment]:
    """Return the first finite scenes that share a length and a tuning, and their first segment."""
    parts, first = [], None
    for samples, segment in _segments(recording, n_values):
        first = first or segment
        if not segment.is_tuned_like(first):
            warn("The tuning changes, and only the first was calibrated.")
            break
        parts.append(samples)
    if first is None:
        raise ValueError("The recording holds no samples. Record it again.")
    length = parts[0].shape[1] if n_snapshots is None else n_snapshots
    whole = [part for part in parts if part.shape[1] >= length] or parts
    scenes = np.concatenate([frame(part, length) for part in whole])
    usable = np.isfinite(scenes).all(axis=(1, 2))
    if not usable.any():
        raise ValueError("Every scene holds NaN or infinity. Step round the gaps with --snapshots.")
    if not usable.all():
        warn(f"Skipped {(~usable).sum()} scenes with NaN or infinity.")
    return scenes[usable], first


def _split(
    recording: Recording, n_angles: int, n_snapshots: int | None, most: int
) -> Iterator[tuple[NDArray, Segment]]:
    """Yield up to ``most`` finite samples, as one scene, for each angle of a recording."""
    parts = list(_segments(recording, _MAX_STREAM_VALUES))
    n_samples = sum(samples.shape[1] for samples, _ in parts)
    if n_samples >= _MAX_STREAM_VALUES // recording.n_sensors:
        raise ValueError(
            f"A sweep in one file is limited to {_MAX_STREAM_VALUES:,} values. Cut it into a file "
            "for each angle."
        )
    if n_snapshots:
        parts = [(scene, part) for samples, part in parts for scene in frame(samples, n_snapshots)]
    elif len(parts) == 1 and n_samples >= n_angles:
        parts = [(scene, parts[0][1]) for scene in np.array_split(parts[0][0], n_angles, axis=1)]
    if not parts or len(parts) % n_angles:
        raise ValueError(
            f"The recording holds {len(parts)} scenes, and the sweep has {n_angles} angles. Give "
            "an angle for each scene, or for each run of equally many."
        )
    each = len(parts) // n_angles
    for start in range(0, len(parts), each):
        samples = np.hstack([samples for samples, _ in parts[start : start + each]])[:, :most]
        yield samples[None, :, np.isfinite(samples).all(axis=0)], parts[start][1]
