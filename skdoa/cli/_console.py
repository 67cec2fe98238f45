"""Standard error, output files, and a quiet TensorFlow."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._files import atomic_write, check_writable
from .._optional import import_extra, needing_tensorflow

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def open_streams() -> None:
    """Put nothing in place of a closed output, so that no file or other output takes its lines."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")


def say(message: str) -> None:
    """Write one line to standard error, with no control character that a file could smuggle in."""
    line = "".join(c if c.isprintable() else " " for c in message)
    try:
        print(f"skdoa: {line}", file=sys.stderr, flush=True)
    except OSError:
        # The results do not depend on anyone reading this.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())


def load_tensorflow() -> None:
    """Import TensorFlow, whose native code chatters to standard error whatever its log level."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ["KERAS_BACKEND"] = "tensorflow"
    sys.stderr.flush()
    kept = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        with needing_tensorflow():
            import keras

        keras.ops.ones(1)
    finally:
        os.dup2(kept, 2)
        os.close(kept)


def check_output(path: str, inputs: Iterable[str | None] = ()) -> None:
    """Refuse, before the work starts, an output that cannot be written or is one of the inputs."""
    target = check_writable(path)
    if any(name and Path(name).resolve() == target for name in inputs):
        raise ValueError(f"{path} is also an input, and would be overwritten. Name another file.")


def check_plot(path: str | None, inputs: Iterable[str | None] = ()) -> None:
    """Refuse, before the work starts, a plot that could not be made."""
    if path is not None:
        if Path(path).suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}; got {path}.")
        check_output(path, inputs)
        import_extra("matplotlib", "plot", "--plot").use("agg")


def save_plot(figure: Any, path: str) -> None:
    """Write a figure, whole or not at all, and close it."""
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
    import_extra("matplotlib.pyplot", "plot", "--plot").close(figure)
    say(f"wrote {path}")
