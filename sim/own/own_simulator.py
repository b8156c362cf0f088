"""What the two ways to bring a simulator share: their common settings, the trial, and the identity."""

import copy
import json
import math
import uuid
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from ..errors import SimError, require
from ..services.signals import COLUMNS, spelled
from ..simulator import Entries, Servers, Simulator, TraceLayout, Workplace
from ..view import View
from .candidates import OwnController, find_controllers
from .episodes import HIGHEST_SEED, Episode
from .files import existing, file_in, without_folder
from .given_objects import GivenObjects
from .runner import OwnRunner
from .trial import Trial
from .view import OwnView
from .worker import Launch, Worker

_LEAVE_TRACES_ALONE = ("python", "timeout", "retries", "extra_files")
_JOB_SECONDS = 2.0
_MOST_LISTED = 40
_BATCH_SIZES = (1, 2, 5, 10, 20, 50, 100, 200, 500)


class _Tried(NamedTuple):
    layout: TraceLayout
    launch: Launch
    token: str  # tells its processes from those of any other simulator


@dataclass(frozen=True, kw_only=True)
class OwnSimulator(Simulator[OwnController]):
    """The fields are `sim.*` keys, which configs/sim/ explains. Only the simulator that `try_out` returns can drive."""

    kwargs: dict[str, Any] = field(default_factory=dict)
    dt: float | None = None
    crashed: str | None = None
    seeds: tuple[int, int] | None = None
    late_signals: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    extra_files: tuple[str, ...] = ()
    drift: float = 0.01
    python: str | None = None
    timeout: float = 300.0
    retries: int = 2

    _NAME: ClassVar[str]
    _SERVICE: ClassVar[str]
    _CAN_RENDER: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require(self.dt is None or 0 < self.dt < math.inf, "sim.dt", self.dt, "a number of seconds above 0")
        require(0 <= self.drift <= 1, "sim.drift", self.drift, "between 0 and 1")
        require(self.timeout > 0, "sim.timeout", self.timeout, "above 0")
        require(self.retries >= 0, "sim.retries", self.retries, "0 or more")
        require(self.crashed != "", "sim.crashed", "empty", "a signal, terminated or never")
        low, high = self.seeds or (0, 0)
        require(0 <= low <= high <= HIGHEST_SEED, "sim.seeds", self.seeds, "[low, high], with 0 <= low <= high < 2**31")
        is_spelled = all(name == spelled(name) for name in self.late_signals)
        require(is_spelled, "sim.late_signals", self.late_signals, "names as a formula spells them")
        require(self._crash_signal not in self.drop, "sim.drop", self.drop, "without the signal that marks a crash")
        try:
            json.dumps(self.kwargs)
        except (TypeError, ValueError):
            require(False, "sim.kwargs", self.kwargs, "numbers, text, flags, lists and dicts")

    @property
    @abstractmethod
    def _references(self) -> dict[str, str]:
        """The keys that name the user's code, with their values. The simulator itself comes first."""

    @property
    def _settings(self) -> dict[str, Any]:
        """What else the child needs."""
        keys = {"kwargs": self.kwargs, "dt": self.dt, "drop": self.drop, "crashed": self.crashed}
        return keys | {"crash_signal": self._crash_signal}

    @abstractmethod
    def _find_controller(self, entry: str) -> OwnController: ...

    def _needed(self, entries: Entries) -> set[str]:
        """The signals that an episode's first steps must give. None, unless the child sees single steps."""
        return set()

    def _check_start(self, facts: Mapping[str, Any]) -> None:
        """Refuse a simulator for what it says of itself, before any episode is spent."""

    @abstractmethod
    def _layout_from(
        self, facts: Mapping[str, Any], episodes: Sequence[Episode], signals: tuple[str, ...]
    ) -> TraceLayout:
        """The layout that the trial's episodes show."""

    def _interpret(self, episode: Episode) -> Episode:
        """Check an episode as the child gave it, and settle how it ended."""
        unkept = self._not_signals
        return replace(episode, signals={name: each for name, each in episode.signals.items() if name not in unkept})

    @property
    def _crash_signal(self) -> str | None:
        return None if self.crashed in ("terminated", "never") else spelled(self.crashed or "crashed")

    @property
    def _not_signals(self) -> set[str]:
        """What the child gives that traces hold in columns of their own."""
        return {spelled("crashed")} & {self._crash_signal or ""}

    @property
    def _tried(self) -> _Tried:
        tried: _Tried = vars(self)["_learned"]
        return tried

    def try_out(self, entries: Entries, workplace: Workplace) -> tuple[Self, Sequence[OwnController]]:
        objects = GivenObjects.copy(entries.simulator_objects, self._references)
        key, reference = next(iter(self._references.items()))
        named = {
            key: existing(file, f"sim.{key}: the file")
            for key, each in self._references.items()
            if (file := file_in(each))
        }
        home = named[key].parent if key in named else Path.cwd()
        controllers = find_controllers(entries, self._find_controller)
        require(bool(controllers), "controllers", "empty", "a list of your own")
        launch = Launch(
            title=f"sim.{key}={reference}",
            service=self._SERVICE,
            settings=self._settings | {"needed": sorted(self._needed(entries)), "wanted": sorted(entries.wanted)},
            references=self._references,
            objects=objects,
            folder=Path.cwd(),
            python=self.python,
            timeout=self.timeout,
            retries=self.retries,
            needed=frozenset({*entries.wanted, *self._not_signals, self._crash_signal or ""}),
            can_render=self._CAN_RENDER,
        )
        token = uuid.uuid4().hex
        worker = workplace.keep(token, lambda: Worker(launch, workplace))
        trial = Trial(worker, controllers, entries, self.seeds)
        with worker.turn():
            layout = self._learn_layout(trial, entries)
            files, packages = trial.simulator(home, named.values(), self.extra_files)
            tried = trial.controllers(files)
        layout = replace(layout, learned=layout.learned | trial.notes(files, packages, tried))
        worker.launch = replace(launch, files=files, packages=packages)
        simulator = copy.copy(self)
        vars(simulator)["_learned"] = _Tried(layout, worker.launch, token)
        return simulator, tried

    def _learn_layout(self, trial: Trial, entries: Entries) -> TraceLayout:
        facts = trial.start()
        self._check_start(facts)
        if entries.known and entries.known.name == self._NAME:
            trial.drive(sought=(), needed=())
            return entries.known
        named_flag = {self._crash_signal} if self.crashed and self._crash_signal else set()
        sought = ({*entries.wanted} - COLUMNS | named_flag) - {*self.late_signals}
        missing = trial.drive(sought, self._needed(entries))
        seen = trial.signals
        signals = tuple(name for name in dict.fromkeys([*seen, *self.late_signals]) if name not in self._not_signals)
        layout = self._layout_from(facts, trial.episodes, signals)
        self._refuse_missing(missing, layout.signals)
        uses_globals = any(episode.uses_globals for episode in trial.episodes)
        learned = layout.learned | {"uses_globals": uses_globals}
        truth_values = tuple(name for name in signals if any(name in each.truth_values for each in trial.episodes))
        return replace(
            layout, occasional=self.late_signals, can_film=self._CAN_RENDER, truth_values=truth_values, learned=learned
        )

    def _refuse_missing(self, missing: Collection[str], signals: Sequence[str]) -> None:
        for name in sorted(missing):
            asker = "sim.crashed" if name == self._crash_signal else "a spec"
            guess = "".join(f" Did you mean {other}?" for other in get_close_matches(name, signals, 1))
            raise SimError(
                f"{asker} names the signal {name}, which the simulator has not given.{guess} Its signals are: "
                f"{_listed(signals)}. If only some steps or episodes give it, say so with sim.late_signals=[{name}]"
            )
        if not signals:
            raise SimError("the simulator gave no numbers or flags that could be signals")

    @property
    def layout(self) -> TraceLayout:
        return self._tried.layout

    @property
    def identity(self) -> dict[str, Any]:
        keys = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _LEAVE_TRACES_ALONE}
        keys |= {key: without_folder(value) for key, value in self._references.items()}
        launch = self._tried.launch
        found = {"name": self._NAME, "files": launch.files.hashes, "packages": launch.packages}
        return {"sim": json.loads(json.dumps(keys | launch.objects.identity | found))}

    @property
    def warnings(self) -> Sequence[str]:
        warnings = list(self._tried.launch.objects.warnings)
        if self.seeds:
            low, high = self.seeds
            warnings.append(
                f"Each episode's seed is drawn from the {high - low + 1:,} in sim.seeds=[{low},{high}]. The bounds are "
                "about those scenarios, however many episodes there are, and say nothing of any other."
            )
        if self.layout.learned.get("uses_globals"):
            warnings.append(
                "The simulator draws from `random` or `np.random` without seeding it. That was seeded for each "
                "episode here, but an episode's seed alone will not repeat it in your own code."
            )
        return warnings

    @property
    def view(self) -> View:
        return OwnView(self._NAME, self.crashed)

    @property
    def can_recheck(self) -> bool:
        return True

    @classmethod
    def stored_view(cls, settings: Mapping[str, Any], folder: Path) -> View:
        return OwnView(cls._NAME, settings["sim"]["crashed"])

    def open(self, workplace: Workplace, facts: Mapping[str, Any]) -> OwnRunner:
        worker = workplace.keep(self._tried.token, lambda: Worker(self._tried.launch, workplace))
        return OwnRunner(worker, workplace, self.layout, self.seeds, self.drift, self._interpret)

    def batch_size(self, controller: OwnController) -> int:
        return max(size for size in _BATCH_SIZES if size == 1 or size * controller.seconds <= _JOB_SECONDS)

    def servers(self, workers: int) -> Servers:
        """The runner retries episodes itself, so a job is never lost."""
        names = tuple(f"worker {number}" for number in range(max(workers, 1)))
        return Servers(names, "simulator process", retries=0, wait=0.0, are_local=True)


def _listed(signals: Sequence[str]) -> str:
    """List some names, with the parts of each array as one item."""
    arrays: dict[str, list[str]] = {}
    for name in signals:
        arrays.setdefault(name.rstrip("0123456789"), []).append(name)
    items = [", ".join(names) if len(names) <= 4 else f"{names[0]} to {names[-1]}" for names in arrays.values()]
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + more
