"""The errors of a board's gains that a frame's own targets show."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..likelihood import power
from ._waves import Fits, WaveModel

# A median of three outvotes one cell that holds several targets. At 15 dB, a cell gives each gain
# to within a fifth.
_FEWEST_CELLS, _LEAST_SNR = 3, 30.0
# Fitting a median to three cells of noise alone lowers their residuals by less than this factor.
_LEAST_IMPROVEMENT = 3.0
# Gains further from 1 than this are no small errors, and the fits behind them cannot be trusted.
_LARGEST_ERROR = 0.7


def shared_gains(model: WaveModel, snapshots: NDArray, fits: Fits, frame: NDArray) -> NDArray:
    """Return, for each cell, the departure from one wave that its frame's strong cells share.

    A gain error is the same in every cell, and a second target is not. The gains are 1 unless they
    clearly help. They lack any part that mimics a change of direction, which takes a reflector.
    """
    gains, used = np.ones_like(snapshots), model.gains != 0
    cells, best = np.arange(len(snapshots)), fits.residual.argmin(axis=1)
    residual = fits.residual[cells, best]
    strong = power(snapshots).mean(axis=1) > _LEAST_SNR
    for number in np.unique(frame):
        rows = np.flatnonzero(strong & (frame == number))
        if len(rows) < _FEWEST_CELLS:
            continue
        if np.median(residual[rows]) < _LEAST_IMPROVEMENT * model.dof(1):
            continue
        steering = model.space.steering(fits.directions[rows, best[rows]])[..., 0]
        steering = (steering * model.rotations[fits.aliases[rows, best[rows], 0]])[:, used]
        heard = snapshots[rows][:, used]
        amplitudes = (steering.conj() * heard).sum(axis=1) / power(steering).sum(axis=1)
        waves = steering * amplitudes[:, None]
        shared = np.median((heard / waves).real, axis=0) + 1j * np.median(
            (heard / waves).imag, axis=0
        )
        left = power(heard - shared * waves).sum(axis=1)
        helps = np.median(_LEAST_IMPROVEMENT * left - residual[rows]) < 0
        if helps and abs(shared - 1).max() < _LARGEST_ERROR:
            gains[np.ix_(frame == number, used)] = shared
    return gains
