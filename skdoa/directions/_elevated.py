"""The warning that a search of azimuth alone has missed a source above or below it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, inner, quadratic_form, unmixing
from .._validation import MAX_GRID_POINTS, chunks, count_angles
from .._wording import either, warn
from ..arrays import drop_sensors
from ._make import direction_space
from ._scanner import Scanner
from ._space import DirectionSpace

# These bound the cost, whatever the size of the job.
_MOST_SCENES, _MOST_SENSORS, _MOST_SNAPSHOTS, _GLANCED_SNAPSHOTS = 16, 64, 4096, 8
# How many times the searched directions' best power an elevated one must have: if it leaves little
# unexplained, and otherwise. Errors of gain, phase and position stay below these.
_BETTER, _FAR_BETTER = 1.15, 2.0
# What a strong source leaks through an imperfect array is a smaller share of the signal than this.
_SMALLEST_SHARE = 0.05
# A ratio of powers that neither sampling nor unequal channels give.
_CLEAR = 8
# Above this elevation an azimuth means little, and a DC offset lies there too.
OVERHEAD = 87


class ElevationWarning(UserWarning):
    """A direction at another elevation fits the data clearly better than those searched."""


class _Rival(NamedTuple):
    """The whole sky and the whole circle, as at most `_MOST_SENSORS` sensors see them."""

    sensors: NDArray
    sky: DirectionSpace
    everywhere: Scanner
    level: Scanner


@lru_cache(maxsize=4)
def _rival(space: DirectionSpace) -> _Rival | None:
    """Return None where the array cannot search elevation, or is too wide to do so quickly."""
    array, elevation = space.array, space.elevations[0]
    # Any regular choice of sensors would have grating lobes.
    shuffled = np.random.default_rng(0).permutation(array.n_sensors)
    kept = drop_sensors(array, shuffled[_MOST_SENSORS:])
    try:
        sky = direction_space(kept, elevation=True)
        points = sky.coarse(0.5)
        level = direction_space(kept, np.arange(-180, 180), elevation).coarse(0.15)
    except ValueError:
        return None
    if len(points) > MAX_GRID_POINTS:
        return None
    points = sky.coarse(0.2) if len(points) < 500 else points
    return _Rival(np.sort(shuffled[:_MOST_SENSORS]), sky, Scanner(sky, points), Scanner(sky, level))


def warn_if_elevated(
    space: DirectionSpace, scenes: NDArray, angles: NDArray, *, precomputed: bool = False
) -> None:
    """Raise an `ElevationWarning` if another elevation clearly beats a search of azimuth alone.

    Each source in turn is set free, with the others projected out, and the power of the best
    direction in the sky is compared with that of the best azimuth. Of a batch, 16 scenes are
    examined before the rest: half spread evenly, and half those that their sources explain worst.

    Parameters
    ----------
    space : DirectionSpace
        What was searched. Nothing happens if that included elevation, or if the array is a line.
    scenes : complex ndarray of shape (n_scenes, n_sensors, n_snapshots)
        The snapshots.
    angles : ndarray of shape (n_scenes, width)
        The azimuths found, in degrees, with NaN after them.
    precomputed : bool, default=False
        Whether the scenes are covariances.
    """
    for scene, clause in list(find_elevated(space, scenes, angles, precomputed).items())[:1]:
        remedy = either("elevation=True", "--elevation")
        warn(f"In scene {scene}, {clause}. Search both angles, with {remedy}.", ElevationWarning)


def find_elevated(
    space: DirectionSpace, scenes: NDArray, angles: NDArray, precomputed: bool = False
) -> dict[int, str]:
    """Describe, by scene, the directions at other elevations that beat a search of azimuth."""
    rival = _rival(space) if space.n_angles == 1 else None
    if rival is None:
        return {}
    vectors = space.to_vectors(angles[:, : max(1, count_angles(angles).max())])
    n_snapshots = _MOST_SNAPSHOTS if precomputed else min(scenes.shape[2], _MOST_SNAPSHOTS)

    def examine(rows: NDArray) -> Iterator[tuple[int, NDArray]]:
        covariance = np.stack([_covariance(scenes[i], rival.sensors, precomputed) for i in rows])
        cases = _all_elevated(rival, covariance, n_snapshots)
        for index, better in (*cases, *_beaten(rival, covariance, vectors[rows], n_snapshots)):
            yield int(rows[index]), better

    suspects = _suspects(rival, scenes, vectors, precomputed)
    beaten = dict(examine(suspects))
    if beaten:
        rest = np.setdiff1d(np.arange(len(scenes)), suspects)
        for part in chunks(len(rest), 1, 256):
            beaten.update(examine(rest[part]))
    found = {}
    for scene in sorted(beaten):
        azimuth, elevation = rival.sky.to_angles(beaten[scene])
        found[scene] = (
            f"a source near azimuth {azimuth:.0f}°, elevation {elevation:.0f}° fits clearly better "
            f"than the elevation of {space.elevations[0]:g}° that the azimuths assume, so they may "
            "be wrong" + ". A receiver's DC offset looks the same" * bool(elevation > OVERHEAD)
        )
    return found


def _suspects(rival: _Rival, scenes: NDArray, vectors: NDArray, precomputed: bool) -> NDArray:
    if len(scenes) <= _MOST_SCENES:
        return np.arange(len(scenes))
    explained = np.ones(len(scenes))
    stride = 1 if precomputed else -(-scenes.shape[2] // _GLANCED_SNAPSHOTS)
    for rows in chunks(len(scenes), scenes[0, :, ::stride].size, 2**16):
        glance = scenes[rows, :, ::stride][:, rival.sensors].astype(complex, order="C")
        beams = rival.sky.steering(vectors[rows]).conj().swapaxes(1, 2) @ glance
        with np.errstate(all="ignore"):
            heard, total = (np.einsum("nij,nij->n", *[z.view(float)] * 2) for z in (beams, glance))
            # A scene without sources is usually noise, and would crowd out the rest.
            explained[rows] = np.where(heard > 0, heard / total, np.inf)
    worst = np.argpartition(explained, _MOST_SCENES // 2)[: _MOST_SCENES // 2]
    return np.union1d(worst, np.linspace(0, len(scenes) - 1, _MOST_SCENES // 2).astype(int))


def _covariance(scene: NDArray, sensors: NDArray, precomputed: bool) -> NDArray:
    """Return a scene's covariance with a trace of 1, or zeros."""
    if precomputed:
        covariance = scene[np.ix_(sensors, sensors)].astype(complex)
    else:
        snapshots = scene[sensors, :: -(-scene.shape[1] // _MOST_SNAPSHOTS)].astype(complex)
        covariance = snapshots @ snapshots.conj().T
    return covariance / (covariance.trace().real or 1)


def _all_elevated(
    rival: _Rival, covariance: NDArray, n_snapshots: int
) -> Iterator[tuple[int, NDArray]]:
    """Yield the scenes whose signal subspace holds an elevated direction, but no level one.

    To free one source at a time does not help there, since the others stay misplaced.
    """
    n_sensors = covariance.shape[1]
    if n_snapshots < 2 * n_sensors:
        return
    values, axes = np.linalg.eigh(covariance)
    signal = values > _CLEAR * values[:, 1:2]
    rows = np.flatnonzero(signal.sum(axis=1) > 1)
    quiet = axes[rows] * ~signal[rows, None]
    for row, projector in zip(rows.tolist(), quiet @ adjoint(quiet), strict=True):
        matrices = np.array([projector, np.eye(n_sensors)])
        if (level := np.divide(*rival.level.beams(matrices)).min()) > _SMALLEST_SHARE / 2:
            sky = np.divide(*rival.everywhere.beams(matrices))
            if sky.min() * _CLEAR < level:
                yield row, rival.everywhere.points[sky.argmin()]


def _beaten(
    rival: _Rival, covariance: NDArray, vectors: NDArray, n_snapshots: int
) -> Iterator[tuple[int, NDArray]]:
    """Yield the scenes in which an elevated direction wins, with that direction."""
    n_sensors, counts = covariance.shape[1], np.maximum(count_angles(vectors), 1)
    # With hardly more sensors than sources, any direction fits.
    tried = (np.arange(vectors.shape[1]) < counts[:, None]) & (counts < n_sensors - 1)[:, None]
    scene, freed = np.nonzero(tried)
    steering = rival.sky.steering(vectors)[scene]
    others = steering * (np.arange(vectors.shape[1]) != freed[:, None])[:, None]
    projector = np.eye(n_sensors) - others @ unmixing(others)
    residual = projector @ covariance[scene] @ projector
    own = steering[np.arange(len(scene)), :, freed][..., None]
    found = _powers(quadratic_form(residual, own), quadratic_form(projector, own), inner(own, own))[
        :, 0
    ]
    eigenvalues = np.linalg.eigvalsh(residual)
    strongest, spare = eigenvalues[:, -1], n_sensors - counts[scene]
    noise = (eigenvalues.sum(axis=1) - strongest) / spare
    margin = np.maximum(
        noise * (6 / n_snapshots**0.5 + 12 / n_snapshots),
        _SMALLEST_SHARE * (1 - noise * n_sensors),
    )
    # No direction has more power than the leading eigenvector, which clears most scenes unscanned.
    for case in np.flatnonzero(strongest > np.maximum(_BETTER * found, found + margin)):
        matrices = np.array([residual[case], projector[case], np.eye(n_sensors)])
        level, sky = (_powers(*scan.beams(matrices)) for scan in (rival.level, rival.everywhere))
        searched, best = max(level.max(), found[case]), sky.max()
        left = _unexplained(eigenvalues[case, -spare[case] - 1 :], best, n_snapshots)
        factor = _BETTER if left < (best - searched) / 2 else _FAR_BETTER
        if best > max(factor * searched, searched + margin[case]):
            yield int(scene[case]), rival.everywhere.points[sky.argmax()]


def _unexplained(eigenvalues: NDArray, explained: float, n_snapshots: int) -> float:
    """Return the power above the noise that one direction leaves, from ascending eigenvalues."""
    rest = eigenvalues[:-1]
    # Sampling alone spreads the eigenvalues of white noise up to this edge.
    edge = rest[:-1].mean() * (1 + (len(rest) / n_snapshots) ** 0.5) ** 2
    return eigenvalues[-1] - explained + np.maximum(rest - edge, 0).sum()


def _powers(residual: NDArray, passed: NDArray, norms: NDArray) -> NDArray:
    """Return the power that each direction would add to what the other sources explain."""
    return residual / np.maximum(passed, 1e-3 * norms + 1e-300)
