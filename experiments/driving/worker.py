"""Runs a job on a Dask worker."""

import threading
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

from stlrisk.sim.errors import SimulatorFailure
from stlrisk.sim.process import Cancelled
from stlrisk.sim.simulator import Runner, Simulator, Workplace

Job = Callable[[Runner[Any]], Any]

_IDLE = 3.0  # s
_idle_workplaces: dict[object, tuple[Workplace, threading.Timer]] = {}


def run(job: Job, simulator: Simulator[Any], server: int | None = None, facts: Mapping[str, Any] | None = None) -> Any:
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
        with closing(simulator.open(workplace, facts or {})) as runner:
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
