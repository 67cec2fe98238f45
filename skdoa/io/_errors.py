"""One clear error for every way in which a file can fail to read."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PICKLE_OPENINGS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))


class _Unreadable(ValueError):
    """Already names its file, so an outer `naming` passes it on."""


class _TooLarge(_Unreadable, MemoryError):
    """Memory ran out, and fewer snapshots or channels would not help."""


@contextmanager
def reading(path: Path, *, raw: bool = False) -> Iterator[None]:
    """Refuse a missing, empty or pickled file, and name the file in whatever else goes wrong.

    A ``raw`` file may open with any bytes, even a pickle's.
    """
    if not path.is_file():
        state = "is not a file" if path.exists() else "does not exist"
        raise FileNotFoundError(f"{path} {state}. Check the path.")
    with open(path, "rb") as file:
        opening = file.read(2)
    with naming(path):
        if not opening:
            raise ValueError("it is empty. Record or copy it again.")
        if opening in _PICKLE_OPENINGS and not raw:
            raise ValueError("it is pickled, which could run code. Save it with numpy.save.")
        yield


@contextmanager
def naming(origin: Path | str) -> Iterator[None]:
    """Name a file or a pipe in whatever goes wrong."""
    try:
        yield
    except (ImportError, Warning, _Unreadable):
        raise
    except MemoryError as error:
        raise _TooLarge(
            f"Cannot read {origin}: it does not fit in the memory that is free. Split it, or store "
            "it as .npy or raw samples, which are streamed."
        ) from error
    except Exception as error:
        # Each format's library has its own exceptions for a damaged file.
        frame = error.__traceback__
        while frame and frame.tb_next:
            frame = frame.tb_next
        ours = frame and frame.tb_frame.f_globals["__name__"].startswith("skdoa.")
        if ours and isinstance(error, OSError) and error.errno is None:
            raise
        cause = " ".join(str(error).split())[:600]
        if not (ours and type(error) is ValueError):
            cause = f"it is truncated, damaged or not what its name says ({cause}). Copy it again."
        raise _Unreadable(f"Cannot read {origin}: {cause}") from error
