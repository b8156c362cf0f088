"""Copies a Python caller's function, class or model for another process, and hashes it for a folder's identity."""

from __future__ import annotations

import contextlib
import dis
import hashlib
import io
import pickle
import re
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Callable, NamedTuple

import cloudpickle
import numpy as np

from .generators import GLOBAL_HOMES, kinds_of_generator
from .modules import users_modules
from .usage import PathTest, is_in_project, users_file

_CODE = (types.CodeType, types.FunctionType, types.ModuleType, type)


class Pickled(NamedTuple):
    data: bytes
    code_hash: str  # of the code in it alone. The car's folders store it, so it must not change.


def pickled(given: object, is_own: PathTest = is_in_project, shares_global_generators: bool = False) -> Pickled:
    """A copy of an object as it is now. The user's modules go with it, since the caller may have changed them.

    With `shares_global_generators`, a name from `from random import gauss` draws from the receiver's own generator.
    """
    sink = io.BytesIO()
    pickler = _Pickler(sink, shares_global_generators)
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = {sys.modules[name] for name in users_modules(list(sys.modules), is_own) if name not in registered}
    with contextlib.ExitStack() as stack:
        for module in modules:
            if isinstance(module, types.ModuleType) and sys.modules.get(module.__name__) is module:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler.dump(given)
    return Pickled(sink.getvalue(), hashlib.sha256(repr(sorted(pickler.code)).encode()).hexdigest())


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Copies loaded models too, which pickle refuses. Collects the code for hashing, since pickles' bytes vary."""

    def __init__(self, sink: io.BytesIO, shares_global_generators: bool) -> None:
        super().__init__(sink, pickle.HIGHEST_PROTOCOL)
        self.code: set[str] = set()
        self._shared = GLOBAL_HOMES if shares_global_generators else ()

    def reducer_override(self, value: Any) -> Any:
        for module, name in self._shared:
            if value is getattr(sys.modules.get(module), name, None):
                return getattr, (sys.modules[module], name)
        if isinstance(value, types.CodeType):
            self.code.add(repr((value.co_code, value.co_names, [_constant(each) for each in value.co_consts])))
        elif _is_script(value):
            jit = sys.modules["torch"].jit
            saved = io.BytesIO()
            jit.save(value, saved)
            return jit.load, (io.BytesIO(saved.getvalue()),)
        elif _is_onnx_session(value):
            return type(value), (_onnx_model(value), None, value.get_providers())
        return super().reducer_override(value)


def _constant(value: object) -> str:
    if isinstance(value, frozenset):
        return repr(sorted(map(repr, value)))
    return "" if isinstance(value, types.CodeType) else repr(value)


def _is_script(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch.jit"), "ScriptModule", ()))


def _is_onnx_session(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("onnxruntime"), "InferenceSession", ()))


def _onnx_model(session: Any) -> bytes:
    model: bytes = session._model_bytes or Path(session._model_path).read_bytes()
    return model


def controllers_fingerprint(controller: object) -> str:
    """A hash of its code and attributes. Folders store it, so it must not change."""
    return _hash_of(controller, _parts, with_structure=False)


def simulators_fingerprint(simulator: object) -> str:
    """A hash of its code and of all the values that its copy holds, but for the states of generators."""
    return _hash_of(simulator, _copied_parts, with_structure=True)


def _hash_of(given: object, parts_of: Callable[[Any], Iterator[object]], with_structure: bool) -> str:
    """Hash the plain values that an object leads to. A pickle will not do, since it differs from day to day.

    `with_structure`, the hash also covers how they are nested and shaped, and which object is met a second time.
    """
    digest = hashlib.sha256()
    seen: dict[int, tuple[int, object]] = {}  # by id, each with its number. Holding it keeps its id from being reused.
    waiting = [given]
    while waiting:
        value = waiting.pop()
        if with_structure:
            number, _ = seen.get(id(value), (None, None))
            shape = value.shape if isinstance(value, np.ndarray) else None
            digest.update(repr((len(waiting), number, shape)).encode())
        if isinstance(value, (str, bytes, int, float, np.generic, type(None))):
            digest.update(repr(value).encode())
        elif isinstance(value, np.ndarray) and value.dtype != object:
            digest.update(value.tobytes())
        elif id(value) not in seen:
            seen[id(value)] = len(seen), value
            waiting += parts_of(value)
    return digest.hexdigest()


def _copied_parts(value: Any) -> Iterator[object]:
    """As `_parts`, but it sees into tables and compiled objects, and takes no attribute's name for a global's."""
    if isinstance(value, types.FunctionType) and (_is_users(value) or "<locals>" in value.__qualname__):
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__, vars(value))
        yield from (cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType())
        yield from (value.__globals__.get(name) for name in _globals_in(value.__code__))
    elif isinstance(value, type) and _is_users(value):
        incidental = ("__annot", "__firstlineno__", "__static_attributes__", "__slotnames__", "__doc__")
        yield {name: part for name, part in vars(value).items() if not name.startswith(incidental)}
        yield value.__bases__
    elif isinstance(value, (set, frozenset)):
        yield from sorted(re.sub(r" at 0x\w+", "", repr(member)) for member in value)
    elif isinstance(value, kinds_of_generator()):
        yield type(value)
    elif isinstance(value, _CODE) or type(value) in (dict, list, tuple) or _is_weights(value):
        yield from _parts(value)
    else:
        yield from _reduced(value)


def _reduced(value: Any) -> Iterator[object]:
    """What pickle would rebuild an object from."""
    reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
    try:
        recipe = reducer(value) if reducer else value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    except Exception:  # it is copied by other means
        yield from _parts(value)
        return
    for part in [recipe] if isinstance(recipe, str) else recipe:
        yield list(part) if isinstance(part, Iterator) else part


def _globals_in(code: types.CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _globals_in(constant)


def _is_weights(value: object) -> bool:
    return _is_tensor(value) or _is_script(value) or _is_onnx_session(value)


def _is_tensor(value: object) -> bool:
    return hasattr(value, "detach") and hasattr(value, "numpy")


def _parts(value: Any) -> Iterator[object]:
    if isinstance(value, types.CodeType):
        yield from (value.co_code, *value.co_names, *value.co_consts)
    elif isinstance(value, (types.ModuleType, type, types.FunctionType)) and not _is_users(value):
        yield value.__name__
    elif isinstance(value, types.FunctionType):
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
        yield from (cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType())
        yield from (value.__globals__.get(name) for name in _names_in(value.__code__))
    elif isinstance(value, (types.ModuleType, type)):
        skipped = ("__builtins__", "__file__", "__cached__", "__spec__", "__loader__", "__path__", "__slotnames__")
        yield {name: part for name, part in vars(value).items() if name not in skipped}
        yield getattr(value, "__bases__", None)
    elif isinstance(value, Mapping):
        yield from (part for pair in value.items() for part in pair)
    elif isinstance(value, (list, tuple)):
        yield from value
    elif isinstance(value, (set, frozenset)):
        yield from sorted(repr(part) for part in value if isinstance(part, (str, int, float)))
    elif _is_script(value):
        graph = str(getattr(value, "inlined_graph", ""))
        yield re.sub(r"___torch_mangle_\d+\.| *#.*", "", graph)  # without what differs each time that it is scripted
        yield value.state_dict()
    elif _is_onnx_session(value):
        yield _onnx_model(value)
    elif _is_tensor(value):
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
