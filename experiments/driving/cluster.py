"""Dask: a local cluster on loopback, or somebody's running one."""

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

from ..errors import InputError, without_secrets
from .sealed import open_and_call, seal

J = TypeVar("J")
_PATIENCE = 60  # s without any worker
_DEAF = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"  # on Ctrl-C the driver stops its workers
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
        """None if the work stays in this process."""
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
            self._stack.enter_context(_main_left_alone())
            local = distributed.LocalCluster(
                n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}, memory_limit=0,
                silence_logs=logging.CRITICAL, preload=[_DEAF],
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
def _main_left_alone() -> Iterator[None]:
    """A new worker would run the caller's script again, unless that looks like a package's `__main__`."""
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
    """Wait for some to end, but not for ever if the workers are gone."""
    while True:
        for _ in range(200):
            if done := [future for future in futures if future.done()]:
                return done
            time.sleep(0.01)
        _await_worker(client)


@contextmanager
def _reported(work: object) -> Iterator[None]:
    """Our own errors pass through. Anything else is the cluster's."""
    try:
        yield
    except (InputError, RiskError, SimError):
        raise
    except Exception as error:
        raise InputError(
            f"the Dask cluster could not finish {work} ({type(error).__name__}: {str(error)[:200]}). "
            "What is finished is saved: mend the cluster and run the same command"
        ) from error


def _submit(client: Any, function: Callable[..., Any], *arguments: object) -> Any:
    return client.submit(open_and_call, seal(function, *arguments), pure=False)


def call(client: Any, function: Callable[..., Any], job: object, *arguments: object) -> Any:
    """Run one job on some worker."""
    with _reported(job):
        return _finished(client, [_submit(client, function, job, *arguments)])[0].result()


def spread(client: Any, function: Callable[[J], Any], jobs: Iterable[J]) -> Iterator[tuple[J, Any]]:
    """Results as they come. Only a few jobs are out at once, so memory does not grow with the run."""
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
