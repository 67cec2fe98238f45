"""A logistic model of whether a candidate after the first is a source or an echo."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ._candidates import Candidate, Features

# The coefficients and the intercept. benchmarks/fit_sound_count.py prints them.
_NONSTATIONARY = (
    Features(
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
_STATIONARY = (
    Features(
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


def nonstationarity(candidates: list[Candidate]) -> NDArray:
    """Return from 0 to 1 whether each candidate, or else the first, rises and falls."""
    modulation = np.array([candidate.modulation for candidate in candidates])
    return expit(8 * (np.maximum(modulation, modulation[0]) - 0.7))


def design_matrix(candidates: list[Candidate]) -> NDArray:
    """Return a row for each candidate, of which its log odds are a linear function.

    A talker has moments to itself and an echo has none, but among steady sounds that tells nothing.
    So the features are split between two sets of coefficients, by how stationary the sounds are.
    """
    changing = nonstationarity(candidates)[:, None]
    features = np.array([(*candidate.features, 1) for candidate in candidates])
    return np.hstack([changing * features, (1 - changing) * features])


def source_probability(candidates: list[Candidate]) -> NDArray:
    """Return the probability that each candidate is a source, given that the first is one."""
    return np.r_[
        1, expit(design_matrix(candidates)[1:] @ np.hstack([*_NONSTATIONARY, *_STATIONARY]))
    ]
