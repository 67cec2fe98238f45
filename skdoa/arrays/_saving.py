"""Arrays in plain types, for saved files."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from ._descriptions import geometry_from_json, geometry_to_json
from ._geometries import SensorArray
from ._measured import MeasuredArray
from ._response import sample_response


def array_to_json(array: SensorArray) -> dict[str, Any]:
    """Describe an ideal or a measured array. A subclass is described as the class it extends."""
    if isinstance(array, MeasuredArray) and type(array).response is MeasuredArray.response:
        return array._to_json()
    if not array.is_ideal:
        raise ValueError(
            f"A {type(array).__name__} cannot be saved: it has its own steering, and the file "
            "holds positions but no code. Use pickle or joblib.dump, which keep the class."
        )
    return geometry_to_json(array)


def array_from_json(description: dict[str, Any]) -> SensorArray:
    """Rebuild what `array_to_json` described."""
    if "table" in description:
        return MeasuredArray._from_json(description)
    return geometry_from_json(description)


def array_fingerprint(array: SensorArray) -> str:
    """Return text that tells arrays apart, also those that cannot be saved."""
    response = array.xyz if array.is_ideal else np.nan_to_num(sample_response(array)).round(9) + 0.0
    return hashlib.sha256(array.xyz.tobytes() + response.tobytes()).hexdigest()[:16]
