"""Array geometries and their steering vectors.

Positions are in wavelengths. Azimuth runs from +x towards +y, and elevation from the x-y plane
towards +z. A ULA lies along +y, so its azimuth is the angle from broadside.
"""

from ._geometries import UCA, ULA, URA, AmbiguityWarning, SensorArray, has_own_steering
from ._measured import MeasuredArray, SweepErrors, SweepWarning
from ._operations import (
    asked_by,
    drop_sensors,
    is_plain_ula,
    lag_sums,
    require_ula,
    resized,
    resolve_array,
    stated_sensors,
)
from ._response import line_response, require_elevation
from ._saving import array_fingerprint, array_from_json, array_to_json

__all__ = [
    "UCA",
    "ULA",
    "URA",
    "AmbiguityWarning",
    "MeasuredArray",
    "SensorArray",
    "SweepErrors",
    "SweepWarning",
    "array_fingerprint",
    "array_from_json",
    "array_to_json",
    "asked_by",
    "drop_sensors",
    "has_own_steering",
    "is_plain_ula",
    "lag_sums",
    "line_response",
    "require_elevation",
    "require_ula",
    "resized",
    "resolve_array",
    "stated_sensors",
]
