"""Chooses where a command's jobs run: in this process, in workers, on the simulator's servers or on a cluster."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from operator import methodcaller
from typing import Any, Protocol

from stlrisk.sim.simulator import Runner, Simulator

from ..settings.config import Driving
from ..shared.manifest import Retry
from . import cluster
from .places import OptionalWorker, Server, ThisProcess, Worker
from .resources import Resources
from .scheduler import J, Job, Place, Scheduler

_MOST_CORES = 4  # that are used unless `workers` asks for more


class ServerLog(Protocol):
    """Somewhere to record what the simulator's servers are, and what they lose."""

    def record_servers(self, facts: Mapping[str, dict[str, Any]], files: Mapping[str, bytes]) -> None: ...

    def record_loss(self, retry: Retry) -> None: ...


class Backend(ExitStack):
    """Runs jobs on a simulator. Use it in a `with` block, whose end puts every server back as it was found."""

    def __init__(self, simulator: Simulator[Any], config: Driving, resources: Resources) -> None:
        super().__init__()
        self.simulator = simulator
        self._resources = resources
        self._servers = simulator.servers(config.workers or 1)
        self._starts_its_servers = bool(self._servers and self._servers.are_local)
        dask_workers = config.workers if self._servers and not self._starts_its_servers else None
        self._connect = partial(resources.clusters.client, dask_workers, config.cluster)
        self._workers = config.workers
        self._runners: dict[int, Runner[Any]] = {}
        self._facts: dict[str, dict[str, Any]] = {}  # what each server said of itself

    @property
    def has_servers(self) -> bool:
        return self._servers is not None

    def preflight(self) -> None:
        """Reach the cluster and check every server, once."""
        client = self._connect()
        if client and self._starts_its_servers and not self._facts:
            self._resources.workplace().close()  # the trial's process must not hold worker 0's port
            self._servers = self.simulator.servers(len(cluster.threads(client)))
        for server in self._servers.names if self._servers else ():
            if server not in self._facts:
                self._facts[server] = self._host_of(server).run(methodcaller("prepare"))

    def run_one(self, job: Job) -> Any:
        """Run a small job, in this process unless it needs a server."""
        if not self._servers:
            return job(self._runner(0))
        self.preflight()
        return self._host_of(self._servers.names[0]).run(job)

    def run(self, jobs: Iterable[J], deliver: Callable[[J, Any], None], log: ServerLog) -> None:
        """Run the jobs, and pass each result to `deliver`, on this thread and in any order."""
        rest = iter(jobs)
        self.run_as_they_come(lambda: next(rest, None), deliver, log)

    def run_as_they_come(
        self,
        next_job: Callable[[], J | None],
        deliver: Callable[[J, Any], None],
        log: ServerLog,
        prefers_processes: bool = False,
    ) -> None:
        """Like `run`, for jobs that follow from results. It ends when none is running and `next_job` gives None.

        With `prefers_processes`, the further cores get a process each instead of a thread, unless `workers` is set.
        """
        self.preflight()
        schedule = partial(Scheduler, deliver=deliver, cancel=self._resources.cancel)
        if self._servers:
            servers = self._server_places(log)
            schedule(next_job, lambda: servers).run()
        elif client := self._connect():
            schedule(next_job, cluster.Slots(client, self.simulator, self._resources.cancel.is_set).find).run()
        elif (first := next_job()) is not None:
            places = self._places_on_this_machine(first, prefers_processes)
            held = [first]

            def first_then_the_rest() -> J | None:
                return held.pop() if held else next_job()

            if len(places) > 1:
                schedule(first_then_the_rest, lambda: places, spare=self._workers or 0).run()
            else:  # on the caller's own thread, where Ctrl-C and a debugger reach it
                for job in iter(first_then_the_rest, None):
                    deliver(job, places[0].run(job))

    def _runner(self, number: int) -> Runner[Any]:
        if number not in self._runners:
            runner = self.simulator.open(self._resources.workplace(number), {})
            self._runners[number] = self.enter_context(closing(runner))
        return self._runners[number]

    def _host_of(self, server: str) -> Place:
        """Where a server's client runs. Any Dask worker can reach a server, unless the simulator starts it there."""
        assert self._servers is not None
        number = self._servers.names.index(server)
        if client := self._connect():
            facts = self._facts.get(server, {})
            return cluster.DaskWorker(client, self.simulator, number, facts, is_pinned=self._starts_its_servers)
        return ThisProcess(self._runner(number))

    def _server_places(self, log: ServerLog) -> Sequence[Place]:
        assert self._servers is not None
        if described := {server: facts for server, facts in self._facts.items() if facts}:
            log.record_servers(described, self.simulator.files(next(iter(described.values()))))
        silent_since: dict[str, float] = {}
        servers = self._servers
        return [Server(name, self._host_of(name), servers, log.record_loss, silent_since) for name in servers.names]

    def _places_on_this_machine(self, example: Job, prefers_processes: bool) -> Sequence[Place]:
        """This process is one of the `workers`, since it has the libraries loaded and can drive at once."""
        resources = self._resources
        here = ThisProcess(self._runner(0))
        if self._workers:
            return [here, *(Worker(each, self.simulator, example) for each in resources.workers(self._workers - 1))]
        further_cores = min(_MOST_CORES, os.cpu_count() or 1) - 1
        if prefers_processes:
            processes = resources.workers(further_cores)
            return [here, *(OptionalWorker(each, self.simulator, example, resources.cancel) for each in processes)]
        return [here, *(ThisProcess(here.runner) for _ in range(further_cores))]
