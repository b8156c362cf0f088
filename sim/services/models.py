"""Stable-Baselines3, ONNX and torch models as functions or classes that choose an action."""

from __future__ import annotations

import collections
import os
import pickle
import re
from typing import Any, Callable, Collection, Mapping

import numpy as np

from ..kit.faults import ControllerFault
from ..kit.models import (
    Format,
    arguments_of,
    can_sample,
    format_of,
    input_type,
    kind_of,
    open_export,
    open_onnx,
    open_script,
    policy_of,
    read_zip,
    without_warnings,
)
from ..kit.modules import named_parameters
from .environments import masks_of

_CLIP = 10.0  # where VecNormalize clips by default
_ONNX_TYPES = {"float": "float32", "double": "float64"}
_ACTS_BY_MODE = re.compile("dropout|batch_?norm|rrelu", re.IGNORECASE)
_IN_TRAINING = (
    "it is in training mode, where dropout and batch normalisation act differently. Call model.eval() first; if you "
    "mean it to drive so, call it from a function, as FILE.py:NAME"
)
Stack = Callable[[Any], Any]


def load_model(path: str, statistics: str | None, env: Any, options: Collection[str] = ()) -> Any:
    """The controller in a file."""
    found = format_of(path)
    if found is Format.STABLE_BASELINES3:
        return _from_sb3(path, statistics, env, options)
    if found is Format.ONNX:
        return _from_onnx(path, env)
    if options:
        raise ControllerFault(f":{min(options)} is for a Stable-Baselines3 zip, which this is not")
    with without_warnings():
        if found is Format.TORCH_EXPORT:
            return _from_export(path, env)
        if found is Format.TORCHSCRIPT:
            return from_module(open_script(path), env)
    raise ControllerFault(
        "it is not a Stable-Baselines3 zip, an ONNX file, or a file of torch.export or TorchScript. Weights alone do "
        "not say how to use them: load them in a function or class, and give that as FILE.py:NAME"
    )


def _from_sb3(path: str, statistics: str | None, env: Any, options: Collection[str]) -> Any:
    name = os.path.basename(path)
    data, weights = read_zip(path)
    if not _same_actions(data["action_space"], env.action_space):
        raise ControllerFault(f"it was trained for actions of {data['action_space']}, not {env.action_space}")
    saved = _statistics(name, statistics, data)
    new_stack = stacking(name, data["observation_space"], getattr(env, "observation_space", None), "stack" in options)
    is_scaled_first = saved and new_stack and shapes_of(saved.observation_space) == shapes_of(env.observation_space)

    def preparations() -> list[Callable[[Any], Any]]:
        steps = [*([new_stack()] if new_stack else []), *([_scaling(saved)] if saved else [])]
        return steps[::-1] if is_scaled_first else steps

    return from_predictor(policy_of(data, weights), env, preparations, "sample" in options)


def _scaling(saved: Any) -> Callable[[Any], Any]:
    """VecNormalize's own scaling, which takes only arrays and a plain dict of them."""

    def scale(observation: Any) -> Any:
        if isinstance(observation, Mapping):
            return saved.normalize_obs({key: np.asarray(part) for key, part in observation.items()})
        return saved.normalize_obs(np.asarray(observation))

    return scale


def _same_actions(trained: Any, offered: Any) -> bool:
    if kind_of(trained) != kind_of(offered) or trained.shape != offered.shape:
        return False
    limits = [name for name in ("n", "nvec", "low", "high") if hasattr(trained, name)]
    return all(np.allclose(getattr(trained, name), getattr(offered, name)) for name in limits)


def _statistics(name: str, statistics: str | None, data: Mapping[str, Any]) -> Any:
    """The VecNormalize, if there was one. On-policy zips have an original observation only then, others always."""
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
    return saved


