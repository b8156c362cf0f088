"""Makes a user's environment, gives it the interface of Gymnasium, and watches what its wrappers do in a step."""

from __future__ import annotations

import copy
import importlib
import importlib.util
import inspect
import math
import numbers
import re
from typing import Any, Callable, Mapping, Sequence

from ..kit.faults import SetupFault
from ..kit.modules import named_parameters

_FINAL = re.compile(r"(final|terminal)_(obs|observation|info)")


def make_registered(name: str, keywords: Mapping[str, Any]) -> Any:
    """The environment with an id, as in "module:Name-v0", from whichever of `gymnasium` and `gym` knows it."""
    module, _, name = name.rpartition(":")
    if module:
        importlib.import_module(module)
    unknown = []
    for library in filter(importlib.util.find_spec, ("gymnasium", "gym")):
        gym = importlib.import_module(library)
        try:
            return gym.make(name, **keywords)
        except (gym.error.UnregisteredEnv, gym.error.DeprecatedEnv) as error:
            unknown.append(str(error))
    if not unknown:
        absence = ModuleNotFoundError(name="gymnasium")
        raise SetupFault("No module named 'gymnasium', which an environment's id needs") from absence
    raise SetupFault(f"{unknown[0]} An id that a package registers is given with it, as in highway_env:merge-v0")


def is_environment(given: object) -> bool:
    """Whether it is an environment itself, and not a class or function that makes one."""
    return not isinstance(given, type) and all(hasattr(given, name) for name in ("reset", "step"))


def layers_of(env: Any) -> list[Any]:
    """An environment and all that it wraps, from the outside in."""
    layers = [env]
    while hasattr(getattr(layers[-1], "__dict__", {}).get("env"), "step"):
        layers.append(layers[-1].env)
    return layers


def masks_of(env: Any) -> Callable[[], Any] | None:
    """The method that says which actions are allowed now, as sb3-contrib looks for it."""
    return next((layer.action_masks for layer in layers_of(env) if "action_masks" in dir(layer)), None)


def _parts_of(result: Any) -> tuple[Any, Any, bool, bool | None, Mapping[str, Any], Any]:
    """A step's observation, reward, terminated, truncated, info and cost, with None for those that it lacks."""
    count = len(result) if isinstance(result, (tuple, list)) else 0
    if count == 4:
        return result[0], result[1], bool(result[2]), None, result[3] or {}, None
    cost = None
    if count == 6:  # Safety-Gymnasium puts it third
        result = list(result)
        cost = result.pop(5 if isinstance(result[4], Mapping) else 2)
    if count not in (5, 6) or not isinstance(result[4] or {}, Mapping):
        raise SetupFault("the environment's step must return (obs, reward, terminated, truncated, info)")
    return result[0], result[1], bool(result[2]), bool(result[3]), result[4] or {}, cost


class Environment:
    """An environment of either interface. `env` is the user's own object."""

    def __init__(self, env: Any) -> None:
        if not all(hasattr(env, name) for name in ("reset", "step")):
            raise SetupFault(f"it gave {type(env).__name__}, which is not an environment with reset and step")
        if "num_envs" in dir(env):
            raise SetupFault("it gave a vector of environments; return a single one, and use workers=N")
        self.env = env
        self.layers = layers_of(env)
        self._watches = [
            Watch(layer) for layer in self.layers[1:] if hasattr(layer, "__dict__") and hasattr(layer, "reset")
        ]
        self.bases = {base.__module__: base for base in type(self.layers[-1]).__mro__ if base.__name__ == "Env"}
        self._seed_parameter = self._find_seed_parameter()
        self._own_dt, self._depth_of_dt = self._find_dt()
        self._counts: list[set[int]] = [
            set() for _ in (env, *self._watches)
        ]  # how often each has stepped in a whole step
        self._counts[0].add(1)
        self._steps_in_reset = False

    def _find_seed_parameter(self) -> str | None:
        """The name by which `reset` takes a seed, if it does. MetaDrive 0.3 calls it `force_seed`.

        Old wrappers pass any keyword on, so the first `reset` that names its parameters decides.
        """
        for layer in self.layers:
            for name in named_parameters(layer.reset, ["seed", "force_seed"]):
                return name
            parameters = inspect.signature(layer.reset).parameters.values()
            if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
                return None
        return "seed" if "gymnasium.core" in self.bases or not hasattr(self.env, "seed") else None

    def _find_dt(self) -> tuple[float | None, int]:
        """The outermost dt, and the depth of the layer that it comes from, since a wrapper may only pass it on."""
        given = {depth: getattr(layer, "dt", None) for depth, layer in enumerate(self.layers) if "dt" in dir(layer)}
        steps = {depth: float(dt) for depth, dt in given.items() if isinstance(dt, numbers.Real) and float(dt) > 0}
        dt = next(iter(steps.values()), None)
        return dt, max((depth for depth in steps if steps[depth] == dt), default=0)

    def _repeats(self, depth: int) -> int | None:
        """How many steps a layer takes in one of the outermost, if that has been seen and is always the same."""
        counts = self._counts[depth] if depth < len(self._counts) else set()
        return min(counts) if len(counts) == 1 and min(counts) > 0 else None

    @property
    def is_measured(self) -> bool:
        """Whether a step has been seen that no end cut short. Until then, `dt` takes no wrapper to repeat actions."""
        return all(self._counts)

    @property
    def dt(self) -> float | None:
        """The seconds of an outermost step. None if the environment does not say, or if they vary."""
        repeats = self._repeats(self._depth_of_dt) if self.is_measured else 1
        if self._own_dt is None or repeats is None:
            return None
        return self._own_dt if repeats == 1 else float(f"{self._own_dt * repeats:.12g}")

    @property
    def time_limit(self) -> int | None:
        """In outermost steps, where that is known."""
        limits = []
        for depth, layer in enumerate(self.layers):
            limit = getattr(layer, "__dict__", {}).get("_max_episode_steps")
            repeats = self._repeats(depth)
            if limit and repeats and not (depth and self._steps_in_reset):
                limits.append(math.ceil(limit / repeats))
        return min(limits, default=None)

    @property
    def has_time_limit(self) -> bool:
        return any(getattr(layer, "__dict__", {}).get("_max_episode_steps") for layer in self.layers)

    def reset(self, seed: int) -> tuple[Any, Mapping[str, Any]]:
        if self._seed_parameter:
            result = self.env.reset(**{self._seed_parameter: seed})
        else:
            if hasattr(self.env, "seed"):
                self.env.seed(seed)
            result = self.env.reset()
        self._steps_in_reset |= any(getattr(layer, "__dict__", {}).get("_elapsed_steps") for layer in self.layers)
        has_info = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
        return result if has_info else (result, {})

    def step(
        self, action: Any, before_reset: Callable[[Any, Any], object]
    ) -> tuple[Any, Any, bool, bool, Mapping[str, Any]]:
        """Take a step. If a wrapper resets what it wraps, call `before_reset` with the last observation and `info`."""
        watches = self._watches
        for watch in watches:
            watch.open(before_reset)
        try:
            observation, reward, terminated, truncated, info, cost = _parts_of(self.env.step(action))
        finally:
            for watch in watches:
                watch.close()
        if terminated or truncated:
            observation, info = last_step(observation, info, self.layers, watches)
        else:
            for counts, watch in zip(self._counts[1:], watches):
                counts.add(watch.steps)
        if truncated is None:  # the old interface
            info = dict(info)
            truncated = bool(info.pop("TimeLimit.truncated", False))
            terminated = terminated and not truncated
        return observation, reward, terminated, truncated, info if cost is None else {**info, "cost": cost}

    def picture(self) -> Any:
        """What the environment shows now, if it renders to an array."""
        if getattr(self.env, "render_mode", None) == "rgb_array":
            return self.env.render()
        is_old = named_parameters(getattr(self.layers[-1], "render", int), ["mode"])
        return self.env.render(mode="rgb_array") if is_old else None


