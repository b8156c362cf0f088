"""Copies a Python caller's function, class or model for the simulator's process."""

import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np

from ..errors import ControllerError
from .stlrisk_child.usage import users_file


def pickled(name: str, controller: object) -> bytes:
    """A copy of `controller` as it is now. The user's modules go with it, since the caller may have changed them."""
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for key, module in sys.modules.copy().items()
        if users_file(module) and key == module.__name__ and key not in {*registered, "__main__", "stlrisk"}
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(controller))
    except Exception as error:
        raise ControllerError(
            f"controller {name!r} runs in the simulator's process, but something that it uses cannot be copied there "
            f"({type(error).__name__}: {error}). Create that in a class's __init__, or put the controller in a file "
            "and give it as FILE.py:NAME"
        ) from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def fingerprint(controller: object) -> str:
    """A hash of its code and of the values that it holds. A pickle will not do, since it differs from day to day."""
    digest = hashlib.sha256()
    seen: dict[int, object] = {}
    waiting = [controller]
    while waiting:
        value = waiting.pop()
        if isinstance(value, str | bytes | int | float | np.generic | None):
            digest.update(repr(value).encode())
        elif isinstance(value, np.ndarray) and value.dtype != object:
            digest.update(value.tobytes())
        elif id(value) not in seen:
            seen[id(value)] = value
            waiting += _parts(value)
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[object]:
    if isinstance(value, types.CodeType):
        yield from (value.co_code, *value.co_names, *value.co_consts)
    elif isinstance(value, types.ModuleType | type | types.FunctionType) and not _is_users(value):
        yield value.__name__
    elif isinstance(value, types.FunctionType):
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
        yield from (cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType())
        yield from (value.__globals__.get(name) for name in _names_in(value.__code__))
    elif isinstance(value, types.ModuleType | type):
        skipped = ("__builtins__", "__file__", "__cached__", "__spec__", "__loader__", "__path__", "__slotnames__")
        yield {name: part for name, part in vars(value).items() if name not in skipped}
        yield getattr(value, "__bases__", None)
    elif isinstance(value, Mapping):
        yield from (part for pair in value.items() for part in pair)
    elif isinstance(value, list | tuple):
        yield from value
    elif isinstance(value, set | frozenset):
        yield from sorted(repr(part) for part in value if isinstance(part, str | int | float))
    elif hasattr(value, "detach") and hasattr(value, "numpy"):
        yield value.detach().cpu().double().numpy()
    else:
        wrapped = ("func", "args", "keywords", "__func__", "__self__", "fget")  # of partials, methods and properties
        yield from (getattr(value, name) for name in wrapped if hasattr(type(value), name))
        yield from (type(value), getattr(value, "__dict__", None))


def _is_users(value: Any) -> bool:
    """Whether a module, class or function is the user's. Those of a notebook have no file."""
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(value.__module__)
    return module is None or module.__name__ == "__main__" or users_file(module) is not None


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
