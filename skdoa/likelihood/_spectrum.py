"""A picture of a likelihood fit, for plots."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._algebra import inner, power, quadratic_form
from ._maximum import LikelihoodFit
from ._projection import Projection, unit_trace
from ._scan import Scan


def likelihood_spectrum(scan: Scan, covariance: NDArray, fit: LikelihoodFit) -> NDArray:
    """Return a peak for each source of a fit, at the scan's points, as (n_scenes, n_points).

    A peak is ``power / (1 + loss)``. The loss is the power, in units of the noise's, that would
    go unexplained if that source alone were moved to the point.
    """
    unit, trace = unit_trace(covariance)
    beams, steering = scan.beams(unit), scan.space.steering(fit.directions)
    noise = fit.noise[:, None] + 1e-300
    loading = np.where(fit.uncorrelated[:, None] & (fit.powers > 0), noise, 0) / (
        fit.powers + 1e-300
    )
    # Merged sources can have huge waveforms that cancel.
    heights = np.minimum(fit.powers * power(steering).mean(axis=1), trace[:, None])
    spectrum = np.tile(fit.noise[:, None] / unit.shape[1], len(scan.points))
    for index in range(steering.shape[2]):
        others, own = np.delete(steering, index, axis=2), steering[..., index, None]
        split = Projection.of(others, unit, np.delete(loading, index, axis=1))
        passed = own - others @ (split.unmixing @ own)
        at_source = quadratic_form(unit, passed) / np.maximum(inner(own, passed), 1e-12)
        loss = np.maximum(at_source - scan.leftovers(beams, others, split)[0], 0) * trace[:, None]
        spectrum = np.maximum(spectrum, heights[:, index, None] * (noise / (noise + loss)))
    return spectrum
