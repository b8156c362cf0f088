"""Hands jobs to the places that can run them, and runs again whatever a failing place loses."""

import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from stlrisk.sim.errors import SimError, Unreachable
from stlrisk.sim.simulator import Runner

Job = Callable[[Runner[Any]], Any]
J = TypeVar("J", bound=Job)

_REST = 1.0  # s for which a place that failed takes no job, so that a healthy one can take the job that it lost


class Place(ABC):
    """Somewhere that runs one job at a time, such as a thread, a child process, a server or a Dask worker."""

    def await_start(self) -> None:
        """Wait until it can take a job. Meanwhile the jobs go to other places."""
        return

    @abstractmethod
    def run(self, job: Job) -> Any: ...

    def forgive(self, error: BaseException, job: Job | None, losses: int) -> None:
        """Return if the place's failure is to be tried again, and otherwise raise the error that stops the command.

        `job` is None if the place failed to start. `losses` is how often that job, or that start, has now failed.
        """
        raise error


@dataclass
class _Task:
    """A job, or without one the start of a place."""

    job: Any = None
    losses: int = 0


class _Attempt(NamedTuple):
    place: Place
    task: _Task
    result: Any = None
    error: BaseException | None = None


class Scheduler(Generic[J]):
    """Runs each job at whichever place is free first, with a thread for each place. No job is ever dropped.

    Args:
        next_job: gives a job, or None if there is none for now. It is asked only when there is room, so memory does not
            grow, and again after each result, so a result may lead to further jobs.
        find_places: lists the places. It is asked as often, so that more may join.
        deliver: is given each job with its result, in any order. Like those two, it is called on the caller's thread.
        cancel: is set for a while at the end, which must make the places give up waiting.
        spare: how many jobs may wait for a place, to keep the places busy while `deliver` runs.
    """

    def __init__(
        self,
        next_job: Callable[[], J | None],
        find_places: Callable[[], Sequence[Place]],
        deliver: Callable[[J, Any], None],
        cancel: threading.Event,
        spare: int = 0,
    ) -> None:
        self._next_job = next_job
        self._find_places = find_places
        self._deliver = deliver
        self._cancel = cancel
        self._spare = spare
        self._threads: dict[Place, threading.Thread] = {}
        self._waiting: queue.SimpleQueue[_Task | None] = queue.SimpleQueue()
        self._ended: queue.SimpleQueue[_Attempt] = queue.SimpleQueue()
        self._unfinished = 0

    def run(self) -> None:
        """Return once every job is delivered. After an error or Ctrl-C, what has ended meanwhile is still delivered."""
        try:
            self._hand_out()
            while self._unfinished:
                self._take(self._ended.get())
                self._hand_out()
        except BaseException as error:
            self._stop()
            if not isinstance(error, OSError):  # the disk may be full
                self._deliver_the_rest()
            raise
        self._stop()

    def _hand_out(self) -> None:
        places = self._find_places()
        while self._unfinished < len(places) + self._spare and (job := self._next_job()) is not None:
            self._waiting.put(_Task(job))
            self._unfinished += 1
        for place in places:
            if self._unfinished and place not in self._threads:
                self._threads[place] = threading.Thread(target=self._serve, args=(place,), daemon=True)
                self._threads[place].start()

    def _serve(self, place: Place) -> None:
        start = _Task()
        while not self._cancel.is_set():
            task = start
            try:
                place.await_start()
                taken = self._waiting.get()
                if taken is None or self._cancel.is_set():
                    return
                task = taken
                self._ended.put(_Attempt(place, task, place.run(task.job)))
            except BaseException as error:
                self._ended.put(_Attempt(place, task, error=error))
                self._cancel.wait(_REST)

    def _take(self, attempt: _Attempt) -> None:
        task = attempt.task
        if attempt.error is None:
            self._unfinished -= 1
            self._deliver(task.job, attempt.result)
            return
        if not isinstance(attempt.error, Unreachable):  # then the job never began
            task.losses += 1
        attempt.place.forgive(attempt.error, task.job, task.losses)
        if task.job is not None:
            self._waiting.put(task)

    def _stop(self) -> None:
        self._cancel.set()
        for _ in self._threads:
            self._waiting.put(None)
        for thread in filter(threading.Thread.is_alive, self._threads.values()):
            thread.join()
        self._cancel.clear()

    def _deliver_the_rest(self) -> None:
        while not self._ended.empty():
            attempt = self._ended.get()
            if attempt.error is None:
                with suppress(SimError):  # the command is already stopping for another
                    self._deliver(attempt.task.job, attempt.result)
