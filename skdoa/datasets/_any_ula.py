"""The training distribution of the pretrained beamspace network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._validation import Seed, check_angles, check_number, make_rng
from ..arrays import ULA
from ._ranges import log_uniform
from ._scenes import Scenes
from ._signals import TEXTURES
from ._simulator import Simulator
from ._unused_options import stated


@dataclass(frozen=True, kw_only=True)
class AnyULASimulator:
    """Scenes for half-wavelength ULAs of every size, with the faults of real arrays.

    Each call to `sample` picks one size, from 4 to 128 sensors and 1 to 1,024 snapshots, and
    blends five kinds of scene: the paper's; crowded ones, with sources near each other and near
    spiky interference; wide ones, with more and louder sources and interferers over the whole
    field of view; faulty ones, which add multipath and the faults of receivers; and extreme ones,
    with sources up to 48 dB apart, or as faint as a long record can show.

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
            n_sensors, n_snapshots, shares = 16, 16, [0.53, 0.28, 0.1, 0.05, 0.04]
        else:
            n_sensors = log_uniform(rng, 3.5, 32 if rng.random() < 0.82 else 128)
            n_snapshots = 1 if rng.random() < 0.1 else log_uniform(rng, 1.5, 1024)
            shares = [0.17, 0.14, 0.23, 0.3, 0.16]
            if n_sensors <= 6:
                shares = [0.12, 0.08, 0.18, 0.52, 0.1]
        cost = n_sensors / 16 * (0.6 + min(n_snapshots, 48) / 40 + n_snapshots / 400)
        counts = rng.multinomial(int(np.ceil(n_scenes / max(cost, 0.7))), shares)
        kinds = _kinds(rng, n_sensors, n_snapshots)
        with stated(()):
            parts = [
                Simulator(**kind).sample(int(count), rng)
                for kind, count in zip(kinds, counts, strict=True)
                if count
            ]
        angles = check_angles([row for part in parts for row in part.y])
        return Scenes(np.concatenate([part.X for part in parts]), angles, {}, ULA(n_sensors))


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
    # A burst needs a few snapshots, or it is just another spike of interference.
    shortest = min(1, max(0.02, 4 / n_snapshots))
    bursty = (shortest, sometimes(0.6, 1, max(shortest, 0.25)))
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
        "rho": (0.6**narrowing, sometimes(0.85, 0.97, 0.99) ** narrowing),
        "nu": (0.05, sometimes(0.6, 1.5, 5)),
        "texture": str(rng.choice(TEXTURES)),
        "n_interferers": sometimes(0.6, 1, sometimes(0.6, (1, 3), (2, 5))),
        "correlation": sometimes(0.25, sometimes(0.6, 1, (0.3, 1)), 0),
        "constant_modulus_share": 0.3,
        "duty_cycle": sometimes(0.3 if n_snapshots > 16 else 0.15, bursty, 1),
        "noise_spread_db": sometimes(0.3, (0, 1.5), 0),
        "empty_share": 0.08,
    }
    # Small arrays are often cheap receivers with little calibration.
    worst_phase = 60 if n_sensors <= 6 else sometimes(0.6, 20, 40)
    faulty = wide | {
        "n_sources": (1, min(sometimes(0.6, 2, 4), n_sensors // 2)),
        "clean_share": 0.65,
        "boost_db": (0, 44),
        "gain_error_db": (0, sometimes(0.5, 0.5, 2.5)),
        "phase_error_deg": (0, sometimes(0.6, worst_phase, 6)),
        "error_correlation": sometimes(0.5, (0, 0.95), 0),
        "multipath_db": sometimes(0.55, (-30, sometimes(0.6, -12, -7)), None),
        "multipath_coherence": sometimes(0.35, (0.7, 1), 1),
        "spur_db": sometimes(0.25, (-45, -15), None),
        "jitter_deg": sometimes(0.25, (0, 8), 0),
        "noise_spread_db": sometimes(0.6, (0, 2.5), 0),
    }
    extreme = wide | {
        "n_sources": (1, min(sometimes(0.6, 3, 4), n_sensors // 2)),
        "clean_share": 0.75,
        "boost_db": (0, 2 * boost + 6),
        "snr_db": (-3, sometimes(0.5, 30, 45)),
        "sir_db": (-5, 35),
        "inr_db": (0, 10),
        "gain_error_db": sometimes(0.4, (0, 0.5), 0),
        "phase_error_deg": sometimes(0.4, (0, 5), 0),
        "correlation": 0,
    }
    if n_snapshots > 2 * n_sensors and rng.random() < 0.15:
        extreme |= {"n_sources": (1, min(8, n_sensors - 1)), "snr_db": (5, 20)}
    elif n_snapshots > 32 and rng.random() < 0.45:
        # About the SNR from which a beamformer finds a lone source in white noise.
        limit = 10 * np.log10(4 / (n_sensors * n_snapshots**0.5))
        extreme |= {
            "boost_db": limit,
            "snr_db": (0, 12),
            "sir_db": (3, 15),
            "inr_db": (-5, 5),
            "duty_cycle": 1,
            "empty_share": 0.2,
        }
    return [paper, crowded, wide, faulty, extreme]
