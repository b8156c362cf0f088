"""What runs on a Dask worker."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from stlrisk.controllers.user.hosts import Hosts
from stlrisk.sim.carla.adapter import CarlaVehicles
from stlrisk.sim.carla.settings import CarlaSettings
from stlrisk.sim.errors import SimulatorFailure
from stlrisk.sim.process import Cancelled
from stlrisk.sim.stub.vehicles import StubVehicles

Job = Callable[[Any, Hosts], Any]
"""Takes the simulator, and the processes of users' controllers."""

_IDLE = 3.0  # s


class _ThreadsHosts(threading.local):
    """A worker outlives the command, and is not told if that is killed. So processes end when no job has followed."""

    hosts: Hosts | None = None
    expiry: threading.Timer | None = None

    @contextmanager
    def lent(self) -> Iterator[Hosts]:
        if self.expiry:
            self.expiry.cancel()
            self.expiry.join()
        hosts = self.hosts = self.hosts or Hosts(_task_is_cancelled)
        try:
            yield hosts
        except Cancelled:  # Dask would take it for the worker's own end
            raise SimulatorFailure("the job was cancelled") from None
        finally:
            self.expiry = threading.Timer(_IDLE, hosts.close)
            self.expiry.daemon = True
            self.expiry.start()


_own = _ThreadsHosts()


def _task_is_cancelled() -> bool:
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled"


def on_stub(job: Job) -> Any:
    with _own.lent() as hosts:
        return job(StubVehicles(), hosts)


def on_carla(job: Job, server: str, settings: CarlaSettings, original: dict[str, Any] | None) -> Any:
    """A worker holds a server for one job only, so that any worker can take the next."""
    with _own.lent() as hosts, CarlaVehicles(server, settings) as vehicles:
        vehicles.original = original
        return job(vehicles, hosts)
