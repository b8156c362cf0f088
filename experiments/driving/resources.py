"""The processes that a command starts. The points of a sweep share them, and they end with the command."""

import threading
from contextlib import ExitStack, closing

from stlrisk.sim.system import Site

from .cluster import Clusters
from .local_worker import LocalWorker


class Resources(ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.cancel = threading.Event()  # tells every thread that is waiting for a process to give up
        self.clusters = self.enter_context(closing(Clusters()))
        self._sites: dict[int, Site] = {}
        self._workers: list[LocalWorker] = []

    def site(self, server: int = 0) -> Site:
        """Each server has a site of its own, since they drive at the same time."""
        if server not in self._sites:
            self._sites[server] = self.enter_context(closing(Site(server, self.cancel.is_set)))
        return self._sites[server]

    def workers(self, count: int) -> list[LocalWorker]:
        """Return this many worker processes. Any new ones are started, and not waited for."""
        while len(self._workers) < count:
            self._workers.append(self.enter_context(closing(LocalWorker(self.cancel.is_set))))
        return self._workers[:count]
