import threading

import pytest

from stlrisk.experiments.driving.spreading import Lane, spread


def test_a_lane_that_is_still_starting_holds_up_no_job():
    cancel, found = threading.Event(), {}
    lanes = [Lane(lambda job: "late", cancel.wait), Lane(lambda job: job * job)]
    spread(range(9), lanes, found.__setitem__, cancel, spare=2)
    assert found == {job: job * job for job in range(9)} and not cancel.is_set()


def test_jobs_are_drawn_only_as_there_is_room():
    drawn, ahead = [], []
    jobs = (drawn.append(job) or job for job in range(20))
    spread(jobs, [Lane(str)] * 2, lambda *_: ahead.append(len(drawn) - len(ahead)), threading.Event(), spare=1)
    assert len(ahead) == 20 and max(ahead) == 3


@pytest.mark.parametrize(("error", "kept"), [(ValueError, ["slow"]), (OSError, [])])
def test_what_ends_after_an_error_is_kept_unless_the_disk_failed(error, kept):
    cancel, both_run, delivered = threading.Event(), threading.Barrier(2), []

    def run(job):
        both_run.wait()
        if job == "bad":
            raise error
        return cancel.wait()

    with pytest.raises(error):
        spread(["slow", "bad"], [Lane(run)] * 2, lambda job, _: delivered.append(job), cancel)
    assert delivered == kept and not cancel.is_set()
