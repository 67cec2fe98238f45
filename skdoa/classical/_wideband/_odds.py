"""The odds that a candidate after the first is a source, and not an echo."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ._candidates import Candidate, Support

# Log odds for each unit of support, and with none. benchmarks/fit_sound_count.py prints them.
_CHANGING = (
    Support(
        lead=0.86,
        apart=4.07,
        phrase=0.68,
        relative=0.97,
        onset=0.85,
        mismatch=-1.27,
        focus=0.91,
        breadth=0.56,
    ),
    -4.59,
)
_STEADY = (
    Support(
        lead=-2.41,
        apart=2.16,
        phrase=1.53,
        relative=0.18,
        onset=1.18,
        mismatch=-1.23,
        focus=-0.39,
        breadth=0.33,
    ),
    -2.64,
)


def is_changing(candidates: list[Candidate]) -> NDArray:
    """Return from 0 to 1 whether each candidate, or else the first, swells and fades."""
    swell = np.array([candidate.swell for candidate in candidates])
    return expit(8 * (np.maximum(swell, swell[0]) - 0.7))


def terms(candidates: list[Candidate]) -> NDArray:
    """Return a row for each candidate, of which its log odds are a linear function.

    A talker has moments to itself and an echo has none, but among steady sounds that tells nothing.
    So the support is split between two sets of odds, by how much the sounds swell and fade.
    """
    changing = is_changing(candidates)[:, None]
    support = np.array([(*candidate.support, 1) for candidate in candidates])
    return np.hstack([changing * support, (1 - changing) * support])


def credibility(candidates: list[Candidate]) -> NDArray:
    """Return the chance that each candidate is a source, given that the first is one."""
    return np.r_[1, expit(terms(candidates)[1:] @ np.hstack([*_CHANGING, *_STEADY]))]
