"""Shares jobs among CARLA servers, and runs again whatever a simulator failure loses."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from ..errors import SimError, SimulatorFailure
from .adapter import Unreachable
from .settings import CarlaSettings

J = TypeVar("J")
R = TypeVar("R")


def share(
    jobs: Iterable[J],
    attempt: Callable[[str, J], R],
    deliver: Callable[[J, R], None],
    report: Callable[[str, J | None, str], None],
    settings: CarlaSettings,
    cancel: threading.Event,
) -> None:
    """Run `attempt(server, job)` until each job has succeeded once, with one thread per server.

    `deliver` and `report` are called on the calling thread. `report` gets the server, the job that was lost, if any,
    and the cause. A job that fails more than `settings.retries` times stops the run: dropping it would bias the result.
    """
    waiting = deque((job, 0) for job in jobs)
    left = len(waiting)
    events: queue.SimpleQueue[tuple[str, J, int, Any]] = queue.SimpleQueue()
    done = threading.Event()

    def serve(server: str) -> None:
        while not done.is_set():
            try:
                job, failures = waiting.popleft()
            except IndexError:
                done.wait(0.01)
                continue
            try:
                outcome: Any = attempt(server, job)
            except BaseException as error:
                outcome = error
            events.put((server, job, failures, outcome))
            if isinstance(outcome, SimulatorFailure):
                done.wait(1.0)  # let a healthy server take the job
            elif isinstance(outcome, BaseException):
                return

    threads = [threading.Thread(target=serve, args=(server,), daemon=True) for server in settings.servers]
    down: dict[str, float] = {}
    try:
        for thread in threads:
            thread.start()
        while left:
            server, job, failures, outcome = events.get()
            if isinstance(outcome, Unreachable):
                waiting.appendleft((job, failures))
                if server not in down:
                    report(server, None, str(outcome))
                down.setdefault(server, time.monotonic())
                if len(down) == len(threads) and time.monotonic() - max(down.values()) >= settings.wait:
                    raise SimError(
                        f"no CARLA server has answered for {settings.wait:g} s (sim.wait). Finished episodes are "
                        f"saved: restart a server and run the same command with the same out. Last error: {outcome}"
                    )
                continue
            down.pop(server, None)
            if isinstance(outcome, SimulatorFailure):
                report(server, job, str(outcome))
                if failures >= settings.retries:
                    raise SimError(
                        f"{job} was lost to the simulator {failures + 1} times (sim.retries), last on {server}: "
                        f"{outcome}. Finished episodes are saved: mend the server and run the same command again"
                    )
                waiting.appendleft((job, failures + 1))
            elif isinstance(outcome, BaseException):
                raise outcome
            else:
                deliver(job, outcome)
                left -= 1
    finally:
        done.set()
        cancel.set()
        for thread in threads:
            thread.join()
        cancel.clear()
        while not events.empty():  # an episode that ended meanwhile is too dear to lose
            _, job, _, outcome = events.get()
            if not isinstance(outcome, BaseException):
                deliver(job, outcome)
