"""A search steers what a controller draws from `obs.rng`, and a replay draws the same."""

import math

import numpy as np
import pandas as pd
import pytest
from commands import written
from scipy import stats

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
WALK = """
class steer:
    batched = True
    total = 0.0
    def __call__(self, obs):
        self.total = self.total + obs.rng.normal()
        return 0.01 * self.total / 21**0.5 * (obs.t == 1)
"""
DICE = """
class steer:
    batched = True
    def __call__(self, obs):
        if obs.t == 0:
            self.angle = -0.004 * np.log((1 + obs.rng.integers(1000)) / 1000 * obs.rng.random())
        return self.angle
"""


@pytest.mark.parametrize(
    ("code", "limit", "chance"),
    [(WALK, 0.045, stats.norm.sf(4.5)), (DICE, 0.06, np.mean(1000 * math.exp(-15) / np.arange(1, 1001)))],
    ids=["normals at every step", "an integer and a uniform at the start"],
)
def test_a_search_steers_the_draws(printed, code, limit, chance):
    written("import numpy as np" + code)
    command = ("controllers=[mine.py:steer]", "scenario.duration=1", f"formula=G(u < {limit})", "tracking=false")
    printed("stress", *command, "episodes=8000", "out=search")
    (found,) = pd.read_csv("search/stress.csv").itertuples()
    assert chance < 1e-5 and found.lower < chance < found.upper and chance / 3 < found.estimate < 3 * chance
    printed("stress", "replay=search", "episodes=2", "out=again")
    failures, again = pd.read_csv("search/failures.csv"), pd.read_csv("again/replay.csv")
    assert again["robustness"].tolist() == failures["robustness"][:2].tolist() and (again["robustness"] < 0).all()
    assert "violat" in printed("explain", "traces=search").lower()
