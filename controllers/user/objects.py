"""A function or class of the caller's, such as one from a notebook, as a `Source` that another process can load."""

from pathlib import Path

from stlrisk.sim import Controller, ControllerError
from stlrisk.sim.kit.faults import describe
from stlrisk.sim.kit.objects import pickled
from stlrisk.sim.kit.usage import is_users

from ..source import Source


def object_source(name: str, controller: Controller, entry: str) -> Source:
    """Copy `controller` as it is now, with the globals that it uses."""
    if not callable(controller):
        raise ControllerError(f"controller {name!r} must be a function or a class, not {type(controller).__name__}")
    try:
        copy = pickled(controller, is_users)
    except Exception as error:
        raise ControllerError(
            f"controller {name!r} runs in a process of its own, but something that it uses cannot be copied there "
            f"({describe(error)}). Create that in a class's __init__, or put the controller in a file and give it as "
            "FILE.py:NAME"
        ) from error
    return Source(name, "object", entry, folder=str(Path.cwd()), pickled=copy.data, installed=copy.code_hash)
