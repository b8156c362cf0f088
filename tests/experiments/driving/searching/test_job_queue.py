from stlrisk.experiments.driving.searching.job_queue import JobQueue


def test_a_slow_search_goes_first_but_takes_a_second_worker_only_if_no_other_wants_it():
    queue = JobQueue()
    queue.add(0, ["quick"], is_slow=False)
    queue.add(1, ["slow 1", "slow 2", "slow 3"], is_slow=True)
    queue.add(2, ["later"], is_slow=False)
    assert [next(queue), next(queue)] == ["slow 1", "quick"]
    queue.note_finished(1)
    assert list(queue) == ["slow 2", "later", "slow 3"]


def test_it_gives_jobs_again_after_running_empty():
    queue = JobQueue()
    asked = iter(queue)
    assert not queue and list(asked) == []
    queue.add(0, ["next batch"], is_slow=False)
    assert queue and list(asked) == ["next batch"] and not queue
