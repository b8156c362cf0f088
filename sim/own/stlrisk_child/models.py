"""Stable-Baselines3, ONNX and torch models as functions or classes that choose an action."""

from __future__ import annotations

import os
import pickle
import re
import warnings
import zipfile
from typing import Any, Callable, Mapping

import numpy as np

from .actions import kind_of
from .faults import ControllerFault
from .outputs import from_outputs

_FOR_TRAINING_ONLY = ("learning_rate", "lr_schedule", "clip_range", "clip_range_vf", "exploration_schedule")
_CLIP = 10.0  # where VecNormalize clips by default
_ONNX_TYPES = {"float": "float32", "double": "float64"}
_ACTS_BY_MODE = re.compile("dropout|batch_?norm|rrelu", re.IGNORECASE)
_IN_TRAINING = (
    "it is in training mode, where dropout and batch normalisation act differently. Call model.eval() first; if you "
    "mean it to drive so, call it from a function, as FILE.py:NAME"
)


def load_model(path: str, statistics: str | None, env: Any) -> Any:
    """The controller in a file. What an archive holds is read from it, not from its suffix."""
    if path.lower().endswith(".onnx"):
        return _from_onnx(path)
    names = []
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    if {"data", "policy.pth"} <= set(names):
        return _from_sb3(path, statistics, env)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # TorchScript is deprecated, which the user cannot help here
        if any(name.endswith(("archive_format", "serialized_exported_program.json")) for name in names):
            return _from_export(path)
        if any(name.endswith("/constants.pkl") for name in names):
            import torch

            return from_module(torch.jit.load(path, map_location="cpu"))
    raise ControllerFault(
        "it is not a Stable-Baselines3 zip, an ONNX file, or a file of torch.export or TorchScript. Weights alone do "
        "not say how to use them: load them in a function or class, and give that as FILE.py:NAME"
    )


def _from_sb3(path: str, statistics: str | None, env: Any) -> Any:
    from stable_baselines3.common.save_util import load_from_zip_file

    data, parameters, _ = load_from_zip_file(path, custom_objects=dict.fromkeys(_FOR_TRAINING_ONLY, 0), device="cpu")
    assert data is not None
    if not _same_actions(data["action_space"], env.action_space):
        raise ControllerFault(f"it was trained for actions of {data['action_space']}, not {env.action_space}")
    options = dict(data["policy_kwargs"])
    options["optimizer_class"] = lambda *_, **__: None  # the first real one takes seconds to make
    if data.get("use_sde"):
        options["use_sde"] = True
    policy = data["policy_class"](data["observation_space"], data["action_space"], lambda _: 0.0, **options)
    policy.load_state_dict(parameters["policy"])
    return from_predictor(policy, _normaliser(os.path.basename(path), statistics, data))


def _same_actions(trained: Any, offered: Any) -> bool:
    if kind_of(trained) != kind_of(offered) or trained.shape != offered.shape:
        return False
    limits = [name for name in ("n", "nvec", "low", "high") if hasattr(trained, name)]
    return all(np.allclose(getattr(trained, name), getattr(offered, name)) for name in limits)


def _normaliser(name: str, statistics: str | None, data: Mapping[str, Any]) -> Callable[[Any], Any] | None:
    """On-policy algorithms keep an original observation only behind VecNormalize, but off-policy ones always do."""
    original = data.get("_last_original_obs")
    if statistics is None and original is not None and not _is_raw(data.get("_last_obs"), original):
        raise ControllerFault(
            "it may have been trained behind VecNormalize, whose statistics are not in the zip. Give it as "
            f"{name}:stats.pkl, with the file from env.save('stats.pkl'), or as {name}:none if its observations were "
            "not normalised"
        )
    if statistics is None or statistics == "none":
        return None
    with open(statistics, "rb") as file:
        saved = pickle.load(file)
    if not hasattr(type(saved), "normalize_obs"):
        raise ControllerFault(f"{os.path.basename(statistics)} is not a VecNormalize; save that with env.save(FILE)")
    normalise: Callable[[Any], Any] = saved.normalize_obs
    return normalise


