"""Joining the pieces into which the network splits a source that moves.

The network ignores the snapshots' order, so to it a moving source is several close ones. In time
they differ: the beam that best fits each stretch of the scene glides along a moving source's path,
but hops at random between sources that sound together, and jumps between those that take turns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cells import steering, wrap
from .scaled_scenes import ScaledScenes, power

_N_STRETCHES, _MOST_PER_STRETCH, _N_BEAMS = 16, 128, 32
# Beamwidths between pieces. The second try frees a moving source of a still neighbour.
_GAPS = (1.5, 0.6)
# A path's mean squared step over its variance is 0.05 if straight, and 2 ± 0.5 at random.
_MOST_ROUGHNESS = 0.6
_LONGEST_JUMP = 0.4
_LEAST_EXPLAINED = 0.75


class _Group(NamedTuple):
    """Close sources of one scene, and the frequencies of the outer two."""

    scene: int
    members: NDArray
    low: float
    high: float


def join_moving(
    scaled: ScaledScenes, frequency: NDArray, confidence: NDArray
) -> tuple[NDArray, NDArray]:
    """Replace each moving source's pieces by one source, at its mean frequency.

    Both arrays have a row for each scene, most confident first and padded with NaN.
    """
    _, n_sensors, n_snapshots = scaled.shape
    if n_snapshots < _N_STRETCHES:
        return frequency, confidence
    frequency, tried = frequency.copy(), set()
    for gap in _GAPS:
        groups = [g for g in _groups(frequency, gap / n_sensors) if _key(g) not in tried]
        tried |= set(map(_key, groups))
        for group, centre in _moving(scaled, frequency, groups) if groups else ():
            frequency[group.scene, group.members] = np.nan
            frequency[group.scene, group.members.argmax()] = wrap(centre)
    order = np.argsort(np.isnan(frequency), axis=1, kind="stable")
    confidence = np.where(np.isnan(frequency), np.nan, confidence)
    return np.take_along_axis(frequency, order, 1), np.take_along_axis(confidence, order, 1)


def _key(group: _Group) -> tuple[int, bytes]:
    return group.scene, group.members.tobytes()


def _groups(frequency: NDArray, gap: float) -> list[_Group]:
    order = np.argsort(frequency, axis=1)
    ascending = np.take_along_axis(frequency, order, 1)
    linked = np.zeros((len(frequency), frequency.shape[1] + 1), int)
    linked[:, 1:-1] = np.diff(ascending, axis=1) < gap
    edges = np.diff(linked, axis=1)
    scenes, first = np.nonzero(edges > 0)
    low, high = ascending[scenes, first], ascending[edges < 0]
    members = (frequency[scenes] >= low[:, None]) & (frequency[scenes] <= high[:, None])
    return list(map(_Group, scenes.tolist(), members, low.tolist(), high.tolist()))


def _moving(
    scaled: ScaledScenes, frequency: NDArray, groups: list[_Group]
) -> list[tuple[_Group, NDArray]]:
    """Return the groups that are one moving source, each with its mean frequency."""
    _, n_sensors, n_snapshots = scaled.shape
    scenes, members, low, high = map(np.array, zip(*groups, strict=True))
    n_picked = _N_STRETCHES * min(n_snapshots // _N_STRETCHES, _MOST_PER_STRETCH)
    picked = np.linspace(0, n_snapshots - 1, n_picked).round().astype(int)
    snapshots = scaled.excerpt(scenes, picked)

    sources = steering(frequency[scenes], n_sensors)
    others = sources * ~members[:, None]
    adjoint = others.conj().swapaxes(1, 2)
    unmix = np.linalg.solve(adjoint @ others + 1e-9 * np.eye(members.shape[1]), adjoint)
    nulling = np.eye(n_sensors) - others @ unmix
    # The pieces may lie well inside the path.
    margin = np.clip(0.6 * (high - low), 0.15 / n_sensors, 0.6 / n_sensors)
    scan = np.linspace(low - margin, high + margin, _N_BEAMS, axis=1)
    beams = nulling @ steering(scan, n_sensors)
    heard = power(beams.conj().swapaxes(1, 2) @ snapshots) / power(beams).sum(axis=1)[..., None]
    heard = heard.reshape(len(groups), _N_BEAMS, _N_STRETCHES, -1).mean(axis=3)

    paths, peaks = _summits(heard)
    gains = peaks.mean(axis=1) - _summits(heard.mean(axis=2, keepdims=True))[1][:, 0]
    # In a fade or a pause the best beam points anywhere.
    audible = peaks > 0.15 * peaks.mean(axis=1, keepdims=True)
    moving = []
    for index in np.flatnonzero(_glide(paths, audible)):
        group, path = groups[index], paths[index, audible[index]]
        pieces = nulling[index] @ sources[index][:, group.members]
        n_sources = int(np.count_nonzero(~np.isnan(frequency[group.scene])))
        if gains[index] > _LEAST_EXPLAINED * _spread_power(snapshots[index], pieces, n_sources):
            moving.append((group, np.interp(path.mean(), np.arange(_N_BEAMS), scan[index])))
    return moving


def _summits(heard: NDArray) -> tuple[NDArray, NDArray]:
    """Return the fractional place and the height of the maxima along the second axis."""
    top = heard.argmax(axis=1, keepdims=True).clip(1, heard.shape[1] - 2)
    left, centre, right = (np.take_along_axis(heard, top + step, 1)[:, 0] for step in (-1, 0, 1))
    slope, bend = (right - left) / 2, 2 * centre - left - right
    shift = slope / np.maximum(bend, np.abs(slope) + 1e-300)
    return top[:, 0] + shift, centre + slope * shift - bend * shift**2 / 2


def _glide(paths: NDArray, audible: NDArray) -> NDArray:
    """Return which paths are smooth over their audible stretches."""
    order = np.argsort(~audible, axis=1, kind="stable")
    paths, audible = (np.take_along_axis(values, order, 1) for values in (paths, audible))
    lengths = audible.sum(axis=1)
    centres = (paths * audible).sum(axis=1) / np.maximum(lengths, 1)
    steps, swings = np.diff(paths, axis=1) * audible[:, 1:], (paths - centres[:, None]) * audible
    return (
        (lengths >= _N_STRETCHES // 2)
        & ((steps**2).sum(axis=1) < _MOST_ROUGHNESS * (swings**2).sum(axis=1))
        & (np.abs(steps).max(axis=1) < _LONGEST_JUMP * np.ptp(swings, axis=1))
    )


def _spread_power(snapshots: NDArray, pieces: NDArray, n_sources: int) -> float:
    """Return the power in the pieces' span that no one wavefront holds, less the noise's."""
    covariance = snapshots.astype(complex) @ snapshots.conj().T / snapshots.shape[1]
    noise = np.median(np.linalg.eigvalsh(covariance)[: len(covariance) - n_sources])
    basis = np.linalg.qr(pieces)[0]
    return float((np.linalg.eigvalsh(basis.conj().T @ covariance @ basis)[:-1] - noise).sum())
