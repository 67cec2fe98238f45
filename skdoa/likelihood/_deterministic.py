"""Deterministic maximum likelihood: the directions whose span leaves least of the data outside."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, diagonal, inner
from ..directions import DirectionSpace
from ._descent import Point, Quadratic, descend, flat_derivatives
from ._projection import Projection, unit_trace


class DeterministicFit(NamedTuple):
    """The model ``x = A s + noise``, with any waveforms ``s``, in the covariance's units.

    Attributes
    ----------
    directions : ndarray of shape (n_scenes, n_sources, 3)
        Unit vectors, or NaN for an absent source.
    powers : ndarray of shape (n_scenes, n_sources)
        Of the least-squares waveforms, with the noise that they pick up. 0 where absent.
    residual : ndarray of shape (n_scenes,)
        The power outside the sources' span, summed over the sensors.
    """

    directions: NDArray
    powers: NDArray
    residual: NDArray


def polish_deterministic(
    space: DirectionSpace,
    covariance: NDArray,
    directions: NDArray,
    max_steps: int = 40,
    tolerance: float = 1e-7,
) -> DeterministicFit:
    """Move all the sources together to the nearest maximum of the deterministic likelihood.

    Damped Gauss-Newton steps lower ``trace((I - A A^+) R)``, and never raise it. The sources may
    be coherent, and one snapshot is enough.

    Parameters
    ----------
    space : DirectionSpace
        The array, and the directions that the sources stay within.
    covariance : ndarray of shape (n_scenes, n_sensors, n_sensors)
        At any scale. A scene of zeros keeps its directions.
    directions : ndarray of shape (n_scenes, n_sources, 3)
        Unit vectors to start from, fewer than the sensors. NaN marks an absent source, in any
        place, and stays.
    max_steps : int, default=40
        With 0, the given directions are only measured.
    tolerance : float, default=1e-7
        A scene stops when a step would add less than this to one snapshot's log-likelihood.

    Returns
    -------
    DeterministicFit
    """
    unit, trace = unit_trace(covariance)
    if directions.size:
        start = Point(directions, np.empty((len(unit), 0)))
        directions = descend(space, deterministic, unit, start, max_steps, tolerance)[0].directions
    split = Projection.of(space.steering(directions), unit)
    powers = diagonal(split.waveforms) * trace[:, None]
    return DeterministicFit(directions, powers, split.residual * trace)


def deterministic(space: DirectionSpace, covariance: NDArray, point: Point) -> Quadratic:
    """Return the cost with the best waveforms and noise power, and Kaufman's Hessian."""
    steering, slopes, owner = flat_derivatives(space, point.directions)
    n_sensors, split = steering.shape[1], Projection.of(steering, covariance)
    gradient, hessian = residual_derivatives(steering, slopes, owner, split)
    weight = n_sensors / split.residual[:, None]
    cost = n_sensors * np.log(split.residual / n_sensors)
    return Quadratic(cost, weight * gradient, weight[..., None] * hessian)


def residual_derivatives(
    steering: NDArray, slopes: NDArray, owner: NDArray, split: Projection
) -> tuple[NDArray, NDArray]:
    """Return the gradient and the Gauss-Newton Hessian of ``split.residual``.

    ``slopes`` has a column for each parameter, and ``owner`` names that column's source.
    """
    outside = slopes - steering @ (split.unmixing @ slopes)
    hessian = (adjoint(outside) @ outside) * split.waveforms[:, owner, owner[:, None]]
    return -2 * inner(outside, split.leak[..., owner]), 2 * hessian.real
