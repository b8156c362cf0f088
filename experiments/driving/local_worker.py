"""A process on this machine that runs jobs for the command. It is lighter than a Dask worker."""

import gc
import os
import sys
from collections.abc import Callable
from contextlib import closing
from importlib import import_module
from typing import Any

from stlrisk.sim.process import Cancelled, Child, ChildDied, ChildRaised
from stlrisk.sim.simulator import Simulator, Workplace

from ..errors import EXPECTED, InputError, quoted
from .worker import Job

_MOST_DEATHS = 3  # in a row, after which the job is taken to be the cause
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


class LocalWorker:
    """The command's end. It starts the process, and starts it again if it dies. One thread may use it at a time."""

    def __init__(self, cancelled: Callable[[], bool]) -> None:
        self._cancelled = cancelled
        self._child: Child | None = None
        self._is_ready = False
        self._started_child()

    def await_start(self) -> None:
        """Wait until the process has loaded the libraries. If this is cancelled, it goes on loading them."""
        self._despite_deaths(self._ready_child, "start")

    def run(self, job: Job, simulator: Simulator[Any]) -> Any:
        def attempt() -> Any:
            return self._ready_child().call("run", job, simulator, cancelled=self._cancelled)

        try:
            result, error = self._despite_deaths(attempt, f"finish {job}")
        except Cancelled:
            self._end(patience=0)
            raise
        if error:
            raise error
        return result

    def close(self) -> None:
        self._end(patience=10 if self._is_ready else 0)

    def _started_child(self) -> Child:
        if self._child is None:
            self._child = Child(f"{__name__}:Service", environment=_ONE_THREAD)
            self._child.send("load", sys.path)
        return self._child

    def _ready_child(self) -> Child:
        child = self._started_child()
        if not self._is_ready:
            child.receive(cancelled=self._cancelled)
            self._is_ready = True
        return child

    def _despite_deaths(self, attempt: Callable[[], Any], task: str) -> Any:
        for _ in range(_MOST_DEATHS + 1):
            try:
                return attempt()
            except ChildDied as death:
                self._end(patience=0)
                cause = f"it {death}"
            except ChildRaised as error:
                self._end(patience=0)
                cause = f"{error.kind}: {quoted(error)}"
                break
        raise InputError(
            f"a worker could not {task} ({cause}). What is finished is saved: mend the cause, or use fewer workers if "
            "memory ran out, and run the same command"
        )

    def _end(self, patience: float) -> None:
        if self._child:
            self._child.close(patience)
        self._child = None
        self._is_ready = False


class Service:
    """The object in the worker's process."""

    def __init__(self) -> None:
        self._workplace = Workplace()

    def load(self, path: list[str]) -> None:
        """Import what jobs need. `path` is the command's, on which a user's controller may depend."""
        gc.disable()  # nearly all that is made here is modules, which stay
        import_module(f"{__package__}.jobs")
        gc.freeze()
        gc.set_threshold(100_000)
        gc.enable()
        sys.path[:] = path

    def run(self, job: Job, simulator: Simulator[Any]) -> tuple[Any, BaseException | None]:
        """Return the job's result, or an error that the user can mend, for the command to raise."""
        try:
            with closing(simulator.open(self._workplace, {})) as runner:
                return job(runner), None
        except EXPECTED as error:
            return None, error

    def close(self) -> None:
        self._workplace.close()
        os._exit(0)  # unloading the libraries would keep the command waiting
