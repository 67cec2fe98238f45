"""The simulator's options, and their checks. `Simulator` documents them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._validation import check_choice, check_number
from ..arrays import ULA, SensorArray, require_elevation, stated_sensors
from . import _signals
from ._fields import Sector, Sky, whole_sky
from ._ranges import Range, check_range, ends

_LIMITS = {
    "sir_db": (-200, 200),
    "snr_db": (-200, 200),
    "inr_db": (-200, 200),
    "boost_db": (-200, 200),
    "rho": (0, 1),
    "nu": (1e-3, 1e9),
    "correlation": (0, 1),
    "gain_error_db": (0, 40),
    "phase_error_deg": (0, 1e4),
    "error_correlation": (0, 1),
    "multipath_db": (-200, 20),
    "multipath_coherence": (0, 1),
    "duty_cycle": (0, 1),
    "spur_db": (-200, 20),
    "jitter_deg": (0, 1e4),
    "noise_spread_db": (0, 40),
    "pair_separation": (0, 180),
    "interference_doa": (-360, 360),
    "interference_elevation": (-90, 90),
    "field_of_view": (-360, 360),
}
_OPTIONAL = ("multipath_db", "spur_db", "interference_doa", "interference_elevation")


class _Unstated(tuple):
    """A field of view that nobody chose, and so follows the other options."""


_PAPERS_SECTOR = _Unstated((-60, 60))


def _n_baselines(array: SensorArray) -> int:
    """Count the distinct steps between sensors, which bound the sources that can be told apart."""
    steps = (array.xyz[:, None] - array.xyz).reshape(-1, 3).round(9) + 0.0
    return len(np.unique(steps, axis=0)) // 2


@dataclass(frozen=True, kw_only=True, repr=False)
class SceneOptions:
    """Checked options."""

    n_sensors: int | None = None
    n_snapshots: int = 16
    array: SensorArray | None = None
    n_sources: int | tuple[int, int] | None = None
    doas: ArrayLike | None = None
    relative: bool = False
    field_of_view: Range = _PAPERS_SECTOR
    elevation: Range | bool | None = None
    sir_db: Range = (-10, 10)
    snr_db: Range = (-10, 10)
    power_offsets_db: ArrayLike | None = None
    boost_db: Range = 0
    inr_db: Range = (0, 10)
    interference_doa: Range | None = None
    interference_elevation: Range | None = None
    rho: Range = (0.7, 0.95)
    nu: Range = (0.1, 1.5)
    texture: str = "k"
    n_interferers: int | tuple[int, int] = 1
    clean_share: float = 0.1
    near_share: float = 0.1
    near_width: float = 8
    near_phase: float | None = None
    empty_share: float = 0
    pair_share: float = 0
    pair_separation: Range = (1, 8)
    correlation: Range = 0
    constant_modulus_share: float = 0
    duty_cycle: Range = 1
    multipath_db: Range | None = None
    multipath_coherence: Range = 1
    spur_db: Range | None = None
    gain_error_db: Range = 0
    phase_error_deg: Range = 0
    error_correlation: Range = 0
    jitter_deg: Range = 0
    noise_spread_db: Range = 0

    def __post_init__(self) -> None:
        stated = stated_sensors(self.array)
        if stated is not None and self.n_sensors not in (None, stated):
            raise ValueError(f"n_sensors is {self.n_sensors}, but the array has {stated} sensors.")
        check_number(self.n_snapshots, "n_snapshots", 1, whole=True)
        check_number(self.near_width, "near_width", 0)
        check_number(self.near_phase, "near_phase", 0, optional=True)
        check_choice(self.texture, "texture", _signals.TEXTURES)
        for name, (low, high) in _LIMITS.items():
            if getattr(self, name) is not None or name not in _OPTIONAL:
                check_range(getattr(self, name), name, low, high)
        for name in ("clean", "near", "empty", "pair", "constant_modulus"):
            check_number(getattr(self, f"{name}_share"), f"{name}_share", 0, 1)
        check_range(self.n_interferers, "n_interferers", 1, 64, whole=True)
        self._check_lists()
        self._check_elevation()
        self._check_sources()

    def _check_lists(self) -> None:
        for name in ("doas", "power_offsets_db"):
            if getattr(self, name) is None:
                continue
            values = np.atleast_1d(np.asarray(getattr(self, name), dtype=float))
            paired = name == "doas" and values.shape[1:] == (2,)
            if not (values.ndim == 1 or paired) or not np.isfinite(values).all():
                pairs = ", or of (azimuth, elevation) pairs" if name == "doas" else ""
                raise ValueError(f"{name} must be a flat list of finite numbers{pairs}.")
            items = values.tolist()
            object.__setattr__(self, name, tuple(map(tuple, items) if paired else items))

    def _check_elevation(self) -> None:
        if isinstance(self.elevation, bool | np.bool_):
            object.__setattr__(self, "elevation", True if self.elevation else None)
        elif self.elevation is not None:
            check_range(self.elevation, "elevation", -90, 90)
        if self._paired_doas:
            if np.isscalar(self.elevation) and self.elevation is not True:
                raise ValueError("doas has elevations, but elevation fixes another. Leave it out.")
            if not self.relative and (np.abs(np.array(self.doas)[:, 1]) > 90).any():
                raise ValueError(
                    "doas are (azimuth, elevation) pairs, with elevations within ±90°."
                )
        if self._two_angles or (self.elevation, self.interference_elevation) != (None, None):
            require_elevation(self.geometry)
        if not self._states_field_of_view:
            sector = self._whole_sky().azimuths if self._two_angles else _PAPERS_SECTOR
            object.__setattr__(self, "field_of_view", _Unstated(ends(sector)))
        if self.elevation is True:
            whole_sky(self.geometry)

    def _whole_sky(self) -> Sky:
        try:
            return whole_sky(self.geometry)
        except ValueError:
            # A line cannot measure elevation, but its sources may still have one.
            return Sky(self.geometry, _PAPERS_SECTOR, (0, 90))

    def _check_sources(self) -> None:
        if self.n_sources is not None:
            check_range(self.n_sources, "n_sources", 0, np.inf, whole=True)
        most, n_sensors = self._source_counts()[1], self.geometry.n_sensors
        if most >= n_sensors and most > _n_baselines(self.geometry):
            raise ValueError(f"{most} sources need more than {n_sensors} sensors. Lower n_sources.")
        for name in ("doas", "power_offsets_db"):
            if getattr(self, name) is not None and len(getattr(self, name)) < most:
                raise ValueError(f"{name} needs a value for each of up to {most} sources.")
        if self.relative and self.doas is None:
            raise ValueError("relative=True needs doas, the offsets from the interference.")

    @property
    def geometry(self) -> SensorArray:
        """The array that is simulated."""
        return self.array or ULA(16 if self.n_sensors is None else self.n_sensors)

    @property
    def searched_elevation(self) -> Range | bool | None:
        """The ``elevation`` that suits an estimator of these scenes."""
        if np.iterable(self.elevation) and not np.ptp(np.array(self.elevation)):
            return True
        return True if self.elevation is None and self._two_angles else self.elevation

    @property
    def _states_field_of_view(self) -> bool:
        return not isinstance(self.field_of_view, _Unstated)

    @property
    def _two_angles(self) -> bool:
        return self.elevation is True or np.iterable(self.elevation) or self._paired_doas

    @property
    def _paired_doas(self) -> bool:
        return self.doas is not None and np.ndim(self.doas) == 2

    def _field(self) -> Sector | Sky:
        """Return where directions are drawn."""
        elevation: Any = self.elevation
        if not self._two_angles:
            return Sector(self.geometry, self.field_of_view, elevation)
        if np.ndim(elevation):
            return Sky(self.geometry, self.field_of_view, elevation)
        return replace(self._whole_sky(), azimuths=self.field_of_view)

    def _source_counts(self) -> tuple[int, int]:
        if self.n_sources is not None:
            return ends(self.n_sources)
        if self.doas is not None:
            return ends(np.shape(self.doas)[0])
        return 1, min(4, self.geometry.n_sensors - 1)

    def _changed(self) -> list[str]:
        """Name the options that differ from their defaults."""
        return [f.name for f in fields(self) if repr(getattr(self, f.name)) != repr(f.default)]

    def __repr__(self) -> str:
        changed = (f"{name}={getattr(self, name)!r}" for name in self._changed())
        return f"{type(self).__name__}({', '.join(changed)})"
