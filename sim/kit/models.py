"""Opens model files: ONNX, torch.export, TorchScript, and the zips of Stable-Baselines3 and sb3-contrib.

Each library is imported when a file needs it. The zips hold pickles, so reading one runs code.
"""

from __future__ import annotations

import base64
import contextlib
import enum
import importlib
import io
import json
import os
import pickle
import warnings
import zipfile
from typing import Any, Iterator, Mapping

from .faults import ControllerFault

_FOR_TRAINING_ONLY = ("learning_rate", "lr_schedule", "clip_range", "clip_range_vf", "exploration_schedule")
_SPACES = ("observation_space", "action_space")


class Format(enum.Enum):
    STABLE_BASELINES3 = enum.auto()
    ONNX = enum.auto()
    TORCH_EXPORT = enum.auto()
    TORCHSCRIPT = enum.auto()
    OTHER = enum.auto()


def format_of(path: str) -> Format:
    """The format of a model's file. What an archive holds tells it better than its suffix does."""
    members = []
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    if {"data", "policy.pth"} <= set(members):
        return Format.STABLE_BASELINES3
    if path.lower().endswith(".onnx"):
        return Format.ONNX
    if any(name.endswith(("archive_format", "serialized_exported_program.json")) for name in members):
        return Format.TORCH_EXPORT
    if any(name.endswith("/constants.pkl") for name in members):
        return Format.TORCHSCRIPT
    return Format.OTHER


def open_onnx(path: str) -> Any:
    """A quiet session on one thread of the CPU."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """For loading a torch file. TorchScript is deprecated, which the user cannot help here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def open_script(path: str) -> Any:
    import torch

    return torch.jit.load(path, map_location="cpu")


def open_export(path: str) -> tuple[Any, Any]:
    """A program of torch.export, and the example of its first input, which has a shape and a type."""
    import torch

    with open(path, "rb") as file:
        program = torch.export.load(file)
    first = program.graph_signature.user_inputs[0]
    return program, next(node.meta["val"] for node in program.graph.nodes if node.name == first)


def arguments_of(node: Any) -> dict[str, Any]:
    """What an operation of an exported program is given, by the names of its parameters."""
    parameters = getattr(getattr(node.target, "_schema", None), "arguments", ())
    return {**{parameter.name: value for parameter, value in zip(parameters, node.args)}, **node.kwargs}


def input_type(module: Any) -> Any:
    """The type of tensor that a torch module takes, going by its weights."""
    import torch

    return next((weights.dtype for weights in module.parameters() if weights.is_floating_point()), torch.float32)


def kind_of(space: Any) -> str:
    """The standard class of a space, by name, so that those of `gym` and `gymnasium` are alike."""
    known = ("Discrete", "Box", "MultiDiscrete", "MultiBinary", "Dict", "Tuple")
    return next((base.__name__ for base in type(space).__mro__ if base.__name__ in known), "")


def read_zip(path: str) -> tuple[dict[str, Any], Any]:
    """The settings in a zip, and its policy's weights. Spaces of the old `gym` become those that the library uses."""
    from stable_baselines3.common.save_util import load_from_zip_file

    with zipfile.ZipFile(path) as archive:
        listed = json.loads(archive.read("data"))
    replaced: dict[str, Any] = dict.fromkeys(_FOR_TRAINING_ONLY, 0)
    for key in _SPACES:
        if "'gym.spaces" in listed[key][":type:"]:
            saved = io.BytesIO(base64.b64decode(listed[key][":serialized:"]))
            replaced[key] = _rebuilt(_WithoutGym(saved).load())
    data, parameters, _ = load_from_zip_file(path, custom_objects=replaced, device="cpu")
    assert data is not None
    return data, parameters["policy"]


def policy_of(data: Mapping[str, Any], weights: Any) -> Any:
    """The policy alone, without what only training needs."""
    kind = data["policy_class"]
    options = dict(data["policy_kwargs"])
    schedule = []
    if not any(base.__name__ == "ARSPolicy" for base in kind.__mro__):  # which has no optimiser
        schedule = [lambda _: 0.0]
        options["optimizer_class"] = lambda *_, **__: None  # the first real one takes seconds to make
    if data.get("use_sde"):
        options["use_sde"] = True
    policy = kind(data["observation_space"], data["action_space"], *schedule, **options)
    policy.load_state_dict(weights)
    return policy


def can_sample(policy: Any) -> bool:
    """Whether a policy has a distribution of actions. Those of DQN, TD3 and ARS have none."""
    return hasattr(getattr(policy, "actor", policy), "action_dist")


class _Saved:
    """Takes the place of an object that need not be rebuilt, and keeps its attributes."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {})


class _WithoutGym(pickle.Unpickler):
    """Needs neither `gym` nor the version of NumPy that pickled a space's generator."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith(("gym.", "numpy.random")):
            return type(name, (_Saved,), {})
        return super().find_class(module, name)


def _rebuilt(saved: Any) -> Any:
    spaces = importlib.import_module("stable_baselines3.common.preprocessing").spaces
    kind = kind_of(saved)
    if kind == "Box":
        return spaces.Box(saved.low, saved.high, dtype=saved.dtype)
    if kind == "Dict":
        return spaces.Dict([(key, _rebuilt(part)) for key, part in saved.spaces.items()])
    if kind in ("Discrete", "MultiBinary", "MultiDiscrete"):
        return getattr(spaces, kind)(saved.nvec if kind == "MultiDiscrete" else saved.n)
    raise ControllerFault(f"its space {type(saved).__name__} is not one that Stable-Baselines3 supports")
