"""MLflow in a process of its own. It takes seconds to load, and the command line spends them on its own work."""

import gc
import os
import queue
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stlrisk.sim.process import Child, Ended, Parent

from ..errors import InputError

if TYPE_CHECKING:
    from .mlflow_records import Entry, Records

_ONLY_FOR_MODELS = ("pandas", "scipy")
"""MLflow imports these if it can, and does without them in its skinny edition."""
_started: list[Child] = []


@contextmanager
def loading() -> Iterator[None]:
    """While this lasts, `records` gives MLflow's records in a process that has been loading it since the start."""
    child = Child([sys.executable, "-P", "-m", __name__])  # -P keeps the working folder's files off its path
    _started.append(child)
    try:
        yield
    finally:
        _started.remove(child)
        child.process.terminate()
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
        with suppress(Ended):
            while True:
                with suppress(queue.Empty):
                    reply: str | InputError = self._child.receive(wait=1)
                    if isinstance(reply, InputError):
                        raise reply
                    return reply
        return None


def _serve(parent: Parent) -> None:
    from .mlflow_records import Records
    from .mlflow_store import TrackingStore

    gc.disable()  # nearly all that it makes is MLflow's modules
    store = TrackingStore()
    with _hidden(_ONLY_FOR_MODELS):
        store.load()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # from here on there is something to clean up
    store.prepare()
    gc.freeze()
    gc.enable()
    for name, arguments in parent.calls():
        try:
            if name == "open":
                opened = Records(*arguments)
            else:
                opened.log(*arguments)
            parent.reply(str(opened))
        except InputError as error:
            parent.reply(error)


@contextmanager
def _hidden(packages: Sequence[str]) -> Iterator[None]:
    absent: dict[str, Any] = {name: None for name in packages if name not in sys.modules}
    sys.modules.update(absent)
    yield
    for name in absent:
        del sys.modules[name]


if __name__ == "__main__":
    try:
        _serve(Parent())
    finally:
        os._exit(0)  # at once, and without a word: the command meets any failure again, and explains it
