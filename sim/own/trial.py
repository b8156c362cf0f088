"""Tries a simulator and its controllers before a run, to learn their signals, speed, files and packages."""

import glob
import os
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import SimError, SimulatorFailure
from ..services.gym_service import FIRST_STEPS
from ..simulator import Entries, SeededEpisodes
from .candidates import OwnController
from .episodes import Episode, requests_for
from .files import Files
from .worker import Worker

_SECONDS_TO_LOOK = 3.0  # for a signal that the first episodes lack
_MOST_EPISODES = 200


class Trial:
    """Drives episode 0 of each controller that a resumed folder does not know. The run then uses those episodes.

    The folder's `TraceLayout.learned` has the rest, as `notes` gave it.
    """

    def __init__(
        self, worker: Worker, controllers: Sequence[OwnController], entries: Entries, seeds: tuple[int, int] | None
    ) -> None:
        self._worker = worker
        self._controllers = controllers
        self._seed = entries.seed
        self._seeds = seeds
        self._known: Mapping[str, Any] = entries.known.learned if entries.known else {}
        self._new = [each for each in controllers if each.name not in self._known.get("controllers", {})]
        self._driven: dict[str, list[Episode]] = {each.name: [] for each in controllers}
        self._used: dict[str, dict[str, set[str]]] = {}  # by controller, and under "" the simulator's

    @property
    def episodes(self) -> list[Episode]:
        return [episode for driven in self._driven.values() for episode in driven if not episode.is_lost]

    @property
    def signals(self) -> list[str]:
        return list(dict.fromkeys(name for episode in self.episodes for name in episode.signals))

    def start(self) -> dict[str, Any]:
        """Load the simulator and every controller, and return what the simulator says of itself."""
        try:
            self._worker.start()
            for controller in self._controllers:
                self._worker.load(controller)
            self._note_use()
        except SimulatorFailure as failure:
            raise SimError(f"{self._worker.launch.title} cannot be started: {failure}") from None
        return self._worker.facts

    def drive(self, sought: Collection[str], needed: Collection[str]) -> set[str]:
        """Drive the first episodes, and a few more while a `sought` signal is missing. Return the missing signals.

        Those that are `needed` at every step are missing as soon as a first episode lacks them.
        """
        deadline = time.monotonic() + _SECONDS_TO_LOOK
        for number in range(_MOST_EPISODES):
            [request] = requests_for(SeededEpisodes([number], self._seed), self._seeds)
            for controller in self._new:
                counted = request if number else request._replace(normals=b"")
                episode = self._worker.drive(controller, counted)
                self._driven[controller.name].append(episode)
                if number == 0 and not episode.is_lost:
                    self._note_use()
                if number == 0 and episode.length > FIRST_STEPS and (lacking := {*needed} - {*episode.signals}):
                    return lacking
                missing = {*sought} - {*self.signals}
                if missing and time.monotonic() > deadline:
                    return missing
            missing = {*sought} - {*self.signals}
            if not missing:
                break
        return missing

    def _note_use(self) -> None:
        """Ask now, since a process that fails later forgets."""
        for owner in ("", *(controller.name for controller in self._new)):
            for kind, names in self._worker.call("used_by", owner).items():
                self._used.setdefault(owner, {}).setdefault(kind, set()).update(names)

    def simulator(self, home: Path, named: Iterable[Path], patterns: Sequence[str]) -> tuple[Files, dict[str, str]]:
        """The simulator's files and package versions.

        Where it runs the controllers itself, a file is taken to be its own if every controller's episode read it.
        """
        if "simulator" in self._known:
            known = self._known["simulator"]
            paths, packages = {home / name for name in known["files"]}, known["packages"]
        else:
            used = self._used[""]
            paths = set(map(Path, used["modules"] | used["read"]))
            if self._worker.facts.get("runs_controllers_itself"):
                paths |= set(map(Path, set.intersection(*(self._used[each.name]["read"] for each in self._new))))
                paths -= {path for each in self._controllers for path in each.named_files}
            packages = ["python", *sorted(used["packages"])]
        return Files.read(home, [*paths, *named, *_matching(patterns)]), self._versions(packages)

    def controllers(self, simulators: Files) -> list[OwnController]:
        """The controllers with what is known of them."""
        tried = []
        for each in self._controllers:
            driven = self._driven[each.name]
            if known := self._known.get("controllers", {}).get(each.name):
                paths = {each.home / name for name in known["files"]}
                packages, seconds = known["packages"], known["seconds"]
            else:
                used = self._used[each.name]
                paths = set(map(Path, used["modules"] | used["read"]))
                if self._worker.facts.get("runs_controllers_itself"):
                    paths -= simulators.contents.keys()
                packages = sorted(used["packages"])
                seconds = sum(episode.seconds for episode in driven) / max(len(driven), 1)
            files = Files.read(each.home, [*paths, *each.named_files])
            versions = self._versions(packages)
            each = replace(each, was_seeded_wrongly=bool(known) and self._was_seeded_wrongly(each, known))
            tried.append(replace(each, files=files, packages=versions, seconds=seconds, driven=tuple(driven)))
        return tried

    def _was_seeded_wrongly(self, controller: OwnController, known: Mapping[str, Any]) -> bool:
        """Whether a few episodes draw from a generator that the release which made the folder did not seed."""
        if "was_seeded_wrongly" in known or controller.kind in ("model", "name"):
            return bool(known.get("was_seeded_wrongly"))
        count = min(_MOST_EPISODES // 10, 1 + int(_SECONDS_TO_LOOK / max(known["seconds"], 1e-6)))
        requests = requests_for(SeededEpisodes(range(count), self._seed), self._seeds)
        return any(self._worker.drive(controller, request).was_reseeded for request in requests)

    def notes(self, files: Files, packages: Collection[str], tried: Sequence[OwnController]) -> dict[str, Any]:
        """What a resumed run needs in order to hash the same files without driving."""
        controllers = {
            each.name: {"files": list(each.hashes), "packages": list(each.packages), "seconds": each.seconds}
            | {"was_seeded_wrongly": each.was_seeded_wrongly, "keeps_doubles": each.keeps_doubles}
            for each in tried
        }
        return {
            "simulator": {"files": list(files.hashes), "packages": list(packages)},
            "controllers": self._known.get("controllers", {}) | controllers,
        }

    def _versions(self, packages: Sequence[str]) -> dict[str, str]:
        self._worker.load(self._controllers[-1])
        versions: dict[str, str] = self._worker.call("versions", packages)
        return versions


def _matching(patterns: Sequence[str]) -> list[Path]:
    paths = []
    for pattern in patterns:
        found = glob.glob(os.path.expanduser(pattern), recursive=True)
        found += [inside for folder in found for inside in glob.glob(f"{glob.escape(folder)}/**", recursive=True)]
        files = [Path(path) for path in found if os.path.isfile(path) and "__pycache__" not in path]
        if not files:
            raise SimError(f"sim.extra_files has {pattern}, which matches no file")
        paths += files
    return paths
