"""The processes that a command starts. The points of a sweep share them, and they end with the command."""

import threading
from typing import Self

from stlrisk.controllers.user.hosts import Hosts

from .cluster import Clusters


class Resources:
    def __init__(self) -> None:
        self.cancel = threading.Event()  # tells every thread that is waiting for a process to give up
        self.clusters = Clusters()
        self._hosts: dict[int, Hosts] = {}

    def hosts(self, server: int = 0) -> Hosts:
        """Users' controllers. Each CARLA server has its own processes of them, since they drive at the same time."""
        return self._hosts.setdefault(server, Hosts(self.cancel.is_set))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            for hosts in self._hosts.values():
                hosts.close()
        finally:
            self.clusters.close()
