"""The simulators that `sim=` can name. A new one is a folder in sim/, a file in configs/sim/ and a line here."""

import pkgutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from stlrisk.risk.errors import suggestion
from stlrisk.sim.simulator import Candidate, Entries, Simulator, Workplace
from stlrisk.sim.view import View

from ..errors import InputError
from ..settings.config import RunConfig
from ..settings.schema import build

SIMULATORS = {
    "stub": "stlrisk.sim.stub.simulator:StubSimulator",
    "carla": "stlrisk.sim.carla.simulator:CarlaSimulator",
    "gym": "stlrisk.sim.own.gym_simulator:GymSimulator",
    "function": "stlrisk.sim.own.function_simulator:FunctionSimulator",
}
"""Each is a dataclass whose fields are its `sim` keys, unless it is one of the CARS."""
CARS = ("stub", "carla")
"""These also take the `scenario` keys and the built-in controllers, so the package `car` builds them."""
_KEYS_OF_THE_CAR = ("scenario", "weights", "rocbf", "controller_args")


def set_up(
    config: RunConfig, entries: Entries, workplace: Workplace, cache: dict[object, Any]
) -> tuple[Simulator[Any], Sequence[Candidate]]:
    """Build the simulator and try out its controllers. The points of a sweep share a `cache`, to do less twice."""
    if config.sim.get("name") in CARS:
        from .car.set_up import set_up_car  # here, so that scoring a folder does not load CARLA's files

        return set_up_car(config, entries, workplace, cache)
    key = repr((config.sim, entries.listed, entries.seed, entries.known, sorted(entries.wanted)))
    if key not in cache:  # a trial may spend episodes
        cache[key] = try_out(config.sim, entries, workplace)
    tried: tuple[Simulator[Any], Sequence[Candidate]] = cache[key]
    return tried


def try_out(
    sim: Mapping[str, Any], entries: Entries, workplace: Workplace
) -> tuple[Simulator[Any], Sequence[Candidate]]:
    """Build a simulator that is not one of the CARS from the `sim` keys, and try out its controllers."""
    keys = dict(sim)
    return build(_class_named(keys.pop("name", None)), keys, "sim").try_out(entries, workplace)


def without_the_cars_keys(config: dict[str, Any], given: Collection[str]) -> dict[str, Any]:
    """Drop from the config of another simulator what only the built-in car uses, and refuse it if it was `given`."""
    simulator = f"sim={config['sim'].get('name')}"
    for key in given:
        if key.partition(".")[0] == "controller_args":
            raise InputError(
                f"{key} is for controllers of the built-in car; with {simulator}, set the value in the controller's "
                "file, or give a functools.partial of it from Python"
            )
        if key.partition(".")[0] in _KEYS_OF_THE_CAR:
            raise InputError(
                f"{key} is for the built-in car; with {simulator}, pass arguments as sim.kwargs.NAME=VALUE"
            )
    if "controllers" not in given:
        raise InputError(
            f"the default controllers are for the built-in car; with {simulator}, list yours in controllers=[...]"
        )
    if not {"formula", "spec_file", "specs"} & set(given):
        raise InputError(
            f"the paper's specs are for the built-in car; with {simulator}, give 'formula=...' or spec_file=FILE"
        )
    return {key: value for key, value in config.items() if key not in _KEYS_OF_THE_CAR}


def stored_view(name: str, settings: Mapping[str, Any], folder: Path) -> View:
    return _class_named(name).stored_view(settings, folder)


def _class_named(name: str) -> type[Simulator[Any]]:
    if name not in SIMULATORS:
        raise InputError(f"there is no simulator named {name!r}. {suggestion(str(name), SIMULATORS)}")
    found: type[Simulator[Any]] = pkgutil.resolve_name(SIMULATORS[name])
    return found
