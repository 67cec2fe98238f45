"""What a user can say about a file that the file does not say itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .._files import FilePath

AXES = ("scene", "sensor", "snapshot", "iq")


@dataclass(frozen=True)
class Hints:
    """The keyword arguments of `read`."""

    n_sensors: int | None = None
    sensor_axis: int | None = None
    variable: str | None = None
    dtype: str | None = None
    iq: str | None = None
    decimal: str | None = None
    real: bool = False
    axes: tuple[str, ...] | None = None
    save_frames: FilePath | None = None

    @property
    def n_channels(self) -> int | None:
        """The channels that the file stores, which are two a sensor if I and Q are apart."""
        return self.n_sensors and self.n_sensors * (2 if self.iq else 1)


def parse_axes(axes: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """Check the names of an array's axes."""
    if axes is None:
        return None
    words = axes.split(",") if isinstance(axes, str) else axes
    names = tuple(str(word).strip().lower().removesuffix("s") for word in words)
    if not set(names) <= set(AXES) or "sensor" not in names or names.count("iq") > 1:
        raise ValueError(
            f"--axes names each axis as scene, sensor, snapshot or iq, with a sensor among them "
            f"and one iq at most, such as snapshot,scene,sensor; got {','.join(map(str, words))}."
        )
    return names
