"""The public way to add a simulator from a package of your own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

Signals = Mapping[str, Any]
"""One episode: each signal's values over time, or a single value for the whole episode. A DataFrame will do too."""


class System(ABC):
    """A simulator of your own, for `run(system=...)`, `sweep` and `stress`. Only `drive` must be defined.

    Each worker's process gets a copy of the object, so `__init__` should only keep settings, and `open` should connect.
    A folder refuses to resume if those settings or the class's code change. Episodes are paired, saved, retried and
    checked for independence as on any other simulator.

    Attributes:
        dt: the seconds from one sample to the next. Leave it None if `drive` returns the times, as `t`.
        duration: the seconds of an episode that runs until its time is up, if there is such a limit.

    >>> import random
    >>> class Tank(System):
    ...     dt = 0.5
    ...     def drive(self, controller, seed):
    ...         inflow = random.Random(seed)
    ...         return {"level": [controller(inflow.random()) for _ in range(10)], "crashed": False}
    >>> len(Tank().drive(lambda inflow: 2 * inflow, seed=0)["level"])
    10
    """

    dt: float | None = None
    duration: float | None = None

    def open(self, worker: int) -> None:
        """Start or reach the simulator, once in each process. `worker` counts from 0, so that it can choose a port."""
        return

    @abstractmethod
    def drive(self, controller: Any, seed: int) -> Signals:
        """Run one episode. All that is random in it must follow from `seed`.

        `controller` is a name from the list `controllers`, or a fresh copy of an object that was given there. The
        signal `crashed` marks a crash. An exception counts as a failure of the simulator, and the episode is tried
        again in a new process.
        """

    def close(self) -> None:
        """Stop or release the simulator."""
        return


class SystemRollout:
    """A system as the function that `sim=function` calls, in a worker's process."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._is_open = False

    def __call__(self, controller: Any, seed: int, worker: int) -> Signals:
        if not self._is_open:
            self._system.open(worker)
            self._is_open = True
        return self._system.drive(controller, seed)

    def close(self) -> None:
        if self._is_open:
            self._system.close()
