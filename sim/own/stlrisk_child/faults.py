"""The errors that running an episode again would not cure. The parent knows them by their names."""

from __future__ import annotations

import traceback


class SetupFault(Exception):
    """The simulator is set up wrongly, or gave something that cannot be a trace."""


class ControllerFault(Exception):
    """A controller cannot be loaded, raised, or chose something that is no action."""


def describe(error: BaseException) -> str:
    """An exception on one line, with the last place outside installed packages that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    libraries = ("stlrisk_child", "site-packages", "dist-packages", "<frozen", "/lib/python")
    own = [frame for frame in frames if not any(word in frame.filename for word in libraries)]
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"
