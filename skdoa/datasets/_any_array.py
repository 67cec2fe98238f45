"""The training distribution of the pretrained any-array network."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._parallel import one_blas_thread
from .._validation import Seed, check_angles, check_number, make_rng
from ..arrays import ULA, SensorArray, stated_sensors
from ..directions import direction_space
from ..likelihood import Manifold
from . import _imperfections, _signals
from ._geometries import draw_array, draw_directions
from ._ranges import log_uniform
from ._scenes import Scenes
from ._waveforms import draw_waveforms

_KINDS = ("paper", "wide", "faulty", "room", "loud", "crowded", "brief")
# How often each kind has no interference.
_CLEAN = dict(zip(_KINDS, (0.13, 0.6, 0.75, 0.95, 0.4, 0.9, 0.95), strict=True))


@dataclass(frozen=True, kw_only=True)
class AnyArraySimulator:
    """Scenes for arrays of every shape, with the faults of real receivers and rooms.

    Each call to `sample` picks one array of 3 to 64 sensors (a line, a sparse line, a ring, a
    grid, arms, or sensors scattered over a plane or a volume), whether to search elevation, a
    length from 1 to 60,000 snapshots, and one of seven kinds of scene:

    paper
        The paper's powers and spiky interference, with empty and crowded scenes besides.
    wide
        More sources, up to 65 dB apart or as faint as the record can show; coherent pairs; tones,
        chirps, keyed and fading signals, pulses and pulse trains; louder, steadier and more
        interference; a diffuse background.
    faulty
        Those, with weak echoes, a source that moves, unequal gains and noise, phase errors, errors
        that change with direction, mutual coupling, a dead or hissing channel, drift, I/Q
        imbalance, spurs, and oversampled noise.
    room
        One or two sources whose many echoes together rival the direct path, which alone is
        labelled.
    loud
        A jammer or a pulse up to 60 dB above the other sources, through imperfect receivers.
    crowded
        As many sources as the array allows, up to eight.
    brief
        One to six snapshots, as of a radar, with targets up to 24 dB apart and imperfect channels.

    Parameters
    ----------
    array : SensorArray, optional
        Keeps to this array, to fine-tune for it.
    elevation : float, (float, float) or True, optional
        With ``array``, where its sources lie, as for an estimator.
    shares : four to seven floats, default=(0.41, 0.11, 0.15, 0.09, 0.12, 0.04, 0.08)
        How often each kind is drawn, in the order above. Kinds left off the end are never drawn.

    Examples
    --------
    >>> from skdoa import UCA
    >>> from skdoa.datasets import AnyArraySimulator
    >>> AnyArraySimulator(array=UCA(5, 0.3)).sample(10, random_state=0).X.shape[1]
    5
    """

    array: SensorArray | None = None
    elevation: float | tuple[float, float] | bool | None = None
    shares: tuple[float, ...] = (0.41, 0.11, 0.15, 0.09, 0.12, 0.04, 0.08)

    def __post_init__(self) -> None:
        check_number(stated_sensors(self.array), "The number of sensors", 3, 64, optional=True)
        if self.array is None and self.elevation is not None:
            raise ValueError("elevation needs an array. Without one, it is drawn for each array.")
        direction_space(self.geometry, elevation=self.elevation)
        if not (
            np.ndim(self.shares) == 1
            and 4 <= len(self.shares) <= len(_KINDS)
            and min(self.shares) >= 0 < sum(self.shares)
        ):
            raise ValueError(f"shares must be a weight for each of {_KINDS}, got {self.shares!r}.")

    @property
    def geometry(self) -> SensorArray:
        """The stated array, or else the line that an estimator assumes without one."""
        return self.array or ULA(16)

    def sample(self, n_scenes: int, random_state: Seed = None) -> Scenes:
        """Draw scenes of one array and length, which the result's ``array`` and ``elevation`` give.

        ``n_scenes`` is the number at up to 16 x 64. Larger sizes give fewer, so that every call
        costs about the same. ``params`` holds the "kind".
        """
        check_number(n_scenes, "n_scenes", 1, whole=True)
        rng = make_rng(random_state)
        array, elevation = (self.array, self.elevation) if self.array else draw_array(rng)
        kind = _KINDS[rng.choice(len(self.shares), p=np.divide(self.shares, sum(self.shares)))]
        n_snapshots = _draw_length(rng, kind, array.n_sensors)
        cost = (array.n_sensors / 16) ** 2 + array.n_sensors * n_snapshots / 14_000
        manifold = Manifold(direction_space(array, elevation=elevation))
        draw = _Draw(rng, manifold, kind, int(np.ceil(n_scenes / max(cost, 1))), n_snapshots)
        with one_blas_thread():
            X, directions = draw.scenes()
        y = check_angles(manifold.space.to_angles(directions), len(X))
        return Scenes(X, y, {"kind": np.full(len(X), kind)}, array, elevation)


def _draw_length(rng: np.random.Generator, kind: str, n_sensors: int) -> int:
    if kind == "paper":
        # Small arrays need longer records to hold anything to learn from.
        usual = 16 * max(1, 10 / n_sensors) ** 2
        if rng.random() < 0.7:
            return log_uniform(rng, usual / 1.7, usual * (2 if n_sensors > 8 else 5))
        return log_uniform(rng, 0.6, 1000)
    if kind == "brief":
        return 1 if rng.random() < 0.7 else log_uniform(rng, 2, 6)
    if kind in ("loud", "crowded"):
        return log_uniform(rng, 8 if kind == "loud" else 24, 4000)
    ranges = ((0.6, 16), (16, 256), (256, 2500), (2500, 16_000), (16_000, 60_000))
    return log_uniform(rng, *ranges[rng.choice(len(ranges), p=[0.18, 0.3, 0.28, 0.16, 0.08])])


class _Draw:
    """One batch's random choices. Distances are in radians of RMS phase across the array."""

    def __init__(
        self, rng: np.random.Generator, manifold: Manifold, kind: str, size: int, length: int
    ) -> None:
        self.rng, self.manifold, self.kind, self.size, self.length = (
            rng,
            manifold,
            kind,
            size,
            length,
        )
        self.array, self.plain = manifold.space.array, kind == "paper"
        self.whole_field = rng.random() < (0.25 if self.plain else 0.7)

    def uniform(self, low: float, high: float, *shape: int) -> NDArray:
        return self.rng.uniform(low, high, (self.size, *shape))

    def chance(self, share: float, *shape: int) -> NDArray:
        return self.rng.random((self.size, *shape)) < share

    def directions(self, count: int) -> NDArray:
        """Draw directions evenly; mostly away from endfire and the horizon, as users aim."""
        vectors = draw_directions(self.rng, self.manifold.space, (self.size, 6 * count + 12))
        blind = np.linalg.eigh(self.manifold.metric)
        unseen = blind.eigenvectors[:, blind.eigenvalues < 1e-6]
        height = np.linalg.norm(vectors @ unseen, axis=2)
        grazing = (height > 1e-9) & (height < (0.12 if self.whole_field else 0.5))
        chosen = np.argsort(grazing, axis=1, kind="stable")[:, :count, None]
        return np.take_along_axis(vectors, chosen, axis=1)

    def beside(self, vectors: NDArray, steps: NDArray) -> NDArray:
        return self.manifold.move(vectors, self.manifold.linearize(vectors), steps)

    def heading(self) -> NDArray:
        way = self.rng.standard_normal((self.size, 1, self.manifold.n_angles))
        return way / np.linalg.norm(way, axis=2, keepdims=True)

    def scenes(self) -> tuple[NDArray, NDArray]:
        """Return the snapshots, and the sources' unit vectors padded with NaN."""
        clean = self.chance(_CLEAN[self.kind])
        centres = self.directions(3)
        directions, present = self.place_sources(centres[:, :1], ~clean)
        inr_db = self.uniform(0, 10)
        if self.kind in ("wide", "faulty", "room"):
            inr_db = np.where(self.chance(0.5), inr_db, self.uniform(0, 28))
        power_db, lift_db = self.powers(present.shape[1], np.where(clean, 0, inr_db))
        field = self.source_field(directions, np.where(present, power_db, np.nan))
        source_power = (present * 10 ** (power_db / 10)).sum(axis=1)
        self.add_interference(field, centres, ~clean, inr_db + lift_db)
        diffuse = self.chance(0.05 if self.kind in ("loud", "crowded") else 0.17)
        if not self.plain and self.length > 32 and diffuse.any():
            _imperfections.add_background(self.rng, self.manifold, field, diffuse)
        if self.kind in ("loud", "brief") or (self.kind == "crowded" and self.rng.random() < 0.3):
            most = 0.18 if self.kind == "loud" else 0.075
            field *= _imperfections.channel_errors(self.rng, self.size, field.shape[1], most)
        if self.kind in ("loud", "faulty") and self.length > 32:
            _imperfections.add_spurs(self.rng, field, source_power)
        if self.kind in ("faulty", "room") or (self.kind == "loud" and self.rng.random() < 0.15):
            X = _imperfections.receive(self.rng, self.array, field, source_power)
        else:
            X = field + _signals.complex_normal(self.rng, field.shape)
        return X.astype(np.complex64), np.where(present[..., None], directions, np.nan)

    def place_sources(self, centre: NDArray, jammed: NDArray) -> tuple[NDArray, NDArray]:
        n_sensors = self.array.n_sensors
        most = min(4, n_sensors // 2)
        if self.kind == "crowded":
            return self.crowd()
        if self.kind == "room":
            most = min(most, 1 + (self.rng.random() < 0.4))
        elif self.kind == "loud":
            most = max(most, 2)
        elif self.kind == "brief":
            most = int(np.clip(n_sensors // 2 - 1, 1, 4))
        elif not self.plain:
            options = [min(most, 2), most, min(7, max(2, 2 * n_sensors // 3))]
            most = self.rng.choice(
                options, p=[0.35, 0.4, 0.25] if self.length > 32 else [0.4, 0.6, 0]
            )
        width = max(most, 2)
        directions = self.directions(width)
        near = jammed & self.chance(0.13)
        steps = self.uniform(-2, 2, width, self.manifold.n_angles)
        directions[near] = self.beside(centre.repeat(width, axis=1), steps)[near]
        paired = self.chance(0.1 if self.plain else 0.12)
        partner = self.beside(directions[:, :1], self.heading() * self.uniform(0.5, 2, 1, 1))
        directions[paired, 1] = partner[paired, 0]
        counts = self.rng.integers(1, most + 1, self.size) * ~self.chance(
            0.06 if self.plain else 0.12
        )
        if self.kind in ("loud", "brief"):
            counts = np.where(
                self.chance(0.84 if self.kind == "brief" else 0.2), min(most, 2), counts
            )
        return directions, np.arange(width) < counts[:, None]

    def crowd(self) -> tuple[NDArray, NDArray]:
        """Place each source at the one of a few directions that lies farthest from the others."""
        most = int(np.clip(self.array.n_sensors - self.manifold.n_angles, 2, 8))
        n_tries = int(self.rng.integers(2, 9))
        tries = self.directions(most * n_tries).reshape(self.size, most, n_tries, 3)
        directions, scenes = tries[:, :, 0].copy(), np.arange(self.size)
        for index in range(1, most):
            ways = (tries[:, index, :, None] - directions[:, None, :index]) @ self.manifold.metric
            farthest = np.linalg.norm(ways, axis=3).min(axis=2).argmax(axis=1)
            directions[:, index] = tries[scenes, index, farthest]
        counts = np.maximum(most - self.rng.choice(3, self.size, p=[0.55, 0.3, 0.15]), 1)
        return directions, np.arange(most) < counts[:, None]

    def powers(self, width: int, inr_db: NDArray) -> tuple[NDArray, NDArray]:
        """Return the sources' powers, and how far a short record lifts the interference too."""
        n_sensors = self.array.n_sensors
        lift = max(0, 5 * np.log10(256 / (n_sensors * self.length))) * self.uniform(0, 2)
        power = self.uniform(-10, 10, width) + (inr_db + lift)[:, None]
        if self.plain:
            return power, lift
        if self.kind == "loud":
            power = inr_db[:, None] + self.uniform(-6, 14, 1) + self.uniform(0, 8, width)
            loud = self.chance(0.2, width) | (np.arange(width) == 0)
            return power + loud * (self.uniform(12, 58, 1) + self.uniform(-5, 2, width)), 0 * lift
        if self.kind == "crowded":
            power = inr_db[:, None] + self.uniform(8, 35, 1)
            power = power + self.uniform(0, 8, 1) * self.uniform(-1, 1, width)
            power[:, 0] += self.uniform(0, 35) * self.chance(0.25)
            return power, 0 * lift
        if self.kind == "brief":
            strongest = 10 + 50 * self.uniform(0, 1, 1) ** 0.7
            down = self.uniform(0, 1, width) ** 0.45 * np.minimum(strongest - 3, 24)
            return inr_db[:, None] + strongest - down * (np.arange(width) > 0), 0 * lift
        power = np.where(self.chance(0.35, 1), power[:, :1] + self.uniform(-3, 3, width), power)
        power += self.uniform(0, 35, 1) * self.chance(0.75, 1)
        if self.kind == "room":
            return np.maximum(power[:, :1], 0) + self.uniform(-4, 4, width), 0 * lift
        if self.kind == "wide":
            apart = np.maximum(inr_db + lift, 0)[:, None] + self.uniform(-3, 68, width)
            power = np.where(self.chance(0.2, 1), apart, power)
            # People try a method first on data without noise.
            power += self.uniform(30, 110, 1) * (self.chance(0.1, 1) & (inr_db[:, None] == 0))
        if self.length > 64:
            # About the SNR from which a beamformer finds a lone source in white noise.
            limit = 10 * np.log10(4 / (n_sensors * min(self.length, 16384) ** 0.5))
            faint = self.chance(0.15 if self.length < 2000 else 0.3, 1) & (inr_db[:, None] == 0)
            power = np.where(faint, limit + self.uniform(0, 14, width), power)
        return power, 0 * lift

    def source_field(self, directions: NDArray, power_db: NDArray) -> NDArray:
        rng, shape = self.rng, (*power_db.shape, self.length)
        if self.plain:
            signals = _signals.complex_normal(rng, shape)
            signals *= _signals.amplitude(power_db)[..., None].astype(np.float32)
            return self.manifold.steering(directions).astype(np.complex64) @ signals
        pulsed = np.full(shape[1], 0.05 if self.kind in ("loud", "crowded") else 0.15)
        pulsed[0] += 0.35 * (self.kind == "loud")
        signals = draw_waveforms(rng, shape, pulsed)
        if self.kind in ("wide", "faulty"):
            coherent = self.chance(0.2 if self.kind == "wide" else 0.12) & ~np.isnan(power_db[:, 1])
            signals[coherent, 1] = (signals[:, 0] * _signals.random_phase(rng, (self.size, 1)))[
                coherent
            ]
            power_db[coherent, 1] = (power_db[:, 0] + self.uniform(-4, 4))[coherent]
        signals *= _signals.amplitude(power_db)[..., None].astype(np.float32)
        steering = self.manifold.steering(directions).astype(np.complex64)
        if self.kind in ("wide", "crowded", "brief"):
            return steering @ signals
        ripple = _imperfections.pattern_errors(rng, directions, self.array.n_sensors)
        if self.kind == "loud":
            return (steering * ripple) @ signals
        if self.manifold.n_angles == 1 and self.manifold.rates[1] and not self.manifold.rates[0]:
            # From a little above or below, a flat array looks smaller, and the azimuth is the same.
            level = np.cos(np.radians(self.uniform(0, 30, shape[1], 1) * self.chance(0.3, 1, 1)))
            steering = self.manifold.steering(directions * level).astype(np.complex64)
        field = (steering * ripple) @ signals
        if self.length > 4:
            path = (
                self.heading() * self.uniform(0, 1, 1, 1) ** 2 * np.linspace(-0.6, 0.6, 24)[:, None]
            )
            moving = np.flatnonzero(self.chance(0.15))
            on_the_way = self.manifold.steering(
                self.beside(directions[:, :1].repeat(24, axis=1), path)
            )
            change = (on_the_way[moving] - steering[moving, :, :1]).astype(np.complex64)
            field[moving] += (
                change[..., np.arange(self.length) * 24 // self.length] * signals[moving, :1]
            )
        return field + _imperfections.echoes(rng, self.manifold, signals, self.kind == "room")

    def add_interference(
        self, field: NDArray, centres: NDArray, jammed: NDArray, inr_db: NDArray
    ) -> None:
        varied = self.kind in ("wide", "faulty", "room")
        for index in range(centres.shape[1] if varied else 1):
            rho, nu = self.uniform(0.7, 0.95), self.uniform(0.1, 1.5)
            if self.kind == "loud":
                # The narrowest and spikiest interference is the hardest to tell from a pulse.
                rho, nu = self.uniform(0.8, 0.96), np.exp(self.uniform(np.log(0.08), np.log(1.2)))
            if varied:
                # Steady interference must be broad, or it is just a source with its echoes.
                nu = np.exp(self.uniform(np.log(0.07), np.log(20)))
                steepest = 0.4 ** (1 / self.manifold.half_wavelengths.max())
                rho = np.where(nu > 1.5, np.minimum(rho, steepest), rho) * self.uniform(0.9, 1.02)
            if jammed.any():
                field[jammed] += _signals.interference(
                    self.rng,
                    self.array,
                    self.length,
                    "k",
                    interference_doa=self.manifold.space.to_angles(centres[jammed, index]),
                    inr_db=inr_db[jammed],
                    rho=rho[jammed],
                    nu=nu[jammed],
                )
            jammed = jammed & self.chance(0.2 if self.array.n_sensors > 5 else 0)
            inr_db = inr_db + self.uniform(-8, 3)
