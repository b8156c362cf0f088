"""Shares jobs among a simulator's servers, and runs again whatever a simulator failure loses."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from stlrisk.sim.errors import SimError, SimulatorFailure, Unreachable
from stlrisk.sim.simulator import Servers

J = TypeVar("J")
R = TypeVar("R")


def share(
    jobs: Iterable[J],
    attempt: Callable[[str, J], R],
    is_wanted: Callable[[J], bool],
    deliver: Callable[[J, R], None],
    report: Callable[[str, J | None, str], None],
    servers: Servers,
    cancel: threading.Event,
) -> None:
    """Run `attempt(server, job)` with one thread per server, until each job has succeeded or is no longer wanted.

    `deliver` and `report` are called on the calling thread. `report` gets the server, the job that was lost, if any,
    and the cause. A job that fails more than `servers.retries` times stops the run: dropping it would bias the result.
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
                outcome: Any = attempt(server, job) if is_wanted(job) else None
            except BaseException as error:
                outcome = error
            events.put((server, job, failures, outcome))
            if isinstance(outcome, SimulatorFailure):
                done.wait(1.0)  # let a healthy server take the job
            elif isinstance(outcome, BaseException):
                return

    threads = [threading.Thread(target=serve, args=(server,), daemon=True) for server in servers.names]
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
                if len(down) == len(threads) and time.monotonic() - max(down.values()) >= servers.wait:
                    raise SimError(
                        f"no {servers.title} has answered for {servers.wait:g} s (sim.wait). Finished episodes are "
                        f"saved: restart a server and run the same command with the same out. Last error: {outcome}"
                    )
                continue
            down.pop(server, None)
            if isinstance(outcome, SimulatorFailure):
                report(server, job, str(outcome))
                if failures >= servers.retries:
                    raise SimError(
                        f"{job} was lost to the simulator {failures + 1} times (sim.retries), last on {server}: "
                        f"{outcome}. Finished episodes are saved: mend the server and run the same command again"
                    )
                waiting.appendleft((job, failures + 1))
            elif isinstance(outcome, BaseException):
                raise outcome
            else:
                left -= 1
                if outcome is not None:
                    deliver(job, outcome)
    finally:
        done.set()
        cancel.set()
        for thread in threads:
            thread.join()
        cancel.clear()
        while not events.empty():  # an episode that ended meanwhile is too dear to lose
            _, job, _, outcome = events.get()
            if outcome is not None and not isinstance(outcome, BaseException):
                with suppress(SimError):  # the run is already stopping for another
                    deliver(job, outcome)