def _is_raw(last: Any, original: Any) -> bool:
    """Whether the last observation of a training shows that VecNormalize did not scale it.

    Behind VecNormalize, `original` is the same observation before scaling. Otherwise it is the one before, so the two
    may differ either way. But scaling gives floats, and moves every value except a 0 or one that it clips.
    """
    if isinstance(last, Mapping) and isinstance(original, Mapping):
        return all(_is_raw(part, original[key]) for key, part in last.items())
    if last is None:
        return False
    if last.dtype.kind != "f":  # an image, say, whose axes training may have swapped
        return True
    if np.shape(last) != np.shape(original):
        return False
    return bool(((last == original) & (last != 0) & (abs(last) != _CLIP)).any())


def from_predictor(
    model: Any, env: Any, preparations: Callable[[], list[Callable[[Any], Any]]] = list, samples: bool = False
) -> Any:
    """A policy or algorithm of Stable-Baselines3. A recurrent one carries its state, and a maskable one gets masks.

    `preparations` gives the functions that an episode's observations pass through, in their order.
    """
    masks = None
    if named_parameters(model.predict, ["action_masks"]):
        masks = masks_of(env)
        if masks is None:
            raise ControllerFault(
                "it was trained with action masks, but the environment has no method action_masks(). Give it one, or "
                "wrap it in ActionMasker as in training"
            )
    if samples and not can_sample(model):
        raise ControllerFault("its policy has no distribution of actions to sample from; remove :sample")

    class Predicting:
        state = None

        def __init__(self) -> None:
            self._preparations = preparations()
            if samples and getattr(getattr(model, "actor", model), "use_sde", False):
                model.reset_noise()  # or all episodes would share the noise that it was made with

        def __call__(self, observation: Any) -> Any:
            for prepare in self._preparations:
                observation = prepare(observation)
            allowed = {"action_masks": np.asarray(masks())} if masks else {}
            action, self.state = model.predict(observation, state=self.state, deterministic=not samples, **allowed)
            return action

    return Predicting


def _from_onnx(path: str, env: Any) -> Any:
    session = open_onnx(path)
    inputs = session.get_inputs()
    types = {item.name: item.type[len("tensor(") : -1] for item in inputs}
    outputs = [item.name for item in session.get_outputs()]
    masks = masks_of(env)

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
        return from_outputs(dict(zip(outputs, session.run(None, feed))), action_space, masks)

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


def _from_export(path: str, env: Any) -> Any:
    program, example = open_export(path)
    for node in program.graph.nodes:
        given = arguments_of(node)
        if _ACTS_BY_MODE.search(str(node.target)) and (given.get("train") or given.get("training")):
            raise ControllerFault(_IN_TRAINING)
    return _calling(program.module(), example.dtype, example.shape, env)


def from_module(module: Any, env: Any) -> Any:
    """A torch module, which is given a batch of one observation."""
    graph = str(getattr(module, "inlined_graph", "")) if module.training else ""
    layers = [getattr(layer, "original_name", type(layer).__name__) for layer in module.modules() if layer.training]
    if _ACTS_BY_MODE.search(" ".join([*layers, *re.findall(r"aten::\w+", graph)])):
        raise ControllerFault(_IN_TRAINING)
    return _calling(module, input_type(module), None, env)


def _calling(module: Any, dtype: Any, shape: Any, env: Any) -> Any:
    import torch

    masks = masks_of(env)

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
        return from_outputs({str(name): value.detach().numpy() for name, value in outputs.items()}, action_space, masks)

    return act


def from_outputs(outputs: Mapping[str, Any], space: Any, masks: Callable[[], Any] | None = None) -> Any:
    """The action in a model's outputs: the one that is named `action`, or else the only one that can be an action."""
    named = {name: value for name, value in outputs.items() if name in ("action", "actions")}
    readings = [_read(np.asarray(value), space) for value in (named or outputs).values()]
    actions = [action for action in readings if action is not None]
    if len(actions) != 1:
        found = ", ".join(f"{np.asarray(value).dtype}{list(np.shape(value))}" for value in outputs.values())
        raise ControllerFault(
            f"{'more than one' if actions else 'none'} of its outputs ({found}) can be read as an action of {space}. "
            "Export it with the action as its only output, or call it from a function, as FILE.py:NAME"
        )
    if kind_of(space) == "Box" and ((actions[0] < space.low - 1e-6) | (actions[0] > space.high + 1e-6)).any():
        raise ControllerFault(
            f"it gave {actions[0]}, which is outside {space}, and only you know whether to clip or scale that. Export "
            "it with that step, or call it from a function, as FILE.py:NAME"
        )
    if masks and not _is_allowed(actions[0], space, np.ravel(masks())):
        raise ControllerFault(
            f"it chose {actions[0]}, which the environment's action_masks forbid, and only you know whether it was "
            "trained with them. Call it from a function of (obs, env) that applies them or not, as FILE.py:NAME"
        )
    return actions[0]


