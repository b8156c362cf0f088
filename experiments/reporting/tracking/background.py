"""Runs MLflow in a child process, so that the seconds it takes to load pass while the command does its own work."""

import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stlrisk.sim.process import Child, ChildDied, ChildRaised

from ...errors import InputError
from .tracker import Entry, Tracker

if TYPE_CHECKING:
    from ...settings.config import Output

_preloaded: list[Child] = []


@contextmanager
def preloading() -> Iterator[None]:
    """Start loading MLflow in a child process, which `connect` uses for as long as this lasts."""
    child = Child(f"{__name__}:Service", grace=30)
    _preloaded.append(child)
    try:
        yield
    finally:
        _preloaded.remove(child)
        child.terminate()
        child.close(patience=5)


def connect(config: "Output", wait: bool = True) -> "Tracker | BackgroundTracker | None":
    """Open the experiment, unless tracking is off. Without `wait`, a broken store may go unnoticed until `log`."""
    if not config.tracking:
        return None
    if not _preloaded:
        return Tracker(config.experiment)
    tracker = BackgroundTracker(_preloaded[-1], config.experiment)
    if wait:
        tracker.wait()
    return tracker


class BackgroundTracker:
    """Calls the child's `Tracker`. If the child breaks, this process does the work instead."""

    def __init__(self, child: Child, experiment: str) -> None:
        self._child = child
        self._experiment = experiment
        self._location = ""
        child.send("open", experiment)

    def __str__(self) -> str:
        self.wait()
        return self._location

    def wait(self) -> None:
        """Wait until the store is open."""
        with _ignoring_a_broken_child():
            self._location = self._location or self._child.receive()
        self._location = self._location or str(Tracker(self._experiment))

    def log(self, entry: Entry, folder: Path) -> None:
        self.wait()
        with _ignoring_a_broken_child():
            self._child.call("log", entry, folder)
            return
        Tracker(self._experiment).log(entry, folder)


@contextmanager
def _ignoring_a_broken_child() -> Iterator[None]:
    """Pass on the child's `InputError`, which is about the store, and swallow its other failures."""
    try:
        yield
    except (ChildDied, ChildRaised) as error:
        if isinstance(error, ChildRaised) and error.kind == InputError.__name__:
            raise InputError(str(error)) from None


class Service:
    """The object in the child process. It loads MLflow before the first call comes."""

    def __init__(self) -> None:
        from .store import TrackingStore

        try:
            gc.disable()  # nearly all that is made here is MLflow's modules, which stay
            store = TrackingStore()
            with _unimportable("pandas", "scipy"):  # MLflow imports these if it can, but tracks without them
                store.import_mlflow()
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # from here on there is something to clean up
            store.prepare()
            gc.freeze()
            gc.enable()
        except BaseException:
            self.close()

    def open(self, experiment: str) -> str:
        self._tracker = Tracker(experiment)
        return str(self._tracker)

    def log(self, entry: Entry, folder: Path) -> None:
        self._tracker.log(entry, folder)

    def close(self) -> None:
        os._exit(0)  # at once, and without a traceback


@contextmanager
def _unimportable(*packages: str) -> Iterator[None]:
    """Make importing these packages fail for a while, unless they are loaded already."""
    absent: dict[str, Any] = {name: None for name in packages if name not in sys.modules}
    sys.modules.update(absent)
    yield
    for name in absent:
        del sys.modules[name]
