"""All that the commands know of a simulator. Each gives its episodes as `Traces`.

A new one subclasses `Simulator` and `Runner`. It must define the abstract members; the others have defaults.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar, get_args

from .arrays import Floats, Ints, Pixels
from .errors import SimError
from .traces import Traces
from .view import Plot, View


class SeededEpisodes(NamedTuple):
    """The episodes of a run. Everything random in episode i must follow from `(seed, i)` alone."""

    numbers: Sequence[int]
    seed: int


class SteeredEpisodes(NamedTuple):
    """The episodes of a search, which chooses their random numbers itself.

    Independent standard normals and random seeds must give episodes like those of a run.
    """

    numbers: Sequence[int]
    seed: int  # the command's
    normals: Floats  # (episodes, noise size)
    seeds: Ints  # (episodes, 2), below 2**53, for whatever the normals do not fix


Episodes = SeededEpisodes | SteeredEpisodes


@dataclass(frozen=True)
class TraceLayout:
    """What a simulator's traces are like. A folder stores it, so that they can be read without the simulator."""

    name: str  # as in sim=NAME
    origin: str  # completes "Traces from ..."
    signals: tuple[str, ...]
    dt: float  # s from one sample to the next
    samples: int | None  # in an episode that runs until its time is up; None if that is not known beforehand
    ends_early: bool = False  # whether episodes can differ in length
    duration_key: str = ""  # the setting that makes episodes longer, if there is one
    occasional: tuple[str, ...] = ()  # the signals that the user says have no value at some samples
    is_complete: bool = False  # every signal has a value at every sample, so that NaN is an error
    later_signals: tuple[str, ...] = ()  # gained since a release: older folders lack them, and specs may hide them
    can_film: bool = False  # whether `Runner.film` may give pictures
    truth_values: tuple[str, ...] = ()  # the signals that the simulator gave as true or false
    has_constants_last: bool = False  # a value for a whole episode may stand on its last sample alone
    # What else the trial found, as JSON data that only the simulator reads. It spares a resumed run the trial.
    learned: dict[str, Any] = field(default_factory=dict, compare=False)


@dataclass(frozen=True, kw_only=True)
class Recorded:
    """What a folder recorded of a controller whose episodes it holds."""

    digest: str
    hashes: Mapping[str, str]
    answers: Sequence[float | None] | None
    hashed_only_files_read: bool  # this and the next two say what the release that drove it did not yet do
    was_rechecked: bool
    seeds_were_compared: bool


@dataclass(frozen=True)
class Candidate:
    """A controller that is to be ranked. A simulator subclasses this to add what it needs to run one."""

    name: str

    @property
    def hashes(self) -> dict[str, str]:
        """The hash of each file that it is made of."""
        return {}

    @property
    def digest(self) -> str:
        """Text that changes whenever its code or weights do, so that a folder can refuse the change."""
        return self.name

    @property
    def is_built_in(self) -> bool:
        return False

    @property
    def notes(self) -> list[str]:
        """What the user should be told of it before any episode is spent."""
        return []

    @property
    def answers(self) -> list[float | None] | None:
        """Its outputs for some fixed inputs, if it can repeat them. They show changes that the digest misses."""
        return None

    def change_since(self, recorded: Recorded) -> str | None:
        """Say how it differs from the controller that a folder recorded, if it does."""
        return None if self.digest == recorded.digest else f"the weights or code of {self.name} have changed"

    def shared_its_draws(self, recorded: Recorded) -> bool:
        """Whether an earlier release may have let one of its random draws serve many of the stored episodes."""
        return False


class Retry(NamedTuple):
    """A failed attempt at an episode, which was then driven again with the same seed."""

    episode: int
    cause: str


FlawKind = Literal["drifts", "depends on the past", "is unreadable"]
"""From the mildest to the gravest."""


@dataclass(frozen=True)
class Flaw:
    """What is wrong with one signal."""

    kind: FlawKind
    text: str = ""  # for one that is unreadable, the cause and the fix

    def is_graver(self, other: "Flaw") -> bool:
        return get_args(FlawKind).index(self.kind) > get_args(FlawKind).index(other.kind)


@dataclass(frozen=True)
class Rollout:
    """What driving some episodes gave."""

    traces: Traces | None  # None only with a `failure`
    withheld: str | None = None  # why the controller can get no verdict, such as episodes that are not independent
    collisions: dict[int, str] = field(default_factory=dict)  # what an episode crashed into, by its number
    retries: tuple[Retry, ...] = ()
    warning: str | None = None  # to stand beside the verdict; each cause always has the same words
    flaws: dict[str, Flaw] = field(default_factory=dict)  # of signals that no spec uses, in case one does later
    stopped_at: Retry | None = None  # the episode whose every attempt was lost, if that is the `failure`
    failure: SimError | None = None  # what stopped the job; `traces` then has the episodes that came before it


class Film(NamedTuple):
    """One episode, with pictures of it as the simulator drew them."""

    traces: Traces
    frames: Pixels  # (n, height, width, 3)
    samples: Ints  # (n,) the sample that each shows


class _Closable(Protocol):
    def close(self) -> None: ...


C = TypeVar("C", bound=Candidate)
_Kept = TypeVar("_Kept", bound=_Closable)


