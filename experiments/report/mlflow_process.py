"""MLflow in a process of its own. It takes seconds to load, and the command line spends them on its own work."""

import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stlrisk.sim.process import Child, ChildDied, ChildRaised

from ..errors import InputError

if TYPE_CHECKING:
    from .mlflow_records import Entry, Records

_ONLY_FOR_MODELS = ("pandas", "scipy")
"""MLflow imports these if it can, and does without them in its skinny edition."""
_started: list[Child] = []


@contextmanager
def loading() -> Iterator[None]:
    """While this lasts, `records` gives MLflow's records in a process that has been loading it since the start."""
    child = Child(f"{__name__}:Service", grace=30)
    _started.append(child)
    try:
        yield
    finally:
        _started.remove(child)
        child.terminate()
        child.close(patience=5)


def records(experiment: str) -> "RecordsElsewhere | None":
    return RecordsElsewhere(_started[-1], experiment) if _started else None


class RecordsElsewhere:
    """Stands for the other process's `Records`. If that process ends, this one takes over."""

    def __init__(self, child: Child, experiment: str) -> None:
        self._child = child
        self._experiment = experiment
        self._place: str | None = None
        child.send("open", experiment)

    def __str__(self) -> str:
        return self.wait()

    def wait(self) -> str:
        """Until the store is open, and say where it is."""
        if self._place is None:
            self._place = self._reply() or str(self._here())
        return self._place

    def log(self, entry: "Entry", folder: Path) -> None:
        self.wait()
        self._child.send("log", entry, folder)
        if not self._reply():
            self._here().log(entry, folder)

    def _here(self) -> "Records":
        from .mlflow_records import Records

        return Records(self._experiment)

    def _reply(self) -> str | None:
        """None if the process has ended."""
        try:
            return str(self._child.receive())
        except (ChildDied, ChildRaised) as error:
            if isinstance(error, ChildRaised) and error.kind == InputError.__name__:
                raise InputError(str(error)) from None
            return None


class Service:
    """The child's end."""

    def __init__(self) -> None:
        from .mlflow_store import TrackingStore

        try:
            gc.disable()  # nearly all that it makes is MLflow's modules
            store = TrackingStore()
            with _hidden(_ONLY_FOR_MODELS):
                store.load()
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # from here on there is something to clean up
            store.prepare()
            gc.freeze()
            gc.enable()
        except BaseException:
            self.close()

    def open(self, experiment: str) -> str:
        from .mlflow_records import Records

        self._records = Records(experiment)
        return str(self._records)

    def log(self, entry: "Entry", folder: Path) -> str:
        self._records.log(entry, folder)
        return str(self._records)

    def close(self) -> None:
        os._exit(0)  # at once, and without a word: the command meets any failure again, and explains it


@contextmanager
def _hidden(packages: Sequence[str]) -> Iterator[None]:
    absent: dict[str, Any] = {name: None for name in packages if name not in sys.modules}
    sys.modules.update(absent)
    yield
    for name in absent:
        del sys.modules[name]
