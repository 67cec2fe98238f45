"""Scenes of any length and gain, as the beamspace network's features read them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ..._algebra import adjoint, clip, live_median, power, quadratic_form
from ..._validation import chunks, take_sources

# Covariances use every snapshot, but only this many are shown singly, which bounds the memory.
MAX_SHOWN_SNAPSHOTS = 48
_NEAR_TIE = 1e-5


class ScaledScenes:
    """Scenes scaled to a median snapshot energy of 1, and read a block of snapshots at a time."""

    def __init__(self, scenes: NDArray) -> None:
        n_scenes, n_sensors, n_snapshots = scenes.shape
        self._scenes, self.shape = scenes, scenes.shape
        self._spans = list(chunks(n_snapshots, n_scenes * n_sensors))
        peak = np.max([np.abs(scenes[..., span]).max(axis=(1, 2)) for span in self._spans], axis=0)
        self._scale = 1 / np.where(peak > 0, peak, 1).astype(float)[:, None, None]
        energy, self._rank = np.empty((2, n_scenes, n_snapshots))
        probe = np.exp(1j * np.arange(n_sensors) ** 2) / n_sensors
        for span in self._spans:
            block = scenes[..., span] * self._scale
            energy[:, span] = power(block).sum(axis=1) / n_sensors
            # Energy alone would tie on phase-only data, and let the snapshots' order decide.
            self._rank[:, span] = energy[:, span] + 0.01 * power(probe @ block)

        # All-zero snapshots are gaps in the record, not quiet moments.
        self.live = energy > 1e-24
        self.n_live = np.maximum(self.live.sum(axis=1, keepdims=True), 1)
        median = live_median(energy.copy(), self.n_live)
        median[median == 0] = 1
        self.energy = (energy / median).astype(np.float32)
        self._scale /= np.sqrt(median)[..., None]
        self._whole = self._scaled(scenes) if len(self._spans) == 1 else None
        self.plain_covariance = self.covariance(np.float32(1))

    def take(self, rows: slice) -> ScaledScenes:
        """Return some of the scenes, without a copy."""
        part = object.__new__(ScaledScenes)
        vars(part).update({k: v[rows] if hasattr(v, "ndim") else v for k, v in vars(self).items()})
        part.shape = part._scenes.shape
        return part

    def _scaled(self, block: NDArray) -> NDArray:
        return (block * self._scale).astype(np.complex64)

    def _blocks(self) -> Iterator[tuple[slice, NDArray]]:
        for span in self._spans:
            block = self._scaled(self._scenes[..., span]) if self._whole is None else self._whole
            yield span, block

    def snapshots(self, picked: NDArray) -> NDArray:
        """Return each scene's picked snapshots, of shape (n_scenes, n_picked, n_sensors)."""
        return self._scaled(self._scenes[np.arange(len(picked))[:, None], :, picked])

    def excerpt(self, scenes: NDArray, picked: NDArray) -> NDArray:
        """Return the same snapshots of some scenes, of shape (n_scenes, n_sensors, n_picked)."""
        block = self._scenes[scenes[:, None], :, picked].swapaxes(1, 2)
        return (block * self._scale[scenes]).astype(np.complex64)

    def show(self, describe: Callable[[NDArray], list[NDArray]]) -> list[NDArray]:
        """Return ``describe(picked)`` for snapshots spread evenly by energy."""
        order = (-self._rank).argsort(axis=1)
        n_shown = min(order.shape[1], MAX_SHOWN_SNAPSHOTS)
        places = ((np.arange(n_shown) + 0.5) * self.n_live / n_shown).astype(int)
        picked = take_sources(order, places)
        shown = own = describe(picked)
        if (self.n_live == n_shown).all():
            return shown
        # Neighbours that nearly tie share the place, or rounding would choose between them.
        rank = take_sources(self._rank, picked)
        for step in (-1, 1):
            rival = take_sources(order, clip(places + step, 0, self.n_live - 1))
            gap = np.abs(take_sources(self._rank, rival) - rank) / (_NEAR_TIE * rank + 1e-300)
            share = np.maximum(1 - gap, 0).astype(np.float32) * (rival != picked) / 2
            if share.any():
                triples = zip(shown, describe(rival), own, strict=True)
                shown = [now + share[..., None] * (other - first) for now, other, first in triples]
        return shown

    def covariance(self, trust: NDArray | np.float32) -> NDArray:
        """Return the covariance in which each snapshot weighs in proportion to ``trust``."""
        weights = trust * self.live
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
        terms = ((x * weights[:, None, span]) @ adjoint(x) for span, x in self._blocks())
        return sum(terms, next(terms))

    def quadratic_form(self, matrices: NDArray) -> NDArray:
        """Return ``x^H M x / n_sensors`` for each snapshot ``x``."""
        parts = [quadratic_form(matrices, x) for _, x in self._blocks()]
        return np.maximum(np.concatenate(parts, axis=1), 0) / matrices.shape[1]
