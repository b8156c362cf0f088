"""A user's controller for a Gymnasium environment, in whatever form it was given."""

from __future__ import annotations

import functools
import pickle
import sys
from typing import Any, Callable, Mapping

from ..kit.faults import ControllerFault
from ..kit.generators import kinds_of_generator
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
