"""The one process in which a worker runs a user's simulator."""

import contextlib
import math
import os
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ControllerError, SimError, SimulatorFailure
from ..process import Child, ChildDied, ChildHung, ChildRaised
from ..services.progress import CONTROLLER, EMPTY, Progress
from ..serving import OWN_PACKAGE, missing_module
from ..simulator import Retry, Workplace
from ..traces import Ending
from .candidates import OwnController
from .episodes import Episode, Request
from .files import Files, located, mirrored
from .given_objects import GivenObjects

_PATIENCE = 10.0  # s for the environment's `close`, which may have a server to stop
_DEFAULT_VARIABLES = {"OMP_NUM_THREADS": "1", "PYGAME_HIDE_SUPPORT_PROMPT": "1"}
_WITHOUT_A_WINDOW = {"SDL_VIDEODRIVER": "offscreen", "SDL_AUDIODRIVER": "dummy"}

_locks: dict[int, threading.RLock] = {}
_holders: dict[int, "Worker"] = {}
"""Who last had each worker's number. Users pick a port by it, so only one of them may have a process."""


@dataclass(frozen=True)
class Launch:
    """How to start a simulator's process."""

    title: str  # what messages call it, such as "sim.env=CartPole-v1"
    service: str  # the child's class, as "module:Class" in services/
    settings: dict[str, Any]
    references: dict[str, str]  # more settings, which may name files from `folder`
    objects: GivenObjects  # which take the place of those references that are only labels
    folder: Path  # the working folder
    python: str | None
    timeout: float
    retries: int
    files: Files = field(default_factory=Files)
    packages: dict[str, str] | None = None  # None in the trial, which must find them and the files
    needed: frozenset[str] = frozenset()  # the signals that the specs use, the crash flag and the time
    can_render: bool = False
    renders: bool = False


class LostEpisode(SimError):
    """The simulator failed in every attempt at an episode."""

    attempt: Retry


