"""Named test conditions, shared by the benchmarks, the demo and the docs."""

from __future__ import annotations

from typing import Any

from .._validation import check_choice
from ._idle import stated
from ._simulator import Simulator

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


def operating_point(name: str, **changes: Any) -> Simulator:
    """Return the simulator of a named test condition.

    Parameters
    ----------
    name : str
        One of ``OPERATING_POINTS``; the benchmarks page describes each.
    **changes
        Parameters of `Simulator` to override.

    Examples
    --------
    >>> from skdoa.datasets import operating_point
    >>> operating_point("pair-12", n_snapshots=32).sample(1).y
    array([[-5.45,  6.55]])
    """
    check_choice(name, "name", OPERATING_POINTS)
    conditions = {} if name == "mix" else _TEST_CONDITIONS | _CHANGES[name]
    with stated(changes):
        return Simulator(**(conditions | changes))
