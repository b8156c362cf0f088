"""Controllers that draw random numbers, beside the same controller without draws."""

import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

from released_code import RELEASE, unpack_release
from timing import command, fastest

LAWS = """
import numpy as np

def plain(obs):
    return -0.1 * obs.c_e - 0.8 * obs.theta_e + 2.5 * obs.curvature

def obs_rng(obs):
    return plain(obs) + obs.rng.normal(0, 0.01)

def numpy_random(obs):
    return plain(obs) + np.random.normal(0, 0.01, len(obs.c_e))
"""


def drawing():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "laws.py")
        file.write_text(LAWS)
        rates = steps_per_second(file, {"plain": 1000, "obs_rng": 1000, "numpy_random": 5})
        for name, rate in rates.items():
            print(f"{name}: {rate / 1e6:.3f} million steps/s, {rates['plain'] / rate:.2f} times as long as plain")
        released = unpack_release(folder)

        def run(name, episodes, environment):
            keys = f"controllers=[laws.py:{name}]", f"episodes={episodes}", "tracking=false"
            return partial(command, folder, "run", *keys, **environment)

        for environment in ({}, released):  # so that Numba has compiled everything
            run("plain", 2, environment)()
        print_times(10_000, {name: run(name, 10_000, {}) for name in ("plain", "obs_rng")})
        runs = {name: run(name, 100, {}) for name in rates}
        print_times(100, runs | {f"numpy_random at {RELEASE}": run("numpy_random", 100, released)})


def print_times(episodes, runs):
    times, _ = fastest(runs, 2)
    listed = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in times.items())
    print(f"a whole run of {episodes:,} episodes: {listed}", flush=True)


def steps_per_second(file, counts):
    """Drive so many episodes of each controller in its own process, as a run does, but without the rechecks."""
    from stlrisk.controllers.candidates import try_out
    from stlrisk.experiments import load_scenario
    from stlrisk.experiments.planning.car.controllers import find_controllers
    from stlrisk.sim.scene.draws import EVALUATION, draw
    from stlrisk.sim.simulator import Workplace

    scenario = load_scenario()
    with closing(Workplace()) as site:
        calls = {}
        for name, count in counts.items():
            controller = try_out(*find_controllers([f"{file}:{name}"], None), site, 120)
            draws = draw(scenario, 0, EVALUATION, range(count))
            calls[name] = partial(controller.drive_stub, site, scenario, draws, check=False)
        times, _ = fastest(calls, 4)
    return {name: counts[name] * (scenario.samples - 1) / seconds for name, seconds in times.items()}
