"""One description of each parameter and attribute that the estimators share."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)
_HEADING = re.compile(r"\n\n(?=[A-Z][A-Za-z ]+\n-{4,}\n)")


def _sections(docstring: str) -> tuple[str, dict[str, str]]:
    """Return a numpydoc docstring's opening, and the text under each heading."""
    opening, *rest = _HEADING.split(inspect.cleandoc(docstring))
    return opening, {part.split("\n")[0]: part.split("\n", 2)[2] for part in rest}


def _entries(text: str) -> dict[str, str]:
    return {entry.split(" : ")[0]: entry for entry in re.split(r"\n(?=\S)", text) if entry}


def documented_like(model: type) -> Callable[[_Class], _Class]:
    """Complete a class's Parameters and Attributes with those that ``model`` describes."""

    def complete(cls: _Class) -> _Class:
        if not (cls.__doc__ and model.__doc__):
            return cls
        (opening, own), shared = _sections(cls.__doc__), _sections(model.__doc__)[1]
        parameters, attributes = (
            _entries(shared[heading]) | _entries(own.pop(heading, ""))
            for heading in ("Parameters", "Attributes")
        )
        sections = {
            "Parameters": "\n".join(parameters[name] for name in inspect.signature(cls).parameters),
            "Attributes": "\n".join(v for name, v in attributes.items() if name.endswith("_")),
        }
        parts = (f"{name}\n{'-' * len(name)}\n{text}" for name, text in (sections | own).items())
        cls.__doc__ = "\n\n".join([opening, *parts]) + "\n"
        return cls

    return complete
