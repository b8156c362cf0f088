"""Spreads jobs over the threads and worker processes of this machine, and collects their results."""

import queue
import threading
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeVar

J = TypeVar("J")


class Lane(NamedTuple):
    """Somewhere that runs one job at a time."""

    run: Callable[[Any], Any]
    await_start: Callable[[], None] = lambda: None  # the lane is given no job until this returns


class _Ended(NamedTuple):
    job: Any
    result: Any = None
    error: BaseException | None = None


def spread(
    jobs: Iterable[J], lanes: Sequence[Lane], deliver: Callable[[J, Any], None], cancel: threading.Event, spare: int = 0
) -> None:
    """Run each job in whichever lane is free first, and pass it with its result to `deliver`, on this thread.

    `spare` jobs wait for a lane, to keep the lanes busy while `deliver` runs. No more do, so memory does not grow, and
    `deliver` may still add to `jobs`. At the end `cancel` is set for a while, which must make the lanes give up waiting
    for a process.
    """
    rest = iter(jobs)
    waiting: queue.SimpleQueue[J | None] = queue.SimpleQueue()
    ended: queue.SimpleQueue[_Ended] = queue.SimpleQueue()

    def serve(lane: Lane) -> None:
        try:
            lane.await_start()
            while (job := waiting.get()) is not None and not cancel.is_set():
                ended.put(_Ended(job, lane.run(job)))
        except BaseException as error:
            ended.put(_Ended(None, error=error))

    def hand_out() -> None:
        unfinished = 0
        while True:
            for job in islice(rest, len(lanes) + spare - unfinished):
                waiting.put(job)
                unfinished += 1
            if not unfinished:
                return
            done = ended.get()
            if done.error:
                raise done.error
            deliver(done.job, done.result)
            unfinished -= 1

    def stop() -> None:
        cancel.set()
        for _ in threads:
            waiting.put(None)
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()
        cancel.clear()

    threads = [threading.Thread(target=serve, args=(lane,), daemon=True) for lane in lanes]
    try:
        for thread in threads:
            thread.start()
        hand_out()
    except BaseException as error:
        stop()
        while not isinstance(error, OSError) and not ended.empty():  # keep what others finished, if the disk allows
            done = ended.get()
            if not done.error:
                deliver(done.job, done.result)
        raise
    stop()
