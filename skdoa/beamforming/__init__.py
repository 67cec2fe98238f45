"""Beamformers: the classical weights and their patterns, and the extraction of waveforms."""

from ._extraction import extract_waveforms
from ._separation import separate_sounds
from ._weights import beam_pattern, delay_and_sum_weights, lcmv_weights, mvdr_weights

__all__ = [
    "beam_pattern",
    "delay_and_sum_weights",
    "extract_waveforms",
    "lcmv_weights",
    "mvdr_weights",
    "separate_sounds",
]
