"""Borrowing a CARLA server: checking it, making it synchronous, and giving it back. Runs in the client process."""

import contextlib
from typing import Any

import carla

from ..errors import SimError, SimulatorFailure
from .settings import VERSION, CarlaSettings, split_address

ROLE = "stlrisk"
"""The role_name of our actors, by which leftovers are told from other people's."""

_SETTINGS = (
    "synchronous_mode", "no_rendering_mode", "fixed_delta_seconds", "substepping", "max_substep_delta_time",
    "max_substeps", "max_culling_distance", "deterministic_ragdolls", "tile_stream_distance", "actor_active_distance",
    "spectator_as_ego",
)  # fmt: skip


class World:
    def __init__(self, server: str, settings: CarlaSettings, original: dict[str, Any] | None) -> None:
        """Connect and check, changing nothing. `original` is what an earlier client of this run found."""
        self.server = server
        self.settings = settings
        self.client = carla.Client(*split_address(server))
        self.client.set_timeout(settings.timeout)
        ours = self.client.get_client_version()
        self.version = self.client.get_server_version()
        if ours != self.version or self.version.startswith("0.10"):
            raise SimError(
                f"CARLA at {server} is version {self.version} and the client is {ours}; both must be {VERSION}"
            )
        self.world = self.client.get_world()
        found = self.world.get_settings()
        self.original = original or {name: getattr(found, name) for name in _SETTINGS}
        self._first_visit = original is None
        self._changed = original is not None
        self.actors: list[int] = []

    def load_map(self) -> None:
        """Load the map unless it is there already: loading leaks memory and removes everybody's actors."""
        self.client.set_timeout(self.settings.load_timeout)
        self.map = self.world.get_map()
        wanted = self.settings.map
        if wanted and self.map.name.rsplit("/", 1)[-1] != wanted:
            available = sorted(name.rsplit("/", 1)[-1] for name in self.client.get_available_maps())
            if wanted not in available:
                raise SimError(
                    f"CARLA at {self.server} has no map {wanted}; it has {', '.join(available)}. Town06 is in the "
                    f"AdditionalMaps {VERSION} archive: put that in CARLA's Import folder and run ImportAssets.sh"
                )
            self._changed = True
            self.world = self.client.load_world(wanted)
            self.map = self.world.get_map()
        self.client.set_timeout(self.settings.timeout)
        self.blueprints = self.world.get_blueprint_library()

    def configure(self, dt: float, rendering: bool) -> None:
        self._apply(
            synchronous_mode=True,
            fixed_delta_seconds=dt,
            no_rendering_mode=not rendering,
            substepping=True,
            max_substep_delta_time=self.settings.substep,
            max_substeps=self.settings.max_substeps,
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
        marked = {actor.id for actor in actors if actor.attributes.get("role_name") == ROLE}
        attached = {actor.id for actor in actors if actor.parent is not None and actor.parent.id in marked}
        if marked and self._first_visit and self.original["synchronous_mode"]:  # those settings are that run's too
            self.original.update(synchronous_mode=False, fixed_delta_seconds=None, no_rendering_mode=False)
        self.actors = [*(marked - attached), *attached]
        self.remove_actors()

    def blueprint(self, name: str, **attributes: object) -> Any:
        known = sorted(blueprint.id for blueprint in self.blueprints)
        if name not in known:
            similar = [other for other in known if other.split(".")[0] == name.split(".")[0]] or known
            raise SimError(f"CARLA at {self.server} has no blueprint {name!r}; choose from: {', '.join(similar[:45])}")
        blueprint = self.blueprints.find(name)
        if blueprint.has_attribute("role_name"):
            blueprint.set_attribute("role_name", ROLE)
        for key, value in attributes.items():
            blueprint.set_attribute(key, str(value))
        return blueprint

    def spawn(self, blueprint: Any, transform: Any, parent: Any = None) -> Any:
        actor = self.world.spawn_actor(blueprint, transform, attach_to=parent)
        self.actors.append(actor.id)
        return actor

    def remove_actors(self) -> None:
        """Sensors first, and in a batch: Actor.destroy can do nothing before an actor's first tick."""
        if self.actors:
            responses = self.client.apply_batch_sync([carla.command.DestroyActor(a) for a in reversed(self.actors)])
            self.actors = []
            if any(response.error for response in responses):
                raise SimulatorFailure("an actor could not be removed")

    def tick(self) -> Any:
        frame = self.world.tick(self.settings.timeout)
        snapshot = self.world.get_snapshot()
        if snapshot.frame != frame:
            raise SimulatorFailure(f"asked for frame {frame} and got {snapshot.frame}; is another client ticking?")
        return snapshot

    def restore(self) -> None:
        self.client.set_timeout(min(self.settings.timeout, 5.0))
        with contextlib.suppress(SimulatorFailure):
            self.remove_actors()
        if self._changed:
            self._apply(**self.original)
