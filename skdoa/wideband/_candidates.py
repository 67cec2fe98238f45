"""From votes to candidate sources, and the features of each."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from ._patches import Patches
from ._steering_table import SteeringTable, Votes

# In units of the votes' scatter: how far round itself a source accounts for them.
_REACH = 2.5
# The part of all weight that is handed out by power, so that a brief loud sound is not outvoted.
_LOUD_PART = 0.3
_NEGLIGIBLE = 1e-3
# In frames: a moment, and about a second of speech.
_MOMENT, _PHRASE = 1.5, 128


class Features(NamedTuple):
    """The inputs of the echo classifier. Most are logarithms.

    Attributes
    ----------
    lead : float
        Its share of the votes at the moments when it is active. An echo never has one to itself.
    apart : float
        Its distance from the nearest stronger candidate.
    phrase : float
        The weight of its votes in its best second.
    relative : float
        The weight of its votes, against the first candidate's.
    onset : float
        How sharply its patches rise.
    mismatch : float
        How far they are from a single plane wave.
    focus : float
        How tightly its votes cluster.
    breadth : float
        Over how many bands they are spread.
    """

    lead: float
    apart: float
    phrase: float
    relative: float
    onset: float
    mismatch: float
    focus: float
    breadth: float


class Candidate(NamedTuple):
    """A peak of the votes, and each patch's part in it.

    ``modulation`` is the mean logarithm of its patches' excess power: about 0 if it is steady.
    """

    vector: NDArray
    members: NDArray
    features: Features
    modulation: float


def weigh(table: SteeringTable, patches: Patches, votes: Votes) -> NDArray:
    """Return each vote's weight."""
    sharpness = table.sharpness
    weights = patches.weight * votes.match**2 * sharpness[:, None]
    loud = patches.power * sharpness[:, None] ** 2
    return weights + _LOUD_PART * weights.sum() * votes.match**8 * loud / (loud.sum() + 1e-30)


class VoteHistogram:
    """Counts votes, each weighted also by how many others of its moment agree with it."""

    def __init__(self, table: SteeringTable, patches: Patches, votes: Votes) -> None:
        self.table, self.kernel, self.patches, self.votes = table, table.kernel, patches, votes
        self.own_weights = weigh(table, patches, votes)
        self._lead = self._agreement(self.own_weights)
        self.weights = self.own_weights * self._lead

    def _agreement(self, weights: NDArray) -> NDArray:
        frames, choice, n_points = self.patches.frames, self.votes.choice, len(self.kernel)
        n_frames = frames.max() + 1
        agreeing, span = np.empty(frames.shape), max(64, 2**20 // n_points)
        for first in range(0, n_frames, span):
            inside = (frames >= first) & (frames < first + span)
            rows, size = frames[inside] - first, min(span, n_frames - first)
            counts = np.bincount(rows * n_points + choice[inside], weights[inside], size * n_points)
            table = counts.reshape(size, n_points).astype(np.float32)
            smooth = gaussian_filter1d(table, _MOMENT, axis=0, truncate=2.5) @ self.kernel
            agreeing[inside] = smooth[rows, choice[inside]]
        total = np.bincount(frames.ravel(), weights.ravel())
        total = gaussian_filter1d(total, _MOMENT, truncate=2.5)
        # A stray vote in a silence does not own its moment.
        return agreeing / (total + 0.1 * total.mean() + 1e-30)[frames]

    def counts(self, weights: NDArray) -> NDArray:
        """Return the sum of weights at each of the table's points."""
        return np.bincount(self.votes.choice.ravel(), weights.ravel(), len(self.kernel))

    def candidates(self) -> Iterator[Candidate]:
        """Take the highest peak, set aside the votes that it accounts for, and repeat."""
        points, choice = self.table.points, self.votes.choice
        found: list[Candidate] = []
        left, first_weight = np.ones(choice.shape), 0.0
        modulations = np.log(self.patches.excess.clip(0.1, 100))
        while True:
            counts = self.counts(left * self.weights)
            near = self.kernel[(self.kernel @ counts.astype(np.float32)).argmax()] * counts
            if near.sum() <= _NEGLIGIBLE * first_weight:
                break
            mean = near @ points
            vector = self.table.space.clip(mean / np.linalg.norm(mean))
            distance = self.table.distances(vector[None], points)[0]
            members = left * np.exp(-(distance**2) / 2)[choice]
            first_weight = first_weight or near.sum()
            features = self._features(vector, members, distance, found, first_weight)
            claimed = left * np.exp(-((distance / _REACH) ** 4) / 2)[choice]
            own = members * self.patches.weight * self.votes.match**2 + 1e-30
            modulation = (own * modulations).sum() / own.sum()
            found.append(Candidate(vector, members, features, modulation))
            yield found[-1]
            left = (left - claimed) * ~np.take_along_axis(
                self.table.aliases(distance.argmin()), choice, 1
            )

    def _features(
        self,
        vector: NDArray,
        members: NDArray,
        distance: NDArray,
        stronger: list[Candidate],
        first_weight: float,
    ) -> Features:
        own = members * self.weights + 1e-30
        total = own.sum()
        shares = own / total
        others = np.array([other.vector for other in stronger]).reshape(-1, 3)
        by_frame = np.bincount(self.patches.frames.ravel(), own.ravel())
        best_phrase = _PHRASE * uniform_filter1d(by_frame, _PHRASE, mode="constant").max()
        return Features(
            lead=np.log((shares * self._lead).sum() + 0.01),
            apart=np.log(self.table.distances(vector[None], others).min(initial=6) + 0.5),
            phrase=np.log(best_phrase + 1e-3),
            relative=np.log(total / first_weight + 1e-3),
            onset=np.log((shares * self.patches.weight).sum() + 0.01),
            mismatch=np.log(1.02 - (shares * self.votes.match).sum()),
            focus=(shares * np.exp(-2 * distance**2)[self.votes.choice]).sum(),
            breadth=-np.log((shares.sum(axis=1) ** 2).sum()),
        )
