"""Which candidate stands for which true source."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from ...likelihood import Manifold
from .features import Candidates

# In radians of RMS phase. Sources often lie near real interference, so that gets less reach.
_POINT_REACH, _INTERFERER_REACH = 0.9, 0.35


def targets(manifold: Manifold, candidates: Candidates, true: NDArray) -> NDArray:
    """Return each candidate's label and its way to its source, as (n_scenes, n_candidates, 4).

    ``true`` holds unit vectors, padded with NaN. Of the candidates near a source, the stronger
    is preferred: the network can tell which that is, and not which is nearer.
    """
    ways = (true[:, None] - candidates.directions[:, :, None]) @ manifold.metric
    distance = np.nan_to_num(np.linalg.norm(ways, axis=3), nan=np.inf)
    powers = candidates.powers + 1e-12
    cost = distance - 0.07 * np.log(powers / powers.max(axis=1, keepdims=True))[..., None]
    cost[:, 0] += 0.35
    within = distance < _POINT_REACH
    within[:, 0] = distance[:, 0] < _INTERFERER_REACH
    labelled = np.zeros((*powers.shape, 4), np.float32)
    for scene, costs in enumerate(np.where(within, cost, 4)):
        chosen, sources = linear_sum_assignment(costs)
        matched = within[scene, chosen, sources]
        chosen, sources = chosen[matched], sources[matched]
        labelled[scene, chosen, 0], labelled[scene, chosen, 1:] = 1, ways[scene, chosen, sources]
    return labelled
