"""Reads the zips of Stable-Baselines3 and sb3-contrib, for the car too. They hold pickles, so that runs code."""

from __future__ import annotations

import base64
import importlib
import io
import json
import pickle
import zipfile
from typing import Any, Mapping

from .actions import kind_of
from .faults import ControllerFault

_FOR_TRAINING_ONLY = ("learning_rate", "lr_schedule", "clip_range", "clip_range_vf", "exploration_schedule")
_SPACES = ("observation_space", "action_space")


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
