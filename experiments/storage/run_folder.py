"""A folder of episodes, of any released format: that of a run, a search or a replay."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from stlrisk.sim.simulator import Candidate, Flaw, Recorded, Rollout, TraceLayout
from stlrisk.sim.view import View

from .. import console
from ..errors import InputError
from ..planning.simulators import stored_view
from ..shared.manifest import Collision, Comparison, Identity, Manifest, Retry
from .files import read_arrays, write_arrays
from .folder import Folder
from .formats import read_manifest
from .traces import Block, Store, blocks_in

CLOSEST = "closest"
"""The subfolder for the closest episode of a search that found no failure."""
SEARCHES = "searches"
_OUTPUTS_OF_A_SEARCH = ("stress.csv", "failures.csv", "replay.csv", SEARCHES, "draws", CLOSEST)


class RunFolder(Folder):
    """`find` opens one for reading. A command that adds episodes makes one with its `controllers`."""

    def __init__(
        self, path: Path, command: str, identity: Identity, episodes: int = 0, controllers: Sequence[Candidate] = ()
    ) -> None:
        super().__init__(path, command, identity, episodes, () if command == "run" else _OUTPUTS_OF_A_SEARCH)
        self._controllers = controllers

    @classmethod
    def find(cls, path: Path) -> Self | None:
        """Open the folder at `path`, or the one whose traces/ that is. None if it is not ours, as logs are not."""
        for place in (path, *([path.resolve().parent] if path.resolve().name == "traces" else [])):
            is_ours = any((place / name).exists() for name in (".lock", "traces", "report.html"))
            manifest = read_manifest(place) if is_ours else None  # logs may have a manifest.json of their own
            if manifest is None:
                continue
            if manifest.simulator.layout is None:
                hint = "one of the folders in its points/" if manifest.command == "sweep" else "a run's folder, or logs"
                raise InputError(f"{place} has no traces, since its kind is {manifest.command!r}; give {hint}")
            folder = cls(place, manifest.command, manifest.identity)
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
        return stored_view(self.layout.name, self.manifest.identity.settings, self.path)

    def store(self, subfolder: str = "traces") -> Store:
        return Store(self.path / subfolder, self.layout, self.view)

    def scored_blocks(self) -> list[Block]:
        """With `keep_traces`, every block's scores are stored, since its traces no longer give them."""
        return blocks_in(self.path / "scores")

    def write_scores(self, block: Block, columns: dict[str, Any]) -> None:
        write_arrays(self.path / "scores" / f"{block.stem}.npz", columns)

    def read_scores(self, block: Block) -> dict[str, Any]:
        return read_arrays(self.path / "scores" / f"{block.stem}.npz", "episodes", "rho", "satisfied", "crashed")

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
        if found.identity.comparison.controllers == [controller.name for controller in self._controllers]:
            stored = self._controllers_with_episodes()
            for index, controller in enumerate(self._controllers):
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


def recorded(manifest: Manifest, name: str) -> Recorded:
    """Gather what a manifest says of one controller."""
    known = manifest.controllers
    return Recorded(
        digest=manifest.identity.comparison.digests[name],
        hashes=known.weights[name],
        answers=known.answers.get(name),
        is_of_format_1=name in known.unchecked and name not in known.answers,
        was_rechecked=name not in known.unchecked,
        seeds_were_compared=known.checked_seeds,
    )
