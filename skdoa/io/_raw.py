"""Raw interleaved IQ: each time step holds every channel in turn, I before Q."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ._options import Hints
from ._recording import Recording

_COMPONENTS = {"cf32": "f4", "cf64": "f8", "ci16": "i2", "ci8": "i1", "cu8": "u1"}
SUFFIXES = {f".{name}": name for name in _COMPONENTS} | {
    ".fc32": "cf32",
    ".cfile": "cf32",
    ".cs16": "ci16",
    ".sc16": "ci16",
    ".cs8": "ci8",
}


def read_raw(path: Path, hints: Hints) -> Recording:
    """Stream a file without a header."""
    name, _, order = (hints.dtype or SUFFIXES[path.suffix.lower()]).lower().partition("_")
    if name not in _COMPONENTS or order not in ("", "le", "be"):
        raise ValueError(
            f"--dtype must be one of {', '.join(_COMPONENTS)}, with _le or _be if you like; got "
            f"{hints.dtype!r}."
        )
    if hints.n_sensors is None:
        raise ValueError("raw IQ does not say how many channels it has. Give --sensors.")
    n_channels, component = hints.n_sensors, np.dtype(f"<{_COMPONENTS[name]}")
    step = 2 * n_channels * component.itemsize
    n_samples, left_over = divmod(path.stat().st_size, step)
    if left_over:
        raise ValueError(
            f"{left_over} bytes are left over after whole samples of {n_channels} {name} channels, "
            "so it is truncated, or --sensors or --dtype is wrong."
        )
    if order == "be" or (not order and _looks_swapped(np.fromfile(path, component, 2**16))):
        component, name = component.newbyteorder(), f"big-endian {name}"

    def fetch(_: slice, samples: slice) -> NDArray:
        count = 2 * n_channels * (samples.stop - samples.start)
        stored = np.fromfile(path, component, count, offset=samples.start * step)
        parts = stored.astype(np.result_type(component, np.float32), copy=False)
        if component.kind == "u":
            parts -= 127.5
        return (
            parts.view(np.result_type(parts, np.complex64))
            .reshape(1, -1, n_channels)
            .swapaxes(1, 2)
        )

    return Recording(fetch, (1, n_channels, n_samples), True, f"raw interleaved {name}")


def _looks_swapped(values: NDArray) -> bool:
    """Whether these numbers are implausible as they are, and plausible in the other byte order."""
    swapped = values.byteswap()
    if values.dtype.kind == "f":
        return _wild_share(values) > 0.1 + _wild_share(swapped)
    if values.itemsize == 1 or not (values % 256).any():
        return False
    # Read backwards, the noisy low byte becomes the high one, and the level leaps.
    return bool(swapped.std(dtype=float) < 0.6 * values.std(dtype=float))


def _wild_share(values: NDArray) -> float:
    with np.errstate(invalid="ignore"):
        size = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.mean((size < 1e-22) | (size > 1e22))) if len(size) else 0.0
