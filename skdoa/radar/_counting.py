"""How many waves each cell holds, given its noise and the board's own errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..likelihood import power
from ._self_calibration import shared_gains
from ._waves import Fits, WaveModel

# Relative RMS errors of a board's response: from a well calibrated one to one that is not at all.
_ARRAY_ERRORS = np.geomspace(0.005, 0.32, 19)
# These are log-likelihoods. Noise gains about 12 from the best of some hundred beams once in a
# few thousand cells.
_NEW_WAVE = 12.0
# The price of two aliases in one cell; the most that one cell says of the array's error; and the
# lead, of 20 to 1, below which an alias is in doubt.
_MIXED_ALIASES, _ONE_CELLS_SAY, _CLEAR_LEAD = 4.0, 8.0, 3.0
# Past this ratio of the waves' powers to the cell's, they mostly cancel, and cannot be told apart.
_MOST_CANCELLATION = 30.0


class Waves(NamedTuple):
    """Each cell's waves, padded with NaN directions, and the verdicts on it.

    ``variance`` is that of the noise and the array's error together, over the noise's. The waves
    fit the snapshots divided by ``gains``.
    """

    directions: NDArray
    aliases: NDArray
    variance: NDArray
    unresolved: NDArray
    ambiguous: NDArray
    gains: NDArray


def resolve(
    model: WaveModel,
    snapshots: NDArray,
    frame: NDArray,
    known_error: NDArray,
    alias_costs: NDArray,
    max_waves: int,
) -> Waves:
    """Add waves to each cell until they explain it, and keep those that the evidence supports.

    Parameters
    ----------
    model : WaveModel
    snapshots : complex ndarray of shape (n_cells, n_channels)
        With noise of unit variance.
    frame : int ndarray of shape (n_cells,)
        Cells of one frame share an estimate of the array's error.
    known_error : ndarray of shape (n_cells,)
        The relative RMS departure from a plane wave that a lone target would have anyway.
    alias_costs : ndarray of shape (n_cells, n_transmitters)
        Minus the log-probability of each alias, from other evidence.
    max_waves : int
        Fewer are fitted if they would leave under a quarter of the channels to test the fit.
    """
    n_cells, fits = len(snapshots), model.add_wave(snapshots, None)
    gains = shared_gains(model, snapshots, fits, frame)
    if len(rows := np.flatnonzero((gains != 1).any(axis=1))):
        snapshots = snapshots / gains
        for old, new in zip(fits, model.add_wave(snapshots[rows], None), strict=True):
            old[rows] = new
    cells, energy = np.arange(n_cells), power(snapshots).sum(axis=1)
    errors = _ARRAY_ERRORS**2 + known_error[:, None] ** 2
    variances = 1 + errors * energy[:, None] / model.n_channels
    orders = [k for k in range(1, max_waves + 1) if k == 1 or 4 * model.dof(k) >= model.n_channels]
    dof = np.maximum(model.dof(np.array(orders)), 0.5)

    residuals = np.full((n_cells, len(orders)), np.inf)
    stages: list[tuple[NDArray, Fits]] = []
    rows = cells
    for stage in range(len(orders)):
        fits = model.add_wave(snapshots[rows], fits) if stage else fits
        stages.append((rows, fits))
        residuals[rows, stage] = least = fits.residual.min(axis=1)
        going = least > variances[rows, 0] * special.gammainccinv(dof[stage], 0.01)
        rows, fits = rows[going], Fits(*(part[going] for part in fits))
        if not len(rows):
            break

    variance = variances[cells, _array_error(model, residuals, dof, energy, variances, frame)]
    misfit = residuals / variance[:, None]
    explained = misfit < special.gammainccinv(dof, 1e-4)
    # The antennas' errors lie in few dimensions, so a wave absorbs more of them than of noise.
    discount = variance / (1 + model.error_shape[1] * (variance - 1))
    chosen = np.zeros(n_cells, int)
    for stage in range(1, len(stages)):
        rows = stages[stage][0]
        before, after = misfit[rows, chosen[rows]], misfit[rows, stage]
        # Where the larger fit fails too, the noise is unknown, and an F test takes over.
        known = (before - after) * discount[rows]
        gain = np.where(explained[rows, stage], known, dof[stage] * np.log(before / after))
        chosen[rows[gain > _NEW_WAVE * (stage - chosen[rows])]] = stage

    unresolved = ~explained[cells, chosen]
    variance = np.where(unresolved, residuals[cells, chosen] / dof[chosen], variance)
    directions = np.full((n_cells, len(orders), 3), np.nan)
    aliases, ambiguous = np.zeros((n_cells, len(orders)), int), np.zeros(n_cells, bool)
    for stage, (rows, fits) in enumerate(stages):
        kept = chosen[rows] == stage
        rows, fits = rows[kept], Fits(*(part[kept] for part in fits))
        best, ambiguous[rows] = _best_rival(fits, variance[rows], alias_costs[rows])
        directions[rows, : stage + 1] = fits.directions[np.arange(len(rows)), best]
        aliases[rows, : stage + 1] = fits.aliases[np.arange(len(rows)), best]
    # Errors that the cells show imply others, of like size, that only shift every direction.
    variance = variance + power(gains - 1).sum(axis=1) / dof[0] * energy / model.n_channels
    return Waves(directions, aliases, variance, unresolved, ambiguous, gains)


def _array_error(
    model: WaveModel,
    residuals: NDArray,
    dof: NDArray,
    energy: NDArray,
    variances: NDArray,
    frame: NDArray,
) -> NDArray:
    """Return, for each cell, the index of the error under which its frame is likeliest.

    An error in the gains leaves the same share of every strong cell unexplained, which a second
    target does not. Each cell takes its best count, by the Bayesian information criterion.
    """
    spent = (model.n_channels - dof) * np.log1p(energy)[:, None]
    costs = residuals[..., None] / variances[:, None] + dof[:, None] * np.log(variances)[:, None]
    costs = (costs + spent[..., None]).min(axis=1)
    totals = np.zeros((frame.max() + 1, variances.shape[1]))
    np.add.at(totals, frame, np.minimum(costs - costs.min(axis=1, keepdims=True), _ONE_CELLS_SAY))
    return totals.argmin(axis=1)[frame]


def _best_rival(fits: Fits, variance: NDArray, alias_costs: NDArray) -> tuple[NDArray, NDArray]:
    """Return each cell's most probable fit, and whether one with other aliases comes close."""
    cells = np.arange(len(variance))
    costs = fits.residual / variance[:, None]
    costs += alias_costs[cells[:, None, None], fits.aliases].min(axis=2)
    costs += _MIXED_ALIASES * (np.ptp(fits.aliases, axis=2) > 0)
    best, aliases = costs.argmin(axis=1), np.sort(fits.aliases, axis=2)
    other = (aliases != aliases[cells, best, None]).any(axis=2)
    return best, (other & (costs < costs[cells, best, None] + _CLEAR_LEAD)).any(axis=1)


def cancel_out(amplitudes: NDArray, snapshots: NDArray) -> NDArray:
    """Mark the cells whose waves are far stronger than their sum."""
    return power(amplitudes).sum(axis=1) > _MOST_CANCELLATION * power(snapshots).mean(axis=1)
