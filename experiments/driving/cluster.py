"""Runs jobs on Dask, either on a local cluster on loopback or on one that is already running."""

import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from importlib.metadata import version
from multiprocessing import resource_tracker
from typing import Any

from stlrisk.risk import RiskError
from stlrisk.sim.errors import SimError

from ..errors import InputError, without_secrets
from .sealed import open_and_call, seal

_PATIENCE = 60  # s without any worker
_ON_START = f"""
import gc, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)  # the driver stops its workers
gc.disable()
import {__package__}.jobs  # before it joins the cluster, so that no job waits for this
gc.freeze()  # modules stay, so the collector need not visit them, even at exit
gc.enable()
"""
_SETTINGS = {
    # Workers log each task's exception with its traceback; the driver reports it once, in words.
    "logging": {"distributed": "critical", "tornado": "critical"},
    "distributed.worker.profile.enabled": False,
    # Dask's watch on its own health would interrupt the jobs fifty times a second.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    # Dask's default hands every freed array back to the system, and faulting it in again halves the speed.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


class Clusters:
    """Starts each cluster on first use and keeps it, so that the points of a sweep share one."""

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._clients: dict[int | str, Any] = {}  # by a local cluster's size, or another's address

    def close(self) -> None:
        with suppress(Exception):  # a cluster that is already gone must not hide why the run stopped
            self._stack.close()

    def dismiss_local_workers(self) -> None:
        """Let them exit in the background, so that `close` need not wait. Call it once nothing is left to drive."""
        for key, client in self._clients.items():
            if isinstance(key, int):
                client.cluster.scale(0)

    def client(self, processes: int, address: str | None, wait: bool) -> Any:
        """Return a Dask client of the cluster at `address`, or else of a local one. None if that has no `processes`.

        Without `wait`, a local cluster's workers join it some seconds later.
        """
        key = address or processes
        if key and key not in self._clients:
            self._configure_dask()
            self._clients[key] = self._join(address) if address else self._start(processes, wait)
        return self._clients.get(key)

    def _configure_dask(self) -> None:
        try:
            import dask
            import distributed  # noqa: F401
        except ImportError:
            raise InputError("workers and cluster need the stlrisk[dask] extra; run: pip install distributed") from None
        self._stack.enter_context(dask.config.set(_SETTINGS))
        logging.getLogger("distributed").setLevel(logging.CRITICAL)

    def _start(self, processes: int, wait: bool) -> Any:
        from distributed import Client, LocalCluster

        self._stack.enter_context(_without_rerunning_main())
        with _hiding_ctrl_c_from_children():
            local = LocalCluster(
                n_workers=0, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}, memory_limit=0,
                silence_logs=logging.CRITICAL, preload=[_ON_START],
            )  # fmt: skip
            self._stack.enter_context(local)
        client = self._stack.enter_context(Client(local, set_as_default=False))
        local.scale(processes)  # unlike `n_workers`, this does not wait for them
        if wait:
            await_workers(client, processes)
        return client

    def _join(self, address: str) -> Any:
        from distributed import Client

        try:
            client = self._stack.enter_context(Client(address, timeout=10, set_as_default=False))
        except (OSError, ValueError, RuntimeError):
            where = without_secrets(address)
            raise InputError(f"no Dask scheduler answers at {where}; start one, or correct `cluster`") from None
        await_workers(client)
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


@contextmanager
def _hiding_ctrl_c_from_children() -> Iterator[None]:
    """Block Ctrl-C in the threads begun meanwhile, and so in their children: a starting worker cannot ignore it yet."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # it would unblock the signal in whichever thread started it
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def await_workers(client: Any, count: int = 1) -> None:
    try:
        client.wait_for_workers(count, timeout=_PATIENCE)
    except Exception:
        raise InputError(
            f"the Dask cluster is gone, or has had no worker for {_PATIENCE} s; mend it and run again"
        ) from None


@contextmanager
def _reported(work: object) -> Iterator[None]:
    """Report any error that is not stlrisk's own as a failure of the cluster."""
    try:
        yield
    except (InputError, RiskError, SimError):
        raise
    except Exception as error:
        raise InputError(
            f"the Dask cluster could not finish {work} ({type(error).__name__}: {str(error)[:200]}). "
            "What is finished is saved: mend the cluster and run the same command"
        ) from error


def threads(client: Any) -> list[str]:
    """The address of each worker, once for each of its threads."""
    with _reported("the run"):
        return [address for address, count in sorted(client.nthreads().items()) for _ in range(count)]


def submit(client: Any, function: Callable[..., Any], *arguments: object, **options: object) -> Any:
    """Start a call on some worker, and return Dask's future."""
    with _reported("the run"):
        return client.submit(open_and_call, seal(function, *arguments), pure=False, **options)


def result(future: Any, job: object) -> Any:
    with _reported(job):
        return future.result()


def call(client: Any, function: Callable[..., Any], job: object, *arguments: object, place: int | None = None) -> Any:
    """Run one job on some worker. Jobs with the same `place` go to the same one of the `threads` while it lives."""
    preferred = [] if place is None else threads(client)[place : place + 1]
    options = {"workers": preferred, "allow_other_workers": True} if preferred else {}
    future = submit(client, function, job, *arguments, **options)
    has_ended = threading.Event()
    future.add_done_callback(lambda _: has_ended.set())
    while not has_ended.wait(2):
        await_workers(client)
    return result(future, job)
