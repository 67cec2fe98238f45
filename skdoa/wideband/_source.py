"""What is known of one located sound."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..diagnostics._margin_interval import to_degrees
from ..directions import DirectionSpace
from ._error import Error


@dataclass
class Source:
    """A direction, with its uncertainty and any flags that it raises.

    Attributes
    ----------
    vector : ndarray of shape (3,)
        Towards the source.
    confidence : float
        From 0 to 1.
    error : Error
        How far the vector may be out.
    power : float
        The mean square at a sensor, or NaN if it is yet to be measured within the band.
    flags : dict
        A clause for each flag's word.
    rival : ndarray of shape (3,), optional
        An alias that fits as well.
    arrival : ndarray of shape (3,), optional
        The vector at the height that fits best, where only its azimuth is reported.
    """

    vector: NDArray
    confidence: float
    error: Error
    power: float = np.nan
    flags: dict[str, str] = field(default_factory=dict)
    rival: NDArray | None = None
    arrival: NDArray | None = None

    @property
    def variance(self) -> float:
        """The mean square of the error, in radians."""
        return float(self.error.covariance.trace())


def margins(space: DirectionSpace, sources: list[Source]) -> NDArray:
    """Return the degrees within which each source lies nine times in ten."""
    vectors = np.array([source.vector for source in sources])
    tangents = space.tangents(vectors)
    to_steps = np.linalg.solve(tangents @ tangents.swapaxes(1, 2), tangents)
    errors = (
        to_steps
        @ np.array([source.error.covariance for source in sources])
        @ to_steps.swapaxes(1, 2)
    )
    errors = (errors + 1e-18 * np.eye(space.n_angles))[:, None]
    degrees = to_degrees(space, vectors, np.ones(1), np.zeros(errors.shape[:3]), errors)
    for index, source in enumerate(sources):
        if source.rival is not None:
            degrees[index] += space.distance(source.vector, source.rival)
    return np.minimum(degrees, 180)
