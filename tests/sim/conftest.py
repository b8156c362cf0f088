import textwrap
from pathlib import Path

import pytest

from stlrisk.sim.simulator import Entries, SeededEpisodes, Workplace

# An environment of the new interface that needs no package, so that its process starts quickly.
WALK = """
import os, random, time

class Walk:
    dt = 0.5
    steps = 6

    def reset(self, seed):
        self.seed, self.k, self.rng = seed, 0, random.Random(seed)
        self.x = self.start()
        return self.x, self.info()

    def start(self):
        return self.rng.random()

    def step(self, action):
        self.k += 1
        self.x += action
        return self.x, 1.0, self.terminated(), self.k == self.steps, self.info()

    def terminated(self):
        return False

    def info(self):
        return {}

def first_time(name):
    is_first = not os.path.exists(name)
    open(name, "w").close()
    return is_first
"""


class Lab:
    """Writes a user's files into the working folder, and drives simulators at one workplace."""

    def __init__(self):
        self.workplace = Workplace()

    def write(self, name, text):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(textwrap.dedent(text))

    def walk(self, text="class Env(Walk): pass"):
        """Write env.py with a subclass of Walk, and mine.py with a controller."""
        self.write("env.py", WALK + textwrap.dedent(text))
        self.write("mine.py", "def act(obs): return 1.0")

    def try_out(self, simulator, *listed, objects=None, timeout=60.0, **more):
        entries = Entries(listed or ["mine.py:act"], objects or {}, timeout, **more)
        self.simulator, self.controllers = simulator.try_out(entries, self.workplace)
        self.runner = self.simulator.open(self.workplace, {})
        return self.simulator

    def drive(self, numbers, controller=0, check=False, seed=0):
        return self.runner.roll_out(self.controllers[controller], SeededEpisodes(numbers, seed), check)


@pytest.fixture
def lab(here):
    lab = Lab()
    yield lab
    lab.workplace.close()
