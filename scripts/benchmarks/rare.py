"""The search for rare failures."""

import numpy as np
from rare_systems import SYSTEMS, intervals

BUDGET, TRIALS = 10_000, 200


def stress(budget=BUDGET, trials=TRIALS):
    for name, system in SYSTEMS.items():
        lower, estimate, upper = intervals(system, budget, trials).T / system.chance
        squared_error = np.mean((estimate - 1) ** 2)
        plain_episodes = (1 - system.chance) / system.chance / squared_error  # for a binomial share with that error
        print(
            f"{name}: chance {system.chance:.1e}, coverage {np.mean((lower <= 1) & (upper >= 1)):.3f}, "
            f"mean {estimate.mean():.2f} and median upper end {np.median(upper):.1f} times the truth, "
            f"error {squared_error**0.5:.0%}, saving {plain_episodes / budget:.1f} times, "
            f"no estimate in {np.mean(estimate == 0):.3f}"
        )