def _is_allowed(action: Any, space: Any, masks: Any) -> bool:
    choices = np.ravel(space.n if kind_of(space) == "Discrete" else getattr(space, "nvec", 0))
    if choices.sum() != masks.size:
        return True
    return bool(masks[np.cumsum(choices) - choices + np.ravel(action - getattr(space, "start", 0))].all())


def _read(output: Any, space: Any) -> Any:
    """An output as an action, or None. Floats are scores of discrete choices only if there is one for each choice."""
    kind = kind_of(space)
    if kind not in ("Box", "Discrete", "MultiDiscrete", "MultiBinary"):
        return None
    is_float = output.dtype.kind == "f"
    if output.size == np.prod(space.shape) and (kind == "Box" or not is_float):
        return output.reshape(space.shape)
    choices = np.ravel(space.n if kind == "Discrete" else getattr(space, "nvec", 0))
    if not is_float or output.size != choices.sum() or output.squeeze().ndim != 1:
        return None
    if np.isnan(output).any():
        raise ControllerFault("its output holds NaN")
    best = [scores.argmax() for scores in np.split(output.ravel(), np.cumsum(choices)[:-1])]
    return np.reshape(best, space.shape) + getattr(space, "start", 0)


def shapes_of(space: Any) -> Any:
    return {key: part.shape for key, part in space.spaces.items()} if kind_of(space) == "Dict" else space.shape


def stacking(name: str, trained: Any, offered: Any, is_declared: bool) -> Callable[[], Stack] | None:
    """What makes each episode's stack, or None if the policy takes the observations as they are."""
    if kind_of(trained) == kind_of(offered) == "Dict" and set(trained.spaces) <= set(offered.spaces):
        parts = {key: stacking(name, part, offered.spaces[key], is_declared) for key, part in trained.spaces.items()}
        makers = {key: maker for key, maker in parts.items() if maker}
        return (lambda: _by_key({key: maker() for key, maker in makers.items()})) if makers else None
    if kind_of(trained) != "Box" or kind_of(offered) != "Box":
        return None
    is_image = len(offered.shape) == 3 and offered.dtype == np.uint8
    axis = 0 if is_image and np.argmin(offered.shape) == 0 else -1
    shapes = [trained.shape]
    if is_image and axis == -1:
        shapes.append((*trained.shape[1:], trained.shape[0]))  # training puts an image's channels first
    if offered.shape in shapes or not offered.shape:
        return None
    for shape in shapes:
        count = shape[axis] // offered.shape[axis] if shape else 0
        low = np.repeat(offered.low, count, axis)
        if low.shape != shape:
            continue
        shows_it = is_image or (len(np.unique(low)) > 1 and np.array_equal(low, trained.low))
        if not (shows_it or is_declared):
            raise ControllerFault(
                f"it takes observations of shape {trained.shape}, but the environment gives {offered.shape}. If it "
                f"was trained behind VecFrameStack, give it as {name}:stack; otherwise wrap the environment as in "
                "training"
            )
        return lambda: _stack(count, axis, offered)
    return None


def _by_key(stacks: dict[str, Stack]) -> Stack:
    return lambda observation: {**observation, **{key: stack(observation[key]) for key, stack in stacks.items()}}


def _stack(count: int, axis: int, space: Any) -> Stack:
    """As in VecFrameStack, the frames before an episode's first are zeros."""
    frames = collections.deque([np.zeros(space.shape, space.dtype)] * count, count)

    def stack(observation: Any) -> Any:
        frames.append(np.array(observation, space.dtype))
        return np.concatenate(list(frames), axis)

    return stack
