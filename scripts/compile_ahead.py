"""Has Numba compile and cache the loops that a first run needs later, while that run is still starting."""

import numpy as np

from stlrisk.experiments import load_controller, load_scenario
from stlrisk.risk import cvar_bounds
from stlrisk.sim import simulate

if __name__ == "__main__":
    for name in ("cbf_partial", "il_full"):  # between them they use every loop of the stub and its controllers
        simulate(load_controller(name), load_scenario("scenario.duration=1"), 2)
    cvar_bounds(np.linspace(0, 1, 1000), beta=0.85, delta=0.01, support=(0, 1))
