"""Runs jobs on the stub or on CARLA, in this process or on a cluster."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from stlrisk.controllers.loading import single_threaded
from stlrisk.sim import Scenario
from stlrisk.sim.carla.pool import share
from stlrisk.sim.carla.settings import CarlaSettings
from stlrisk.sim.carla.vehicles import CarlaVehicles
from stlrisk.sim.stub.vehicles import StubVehicles

from ..report import terminal
from ..settings.config import Driving
from ..settings.scenarios import Setting
from ..storage.folder import Folder
from . import cluster

Job = Callable[[Any], Any]
J = TypeVar("J", bound=Job)
_MOST_THREADS = 4


def _on_stub(job: Job) -> Any:
    return job(StubVehicles())


def _on_carla(job: Job, server: str, settings: CarlaSettings, original: dict[str, Any] | None) -> Any:
    """A worker holds a server for one job only, so that any worker can take the next."""
    with CarlaVehicles(server, settings) as vehicles:
        vehicles.original = original
        return job(vehicles)


def _prepare(scenario: Scenario, vehicles: CarlaVehicles) -> tuple[dict[str, Any], dict[str, Any] | None]:
    return vehicles.prepare(scenario), vehicles.original


class Backend:
    def __init__(self, setting: Setting, config: Driving, clusters: cluster.Clusters, threaded: bool) -> None:
        """`threaded` says that the jobs run only our own code, which is safe on several threads."""
        self._setting, self._connect = setting, partial(clusters.client, config.workers, config.cluster)
        self._threads = min(_MOST_THREADS, os.cpu_count() or 1) if threaded and config.workers is None else 1
        self._cancel = threading.Event()
        self._servers: dict[str, CarlaVehicles] = {}
        self._described: dict[str, Any] = {}

    @contextmanager
    def session(self) -> Iterator[None]:
        """Servers that were used are put back as they were found, whatever happens."""
        try:
            with single_threaded():
                yield
        finally:
            for vehicles in self._servers.values():
                vehicles.close()

    def preflight(self) -> None:
        """Reach the cluster and check every server, once."""
        self._connect()
        settings = self._setting.carla
        if settings and not self._described:
            self._servers = {server: CarlaVehicles(server, settings, self._cancel) for server in settings.servers}
            for server, vehicles in self._servers.items():
                check = partial(_prepare, self._setting.scenario)
                self._described[server], vehicles.original = self._attempt(server, check)

    def _attempt(self, server: str, job: Job) -> Any:
        client, vehicles = self._connect(), self._servers[server]
        if client is None:
            return job(vehicles)
        return cluster.call(client, _on_carla, job, server, self._setting.carla, vehicles.original)

    def run(self, jobs: Iterable[J], deliver: Callable[[J, Any], None], folder: Folder) -> None:
        """Call `deliver` once per job, on this thread, in any order. Simulator failures go into the manifest."""
        self.preflight()
        client, settings = self._connect(), self._setting.carla
        if settings:
            folder.update(carla=folder.manifest.get("carla", {}) | self._described)
            share(jobs, self._attempt, deliver, partial(_report, folder), settings, self._cancel)
        elif client:
            for job, result in cluster.spread(client, _on_stub, jobs):
                deliver(job, result)
        elif self._threads > 1:
            self._in_threads(iter(jobs), deliver)
        else:
            for job in jobs:
                deliver(job, _on_stub(job))

    def _in_threads(self, jobs: Iterator[J], deliver: Callable[[J, Any], None]) -> None:
        running: dict[Future[Any], J] = {}
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                while True:
                    running |= {pool.submit(_on_stub, job): job for job in islice(jobs, self._threads - len(running))}
                    if not running:
                        return
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        deliver(running.pop(future), future.result())
            except KeyboardInterrupt:  # threads cannot be stopped, so keep what they finish
                for future, job in running.items():
                    deliver(job, future.result())
                raise


def _report(folder: Folder, server: str, job: object, cause: str) -> None:
    terminal.note(f"{server} lost {job}, which will be run again: {cause}" if job else cause)
    if job:
        folder.update(
            retries=[*folder.manifest.get("retries", []), {"lost": str(job), "server": server, "cause": cause}]
        )