class Watch:
    """Stands in a layer's `step` and `reset` during a step of the outermost. A copy of the layer gets a copy of this.

    Attributes:
        steps: how often the layer was stepped since `open`.
        last: the observation and `info` of its last step, if it was then reset.
        fresh: the `info` of that reset.
    """

    def __init__(self, layer: Any) -> None:
        self._layer = layer

    def open(self, before_reset: Callable[[Any, Any], object]) -> None:
        self.steps = 0
        self.last: tuple[Any, Mapping[str, Any]] | None = None
        self.fresh: Mapping[str, Any] = {}
        # A lambda, since a deep copy of a method would copy its owner too.
        self._before_reset: Callable[..., object] = lambda *last: before_reset(*last)
        self._result: Sequence[Any] = ()
        layer, attributes = self._layer, vars(self._layer)
        self._step, self._reset = layer.step, layer.reset
        self._has_own = "step" in attributes, "reset" in attributes
        attributes["step"], attributes["reset"] = self.step, self.reset

    def close(self) -> None:
        attributes = vars(self._layer)
        del attributes["step"], attributes["reset"]
        if self._has_own[0]:
            attributes["step"] = self._step
        if self._has_own[1]:
            attributes["reset"] = self._reset

    def step(self, *arguments: Any, **keywords: Any) -> Any:
        self.steps += 1
        self._result = self._step(*arguments, **keywords)
        return self._result

    def reset(self, *arguments: Any, **keywords: Any) -> Any:
        if self._result and self.last is None:
            info = next((part for part in self._result[:0:-1] if isinstance(part, Mapping)), {})
            self.last = copy.deepcopy(self._result[0]), dict(info)  # a reset may overwrite either in place
            self._before_reset(*self.last)
        result = self._reset(*arguments, **keywords)
        if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping):
            self.fresh = result[1]
        return result


def last_step(
    observation: Any, info: Mapping[str, Any], layers: Sequence[Any], watches: Sequence[Watch]
) -> tuple[Any, Mapping[str, Any]]:
    """The observation and `info` that an episode ended with, where a step gave those of the next one instead."""
    keys = {key: _FINAL.fullmatch(str(key).lstrip("_")) for key in info}
    kept = {match[2][:3]: info[key] for key, match in keys.items() if match and key == match[0]}
    others = {key: value for key, value in info.items() if not keys[key]}
    for depth, watch in enumerate(watches, 1):
        if watch.last is not None:
            observation, last_info = watch.last
            for layer in reversed(layers[:depth]):
                if callable(getattr(type(layer), "observation", None)):
                    observation = layer.observation(observation)
            added = {key: value for key, value in others.items() if key not in watch.fresh}
            return observation, {**added, **last_info}
    if kept.get("obs") is not None:
        observation = kept["obs"]
    return observation, kept["inf"] if isinstance(kept.get("inf"), Mapping) else others
