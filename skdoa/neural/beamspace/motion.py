"""Joining the pieces into which the network splits a source that moves.

The network ignores the snapshots' order, so to it a moving source is several close ones. In time
they differ: the beam that best fits each stretch of the scene glides along a moving source's path,
but hops at random between sources that sound together, and jumps between those that take turns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._algebra import adjoint, clip, power, unmixing
from ..._validation import take_sources
from ...arrays import line_response
from ...diagnostics._separation import LONGEST_JUMP, MOST_ROUGHNESS, N_STRETCHES
from ...peaks import parabola_vertex
from .cells import wrap
from .scaled_scenes import ScaledScenes

_MOST_PER_STRETCH, _N_BEAMS = 128, 32
# Beamwidths between pieces. The second try frees a moving source of a still neighbour.
_GAPS = (1.5, 0.6)
_LEAST_EXPLAINED = 0.75
_ACROSS = np.linspace(0, 1, _N_BEAMS)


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
    ascending = np.sort(frequency, axis=1)
    gaps = (ascending[:, 1:] - ascending[:, :-1]) * n_sensors
    if n_snapshots < N_STRETCHES or not (gaps < _GAPS[0]).any():
        return frequency, confidence
    frequency, tried = frequency.copy(), set()
    for gap in _GAPS:
        groups = [g for g in _groups(frequency, gap / n_sensors) if _key(g) not in tried]
        tried |= set(map(_key, groups))
        for group, centre in _moving(scaled, frequency, groups) if groups else ():
            frequency[group.scene, group.members] = np.nan
            frequency[group.scene, group.members.argmax()] = wrap(centre)
    absent = np.isnan(frequency)
    order = absent.argsort(axis=1, kind="stable")
    return take_sources(frequency, order), take_sources(np.where(absent, np.nan, confidence), order)


def _key(group: _Group) -> tuple[int, bytes]:
    return group.scene, group.members.tobytes()


def _groups(frequency: NDArray, gap: float) -> list[_Group]:
    ascending = np.sort(frequency, axis=1)
    linked = np.zeros((len(frequency), frequency.shape[1] + 1), int)
    linked[:, 1:-1] = ascending[:, 1:] - ascending[:, :-1] < gap
    edges = linked[:, 1:] - linked[:, :-1]
    scenes, first = (edges > 0).nonzero()
    low, high = ascending[scenes, first], ascending[edges < 0]
    members = (frequency[scenes] >= low[:, None]) & (frequency[scenes] <= high[:, None])
    return list(map(_Group, scenes.tolist(), members, low.tolist(), high.tolist()))


def _moving(
    scaled: ScaledScenes, frequency: NDArray, groups: list[_Group]
) -> list[tuple[_Group, NDArray]]:
    """Return the groups that are one moving source, each with its mean frequency."""
    _, n_sensors, n_snapshots = scaled.shape
    scenes, members, low, high = map(np.array, zip(*groups, strict=True))
    n_picked = N_STRETCHES * min(n_snapshots // N_STRETCHES, _MOST_PER_STRETCH)
    picked = np.rint(np.arange(n_picked) * ((n_snapshots - 1) / (n_picked - 1))).astype(int)
    snapshots = scaled.excerpt(scenes, picked)

    sources = line_response(frequency[scenes], n_sensors)
    others = sources * ~members[:, None]
    nulling = np.eye(n_sensors) - others @ unmixing(others, 1e-9)
    # The pieces may lie well inside the path.
    margin = clip(0.6 * (high - low), 0.15 / n_sensors, 0.6 / n_sensors)
    scan = (low - margin)[:, None] + (high - low + 2 * margin)[:, None] * _ACROSS
    beams = nulling @ line_response(scan, n_sensors)
    powers = power(adjoint(beams) @ snapshots) / power(beams).sum(axis=1)[..., None]
    powers = powers.reshape(len(groups), _N_BEAMS, N_STRETCHES, -1).mean(axis=3).mT

    paths, peaks = _summits(powers)
    # In a fade or a pause the best beam points anywhere.
    active = peaks > 0.15 / N_STRETCHES * peaks.sum(axis=1, keepdims=True)
    moving = []
    for index in np.flatnonzero(_glide(paths, active)):
        group, path = groups[index], paths[index, active[index]]
        pieces = nulling[index] @ sources[index][:, group.members]
        n_sources = int(np.count_nonzero(~np.isnan(frequency[group.scene])))
        gain = peaks[index].mean() - _summits(powers[index].mean(axis=0))[1]
        if gain > _LEAST_EXPLAINED * _spread_power(snapshots[index], pieces, n_sources):
            moving.append((group, np.interp(path.mean(), np.arange(_N_BEAMS), scan[index])))
    return moving


def _summits(spectra: NDArray) -> tuple[NDArray, NDArray]:
    """Return the fractional place and the height of the maxima along the last axis."""
    top = clip(spectra.argmax(axis=-1), 1, _N_BEAMS - 2)
    heights = take_sources(spectra.reshape(-1, _N_BEAMS), top.reshape(-1, 1) + np.arange(-1, 2))
    shift, (left, centre, right) = parabola_vertex(heights, 1.0), heights.T
    peak = centre + shift * (right - left + shift * (left + right - 2 * centre)) / 2
    return top + shift.reshape(top.shape), peak.reshape(top.shape)


def _glide(paths: NDArray, active: NDArray) -> NDArray:
    """Return which paths are smooth over their active stretches."""
    order = (~active).argsort(axis=1, kind="stable")
    paths, active = take_sources(paths, order), take_sources(active, order)
    lengths = active.sum(axis=1)
    centres = (paths * active).sum(axis=1) / np.maximum(lengths, 1)
    steps = (paths[:, 1:] - paths[:, :-1]) * active[:, 1:]
    swings = (paths - centres[:, None]) * active
    return (
        (lengths >= N_STRETCHES // 2)
        & (np.vecdot(steps, steps) < MOST_ROUGHNESS * np.vecdot(swings, swings))
        & (np.abs(steps).max(axis=1) < LONGEST_JUMP * np.ptp(swings, axis=1))
    )


def _spread_power(snapshots: NDArray, pieces: NDArray, n_sources: int) -> float:
    """Return the power in the pieces' span that no one wavefront holds, less the noise's."""
    covariance = snapshots.astype(complex) @ snapshots.conj().T / snapshots.shape[1]
    noise = np.median(np.linalg.eigvalsh(covariance)[: len(covariance) - n_sources])
    basis = np.linalg.qr(pieces)[0]
    return float((np.linalg.eigvalsh(basis.conj().T @ covariance @ basis)[:-1] - noise).sum())
