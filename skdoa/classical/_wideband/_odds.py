"""The odds that a candidate after the first is a source, and not an echo."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ._candidates import Candidate, Support

# Log odds for each unit of support, and with none. benchmarks/fit_sound_count.py prints them.
_CHANGING = Support(2.0, 2.9, 0.6, 1.24, 0.55, -1.4, 1.7, 1.35), -3.9
_STEADY = Support(-3.2, 2.25, 1.4, 0.13, 1.1, -1.0, 0.0, 0.9), -5.4


def terms(candidates: list[Candidate]) -> NDArray:
    """Return a row for each candidate, of which its log odds are a linear function.

    A talker has moments to itself and an echo has none, but among steady sounds that tells nothing.
    So the support is split between two sets of odds, by how much the sounds swell and fade.
    """
    swell = np.array([candidate.swell for candidate in candidates])
    changing = expit(6 * (np.maximum(swell, swell[0]) - 0.7))[:, None]
    support = np.array([(*candidate.support, 1) for candidate in candidates])
    return np.hstack([changing * support, (1 - changing) * support])


def credibility(candidates: list[Candidate]) -> NDArray:
    """Return the chance that each candidate is a source, given that the first is one."""
    if not candidates:
        return np.empty(0)
    return np.r_[1, expit(terms(candidates)[1:] @ np.hstack([*_CHANGING, *_STEADY]))]
