"""The places where a job can run: this process, a child process or a simulator's server. Dask's are in cluster.py."""

import gc
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from stlrisk.sim.errors import SimError, SimulatorFailure, Unreachable
from stlrisk.sim.process import Cancelled, Child, ChildDied, ChildRaised
from stlrisk.sim.simulator import Runner, Servers, Simulator, Workplace

from .. import console
from ..errors import EXPECTED, InputError, quoted
from ..shared.manifest import Retry
from .scheduler import Job, Place

_MOST_DEATHS = 3  # of workers over one job, after which the job is taken to be the cause
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


@dataclass(eq=False)
class ThisProcess(Place):
    """A thread of the command's own process."""

    runner: Runner[Any]

    def run(self, job: Job) -> Any:
        return job(self.runner)


class WorkerProcess:
    """A child that runs jobs on any simulator. It starts when it is needed, and one thread may use it at a time."""

    def __init__(self, cancelled: Callable[[], bool]) -> None:
        self._cancelled = cancelled
        self._child: Child | None = None
        self._is_ready = False

    def await_start(self, example: object) -> None:
        """Wait until the process has loaded the libraries that `example` needs. If cancelled, it goes on loading."""
        try:
            if self._child is None:
                self._child = Child(f"{__name__}:Service", environment=_ONE_THREAD)
                self._child.send("load", sys.path, pickle.dumps(example))
            if not self._is_ready:
                self._child.receive(cancelled=self._cancelled)
                self._is_ready = True
        except Exception:
            self._end(patience=0)
            raise

    def run(self, job: Job, simulator: Simulator[Any]) -> Any:
        assert self._child is not None
        try:
            result, error = self._child.call("run", job, simulator, cancelled=self._cancelled)
        except (Cancelled, ChildDied, ChildRaised):
            self._end(patience=0)
            raise
        if error:
            raise error
        return result

    def close(self) -> None:
        self._end(patience=10 if self._is_ready else 0)

    def _end(self, patience: float) -> None:
        if self._child:
            self._child.close(patience)
        self._child = None
        self._is_ready = False


class Service:
    """The object in a worker's process."""

    def __init__(self) -> None:
        self._workplace = Workplace()

    def load(self, path: list[str], example: bytes) -> None:
        """Import what jobs need, by opening one. `path` is the command's, on which a user's controller may depend."""
        sys.path[:] = path
        gc.disable()  # nearly all that is made here is modules, which stay
        pickle.loads(example)
        gc.freeze()
        gc.set_threshold(100_000)
        gc.enable()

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


@dataclass(eq=False)
class Worker(Place):
    """One of the `workers` that the user asked for. If its process dies, another is started."""

    process: WorkerProcess
    simulator: Simulator[Any]
    example: Job  # like the jobs that it will be given

    def await_start(self) -> None:
        self.process.await_start((self.example, self.simulator))

    def run(self, job: Job) -> Any:
        return self.process.run(job, self.simulator)

    def forgive(self, error: BaseException, job: Job | None, losses: int) -> None:
        if isinstance(error, ChildDied):
            if losses <= _MOST_DEATHS:
                return
            cause = f"it {error}"
        elif isinstance(error, ChildRaised):
            cause = f"{error.kind}: {quoted(error)}"
        else:
            raise error
        task = "start" if job is None else f"finish {job}"
        raise InputError(
            f"a worker could not {task} ({cause}). What is finished is saved: mend the cause, or use fewer workers if "
            "memory ran out, and run the same command"
        )


@dataclass(eq=False)
class OptionalWorker(Worker):
    """A worker that nobody asked for. After any failure it leaves the jobs to others, where errors are reported."""

    cancel: threading.Event
    _has_failed: bool = False

    def await_start(self) -> None:
        if not self._has_failed:
            with suppress(Exception):
                return super().await_start()
        self.cancel.wait()

    def run(self, job: Job) -> Any:
        try:
            return super().run(job)
        except Exception:
            self._has_failed = True
            raise

    def forgive(self, error: BaseException, job: Job | None, losses: int) -> None:
        return


@dataclass(eq=False)
class Server(Place):
    """One of a simulator's servers. A job that it loses too often stops the run: dropping it would bias the result."""

    name: str
    host: Place  # where its client runs
    servers: Servers
    record_loss: Callable[[Retry], None]
    silent_since: dict[str, float]  # of the servers that do not answer; they all share it

    def run(self, job: Job) -> Any:
        result = self.host.run(job)
        self.silent_since.pop(self.name, None)
        return result

    def forgive(self, error: BaseException, job: Job | None, losses: int) -> None:
        if not isinstance(error, SimulatorFailure):
            raise error
        if isinstance(error, Unreachable):
            self._note_silence(error)
            return
        self.silent_since.pop(self.name, None)
        console.note(f"{self.name} lost {job}, which will be run again: {error}")
        self.record_loss(Retry(str(job), self.name, str(error)))
        if losses > self.servers.retries:
            raise SimError(
                f"{job} was lost to the simulator {losses} times (sim.retries), last on {self.name}: {error}. "
                "Finished episodes are saved: mend the server and run the same command again"
            )

    def _note_silence(self, error: Unreachable) -> None:
        """Say once that the server does not answer, and stop the run if none has for too long."""
        if self.name not in self.silent_since:
            console.note(str(error))
            self.silent_since[self.name] = time.monotonic()
        since = list(self.silent_since.values())
        servers = self.servers
        if len(since) == len(servers.names) and time.monotonic() - max(since) >= servers.wait:
            raise SimError(
                f"no {servers.title} has answered for {servers.wait:g} s (sim.wait). Finished episodes are saved: "
                f"restart a server and run the same command with the same out. Last error: {error}"
            )
