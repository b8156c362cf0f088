from types import SimpleNamespace

import numpy as np
import pytest
from tank import Tank

from stlrisk.experiments.driving.jobs import Lineup
from stlrisk.experiments.driving.searches import Searcher
from stlrisk.experiments.shared.blocks import Batch
from stlrisk.risk.rare.sampler import Outcomes
from stlrisk.sim.simulator import Candidate, Rollout


class SlowForOne(Tank):
    def batch_size(self, controller):
        return 10 if controller.name == "slow" else 1000


class KeepsNothing:
    def batches(self, controller, spec):
        return self

    def read_parts(self, *_):
        return {}

    def read(self, *_):
        return None

    record = write_part = read


def test_a_slow_search_goes_first_but_takes_a_second_place_only_if_no_other_wants_it():
    order = []

    def take_some(next_job, deliver, *_):
        first, second = next_job(), next_job()
        deliver(first, (Rollout(None), Batch(Outcomes(np.ones(10), np.ones((10, 1))), None)))
        order.extend(job.drive.controller.name for job in (first, second, next_job(), next_job(), next_job()))
        raise KeyboardInterrupt

    lineup = Lineup([Candidate(name) for name in ("quick", "slow", "later")], seed=0, episodes=1000)
    backend = SimpleNamespace(simulator=SlowForOne(), run_as_they_come=take_some)
    with pytest.raises(KeyboardInterrupt):
        Searcher(lineup, {"spec": None}, True, backend, KeepsNothing()).run(most_examples=1)
    assert order == ["slow", "quick", "slow", "later", "slow"]
