"""A user's controller for a Gymnasium environment, in whatever form it was given, and the checks on its actions."""

from __future__ import annotations

import functools
import pickle
import sys
from typing import Any, Callable, Mapping

from ..kit.faults import ControllerFault
from ..kit.generators import kinds_of_generator
from ..kit.models import kind_of
from ..kit.modules import ModulesBesideSimulator, named_parameters
from .own_draws import Checkpoint

_OFFERED = ("env", "action_space", "observation_space")


class Policy:
    """Loads a controller, and gives a function of the observation for each episode.

    Attributes:
        generators: those of Python and NumPy among its module's globals. Stored episodes had them seeded first.
        roots: what leads to all that it keeps between episodes. A model's file keeps no generator, and has none.
        home: the module that it comes from, if that is imported.
    """

    def __init__(self, recipe: Mapping[str, Any], modules: ModulesBesideSimulator, env: Any) -> None:
        if recipe["kind"] == "model":
            from .models import load_model

            given = load_model(recipe["entry"], recipe["statistics"], env, recipe["options"])
        elif recipe["kind"] == "object":
            given = pickle.loads(recipe["pickled"])
        else:
            given = modules.load(recipe["entry"])
        self._given = _callable(given, env)
        self._wanted = named_parameters(self._given, _OFFERED)
        self.home = sys.modules.get(getattr(given, "__module__", ""))
        names = getattr(given, "__globals__", getattr(self.home, "__dict__", {}))
        self.generators = [each for each in names.values() if _is_seeded_first(each)]
        self.roots = [] if recipe["kind"] == "model" else [given]
        self.keeps_doubles: bool = recipe["keeps_doubles"]
        self.is_given_the_env = "env" in self._wanted

    def spaces(self, env: Any) -> list[Any]:
        """Those of the environment's spaces that it can reach."""
        names = _OFFERED[1:] if self.is_given_the_env else self._wanted
        return [getattr(env, name, None) for name in names]

    def start(self, env: Any, checkpoint: Checkpoint) -> Callable[[Any], Any]:
        """A class gets a fresh instance. It, or a function, is given the environment or its spaces if it names them."""
        offered = {name: env if name == "env" else getattr(env, name) for name in self._wanted}
        act = self._given
        if isinstance(act, type):
            act = act(**offered)
            offered = {}
            checkpoint(act)
        if _is_module(act):
            return functools.partial(_callable(act, env), action_space=env.action_space)
        if not callable(act):
            raise ControllerFault("its class needs a method __call__(self, obs) that returns the action")
        if _takes_nothing(getattr(act, "reset", None)):
            act.reset()
            checkpoint(act)
        return functools.partial(act, **offered)


def _is_seeded_first(value: object) -> bool:
    is_generator = issubclass(type(value), kinds_of_generator())
    return is_generator and any(hasattr(value, name) for name in ("getstate", "bit_generator", "randint"))


def _takes_nothing(method: Any) -> bool:
    code = getattr(method, "__code__", None)
    return code is not None and code.co_argcount - len(method.__defaults__ or ()) <= hasattr(method, "__self__")


def _is_module(given: Any) -> bool:
    return "torch" in sys.modules and isinstance(given, sys.modules["torch"].nn.Module)


def _callable(given: Any, env: Any) -> Any:
    """A model as a function or class. `models` is imported late, since plain functions can do without NumPy."""
    if any(base.__name__ in ("BaseAlgorithm", "BasePolicy") for base in type(given).__mro__):
        from .models import from_predictor

        wrapper = getattr(given, "get_vec_normalize_env", lambda: None)()
        return from_predictor(given, env, lambda: [wrapper.normalize_obs] if wrapper else [])
    if _is_module(given):
        from .models import from_module

        return from_module(given, env)
    if not callable(given):
        raise ControllerFault(f"it must be a function, a class or a model, not {type(given).__name__}")
    return given


def checked(action: Any, space: Any, kind: str) -> Any:
    """The action as the environment takes it. One outside a Box's bounds is passed on, as a bare loop would."""
    if kind == "Discrete" and type(action) is int and 0 <= action - getattr(space, "start", 0) < space.n:
        return action
    fitted = _fitted(action, space, kind)
    if fitted is None:
        shown = " ".join(repr(action).split())[:200]
        is_pair = isinstance(action, tuple) and len(action) == 2 and action[1] is None
        hint = " Return model.predict(obs)[0], without the state." if is_pair else ""
        raise ControllerFault(f"it returned {shown}, which is not an action of {space}.{hint}")
    return fitted


def _fitted(action: Any, space: Any, kind: str) -> Any:
    if not kind or action is None:
        return action
    import numpy as np  # an environment without spaces may do without it

    if kind == "Dict":
        if not isinstance(action, Mapping) or set(action) != set(space.spaces):
            return None
        return {key: checked(action[key], part, kind_of(part)) for key, part in space.spaces.items()}
    if kind == "Tuple":
        if not isinstance(action, (tuple, list, np.ndarray)) or len(action) != len(space.spaces):
            return None
        return tuple(checked(each, part, kind_of(part)) for each, part in zip(action, space.spaces))
    try:
        values = np.asarray(action.detach().cpu() if hasattr(action, "detach") else action)
        if values.shape != space.shape and values.squeeze().shape == tuple(n for n in space.shape if n != 1):
            values = values.reshape(space.shape)
    except ValueError:
        return None
    if values.shape != space.shape or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        return None
    if kind == "Box":
        return values if values.dtype.kind == "f" else values.astype(space.dtype)
    whole = values.astype(space.dtype)
    fitted = int(whole) if kind == "Discrete" else whole
    return fitted if (whole == values).all() and space.contains(fitted) else None


def in_own_precision(action: Any, chosen: Any, space: Any, kind: str) -> Any:
    """Give a checked action the type of its Box. An array that was `chosen` keeps its own, as in a loop."""
    if kind == "Dict" and action is not None:
        return {
            key: in_own_precision(action[key], chosen[key], part, kind_of(part)) for key, part in space.spaces.items()
        }
    if kind == "Tuple" and action is not None:
        parts = zip(action, chosen, space.spaces)
        return tuple(in_own_precision(each, given, part, kind_of(part)) for each, given, part in parts)
    is_array = getattr(chosen, "ndim", 0) > 0
    if kind != "Box" or action is None or is_array or space.dtype.kind != "f":
        return action
    return action.astype(space.dtype)
