"""Self-calibration of a scene's channel gains on its loudest sources.

Errors of 0.3 dB and 2 degrees leave a part of a source, 26 dB down, that no plane wave explains.
With gains ``g``, the true responses ``g * a`` lie in the signal subspace. So the gains minimise
``sum_m p_m (g * a_m)^H S^-1 (g * a_m) + |g - 1|^2 / variance``, over the directions too: the
subspace cost of Weiss and Friedlander's self-calibration, under a Gaussian prior.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, diagonal, power, quadratic_form
from ._manifold import Manifold
from ._points import PointFit

# The prior's variance, which is that of errors of 1 dB and 5 degrees.
GAIN_VARIANCE = 0.02
# A larger correction, of 2.5 standard deviations of the prior, is rather an echo or another source.
_LARGEST_VARIANCE = 2.5**2 * GAIN_VARIANCE
# A source below this share of the loudest one's power could be a ghost of such errors.
_LEAST_SHARE = _LARGEST_VARIANCE
# With fewer sensors the limit falls, to 0 at two: what a large correction uncovers can then pass
# for a plane wave by chance, as a receiver's spur does.
_AMPLE_SENSORS = 8
# The data count for this many snapshots at most, which leaves sources free to be correlated.
_MOST_WEIGHT = 8
# Gains that leave more than this share of the misfit were not its cause.
_MOST_LEFT = 0.25
_N_STEPS = 3


def estimate_gains(
    manifold: Manifold, points: PointFit, precision: NDArray, count: NDArray
) -> tuple[NDArray, NDArray]:
    """Return each scene's channel gains, and the sources' directions under those gains.

    The gains are exactly 1 unless the data show errors. ``points`` has the loudest source first,
    ``precision`` is the inverse of its covariance, and ``count`` the independent snapshots in that.
    """
    gains, directions = np.ones(precision.shape[:2], complex), points.directions.copy()
    loud = points.powers * (points.powers > _LEAST_SHARE * points.powers[:, :1])
    n_loud = np.count_nonzero(loud.any(axis=0))
    loud, start = loud[:, :n_loud], directions[:, :n_loud]

    # A source that fits its steering vector has p a^H S^-1 a = 1. One that does not nulls itself.
    allowed = 2 + 2 * manifold.n_sensors / count
    nulling = _self_nulling(manifold.steering(start[:, :1]), precision, loud)
    rows = np.flatnonzero(nulling > allowed)
    if len(rows):
        ideal = _solve(manifold, precision[rows], start[rows], loud[rows], 1e-12)[1]
        nulling[rows] = _self_nulling(manifold.steering(ideal[:, :1]), precision[rows], loud[rows])
        nulled = nulling[rows] > allowed[rows]
        directions[rows[~nulled], :n_loud], rows = ideal[~nulled], rows[nulled]
    if not len(rows):
        return gains, directions

    weights = loud[rows] * np.minimum(np.sqrt(count[rows, None]), _MOST_WEIGHT)
    found, moved = _solve(manifold, precision[rows], start[rows], weights, GAIN_VARIANCE)
    response = found[..., None] * manifold.steering(moved[:, :1])
    left = _self_nulling(response, precision[rows], loud[rows])
    largest = _LARGEST_VARIANCE * min((manifold.n_sensors - 2) / (_AMPLE_SENSORS - 2), 1)
    plausible = power(found - 1).mean(axis=1) < largest
    plausible &= left < allowed[rows] + _MOST_LEFT * nulling[rows]
    gains[rows[plausible]] = found[plausible]
    directions[rows[plausible], :n_loud] = moved[plausible]
    return gains, directions


def _self_nulling(response: NDArray, precision: NDArray, powers: NDArray) -> NDArray:
    """Return the loudest source's power over its Capon estimate."""
    return powers[:, 0] * quadratic_form(precision, response)[:, 0]


def _solve(
    manifold: Manifold, precision: NDArray, directions: NDArray, weights: NDArray, variance: float
) -> tuple[NDArray, NDArray]:
    """Minimise the cost over gains of mean 1, and over directions, by Gauss-Newton steps."""
    n_scenes, n_sensors = precision.shape[:2]
    gains = np.ones((n_scenes, n_sensors, 1), complex)
    weights_by_slope = weights.repeat(manifold.n_angles, axis=1)
    owner = np.arange(weights.shape[1]).repeat(manifold.n_angles)
    same_source = (owner[:, None] == owner) * weights_by_slope[:, None]
    centring = np.eye(n_sensors) - 1 / n_sensors
    for _ in range(_N_STEPS):
        local = manifold.linearize(directions)
        steering = local.steering
        slopes = gains * local.slopes.reshape(n_scenes, n_sensors, -1)
        # The cost is g^H Q g + 2 Re(g^H C t) + t^T D t, for real steps t of the directions.
        quadratic = precision * ((steering.conj() * weights[:, None]) @ steering.swapaxes(1, 2))
        filtered = precision @ slopes
        cross = steering[..., owner].conj() * filtered * weights_by_slope[:, None]
        curvature = (adjoint(slopes) @ filtered).real * same_source
        sides = np.concatenate([quadratic.sum(axis=2, keepdims=True), cross], axis=2)
        system = centring @ quadratic @ centring + np.eye(n_sensors) / variance
        solved = np.linalg.solve(system, centring @ sides)
        coupled = (adjoint(cross) @ solved).real
        curvature -= coupled[..., 1:]
        diagonal(curvature)[...] += 1e-9 * np.abs(diagonal(curvature)) + 1e-6
        steps = np.linalg.solve(curvature, (coupled[..., 0] - cross.sum(axis=1).real)[..., None])
        steps = np.clip(steps, -0.3, 0.3)
        gains = 1 - solved[..., :1] - solved[..., 1:] @ steps
        directions = manifold.move(
            directions, local, steps.reshape(n_scenes, -1, manifold.n_angles)
        )
    return gains[..., 0], directions
