"""A folder of episodes, of any released format: that of a run, a search or a replay."""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from stlrisk.sim.simulator import Candidate, Flaw, Rollout, Simulator, TraceLayout
from stlrisk.sim.view import View

from .. import console
from ..errors import InputError
from ..settings.answers import Answers
from ..shared.blocks import Block
from ..shared.manifest import Collision, Comparison, Identity, Manifest, Retry
from .folder import Folder
from .formats import read_manifest, recorded
from .traces import Store, blocks_in

CLOSEST = "closest"
"""The subfolder for the closest episode of a search that found no failure."""
SEARCHES = "searches"
_OUTPUTS_OF_A_SEARCH = ("stress.csv", "failures.csv", "replay.csv", SEARCHES, "draws", CLOSEST)

FindView = Callable[[str, Mapping[str, Any], Path], View]
"""Gives the view of stored traces, from the simulator's name, the settings that it recorded and the folder."""


class RunFolder(Folder):
    """`find` opens one for reading. A command that adds episodes makes one with its `controllers`.

    Its traces can be read only if it is given `find_view`.
    """

    def __init__(
        self,
        path: Path,
        command: str,
        identity: Identity,
        episodes: int = 0,
        controllers: Sequence[Candidate] = (),
        find_view: FindView | None = None,
    ) -> None:
        super().__init__(path, command, identity, episodes, () if command == "run" else _OUTPUTS_OF_A_SEARCH)
        self.controllers = controllers
        self._find_view = find_view

    @classmethod
    def find(cls, path: Path, find_view: FindView | None = None) -> Self | None:
        """Open the folder at `path`, or the one whose traces/ that is. None if it is not ours, as logs are not."""
        for place in (path, *([path.resolve().parent] if path.resolve().name == "traces" else [])):
            is_ours = any((place / name).exists() for name in (".lock", "traces", "report.html"))
            manifest = read_manifest(place) if is_ours else None  # logs may have a manifest.json of their own
            if manifest is None:
                continue
            if manifest.simulator.layout is None:
                hint = "one of the folders in its points/" if manifest.command == "sweep" else "a run's folder, or logs"
                raise InputError(f"{place} has no traces, since its kind is {manifest.command!r}; give {hint}")
            folder = cls(place, manifest.command, manifest.identity, find_view=find_view)
            folder.manifest = manifest
            return folder
        return None

    @property
    def comparison(self) -> Comparison:
        return self.manifest.identity.comparison

    @property
    def layout(self) -> TraceLayout:
        assert self.manifest.simulator.layout is not None
        return self.manifest.simulator.layout

    @property
    def origin(self) -> str:
        """What made the traces, as a phrase."""
        servers = ", ".join(self.manifest.simulator.servers)
        return f"{self.layout.origin} at {servers}" if servers else self.layout.origin

    @cached_property
    def view(self) -> View:
        assert self._find_view is not None
        return self._find_view(self.layout.name, self.manifest.identity.settings, self.path)

    def store(self, subfolder: str = "traces") -> Store:
        return Store(self.path / subfolder, self.layout, self.view)

    def scored_blocks(self) -> list[Block]:
        """With `keep_traces`, every block's scores are stored, since its traces no longer give them."""
        return blocks_in(self.path / "scores")

    def with_its_defaults(self, config: dict[str, Any], given: Collection[str]) -> dict[str, Any]:
        """Put the folder's own specs, levels and answers into a config, for the keys that were not `given`."""
        own = self.comparison
        defaults: dict[str, Any] = {
            "specs": {"params": own.params, "specs": {name: own.specs[name] for name in own.spec_names}},
            "until": own.until,
            **{key: value for key, value in json.loads(json.dumps(asdict(self.manifest.settled))).items() if value},
            "risk": config["risk"] | {key: value for key, value in own.risk.items() if f"risk.{key}" not in given},
        }
        return config | {key: value for key, value in defaults.items() if key not in given}

    def require_fair_sample(self) -> None:
        """Refuse episodes from which no bound follows."""
        manifest = self.manifest
        if manifest.command != "run":
            raise InputError(
                f"{self.path} holds episodes that a search picked, a biased sample from which no bound follows; to "
                "look at them, use `stlrisk explain`"
            )
        if not (manifest.complete or manifest.progress.driven or manifest.controllers.failed):
            raise InputError(
                f"the run in {self.path} is unfinished, so its episodes may be a biased sample; resume it first"
            )
        if self.comparison.keep_traces:
            raise InputError(
                f"the run in {self.path} kept only its worst traces; to score other specs, run it in another out "
                "without keep_traces"
            )

    def require_unchanged(self, simulator: Simulator[Any], name: str, digest: str) -> None:
        """Refuse a simulator or a controller other than those that drove the stored episodes."""
        stored = Identity({"sim": self.manifest.identity.settings["sim"]})
        if changes := stored.differences(Identity(simulator.identity)):
            raise InputError(f"the simulator has changed, as {changes[0]}")
        if digest != self.comparison.digests[name]:
            raise InputError(f"{name} has changed, or was given from Python")

    def schedule_looks(self, first_look: int | None, stop_shared: int) -> None:
        """Fix when a new run may stop early. A folder that is resumed keeps the schedule that it was made with."""
        manifest = self.manifest
        progress = manifest.progress
        if not manifest.episodes:
            progress.first_look = first_look
            progress.first_cap = self._episodes
            progress.stop_shared = stop_shared
        elif manifest.complete and manifest.episodes < self._episodes:
            progress.extended_from = progress.extended_from or manifest.episodes

    def begin_driving(self, simulator: Simulator[Any], answers: Answers, config: dict[str, Any]) -> None:
        """Record the simulator and the controllers in the manifest, and write the folder's first files."""
        record = self.manifest.simulator
        record.layout = simulator.layout
        record.name = record.layout.name
        record.warnings = list(simulator.warnings)
        if record.layout.can_film:
            self.manifest.working_folder = str(Path.cwd())
        known = self.manifest.controllers
        known.weights = {each.name: each.hashes for each in self.controllers}
        known.answers = {each.name: each.answers for each in self.controllers if not each.is_built_in}
        known.checked_seeds = True
        self.manifest.settled = answers
        self.begin(config | {"out": str(self.path)})
        self.write_files(simulator.files({}))

    def record_failure(self, name: str, error: str) -> None:
        """Record the error with which a controller stopped the run."""
        self.manifest.controllers.failed[name] = error
        self.discard_results()
        self.save()

    def is_withheld(self, name: str) -> bool:
        return name in self.manifest.controllers.withheld

    def withhold(self, name: str, reason: str | None) -> None:
        """Record why a controller gets no verdict, if there is a reason, and say so the first time."""
        withheld = self.manifest.controllers.withheld
        if reason and name not in withheld:
            withheld[name] = reason
            self.discard_results()
            self.save()
            console.note(f"No verdict for {name}: {reason}")

    def record(self, name: str, rollout: Rollout) -> None:
        """Record what a job found beside its traces. Do so before saving those, or a kill could keep only them."""
        self.withhold(name, rollout.withheld)
        simulator = self.manifest.simulator
        collisions = (Collision(name, episode, hit) for episode, hit in rollout.collisions.items())
        simulator.collisions += [each for each in collisions if each not in simulator.collisions]
        simulator.retries += [Retry(f"episode {each.episode} of {name}", "", each.cause) for each in rollout.retries]
        if stop := rollout.stopped_at:
            simulator.stops.append(Retry(f"episode {stop.episode} of {name}", "", stop.cause))
        is_new_warning = self.note_warning(rollout.warning)
        has_new_flaws = self.note_flaws(name, rollout.flaws)
        if rollout.collisions or rollout.retries or rollout.stopped_at or is_new_warning or has_new_flaws:
            self.save()

    def note_warning(self, warning: str | None) -> bool:
        """Add a warning that came up while the simulator drove, and return whether it is new."""
        observed = self.manifest.simulator.observed
        if not warning or any(warning in known for known in observed):
            return False
        observed[:] = [*(known for known in observed if known not in warning), warning]
        return True

    def note_flaws(self, name: str, flaws: Mapping[str, Flaw]) -> bool:
        """Keep the gravest flaw of each of a controller's signals, and return whether any is new."""
        known = self.manifest.controllers.flaws
        own = known.get(name, {})
        graver = {signal: flaw for signal, flaw in flaws.items() if signal not in own or flaw.is_graver(own[signal])}
        if graver:
            known[name] = own | graver
        return bool(graver)

    def _refuse_other_settings(self, found: Manifest) -> None:
        """A controller must stay the same once it has episodes here. Until then it may change."""
        if found.identity.comparison.controllers == [controller.name for controller in self.controllers]:
            stored = self._controllers_with_episodes()
            for index, controller in enumerate(self.controllers):
                if index not in stored:
                    found.controllers.forget(controller.name)
                elif change := controller.change_since(recorded(found, controller.name)):
                    raise self._changed(change)
                found.identity.comparison.digests[controller.name] = controller.digest
        super()._refuse_other_settings(found)

    def _controllers_with_episodes(self) -> set[int]:
        searched = {int(folder.name[1:4]) for folder in self.path.glob(f"{SEARCHES}/c[0-9][0-9][0-9]-*")}
        return searched | {block.controller for block in (*blocks_in(self.path / "traces"), *self.scored_blocks())}


def layout_in(path: Path) -> TraceLayout | None:
    """The layout of the episodes that the folder at `path` holds. None if it holds none, or is not ours."""
    has_episodes = blocks_in(path / "traces") or blocks_in(path / "scores") or (path / SEARCHES).exists()
    manifest = read_manifest(path) if has_episodes else None
    return manifest.simulator.layout if manifest else None
