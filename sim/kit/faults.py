"""The errors that running an episode again would not cure, and the wording of those that a user's code raises.

A parent process knows the classes by their names.
"""

from __future__ import annotations

import traceback

from .usage import is_users

_LONGEST = 400  # characters of an exception's own text


class SetupFault(Exception):
    """The user's code is named or set up wrongly, or gave something that cannot be a trace."""


class ControllerFault(Exception):
    """A controller cannot be loaded, raised, or chose something that is no action."""


def describe(error: BaseException) -> str:
    """An exception on one line, with the last place in the user's files that it passed through."""
    if isinstance(error, (SetupFault, ControllerFault)):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith("<") and is_users(frame.filename)]
    place = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
    lines = str(error).strip().splitlines() or [""]
    text = lines[-1] if "Traceback" in str(error) else " ".join(line.strip() for line in lines)
    if len(text) > _LONGEST:  # a remedy tends to come last
        text = f"{text[: _LONGEST // 2]} [...] {text[-_LONGEST // 2 :]}"
    return f"{type(error).__name__}: {text}{place}"
