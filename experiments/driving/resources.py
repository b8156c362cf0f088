"""The processes that a command starts. The points of a sweep share them, and they end with the command."""

import threading
from contextlib import ExitStack, closing

from stlrisk.sim.simulator import Workplace

from .cluster import Clusters
from .places import WorkerProcess


class Resources(ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.cancel = threading.Event()  # tells every thread that is waiting for a process to give up
        self.clusters = self.enter_context(closing(Clusters()))
        self._workplaces: dict[int, Workplace] = {}
        self._workers: list[WorkerProcess] = []

    def workplace(self, server: int = 0) -> Workplace:
        """Each server has a workplace of its own, since they drive at the same time."""
        if server not in self._workplaces:
            self._workplaces[server] = self.enter_context(closing(Workplace(server, self.cancel.is_set)))
        return self._workplaces[server]

    def workers(self, count: int) -> list[WorkerProcess]:
        """Return this many worker processes. Each starts when it is first waited for."""
        while len(self._workers) < count:
            self._workers.append(self.enter_context(closing(WorkerProcess(self.cancel.is_set))))
        return self._workers[:count]
