"""Makes a user's environment, and gives those of the old `gym` the interface of Gymnasium."""

from __future__ import annotations

import importlib
import importlib.util
import inspect
import numbers
from typing import Any, Mapping

from .faults import SetupFault
from .loading import named_parameters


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
        raise SetupFault("No module named 'gymnasium', which an environment's id needs")
    raise SetupFault(f"{unknown[0]} An id that a package registers is given with it, as in highway_env:merge-v0")


class Environment:
    """An environment of either interface. `env` is the user's own object."""

    def __init__(self, env: Any) -> None:
        if not all(hasattr(env, name) for name in ("reset", "step")):
            raise SetupFault(f"it gave {type(env).__name__}, which is not an environment with reset and step")
        if "num_envs" in dir(env):
            raise SetupFault("it gave a vector of environments; return a single one, and use workers=N")
        self.env = env
        self.layers = [env]
        while hasattr(getattr(self.layers[-1], "__dict__", {}).get("env"), "step"):
            self.layers.append(self.layers[-1].env)
        self.bases = {base.__module__: base for base in type(self.layers[-1]).__mro__ if base.__name__ == "Env"}
        self._seed_parameter = self._find_seed_parameter()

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

    @property
    def dt(self) -> float | None:
        found = (getattr(layer, "dt", None) for layer in self.layers if "dt" in dir(layer))
        return next((float(dt) for dt in found if isinstance(dt, numbers.Real) and float(dt) > 0), None)

    @property
    def time_limit(self) -> int | None:
        """In steps. A wrapper outside the limit may repeat actions, so only one that is outermost counts."""
        limit = getattr(self.env, "__dict__", {}).get("_max_episode_steps")
        return int(limit) if limit else None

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
        has_info = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
        return result if has_info else (result, {})

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, Mapping[str, Any]]:
        result = self.env.step(action)
        if not isinstance(result, (tuple, list)) or len(result) not in (4, 5):
            raise SetupFault("the environment's step must return (obs, reward, terminated, truncated, info)")
        if len(result) == 5:
            return result[0], result[1], bool(result[2]), bool(result[3]), result[4] or {}
        observation, reward, done, info = result
        info = dict(info or {})
        truncated = bool(info.pop("TimeLimit.truncated", False))
        return observation, reward, bool(done) and not truncated, truncated, info

    def picture(self) -> Any:
        """What the environment shows now, if it renders to an array."""
        if getattr(self.env, "render_mode", None) == "rgb_array":
            return self.env.render()
        is_old = named_parameters(getattr(self.layers[-1], "render", int), ["mode"])
        return self.env.render(mode="rgb_array") if is_old else None
