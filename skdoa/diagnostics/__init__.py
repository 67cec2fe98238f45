"""What an estimator found, how far to trust it, and the checks that tell."""

from ._channels import check_channels, describe_faults, usable_channels
from ._detections import Detections
from ._flags import FLAGS, Flag, warn_of_flags

__all__ = [
    "FLAGS",
    "Detections",
    "Flag",
    "check_channels",
    "describe_faults",
    "usable_channels",
    "warn_of_flags",
]
