"""Parsing the command line, and turning every ending into an exit status.

Nothing heavy is imported until `main` runs, so that Ctrl-C during start-up is caught too.
"""

from __future__ import annotations

import argparse
import gc
import importlib
import os
import re
import signal
import sys
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, NoReturn

from .._version import __version__
from .._wording import command_line
from ._console import open_streams, say

# Each is a module `_name` with SUMMARY, EXAMPLES, add_arguments(parser) and run(options).
_COMMANDS = ("demo", "estimate", "extract", "calibrate", "radar", "simulate", "train")
_USER_ERROR, _INTERRUPTED, _PIPE_CLOSED, _TERMINATED = 2, 130, 141, 143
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


def _make_parser(first_word: str) -> _Parser:
    """Import only the command that was chosen, or all of them to list them."""
    parser = _Parser(
        prog="skdoa",
        description="How many sources an array hears, and where they are.",
        epilog="Start with `skdoa demo`. Each command's --help has examples.",
    )
    parser.add_argument("--version", action="version", version=f"skdoa {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in [first_word] if first_word in _COMMANDS else _COMMANDS:
        module = importlib.import_module(f"._{name}", __package__)
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=module.SUMMARY,
            epilog="examples:\n"
            + "\n".join(f"  skdoa {name} {e}".rstrip() for e in module.EXAMPLES),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a command as tidily as Ctrl-C does."""


def _terminate(*_: Any) -> NoReturn:
    raise _Terminated


def _show_warning(said: dict[str, set[str]], message: Any, *_: Any, **__: Any) -> None:
    alike = said["".join(c for c in str(message) if c not in "-.0123456789")]
    if str(message) not in alike and len(alike) < _MAX_ALIKE:
        alike.add(str(message))
        say(f"warning: {message}")


@contextmanager
def _uncollected() -> Iterator[None]:
    """Keep the garbage collector off the modules imported in this block, now and at exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = sys.argv[1:] if arguments is None else list(arguments)
    try:
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                before = signal.signal(signal.SIGTERM, _terminate)
                stack.callback(signal.signal, signal.SIGTERM, before or signal.SIG_DFL)
            open_streams()
            with _uncollected() if arguments is None else nullcontext():
                options = _make_parser(words[0] if words else "").parse_args(words)
            stack.enter_context(command_line())
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = partial(_show_warning, defaultdict(set))
            if not sys.warnoptions:
                warnings.simplefilter("always", UserWarning)
            options.run(options)
            sys.stdout.flush()
    except KeyboardInterrupt as interrupt:
        return _TERMINATED if isinstance(interrupt, _Terminated) else _INTERRUPTED
    except BrokenPipeError:
        # Otherwise Python complains when it flushes the closed pipe on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        say(f"error: {error}")
        return _USER_ERROR
    except MemoryError:
        say("error: out of memory. Use fewer --snapshots or --channels.")
        return _USER_ERROR
    return 0