def _is_raw(last: Any, original: Any) -> bool:
    """Whether the last observation of a training shows that VecNormalize did not scale it.

    Behind VecNormalize, `original` is the same observation before scaling. Otherwise it is the one before, so the two
    may differ either way. But scaling gives floats, and moves every value except a 0 or one that it clips.
    """
    if isinstance(last, Mapping):
        return all(_is_raw(part, original[key]) for key, part in last.items())
    if last is None:
        return False
    is_unmoved = (last == original) & (last != 0) & (abs(last) != _CLIP)
    return bool(last.dtype.kind != "f" or is_unmoved.any())


def from_predictor(model: Any, normalise: Callable[[Any], Any] | None = None) -> Any:
    """A policy or algorithm of Stable-Baselines3, acting deterministically. A recurrent one carries its state."""

    class Predicting:
        state = None

        def __call__(self, observation: Any) -> Any:
            given = normalise(observation) if normalise else observation
            action, self.state = model.predict(given, state=self.state, deterministic=True)
            return action

    return Predicting


def _from_onnx(path: str) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    inputs = session.get_inputs()
    types = {item.name: item.type[len("tensor(") : -1] for item in inputs}
    outputs = [item.name for item in session.get_outputs()]

    def act(observation: Any, action_space: Any) -> Any:
        parts = observation if isinstance(observation, Mapping) else {inputs[0].name: observation}
        if not set(types) <= set(parts):
            raise ControllerFault(
                f"its inputs are {list(types)}. It needs one input, or one for each key of a Dict observation, by "
                "name; otherwise call it from a function, as FILE.py:NAME"
            )
        feed = {}
        for item in inputs:
            values = np.asarray(parts[item.name], _ONNX_TYPES.get(types[item.name], types[item.name]))
            feed[item.name] = _shaped(values, item.shape)
        return from_outputs(dict(zip(outputs, session.run(None, feed))), action_space)

    return act


def _shaped(values: Any, shape: Any) -> Any:
    """An observation in the shape of a model's input: as it is, as a batch of one, or as a batch of one flat row."""
    for shaped in (values, values[None], values.reshape(1, -1)):
        sizes = zip(shaped.shape, shape)
        if shaped.ndim == len(shape) and all(not isinstance(size, int) or size == given for given, size in sizes):
            return shaped
    raise ControllerFault(
        f"it takes the shape {list(shape)}, but the observation has {list(values.shape)}; call it from a function that "
        "prepares its input, as FILE.py:NAME"
    )


def _from_export(path: str) -> Any:
    import torch

    with open(path, "rb") as file:
        program = torch.export.load(file)
    for node in program.graph.nodes:
        parameters = [parameter.name for parameter in getattr(getattr(node.target, "_schema", None), "arguments", ())]
        given = {**dict(zip(parameters, node.args)), **node.kwargs}
        if _ACTS_BY_MODE.search(str(node.target)) and (given.get("train") or given.get("training")):
            raise ControllerFault(_IN_TRAINING)
    first = program.graph_signature.user_inputs[0]
    example = next(node.meta["val"] for node in program.graph.nodes if node.name == first)
    return _calling(program.module(), example.dtype, example.shape)


def from_module(module: Any) -> Any:
    """A torch module, which is given a batch of one observation."""
    import torch

    graph = str(getattr(module, "inlined_graph", "")) if module.training else ""
    layers = [getattr(layer, "original_name", type(layer).__name__) for layer in module.modules() if layer.training]
    if _ACTS_BY_MODE.search(" ".join([*layers, *re.findall(r"aten::\w+", graph)])):
        raise ControllerFault(_IN_TRAINING)
    dtype = next((weights.dtype for weights in module.parameters() if weights.is_floating_point()), torch.float32)
    return _calling(module, dtype, None)


def _calling(module: Any, dtype: Any, shape: Any) -> Any:
    import torch

    def tensor(values: Any) -> Any:
        if isinstance(values, Mapping):
            return {key: torch.tensor(np.asarray(part)[None]).to(dtype) for key, part in values.items()}
        values = np.asarray(values)
        return torch.tensor(values[None] if shape is None else _shaped(values, shape)).to(dtype)

    def act(observation: Any, action_space: Any) -> Any:
        with torch.no_grad():
            outputs = module(tensor(observation))
        if not isinstance(outputs, Mapping):
            outputs = dict(enumerate(outputs if isinstance(outputs, (tuple, list)) else [outputs]))
        return from_outputs({str(name): value.detach().numpy() for name, value in outputs.items()}, action_space)

    return act