class Worker:
    """Starts the process when it is needed, and again after it fails. Use it only inside `turn()`.

    Attributes:
        latest: by controller, the episode since its last check that had the most episodes before it in a process.
    """

    def __init__(self, launch: Launch, workplace: Workplace) -> None:
        self.launch = launch
        self.facts: dict[str, Any] = {}
        self.latest: dict[str, Episode] = {}
        self._workplace = workplace
        self._lock = _locks.setdefault(workplace.number, threading.RLock())
        self._held = contextlib.ExitStack()
        self._child: Child | None = None
        self._mirror: Path | None = None
        self._driven: Counter[str] = Counter()  # by each controller that the process has loaded

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Take the worker's number, and end any other process that has it."""
        with self._lock:
            holder = _holders.get(self._workplace.number, self)
            if holder is not self:
                holder.close()
            _holders[self._workplace.number] = self
            yield

    def close(self, patience: float = _PATIENCE) -> None:
        with self._lock:
            if self._child:
                self._child.close(patience)
            self._child = None
            self._held.close()

    def drive(self, controller: OwnController, request: Request) -> Episode:
        """Drive an episode, again in a fresh process whenever the simulator fails.

        Raises:
            SimError: if it keeps failing, or another try would not help.
        """
        retries: list[Retry] = []
        while True:
            try:
                episode = replace(self.attempt(controller, request), retries=tuple(retries))
                break
            except SimulatorFailure as failure:
                if failure.collision is not None:  # another try might not crash, which would flatter the controller
                    return Episode(request, {}, 1, Ending.CRASHED, retries=tuple(retries), is_lost=True)
                if len(retries) == self.launch.retries:
                    times = f"{len(retries) + 1} times" if retries else "once"
                    lost = LostEpisode(
                        f"episode {request.number} of {controller.name}, with seed {request.seed}, failed {times}: "
                        f"{failure}. No episode is skipped, so correct that, or raise sim.retries"
                    )
                    lost.attempt = Retry(request.number, str(failure))
                    lost.missing_module = failure.missing_module
                    raise lost from None
                retries.append(Retry(request.number, str(failure)))
        if episode.after >= self.latest.get(controller.name, episode).after:
            self.latest[controller.name] = episode
        return episode

    def attempt(self, controller: OwnController, request: Request) -> Episode:
        """Drive an episode once. Any error ends the process."""
        self.load(controller)
        order = {"controller": controller.name, **request._asdict()}
        result = self.call("episode", order, controller=controller, during=request)
        after, after_own = self._driven.total(), self._driven[controller.name]
        self._driven[controller.name] += 1
        columns = result.pop("signals")
        for name in sorted(self.launch.needed & columns["faults"].keys()):
            where = f"in episode {request.number}, with seed {request.seed}"
            raise SimError(f"{self.launch.title}, {where}: {columns['faults'][name]}")
        signals = {name: np.frombuffer(values) for name, values in columns.pop("signals").items()}
        ending = Ending[result.pop("ending")]
        return Episode(request, signals, ending=ending, after=after, after_own=after_own, **columns, **result)

    def load(self, controller: OwnController) -> None:
        """Have a process with the controller in it. If any file is not at hand, that runs among copies of them all."""
        if self._child and controller.name in self._driven:
            return
        is_at_hand = controller.files.are_at_hand()
        if not is_at_hand and not self._mirror:
            self.close()
        if not self._child:
            self.start(among_copies=not is_at_hand)
        if self._mirror:
            controller.files.copy_into(self._mirror)
        self.call("load", controller.name, controller.recipe(self._mirror), controller=controller)
        self._driven[controller.name] = 0

    def start(self, among_copies: bool = False) -> None:
        launch = self.launch
        self._driven.clear()
        scratch = Path(self._held.enter_context(tempfile.TemporaryDirectory(prefix="stlrisk-")))
        is_at_hand = launch.folder.is_dir() and launch.files.are_at_hand()
        self._mirror = None if is_at_hand and not among_copies else scratch / "files"
        folder = mirrored(launch.folder, self._mirror)
        if self._mirror:
            folder.mkdir(parents=True)
            launch.files.copy_into(self._mirror)
        progress_file = scratch / "progress"
        progress_file.write_bytes(EMPTY)
        self._progress = self._held.enter_context(contextlib.closing(Progress(str(progress_file))))
        self._child = self._spawn(str(progress_file), str(folder))
        references = {key: located(value, launch.folder, self._mirror) for key, value in launch.references.items()}
        settings = launch.settings | references
        settings |= {"renders": launch.renders, "objects": launch.objects.recipe(self._mirror)}
        self.facts = self.call("open", settings, launch.packages is None)
        for name, version in self.call("versions", list(launch.packages or ())).items():
            if launch.packages and version != launch.packages[name]:
                self.close()
                raise SimError(
                    f"the run began with {name} {launch.packages[name]}, but worker {self._workplace.number} has "
                    f"{version}; install the same version there"
                )

    def _spawn(self, *arguments: str) -> Child:
        launch = self.launch
        defaults = _DEFAULT_VARIABLES | (_WITHOUT_A_WINDOW if launch.renders else {})
        variables = {name: os.environ.get(name, value) for name, value in defaults.items()}
        variables["STLRISK_WORKER"] = str(self._workplace.number)
        python = launch.python and os.path.expanduser(launch.python)
        service = f"{OWN_PACKAGE}.services.{launch.service}"
        try:
            return Child(service, *arguments, python=python, environment=variables, grace=_PATIENCE)
        except OSError as error:
            self.close()
            raise SimError(f"sim.python={python} cannot be run ({error.strerror}); name a Python program") from None

    def call(
        self, method: str, *arguments: object, controller: OwnController | None = None, during: Request | None = None
    ) -> Any:
        """Call the child, and blame any failure on the simulator or the controller, whichever was running."""
        assert self._child
        progress = self._progress
        progress.mark_crash(False)
        calls, since = progress.calls, time.monotonic()
        own_limit = controller.timeout if controller else math.inf

        def overdue() -> bool | None:
            nonlocal calls, since
            if progress.calls != calls:
                calls, since = progress.calls, time.monotonic()
            limit = own_limit if progress.phase == CONTROLLER else self.launch.timeout
            return time.monotonic() - since > limit or None

        try:
            self._child.send(method, *arguments)
            return self._child.receive(0, self._workplace.cancelled, overdue)
        except (ChildRaised, ChildDied, ChildHung) as error:
            blamed = self._blamed(error, controller, during)
            blamed.missing_module = None if self.launch.python else missing_module(error)
            self.close()
            raise blamed from None
        except BaseException:
            self.close(patience=0)
            raise

    def _blamed(self, error: Exception, controller: OwnController | None, during: Request | None) -> SimError:
        kind = error.kind if isinstance(error, ChildRaised) else None
        episode = f"in episode {during.number}, with seed {during.seed}" if during else ""
        message = self._with_where_to_install(str(error)) if missing_module(error) else str(error)
        if controller and (kind == "ControllerFault" or (kind is None and self._progress.phase == CONTROLLER)):
            cause = message if kind else f"its process {message}"
            if isinstance(error, ChildHung):
                cause = f"it took over {controller.timeout:g} s; if it needs longer, raise controller_timeout"
            when = f"failed {episode}" if during else "cannot be loaded"
            fault = ControllerError(f"controller {controller.name!r} {when}: {cause}")
            fault.controller = controller.name
            return fault
        if kind == "SetupFault":
            return SimError(", ".join(filter(None, [self.launch.title, episode])) + f": {message}")
        cause = message if kind else f"the simulator {message}"
        if isinstance(error, ChildHung):
            cause = f"the simulator hung for {self.launch.timeout:g} s (sim.timeout)"
        failure = SimulatorFailure(cause)
        failure.collision = 0 if self._progress.has_crashed else None
        return failure

    def _with_where_to_install(self, message: str) -> str:
        """Say which Python lacks a module."""
        message = message.rstrip(".")
        if self.launch.python:
            return f"{message}. It is sim.python={self.launch.python} that lacks the module, so install it there"
        return f"{message}. Install it beside stlrisk, or set sim.python to a Python that has it"
