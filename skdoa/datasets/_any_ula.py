"""The training distribution of the pretrained beamspace network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._validation import Seed, check_angles, check_number, make_rng
from ..arrays import ULA
from ._signals import TEXTURES
from ._simulator import Scenes, Simulator


@dataclass(frozen=True, kw_only=True)
class AnyULASimulator:
    """Scenes for half-wavelength ULAs of every size, with the faults of real arrays.

    Each call to `sample` picks one size, from 4 to 128 sensors and 1 to 1,024 snapshots, and
    blends four kinds of scene: the paper's; crowded ones, with sources near each other and near
    spiky interference; wide ones, with more and louder sources and interferers over the whole
    field of view; and faulty ones, which add sensor errors and multipath.

    Parameters
    ----------
    paper_size_share : float, default=0.5
        Share of calls that have 16 sensors and 16 snapshots.
    """

    paper_size_share: float = 0.5

    def __post_init__(self) -> None:
        check_number(self.paper_size_share, "paper_size_share", 0, 1)

    @property
    def geometry(self) -> ULA:
        """An array of the simulated spacing."""
        return ULA(16)

    def sample(self, n_scenes: int, random_state: Seed = None) -> Scenes:
        """Draw scenes of one random size, with empty ``params``.

        ``n_scenes`` is the number at 16 x 16. Larger sizes give fewer, so that every training
        step costs about the same.
        """
        check_number(n_scenes, "n_scenes", 1, whole=True)
        rng = make_rng(random_state)
        if rng.random() < self.paper_size_share:
            n_sensors, n_snapshots, shares = 16, 16, [0.55, 0.28, 0.11, 0.06]
        else:
            n_sensors = _log_uniform(rng, 3.5, 32 if rng.random() < 0.82 else 128)
            n_snapshots = 1 if rng.random() < 0.1 else _log_uniform(rng, 1.5, 1024)
            shares = [0.22, 0.16, 0.24, 0.38] if n_sensors > 6 else [0.15, 0.1, 0.2, 0.55]
        cost = n_sensors / 16 * (0.6 + min(n_snapshots, 48) / 40 + n_snapshots / 400)
        counts = rng.multinomial(int(np.ceil(n_scenes / max(cost, 0.7))), shares)
        kinds = _kinds(rng, n_sensors, n_snapshots)
        parts = [
            Simulator(**kind).sample(int(count), rng)
            for kind, count in zip(kinds, counts, strict=True)
            if count
        ]
        angles = check_angles([row for part in parts for row in part.y])
        return Scenes(np.concatenate([part.X for part in parts]), angles, {})


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> int:
    return round(float(np.exp(rng.uniform(np.log(low), np.log(high)))))


def _kinds(rng: np.random.Generator, n_sensors: int, n_snapshots: int) -> list[dict[str, Any]]:
    def sometimes(share: float, value: Any, otherwise: Any) -> Any:
        return value if rng.random() < share else otherwise

    beam = 16 / n_sensors
    # Small records need louder sources to hold anything to learn from.
    boost = max(0.0, 5 * np.log10(256 / (n_sensors * n_snapshots)))
    narrowing = sometimes(0.5, min(1, beam), 1)
    paper = {
        "n_sensors": n_sensors,
        "n_snapshots": n_snapshots,
        "n_sources": (1, min(4, n_sensors // 2)),
        "boost_db": (0, 2 * boost),
        "rho": (0.7**narrowing, 0.95**narrowing),
        "empty_share": 0.13,
    }
    crowded = paper | {
        "clean_share": 0.15,
        "near_share": 0.8,
        "near_width": rng.uniform(5, 16) * beam,
        "pair_share": 0.12,
        "pair_separation": (2.5 * beam, 7 * beam),
        "nu": (0.1, 0.5),
        "rho": (0.8**narrowing, 0.95**narrowing),
        "n_sources": (1, min(sometimes(0.5, 2, 4), n_sensors // 2)),
        "sir_db": (-9, sometimes(0.4, 0, 8)),
        "snr_db": (-6, 6),
        "empty_share": 0.16,
    }
    wide = paper | {
        "n_sources": (1, min(sometimes(0.6, 4, 8), n_sensors // 2)),
        "field_of_view": sometimes(0.5, (-90, 90), (-60, 60)),
        "clean_share": 0.4,
        "near_width": 10 * beam,
        "pair_share": 0.15,
        "pair_separation": (2 * beam, 10 * beam),
        "boost_db": (0, 2 * boost + sometimes(0.5, 12, 36)),
        "snr_db": sometimes(0.5, (-10, 10), (0, 6)),
        "sir_db": sometimes(0.7, (-10, 10), (-20, 0)),
        "inr_db": (0, sometimes(0.5, 10, 30)),
        "rho": (0.6**narrowing, 0.97**narrowing),
        "nu": (0.05, sometimes(0.6, 1.5, 5)),
        "texture": str(rng.choice(TEXTURES)),
        "n_interferers": sometimes(0.65, 1, (1, 3)),
        "correlation": sometimes(0.25, sometimes(0.6, 1, (0.3, 1)), 0),
        "constant_modulus_share": 0.3,
        "empty_share": 0.08,
    }
    # Small arrays are often cheap receivers with little calibration.
    worst_phase = 60 if n_sensors <= 6 else 20
    faulty = wide | {
        "n_sources": (1, min(sometimes(0.6, 2, 4), n_sensors // 2)),
        "clean_share": 0.65,
        "boost_db": (0, 44),
        "gain_error_db": (0, sometimes(0.5, 0.5, 2.5)),
        "phase_error_deg": (0, sometimes(0.6, worst_phase, 6)),
        "error_correlation": sometimes(0.5, (0, 0.95), 0),
        "multipath_db": sometimes(0.5, (-30, -12), None),
    }
    return [paper, crowded, wide, faulty]