class Workplace:
    """A place where jobs run. It keeps child processes from one job to the next, and ends them when it closes.

    Attributes:
        number: which of the simulator's `servers` the workplace uses. It is 0 for a simulator that has none.
        cancelled: says whether the command is stopping, so that whatever waits for a process should give up.
    """

    def __init__(self, number: int = 0, cancelled: Callable[[], bool] = lambda: False) -> None:
        self.number = number
        self.cancelled = cancelled
        self._kept: dict[Hashable, Any] = {}

    def keep(self, key: Hashable, make: Callable[[], _Kept]) -> _Kept:
        """The object that is kept under `key`. The first call makes it."""
        kept: _Kept = self._kept.get(key) or self._kept.setdefault(key, make())
        return kept

    def close(self) -> None:
        while self._kept:
            self._kept.popitem()[1].close()


class Runner(ABC, Generic[C]):
    """A simulator that is open and can drive. Without `servers`, several threads may call it at once."""

    def prepare(self) -> dict[str, Any]:
        """Check a server before any episode is spent on it. Returns facts about it, as JSON data, for the manifest."""
        return {}

    @abstractmethod
    def roll_out(self, controller: C, episodes: Episodes, check: bool) -> Rollout:
        """Drive the episodes. With `check`, it may spend a little more to test that they are independent.

        Raises:
            SimulatorFailure: if a server lost the episodes, which are then driven again.
        """

    def drives_differently(self, controller: C, stored: Traces, seed: int) -> str | None:
        """Say how the controller now departs from stored episodes, if it does. For a simulator that `can_recheck`."""
        return None

    def film(self, controller: C, episodes: Episodes) -> Film | None:
        """Drive the first of the episodes again with pictures, if the simulator can draw them."""
        return None

    def close(self) -> None:
        """Put a server back as it was found."""
        return


@dataclass(frozen=True)
class Entries:
    """The controllers that a command was asked to rank."""

    listed: Sequence[str]  # as in controllers=[...]
    objects: Mapping[str, Any]  # functions and classes that a Python caller gave, by their entries
    timeout: float  # s that one may take to load, or for a step
    seed: int = 0  # the command's, so that an episode which the trial drives can be used in the run
    known: TraceLayout | None = None  # that of a folder which is being resumed
    wanted: Collection[str] = ()  # the signals that the specs use, for a simulator that must look for its signals
    # A Python caller's "env", "rollout" or "signals". That `sim` key then holds only a label, such as "<make_env>".
    simulator_objects: Mapping[str, Any] = field(default_factory=dict)


class Simulator(ABC, Generic[C]):
    """A simulator with its settings. It must be cheap to make and to pickle, since it is sent with every job."""

    @property
    @abstractmethod
    def layout(self) -> TraceLayout: ...

    @property
    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """All the settings that change its traces, as JSON data. A folder refuses to go on if they change."""

    @abstractmethod
    def open(self, workplace: Workplace, facts: Mapping[str, Any]) -> Runner[C]:
        """Get ready to drive at `workplace`. `facts` are from that server's `Runner.prepare`, once it has run."""

    def try_out(self, entries: Entries, workplace: Workplace) -> tuple["Simulator[C]", Sequence[Candidate]]:
        """Find the controllers, and refuse any that cannot drive. Also returns itself, with what it has learned."""
        return self, [Candidate(name) for name in entries.listed]

    @property
    def view(self) -> View:
        return View()

    @property
    def warnings(self) -> Sequence[str]:
        """What must stand beside every result."""
        return ()

    @property
    def can_recheck(self) -> bool:
        """Whether stored episodes are cheap to drive again, to check a controller before a folder is extended."""
        return False

    @classmethod
    def stored_view(cls, settings: Mapping[str, Any], folder: Path) -> View:
        """The view of a stored folder, from the `identity` that it recorded and the `files` that it holds."""
        return View()

    def batch_size(self, controller: C) -> int:
        """How many episodes one job should drive. A job's episodes are saved together."""
        return 100

    def noise_size(self, controller: C) -> int:
        """How many standard normals a search can choose for an episode. With none, it can choose only seeds."""
        return 0

    def is_quick(self, controller: C) -> bool:
        """Whether a million samples are sure to take only seconds."""
        return False

    def noise_plots(self, controller: C, failures: SteeredEpisodes) -> list[Plot]:
        """Pictures of what the random numbers of a search's failures have in common."""
        return []

    def refuse_search(self) -> None:
        """Raise `SimError` if a search's thousands of episodes would be too many."""
        return

    def files(self, facts: Mapping[str, Any]) -> dict[str, bytes]:
        """Files to store beside the traces, by name. `facts` are the first server's, if it has any."""
        return {}

    def servers(self, workers: int) -> "Servers | None":
        """The copies of the simulator that each drive one job at a time. None if any number of jobs can run at once."""
        return None


@dataclass(frozen=True)
class Servers:
    """Copies of a simulator that can fail, and how patient to be with them."""

    names: tuple[str, ...]
    title: str  # what messages call one, such as "CARLA server"
    retries: int  # times that a lost job is driven again (sim.retries)
    wait: float  # s to wait with every server gone (sim.wait)
    are_local: bool = False  # they are processes that the simulator starts at each workplace, so threads can drive them
