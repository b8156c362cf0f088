"""What a folder records of itself in manifest.json. `storage/formats.py` reads and writes the file."""

import json
import re
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from stlrisk.risk.stats.bounds import Method
from stlrisk.risk.stats.decisions import Measure
from stlrisk.sim.simulator import Flaw, TraceLayout

from ..settings.answers import Answers
from ..settings.compose import flatten

FORMAT = 2


@dataclass(kw_only=True)
class Comparison:
    """Which controllers a run or a search drives, and how it judges them."""

    seed: int = 0
    controllers: list[str] = field(default_factory=list)
    digests: dict[str, str] = field(default_factory=dict)  # of each controller's code and weights
    spec_names: list[str] = field(default_factory=list)
    params: dict[str, float] = field(default_factory=dict)  # this and `specs` are as in a spec file
    specs: dict[str, dict[str, Any]] = field(default_factory=dict)
    until: str = "strict"
    risk: dict[str, Any] = field(default_factory=dict)  # as in the config
    stop: Literal["never", "safe", "best"] = "never"
    stop_on: tuple[str, Measure, float | None] | None = None  # the spec, the measure and its level
    keep_traces: int | None = None


@dataclass
class Identity:
    """All that a folder's results depend on. A command that would change any of it is refused."""

    settings: dict[str, Any]  # the simulator's or the command's own, as JSON data
    comparison: Comparison = field(default_factory=Comparison)  # without controllers, if the folder has no episodes

    def as_data(self) -> dict[str, Any]:
        return self.settings | asdict(self.comparison) if self.comparison.controllers else self.settings

    def flattened(self) -> dict[str, Any]:
        """Dotted keys, with each value as it comes back from JSON."""
        return flatten(json.loads(json.dumps(self.as_data())))

    def differences(self, later: "Identity", within: str = "") -> list[str]:
        """Word each change from this identity to a later one, among the keys that start with `within`."""
        old = self.flattened()
        new = later.flattened()
        changed = [key for key in old | new if key.startswith(within) and old.get(key) != new.get(key)]
        return [f"{key} was {old.get(key)!r:.90} and is now {new.get(key)!r:.90}" for key in changed]


@dataclass(frozen=True)
class Retry:
    """Episodes that a failure of the simulator lost, and that were driven again."""

    lost: str  # as in "episode 5 of pid" or "episodes 0 to 9 of pid"
    server: str
    cause: str

    def episodes_of(self, controller: str) -> range:
        match = re.fullmatch(rf"episodes? (\d+)(?: to (\d+))? of {re.escape(controller)}", self.lost)
        return range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)


@dataclass(frozen=True)
class Collision:
    controller: str
    episode: int
    hit: str  # the simulator's name for what it crashed into


@dataclass(kw_only=True)
class SimulatorRecord:
    """What made the traces, and what went wrong with it."""

    name: str = ""
    layout: TraceLayout | None = None  # of the stored traces, if there are any
    warnings: list[str] = field(default_factory=list)  # about the traces, whatever the specs
    observed: list[str] = field(default_factory=list)  # more warnings, which came up while it drove
    servers: dict[str, dict[str, Any]] = field(default_factory=dict)  # what each said of itself
    retries: list[Retry] = field(default_factory=list)
    stops: list[Retry] = field(default_factory=list)  # episodes whose every attempt was lost, which stopped the run
    collisions: list[Collision] = field(default_factory=list)


@dataclass(kw_only=True)
class Controllers:
    """What is known of the controllers, by their names."""

    weights: dict[str, dict[str, str]] = field(default_factory=dict)  # the hash of each of its files
    answers: dict[str, list[float | None] | None] = field(default_factory=dict)  # of a user's, to fixed inputs
    withheld: dict[str, str] = field(default_factory=dict)  # why it gets no verdict
    failed: dict[str, str] = field(default_factory=dict)  # the error with which it stopped the run
    flaws: dict[str, dict[str, Flaw]] = field(default_factory=dict)  # of the signals that the run's specs did not use
    unchecked: list[str] = field(default_factory=list)  # users' controllers whose episodes were never rechecked
    checked_seeds: bool = False  # whether the stlrisk that last drove them compared their seeds between loads

    def is_built_in(self, name: str) -> bool:
        return name not in self.answers and name not in self.unchecked

    def forget(self, name: str) -> None:
        """Drop what was found against a controller that has no stored episodes, since it may have been mended."""
        self.withheld.pop(name, None)
        self.failed.pop(name, None)
        self.flaws.pop(name, None)
        self.unchecked = [other for other in self.unchecked if other != name]


@dataclass(kw_only=True)
class Progress:
    """How far a run has come, and the schedule by which it may stop early."""

    driven: dict[str, int] = field(default_factory=dict)  # each controller's episodes when the run last finished
    first_look: int | None = None  # the episodes after which it may first stop; None if it never stops early
    first_cap: int | None = None  # `episodes` before any data were seen
    stop_shared: int = 1  # the statements among which `stop=safe` divides delta
    extended_from: int | None = None  # the episodes that it first finished with, if it has grown since


@dataclass(kw_only=True)
class Sweep:
    """How a sweep's points ended, by their values."""

    points: dict[str, str] = field(default_factory=dict)  # each finished point's folder
    failures: dict[str, str] = field(default_factory=dict)  # the cause


@dataclass(frozen=True, kw_only=True)
class Methods:
    """The methods that a folder was begun with, and so keeps. The defaults are today's."""

    bounds: Method = "tight"  # of the CVaR
    pairs_var: bool = True  # two controllers' VaRs are compared episode by episode
    follows_each_way: bool = True  # a search follows each way to fail, and not the spec's robustness alone


@dataclass(kw_only=True)
class Manifest:
    made_in_format: int = FORMAT
    methods: Methods = Methods()  # not in the file: they follow from the release that wrote it
    command: str
    id: str
    identity: Identity
    episodes: int = 0
    complete: bool = False
    versions: dict[str, str] = field(default_factory=dict)  # of Python and the packages, when it was begun
    resumed_with: dict[str, str] = field(default_factory=dict)  # the versions, if they have since changed
    notes: list[str] = field(default_factory=list)  # the warnings that stood beside the results
    settled: Answers = field(default_factory=Answers)  # the keys with which it was last judged
    working_folder: str = ""  # of the command, for a user's simulator whose episodes `explain` may film
    overrides: dict[str, str] = field(default_factory=dict)  # as typed, so that episodes can be driven again
    simulator: SimulatorRecord = field(default_factory=SimulatorRecord)
    controllers: Controllers = field(default_factory=Controllers)
    progress: Progress = field(default_factory=Progress)
    sweep: Sweep = field(default_factory=Sweep)


NO_LOGS = "stlrisk: no logs"
"""The attribute of a DataFrame of traces that holds `why_not_logs`."""


def why_not_logs(manifest: Manifest) -> str | None:
    """Say what would be lost if a run's traces were judged without their folder, if anything would."""
    known = manifest.controllers
    if manifest.progress.first_look:
        return "these traces come from a run that could stop early"
    if not manifest.complete:
        return "these traces come from an unfinished run"
    if manifest.identity.comparison.keep_traces:
        return "these traces are only a run's worst"
    if known.withheld or known.unchecked:
        return "these traces come from episodes that may not be independent"
    if manifest.simulator.retries or manifest.simulator.stops:
        return "the run knows more of these traces than they show"
    return None
