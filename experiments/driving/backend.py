"""Runs jobs on the stub or on CARLA, in this process or on a cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from stlrisk.controllers.user.hosts import Hosts
from stlrisk.sim import Scenario
from stlrisk.sim.carla.adapter import CarlaVehicles
from stlrisk.sim.carla.pool import share
from stlrisk.sim.carla.settings import CarlaSettings
from stlrisk.sim.stub.vehicles import StubVehicles

from .. import console
from ..settings.config import Driving
from ..settings.scenarios import Venue
from ..storage.files import save_car
from ..storage.folder import Folder
from ..storage.manifest import Retry
from . import cluster, worker
from .resources import Resources
from .worker import Job

J = TypeVar("J", bound=Job)
_MOST_THREADS = 4


def _prepare(scenario: Scenario, vehicles: CarlaVehicles, _: Hosts) -> tuple[dict[str, Any], dict[str, Any] | None]:
    return vehicles.prepare(scenario), vehicles.original


class Backend:
    def __init__(self, venue: Venue, config: Driving, resources: Resources) -> None:
        self._venue = venue
        self._resources = resources
        self._connect = partial(resources.clusters.client, config.workers, config.cluster)
        self._threads = min(_MOST_THREADS, os.cpu_count() or 1) if config.workers is None else 1
        self._servers: dict[str, CarlaVehicles] = {}
        self._described: dict[str, Any] = {}

    @contextmanager
    def session(self) -> Iterator[None]:
        """Servers that were used are put back as they were found, whatever happens."""
        try:
            yield
        finally:
            for vehicles in self._servers.values():
                vehicles.close()

    def preflight(self) -> None:
        """Reach the cluster and check every server, once."""
        self._connect()
        settings = self._venue.carla
        if settings and not self._described:
            cancel = self._resources.cancel
            self._servers = {server: CarlaVehicles(server, settings, cancel) for server in settings.servers}
            for server, vehicles in self._servers.items():
                check = partial(_prepare, self._venue.scenario)
                self._described[server], vehicles.original = self._on_server(server, check)

    def run(
        self,
        jobs: Iterable[J],
        deliver: Callable[[J, Any], None],
        folder: Folder,
        is_worth_a_server: Callable[[J], bool] = lambda _: True,
    ) -> None:
        """Call `deliver` once per job, on this thread, in any order. Simulator failures go into the manifest."""
        self.preflight()
        if settings := self._venue.carla:
            self._on_servers(jobs, deliver, folder, is_worth_a_server, settings)
        elif client := self._connect():
            for job, result in cluster.spread(client, worker.on_stub, jobs):
                deliver(job, result)
        elif self._threads > 1:
            self._in_threads(iter(jobs), deliver)
        else:
            for job in jobs:
                deliver(job, self._on_stub(job))

    def _on_stub(self, job: Job) -> Any:
        return job(StubVehicles(), self._resources.hosts())

    def _on_server(self, server: str, job: Job) -> Any:
        vehicles = self._servers[server]
        if client := self._connect():
            return cluster.call(client, worker.on_carla, job, server, self._venue.carla, vehicles.original)
        return job(vehicles, self._resources.hosts(list(self._servers).index(server)))

    def _on_servers(
        self,
        jobs: Iterable[J],
        deliver: Callable[[J, Any], None],
        folder: Folder,
        is_wanted: Callable[[J], bool],
        settings: CarlaSettings,
    ) -> None:
        def attempt(server: str, job: J) -> Any:
            return self._on_server(server, job) if is_wanted(job) else None

        def deliver_if_driven(job: J, result: Any) -> None:
            if result is not None:
                deliver(job, result)

        folder.save(replace(folder.manifest, carla=folder.manifest.carla | self._described))
        save_car(folder.path, self._described[settings.servers[0]]["physics"])
        share(jobs, attempt, deliver_if_driven, partial(_report, folder), settings, self._resources.cancel)

    def _in_threads(self, jobs: Iterator[J], deliver: Callable[[J, Any], None]) -> None:
        running: dict[Future[Any], J] = {}
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                while True:
                    for job in islice(jobs, self._threads - len(running)):
                        running[pool.submit(self._on_stub, job)] = job
                    if not running:
                        return
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        deliver(running.pop(future), future.result())
            except BaseException as error:
                self._resources.cancel.set()
                pool.shutdown()
                self._resources.cancel.clear()
                if not isinstance(error, OSError):  # keep what the other threads finish, unless the disk is the cause
                    for future, job in running.items():
                        if future.exception() is None:
                            deliver(job, future.result())
                raise


def _report(folder: Folder, server: str, job: object, cause: str) -> None:
    if not job:
        console.note(cause)
        return
    console.note(f"{server} lost {job}, which will be run again: {cause}")
    folder.save(replace(folder.manifest, retries=[*folder.manifest.retries, Retry(str(job), server, cause)]))
