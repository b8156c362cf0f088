import threading
from functools import partial

import pytest

from stlrisk.experiments.driving.scheduler import Place, Scheduler
from stlrisk.sim.errors import SimulatorFailure, Unreachable


class Calls(Place):
    def __init__(self, function, start=lambda: None):
        self.function = function
        self.await_start = start

    def run(self, job):
        return self.function(job)


def schedule(jobs, places, deliver, cancel=None, spare=0):
    Scheduler(partial(next, iter(jobs), None), lambda: places, deliver, cancel or threading.Event(), spare).run()


def test_a_place_that_is_still_starting_holds_up_no_job():
    cancel, found = threading.Event(), {}
    places = [Calls(lambda job: "late", cancel.wait), Calls(lambda job: job * job)]
    schedule(range(9), places, found.__setitem__, cancel, spare=2)
    assert found == {job: job * job for job in range(9)} and not cancel.is_set()


def test_jobs_are_asked_for_only_as_there_is_room():
    asked, ahead = [], []
    jobs = (asked.append(job) or job for job in range(20))
    schedule(jobs, [Calls(str), Calls(str)], lambda *_: ahead.append(len(asked) - len(ahead)), spare=1)
    assert len(ahead) == 20 and max(ahead) == 3


def test_a_result_may_lead_to_a_job_after_there_was_none():
    waiting, found = [3], []

    def deliver(job, result):
        found.append(result)
        waiting.extend([job - 1] if job else [])

    places = [Calls(str), Calls(str)]
    Scheduler(lambda: waiting.pop() if waiting else None, lambda: places, deliver, threading.Event()).run()
    assert found == ["3", "2", "1", "0"]


def test_a_place_that_joins_later_is_used():
    both_run, found = threading.Barrier(2), []
    places = [Calls(lambda job: job and both_run.wait(60))]

    def deliver(job, _):
        found.append(job)
        places.append(Calls(lambda job: both_run.wait(60)))

    schedule(range(3), places, deliver)
    assert sorted(found) == [0, 1, 2]


@pytest.mark.parametrize(("error", "kept"), [(ValueError, ["slow"]), (OSError, [])])
def test_what_ends_after_an_error_is_kept_unless_the_disk_failed(error, kept):
    cancel, both_run, delivered = threading.Event(), threading.Barrier(2), []

    def run(job):
        both_run.wait()
        if job == "bad":
            raise error
        return cancel.wait()

    with pytest.raises(error):
        schedule(["slow", "bad"], [Calls(run), Calls(run)], lambda job, _: delivered.append(job), cancel)
    assert delivered == kept and not cancel.is_set()


def test_a_forgiven_job_is_run_again_and_only_attempts_that_began_count_as_lost(monkeypatch):
    monkeypatch.setattr("stlrisk.experiments.driving.scheduler._REST", 0)
    errors, losses, found = [SimulatorFailure(), Unreachable(), SimulatorFailure()], [], {}

    def run(job):
        if errors:
            raise errors.pop()
        return job.upper()

    place = Calls(run)
    place.forgive = lambda error, job, count: losses.append((job, count))
    schedule("ab", [place], found.__setitem__)
    assert losses == [("a", 1), ("a", 1), ("a", 2)] and found == {"a": "A", "b": "B"}
