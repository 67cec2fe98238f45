"""Parsing the command line, and turning every ending into an exit status."""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NoReturn

from .._version import __version__
from . import _calibrate, _demo, _estimate, _simulate, _train
from ._console import say
from ._wording import in_flags

_COMMANDS = {
    "demo": _demo,
    "estimate": _estimate,
    "calibrate": _calibrate,
    "simulate": _simulate,
    "train": _train,
}
_USER_ERROR, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141
# Warnings that differ only in their numbers could go on for as long as a stream does.
_MAX_ALIKE = 5


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Before Python 3.13, argparse takes -312e3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        say(f"error: {message}. See `{self.prog} --help`.")
        sys.exit(_USER_ERROR)


def _make_parser() -> _Parser:
    parser = _Parser(
        prog="skdoa",
        description="How many sources an array hears, and where they are.",
        epilog="Start with `skdoa demo`. Each command's --help has examples.",
    )
    parser.add_argument("--version", action="version", version=f"skdoa {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=module.SUMMARY,
            epilog="examples:\n"
            + "\n".join(f"  skdoa {name} {e}".rstrip() for e in module.EXAMPLES),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    options = _make_parser().parse_args(arguments)
    said: dict[str, set[str]] = defaultdict(set)
    word = in_flags if options.command in ("estimate", "calibrate") else str

    def show(message: Any, *_: Any, **__: Any) -> None:
        # Batches repeat a warning, and count scenes from their own start.
        text = re.sub(r", first in scene \d+", "", word(message))
        alike = said[re.sub(r"-?[\d.]+", "", text)]
        if text not in alike and len(alike) < _MAX_ALIKE:
            alike.add(text)
            say(f"warning: {text}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            if not sys.warnoptions:
                warnings.simplefilter("always", UserWarning)
            _COMMANDS[options.command].run(options)
            sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Otherwise Python complains when it flushes the closed pipe on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        say(f"error: {word(error)}")
        return _USER_ERROR
    except MemoryError:
        say("error: out of memory. Use fewer --snapshots or --channels.")
        return _USER_ERROR
    return 0
