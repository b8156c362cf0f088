"""The simulators that `sim=` can name. A new one is a folder in sim/, a file in configs/sim/ and a line here."""

import pkgutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from stlrisk.risk.errors import suggestion
from stlrisk.sim.system import Candidate, Entries, Site, System
from stlrisk.sim.view import View

from .car.set_up import set_up_car
from .errors import InputError
from .settings.config import RunConfig
from .settings.schema import build

SYSTEMS = {
    "stub": "stlrisk.sim.stub.system:StubSystem",
    "carla": "stlrisk.sim.carla.system:CarlaSystem",
}
"""Each is a dataclass whose fields are its `sim` keys, unless it is one of the CARS."""
CARS = ("stub", "carla")
"""These also take the `scenario` keys and the built-in controllers, so the package `car` builds them."""


def set_up(
    config: RunConfig, entries: Entries, site: Site, cache: dict[object, Any]
) -> tuple[System[Any], Sequence[Candidate]]:
    """Build the system and try out its controllers. The points of a sweep share a `cache`, to do less twice."""
    keys = dict(config.sim)
    name = keys.pop("name", None)
    if name in CARS:
        return set_up_car(config, entries, site, cache)
    return build(_class_named(name), keys, "sim").try_out(entries, site)


def stored_view(name: str, settings: Mapping[str, Any], folder: Path) -> View:
    return _class_named(name).stored_view(settings, folder)


def _class_named(name: str) -> type[System[Any]]:
    if name not in SYSTEMS:
        raise InputError(f"there is no simulator named {name!r}. {suggestion(str(name), SYSTEMS)}")
    found: type[System[Any]] = pkgutil.resolve_name(SYSTEMS[name])
    return found
