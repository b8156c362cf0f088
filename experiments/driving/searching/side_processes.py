"""Runs the jobs of several threads in a process each.

A search's batches are small, so most of their time goes to Python, which runs only one thread of a process at a time.
"""

import threading
from contextlib import closing, suppress
from typing import Any

from stlrisk.sim.process import Child, ChildDied, ChildRaised
from stlrisk.sim.simulator import Runner, Simulator, Workplace

from ..worker import Job


class SideProcesses:
    """One job at a time runs in this process, and each further one in a child that is started when first needed.

    The jobs must be brief, since one that has begun is always finished. They must give the same result anywhere.
    """

    def __init__(self, simulator: Simulator[Any]) -> None:
        self._simulator = simulator
        self._running_here = threading.Lock()
        self._idle: list[Child] = []
        self._has_failed = False

    def run(self, job: Job, runner: Runner[Any]) -> Any:
        """Run a job, from any thread. If a child fails, this job and later ones run here, where errors are reported."""
        if self._running_here.acquire(blocking=False):
            try:
                return job(runner)
            finally:
                self._running_here.release()
        if not self._has_failed:
            with suppress(ChildDied, ChildRaised, OSError):
                return self._run_in_a_child(job)
            self._has_failed = True
        return job(runner)

    def close(self) -> None:
        """End the children. No job may be running."""
        while self._idle:
            self._idle.pop().close(patience=0)

    def _run_in_a_child(self, job: Job) -> Any:
        try:
            child = self._idle.pop()
        except IndexError:
            child = Child(f"{__name__}:{_Service.__name__}", quiet=True)
        try:
            return child.call("run", job, self._simulator)
        finally:
            self._idle.append(child)


class _Service:
    """What a child runs."""

    def run(self, job: Job, simulator: Simulator[Any]) -> Any:
        with closing(Workplace()) as workplace, closing(simulator.open(workplace, {})) as runner:
            return job(runner)
