"""Spreads jobs over this process's threads and a Dask cluster's workers, and collects their results."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from operator import length_hint
from typing import Any

from stlrisk.sim.system import Runner, System

from . import cluster, worker
from .worker import Job

_LOOK_AGAIN = 0.25  # s between looks for workers that have joined or left


class Spreader:
    """Keeps some threads and a cluster busy. Only a few jobs are out at once, so memory does not grow.

    The `threads` use `runner`, and give up when `cancel` is set. There may be no threads, or no Dask `client`.
    """

    def __init__(
        self, system: System[Any], runner: Runner[Any] | None, threads: int, client: Any, cancel: threading.Event
    ) -> None:
        self._system = system
        self._runner = runner
        self._threads = threads
        self._client = client
        self._cancel = cancel
        self._pool = ThreadPoolExecutor(threads or 1)
        self._here: dict[Future[Any], Job] = {}
        self._there: dict[Any, Job] = {}  # by Dask's futures
        self._some_job_ended = threading.Event()

    def run(self, jobs: Iterable[Job], deliver: Callable[[Any, Any], None]) -> None:
        """Run the jobs, and pass each with its result to `deliver`, which may add to `jobs`. Call this once."""
        rest = iter(jobs)
        try:
            while True:
                self._start(rest)
                if not self._here and not self._there:
                    return
                self._wait()
                self._deliver_ended(deliver)
        except BaseException as error:
            self._cancel.set()
            self._pool.shutdown(cancel_futures=True)
            self._cancel.clear()
            if not isinstance(error, OSError):  # keep what the other threads finish, unless the disk is the cause
                for future, job in self._here.items():
                    if not future.cancelled() and future.exception() is None:
                        deliver(job, future.result())
            raise
        finally:
            self._pool.shutdown()
            for future in self._there:
                future.release()

    def _start(self, jobs: Iterator[Job]) -> None:
        """Give each thread and worker a job. With a cluster each gets a second, so as not to idle between the two."""
        if not self._client:
            self._start_here(jobs, self._threads)
            return
        workers = len(cluster.threads(self._client))
        if not workers and not self._threads:
            workers = 1  # the job waits for one to join
        self._start_here(jobs, self._threads)
        self._start_there(jobs, workers)
        if length_hint(jobs, sys.maxsize) > workers + self._threads:  # the last jobs wait for whoever is free first
            self._start_there(jobs, 2 * workers)
            self._start_here(jobs, 2 * self._threads if workers else 0)

    def _start_here(self, jobs: Iterator[Job], most: int) -> None:
        for job in islice(jobs, max(0, most - len(self._here))):
            assert self._runner is not None
            self._here[self._watched(self._pool.submit(job, self._runner))] = job

    def _start_there(self, jobs: Iterator[Job], most: int) -> None:
        for job in islice(jobs, max(0, most - len(self._there))):
            self._there[self._watched(cluster.submit(self._client, worker.run, job, self._system))] = job

    def _watched(self, future: Any) -> Any:
        future.add_done_callback(lambda _: self._some_job_ended.set())
        return future

    def _wait(self) -> None:
        if not self._some_job_ended.wait(_LOOK_AGAIN) and not self._here:
            cluster.await_workers(self._client)
        self._some_job_ended.clear()

    def _deliver_ended(self, deliver: Callable[[Any, Any], None]) -> None:
        for future in [future for future in self._here if future.done()]:
            deliver(self._here.pop(future), future.result())
        for future in [future for future in self._there if future.done()]:
            job = self._there.pop(future)
            deliver(job, cluster.result(future, job))
