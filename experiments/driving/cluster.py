"""Runs jobs on Dask, either on a local cluster on loopback or on one that is already running."""

import logging
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from importlib.metadata import version
from itertools import islice
from typing import Any, TypeVar

from stlrisk.risk import RiskError
from stlrisk.sim.errors import SimError

from ..errors import InputError, quoted, without_secrets
from .sealed import open_and_call, seal

J = TypeVar("J")
_PATIENCE = 60  # s without any worker
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"  # the driver stops its workers
_SETTINGS = {
    # Workers log each task's exception with its traceback; the driver reports it once, in words.
    "logging": {"distributed": "critical", "tornado": "critical"},
    "distributed.worker.profile.enabled": False,
    # Dask's default hands every freed array back to the system, and faulting it in again halves the speed.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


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


def _await_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_PATIENCE)
    except Exception:
        raise InputError(
            f"the Dask cluster is gone, or has had no worker for {_PATIENCE} s; mend it and run again"
        ) from None


def _finished(client: Any, futures: Collection[Any]) -> list[Any]:
    """Wait until some futures are done and return those, unless the workers are gone."""
    while True:
        for _ in range(200):
            if done := [future for future in futures if future.done()]:
                return done
            time.sleep(0.01)
        _await_worker(client)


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


def _submit(client: Any, function: Callable[..., Any], *arguments: object, **options: object) -> Any:
    return client.submit(open_and_call, seal(function, *arguments), pure=False, **options)


def call(client: Any, function: Callable[..., Any], job: object, *arguments: object, place: int | None = None) -> Any:
    """Run one job on some worker. Jobs with the same `place` go to the same one of the `threads` while it lives."""
    preferred = [] if place is None else threads(client)[place : place + 1]
    options = {"workers": preferred, "allow_other_workers": True} if preferred else {}
    with _reported(job):
        return _finished(client, [_submit(client, function, job, *arguments, **options)])[0].result()


def spread(client: Any, function: Callable[[J], Any], jobs: Iterable[J]) -> Iterator[tuple[J, Any]]:
    """Run the jobs and yield each with its result. Only a few are out at once, so memory does not grow."""
    rest = iter(jobs)
    running: dict[Any, J] = {}
    while True:
        with _reported("the run"):
            room = 2 * max(1, sum(client.nthreads().values())) - len(running)
            running |= {_submit(client, function, job): job for job in islice(rest, max(0, room))}
        if not running:
            return
        for future in _finished(client, running):
            job = running.pop(future)
            with _reported(job):
                result = future.result()
            yield job, result
