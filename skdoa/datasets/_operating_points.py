"""Named test conditions, shared by the benchmarks, the demo and the docs."""

from __future__ import annotations

from types import MappingProxyType
from typing import Any

import numpy as np

from .._validation import check_choice
from ..arrays import UCA, URA, SensorArray
from ._simulator import Simulator
from ._unused_options import stated

_TEST_CONDITIONS: dict[str, Any] = {
    "clean_share": 0,
    "inr_db": 5,
    "rho": 0.9,
    "nu": 0.2,
    "sir_db": -5,
    "interference_doa": 0.55,
}
_ROAMING = {"relative": True, "interference_doa": (-15, 15), "sir_db": 0}
_CHANGES: dict[str, dict[str, Any]] = {
    "one-5": {"doas": [0.55], "interference_doa": 5.55},
    "pair-12": {"doas": [-6, 6], "relative": True},
    "pair-4": {"doas": [-2, 2], "relative": True},
    "unequal-12": {"doas": [-6, 6], "relative": True, "power_offsets_db": [0, 10]},
    "awgn-4": {"doas": [-2, 2], "relative": True, "clean_share": 1, "snr_db": 0},
    "four-5": {"doas": [-10, -5, 5, 10], **_ROAMING},
    "count": {"doas": [15, -15, -30, 30], "n_sources": (1, 4), **_ROAMING},
    "empty": {"n_sources": 0, "interference_doa": None},
}
OPERATING_POINTS = ("mix", *_CHANGES)


def _circle(n_sensors: int, gap: float) -> dict[str, Any]:
    radius = float(gap / 2 / np.sin(np.pi / n_sensors))
    return {"array": UCA(n_sensors, radius), "field_of_view": (-180, 180)}


_OTHER_ARRAYS: dict[str, dict[str, Any]] = {
    "circle-16": {**_circle(16, 0.45), "n_snapshots": 16},
    "circle-8": {**_circle(8, 0.45), "n_snapshots": 32},
    "circle-5": {**_circle(5, 0.4), "n_snapshots": 256},
    "sparse-6": {"array": SensorArray(np.array([0, 1, 6, 9, 11, 13]) / 2), "n_snapshots": 32},
    "panel-16": {"array": URA(4, 4), "elevation": (30, 90), "n_snapshots": 16},
}
#: The paper's mix on arrays other than a uniform line, each with its tolerance in degrees.
ANY_ARRAY_POINTS = MappingProxyType(
    {"circle-16": 2.0, "circle-8": 4.0, "circle-5": 5.0, "sparse-6": 2.0, "panel-16": 5.0}
)


def operating_point(name: str, **changes: Any) -> Simulator:
    """Return the simulator of a named test condition.

    Parameters
    ----------
    name : str
        One of ``OPERATING_POINTS``, or of ``ANY_ARRAY_POINTS``, which maps each of its names to
        the tolerance that it is scored within. The benchmarks page describes them.
    **changes
        Parameters of `Simulator` to override.

    Examples
    --------
    >>> from skdoa.datasets import operating_point
    >>> operating_point("pair-12", n_snapshots=32).sample(1).y
    array([[-5.45,  6.55]])
    """
    check_choice(name, "name", (*OPERATING_POINTS, *ANY_ARRAY_POINTS))
    conditions: dict[str, Any]
    if name in _OTHER_ARRAYS:
        most = min(4, _OTHER_ARRAYS[name]["array"].n_sensors // 2)
        conditions = _OTHER_ARRAYS[name] | {"n_sources": (1, most), "near_phase": 2}
    else:
        conditions = {} if name == "mix" else _TEST_CONDITIONS | _CHANGES[name]
    with stated(changes):
        return Simulator(**(conditions | changes))
