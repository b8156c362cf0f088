"""A function or class of the caller's, such as one from a notebook, as a `Source` that another process can load."""

import hashlib
import io
import pickle
import sys
import types
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cloudpickle

from stlrisk.sim import Controller, ControllerError
from stlrisk.sim.loop.controller import describe

from ..source import Source
from .modules import users_modules


def object_source(name: str, controller: Controller, entry: str) -> Source:
    """Copy `controller` as it is now, with the globals that it uses."""
    if not callable(controller):
        raise ControllerError(f"controller {name!r} must be a function or a class, not {type(controller).__name__}")
    sink = io.BytesIO()
    pickler = _Pickler(sink)
    try:
        with ExitStack() as stack:
            _pickle_own_modules_by_value(stack)
            pickler.dump(controller)
    except Exception as error:
        raise ControllerError(
            f"controller {name!r} runs in a process of its own, but something that it uses cannot be copied there "
            f"({describe(error)}). Create that in a class's __init__, or put the controller in a file and give it as "
            "FILE.py:NAME"
        ) from error
    code = hashlib.sha256(repr(sorted(pickler.code)).encode()).hexdigest()
    return Source(name, "object", entry, folder=str(Path.cwd()), pickled=sink.getvalue(), installed=code)


def _pickle_own_modules_by_value(stack: ExitStack) -> None:
    """Copy the user's modules until `stack` closes. A new import would lose what was changed in them, like a gain."""
    registered = cloudpickle.list_registry_pickle_by_value()
    for module in {sys.modules[name] for name in users_modules(list(sys.modules)) if name not in registered}:
        if sys.modules.get(module.__name__) is module:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Copies loaded models too, which pickle refuses. Collects the code for hashing, since pickles' bytes vary."""

    def __init__(self, sink: io.BytesIO) -> None:
        super().__init__(sink, pickle.HIGHEST_PROTOCOL)
        self.code: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        torch = sys.modules.get("torch")
        onnxruntime = sys.modules.get("onnxruntime")
        if isinstance(value, types.CodeType):
            self.code.add(repr((value.co_code, value.co_names, [_constant(each) for each in value.co_consts])))
        elif torch and isinstance(value, torch.jit.ScriptModule):
            saved = io.BytesIO()
            torch.jit.save(value, saved)
            return torch.jit.load, (io.BytesIO(saved.getvalue()),)
        elif onnxruntime and isinstance(value, onnxruntime.InferenceSession):
            model = value._model_bytes or Path(value._model_path).read_bytes()
            return type(value), (model, None, value.get_providers())
        return super().reducer_override(value)


def _constant(value: object) -> str:
    if isinstance(value, frozenset):
        return repr(sorted(map(repr, value)))
    return "" if isinstance(value, types.CodeType) else repr(value)
