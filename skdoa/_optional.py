"""Imports of what an installation may lack."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import a module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Run `pip install {package}`, or install skdoa with its "
            f'"{extra}" extra.'
        ) from error


@contextmanager
def needing_tensorflow() -> Iterator[None]:
    """Say what is missing if this block's imports of Keras or TensorFlow fail."""
    try:
        yield
    except ImportError as error:
        if (error.name or "").partition(".")[0] not in ("keras", "tensorflow"):
            raise
        raise ImportError(
            f"Training and the Keras layers need TensorFlow and Keras ({error}). Run `pip install "
            "tensorflow`. Where it has no wheel, as on Intel Macs and Windows on ARM, train on "
            "another machine and load the saved model here: predicting needs neither."
        ) from error
