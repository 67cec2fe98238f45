"""Naming the channels that a fault has spoiled."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import _as_numeric_3d, _check_finite, chunks
from ..arrays import ULA, SensorArray, stated_sensors
from ._coherence import find_copies, find_hiss, find_unplugged, judge_waveforms
from ._levels import find_clipped, find_dead

_MEANINGS = {
    "dead": "dead (silent or stuck)",
    "unplugged": "unplugged or out of step (none of the signal that the others share)",
    "hissing": "hissing (far more noise than the others)",
    "duplicated": "duplicated (the same samples as another channel)",
    "clipped": "clipped (too much gain)",
    "processed": "no microphone of this array (a processed or playback signal)",
}
# Quantised samples are often zero or equal by chance, and a deep fade looks like silence.
_MIN_SAMPLES = 4
_N_PIECES, _PIECE = 8, 4096


def check_channels(X: ArrayLike, array: SensorArray | None = None) -> NDArray:
    """Name each channel's fault, where the scene shows one beyond doubt.

    ============== ===========================================================================
    "dead"         zero, or stuck at one value, while others vary
    "unplugged"    it shares no signal with the others, which share one among themselves
    "hissing"      its own noise is ten times that of the others, or more
    "duplicated"   a copy of another channel; both are named unless ``array`` shows which
    "clipped"      2% of its samples or more lie on the converter's limits
    ============== ===========================================================================

    The channels are compared with each other, so most of them must work. An unplugged one
    needs about 50 snapshots to show, and more if the source is weak. Of a long scene, 32,768
    samples are examined, in pieces spread along it. Clipping shows only in samples that have not
    been filtered or calibrated.

    Parameters
    ----------
    X : array-like of shape (n_scenes, n_sensors, n_snapshots)
        Complex snapshots or real waveforms. A 2-D array is one scene.
    array : SensorArray, optional
        For complex data, it tells an unplugged antenna from one at which coherent sources cancel.
        By default a uniform line is assumed for that.

    Returns
    -------
    ndarray of str, of shape (n_scenes, n_sensors)
        The faults, with "" for a healthy channel.

    See Also
    --------
    describe_faults : Puts a row of the result into words.
    usable_channels : Says which channels to keep.

    Examples
    --------
    >>> from skdoa.datasets import make_doa
    >>> from skdoa.diagnostics import check_channels
    >>> X, _ = make_doa(1, n_sensors=4, n_snapshots=200, doas=[20], clean_share=1, random_state=0)
    >>> X[0, 2] = 0
    >>> check_channels(X).tolist()
    [['', '', 'dead', '']]
    """
    scenes = _as_numeric_3d(X)
    n_scenes, n_sensors, n_samples = scenes.shape
    if stated_sensors(array) not in (None, n_sensors):
        raise ValueError(f"X has {n_sensors} sensors, but the array has {stated_sensors(array)}.")
    faults = np.full((n_scenes, n_sensors), "", "U10")
    if n_samples < _MIN_SAMPLES or n_sensors < 2:
        return faults
    for rows in chunks(n_scenes, n_sensors * max(n_sensors, min(n_samples, _N_PIECES * _PIECE))):
        excerpt = _excerpt(scenes[rows])
        _check_finite(excerpt)
        dead = find_dead(scenes[rows], excerpt)
        found = _compare(excerpt, ~dead, array) | {"dead": dead}
        # What clipping adds to a channel is noise of its own.
        found["clipped"] = find_clipped(excerpt) & ~found["duplicated"] & ~found["unplugged"]
        for name, where in found.items():
            faults[rows][where] = name
    return faults


def _excerpt(scenes: NDArray) -> NDArray:
    """Return whole pieces, since every nth sample of a tone could be constant."""
    if scenes.shape[2] > _N_PIECES * _PIECE:
        starts = np.linspace(0, scenes.shape[2] - _PIECE, _N_PIECES).astype(int)
        scenes = np.concatenate([scenes[..., at : at + _PIECE] for at in starts], axis=2)
    return np.ascontiguousarray(scenes, complex if scenes.dtype.kind == "c" else float)


def _compare(scenes: NDArray, live: NDArray, array: SensorArray | None) -> dict[str, NDArray]:
    """Return the faults that show in how the live channels go together."""
    _, n_sensors, n_samples = scenes.shape
    is_complex = scenes.dtype.kind == "c"
    with np.errstate(over="ignore", invalid="ignore"):
        whole = scenes @ scenes.conj().swapaxes(1, 2) / n_samples
    if not np.isfinite(whole).all():
        raise ValueError("X is too large to square. Scale it to within 1e-100 to 1e100.")
    mean = scenes.mean(axis=2, keepdims=True)
    offset = mean * mean.conj().swapaxes(1, 2)
    # Offsets would tie an unplugged channel to the others, but a still target is one too.
    still = np.einsum("nii->n", offset).real > np.einsum("nii->n", whole).real / 2
    covariance = whole - offset * ~(still & is_complex)[:, None, None]
    power = np.maximum(np.einsum("nii->ni", covariance).real, 0)
    live = live & (power > 0)
    scale = live / np.sqrt(np.where(live, power, 1))
    coherence = covariance * (scale[:, :, None] * scale[:, None, :])

    copies = find_copies(coherence, n_samples, array if is_complex else None)
    live &= ~copies
    coherence *= live[:, :, None] & live[:, None, :]
    if is_complex:
        hissing = find_hiss(scenes, coherence, power, live)
        unplugged = find_unplugged(coherence, power, live, n_samples, array or ULA(n_sensors))
    else:
        hissing, unplugged = np.stack(list(map(judge_waveforms, scenes, live)), axis=1)
    return {"unplugged": unplugged, "hissing": hissing, "duplicated": copies}


def describe_faults(faults: ArrayLike, channels: Sequence[int] | None = None) -> str:
    """Put one scene's faults into words, or return "" if it has none.

    Parameters
    ----------
    faults : array-like of str, of shape (n_sensors,)
        A row from `check_channels`.
    channels : sequence of int, optional
        The numbers by which to call the channels. By default they count from 0.

    Examples
    --------
    >>> from skdoa.diagnostics import describe_faults
    >>> describe_faults(["", "clipped", "", "clipped"])
    'channels 1 and 3 are clipped (too much gain)'
    """
    names = np.asarray(faults)
    numbers = np.arange(len(names)) if channels is None else np.asarray(channels)
    clauses = []
    for name, meaning in _MEANINGS.items():
        if found := list(map(str, numbers[names == name])):
            *others, last = found
            who = f"channels {', '.join(others)} and {last} are" if others else f"channel {last} is"
            clauses.append(f"{who} {meaning}")
    return "; ".join(clauses)


def usable_channels(faults: ArrayLike, least: int = 3) -> NDArray:
    """Say which channels to keep: the healthy ones, where they suffice.

    A clipped channel still has about the right phase, so such channels are kept unless three
    quarters of the array is healthy.

    Parameters
    ----------
    faults : array-like of str, of shape (..., n_sensors)
        From `check_channels`.
    least : int, default=3
        The fewest channels that suffice. A scene that has fewer keeps all its channels.

    Returns
    -------
    ndarray of bool, shaped as ``faults``

    Examples
    --------
    >>> from skdoa.diagnostics import usable_channels
    >>> usable_channels(["dead", "", "", ""]).tolist()
    [False, True, True, True]
    """
    names = np.asarray(faults)
    healthy = names == ""
    enough = healthy.sum(axis=-1, keepdims=True) >= max(least, 0.75 * names.shape[-1])
    kept = healthy | ((names == "clipped") & ~enough)
    return kept | (kept.sum(axis=-1, keepdims=True) < least)


def choices_of_channels(faults: NDArray, least: int) -> list[NDArray]:
    """Return the masks to try before all channels: the usable ones, and their longest run."""
    if (usable := usable_channels(faults, least)).all():
        return []
    runs = np.where(usable, np.cumsum(~usable), -1)
    longest = runs == np.bincount(runs[usable]).argmax()
    return [usable, longest] if least <= longest.sum() < usable.sum() else [usable]
