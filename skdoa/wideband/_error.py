"""The error of a sound's direction.

The bands' disagreement, the noise and the phases that no direction explains each give a part of its
covariance. Echoes that all bands share leave no such trace, so a log-linear model scales the sum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..directions import DirectionSpace
from ._wavefront import Wavefront

BandScores = Callable[[NDArray], NDArray]
"""Maps vectors (n, 3) to each band's part (n_bands, n) in the objective that placed a source."""

_STENCILS = {
    1: np.array([[0.0], [1], [-1]]),
    2: np.array([[0.0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]]),
}
# Radians of RMS phase between the points of a stencil.
_STEP = 0.01


class ErrorFeatures(NamedTuple):
    """What tells of errors beyond the measured ones. All are between 0 and 1.

    Attributes
    ----------
    constant : float
        1.
    shared, scattered : float
        How far each part of the unexplained phases exceeds what noise would leave.
    reverberation, hiss : float
        The spread of the coherence's lesser eigenvalues, and the least of them.
    oblique, oblique_in_a_room : float
        For a line, how far the source is from broadside, to which echoes pull it.
    lasting, lasting_in_a_room, lasting_and_oblique : float
        How many cells there are. They average noise away, but not an echo's pull.
    narrow, few_sensors : float
        The reciprocals of the numbers of bands and of sensors.
    pair : float
        The incoherence, if there are only two sensors.
    doubt, beside_others : float
        1 less the confidence, and whether the scene has other sources.
    two_angles, two_angles_in_a_room : float
        Whether elevation is searched, which the floor and the ceiling mislead.
    standing_wave : float
        The share of the phase variance that unequal levels account for.
    subspace : float
        Whether MUSIC placed the source.
    """

    constant: float = 0
    shared: float = 0
    scattered: float = 0
    reverberation: float = 0
    hiss: float = 0
    oblique: float = 0
    oblique_in_a_room: float = 0
    lasting: float = 0
    lasting_in_a_room: float = 0
    lasting_and_oblique: float = 0
    narrow: float = 0
    few_sensors: float = 0
    pair: float = 0
    doubt: float = 0
    beside_others: float = 0
    two_angles: float = 0
    two_angles_in_a_room: float = 0
    standing_wave: float = 0
    subspace: float = 0


# Of the logarithm of the error's scale. benchmarks/fit_sound_margin.py prints them.
_COEFFICIENTS = ErrorFeatures(
    constant=-1.06,
    shared=0.56,
    scattered=0.93,
    reverberation=0.55,
    hiss=1.28,
    oblique=-1.39,
    oblique_in_a_room=1.63,
    lasting=-0.36,
    lasting_in_a_room=1.2,
    lasting_and_oblique=1.22,
    narrow=0.53,
    few_sensors=1.55,
    pair=1.54,
    doubt=0.66,
    beside_others=0.15,
    two_angles=-0.03,
    two_angles_in_a_room=0.1,
    standing_wave=-0.05,
    subspace=0.57,
)


class Error(NamedTuple):
    """A vector's covariance (3, 3) as the scene shows it, and the features that scale it."""

    measured: NDArray
    features: ErrorFeatures = ErrorFeatures()

    @property
    def covariance(self) -> NDArray:
        """The covariance whose 90% region holds the truth nine times in ten."""
        return self.measured * np.exp(2 * np.dot(self.features, _COEFFICIENTS))


def direction_error(
    space: DirectionSpace,
    vector: NDArray,
    scores: BandScores,
    front: Wavefront,
    ripple: float = 0,
    **known: float,
) -> Error:
    """Return the error of a peak of ``scores``.

    ``ripple`` is the variance of a narrow sound's log amplitude across the sensors, and ``known``
    are features that the caller has.
    """
    tangents, seconds = space.tangents(vector), front.layout.seconds
    n_sensors, n_angles = len(seconds), len(tangents)
    # A source above a flat board turns its phases more slowly.
    slant = np.linalg.norm(front.vector[:2]) / np.linalg.norm(vector[:2]) if n_angles == 1 else 1
    rates = 2 * np.pi * front.hertz * slant * (seconds - seconds.mean(axis=0)) @ tangents.T
    metric = rates.T @ rates / n_sensors + 1e-12 * np.eye(n_angles)
    steps = tangents * (_STEP / np.sqrt(np.maximum(metric.diagonal(), 0.01)))[:, None]
    scatter, n_bands = _band_scatter(vector, steps, scores)

    # Phase errors that mimic a direction are as large as those, in other dimensions, that do not.
    dof = max(n_sensors - 1 - n_angles, 1)
    variance = max(front.shared - 2 * front.noise, 0) / dof * (1 + 2 / (dof * n_bands))
    variance += front.noise / (4 * n_sensors) + front.layout.array.response_error**2 / (
        2 * n_sensors
    )
    standing = max(ripple - front.noise, 0) / 2
    variance += standing
    measured = scatter + variance * tangents.T @ np.linalg.solve(metric, tangents)

    lesser = front.shares @ np.linalg.eigvalsh(front.coherence)[:, [0, -2]]
    in_a_room, incoherence = _saturated(lesser[1] - lesser[0], 0.3), 1 - front.coherent
    extents, axes = np.linalg.eigh(space.phase_metric)
    sine = abs(vector @ axes[:, 2]) * (extents[1] < 1e-3 * extents[2])
    features = ErrorFeatures(
        constant=1,
        shared=_saturated(front.shared * n_sensors / dof, 3 * front.noise),
        scattered=_saturated(front.scattered * n_sensors / dof, n_bands * front.noise),
        reverberation=in_a_room,
        hiss=_saturated(lesser[0], 0.1),
        oblique=sine**2 * _saturated(incoherence, 0.1),
        oblique_in_a_room=sine * in_a_room,
        lasting=(lasting := _saturated(front.cells_in_a_band, 40)),
        lasting_in_a_room=lasting * in_a_room,
        lasting_and_oblique=lasting * sine * in_a_room,
        narrow=1 / n_bands,
        few_sensors=1 / n_sensors,
        pair=incoherence * (n_sensors == 2),
        standing_wave=standing / variance,
        two_angles=n_angles - 1,
        two_angles_in_a_room=(n_angles - 1) * in_a_room,
    )
    return Error(measured, features._replace(**known))


def _saturated(value: float, half: float) -> float:
    return max(value, 0) / (max(value, 0) + half)


def _band_scatter(vector: NDArray, steps: NDArray, scores: BandScores) -> tuple[NDArray, float]:
    """Return Huber's sandwich covariance (3, 3) of a peak, and the effective number of bands."""
    values = scores(vector + _STENCILS[len(steps)] @ steps)
    slopes = (values[:, 1::2] - values[:, 2::2])[:, : len(steps)] / 2
    bends = 2 * values[:, :1] - values[:, 1::2] - values[:, 2::2]
    total = bends.sum(axis=0)
    curvature = np.diag(total[: len(steps)])
    if len(steps) == 2:
        curvature[0, 1] = curvature[1, 0] = (total[2] - total[0] - total[1]) / 2
    shares = np.maximum(bends[:, : len(steps)].sum(axis=1), 0) + 1e-100
    shares /= shares.sum()
    # At the edge of the view, the top of the peak may lie beyond it.
    slopes -= shares[:, None] * slopes.sum(axis=0)
    sizes, axes = np.linalg.eigh(curvature)
    shifts = slopes @ (axes / (np.abs(sizes) + 1e-50)) @ axes.T @ steps
    return shifts.T @ shifts, float(1 / (shares**2).sum())
