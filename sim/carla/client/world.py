"""Connects to a CARLA server, steps it synchronously, and restores its settings afterwards."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import carla

from .errors import Failure, Refused

# By these role names, our leftovers are told from other people's actors. A large map loads its ground, and runs
# physics, only around a vehicle whose role name contains "hero".
_SENSOR_ROLE = "stlrisk"
_VEHICLE_ROLE = "stlrisk_hero"

_SETTINGS = (
    "synchronous_mode", "no_rendering_mode", "fixed_delta_seconds", "substepping", "max_substep_delta_time",
    "max_substeps", "max_culling_distance", "deterministic_ragdolls", "tile_stream_distance", "actor_active_distance",
    "spectator_as_ego",
)  # fmt: skip

_WEATHER = (
    "cloudiness", "precipitation", "precipitation_deposits", "wind_intensity", "sun_azimuth_angle",
    "sun_altitude_angle", "fog_density", "fog_distance", "fog_falloff", "wetness", "scattering_intensity",
    "mie_scattering_scale", "rayleigh_scattering_scale", "dust_storm",
)  # fmt: skip
_SUPPORTED = ("0.9.15", "0.9.16")


def _release(version: str) -> str | None:
    """Read the release from a version such as `0.9.16-dirty`. None for a source build that gives only its commit."""
    found = re.match(r"\d+(\.\d+)+", version)
    return found[0] if found else None


def _check_versions(server: str, server_version: str, client_version: str) -> None:
    """Refuse CARLA on Unreal Engine 5, and a client of another release than the server."""
    found = f"CARLA at {server} is version {server_version} and the client is {client_version}"
    server_release = _release(server_version)
    releases = {release for release in (server_release, _release(client_version)) if release}
    is_after_0_9 = any(tuple(map(int, release.split("."))) >= (0, 10) for release in releases)
    if is_after_0_9 or not hasattr(carla.WheelPhysicsControl, "tire_friction"):
        raise Refused(
            f"{found}. CARLA 0.10, 1.0 and later run on Unreal Engine 5, with other vehicle physics and maps, and "
            "are not supported; both must be 0.9.15 or 0.9.16"
        )
    if len(releases) > 1 and server_release in _SUPPORTED:
        raise Refused(
            f"{found}; install carla=={server_release}. "
            "0.9.15 needs Python 3.8 to 3.10: install it in one, and set sim.python to that interpreter"
        )
    if len(releases) > 1:
        raise Refused(f"{found}; both must be 0.9.15 or 0.9.16")


def _attributes(holder: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(holder, name) for name in names if hasattr(holder, name)}


class World:
    def __init__(self, host: str, port: int, settings: dict[str, Any], original: dict[str, Any] | None) -> None:
        """Connect and check the versions. `original` is the state to restore, if an earlier client has read it."""
        self.server = f"{host}:{port}"
        self.settings = settings
        self.client = carla.Client(host, port)
        self.client.set_timeout(settings["timeout"])
        self.version = str(self.client.get_server_version())
        _check_versions(self.server, self.version, self.client.get_client_version())
        self.world = self.client.get_world()
        self.original = original or {"settings": _attributes(self.world.get_settings(), _SETTINGS)}
        self._is_first_client = original is None
        self._changed = original is not None
        self.actors: list[int] = []

    def load_map(self) -> None:
        """Load the map unless it is there already: loading leaks memory and removes everybody's actors."""
        self.client.set_timeout(self.settings["load_timeout"])
        self.map = self.world.get_map()
        wanted = self.settings["map"]
        if wanted and self.map.name.rsplit("/", 1)[-1] != wanted:
            available = sorted(name.rsplit("/", 1)[-1] for name in self.client.get_available_maps())
            if wanted not in available:
                raise Refused(
                    f"CARLA at {self.server} has no map {wanted}; it has {', '.join(available)}. Town06 is in the "
                    f"AdditionalMaps archive of its version. On Linux, put that in CARLA's Import folder and run "
                    "ImportAssets.sh; on Windows, unzip it into CARLA's own folder"
                )
            self._changed = True
            self.world = self.client.load_world(wanted)
            self.map = self.world.get_map()
        self.client.set_timeout(self.settings["timeout"])
        self.blueprints = self.world.get_blueprint_library()

    def set_weather(self) -> dict[str, Any]:
        """Set the weather that was asked for, if any was, and return what the server then has."""
        name = self.settings["weather"]
        if name is not None:
            presets = [preset for preset in dir(carla.WeatherParameters) if preset[0].isupper()]
            if name not in presets:
                raise Refused(f"sim.weather cannot be {name!r}; choose from: {', '.join(presets)}")
            self.original.setdefault("weather", _attributes(self.world.get_weather(), _WEATHER))
            self.world.set_weather(getattr(carla.WeatherParameters, name))
            self.tick()
        return _attributes(self.world.get_weather(), _WEATHER)

    def configure(self, dt: float, rendering: bool) -> None:
        self._apply(
            synchronous_mode=True,
            fixed_delta_seconds=dt,
            no_rendering_mode=not rendering,
            substepping=True,
            max_substep_delta_time=self.settings["substep"],
            max_substeps=self.settings["max_substeps"],
        )

    def _apply(self, **wanted: Any) -> None:
        settings = self.world.get_settings()
        if any(getattr(settings, name) != value for name, value in wanted.items()):
            for name, value in wanted.items():
                setattr(settings, name, value)
            self._changed = True
            self.world.apply_settings(settings)

    def clear_leftovers(self) -> None:
        """Remove what a killed run of ours left. A synchronous server shows its actors only after a tick."""
        self.tick()
        actors = list(self.world.get_actors())
        marked = {actor.id for actor in actors if actor.attributes.get("role_name") in (_SENSOR_ROLE, _VEHICLE_ROLE)}
        attached = {actor.id for actor in actors if actor.parent is not None and actor.parent.id in marked}
        found = self.original["settings"]
        if marked and self._is_first_client and found["synchronous_mode"]:  # the killed run left that as well
            found.update(synchronous_mode=False, fixed_delta_seconds=None, no_rendering_mode=False)
        self.actors = [*(marked - attached), *attached]
        self.remove_actors()

    def blueprint(self, name: str, **attributes: object) -> Any:
        known = sorted(blueprint.id for blueprint in self.blueprints)
        if name not in known:
            similar = [other for other in known if other.split(".")[0] == name.split(".")[0]] or known
            raise Refused(f"CARLA at {self.server} has no blueprint {name!r}; choose from: {', '.join(similar[:45])}")
        blueprint = self.blueprints.find(name)
        if blueprint.has_attribute("role_name"):
            blueprint.set_attribute("role_name", _VEHICLE_ROLE if name.startswith("vehicle.") else _SENSOR_ROLE)
        for key, value in attributes.items():
            blueprint.set_attribute(key, str(value))
        return blueprint

    def spawn(self, blueprint: Any, transform: Any, parent: Any = None) -> Any:
        actor = self.world.spawn_actor(blueprint, transform, attach_to=parent)
        self.actors.append(actor.id)
        return actor

    def remove_actors(self, keep: int = 0) -> None:
        """Remove our actors but the first `keep`, newest first. Unlike Actor.destroy, a batch works before a tick."""
        if self.actors[keep:]:
            commands = [carla.command.DestroyActor(actor) for actor in reversed(self.actors[keep:])]
            responses = self.client.apply_batch_sync(commands)
            self.actors = self.actors[:keep]
            if any(response.error for response in responses):
                raise Failure("an actor could not be removed")

    def tick(self) -> Any:
        frame = self.world.tick(self.settings["timeout"])
        snapshot = self.world.get_snapshot()
        if snapshot.frame != frame:
            raise Failure(f"asked for frame {frame} and got {snapshot.frame}; is another client ticking?")
        return snapshot

    def restore(self) -> None:
        self.client.set_timeout(min(self.settings["timeout"], 5.0))
        with contextlib.suppress(Failure):
            self.remove_actors()
        if "weather" in self.original:
            self.world.set_weather(carla.WeatherParameters(**self.original["weather"]))
            self.world.get_weather()  # setting does not wait, and the process is about to end
        if self._changed:
            self._apply(**self.original["settings"])

    def control(self, vehicle: Any, *commands: Any, **controls: Any) -> Any:
        """Apply any other commands, then controls, and tick.

        Only the batched route reports errors and is sure to land before the tick.
        """
        command = carla.command.ApplyVehicleControl(vehicle.id, carla.VehicleControl(**controls))
        for response in self.client.apply_batch_sync([*commands, command]):
            if response.error:
                raise Failure(f"the control was rejected: {response.error}")
        return self.tick()


def state_of(snapshot: Any, vehicle: Any) -> Any:
    found = snapshot.find(vehicle.id)
    if found is None:
        raise Failure("the car vanished from the server")
    return found
