"""The one validator: scenes, angle sets, counts and scalar parameters."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ._wording import either, option, warn

MAX_SENSORS = 2048
MAX_GRID_POINTS = 100_000
# With no stated array, a longer sensor axis is far more often time than sensors.
MAX_UNSTATED_SENSORS = 256

Seed = int | np.random.Generator | np.random.RandomState | None


class ChannelWarning(UserWarning):
    """A channel is faulty."""


def chunks(n_items: int, item_size: int, budget: int = 2**18) -> Iterator[slice]:
    """Cut ``n_items`` into slices of about ``budget`` values, and at least one item."""
    step = max(1, budget // max(1, item_size))
    return (slice(start, min(start + step, n_items)) for start in range(0, n_items, step))


def check_scenes(
    X: ArrayLike,
    *,
    n_sensors: int | None = None,
    n_snapshots: int | None = None,
    precomputed: bool = False,
    warn_of_faults: bool = True,
) -> NDArray:
    """Return ``X`` as a complex 3-D array, without a copy where it already is one.

    A caller that deals with faulty channels itself turns off ``warn_of_faults``.
    """
    scenes = _as_numeric_3d(X)
    if precomputed:
        _check_finite(scenes)
        _check_covariances(scenes)
        _check_axes(scenes.shape, n_sensors, None)
    else:
        if scenes.dtype.kind != "c":
            raise ValueError(_REAL_DATA.format(found=f"has the real dtype {scenes.dtype}"))
        _check_axes(scenes.shape, n_sensors, n_snapshots)
        _check_finite(scenes)
        _check_snapshots(scenes)
    if warn_of_faults:
        warn_of_faulty_channels(scenes)
    if scenes.dtype not in (np.complex64, np.complex128):
        scenes = scenes.astype(np.complex128)
    return scenes


def check_waveforms(X: ArrayLike, n_sensors: int | None, warn_of_faults: bool = True) -> NDArray:
    """Return real recordings as a 3-D array."""
    scenes = _as_numeric_3d(X)
    if scenes.dtype.kind == "c":
        raise ValueError(
            "X is complex, but the wideband method takes real waveforms. Use a narrowband "
            f"estimator, such as {either('MUSICEstimator', 'MUSIC')}."
        )
    _check_axes(scenes.shape, n_sensors, None)
    _check_finite(scenes)
    if warn_of_faults:
        warn_of_faulty_channels(scenes)
    return scenes


_REAL_DATA = (
    "X {found}, and real-valued data cannot tell left from right. Pass complex snapshots "
    "(I + 1j * Q); for audio, use skdoa.WidebandEstimator."
)


def _as_numeric_3d(X: Any) -> NDArray:
    if sparse.issparse(X):
        raise TypeError("X is sparse, which is not supported. Pass X.toarray().")
    if np.ma.is_masked(X):
        raise ValueError("X has masked values. Fill them, or drop the scenes that hold them.")
    try:
        scenes = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "The scenes in X differ in shape. Pass each size in a call of its own."
        ) from error
    if scenes.dtype == object:
        scenes = scenes.astype(complex)
    if scenes.dtype.kind not in "biufc":
        raise ValueError(f"X must hold complex numbers, but its dtype is {scenes.dtype}.")
    if scenes.ndim not in (2, 3):
        raise ValueError(
            "X must be (n_scenes, n_sensors, n_snapshots), or (n_sensors, n_snapshots) for one "
            f"scene, but has shape {scenes.shape}. Reshape your data; one snapshot is X[:, None]."
        )
    if scenes.size == 0:
        raise ValueError(f"X is empty, with shape {scenes.shape}. Pass at least one scene.")
    return scenes if scenes.ndim == 3 else scenes[None]


def _check_axes(shape: tuple[int, ...], n_sensors: int | None, n_snapshots: int | None) -> None:
    _, sensors, snapshots = shape
    swap = (
        "The axes look swapped: the order is (n_scenes, n_sensors, n_snapshots), so pass "
        "X.swapaxes(-1, -2)"
    )
    if n_sensors is not None and sensors != n_sensors:
        remedy = swap if snapshots == n_sensors else "Use an estimator made for this array"
        raise ValueError(f"X has {sensors} sensors, but {n_sensors} are expected. {remedy}.")
    if n_snapshots is not None and snapshots != n_snapshots:
        raise ValueError(
            f"X has {snapshots} snapshots, but this network takes exactly {n_snapshots}. Cut the "
            "record with skdoa.io.frame or --snapshots, or use the beamspace network."
        )
    if sensors < 2:
        remedy = swap if snapshots > 1 else "Pass more channels"
        raise ValueError(f"X has 1 sensor, but a direction needs at least 2. {remedy}.")
    if n_sensors is None and sensors > MAX_UNSTATED_SENSORS:
        hint = f"{swap}. " if snapshots < sensors else ""
        raise ValueError(
            f"X has {sensors} sensors. {hint}If the array really is this large, state it with "
            f"array=ULA({sensors}); the limit is {MAX_SENSORS}."
        )


def _check_finite(scenes: NDArray) -> None:
    # A sum of squares is finite only if its terms are, and costs less than testing each.
    if scenes.flags.c_contiguous and scenes.size < 2**16 and abs(np.vdot(scenes, scenes)) < np.inf:
        return
    for rows in chunks(len(scenes), scenes[0].size):
        with np.errstate(all="ignore"):
            if np.isfinite(scenes[rows].sum()):
                continue
        finite = np.isfinite(scenes[rows]).all(axis=(1, 2))
        if not finite.all():
            raise ValueError(
                f"X holds NaN or infinity, first in scene {rows.start + finite.argmin()}. Drop "
                "such scenes: X[np.isfinite(X).all(axis=(1, 2))]."
            )


def _is_hermitian(scenes: NDArray) -> NDArray:
    scenes = scenes.astype(complex, copy=False)
    asymmetry = np.abs(scenes - scenes.conj().swapaxes(1, 2)).max(axis=(1, 2))
    return asymmetry <= 1e-4 * np.abs(scenes).max(axis=(1, 2))


def _check_covariances(scenes: NDArray) -> None:
    remedy = "These look like snapshots: pass them with another `covariance`, such as 'sample'."
    if scenes.shape[1] != scenes.shape[2]:
        raise ValueError(
            f"A precomputed covariance must be square, but X has shape {scenes.shape}. {remedy}"
        )
    for rows in chunks(len(scenes), scenes[0].size):
        valid = _is_hermitian(scenes[rows])
        valid &= (np.einsum("nii->ni", scenes[rows]).real >= 0).all(axis=1)
        if not valid.all():
            raise ValueError(
                f"Scene {rows.start + valid.argmin()} is not a Hermitian matrix with a "
                f"non-negative diagonal, as a precomputed covariance must be. {remedy}"
            )


def _check_snapshots(scenes: NDArray) -> None:
    # The diagonal of a covariance is real, so one sample clears nearly all that are not.
    if abs((first := scenes[0, 0, 0]).imag) > 0 and (
        scenes.shape[1] != scenes.shape[2] or abs(first.imag) > 1e-4 * np.abs(scenes[0]).max()
    ):
        return
    # Equal rows are silence or a noiseless source at broadside: real, symmetric and legitimate.
    telling = next((scene for scene in scenes if (scene != scene[0]).any()), None)
    if telling is None:
        return
    if telling.shape[0] == telling.shape[1] and _is_hermitian(telling[None])[0]:
        raise ValueError(
            "X holds Hermitian matrices, so it looks like covariances, not snapshots. Pass the "
            "snapshots, or use "
            + either(
                "a classical estimator with covariance='precomputed'.", "--covariance precomputed."
            )
        )
    if not any(scene.imag.any() for scene in scenes):
        raise ValueError(_REAL_DATA.format(found="has no imaginary part"))


def obvious_faults(scenes: NDArray) -> NDArray | None:
    """Name the channels that are all zero or exact copies, at next to no cost. None if none is."""
    if scenes.shape[2] < 3:
        return None  # Quantised samples are often zero or equal by chance.
    # The first sample alone clears nearly every scene.
    first = np.sort(scenes[:, :, 0].real + np.pi * scenes[:, :, 0].imag, axis=1)
    if first.all() and (first[:, 1:] != first[:, :-1]).all():
        return None
    faults = np.full(scenes.shape[:2], "", "U10")
    suspect = (first == 0).any(axis=1) | (first[:, 1:] == first[:, :-1]).any(axis=1)
    for index in np.flatnonzero(suspect):
        live = scenes[index].any(axis=1)
        groups: dict[int, list[int]] = {}
        for channel in np.flatnonzero(live).tolist():
            groups.setdefault(hash(scenes[index, channel].tobytes()), []).append(channel)
        twins = [group for group in groups.values() if len(group) > 1]
        # Where every channel has a twin, a noiseless source is repeating along the array.
        if len(twins) < len(groups):
            faults[index, [channel for group in twins for channel in group]] = "duplicated"
        if groups:
            faults[index, ~live] = "dead"
    return faults if (faults != "").any() else None


def warn_of_faulty_channels(scenes: NDArray) -> None:
    """For the callers that return no detections, and so have no flags."""
    if (faults := obvious_faults(scenes)) is None:
        return
    index = int((faults != "").any(axis=1).argmax())
    dead = (faults[index] == "dead").any()
    channels = np.flatnonzero(faults[index] == ("dead" if dead else "duplicated"))
    warn(
        f"{'Dead (all zero)' if dead else 'Identical'}: channel "
        f"{(', channel ' if dead else ' and channel ').join(map(str, channels))}, first in scene "
        f"{index}, so counts and angles may be wrong. Check the receiver, or drop the channel and "
        "give the other sensors' positions.",
        ChannelWarning,
    )


def check_angles(
    y: Any, n_scenes: int | None = None, name: str = "y", *, n_angles: int | None = None
) -> NDArray:
    """Return angle sets as floats, by ascending azimuth and padded with NaN.

    Azimuths are ``(n_scenes, width)``, and azimuths with elevations ``(n_scenes, width, 2)``.
    ``n_angles`` requires one form; if it is 2, ``(n_scenes, 2)`` is one direction a scene.
    """
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Give the true "
            "angles in degrees, one row for each scene."
        )
    try:
        angles = _padded(y)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold real angles in degrees, one row for each scene ({error})."
        ) from error
    if n_angles == 2 and angles.ndim < 3:
        angles = _as_pairs(angles, n_scenes, name)
    if angles.ndim < 2:
        angles = angles.reshape((1, -1) if n_scenes == 1 else (-1, 1))
    if angles.ndim != 2 and (n_angles == 1 or angles.shape[2:] != (2,)):
        other = "" if n_angles == 1 else ", or (n_scenes, n_sources, 2) with elevations"
        raise ValueError(
            f"{name} must be (n_scenes, n_sources){other}, but has shape {angles.shape}."
        )
    if n_scenes is not None and len(angles) != n_scenes:
        raise ValueError(
            f"{name} has {len(angles)} rows, but there are {n_scenes} scenes. Give one row each."
        )
    if np.isinf(angles).any():
        raise ValueError(f"{name} holds infinity. Mark an absent source with NaN.")
    if angles.shape[1] == 0:
        return np.full((len(angles), 1, *angles.shape[2:]), np.nan)
    if angles.ndim == 2:
        return np.sort(angles, axis=1)
    if (np.isnan(angles[..., 0]) != np.isnan(angles[..., 1])).any():
        raise ValueError(f"{name} has a source with only one of its two angles. Give both, or NaN.")
    if (np.abs(angles[..., 1]) > 90 + 1e-9).any():
        raise ValueError(f"{name} has an elevation beyond ±90°. The order is azimuth, elevation.")
    return take_sources(angles, azimuth_order(angles))


def check_directions(angles: Any, n_scenes: int, n_angles: int) -> NDArray:
    """Return angle sets as `check_angles` does, but in their own order. One set serves all."""
    try:
        given = _padded(angles)
    except (TypeError, ValueError) as error:
        raise ValueError(f"angles must hold real angles in degrees ({error}).") from error
    while given.ndim <= n_angles:
        given = given[None]
    if len(given) == 1:
        given = given.repeat(n_scenes, axis=0)
    checked = check_angles(given, n_scenes, "angles", n_angles=n_angles)
    return given if given.shape[1] else checked


def _as_pairs(angles: NDArray, n_scenes: int | None, name: str) -> NDArray:
    if angles.ndim == 2 and np.isnan(angles).all():
        return np.full((*angles.shape, 2), np.nan)
    if angles.shape[-1:] != (2,):
        raise ValueError(
            f"{name} must hold azimuth and elevation, as (n_scenes, n_sources, 2), but has shape "
            f"{angles.shape}."
        )
    return angles.reshape((1, -1, 2) if n_scenes == 1 else (-1, 1, 2))


def azimuth_order(angles: NDArray) -> NDArray:
    """Return the indices, of shape (n_scenes, width), that sort angle sets of either form."""
    if angles.ndim == 2:
        return np.argsort(angles, axis=1)
    return np.lexsort((angles[..., 1], angles[..., 0]), axis=1)


def take_sources(values: NDArray, order: NDArray) -> NDArray:
    """Pick each scene's entries from ``(n_scenes, width, ...)`` by ``(n_scenes, n)`` indices."""
    return values[np.arange(len(values))[:, None], order]


