"""Runs jobs on Dask, either on a local cluster on loopback or on one that is already running."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.metadata import version
from typing import Any

from stlrisk.risk import RiskError
from stlrisk.sim.errors import SimError, SimulatorFailure
from stlrisk.sim.process import Cancelled
from stlrisk.sim.simulator import Simulator, Workplace

from ..errors import InputError, quoted, without_secrets
from .scheduler import Job, Place
from .sealed import open_and_call, seal

_PATIENCE = 60  # s without any worker
_CHECK_EVERY = 2  # s between looks at whether any worker is left
_IDLE = 3.0  # s for which a worker keeps a workplace that has no job
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"  # the driver stops its workers
_SETTINGS = {
    # Workers log each task's exception with its traceback; the driver reports it once, in words.
    "logging": {"distributed": "critical", "tornado": "critical"},
    "distributed.worker.profile.enabled": False,
    # Dask's default hands every freed array back to the system, and faulting it in again halves the speed.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}
_idle_workplaces: dict[object, tuple[Workplace, threading.Timer]] = {}  # on a worker


class Clusters:
    """Starts each cluster on first use and keeps it, so that the points of a sweep share one."""

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._clients: dict[tuple[int | None, str | None], Any] = {}

    def close(self) -> None:
        with suppress(Exception):  # a cluster that is already gone must not hide why the run stopped
            self._stack.close()

    def client(self, workers: int | None, address: str | None) -> Any:
        """Return a Dask client for these settings, or None if the work stays in this process."""
        if not address and (workers or 1) == 1:
            return None
        if (workers, address) not in self._clients:
            self._clients[workers, address] = self._connect(workers, address)
        return self._clients[workers, address]

    def _connect(self, workers: int | None, address: str | None) -> Any:
        try:
            import dask
            import distributed
        except ImportError:
            raise InputError("workers and cluster need the stlrisk[dask] extra; run: pip install distributed") from None
        self._stack.enter_context(dask.config.set(_SETTINGS))
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        target: Any = address
        if not address:
            self._stack.enter_context(_without_rerunning_main())
            local = distributed.LocalCluster(
                n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}, memory_limit=0,
                silence_logs=logging.CRITICAL, preload=[_IGNORE_CTRL_C],
            )  # fmt: skip
            target = self._stack.enter_context(local)
        try:
            client = self._stack.enter_context(distributed.Client(target, timeout=10, set_as_default=False))
        except (OSError, ValueError, RuntimeError):
            where = without_secrets(str(address))
            raise InputError(f"no Dask scheduler answers at {where}; start one, or correct `cluster`") from None
        _await_worker(client)
        for worker, theirs in client.run(version, "stlrisk", on_error="return").items():
            if theirs != version("stlrisk"):
                raise InputError(f"the Dask worker {worker} lacks stlrisk {version('stlrisk')}; install it there")
        return client


@contextmanager
def _without_rerunning_main() -> Iterator[None]:
    """Keep new workers from running the caller's script again, by making it look like a package's `__main__`."""
    main = sys.modules["__main__"]
    original = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = original


def _await_worker(client: Any, cancelled: Callable[[], bool] = lambda: False) -> None:
    """Wait until the cluster has a worker, or the command is stopping."""
    deadline = time.monotonic() + _PATIENCE
    with suppress(Exception):
        while time.monotonic() < deadline:
            if cancelled() or client.nthreads():
                return
            time.sleep(0.1)
    raise InputError(f"the Dask cluster is gone, or has had no worker for {_PATIENCE} s; mend it and run again")


@contextmanager
def _reported(work: object) -> Iterator[None]:
    """Report any error that is not stlrisk's own as a failure of the cluster."""
    try:
        yield
    except (InputError, RiskError, SimError):
        raise
    except Exception as error:
        cause = quoted(without_secrets(str(error)))
        raise InputError(
            f"the Dask cluster could not finish {work} ({type(error).__name__}: {cause}). "
            "What is finished is saved: mend the cluster and run the same command"
        ) from error


def threads(client: Any) -> list[str]:
    """The address of each worker, once for each of its threads."""
    with _reported("the run"):
        return [address for address, count in sorted(client.nthreads().items()) for _ in range(count)]


@dataclass(eq=False)
class DaskWorker(Place):
    """Whichever worker Dask gives a job to. If that one dies, Dask itself runs the job again."""

    client: Any
    simulator: Simulator[Any]
    server: int | None = None  # the number of the simulator's server that it drives, if that has any
    facts: Mapping[str, Any] = field(default_factory=dict)  # what that server said of itself
    is_pinned: bool = False  # whether server i stays on the i-th of the cluster's `threads`, while that lives
    cancelled: Callable[[], bool] = lambda: False  # by default, a job that has begun is too dear to give up

    def run(self, job: Job) -> Any:
        preferred = []
        if self.is_pinned and self.server is not None:
            preferred = threads(self.client)[self.server : self.server + 1]
        options = {"workers": preferred, "allow_other_workers": True} if preferred else {}
        with _reported(job):
            call = seal(_run_on_this_worker, job, self.simulator, self.server, self.facts)
            future = self.client.submit(open_and_call, call, pure=False, **options)
            self._await(future)
            return future.result()

    def _await(self, future: Any) -> None:
        """Wait until the job is done, unless the workers are gone. A long job is looked at less often."""
        began = checked = time.monotonic()
        while not future.done():
            if self.cancelled():
                future.release()
                raise Cancelled
            if time.monotonic() - checked > _CHECK_EVERY:
                _await_worker(self.client, self.cancelled)
                checked = time.monotonic()
            time.sleep(min(0.01 + (time.monotonic() - began) / 100, 0.2))


class Slots:
    """The room on a cluster: two jobs for each of its threads, so that the next is there when one ends."""

    def __init__(self, client: Any, simulator: Simulator[Any], cancelled: Callable[[], bool]) -> None:
        self._client = client
        self._new_place = partial(DaskWorker, client, simulator, cancelled=cancelled)
        self._places: list[Place] = []

    def find(self) -> Sequence[Place]:
        """A place for each job that fits now. Workers may join and leave at any time."""
        count = 2 * max(1, len(threads(self._client)))
        while len(self._places) < count:
            self._places.append(self._new_place())
        return self._places[:count]


def _run_on_this_worker(job: Job, simulator: Simulator[Any], server: int | None, facts: Mapping[str, Any]) -> Any:
    """Open the simulator for one job only, so that any worker can take a server's next job.

    The workplace is kept for the next job. A worker outlives the command and is not told if that is killed, so a
    workplace closes when no job has followed for a while.
    """
    key = ("thread", threading.get_ident()) if server is None else ("server", server)
    workplace = Workplace(server or 0, _task_is_cancelled)
    if key in _idle_workplaces:
        workplace, expiry = _idle_workplaces.pop(key)
        expiry.cancel()
        expiry.join()
    try:
        with closing(simulator.open(workplace, facts)) as runner:
            return job(runner)
    except Cancelled:  # Dask would take it for the worker's own end
        raise SimulatorFailure("the job was cancelled") from None
    finally:
        expiry = threading.Timer(_IDLE, workplace.close)
        expiry.daemon = True
        expiry.start()
        _idle_workplaces[key] = workplace, expiry


def _task_is_cancelled() -> bool:
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled"
