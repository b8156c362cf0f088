"""Runs jobs on a simulator: in this process, in threads, in workers, on the simulator's servers or on a cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from operator import methodcaller
from typing import Any, TypeVar

import numba

from stlrisk.sim.simulator import Runner, Simulator

from .. import console
from ..settings.config import Driving
from ..shared.manifest import Retry
from ..storage.files import write_atomically
from ..storage.folder import Folder
from . import cluster, worker
from .resources import Resources
from .servers import share
from .spreading import Lane, spread
from .worker import Job

J = TypeVar("J", bound=Job)
_MOST_THREADS = 4


class Backend(ExitStack):
    """Use it in a `with` block, whose end puts every server back as it was found."""

    def __init__(self, simulator: Simulator[Any], config: Driving, resources: Resources) -> None:
        super().__init__()
        self._simulator = simulator
        self._resources = resources
        self._servers = simulator.servers(config.workers or 1)
        self._starts_its_servers = bool(self._servers and self._servers.are_local)
        dask_workers = config.workers if self._servers and not self._starts_its_servers else None
        self._connect = partial(resources.clusters.client, dask_workers, config.cluster)
        self._workers = config.workers
        self._runners: dict[int, Runner[Any]] = {}
        self._facts: dict[str, dict[str, Any]] = {}  # what each server said of itself

    def preflight(self) -> None:
        """Reach the cluster and check every server, once."""
        client = self._connect()
        if client and self._starts_its_servers and not self._facts:
            self._resources.workplace().close()  # the trial's process must not hold worker 0's port
            self._servers = self._simulator.servers(len(cluster.threads(client)))
        for server in self._servers.names if self._servers else ():
            if server not in self._facts:
                self._facts[server] = self._on_server(server, methodcaller("prepare"))

    def run_one(self, job: Job) -> Any:
        """Run a small job, in this process unless it needs a server."""
        if not self._servers:
            return job(self._runner(0))
        self.preflight()
        return self._on_server(self._servers.names[0], job)

    def run(
        self,
        jobs: Iterable[J],
        deliver: Callable[[J, Any], None],
        folder: Folder,
        is_worth_a_server: Callable[[J], bool] = lambda _: True,
    ) -> None:
        """Run the jobs, and pass each result to `deliver`, on this thread and in any order."""
        self.preflight()
        if self._servers:
            self._record_servers(folder)
            report = partial(_report_failure, folder)
            if self._starts_its_servers:
                jobs = last_round_reversed(list(jobs), len(self._servers.names))
            share(jobs, self._on_server, is_worth_a_server, deliver, report, self._servers, self._resources.cancel)
        elif client := self._connect():
            for job, result in cluster.spread(client, partial(worker.run, simulator=self._simulator), jobs):
                deliver(job, result)
        else:
            self._run_on_this_machine(jobs, deliver)

    def _runner(self, number: int) -> Runner[Any]:
        if number not in self._runners:
            self._runners[number] = self.enter_context(
                closing(self._simulator.open(self._resources.workplace(number), {}))
            )
        return self._runners[number]

    def _on_server(self, server: str, job: Job) -> Any:
        assert self._servers is not None
        number = self._servers.names.index(server)
        if client := self._connect():
            place = number if self._starts_its_servers else None
            return cluster.call(client, worker.run, job, self._simulator, number, self._facts.get(server), place=place)
        return job(self._runner(number))

    def _record_servers(self, folder: Folder) -> None:
        described = {server: facts for server, facts in self._facts.items() if facts}
        if described:
            folder.manifest.simulator.servers |= described
            folder.save()
            for name, content in self._simulator.files(next(iter(described.values()))).items():
                write_atomically(folder.path / name, content)

    def _run_on_this_machine(self, jobs: Iterable[J], deliver: Callable[[J, Any], None]) -> None:
        """This process is one of the `workers`, since it has the libraries loaded and can drive at once."""
        runner = self._runner(0)
        here = Lane(lambda job: job(runner))
        threads = min(_MOST_THREADS, os.cpu_count() or 1) if self._workers is None else 1
        if others := self._resources.workers((self._workers or 1) - 1):
            lanes = [
                here,
                *(Lane(partial(other.run, simulator=self._simulator), other.await_start) for other in others),
            ]
            with _kernels_on_one_thread():
                spread(jobs, lanes, deliver, self._resources.cancel, spare=len(lanes))
        elif threads > 1:
            spread(jobs, [here] * threads, deliver, self._resources.cancel)
        else:
            for job in jobs:
                deliver(job, job(runner))


@contextmanager
def _kernels_on_one_thread() -> Iterator[None]:
    """Keep `in_threads` from splitting a job's scoring. With the cores busy, its threads would wait for each other."""
    settings: Any = numba.config
    before = settings.NUMBA_NUM_THREADS
    settings.NUMBA_NUM_THREADS = 1
    try:
        yield
    finally:
        settings.NUMBA_NUM_THREADS = before


def last_round_reversed(jobs: list[J], workers: int) -> list[J]:
    """Start the last job first among the workers' last ones. Its check makes it the longest, so others would idle."""
    return jobs[:-workers] + jobs[-workers:][::-1]


def _report_failure(folder: Folder, server: str, job: object, cause: str) -> None:
    if not job:
        console.note(cause)
        return
    console.note(f"{server} lost {job}, which will be run again: {cause}")
    folder.manifest.simulator.retries.append(Retry(str(job), server, cause))
    folder.save()