def _padded(y: Any) -> NDArray:
    try:
        values = np.asarray(y)
    except ValueError:
        values = None
    if values is not None and values.dtype != object:
        if values.dtype.kind not in "biuf":
            raise TypeError(f"its dtype is {values.dtype}")
        return values.astype(float)
    rows = [np.atleast_1d(np.asarray(row, dtype=float)) for row in y]
    per_source = {row.shape[1:] for row in rows if row.size} or {()}
    if len(per_source) > 1:
        raise ValueError("some sources have an elevation, and some do not")
    padded = np.full((len(rows), max(map(len, rows), default=0), *per_source.pop()), np.nan)
    for target, row in zip(padded, rows, strict=True):
        if row.size:
            target[: len(row)] = row
    return padded


def count_angles(angles: NDArray) -> NDArray:
    """Count the sources in each row of NaN-padded angles, of either form, or vectors."""
    return (~np.isnan(angles if angles.ndim == 2 else angles[..., 0])).sum(axis=1)


def check_counts(n_sources: Any, n_scenes: int, n_sensors: int, max_sources: int) -> NDArray:
    """Return one source count for each scene, each below ``n_sensors``."""
    if type(n_sources) is int and 0 <= n_sources <= min(n_sensors - 1, max_sources):
        return np.full(n_scenes, n_sources)
    counts = np.asarray(n_sources)
    whole = counts.dtype.kind in "iuf" and np.isfinite(counts).all() and not (counts % 1).any()
    if not whole or (counts < 0).any():
        raise ValueError(
            f"{option('n_sources')} must be a whole number of at least 0, got {n_sources!r}."
        )
    if counts.shape not in ((), (n_scenes,)):
        raise ValueError(
            f"n_sources must be one number, or one for each of the {n_scenes} scenes, but has "
            f"shape {counts.shape}."
        )
    most = int(counts.max())
    if most >= n_sensors:
        raise ValueError(
            f"{most} sources need more than {n_sensors} sensors. Ask for at most "
            f"{n_sensors - 1} sources."
        )
    if most > max_sources:
        raise ValueError(f"n_sources={most} exceeds max_sources={max_sources}. Raise max_sources.")
    return np.broadcast_to(counts.astype(int), (n_scenes,))


def check_number(
    value: Any,
    name: str,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    whole: bool = False,
    above: bool = False,
    optional: bool = False,
) -> None:
    """Require a finite number from ``low`` (excluded if ``above``) to ``high``."""
    if value is None and optional:
        return
    kind = numbers.Integral if whole else numbers.Real
    is_number: bool = isinstance(value, kind) and not isinstance(value, bool)
    if is_number and abs(value) < np.inf and low <= value <= high and not (above and value == low):
        return
    limits = [f"{'above' if above else 'at least'} {low:g}"] if low > -np.inf else []
    limits += [f"at most {high:g}"] if high < np.inf else []
    wanted = ", ".join(["a whole number" if whole else "a finite number", *limits])
    raise ValueError(f"{option(name)} must be {wanted}, got {value!r}.")


def check_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Require one of a few named values."""
    if not (np.isscalar(value) or value is None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def make_rng(random_state: Seed) -> np.random.Generator:
    """Turn a scikit-learn ``random_state`` into a generator, leaving the global one alone."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31))
    if not isinstance(random_state, np.random.Generator):
        check_number(random_state, "random_state", 0, whole=True, optional=True)
    return np.random.default_rng(random_state)
